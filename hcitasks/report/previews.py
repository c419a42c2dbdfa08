"""This module plots the preview beside the contrast grid: the residual of one fake planet of the selected cell.

A cell is a contrast and a separation. The previews of all cells are stored in the page, at one byte a pixel.

Of a wide field, the residuals hold only each fake planet's ring: the pixels at its separation and around it. The
preview is then a stamp, a small square centred on the fake planet.
"""

import math
from collections.abc import Iterable

import numpy as np
import xarray as xr
from bokeh import models, palettes
from bokeh.layouts import column

from ..graphs.selections import rings_hold
from ..statistics import footprint
from ..statistics.photometry import Patch, pick
from ..types import Array
from .images import MARKER_RADIUS, draw_image, sky_figure

#: Bytes for all previews together. It trades their sharpness against the page's size, to which base64 adds a third.
_PREVIEW_BYTES = 7_000_000
#: The preview opens on the cell nearest this significance, whose fake planet is clear but does not hide the speckles.
_OPENING_SIGMA = 6

#: JavaScript that shows the selected cell's preview, from the bytes of `_previews`.
_SHOW_SELECTED = """
const cell = cells.selected.indices[0] ?? opening_cell
const column = cell % angles.length
const start = (Number(components.value) * cells.get_length() + cell) * side * side
const image = Bokeh.require("core/util/ndarray").Float32NDArray
const pixels = Array.from({length: side * side}, (_, i) => stack[start + i] || NaN)
preview.data = {image: [new image(pixels, [side, side])]}
const [east, north] = positions[column]
marker.data = {x: [east], y: [north]}
const [contrast, separation] = [cells.data.contrast[cell], cells.data.x[cell]]
title.text = `${contrast.toFixed(2)} mag, ${separation.toFixed(2)} FWHM, PA ${angles[column].toFixed(0)}°`
"""


def _indices_of(residuals: xr.Dataset, dim: str, values: Iterable[float]) -> list[int]:
    """Return the indices of some coordinate values along a dimension of the residuals."""
    return [residuals.indexes[dim].get_loc(value) for value in values]


def _full_side(residuals: xr.Dataset) -> int:
    """Return a preview's side in px before any thinning: a stamp's if only rings are stored, else the residual's."""
    if rings_hold(residuals):
        return 2 * footprint.reach(residuals.attrs["fwhm"]) + 1
    return residuals.sizes["x"]


def _planet_images(residuals: xr.Dataset, separation_index: int, angle_index: int) -> Array:
    """Return the residuals or stamps (n_components, contrast, y, x) of the fake planets at one position."""
    has_rings = rings_hold(residuals)
    variable = residuals["planet_ring" if has_rings else "planet_residual"]
    values = variable.data[:, :, separation_index, angle_index]
    if hasattr(values, "dask"):
        values = values.compute(scheduler="sync")
    if not has_rings:
        return values

    side = residuals.sizes["x"]
    fwhm = residuals.attrs["fwhm"]
    # The separation in px is rounded as it was at the injection, so that it selects the same pixels.
    separation = round(float(residuals["separation"][separation_index]) * fwhm, 9)
    angle = float(residuals["position_angle"][angle_index])
    pixels = footprint.pixels(side, fwhm, separation, angle)
    padded_rings = values.reshape(-1, values.shape[-1])  # (image, pixel); all rings are padded to one length
    rings = Patch(side, pixels, padded_rings[:, : len(pixels)])
    rows, columns = footprint.stamp(side, fwhm, separation, angle)
    stamps = pick(rings, rows[None], columns[None])  # (image, y, x)
    return stamps.reshape(residuals.sizes["n_components"], -1, *stamps.shape[1:])


def _shown_angles(results: xr.Dataset) -> list[float]:
    """Return for each separation the first position angle at which any fake planet could be measured."""
    significance = results["planet_significance"].values  # (noise, n_components, contrast, separation, angle)
    was_measured = np.isfinite(significance).any(axis=(0, 1, 2))
    return results["position_angle"].values[was_measured.argmax(axis=1)].tolist()


def _byte_levels(images: Array) -> Array:
    """Scale images (..., y, x) for bytes: NaN becomes 0, and 1 to 255 span minus to plus each image's peak."""
    filled = np.nan_to_num(images)
    peaks = np.abs(filled).max(axis=(-2, -1), keepdims=True)
    scaled = filled / np.maximum(peaks, np.finfo(np.float32).tiny)  # an image may be all zero
    return np.where(np.isnan(images), 0, 128.5 + 127 * scaled)  # the half makes the cast to bytes round


def _previews(results: xr.Dataset, residuals: xr.Dataset, angles: list[float]) -> Array:
    """Return the bytes (n_components, contrast, separation, y, x) of one fake planet's residual for each cell.

    ``angles`` has the position angle to show at each separation. ``results`` may be a selection, so its cells are
    looked up in ``residuals`` by their coordinates. Pixels are skipped evenly to stay within `_PREVIEW_BYTES`.
    """
    grid_shape = tuple(results.sizes[dim] for dim in ("n_components", "contrast", "separation"))
    full_side = _full_side(residuals)
    affordable_side = math.isqrt(_PREVIEW_BYTES // math.prod(grid_shape))
    side = min(full_side, max(affordable_side, 1))
    kept = ((np.arange(side) + 0.5) * full_side / side).astype(int)  # the rows and columns that remain

    components_indices = _indices_of(residuals, "n_components", results["n_components"].values)
    contrast_indices = _indices_of(residuals, "contrast", results["contrast"].values)
    separation_indices = _indices_of(residuals, "separation", results["separation"].values)
    angle_indices = _indices_of(residuals, "position_angle", angles)
    previews = np.empty((*grid_shape, side, side), np.uint8)
    for grid_column, position in enumerate(zip(separation_indices, angle_indices, strict=True)):
        images = _planet_images(residuals, *position)
        images = images[np.ix_(components_indices, contrast_indices)]
        images = images[..., kept[:, None], kept]
        previews[:, :, grid_column] = _byte_levels(images)
    return previews


def _opening_cell(results: xr.Dataset, components_index: int) -> int:
    """Return the number of the cell whose significance, under the first noise model, is nearest `_OPENING_SIGMA`."""
    significance = results["significance"].isel(noise=0, n_components=components_index).values
    distance = np.abs(significance - _OPENING_SIGMA)
    return int(np.nan_to_num(distance, nan=np.inf).argmin())


def preview_plot(
    results: xr.Dataset, residuals: xr.Dataset, cells: models.ColumnDataSource, components_selector: models.Select
) -> models.LayoutDOM:
    """Plot the residual of the selected cell, with a circle around its fake planet. It follows clicks in the browser.

    ``cells`` is the grid's data source, with the "contrast" and the separation "x" of each cell, contrast by contrast.
    """
    angles = _shown_angles(results)
    previews = _previews(results, residuals, angles)
    plot, pixel_size = sky_figure(results, _full_side(residuals), screen_size=260)
    fwhm = results.attrs["fwhm"]
    radii = results["separation"].values * fwhm * pixel_size
    if rings_hold(residuals):
        radii = np.zeros_like(radii)  # a stamp is centred on its fake planet
        plot.xaxis.axis_label += " from the fake planet"
    radians = np.radians(angles)
    positions = np.column_stack([radii * np.sin(radians), radii * np.cos(radians)]).tolist()  # (east, north)

    # This draws the opening cell as `_SHOW_SELECTED` draws the others.
    components_index = int(components_selector.value)
    cell = _opening_cell(results, components_index)
    grid_row, grid_column = divmod(cell, len(angles))
    levels = previews[components_index, grid_row, grid_column]
    image = np.where(levels == 0, np.nan, levels).astype(np.float32)
    preview = models.ColumnDataSource({"image": [image]}, name="preview")
    # The colours run from minus half the peak to the peak.
    draw_image(plot, preview, models.LinearColorMapper(palettes.Cividis256, low=64, high=255, nan_color="white"))
    east, north = positions[grid_column]
    marker = models.ColumnDataSource({"x": [east], "y": [north]})
    plot.circle("x", "y", radius=MARKER_RADIUS * fwhm * pixel_size, source=marker, fill_color=None, line_color="white")
    title = f"{cells.data['contrast'][cell]:.2f} mag, {cells.data['x'][cell]:.2f} FWHM, PA {angles[grid_column]:.0f}°"
    plot.title = models.Title(text=title, name="preview-title")

    arguments = {
        "cells": cells,
        "components": components_selector,
        "stack": previews.ravel(),
        "side": previews.shape[-1],
        "angles": angles,
        "positions": positions,
        "preview": preview,
        "marker": marker,
        "title": plot.title,
        "opening_cell": cell,
    }
    show_selected = models.CustomJS(args=arguments, code=_SHOW_SELECTED)
    cells.selected.js_on_change("indices", show_selected)
    components_selector.js_on_change("value", show_selected)
    return column(plot)
