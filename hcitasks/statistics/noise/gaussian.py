"""This module models Gaussian noise, as in Equation 2 of Bonse et al. 2023.

The statistic T compares one signal with ``n`` noise values, and ``sigma`` is its significance.
"""

import math

import numpy as np
from scipy import special

from ...types import Array
from .model import NoiseModel, sigma_of

_SMALLEST_TAIL = 1e-280  # below this, SciPy's tail comes too near to underflow
_LIBRARY_SIGMA = 8  # beyond this, SciPy's inverse of the tail is inaccurate
_LARGEST_ASINH = 700  # sinh(700) is near the largest float
_BISECTIONS = 60  # enough to use all digits of a float


def _log_tail(t: Array, dof: int) -> Array:
    """Return log P(T > t) for t >= 0, for Student's t with ``dof`` degrees of freedom.

    Where the tail would underflow, it comes from the series of the incomplete beta function. With a = dof / 2 and
    x = dof / (dof + t^2), that is P = x^a sqrt(1 - x) 2F1(a + 1/2, 1; a + 1; x) / (dof B(a, 1/2)).
    """
    tail = special.stdtr(dof, -t)
    underflows = (tail < _SMALLEST_TAIL) & np.isfinite(t)
    with np.errstate(divide="ignore"):
        log_tail = np.log(tail)
    log_x = math.log(dof) - 2 * np.log(np.hypot(t[underflows], math.sqrt(dof)))
    x = np.exp(log_x)
    a = dof / 2
    log_series = np.log(special.hyp2f1(a + 0.5, 1, a + 1, x))
    log_tail[underflows] = a * log_x + 0.5 * np.log1p(-x) + log_series - math.log(dof) - special.betaln(a, 0.5)
    return log_tail


class Gaussian(NoiseModel):
    """Under Gaussian noise, T follows Student's t with n - 1 degrees of freedom."""

    name = "gaussian"

    def _significance(self, t: Array, n: int) -> Array:
        return np.copysign(sigma_of(_log_tail(np.abs(t), n - 1)), t)

    def _required_t(self, sigma: Array, n: int) -> Array:
        t = -special.stdtrit(n - 1, special.ndtr(-np.abs(sigma)))
        is_extreme = np.abs(sigma) > _LIBRARY_SIGMA
        if is_extreme.any():
            t[is_extreme] = self._bisected_t(np.abs(sigma[is_extreme]), n)
        return np.copysign(t, sigma)

    def _bisected_t(self, sigma: Array, n: int) -> Array:
        """Find the T of each positive ``sigma`` by bisection in asinh(T). It is infinite if no float is enough."""
        low = np.zeros_like(sigma)
        high = np.full_like(sigma, _LARGEST_ASINH)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_enough = self._significance(np.sinh(middle), n) >= sigma
            low = np.where(is_enough, low, middle)
            high = np.where(is_enough, middle, high)
        return np.where(high < _LARGEST_ASINH, np.sinh(high), np.inf)

    def quantiles(self, probability: Array) -> Array:
        return special.ndtri(probability)
