"""This module derives detection limits from a grid of significances, and from the planet-free noise."""

import numpy as np
from scipy import special

from ..types import Array
from .noise.model import NoiseModel
from .t_statistic import moments

#: The outcomes of a search for a limit, as results name them. The codes below are their indices.
STATUSES = np.array(["found", "never_detected", "always_detected", "undefined"])
FOUND, NEVER, ALWAYS, UNDEFINED = range(4)


def quantile(values: Array, share: float | Array = 0.5) -> Array:
    """Return quantiles along the last axis, leaving NaNs out. Where all are NaN, so is the result, with no warning.

    An array of shares adds a last axis.
    """
    ordered = np.sort(values, axis=-1) if values.shape[-1] else np.full((*values.shape[:-1], 1), np.nan)
    place = np.maximum(np.sum(~np.isnan(ordered), axis=-1, keepdims=True) - 1, 0) * np.atleast_1d(share)
    low, high = (np.take_along_axis(ordered, f(place).astype(int), axis=-1) for f in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        out = np.where(low == high, low, low + (high - low) * (place % 1))
    return out if np.ndim(share) else out[..., 0]


def median_deviation(values: Array) -> Array:
    """Return the median absolute deviation from the median, along the last axis."""
    with np.errstate(invalid="ignore"):
        return quantile(np.abs(values - quantile(values)[..., None]))


def crossing(values: Array, contrasts: Array, threshold: float | Array) -> tuple[Array, Array]:
    """Return the faintest contrast at which ``values`` (..., contrast) cross a threshold, and its status code.

    This turns a contrast grid into a curve, as in Section 6.2 of Bonse et al. 2023.
    """
    excess = values - np.asarray(threshold)[..., None]
    reached = excess >= 0
    defined = ~np.isnan(excess)
    index = np.arange(len(contrasts))
    last = np.where(reached, index, -1).max(axis=-1)
    after = np.where(defined & (index > last[..., None]), index, len(index)).min(axis=-1)
    status = np.select([~defined.any(axis=-1), last < 0, after == len(index)], [UNDEFINED, NEVER, ALWAYS], FOUND)
    last = last.clip(0)
    after = after.clip(None, len(index) - 1)
    above, below = (np.take_along_axis(excess, i[..., None], axis=-1)[..., 0].clip(-1e9, 1e9) for i in (last, after))
    with np.errstate(divide="ignore", invalid="ignore"):
        limit = contrasts[last] + (contrasts[after] - contrasts[last]) * above / (above - below)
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
    deepest = np.take_along_axis(limit, index[..., None], axis=-1)[..., 0]
    return deepest, np.where(np.isnan(deepest), np.nan, components[index])


def share_limits(limit: Array, status: Array, share: float) -> Array:
    """Return the contrast at which ``share`` of planets is found, and the ends of its 95% interval.

    ``limit`` and ``status`` (..., planet) are each planet's own `crossing`. The result has a first axis:
    estimate, bright end, faint end. The estimate puts the i-th of n at the quantile i / (n + 1), which
    makes the share right on average, and stops at the outermost planets. The ends are the order
    statistics that the binomial distribution gives. Whatever lies off the grid or the sample is NaN.
    """
    ordered = np.sort(np.select([status == NEVER, status == ALWAYS], [-np.inf, np.inf], limit), axis=-1)
    n = np.sum(status != UNDEFINED, axis=-1, keepdims=True)
    padded = np.pad(ordered, [(0, 0)] * (ordered.ndim - 1) + [(1, 1)], constant_values=np.nan)
    at_most = special.bdtr(np.minimum(np.arange(ordered.shape[-1] + 1), n), n, 1 - share)  # planets missed

    def ranked(rank: Array) -> Array:
        return np.take_along_axis(padded, rank.astype(int), axis=-1)[..., 0]

    place = np.clip((1 - share) * (n + 1), 1, np.maximum(n, 1))
    low = ranked(np.floor(place))
    high = ranked(np.ceil(place))
    with np.errstate(invalid="ignore"):
        estimate = low + (high - low) * (place[..., 0] % 1)
    bright = np.sum(at_most <= 0.025, axis=-1, keepdims=True)
    faint = np.sum(at_most < 0.975, axis=-1, keepdims=True) + 1
    out = np.array([estimate, ranked(bright), ranked(faint)])
    return np.where(np.isfinite(out), out, np.nan)


def required_fluxes(ring: Array, model: NoiseModel, sigmas: Array) -> Array:
    """Return the flux that a planet needs in the residual, with each position of a ring in turn under it.

    ``ring`` is (image, rotation, position), and the result (sigma, image, rotation x position). This is Equation B1
    of Bonse et al. 2023 less the speckle under the planet, and so the numerator of its Equation B4.
    """
    mean, spread, m = (values[..., None] for values in moments(ring))
    n = np.maximum(m - 1, 1)
    offset = ring - mean
    # The moments of the other positions follow from those of all.
    others = np.sqrt(np.maximum(n * spread**2 - offset**2 * m / n, 0) / np.maximum(n - 1, 1))
    sizes, which = np.unique(n, return_inverse=True)
    needed = model.required_t(sigmas[:, None], sizes)[:, which.reshape(n.shape)]
    return (needed * others * np.sqrt(1 + 1 / n) - offset * m / n).reshape(len(sigmas), len(ring), -1)


def magnitudes(ratio: Array) -> Array:
    """Convert a flux ratio to a contrast in magnitudes, which is NaN where the ratio is not positive."""
    return -2.5 * np.log10(np.where(ratio > 0, ratio, np.nan))
