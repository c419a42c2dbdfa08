"""This module builds the page of a survey, which draws the limits of all its targets together.

``targets`` holds each target's results by its name. ``spread`` holds the 16%, 50% and 84% quantiles over the targets,
on a common grid of separations that is called "radius" and is in arcsec or FWHM.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import xarray as xr
from bokeh import models

from ..types import Array
from . import common
from . import plot_parts as parts
from .plot_parts import Columns, LegendItem
from .sections import Section
from .table_rows import candidate_rows

_RADIUS_MARGIN = 1.05  # the factor by which the x axis reaches beyond the largest separation


def _draw_spread(
    plot: models.Plot, selectors: list[models.Select], radius: Array, quantiles: Array, name: str
) -> list[LegendItem]:
    """Draw the median over targets and shade their middle 68%, and return the legend items.

    ``quantiles`` is (one axis for each selector, radius, quantile). ``name`` is given to the median's data source.
    """
    low, median, high = np.moveaxis(quantiles, -1, 0)
    range_source = parts.switched_source(
        selectors, lambda *indices: parts.polygons_between(radius, low[indices], high[indices])
    )
    median_source = parts.switched_source(selectors, lambda *indices: {"x": radius, "y": median[indices]}, name)
    shading = plot.patches("xs", "ys", source=range_source, fill_color=parts.BLUE, fill_alpha=0.25, line_color=None)
    line = plot.line("x", "y", source=median_source, color=parts.BLUE, line_width=2)
    points = plot.scatter("x", "y", source=median_source, color=parts.BLUE, size=4)
    return [("median", [line, points]), ("16% to 84% of targets", [shading])]


def _target_curves(targets: Mapping[str, xr.Dataset], noise: str, sigma: float) -> Columns:
    """Return the curve of best limits of each target that has this noise model and threshold.

    Separations are in arcsec for a target with a pixel scale, and otherwise in FWHM.
    """
    columns: Columns = {"xs": [], "ys": [], "name": []}
    for name, results in targets.items():
        noises = results["noise"].values.tolist()
        sigmas = results["sigma"].values.tolist()
        if noise not in noises or sigma not in sigmas:
            continue
        scale = parts.arcsec_per_fwhm(results) or 1
        columns["xs"].append(results["separation"].values * scale)
        columns["ys"].append(results["best_limit"].values[noises.index(noise), sigmas.index(sigma)])
        columns["name"].append(name)
    return columns


def _limits_plot(targets: Mapping[str, xr.Dataset], spread: xr.Dataset) -> models.LayoutDOM:
    """Plot each target's best limit, and the median and spread over targets."""
    radius = spread["radius"].values
    unit = spread["radius"].attrs["units"]
    selectors = [parts.noise_selector(spread), parts.threshold_selector(spread)]
    all_limits = np.concatenate([results["best_limit"].values.ravel() for results in targets.values()])
    x_span = (0, _RADIUS_MARGIN * radius[-1])
    plot = parts.contrast_figure(x_span, parts.magnitude_span(all_limits), unit, height=500)

    def curves(noise_index: int, sigma_index: int) -> Columns:
        return _target_curves(targets, spread["noise"].values[noise_index], spread["sigma"].values[sigma_index])

    # The more targets there are, the fainter each line, so that the median stays visible.
    alpha = min(max(4 / len(targets) ** 0.7, 0.1), 0.7)
    source = parts.switched_source(selectors, curves, "targets")
    lines = plot.multi_line(
        "xs", "ys", source=source, color="#555555", alpha=alpha, hover_color=parts.RED, hover_alpha=1
    )
    plot.add_tools(models.HoverTool(renderers=[lines], tooltips=[("target", "@name")], visible=False))
    spread_items = _draw_spread(plot, selectors, radius, spread["limit"].values, "median")
    parts.legend_below(plot, [("each target", [lines]), *spread_items])
    return parts.panel(selectors, plot)


def _laplace_cost_plot(spread: xr.Dataset) -> models.LayoutDOM:
    """Plot how many magnitudes of depth the targets lose when the noise is taken as Laplace instead of Gaussian."""
    radius = spread["radius"].values
    unit = spread["radius"].attrs["units"]
    selectors = [parts.threshold_selector(spread)]
    x_span = (0, _RADIUS_MARGIN * float(radius[-1]))
    plot = parts.new_figure(f"Separation ({unit})", "Gaussian minus Laplace limit (mag)", height=340, x_range=x_span)
    plot.y_range.start = 0
    items = _draw_spread(plot, selectors, radius, spread["laplace_cost"].values, "cost")
    parts.legend_below(plot, items)
    return parts.panel(selectors, plot)


def survey_page(
    targets: Mapping[str, xr.Dataset],
    spread: xr.Dataset,
    folders: Mapping[str, str],
    failures: Mapping[str, str],
    survey_warnings: Sequence[str],
    sections: Iterable[Section],
) -> str:
    """Return the page of a survey.

    ``folders`` and ``failures`` give, by target, its output folder and the error that stopped it. The stages'
    ``sections`` should come from a generator, so that their plots are made here, under Bokeh's lock.
    """
    # A target without a pixel scale cannot be drawn on an axis in arcsec.
    in_arcsec = spread["radius"].attrs["units"] == "arcsec"
    drawn = {name: results for name, results in targets.items() if not in_arcsec or "pixel_scale" in results.attrs}
    candidates = [{**row, "target": name} for name, results in targets.items() for row in candidate_rows(results)]
    with common.bokeh_lock:
        plots = {}
        if targets:
            plots["curves"] = _limits_plot(drawn, spread)
        if "laplace_cost" in spread:
            plots["cost"] = _laplace_cost_plot(spread)
        sections = list(sections)
        plots |= common.plots_in(sections)
        return common.page(
            "survey.html",
            plots,
            title="Survey",
            sections=sections,
            survey_warnings=survey_warnings,
            folders=folders,
            failures=failures,
            warnings={name: results.attrs["warnings"].splitlines() for name, results in targets.items()},
            candidates=candidates,
            without_pixel_scale=[name for name in targets if name not in drawn],
        )
