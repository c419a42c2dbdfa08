"""This module defines what a noise model provides, and arithmetic on significances that never underflows.

The statistic T compares one signal with ``n`` noise values. Its false-positive fraction (FPF) is the probability that
noise alone gives a larger T. Its significance in sigma is the point at which a unit Gaussian has that upper tail.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import special

from ...imaging.medians import middle_two
from ...types import Array


def log_fpf(sigma: Array) -> Array:
    """Return the log of the false-positive fraction (FPF) at ``sigma``, by Equation 3 of Bonse et al. 2023."""
    return special.log_ndtr(-np.asarray(sigma, float))


def sigma_of(log_fpf: Array) -> Array:
    """Return the significance in sigma of a false-positive fraction, given its natural logarithm."""
    return -special.ndtri_exp(log_fpf)


def median_significance(sigma: Array) -> Array:
    """Return the significance of the median FPF along the last axis, leaving NaNs out.

    This is step 7 of Section 6.1 of Bonse et al. 2023. Of an even number, the middle two FPFs are averaged.
    """
    low, high = middle_two(np.array(sigma))
    with np.errstate(invalid="ignore"):
        # An FPF near 1 has lost its digits, so negative significances are mirrored, averaged, and mirrored back.
        sign = np.where(low + high < 0, -1.0, 1.0)
        log_mean_fpf = np.logaddexp(log_fpf(sign * low), log_fpf(sign * high)) - math.log(2)
        return sign * sigma_of(log_mean_fpf)


def _for_each_n(convert: Callable[[Array, int], Array], values: Array | float, n: Array | int) -> Array:
    """Broadcast ``values`` and ``n``, and call ``convert(values, n)`` once for each distinct n. Below 2 it is NaN."""
    values, sizes = np.broadcast_arrays(np.asarray(values, float), n)
    converted = np.full(values.shape, np.nan)
    flat_values = values.ravel()
    order = np.argsort(sizes, axis=None, kind="stable")
    distinct_sizes, starts = np.unique(sizes.ravel()[order], return_index=True)
    groups = np.split(order, starts[1:])
    for size, indices in zip(distinct_sizes, groups, strict=False):  # no values still give one empty group
        if size >= 2:
            converted.flat[indices] = convert(flat_values[indices], int(size))
    return converted


class NoiseModel(ABC):
    """A NoiseModel gives the distribution of T where there is no planet, for each number ``n`` of noise values."""

    name: str

    @abstractmethod
    def _significance(self, t: Array, n: int) -> Array: ...

    @abstractmethod
    def _required_t(self, sigma: Array, n: int) -> Array: ...

    @abstractmethod
    def quantiles(self, probability: Array) -> Array:
        """Return quantiles of the noise itself, not of T, at any location and scale."""

    def significance(self, t: Array | float, n: Array | int) -> Array:
        """Return the significance of T in sigma, broadcast over ``t`` and ``n``. It is NaN where ``n < 2``."""
        return _for_each_n(self._significance, t, n)

    def required_t(self, sigma: Array | float, n: Array | int) -> Array:
        """Return the T that reaches ``sigma`` with ``n`` noise values, as Equation B2 of Bonse et al. 2023 does."""
        return _for_each_n(self._required_t, sigma, n)
