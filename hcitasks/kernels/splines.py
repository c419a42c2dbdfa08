"""B-spline interpolation as matrices, so that one set of weights serves many images."""

import math
from functools import lru_cache

import numpy as np
from scipy import ndimage, sparse

from .types import Array


def weights(positions: Array, order: int) -> tuple[Array, Array]:
    """The first coefficient that each position touches, and the ``order + 1`` weights from there."""
    floor = np.floor(positions)
    distance = np.abs((positions - floor)[..., None] - np.arange(order + 1) + order // 2)
    values = np.zeros_like(distance)
    for j in range((order + 1) // 2):
        values += (-1) ** j * math.comb(order + 1, j) * np.maximum((order + 1) / 2 - j - distance, 0) ** order
    return floor.astype(np.int32) - order // 2, values / math.factorial(order)


def mirrored(index: Array, size: int) -> Array:
    """Indices beyond the ends reflected back about the outermost samples."""
    index = np.abs(index) % (2 * size - 2)
    return np.minimum(index, 2 * size - 2 - index)


@lru_cache(maxsize=16)
def prefilter(size: int, order: int) -> Array:
    """The float32 matrix that turns samples into spline coefficients, with mirrored ends."""
    matrix = ndimage.spline_filter1d(np.eye(size), order, axis=0, mode="mirror")
    matrix[np.abs(matrix) < 1e-12] = 0  # denormal products are slow
    return matrix.astype(np.float32)


def coefficients(images: Array) -> Array:
    """Cubic-spline coefficients of square images stacked along the last axis, (y, x, image)."""
    side = len(images)
    matrix = prefilter(side, 3)
    along_y = (matrix @ images.reshape(side, -1)).reshape(images.shape)
    return matrix @ along_y


def stencil_matrix(columns: Array, values: Array, width: int) -> sparse.csr_array:
    """A float32 sparse matrix with the same number of entries in every row."""
    rows, taps = len(columns), columns[0].size
    pointers = np.arange(0, rows * taps + 1, taps, dtype=np.int32)
    data = values.astype(np.float32, copy=False).ravel()
    return sparse.csr_array((data, columns.astype(np.int32, copy=False).ravel(), pointers), (rows, width))


def sampler(x: Array, y: Array, side: int) -> sparse.csr_array:
    """The matrix that takes flattened `coefficients` to the interpolant's values at (x, y)."""
    (x0, wx), (y0, wy) = weights(x, 3), weights(y, 3)
    steps = np.arange(4, dtype=np.int32)
    columns = mirrored(y0[:, None] + steps, side)[:, :, None] * side
    columns = columns + mirrored(x0[:, None] + steps, side)[:, None, :]
    return stencil_matrix(columns, wy[:, :, None] * wx[:, None, :], side * side)
