"""This module plots detection limits and throughput against separation."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr
from bokeh import models

from ..statistics.noise import MEASURED
from ..types import Array, Record
from . import plot_parts as parts
from .best_limits import NO_LIMIT_TEXTS, assumed_noise_range, best_status, measured_interval
from .plot_parts import COLOURS, Columns, LegendItem, Span

#: The Bokeh marker for each status of a separation that has no limit.
_NO_LIMIT_MARKERS = {"never_detected": "x", "always_detected": "inverted_triangle"}
_STRIP_COLOUR = "#e4e4e4"  # of the strip at the top of a plot, in which missing limits are marked
_NOISE_ROLES = {"gaussian": " (optimistic)", "laplace": " (conservative)"}
#: JavaScript that gives both y axes the chosen threshold's range.
_RESCALE = """
const [top, bottom] = spans[Number(cb_obj.value)]
for (const [range, start, end] of [[mag, bottom, top], [ratio, 10 ** (-0.4 * bottom), 10 ** (-0.4 * top)]])
    range.setv({start, end, reset_start: start, reset_end: end})
"""


def _row_fraction(n_noises: int) -> float:
    """Return the fraction of the y axis for one noise model's row of marks: 3%, and at most 9% for all rows."""
    return min(0.03, 0.09 / n_noises)


def _draw_assumed_range(plot: models.Plot, results: xr.Dataset, threshold: models.Select) -> None:
    """Shade the range between the limits of the assumed noise models, at the selected threshold."""
    separations = results["separation"].values
    brightest, faintest = assumed_noise_range(results)

    def polygons(sigma_index: int) -> Columns:
        return parts.polygons_between(separations, faintest[sigma_index], brightest[sigma_index])

    source = parts.switched_source([threshold], polygons)
    plot.patches("xs", "ys", source=source, fill_color=parts.GREY, fill_alpha=0.15, line_color=None)


def _draw_no_limit_strip(plot: models.Plot, spans: Sequence[Span], n_noises: int, threshold: models.Select) -> None:
    """Shade the top of the plot, for a row of marks for each noise model. ``spans`` has each threshold's y range."""

    def strip(sigma_index: int) -> Columns:
        top, bottom = spans[sigma_index]
        height = (n_noises + 0.5) * _row_fraction(n_noises) * (bottom - top)
        return {"y0": [top], "y1": [top + height]}

    source = parts.switched_source([threshold], strip)
    plot.hstrip("y0", "y1", source=source, color=_STRIP_COLOUR, level="underlay")


def _limit_columns(
    results: xr.Dataset, status: Array, spans: Sequence[Span], noise_index: int, sigma_index: int
) -> Columns:
    """Return one curve of best limits, and for each status without a limit the heights of its marks (else NaN).

    ``status`` (noise, sigma, separation) is from `best_status`, and ``spans`` has each threshold's y range in mag.
    """
    top, bottom = spans[sigma_index]
    # Each noise model marks its missing limits in a row of its own, this far from the plot's edge.
    inset = _row_fraction(results.sizes["noise"]) * (noise_index + 0.75) * (bottom - top)
    curve_status = status[noise_index, sigma_index]
    return {
        "x": results["separation"].values,
        "y": results["best_limit"].values[noise_index, sigma_index],
        "n_components": results["best_n_components"].values[noise_index, sigma_index],
        "never_detected": np.where(curve_status == "never_detected", top + inset, np.nan),
        "always_detected": np.where(curve_status == "always_detected", bottom - inset, np.nan),
    }


def _draw_best_limits(
    plot: models.Plot, results: xr.Dataset, status: Array, spans: Sequence[Span], threshold: models.Select
) -> list[LegendItem]:
    """Draw each noise model's best limits, with tooltips and marks for missing limits, and return legend items.

    ``status`` and ``spans`` are as in `_limit_columns`.
    """
    noises = results["noise"].values.tolist()
    items = []
    all_points = []
    for noise_index, noise in enumerate(noises):
        columns_of = partial(_limit_columns, results, status, spans, noise_index)
        source = parts.switched_source([threshold], columns_of, f"limit-{noise}")
        style: Record = {"source": source, "color": parts.colour_of(noise, noises)}
        label = parts.noise_label(noise)
        line = plot.line("x", "y", line_width=2.5, line_dash=parts.dash_of(noise_index), **style)
        points = plot.scatter("x", "y", size=7, **style)
        all_points.append(points)
        items.append((label + _NOISE_ROLES.get(noise, ""), [line, points]))
        for case, marker in _NO_LIMIT_MARKERS.items():
            if (status[noise_index] == case).any():
                marks = plot.scatter("x", case, size=11, marker=marker, line_width=2, **style)
                items.append((f"{label}: {NO_LIMIT_TEXTS[case]}", [marks]))
    tooltips = [("FWHM", "@x{0.00}"), ("mag", "@y{0.00}"), ("components", "@n_components")]
    plot.add_tools(models.HoverTool(renderers=all_points, tooltips=tooltips, visible=False))
    return items


def _draw_interval(plot: models.Plot, results: xr.Dataset, interval: Array, threshold: models.Select) -> LegendItem:
    """Draw the measured limit's ``interval`` (bright or faint end, sigma, separation), and return its legend item.

    It is drawn as error bars, so that it cannot be confused with the shaded range of the assumed noise models.
    """
    bright, faint = interval

    def ends(sigma_index: int) -> Columns:
        return {"x": results["separation"].values, "bright": bright[sigma_index], "faint": faint[sigma_index]}

    source = parts.switched_source([threshold], ends, "interval")
    colour = parts.colour_of(MEASURED, results["noise"].values.tolist())
    style: Record = {"source": source, "color": colour, "line_width": 2}
    bars = plot.segment("x", "bright", "x", "faint", **style)
    caps = [plot.scatter("x", end, marker="dash", size=10, **style) for end in ("bright", "faint")]
    return "Measured: 90% interval", [bars, *caps]


def limits(results: xr.Dataset) -> models.LayoutDOM:
    """Plot the best limits, and shade the range between the Gaussian (optimistic) and Laplace (conservative) limits.

    Separations without a limit are marked, and no line crosses them.
    """
    status = best_status(results)
    interval = measured_interval(results)
    # Each threshold has its own y range, since one for all would leave the curves too flat to tell apart.
    curves = np.concatenate([results["best_limit"].values, interval])  # (curve, sigma, separation)
    spans = [parts.magnitude_span(at_threshold) for at_threshold in curves.swapaxes(0, 1)]
    opening_span = spans[-1]  # the selector opens on the highest threshold
    x_span = parts.span_of_cells(results["separation"].values)
    plot = parts.contrast_figure(x_span, opening_span, "FWHM", parts.arcsec_per_fwhm(results), height=620)
    plot.name = "limits"
    threshold = parts.threshold_selector(results)
    ranges = {"spans": spans, "mag": plot.y_range, "ratio": plot.extra_y_ranges["ratio"]}
    threshold.js_on_change("value", models.CustomJS(args=ranges, code=_RESCALE))

    _draw_assumed_range(plot, results, threshold)
    if (status == "never_detected").any():
        _draw_no_limit_strip(plot, spans, results.sizes["noise"], threshold)
    items = _draw_best_limits(plot, results, status, spans, threshold)
    if len(interval):
        items.append(_draw_interval(plot, results, interval, threshold))
    parts.legend_below(plot, items, columns=4)
    return parts.panel([threshold], plot)


def throughput(results: xr.Dataset) -> models.LayoutDOM:
    """Plot the fraction of a fake planet's flux that survives the reduction, for each number of components."""
    contrast = parts.selector("Contrast (mag)", parts.labels(results, "contrast"), chosen=-1)
    values = results["throughput"].values  # (n_components, contrast, separation)

    def curves(contrast_index: int) -> Columns:
        # The columns "k0", "k1", ... are the curves of the first, second, ... number of components.
        columns = {f"k{index}": curve for index, curve in enumerate(values[:, contrast_index])}
        return {"x": results["separation"].values, **columns}

    plot = parts.new_figure("Separation (FWHM)", "Throughput", height=340)
    source = parts.switched_source([contrast], curves, "throughput")
    items = []
    for index, n_components in enumerate(parts.labels(results, "n_components")):
        style: Record = {"source": source, "color": COLOURS[index % len(COLOURS)]}
        line = plot.line("x", f"k{index}", line_width=2, line_dash=parts.dash_of(index), **style)
        points = plot.scatter("x", f"k{index}", size=5, **style)
        items.append((f"{n_components} components", [line, points]))
    plot.y_range.start = min(0, np.nanmin(values, initial=0))
    parts.legend_below(plot, items, columns=6)
    return parts.panel([contrast], plot)


def _compared_run_source(
    run: xr.Dataset, selectors: Sequence[models.Select], mark_height: float, name: str
) -> models.ColumnDataSource:
    """Return the best limits of one of the compared runs, for the selected noise model and threshold.

    The column "never" is ``mark_height``, in mag, where the run detects no fake planet, and NaN elsewhere.
    """
    status = best_status(run)
    # The comparison holds the separations of all runs. The status is empty at those that this run lacks.
    has_separation = (run["grid_status"] != "").any(["noise", "sigma", "n_components"]).values

    def curve(noise_index: int, sigma_index: int) -> Columns:
        is_never_detected = status[noise_index, sigma_index, has_separation] == "never_detected"
        return {
            "x": run["separation"].values[has_separation],
            "y": run["best_limit"].values[noise_index, sigma_index, has_separation],
            "never": np.where(is_never_detected, mark_height, np.nan),
        }

    return parts.switched_source(selectors, curve, name)


def comparison(runs: xr.Dataset) -> models.LayoutDOM:
    """Plot the best limits of several runs, from `hcitasks.compare`, for one noise model at a time."""
    measured_or_first = int(np.argmax(runs["noise"].values == MEASURED))
    selectors = [parts.noise_selector(runs, measured_or_first), parts.threshold_selector(runs)]
    top, bottom = parts.magnitude_span(runs["best_limit"].values)
    plot = parts.contrast_figure(parts.span_of_cells(runs["separation"].values), (top, bottom), "FWHM")

    # A strip at the top has a row of marks for each run. A row takes 4% of the axis, and all take at most 12%.
    n_runs = runs.sizes["run"]
    row_height = (bottom - top) * min(0.04, 0.12 / n_runs)
    plot.hstrip([top], [top + (n_runs + 0.5) * row_height], color=_STRIP_COLOUR, level="underlay")

    items = []
    for index, name in enumerate(runs["run"].values.tolist()):
        mark_height = top + row_height * (index + 0.75)
        source = _compared_run_source(runs.isel(run=index), selectors, mark_height, f"run-{index}")
        colour = COLOURS[(index + 2) % len(COLOURS)]  # the first two stand for Gaussian and Laplace
        style: Record = {"source": source, "color": colour}
        plot.scatter("x", "never", size=10, marker="x", line_width=2, **style)
        line = plot.line("x", "y", line_width=2.5, line_dash=parts.dash_of(index), **style)
        points = plot.scatter("x", "y", size=6, **style)
        items.append((name, [line, points]))
    parts.legend_below(plot, items)
    return parts.panel(selectors, plot)
