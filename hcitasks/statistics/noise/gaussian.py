"""This module models Gaussian noise, as in Equation 2 of Bonse et al. 2023."""

import math

import numpy as np
from scipy import special

from ...types import Array
from .model import NoiseModel, sigma_of


def _log_tail(t: Array, dof: int) -> Array:
    """Return log P(T > t) for t >= 0, from the incomplete beta function's series where the tail would underflow."""
    tail = special.stdtr(dof, -t)
    deep = (tail < 1e-280) & np.isfinite(t)
    with np.errstate(divide="ignore"):
        out = np.log(tail)
    log_x = math.log(dof) - 2 * np.log(np.hypot(t[deep], math.sqrt(dof)))
    x = np.exp(log_x)
    a = dof / 2
    series = np.log(special.hyp2f1(a + 0.5, 1, a + 1, x))
    out[deep] = a * log_x + 0.5 * np.log1p(-x) + series - math.log(dof) - special.betaln(a, 0.5)
    return out


class Gaussian(NoiseModel):
    """Under Gaussian noise, T follows Student's t with n - 1 degrees of freedom."""

    name = "gaussian"

    def _significance(self, t: Array, n: int) -> Array:
        return np.copysign(sigma_of(_log_tail(np.abs(t), n - 1)), t)

    def _required_t(self, sigma: Array, n: int) -> Array:
        t = -special.stdtrit(n - 1, special.ndtr(-np.abs(sigma)))
        if (deep := np.abs(sigma) > 8).any():  # where the library's inverse loses its way: bisect in asinh(T)
            low = np.zeros_like(t[deep])
            # sinh(700) is near the largest float, and 60 halvings use up its digits.
            high = np.full_like(t[deep], 700)
            for _ in range(60):
                middle = (low + high) / 2
                enough = self._significance(np.sinh(middle), n) >= np.abs(sigma[deep])
                low = np.where(enough, low, middle)
                high = np.where(enough, middle, high)
            t[deep] = np.where(high < 700, np.sinh(high), np.inf)
        return np.copysign(t, sigma)

    def quantiles(self, probability: Array) -> Array:
        return special.ndtri(probability)
