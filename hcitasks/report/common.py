"""This module holds what the plots share: colours, axes, selectors and the page around them."""

import itertools
import math
import re
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import jinja2
import numpy as np
import xarray as xr
from bokeh import models
from bokeh.document import Document
from bokeh.embed import components
from bokeh.layouts import column, row
from bokeh.plotting import figure
from bokeh.resources import Resources
from markupsafe import Markup, escape

from .._version import __version__
from ..types import Array

#: Okabe and Ito's palette, which the common kinds of colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MOST_PIXELS = 300  # along the side of an image in a page; more show finer detail, and make the file larger
MOST_THRESHOLDS = 50  # in a run's page; each adds its own lines, and about 30 ms to draw them
_CONTENTS = 5  # headings from which a page gets a table of contents
DASHES = ("solid", "dashed", "dotted", "dotdash")  # Bokeh's line styles, which tell curves apart without colour

#: The data of a Bokeh ColumnDataSource, by column name.
Columns = dict[str, Any]

#: Bokeh keeps global state, and a survey on threads writes several pages at once.
building = threading.RLock()


def colour_of(noise: str, models_in_use: Sequence[str]) -> str:
    """Return a noise model's colour. Gaussian and Laplace keep theirs whichever models are in use."""
    order = list(dict.fromkeys(["gaussian", "laplace", *models_in_use]))
    return COLOURS[order.index(noise) % len(COLOURS)]


def noise_label(noise: str) -> str:
    return {"gaussian": "Gaussian", "laplace": "Laplace", "measured": "Measured"}.get(noise, noise)


def labels(data: xr.Dataset, dim: str) -> list[str]:
    """Return the text that a selector or legend shows for each value along a dimension."""
    return [noise_label(value) if dim == "noise" else f"{value:.5g}" for value in data[dim].values.tolist()]


def with_few_thresholds(results: xr.Dataset) -> xr.Dataset:
    """Return results thinned to the thresholds that a page has room for, with a warning if any is left out."""
    count = results.sizes["sigma"]
    if count <= MOST_THRESHOLDS:
        return results
    note = f"This page shows {MOST_THRESHOLDS} of the {count:,} thresholds. limits.csv and results.nc have all."
    shown = results.isel(sigma=np.linspace(0, count - 1, MOST_THRESHOLDS).round().astype(int))
    return shown.assign_attrs(warnings="\n".join([*results.attrs["warnings"].splitlines(), note]))


def arcsec_per_fwhm(data: xr.Dataset) -> float | None:
    return data.attrs["fwhm"] * data.attrs["pixel_scale"] if "pixel_scale" in data.attrs else None


def new_figure(x_label: str, y_label: str, height: int = 400, **options: object) -> models.Plot:
    defaults = {"sizing_mode": "stretch_width", "tools": "box_zoom,reset,save", "toolbar_location": "above"}
    plot = figure(x_axis_label=x_label, y_axis_label=y_label, height=height, **{**defaults, **options})
    plot.toolbar.logo = None
    plot.axis.axis_label_text_font_style = "normal"
    return plot


def edges_of(centres: Array) -> Array:
    """Return the boundaries of the cells around ascending centres."""
    if len(centres) == 1:
        return np.array([centres[0] - 0.5, centres[0] + 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def span_of(magnitudes: Array) -> tuple[float, float]:
    """Return an axis range in mag that holds some limits, with room at the bright end to mark missing ones."""
    finite = np.asarray(magnitudes)[np.isfinite(magnitudes)]
    if not finite.size:
        return 0, 15
    room = max(float(np.ptp(finite)), 2)
    return float(finite.min()) - 0.2 * room, float(finite.max()) + 0.1 * room


def contrast_figure(
    x_span: tuple[float, float], span: tuple[float, float], unit: str, arcsec: float | None = None, height: int = 440
) -> models.Plot:
    """Return an empty plot of contrast against separation, with magnitudes running down and flux ratios on the right.

    ``span`` is in mag and ``x_span`` in ``unit``. Given ``arcsec`` per unit, a second x axis shows arcseconds.
    """
    plot = new_figure(f"Separation ({unit})", "Contrast (mag)", height, x_range=x_span, y_range=span[::-1])
    plot.extra_y_ranges = {"ratio": models.Range1d(10 ** (-0.4 * span[1]), 10 ** (-0.4 * span[0]))}
    plot.extra_y_scales = {"ratio": models.LogScale()}
    plot.add_layout(models.LogAxis(y_range_name="ratio", axis_label="Flux ratio"), "right")
    if arcsec:
        plot.extra_x_ranges = {"arcsec": models.Range1d(x_span[0] * arcsec, x_span[1] * arcsec)}
        plot.add_layout(models.LinearAxis(x_range_name="arcsec", axis_label="Separation (arcsec)"), "above")
    plot.axis.axis_label_text_font_style = "normal"
    return plot


def legend_below(plot: models.Plot, items: Sequence[tuple[str, list[models.GlyphRenderer]]], columns: int = 3) -> None:
    plot.add_layout(
        models.Legend(
            items=list(items), ncols=columns, border_line_color=None, location="top_left", spacing=14, label_standoff=4
        ),
        "below",
    )


def stretches(valid: Array) -> Iterator[Array]:
    """Yield the indices of each unbroken run of true values."""
    indices = np.flatnonzero(valid)
    return (run for run in np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1) if len(run))


def bands(x: Array, one: Array, other: Array) -> Columns:
    """Return the polygons that fill the space between two curves, broken wherever either has no value."""
    runs = list(stretches(np.isfinite(one + other)))
    return {"xs": [np.r_[x[r], x[r][::-1]] for r in runs], "ys": [np.r_[one[r], other[r][::-1]] for r in runs]}


def selector(title: str, options: Sequence[str], chosen: int = 0) -> models.Select:
    """Return a drop-down list whose value is the index of its option. A negative ``chosen`` counts from the end."""
    return models.Select(
        title=title,
        options=[(str(i), text) for i, text in enumerate(options)],
        value=str(chosen % len(options)),
        width=130,
    )


def count_selector(data: xr.Dataset) -> models.Select:
    """Return a selector of component counts, which opens on the one that most often gives the best limit."""
    wins = [
        np.sum(data["best_n_components"].values == k) if "best_n_components" in data else 0
        for k in data["n_components"].values
    ]
    return selector("Components", labels(data, "n_components"), int(np.argmax(wins)))


def no_limit_strip(plot: models.Plot, span: tuple[float, float], rows: int) -> float:
    """Shade the top of a `contrast_figure` for ``rows`` of marks of missing limits, and return a row's height."""
    height = (span[1] - span[0]) * min(0.04, 0.12 / rows)  # 4% of the axis a row, and at most 12% for all
    plot.hstrip([span[0]], [span[0] + (rows + 0.5) * height], color="#e4e4e4", level="underlay")
    return height


def shrunk(images: Array) -> Array:
    """Shrink images (..., y, x) to a plot's size. Each pixel is the brightest that it covers, so no source is lost."""
    side = images.shape[-1]
    if side <= _MOST_PIXELS:
        return images
    starts = np.arange(_MOST_PIXELS) * side // _MOST_PIXELS
    return np.fmax.reduceat(np.fmax.reduceat(images, starts, axis=-1), starts, axis=-2)


def switched(
    selectors: Sequence[models.Select], columns_of: Callable[..., Columns], name: str | None = None
) -> models.ColumnDataSource:
    """Return a data source that shows ``columns_of(*indices)`` for whatever the selectors have chosen.

    Every combination is computed here and stored in the page, which therefore needs no server.
    """
    choices = itertools.product(*(range(len(s.options)) for s in selectors))
    variants = {",".join(map(str, indices)): columns_of(*indices) for indices in choices}
    source = models.ColumnDataSource(dict(variants[",".join(s.value for s in selectors)]), name=name)
    code = "source.data = {...variants[selectors.map(s => s.value).join()]}"
    callback = models.CustomJS(args={"source": source, "variants": variants, "selectors": list(selectors)}, code=code)
    for each in selectors:
        each.js_on_change("value", callback)
    return source


def panel(selectors: Sequence[models.Select], *plots: models.Plot) -> models.LayoutDOM:
    """Lay selectors out above a row of plots."""
    return column(row(*selectors), row(*plots, sizing_mode="stretch_width"), sizing_mode="stretch_width")


def _figure(value: float | None, spec: str = ".2f") -> str:
    """Format a number for a template, with a dash for a missing one."""
    return "\u2013" if value is None or math.isnan(value) else format(value, spec)


def _with_code(text: str) -> Markup:
    """Escape a message, and set what it has between backticks as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _with_contents(body: str) -> Markup:
    """Put links to the headings of a page's escaped ``body`` before it, if it has enough of them to get lost in."""
    titles = re.findall(r"<h2>(.*?)</h2>", body)
    if len(titles) < _CONTENTS:
        return Markup(body)
    numbers = itertools.count()
    links = " ".join(f'<a href="#part-{i}">{title}</a>' for i, title in enumerate(titles))
    return Markup(f"<nav>{links}</nav>" + re.sub("<h2>", lambda _: f'<h2 id="part-{next(numbers)}">', str(body)))


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {
        "figure": _figure,
        "noise": noise_label,
        "code": _with_code,
        "with_contents": _with_contents,
    }
    return environment


@cache
def _library() -> str:
    """Return Bokeh's JavaScript as inline script tags, so that a page opens offline."""
    return Resources("inline", components=["bokeh", "bokeh-widgets"]).render_js()


def fragment(template: str, **context: object) -> Markup:
    """Render a part of a page. Everything in ``context`` is escaped."""
    return Markup(_templates().get_template(template).render(**context))


def page(template: str, plots: Mapping[str, models.LayoutDOM], **context: object) -> str:
    """Render a template and its plots as one self-contained HTML page. Everything in ``context`` is escaped."""
    document = Document()
    with document.models.freeze():  # else Bokeh walks every model again for each plot that is added
        for plot in plots.values():
            document.add_root(plot)
    script, divs = components(dict(plots)) if plots else ("", {})
    trusted = {
        "library": Markup(_library()),
        "script": Markup(script),
        "plots": {name: Markup(div) for name, div in divs.items()},
    }
    return _templates().get_template(template).render(version=__version__, **trusted, **context)
