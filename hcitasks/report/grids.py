"""This module plots the contrast grid, with a preview of the residual behind each cell."""

import math
from collections.abc import Iterable
from functools import partial

import numpy as np
import xarray as xr
from bokeh import models, palettes
from bokeh.layouts import column
from bokeh.transform import linear_cmap

from ..graphs.selections import rings_hold
from ..statistics import footprint
from ..statistics.photometry import Patch, pick
from ..types import Array
from . import common
from .common import DASHES, Columns
from .images import draw, sky_figure

#: Bytes for all previews together. It trades their sharpness against the page's size, to which base64 adds a third.
_PREVIEW_BYTES = 7_000_000
_TOP = 8  # sigma at which the colours end; chosen so that the usual thresholds of 3 and 5 lie well inside
#: The colour and marker of each threshold's line, from the highest. A legend is too small to show a dash.
_THRESHOLDS = (("black", "circle"), (common.COLOURS[3], "triangle"), (common.COLOURS[0], "square"))

#: JavaScript that shows the selected cell's preview, from the bytes of `_previews`.
_SHOW = """
const cell = cells.selected.indices[0] ?? first
const [c, s] = [Math.floor(cell / angles.length), cell % angles.length]
const start = (Number(selectors[1].value) * cells.get_length() + cell) * side * side
const image = Bokeh.require("core/util/ndarray").Float32NDArray
const pixels = Array.from({length: side * side}, (_, i) => stack[start + i] || NaN)
preview.data = {image: [new image(pixels, [side, side])]}
marker.data = {x: [places[s][0]], y: [places[s][1]]}
const [contrast, separation] = [cells.data.contrast[cell], cells.data.x[cell]]
title.text = `${contrast.toFixed(2)} mag, ${separation.toFixed(2)} FWHM, PA ${angles[s].toFixed(0)}°`
"""


def _places(residuals: xr.Dataset, dim: str, labels: Iterable[float]) -> list[int]:
    """Return the indices of some coordinate values along a dimension of the residuals."""
    return [residuals.indexes[dim].get_loc(label) for label in labels]


def _preview_side(residuals: xr.Dataset) -> int:
    """Return a preview's side in px before any shrinking: a stamp's if only rings are stored, else the residual's."""
    return 2 * footprint.reach(residuals.attrs["fwhm"]) + 1 if rings_hold(residuals) else residuals.sizes["x"]


def _planet_images(residuals: xr.Dataset, s: int, a: int) -> Array:
    """Return the residuals (count, contrast, y, x) of the planets at separation index ``s`` and angle index ``a``.

    Where only rings are stored, the images are stamps around the planet.
    """
    has_rings = rings_hold(residuals)
    images = residuals["planet_ring" if has_rings else "planet_residual"].data[:, :, s, a]
    images = images.compute(scheduler="sync") if hasattr(images, "dask") else images
    if not has_rings:
        return images
    side, fwhm = residuals.sizes["x"], residuals.attrs["fwhm"]
    place = round(float(residuals["separation"][s]) * fwhm, 9), float(residuals["position_angle"][a])
    pixels = footprint.pixels(side, fwhm, *place)
    patch = Patch(side, pixels, images.reshape(-1, images.shape[-1])[:, : len(pixels)])
    rows, columns = footprint.stamp(side, fwhm, *place)
    stamps = pick(patch, rows[None], columns[None])
    return stamps.reshape(residuals.sizes["n_components"], -1, *stamps.shape[1:])


def _previews(results: xr.Dataset, residuals: xr.Dataset) -> tuple[Array, list[float]]:
    """Return one planet's residual for each cell, and the position angle that is shown at each separation.

    The images are bytes (count, contrast, separation, y, x): 0 is NaN, and 1 to 255 span minus to plus the image's
    largest absolute value. They are thinned to fewer pixels if that keeps the page small.
    """
    # At each separation, take the first position angle whose planets could be measured.
    first = np.isfinite(results["planet_significance"].values).any(axis=(0, 1, 2)).argmax(axis=1)
    angles = results["position_angle"].values[first].tolist()
    shape = results["significance"].shape[1:]
    side = _preview_side(residuals)
    size = min(side, max(math.isqrt(_PREVIEW_BYTES // math.prod(shape)), 1))
    kept = ((np.arange(size) + 0.5) * side / size).astype(int)
    out = np.empty((*shape, size, size), np.uint8)
    chosen = np.ix_(*(_places(residuals, dim, results[dim].values) for dim in ("n_components", "contrast")))
    places = (
        _places(residuals, "separation", results["separation"].values),
        _places(residuals, "position_angle", angles),
    )
    for s, whole in enumerate(map(partial(_planet_images, residuals), *places)):
        images = whole[chosen][..., kept[:, None], kept]
        filled = np.nan_to_num(images)
        scaled = filled / np.maximum(np.abs(filled).max(axis=(2, 3), keepdims=True), np.finfo(np.float32).tiny)
        out[:, :, s] = np.where(np.isnan(images), 0, 128.5 + 127 * scaled)
    return out, angles


def _preview_plot(
    results: xr.Dataset, residuals: xr.Dataset, cells: models.ColumnDataSource, selectors: list[models.Select]
) -> models.LayoutDOM:
    """Plot the residual of the selected cell, with a ring around its planet. It follows clicks in the browser."""
    stack, angles = _previews(results, residuals)
    k = int(selectors[1].value)
    plot, scale = sky_figure(results, _preview_side(residuals), 260)
    # Open on the cell nearest 6 sigma, whose planet is plain to see but does not outshine the speckles.
    c, s = np.unravel_index(
        np.nan_to_num(np.abs(results["significance"].values[0, k] - 6), nan=np.inf).argmin(), stack.shape[1:3]
    )
    radii = results["separation"].values * results.attrs["fwhm"] * scale
    if rings_hold(residuals):
        radii = 0 * radii
        plot.xaxis.axis_label += " from the planet"
    turns = np.radians(angles)
    places = np.array([radii * np.sin(turns), radii * np.cos(turns)]).T.tolist()
    preview = models.ColumnDataSource(
        {"image": [np.where(stack[k, c, s], stack[k, c, s], np.nan).astype(np.float32)]}, name="preview"
    )
    marker = models.ColumnDataSource({"x": places[s][:1], "y": places[s][1:]})
    mapper = models.LinearColorMapper(palettes.Cividis256, low=64, high=255, nan_color="white")
    draw(plot, preview, mapper)
    plot.circle(
        "x", "y", radius=1.2 * results.attrs["fwhm"] * scale, source=marker, fill_color=None, line_color="white"
    )
    first = int(c * len(angles) + s)
    plot.title = models.Title(
        text=f"{cells.data['contrast'][first]:.2f} mag, {cells.data['x'][first]:.2f} FWHM, PA {angles[s]:.0f}°",
        name="preview-title",
    )
    arguments = {
        "cells": cells,
        "selectors": selectors,
        "stack": stack.ravel(),
        "side": stack.shape[-1],
        "angles": angles,
        "places": places,
    }
    show = models.CustomJS(
        args={**arguments, "preview": preview, "marker": marker, "title": plot.title, "first": first}, code=_SHOW
    )
    cells.selected.js_on_change("indices", show)
    selectors[1].js_on_change("value", show)
    return column(plot)


def _draw_cells(plot: models.Plot, results: xr.Dataset, selectors: list[models.Select]) -> models.GlyphRenderer:
    """Draw the cells, coloured by significance, with their colour bar and tooltips, and return their renderer."""
    x, contrasts = results["separation"].values, results["contrast"].values
    across = common.edges_of(x)
    down = common.edges_of(contrasts)
    c, s = np.indices((len(contrasts), len(x))).reshape(2, -1)
    shape = {
        "left": across[s],
        "right": across[s + 1],
        "top": down[c],
        "bottom": down[c + 1],
        "x": x[s],
        "contrast": contrasts[c],
    }
    cells = common.switched(
        selectors, lambda m, k: {**shape, "sigma": results["significance"].values[m, k].ravel()}, "cells"
    )
    colours = linear_cmap("sigma", palettes.Viridis256, 0, _TOP, nan_color="#dddddd")
    quads = plot.quad(
        source=cells,
        color=colours,
        nonselection_alpha=1,
        selection_line_color="white",
        selection_line_width=3,
        selection_fill_color=colours,
    )
    plot.add_layout(
        models.ColorBar(
            color_mapper=colours.transform, title="Significance (sigma)", width=12, title_text_font_style="normal"
        ),
        "right",
    )
    tooltips = [("FWHM", "@x{0.00}"), ("mag", "@contrast{0.00}"), ("sigma", "@sigma{0.00}")]
    plot.add_tools(models.HoverTool(renderers=[quads], tooltips=tooltips, visible=False))
    return quads


def _draw_limits(plot: models.Plot, results: xr.Dataset, selectors: list[models.Select]) -> None:
    """Draw the grid limit at each threshold, the analytic limit, marks where there is no limit, and the legend."""
    x, contrasts = results["separation"].values, results["contrast"].values
    limit, status = results["grid_limit"].values, results["grid_status"].values

    def contours(m: int, k: int) -> Columns:
        never = status[m, -1, k] == "never_detected"
        columns = {
            "x": x,
            "never": np.where(never, contrasts[0], np.nan),
            **{f"s{i}": row for i, row in enumerate(limit[m, :, k])},
        }
        if "analytic_limit" in results:
            columns["analytic"] = np.where(never, np.nan, results["analytic_limit"].values[m, -1, k])
        return columns

    source = common.switched(selectors, contours, "contours")
    sigmas = common.labels(results, "sigma")
    items = []
    for i, sigma in enumerate(sigmas):
        casing = plot.line("x", f"s{i}", source=source, color="white", line_width=4)
        dash = DASHES[(len(sigmas) - 1 - i) % len(DASHES)]  # solid for the last threshold
        colour, marker = _THRESHOLDS[(len(sigmas) - 1 - i) % len(_THRESHOLDS)]
        line = plot.line("x", f"s{i}", source=source, color=colour, line_width=2, line_dash=dash)
        dots = plot.scatter("x", f"s{i}", source=source, color=colour, line_color="white", size=8, marker=marker)
        items.append((f"{sigma} sigma", [casing, line, dots]))
    mark = partial(plot.scatter, "x", source=source)
    if "analytic_limit" in results:
        diamonds = mark("analytic", marker="diamond", color="#D55E00", line_color="white", size=12)
        items.append((f"analytic, {sigmas[-1]} sigma", [diamonds]))
    crosses = mark("never", marker="circle_x", fill_color="white", line_color="black", size=13)
    items.append((f"never {sigmas[-1]} sigma", [crosses]))
    common.legend_below(plot, items, 4)


def grid(results: xr.Dataset, residuals: xr.Dataset | None = None) -> models.LayoutDOM:
    """Plot significance by separation and contrast, with a contour at each threshold and the analytic curve.

    Given the ``residuals`` too, a click on a cell shows one of its planets.
    """
    across, down = (common.edges_of(results[dim].values) for dim in ("separation", "contrast"))
    selectors = [common.selector("Noise", common.labels(results, "noise")), common.count_selector(results)]
    plot = common.contrast_figure(
        tuple(across[[0, -1]]), tuple(down[[0, -1]]), "FWHM", common.arcsec_per_fwhm(results), 500
    )
    plot.name = "grid"
    quads = _draw_cells(plot, results, selectors)
    _draw_limits(plot, results, selectors)
    if residuals is None:
        return common.panel(selectors, plot)
    plot.add_tools(models.TapTool(renderers=[quads], mode="replace", visible=False))
    return common.panel(selectors, plot, _preview_plot(results, residuals, quads.data_source, selectors))
