"""This module checks whether a sample is Gaussian, with Q-Q pairs and with the Shapiro-Wilk test and its power.

Bonse et al. 2023 use them in Section 4.2 and Appendix C. The test follows Royston 1992 (Statistics and Computing 2,
117). It is written out because the power needs thousands of samples at once, and scipy.stats.shapiro takes one at
a time. The tests hold it to that.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from ..types import Array
from .noise.model import NoiseModel

ALPHA = 0.05  # the p-value below which a sample counts as not Gaussian, by convention
_SURE = 400  # sample size at which the power, which only rises, is 1 to three digits


def quantile_pairs(values: Array, model: NoiseModel) -> tuple[Array, Array, float]:
    """Return a model's quantiles and a sample's, both standardised, and their squared correlation."""
    ideal = model.quantiles((np.arange(len(values)) + 0.5) / len(values))
    ideal, seen = ((v - v.mean()) / (v.std() or 1) for v in (ideal, np.sort(values).astype(float)))
    return ideal, seen, float(np.mean(ideal * seen) ** 2)


def _coefficients(n: int) -> Array:
    """Return Royston's approximation to the Shapiro-Wilk weights of ``n`` sorted values."""
    scores = special.ndtri((np.arange(1, n + 1) - 0.375) / (n + 0.25))
    unit = scores / np.linalg.norm(scores)
    if n == 3:
        return unit
    fits = [
        [0, 0.221157, -0.147981, -2.071190, 4.434685, -2.706056],
        [0, 0.042981, -0.293762, -1.752461, 5.682633, -3.582633],
    ]
    ends = 2 if n > 5 else 1
    outer = np.array([unit[-1 - i] + polyval(n**-0.5, fits[i]) for i in range(ends)])
    inner = scores[ends:-ends] * math.sqrt(1 - 2 * outer @ outer) / np.linalg.norm(scores[ends:-ends])
    return np.concatenate([-outer, inner, outer[::-1]])


def shapiro_wilk(samples: Array) -> Array:
    """Return the Shapiro-Wilk p-value of each sample along the last axis, or NaN with fewer than three values."""
    n = samples.shape[-1]
    if n < 3:
        return np.full(samples.shape[:-1], np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        w = np.minimum((np.sort(samples, axis=-1) @ _coefficients(n)) ** 2 / (n * samples.var(axis=-1)), 1)
        if n == 3:
            return np.maximum(6 / np.pi * (np.arcsin(np.sqrt(w)) - np.pi / 3), 0)
        # Royston's fits turn W into a normal variable, with one set for small samples and one for the rest.
        if n <= 11:
            y = -np.log(np.maximum(0.459 * n - 2.273 - np.log1p(-w), 0))
            mean = polyval(n, [0.544, -0.39978, 0.025054, -0.0006714])
            log_spread = polyval(n, [1.3822, -0.77857, 0.062767, -0.0020322])
        else:
            y = np.log1p(-w)
            mean = polyval(math.log(n), [-1.5861, -0.31082, -0.083751, 0.0038915])
            log_spread = polyval(math.log(n), [-0.4803, -0.082676, 0.0030302])
    return special.ndtr((mean - y) / np.exp(log_spread))


@cache
def shapiro_power(n: int) -> float:
    """Return the share of Laplace samples of size ``n`` that the Shapiro-Wilk test tells from Gaussian ones."""
    if n < 3:
        return math.nan
    if n > _SURE:
        return shapiro_power(_SURE)
    # 4000 seeded samples give the share to better than 0.01.
    return float(np.mean(shapiro_wilk(np.random.default_rng([2023, n]).laplace(size=(4000, n))) < ALPHA))
