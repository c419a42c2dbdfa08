"""This module models Laplace noise, by integrating out a sample's location and scale in closed form.

The statistic T compares one signal with a sample of ``n`` noise values, and T* is its value for noise alone.
With ``z`` the standardised sample, ``L(u) = sum |z_i - u|`` and ``c = T sqrt(1 + 1 / n)``,

    P(T* > T | z) = [int_{u<c} (L + c - u)^-n / 2 + int_{u>c} (L^-n - (L + u - c)^-n / 2)] / int L^-n

and every integrand is a power of a piecewise linear function. This is the distribution that Section 5.2 of
Bonse et al. 2023 draws from; by its Section 5.3 the standard density (Equation 9) stands for all.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from ...types import Array
from .tabulated import NODES, Tabulated, representatives

_DRAWS = 20_000  # seeded samples for each n; with `_STRATA`, it trades time against the error in T (0.3% at 5 sigma)
_STRATA = 192  # most samples that are integrated, each standing for a stratum of the draws
_RANKING_C = 8  # the value of c at which samples are ranked; chosen to stand for the far tail
_BATCH_VALUES = 2**15  # values that are integrated at once; chosen to stay in the processor's cache


@lru_cache(maxsize=256)
def _draws(index: int) -> Array:
    """Return value number ``index`` of every sample. Samples of all sizes use these, which saves drawing again.

    The difference of two exponential values has the Laplace distribution.
    """
    rng = np.random.default_rng([2023, index])
    return rng.standard_exponential(_DRAWS, np.float32) - rng.standard_exponential(_DRAWS, np.float32)


def _log_integral(u: Array, values: Array, n: int, left: float = np.inf, right: float = np.inf) -> Array:
    """Return the log of the integral of M^-n, with M linear between its ``values`` at ``u`` (along the last axis).

    Beyond the ends M rises with the slopes ``left`` and ``right``, and an infinite slope ends the integral there.
    With P = M^(1 - n), a segment adds du (P_start - P_end) / (M_end - M_start) / (n - 1), and an end adds
    P / slope / (n - 1).
    """
    least = values.min(axis=-1)
    values = values / least[..., None]  # so that no power overflows
    power = np.exp(np.maximum((1 - n) * np.log(values), -600))  # the floor avoids slow subnormal numbers
    rise = np.diff(values)
    is_level = np.abs(rise) < 1e-9  # there the quotient is 0 / 0, and its limit is used
    quotient = -np.diff(power) / np.where(is_level, 1, rise)
    limit = (n - 1) * power[..., 1:] / values[..., 1:]
    segments = np.einsum("...i,...i", np.diff(u), np.where(is_level, limit, quotient))
    ends = least * (power[..., 0] / left + power[..., -1] / right)
    return np.log((segments + ends) / (n - 1)) - n * np.log(least)


def _log_numerator(z: Array, l_at_z: Array, c_values: Array) -> Array:
    """Return the log of the numerator in the module's formula, as (c, sample).

    ``z`` (sample, n) is sorted, and ``l_at_z`` is L at each z_i. L is linear between the z_i, so each integral needs
    only those and c as its points ``u``. A z_i on the other side of c is moved to c, where it adds nothing.
    """
    n_samples, n = z.shape
    c = np.broadcast_to(c_values[:, None, None], (len(c_values), n_samples, 1))
    is_beyond_samples = c_values.min() >= z.max()  # a shortcut for large c, which most nodes have
    l_at_c = n * c if is_beyond_samples else np.abs(z - c).sum(axis=-1, keepdims=True)  # z sums to zero

    u = np.concatenate([np.minimum(z, c), c], axis=-1)
    l_at_u = np.concatenate([np.where(z < c, l_at_z, l_at_c), l_at_c], axis=-1)
    log_below = _log_integral(u, l_at_u + c - u, n, left=n + 1)

    if is_beyond_samples:
        u = c
        l_at_u = l_at_c
    else:
        u = np.concatenate([c, np.maximum(z, c)], axis=-1)
        l_at_u = np.concatenate([l_at_c, np.where(z > c, l_at_z, l_at_c)], axis=-1)
    log_above = _log_integral(u, l_at_u, n, right=n)
    log_subtracted = _log_integral(u, l_at_u + u - c, n, right=n + 1)
    log_difference = log_above + np.log1p(-0.5 * np.exp(log_subtracted - log_above))
    return np.logaddexp(log_below - np.log(2), log_difference)


def _log_tail_given_shape(z: Array, c: Array) -> Array:
    """Return log P(T* > T | z) as (c, sample), for sorted standardised samples ``z`` (sample, n)."""
    _, n = z.shape
    # For sorted values, L(z_i) = (2 i - n) z_i - 2 (z_1 + ... + z_i) + (z_1 + ... + z_n).
    cumulative = np.cumsum(z, axis=1)
    l_at_z = z * (2 * np.arange(1, n + 1) - n) - 2 * cumulative + cumulative[:, -1:]
    n_batches = min(math.ceil(len(c) * z.size / _BATCH_VALUES), len(c))
    log_numerator = np.vstack([_log_numerator(z, l_at_z, batch) for batch in np.array_split(c, n_batches)])
    return log_numerator - _log_integral(z, l_at_z, n, left=n, right=n)


def _tail_score(samples: Array) -> Array:
    """Return a number that rises with the far tail of each of the sorted ``samples`` (sample, n).

    The tail given z is close to the integrand at the median, where it peaks. Relative to L^-n, that is
    (1 + (c - median) / L)^-n, so the score is -(c - median) / L, here in the sample's own units.
    """
    _, n = samples.shape
    # The mean, the median and L at the median are all linear in the sorted values, so one product gives them.
    from_middle = np.arange(n) - (n - 1) / 2
    is_middle = np.abs(from_middle) < 1
    weights = np.array([np.full(n, 1 / n), is_middle / is_middle.sum(), np.sign(from_middle)], np.float32)
    mean, median, l_at_median = weights @ samples.T
    squares = np.einsum("ij,ij->i", samples, samples)
    spread = np.sqrt(np.maximum(squares - n * mean**2, 0) / (n - 1))
    return -(_RANKING_C * spread + mean - median) / np.maximum(l_at_median, 1e-30)


class Laplace(Tabulated):
    """Under Laplace noise, the tail of T is its tail given a sample's shape, averaged over representative samples."""

    name = "laplace"

    def log_tails(self, n: int) -> tuple[Array, None]:
        samples = np.array([_draws(i) for i in range(n)]).T.copy()
        samples.sort(axis=1)
        chosen, log_weights = representatives(_tail_score(samples), _STRATA)
        z = samples[chosen].astype(float)
        z = (z - z.mean(axis=1, keepdims=True)) / z.std(axis=1, ddof=1, keepdims=True)
        log_tail = special.logsumexp(_log_tail_given_shape(z, NODES) + log_weights, axis=1)
        return log_tail, None

    def quantiles(self, probability: Array) -> Array:
        return -np.sign(probability - 0.5) * np.log1p(-np.abs(2 * probability - 1))
