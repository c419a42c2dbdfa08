"""This module plots the contrast grid: the significance of the fake planets by separation and contrast."""

import numpy as np
import xarray as xr
from bokeh import models, palettes
from bokeh.transform import linear_cmap

from . import plot_parts as parts
from .plot_parts import Columns
from .previews import preview_plot

HIGHEST_COLOURED_SIGMA = 8  # where the colour scale ends, so that the usual thresholds of 3 and 5 lie well inside
#: The colour and marker of each threshold's line, from the highest. A legend is too small to show a dash.
_THRESHOLD_STYLES = (("black", "circle"), (parts.PINK, "triangle"), (parts.BLUE, "square"))


def _draw_cells(plot: models.Plot, results: xr.Dataset, selectors: list[models.Select]) -> models.GlyphRenderer:
    """Draw the cells, coloured by significance, with their colour bar and tooltips, and return their renderer.

    ``selectors`` choose the noise model and the number of components.
    """
    separations = results["separation"].values
    contrasts = results["contrast"].values
    separation_edges = parts.edges_of(separations)
    contrast_edges = parts.edges_of(contrasts)
    # The cells are numbered row by row. A row is a contrast, and a column a separation.
    rows, columns = np.indices((len(contrasts), len(separations))).reshape(2, -1)
    geometry = {
        "left": separation_edges[columns],
        "right": separation_edges[columns + 1],
        "top": contrast_edges[rows],
        "bottom": contrast_edges[rows + 1],
        "x": separations[columns],
        "contrast": contrasts[rows],
    }

    def cells(noise_index: int, components_index: int) -> Columns:
        return {**geometry, "sigma": results["significance"].values[noise_index, components_index].ravel()}

    colours = linear_cmap("sigma", palettes.Viridis256, 0, HIGHEST_COLOURED_SIGMA, nan_color="#dddddd")
    renderer = plot.quad(
        source=parts.switched_source(selectors, cells, "cells"),
        color=colours,
        nonselection_alpha=1,
        selection_line_color="white",
        selection_line_width=3,
        selection_fill_color=colours,
    )
    colour_bar = models.ColorBar(
        color_mapper=colours.transform, title="Significance (sigma)", width=12, title_text_font_style="normal"
    )
    plot.add_layout(colour_bar, "right")
    tooltips = [("FWHM", "@x{0.00}"), ("mag", "@contrast{0.00}"), ("sigma", "@sigma{0.00}")]
    plot.add_tools(models.HoverTool(renderers=[renderer], tooltips=tooltips, visible=False))
    return renderer


def _limits_source(results: xr.Dataset, selectors: list[models.Select]) -> models.ColumnDataSource:
    """Return the limits against separation, for the selected noise model and number of components.

    The columns "limit0", "limit1", ... are the grid limits at each threshold. Two are for the highest threshold only:
    "analytic" is the analytic limit, and "never" is the brightest contrast wherever no fake planet is detected.
    """
    brightest = results["contrast"].values[0]
    highest = -1  # the index of the highest threshold

    def limits(noise_index: int, components_index: int) -> Columns:
        is_never_detected = results["grid_status"].values[noise_index, highest, components_index] == "never_detected"
        columns = {"x": results["separation"].values, "never": np.where(is_never_detected, brightest, np.nan)}
        for sigma_index, limit in enumerate(results["grid_limit"].values[noise_index, :, components_index]):
            columns[f"limit{sigma_index}"] = limit
        if "analytic_limit" in results:
            analytic = results["analytic_limit"].values[noise_index, highest, components_index]
            columns["analytic"] = np.where(is_never_detected, np.nan, analytic)
        return columns

    return parts.switched_source(selectors, limits, "contours")


def _draw_limits(plot: models.Plot, results: xr.Dataset, selectors: list[models.Select]) -> None:
    """Draw the grid limit at each threshold, the analytic limit, marks where there is no limit, and the legend."""
    source = _limits_source(results, selectors)
    sigmas = parts.labels(results, "sigma")
    highest_sigma = sigmas[-1]
    items = []
    for sigma_index, sigma in enumerate(sigmas):
        name = f"limit{sigma_index}"
        from_highest = len(sigmas) - 1 - sigma_index
        colour, marker = _THRESHOLD_STYLES[from_highest % len(_THRESHOLD_STYLES)]
        outline = plot.line("x", name, source=source, color="white", line_width=4)
        line = plot.line("x", name, source=source, color=colour, line_width=2, line_dash=parts.dash_of(from_highest))
        points = plot.scatter("x", name, source=source, color=colour, line_color="white", size=8, marker=marker)
        items.append((f"{sigma} sigma", [outline, line, points]))
    if "analytic_limit" in results:
        diamonds = plot.scatter(
            "x", "analytic", source=source, marker="diamond", color=parts.RED, line_color="white", size=12
        )
        items.append((f"analytic, {highest_sigma} sigma", [diamonds]))
    crosses = plot.scatter(
        "x", "never", source=source, marker="circle_x", fill_color="white", line_color="black", size=13
    )
    items.append((f"never {highest_sigma} sigma", [crosses]))
    parts.legend_below(plot, items, columns=4)


def grid(results: xr.Dataset, residuals: xr.Dataset | None = None) -> models.LayoutDOM:
    """Plot significance by separation and contrast, with a contour at each threshold and the analytic curve.

    Given the ``residuals`` too, a click on a cell shows one of its fake planets.
    """
    selectors = [parts.noise_selector(results), parts.components_selector(results)]
    x_span = parts.span_of_cells(results["separation"].values)
    contrast_span = parts.span_of_cells(results["contrast"].values)
    plot = parts.contrast_figure(x_span, contrast_span, "FWHM", parts.arcsec_per_fwhm(results), height=500)
    plot.name = "grid"
    cells = _draw_cells(plot, results, selectors)
    _draw_limits(plot, results, selectors)
    if residuals is None:
        return parts.panel(selectors, plot)
    plot.add_tools(models.TapTool(renderers=[cells], mode="replace", visible=False))
    _, components_selector = selectors
    return parts.panel(selectors, plot, preview_plot(results, residuals, cells.data_source, components_selector))
