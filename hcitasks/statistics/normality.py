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
_FULL_POWER_SIZE = 400  # sample size at which the power, which only rises, is 1 to three digits
_POWER_SAMPLES = 4000  # they give the power to better than 0.01

#: Royston's corrections to the weights of the largest and the second largest value, as polynomials in 1 / sqrt(n).
_WEIGHT_CORRECTIONS = (
    [0, 0.221157, -0.147981, -2.071190, 4.434685, -2.706056],
    [0, 0.042981, -0.293762, -1.752461, 5.682633, -3.582633],
)


def _standardised(values: Array) -> Array:
    """Return the values with a mean of 0 and, unless they are all equal, a standard deviation of 1."""
    return (values - values.mean()) / (values.std() or 1)


def quantile_pairs(values: Array, model: NoiseModel) -> tuple[Array, Array, float]:
    """Return a model's quantiles and a sample's, both standardised, and their squared correlation."""
    probabilities = (np.arange(len(values)) + 0.5) / len(values)
    expected = _standardised(model.quantiles(probabilities))
    observed = _standardised(np.sort(values).astype(float))
    return expected, observed, float(np.mean(expected * observed) ** 2)


def _weights(n: int) -> Array:
    """Return Royston's approximation to the Shapiro-Wilk weights of ``n`` sorted values.

    They are the expected values of a sorted Gaussian sample, with the outermost one or two at each end corrected.
    The inner ones are then scaled so that the squares of all sum to 1.
    """
    scores = special.ndtri((np.arange(1, n + 1) - 0.375) / (n + 0.25))  # Blom's approximation
    normalised = scores / np.linalg.norm(scores)
    if n == 3:
        return normalised
    n_corrected = 2 if n > 5 else 1
    descending = normalised[::-1]
    outer = np.array([descending[i] + polyval(n**-0.5, _WEIGHT_CORRECTIONS[i]) for i in range(n_corrected)])
    inner_scores = scores[n_corrected:-n_corrected]
    inner_norm = math.sqrt(1 - 2 * outer @ outer)
    inner = inner_scores * inner_norm / np.linalg.norm(inner_scores)
    return np.concatenate([-outer, inner, outer[::-1]])


def shapiro_wilk(samples: Array) -> Array:
    """Return the Shapiro-Wilk p-value of each sample along the last axis, or NaN with fewer than three values.

    The statistic is W = (weights . sorted values)^2 / (n variance), which is near 1 for a Gaussian sample.
    """
    n = samples.shape[-1]
    if n < 3:
        return np.full(samples.shape[:-1], np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        projection = np.sort(samples, axis=-1) @ _weights(n)
        w = np.minimum(projection**2 / (n * samples.var(axis=-1)), 1)
        if n == 3:  # the exact distribution
            return np.maximum(6 / np.pi * (np.arcsin(np.sqrt(w)) - np.pi / 3), 0)
        # Royston's fits transform W to a normal variable y, with one set for small samples and one for the rest.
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
    """Return the fraction of Laplace samples of size ``n`` that the Shapiro-Wilk test tells from Gaussian ones."""
    if n < 3:
        return math.nan
    if n > _FULL_POWER_SIZE:
        return shapiro_power(_FULL_POWER_SIZE)
    rng = np.random.default_rng([2023, n])
    p_values = shapiro_wilk(rng.laplace(size=(_POWER_SAMPLES, n)))
    return float(np.mean(p_values < ALPHA))
