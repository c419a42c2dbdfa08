"""This module derives detection limits from a grid of significances, and from the planet-free noise.

Contrasts and limits are in magnitudes, and contrasts ascend from bright to faint.
"""

import numpy as np
from scipy import special

from ..types import Array
from .noise.model import NoiseModel
from .t_statistic import moments

#: The outcomes of a search for a limit, as results name them. The codes below are their indices.
STATUSES = np.array(["found", "never_detected", "always_detected", "undefined"])
FOUND, NEVER, ALWAYS, UNDEFINED = range(4)

_LARGEST_EXCESS = 1e9  # replaces an infinite significance, so that the interpolation in `crossing` gives a number
_INTERVAL_LOW, _INTERVAL_HIGH = 0.025, 0.975  # the cumulative probabilities at the ends of a 95% interval


def _at_index(values: Array, index: Array) -> Array:
    """Pick one value from each row: ``values`` is (..., n), and ``index`` and the result are (...)."""
    return np.take_along_axis(values, index[..., None], axis=-1)[..., 0]


def quantile(values: Array, fraction: float | Array = 0.5) -> Array:
    """Return quantiles along the last axis, leaving NaNs out. Where all are NaN, so is the result, with no warning.

    The quantile of n sorted values is interpolated linearly at the index (n - 1) * ``fraction``. An array of fractions
    adds a last axis.
    """
    if values.shape[-1] == 0:
        values = np.full((*values.shape[:-1], 1), np.nan)
    ordered = np.sort(values, axis=-1)  # NaNs come last
    n_values = np.sum(~np.isnan(ordered), axis=-1, keepdims=True)
    index = np.maximum(n_values - 1, 0) * np.atleast_1d(fraction)
    low = np.take_along_axis(ordered, np.floor(index).astype(int), axis=-1)
    high = np.take_along_axis(ordered, np.ceil(index).astype(int), axis=-1)
    with np.errstate(invalid="ignore"):
        # Interpolating between two equal infinities would give NaN.
        quantiles = np.where(low == high, low, low + (high - low) * (index % 1))
    return quantiles if np.ndim(fraction) else quantiles[..., 0]


def median_deviation(values: Array) -> Array:
    """Return the median absolute deviation from the median, along the last axis."""
    with np.errstate(invalid="ignore"):
        return quantile(np.abs(values - quantile(values)[..., None]))


def crossing(values: Array, contrasts: Array, threshold: float | Array) -> tuple[Array, Array]:
    """Return the faintest contrast at which ``values`` (..., contrast) cross a threshold, and its status code.

    This turns a contrast grid into a curve, as in Section 6.2 of Bonse et al. 2023. If c1 is the faintest contrast that
    reaches the threshold, c2 the next one that has a value, and e1 and e2 are their values less the threshold, then

        limit = c1 + (c2 - c1) * e1 / (e1 - e2)

    ``threshold`` is broadcast against the leading axes (...), which are those of both results. The limit is NaN unless
    the status is `FOUND`. It is `NEVER` without a c1, `ALWAYS` without a c2, and `UNDEFINED` if all values are NaN.
    """
    excess = values - np.asarray(threshold)[..., None]
    is_reached = excess >= 0
    is_defined = ~np.isnan(excess)
    n_contrasts = len(contrasts)
    indices = np.arange(n_contrasts)
    last_reached = np.where(is_reached, indices, -1).max(axis=-1)
    first_missed = np.where(is_defined & (indices > last_reached[..., None]), indices, n_contrasts).min(axis=-1)

    is_undefined = ~is_defined.any(axis=-1)
    is_never = last_reached < 0
    is_always = first_missed == n_contrasts
    status = np.select([is_undefined, is_never, is_always], [UNDEFINED, NEVER, ALWAYS], FOUND)

    # Rows without a crossing get any valid index, and their limit is discarded at the end.
    last_reached = last_reached.clip(0)
    first_missed = first_missed.clip(None, n_contrasts - 1)
    above = _at_index(excess, last_reached).clip(-_LARGEST_EXCESS, _LARGEST_EXCESS)
    below = _at_index(excess, first_missed).clip(-_LARGEST_EXCESS, _LARGEST_EXCESS)
    step = contrasts[first_missed] - contrasts[last_reached]
    with np.errstate(divide="ignore", invalid="ignore"):
        limit = contrasts[last_reached] + step * above / (above - below)
    return np.where(status == FOUND, limit, np.nan), status


def best_index(limit: Array, status: Array, axis: int = -1) -> Array:
    """Return the index of the best number of components along an axis, from the limits and statuses of `crossing`.

    The best has the deepest limit, and one beyond the faint end of the grid is deepest of all. Of equals, as where none
    has a limit, it is the first. That has the fewest components, which absorb a bright source least.
    """
    depth = np.select([status == ALWAYS, status == FOUND], [np.inf, limit], -np.inf)
    return depth.argmax(axis=axis)


def best_limit(limit: Array, status: Array, components: Array) -> tuple[Array, Array]:
    """Return the limit of the best number of components along the last axis, and that number.

    Both are NaN if no limit was found, or if the best lies beyond the faint end of the grid.
    """
    index = best_index(limit, status)
    deepest = _at_index(limit, index)
    return deepest, np.where(np.isnan(deepest), np.nan, components[index])


def share_limits(limit: Array, status: Array, fraction: float) -> Array:
    """Return the contrast at which a ``fraction`` of the planets is found, and the ends of its 95% interval.

    ``limit`` and ``status`` (..., planet) are each planet's own `crossing`. The result is (3, ...): the estimate, the
    bright end and the faint end. Whatever lies outside the grid or the sample is NaN.

    The limits of the n planets are ranked from 1, the brightest. The estimate is interpolated at the rank
    (1 - fraction) * (n + 1), which makes the fraction right on average, and stops at the ranks 1 and n. The number of
    planets that are missed at the true contrast is binomial, with n trials and the probability 1 - fraction. The ends
    are the limits whose ranks enclose 95% of that distribution.
    """
    # Planets that could not be tested have a NaN limit, and are sorted last.
    ordered = np.select([status == NEVER, status == ALWAYS], [-np.inf, np.inf], limit)
    ordered = np.sort(ordered, axis=-1)
    n = np.sum(status != UNDEFINED, axis=-1, keepdims=True)
    # With a NaN at each end the index is the rank, and the ranks 0 and n + 1 give NaN.
    padding = [(0, 0) for _ in ordered.shape[:-1]]
    by_rank = np.pad(ordered, [*padding, (1, 1)], constant_values=np.nan)

    def limit_at(rank: Array) -> Array:
        return _at_index(by_rank, rank.astype(int))

    rank = np.clip((1 - fraction) * (n + 1), 1, np.maximum(n, 1))
    rank = rank.squeeze(axis=-1)
    low = limit_at(np.floor(rank))
    high = limit_at(np.ceil(rank))
    with np.errstate(invalid="ignore"):
        estimate = low + (high - low) * (rank % 1)

    n_missed = np.arange(ordered.shape[-1] + 1)
    cumulative = special.bdtr(np.minimum(n_missed, n), n, 1 - fraction)  # the chance to miss at most so many
    bright_rank = np.sum(cumulative <= _INTERVAL_LOW, axis=-1)
    faint_rank = np.sum(cumulative < _INTERVAL_HIGH, axis=-1) + 1
    contrasts = np.array([estimate, limit_at(bright_rank), limit_at(faint_rank)])
    return np.where(np.isfinite(contrasts), contrasts, np.nan)


def required_fluxes(ring: Array, model: NoiseModel, sigmas: Array) -> Array:
    """Return the flux that a planet needs in the residual, with each aperture of a noise ring in turn under it.

    This is Equation B1 of Bonse et al. 2023 less the speckle under the planet, and so the numerator of its Equation B4.
    A ring has m fluxes with the standard deviation s. For an aperture whose flux lies d above their mean, the other
    n = m - 1 are the noise values. Their mean lies d * m / n below that flux, and

        s_others^2 = (n * s^2 - d^2 * m / n) / (n - 1)
        required flux = T * s_others * sqrt(1 + 1 / n) - d * m / n

    where T is the test statistic that the noise ``model`` needs for each threshold of ``sigmas``. ``ring`` is
    (image, placement, aperture), and the result is (sigma, image, placement x aperture).
    """
    mean, s, m = (moment[..., None] for moment in moments(ring))
    d = ring - mean
    # The lower bounds keep a nearly empty ring from dividing by zero, and rounding from making a variance negative.
    n = np.maximum(m - 1, 1)
    sum_of_squares = np.maximum(n * s**2 - d**2 * m / n, 0)
    s_others = np.sqrt(sum_of_squares / np.maximum(n - 1, 1))
    # T is expensive, so it is computed once for each distinct n.
    distinct_n, index_of_n = np.unique(n, return_inverse=True)
    t_by_n = model.required_t(sigmas[:, None], distinct_n)
    t = t_by_n[:, index_of_n.reshape(n.shape)]
    fluxes = t * s_others * np.sqrt(1 + 1 / n) - d * m / n
    return fluxes.reshape(len(sigmas), len(ring), -1)


def magnitudes(ratio: Array) -> Array:
    """Convert a flux ratio to a contrast in magnitudes, which is NaN where the ratio is not positive."""
    return -2.5 * np.log10(np.where(ratio > 0, ratio, np.nan))
