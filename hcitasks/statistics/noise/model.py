"""This module defines what a noise model provides, and arithmetic on significances that never underflows."""

import math
from abc import ABC, abstractmethod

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

    Step 7 of Section 6.1 of Bonse et al. 2023.
    """
    low, high = middle_two(np.array(sigma))
    with np.errstate(invalid="ignore"):
        sign = np.where(low + high < 0, -1.0, 1.0)  # average the small tail, where the digits are
        return sign * sigma_of(np.logaddexp(log_fpf(sign * low), log_fpf(sign * high)) - math.log(2))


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
        return self._by_size(t, n, inverse=False)

    def required_t(self, sigma: Array | float, n: Array | int) -> Array:
        """Return the T that reaches ``sigma`` with ``n`` noise values, as Equation B2 of Bonse et al. 2023 does."""
        return self._by_size(sigma, n, inverse=True)

    def _by_size(self, values: Array | float, n: Array | int, *, inverse: bool) -> Array:
        """Convert T to sigma, or back if ``inverse``, with one call of the subclass for each distinct ``n``."""
        values, sizes = np.broadcast_arrays(np.asarray(values, float), n)
        out = np.full(values.shape, np.nan)
        flat = values.ravel()
        order = np.argsort(sizes, axis=None, kind="stable")
        distinct, starts = np.unique(sizes.ravel()[order], return_index=True)
        for size, here in zip(distinct, np.split(order, starts[1:]), strict=False):
            if size >= 2:
                out.flat[here] = (self._required_t if inverse else self._significance)(flat[here], int(size))
        return out
