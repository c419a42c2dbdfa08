"""Stacks of images that are known, or not zero, on a few of a field's pixels only."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..types import Array
from . import splines

#: px, over which a pixel's share in the spline's coefficients falls to 1e-5.
REACH = 9
MARGIN = 3  # px of mirrored coefficients around the field


@dataclass(frozen=True)
class Patch:
    side: int
    pixels: Array  # flat indices, ascending
    values: Array  # (image, pixel)

    @classmethod
    def of_boxes(cls, side: int, boxes: list[tuple[slice, slice, Array]], dtype: type = float) -> "Patch":
        """An image for each box, which is its rows, its columns and its values."""
        touched = np.zeros((side, side), bool)
        for rows, columns, _ in boxes:
            touched[rows, columns] = True
        pixels = np.flatnonzero(touched)
        place = (np.cumsum(touched) - 1).reshape(side, side)
        values: Array = np.zeros((len(boxes), len(pixels)), dtype)
        for image, (rows, columns, box) in zip(values, boxes, strict=True):
            image[place[rows, columns]] = box
        return cls(side, pixels, values)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of the whole images."""
        return len(self.values), self.side, self.side

    def __len__(self) -> int:
        return len(self.values)

    def columns(self, pixels: Array) -> Array:
        """Where some pixels are in `values`; -1 for those that are not."""
        place = np.searchsorted(self.pixels, pixels).clip(None, len(self.pixels) - 1)
        return np.where(self.pixels[place] == pixels, place, -1)

    def __getitem__(self, index: tuple[Array, Array, Array]) -> Array:
        """At (image, row, column), like whole images. NaN outside the patch."""
        place = self.columns(index[1] * self.side + index[2])
        return np.where(place >= 0, self.values[index[0], place], np.nan)

    def summed(self, matrix: sparse.csr_array) -> Array:
        """Weighted sums (row, image) by a matrix (row, pixel). NaN where one reaches outside the patch."""
        place = self.columns(matrix.indices)
        entries = np.where(place >= 0, matrix.data, np.nan), place.clip(0), matrix.indptr
        return sparse.csr_array(entries, (matrix.shape[0], len(self.pixels))) @ self.values.T

    def within(self, chosen: Array) -> "Patch":
        """The part on a flat mask of the field."""
        kept = chosen[self.pixels]
        return Patch(self.side, self.pixels[kept], self.values[:, kept])

    def whole(self, dtype: type = float) -> Array:
        """As (image, pixel of the field), zero elsewhere."""
        out: Array = np.zeros((len(self.values), self.side**2), dtype)
        out[:, self.pixels] = self.values
        return out


def numbered(pixels: Array, size: int) -> tuple[Array, Array]:
    """The distinct ones of some flat indices, and a table from each of ``size`` indices to its rank from 1, else 0."""
    seen = np.zeros(size, bool)
    seen[pixels] = True
    distinct = np.flatnonzero(seen)
    table = np.zeros(size, np.int32)
    table[distinct] = np.arange(1, len(distinct) + 1)
    return distinct, table


def coefficients(patch: Patch, reach: int = REACH) -> tuple[Array, Array]:
    """What `splines.coefficients` gives for images that are zero outside a patch, at the cost of the patch.

    That is an array (row, image) whose first row is zero, and a table from each pixel of the padded field to its row.
    """
    width = patch.side + 2 * MARGIN
    prefilter = splines.banded_prefilter(patch.side, MARGIN, reach)
    values = np.ascontiguousarray(patch.values.T, np.float32)
    across, along = np.divmod(patch.pixels, patch.side)
    for skipped in (0, 1):  # along x and then along y, since each pass swaps the axes
        spread = prefilter[along]
        lines = np.repeat(across.astype(np.int32), np.diff(spread.indptr))
        reached = lines * np.int32(width) + spread.indices if not skipped else spread.indices * np.int32(width) + lines
        pixels, table = numbered(reached, width**2)
        entries = spread.data, table[reached] - np.int32(1 - skipped), spread.indptr
        values = sparse.csc_array(entries, (len(pixels) + skipped, len(values))) @ values
        along, across = np.divmod(pixels, width)
    return values, table


class Spline:
    """The cubic spline of a patch's images."""

    def __init__(self, patch: Patch, reach: int = REACH) -> None:
        self.coefficients, self.rows = coefficients(patch, reach)

    def samples(self, columns: Array, taps: Array) -> tuple[Array, Array]:
        """Given `stencils` (pixel, frame, tap): the pixels that it reaches, and (pixel, frame, image)."""
        reached = np.flatnonzero(self.rows[columns[..., 5]].any(axis=1))
        if len(reached) < len(columns):
            columns, taps = columns[reached], taps[reached]
        matrix = splines.stencil_matrix(self.rows.take(columns).reshape(-1, 16), taps, len(self.coefficients))
        return reached, (matrix @ self.coefficients).reshape(*columns.shape[:2], self.coefficients.shape[1])


def stencils(x: Array, y: Array, side: int) -> tuple[Array, Array]:
    """The columns and weights with which a `Spline` is read at places (pixel, frame)."""
    matrix = splines.sampler(x.ravel(), y.ravel(), side, MARGIN)
    return matrix.indices.reshape(*x.shape, 16), matrix.data.reshape(*x.shape, 16)
