"""This module takes medians along the last axis, leaving NaNs out. It sorts in place, to spare copies of cubes."""

import numpy as np

from ..types import Array


def middle_two(values: Array) -> tuple[Array, Array]:
    """Sort ``values`` in place, and return the two that a median averages: the same one twice in an odd number."""
    values.sort(axis=-1)
    *other_axes, length = values.shape
    n_values = np.full((*other_axes, 1), length)
    if np.isnan(values[..., -1]).any():  # NaNs sort last
        n_missing = np.isnan(values).sum(axis=-1, keepdims=True)
        n_values = np.maximum(n_values - n_missing, 1)
    low = np.take_along_axis(values, (n_values - 1) // 2, axis=-1).squeeze(axis=-1)
    high = np.take_along_axis(values, n_values // 2, axis=-1).squeeze(axis=-1)
    return low, high


def median_of_rows(values: Array) -> Array:
    """Sort ``values`` in place, and return their median along the last axis."""
    low, high = middle_two(values)
    return (low + high) / 2
