"""This module holds what the plots have in common: colours, labels, axes, legends and selectors."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from bokeh import models
from bokeh.layouts import column, row
from bokeh.plotting import figure

from ..types import Array

#: Okabe and Ito's palette, whose colours stay distinct with the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED, GREEN, PINK, ORANGE = COLOURS[:5]
GREY = "#888888"  # of reference lines and shaded ranges
DASHES = ("solid", "dashed", "dotted", "dotdash")  # Bokeh's line styles, which tell curves apart without colour
_MOST_PIXELS = 300  # along the side of an image in a page; more show finer detail, and make the file larger
_EMPTY_SPAN = (0, 15)  # mag; the contrast axis of a plot without any limit
_LEAST_SPAN = 2  # mag; the margins of a contrast axis are fractions of at least this

#: The data of a Bokeh ColumnDataSource, by column name.
Columns = dict[str, Any]
#: An entry of a legend: its text, and the lines and markers that it stands for.
LegendItem = tuple[str, list[models.GlyphRenderer]]
#: The two ends of an axis.
Span = tuple[float, float]


def colour_of(noise: str, models_in_use: Sequence[str]) -> str:
    """Return a noise model's colour. Gaussian and Laplace keep theirs whichever models are in use."""
    order = list(dict.fromkeys(["gaussian", "laplace", *models_in_use]))
    return COLOURS[order.index(noise) % len(COLOURS)]


def dash_of(index: int) -> str:
    """Return the line style of the curve with this index. The styles repeat if there are many curves."""
    return DASHES[index % len(DASHES)]


def noise_label(noise: str) -> str:
    """Return a noise model's name as pages and figures show it."""
    return {"gaussian": "Gaussian", "laplace": "Laplace", "measured": "Measured"}.get(noise, noise)


def labels(data: xr.Dataset, dim: str) -> list[str]:
    """Return the text that a selector or legend shows for each value along a dimension."""
    values = data[dim].values.tolist()
    if dim == "noise":
        return [noise_label(value) for value in values]
    return [f"{value:.5g}" for value in values]


def arcsec_per_fwhm(data: xr.Dataset) -> float | None:
    """Return the FWHM in arcsec, or None if the pixel scale is unknown."""
    if "pixel_scale" not in data.attrs:
        return None
    return data.attrs["fwhm"] * data.attrs["pixel_scale"]


def new_figure(x_label: str, y_label: str, height: int = 400, **options: object) -> models.Plot:
    """Return an empty plot in the style of the pages. ``options`` go to Bokeh's `figure`."""
    defaults = {"sizing_mode": "stretch_width", "tools": "box_zoom,reset,save", "toolbar_location": "above"}
    plot = figure(x_axis_label=x_label, y_axis_label=y_label, height=height, **{**defaults, **options})
    plot.toolbar.logo = None
    plot.axis.axis_label_text_font_style = "normal"
    return plot


def edges_of(centres: Array) -> Array:
    """Return the n + 1 boundaries of the cells around n ascending centres. A single cell is 1 wide."""
    if len(centres) == 1:
        return np.array([centres[0] - 0.5, centres[0] + 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    # The two outer cells are symmetric about their centres.
    first = 2 * centres[0] - middles[0]
    last = 2 * centres[-1] - middles[-1]
    return np.concatenate([[first], middles, [last]])


def span_of_cells(centres: Array) -> Span:
    """Return the range of an axis that holds the cells around ascending centres."""
    edges = edges_of(centres)
    return edges[0], edges[-1]


def magnitude_span(magnitudes: Array) -> Span:
    """Return the bright and the faint end of an axis that holds some limits, in mag.

    The bright end has the wider margin, since missing limits are marked there.
    """
    finite = np.asarray(magnitudes)[np.isfinite(magnitudes)]
    if not finite.size:
        return _EMPTY_SPAN
    extent = max(float(np.ptp(finite)), _LEAST_SPAN)
    return float(finite.min()) - 0.2 * extent, float(finite.max()) + 0.1 * extent


def contrast_figure(x_span: Span, span: Span, unit: str, arcsec: float | None = None, height: int = 440) -> models.Plot:
    """Return an empty plot of contrast against separation, with magnitudes running down and flux ratios on the right.

    ``x_span`` is in ``unit``, and ``span`` is (bright, faint) in mag. Given ``arcsec`` per unit, a second x axis shows
    arcseconds.
    """
    inner, outer = x_span
    bright, faint = span
    plot = new_figure(f"Separation ({unit})", "Contrast (mag)", height, x_range=x_span, y_range=(faint, bright))
    plot.extra_y_ranges = {"ratio": models.Range1d(10 ** (-0.4 * faint), 10 ** (-0.4 * bright))}
    plot.extra_y_scales = {"ratio": models.LogScale()}
    plot.add_layout(models.LogAxis(y_range_name="ratio", axis_label="Flux ratio"), "right")
    if arcsec:
        plot.extra_x_ranges = {"arcsec": models.Range1d(inner * arcsec, outer * arcsec)}
        plot.add_layout(models.LinearAxis(x_range_name="arcsec", axis_label="Separation (arcsec)"), "above")
    plot.axis.axis_label_text_font_style = "normal"
    return plot


def legend_below(plot: models.Plot, items: Sequence[LegendItem], columns: int = 3) -> None:
    """Add a legend below a plot, where it hides no data."""
    legend = models.Legend(
        items=list(items), ncols=columns, border_line_color=None, location="top_left", spacing=14, label_standoff=4
    )
    plot.add_layout(legend, "below")


def _unbroken_runs(valid: Array) -> list[Array]:
    """Return the indices of each unbroken run of true values."""
    indices = np.flatnonzero(valid)
    starts = np.flatnonzero(np.diff(indices) > 1) + 1
    return [run for run in np.split(indices, starts) if len(run)]


def polygons_between(x: Array, one: Array, other: Array) -> Columns:
    """Return the polygons that fill the space between two curves over ``x``, with a gap wherever either is NaN."""
    polygons: Columns = {"xs": [], "ys": []}
    for forward in _unbroken_runs(np.isfinite(one + other)):
        backward = forward[::-1]  # the outline goes out along one curve, and back along the other
        polygons["xs"].append(np.concatenate([x[forward], x[backward]]))
        polygons["ys"].append(np.concatenate([one[forward], other[backward]]))
    return polygons


def shrunk(images: Array) -> Array:
    """Shrink images (..., y, x) to a plot's size. Each pixel is the brightest that it covers, so no source is lost."""
    side = images.shape[-1]
    if side <= _MOST_PIXELS:
        return images
    starts = np.arange(_MOST_PIXELS) * side // _MOST_PIXELS
    narrowed = np.fmax.reduceat(images, starts, axis=-1)
    return np.fmax.reduceat(narrowed, starts, axis=-2)


def selector(title: str, options: Sequence[str], chosen: int = 0) -> models.Select:
    """Return a drop-down list whose value is the index of its option. A negative ``chosen`` counts from the end."""
    return models.Select(
        title=title,
        options=[(str(index), text) for index, text in enumerate(options)],
        value=str(chosen % len(options)),
        width=130,
    )


def noise_selector(data: xr.Dataset, chosen: int = 0) -> models.Select:
    """Return a selector of the noise model, which opens on the one with the index ``chosen``."""
    return selector("Noise", labels(data, "noise"), chosen)


def threshold_selector(data: xr.Dataset) -> models.Select:
    """Return a selector of the threshold, which opens on the highest."""
    return selector("Threshold (sigma)", labels(data, "sigma"), chosen=-1)


def components_selector(data: xr.Dataset) -> models.Select:
    """Return a selector of the number of components, which opens on the one that most often gives the best limit."""
    chosen = 0
    if "best_n_components" in data:
        best = data["best_n_components"].values
        times_best = [np.sum(best == n_components) for n_components in data["n_components"].values]
        chosen = int(np.argmax(times_best))
    return selector("Components", labels(data, "n_components"), chosen)


def switched_source(
    selectors: Sequence[models.Select], columns_of: Callable[..., Columns], name: str | None = None
) -> models.ColumnDataSource:
    """Return a data source that shows ``columns_of(*indices)``, with the index that each selector has chosen.

    Every combination is computed here and stored in the page, which therefore needs no server.
    """
    combinations = itertools.product(*(range(len(select.options)) for select in selectors))
    # A variant's key is its indices with commas between them, as JavaScript's join() writes them.
    variants = {",".join(map(str, indices)): columns_of(*indices) for indices in combinations}
    opening_key = ",".join(select.value for select in selectors)
    source = models.ColumnDataSource(dict(variants[opening_key]), name=name)
    code = "source.data = {...variants[selectors.map(s => s.value).join()]}"
    callback = models.CustomJS(args={"source": source, "variants": variants, "selectors": list(selectors)}, code=code)
    for select in selectors:
        select.js_on_change("value", callback)
    return source


def panel(selectors: Sequence[models.Select], *plots: models.Plot) -> models.LayoutDOM:
    """Lay selectors out above a row of plots."""
    return column(row(*selectors), row(*plots, sizing_mode="stretch_width"), sizing_mode="stretch_width")
