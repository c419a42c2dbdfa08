"""This module sums images over circular apertures, weighting each pixel by its exact overlap.

The overlap is in closed form and vectorised, because a run needs tens of thousands of apertures and
photutils makes them one at a time. The tests hold it to photutils.
"""

import math

import numpy as np
from scipy import sparse

from ..imaging.patches import Patch
from ..types import Array, Point

#: Whole images (image, y, x), or a part of them.
Images = Array | Patch


_LEAST_OVERLAP = 1e-9  # px; a smaller one is rounding, and would let a NaN pixel outside an aperture spoil its sum


def _beyond_chord(distance: Array) -> Array:
    """Return the area of a quarter of the unit disc that lies beyond a chord at this distance from the centre."""
    return (np.arccos(distance) - distance * np.sqrt(1 - distance * distance)) / 2


def _corner_area(x: Array, y: Array, radius: float) -> Array:
    """Return the signed area of the overlap of a disc about the origin with the rectangle from there to (x, y)."""
    width = np.minimum(np.abs(x) / radius, 1)
    height = np.minimum(np.abs(y) / radius, 1)
    corner_is_inside = width * width + height * height <= 1
    clipped_quarter = np.pi / 4 - _beyond_chord(width) - _beyond_chord(height)
    area = np.where(corner_is_inside, width * height, clipped_quarter)
    return area * radius**2 * np.sign(x) * np.sign(y)


def overlaps(x: Array, y: Array, radius: float) -> tuple[Array, Array, Array]:
    """Return the rows, columns and overlap areas of the pixels under circles at (x, y).

    The three broadcast to (..., row, column). A pixel's overlap is the double difference of `_corner_area` at its
    four corners.
    """
    # There is one more row and column than a circle can touch, whose lower edges close the last pixels.
    steps = np.arange(math.ceil(2 * radius) + 2)
    columns = np.floor(x - radius + 0.5).astype(int)[..., None] + steps
    rows = np.floor(y - radius + 0.5).astype(int)[..., None] + steps
    x_edges = columns - 0.5 - x[..., None]
    y_edges = rows - 0.5 - y[..., None]
    corners = _corner_area(x_edges[..., None, :], y_edges[..., None], radius)
    weights = np.diff(np.diff(corners, axis=-1), axis=-2)
    weights = np.where(weights > _LEAST_OVERLAP, weights, 0)
    return rows[..., :-1, None], columns[..., None, :-1], weights


def pick(images: Images, rows: Array, columns: Array, image_index: Array | None = None) -> Array:
    """Return the pixels of images (image, y, x) at ``rows`` and ``columns``, with NaN off the edge.

    The indices' first axis runs over the images, or over the images that ``image_index`` lists.
    """
    ny, nx = images.shape[-2:]
    is_inside = (rows >= 0) & (rows < ny) & (columns >= 0) & (columns < nx)
    if image_index is None:
        image_index = np.arange(len(images))
    along_first_axis = (-1,) + (1,) * (is_inside.ndim - 1)
    values = images[image_index.reshape(along_first_axis), rows.clip(0, ny - 1), columns.clip(0, nx - 1)]
    return np.where(is_inside, values, np.nan)


def fluxes(images: Images, x: Array, y: Array, radius: float) -> Array:
    """Return each image's aperture sums at its own positions (image, ...), NaN where one touches NaN or the edge."""
    rows, columns, weights = overlaps(x, y, radius)
    return np.sum(np.where(weights > 0, pick(images, rows, columns), 0) * weights, axis=(-2, -1))


def flux_at(images: Images, position: Point, radius: float) -> Array:
    """Return each image's aperture sum at one (x, y)."""
    x, y = position
    return fluxes(images, np.full(1, x), np.full(1, y), radius)


def aperture_matrix(x: Array, y: Array, radius: float, side: int) -> sparse.csr_array:
    """Return the matrix (position, pixel) that takes flattened images to their aperture sums at each (x, y).

    A sum is NaN where its aperture crosses the edge.
    """
    rows, columns, weights = overlaps(x, y, radius)
    pixels = rows * side + columns
    is_touched = weights > 0
    # Few apertures come near the edge, so a cheap test comes first.
    if len(x) and (min(rows.min(), columns.min()) < 0 or max(rows.max(), columns.max()) >= side):
        is_outside = (rows < 0) | (rows >= side) | (columns < 0) | (columns >= side)
        weights[is_outside] = np.nan
        pixels[is_outside] = 0
    entries_per_aperture = np.count_nonzero(is_touched, axis=(-2, -1))
    row_starts = np.concatenate([[0], np.cumsum(entries_per_aperture)])
    return sparse.csr_array((weights[is_touched], pixels[is_touched], row_starts), (len(x), side * side))
