"""This module writes B-spline interpolation as matrices, so that one set of weights serves many images."""

import math
from functools import cache, lru_cache

import numpy as np
from scipy import ndimage, sparse

from ..types import Array

_NEGLIGIBLE = 1e-12  # a smaller entry of a float32 matrix is set to zero, since denormal products are slow


@cache
def _polynomials(order: int) -> Array:
    """Return the matrix (power, weight) from the powers of a position's fractional part to its spline weights.

    For an odd order n, the B-spline at a distance d from its centre, with h = (n + 1) / 2, is

        B(d) = sum over j < h of (-1)^j binomial(n + 1, j) max(h - j - d, 0)^n / n!

    Each of the n + 1 weights is a polynomial of degree n in the fractional part, so n + 1 values of it determine it.
    """
    fraction = np.linspace(0, 1, order + 1)
    distance = np.abs(fraction[:, None] - np.arange(order + 1) + order // 2)
    half_width = (order + 1) // 2
    values = np.zeros(distance.shape)
    for j in range(half_width):
        coefficient = (-1) ** j * math.comb(order + 1, j)
        values += coefficient * np.maximum(half_width - j - distance, 0) ** order
    values /= math.factorial(order)
    return np.linalg.solve(np.vander(fraction, increasing=True), values)


def weights(positions: Array, order: int) -> tuple[Array, Array]:
    """Return the first coefficient that each position touches, and the ``order + 1`` float32 weights from there.

    ``positions`` (...) are in samples along one axis. The results have the shapes (...) and (..., order + 1).
    """
    floor = np.floor(positions)
    powers = np.ones((order + 1, positions.size))  # row i is the fractional part to the power of i
    powers[1] = (positions - floor).ravel()
    for i in range(2, order + 1):
        np.multiply(powers[i - 1], powers[1], out=powers[i])
    values = (powers.T @ _polynomials(order)).astype(np.float32)
    first = floor.astype(np.int32) - order // 2
    return first, values.reshape(*positions.shape, order + 1)


@lru_cache(maxsize=128)
def prefilter(size: int, order: int) -> Array:
    """Return the float32 matrix that converts ``size`` samples to spline coefficients."""
    matrix = ndimage.spline_filter1d(np.eye(size), order, axis=0, mode="mirror")
    matrix[np.abs(matrix) < _NEGLIGIBLE] = 0
    return matrix.astype(np.float32)


def stencil_matrix(columns: Array, values: Array, width: int) -> sparse.csr_array:
    """Build a float32 sparse matrix (row, ``width``) with the same number of entries in every row.

    ``columns`` and ``values`` (row, ...) give the column and the value of each entry.
    """
    n_rows, *stencil_shape = columns.shape
    per_row = math.prod(stencil_shape)
    row_starts = np.arange(0, n_rows * per_row + 1, per_row, dtype=np.int32)
    data = values.astype(np.float32, copy=False).ravel()
    indices = columns.astype(np.int32, copy=False).ravel()
    return sparse.csr_array((data, indices, row_starts), (n_rows, width))
