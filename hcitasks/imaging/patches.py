"""This module stores images that are known, or not zero, on only a few of a field's pixels."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..types import Array


@dataclass(frozen=True)
class Patch:
    """A Patch holds a stack of square images on a set of pixels that they share."""

    side: int
    pixels: Array  # flat indices, ascending
    values: Array  # (image, pixel)

    @classmethod
    def of_boxes(cls, side: int, boxes: list[tuple[slice, slice, Array]], dtype: type = float) -> "Patch":
        """Make a patch with one image for each box (rows, columns, values). An image is zero outside its own box."""
        touched = np.zeros((side, side), bool)
        for rows, columns, _ in boxes:
            touched[rows, columns] = True
        pixels = np.flatnonzero(touched)
        index_in_patch = (np.cumsum(touched) - 1).reshape(side, side)
        values: Array = np.zeros((len(boxes), len(pixels)), dtype)
        for image, (rows, columns, box) in zip(values, boxes, strict=True):
            image[index_in_patch[rows, columns]] = box
        return cls(side, pixels, values)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Return the shape (image, y, x) that the whole images would have."""
        return len(self.values), self.side, self.side

    def __len__(self) -> int:
        return len(self.values)

    def columns(self, pixels: Array) -> Array:
        """Return the column of `values` that holds each flat pixel, or -1 if the patch lacks it."""
        columns = np.searchsorted(self.pixels, pixels).clip(None, len(self.pixels) - 1)
        return np.where(self.pixels[columns] == pixels, columns, -1)

    def __getitem__(self, index: tuple[Array, Array, Array]) -> Array:
        """Return the values at index arrays (image, y, x), as whole images would. They are NaN off the patch."""
        image, y, x = index
        columns = self.columns(y * self.side + x)
        return np.where(columns >= 0, self.values[image, columns], np.nan)

    def summed(self, matrix: sparse.csr_array) -> Array:
        """Return the weighted sums (sum, image) of the images, given the weights as a matrix (sum, field pixel).

        A sum that needs a pixel outside the patch is NaN.
        """
        n_sums, _ = matrix.shape
        columns = self.columns(matrix.indices)
        weights = np.where(columns >= 0, matrix.data, np.nan)
        on_patch = sparse.csr_array((weights, columns.clip(0), matrix.indptr), (n_sums, len(self.pixels)))
        return on_patch @ self.values.T

    def within(self, chosen: Array) -> "Patch":
        """Return the part of the patch that lies on a flat mask of the field."""
        kept = chosen[self.pixels]
        return Patch(self.side, self.pixels[kept], self.values[:, kept])

    def whole(self, dtype: type = float) -> Array:
        """Return the whole images as (image, pixel of the field), with zeros outside the patch."""
        out: Array = np.zeros((len(self.values), self.side**2), dtype)
        out[:, self.pixels] = self.values
        return out
