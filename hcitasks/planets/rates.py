"""This module gives the number of planets for each star, from a survey's depth of search and its detections.

The depth of search is the sum over stars of the chance of detecting such a planet.
Detections are Poisson-distributed, with a mean of the rate times the depth. So with k of them, the rate is
Gamma(k + 1/2) / depth under Jeffreys' prior, and Gamma(k + 1) / depth under a flat one.
"""

import numpy as np
from scipy import special

from ..types import Array

#: What each prior adds to the number of detections.
PRIORS = {"jeffreys": 0.5, "flat": 1.0}
#: The median, the ends of the 68% interval, and the 95% bound.
QUANTILES = {"rate": 0.5, "rate_low": 0.16, "rate_high": 0.84, "rate_upper_limit": 0.95}
_POINTS = 2000  # across a range, far more than a map has


def _samples(span: tuple[float, float], power: float) -> tuple[Array, Array]:
    """Return the logarithms of even points across a span (low, high), and their weights, which sum to 1.

    The quantity x is a mass or a semi-major axis, and planets are distributed in it as dN / dlog x = x ** power.
    """
    logs = np.interp(np.arange(_POINTS) + 0.5, [0, _POINTS], np.log(span))
    return logs, special.softmax(power * logs)


def mean_weights(grid: Array, span: tuple[float, float], power: float) -> Array:
    """Return the weights on a map's ascending ``grid`` that average it over a span, with dN / dlog x = x ** power."""
    logs, weights = _samples(span, power)
    positions = np.interp(logs, np.log(grid), np.arange(len(grid)))
    index, fraction = np.divmod(positions, 1)
    index = index.astype(int)
    # Linear interpolation divides each point's weight between its two neighbours on the grid. A point on the last
    # one gives nothing to the next, so that extra bin is dropped.
    to_lower = np.bincount(index, weights * (1 - fraction), len(grid) + 1)
    to_upper = np.bincount(index + 1, weights * fraction, len(grid) + 1)
    return (to_lower + to_upper)[: len(grid)]


def fraction_below(values: Array, span: tuple[float, float], power: float) -> Array:
    """Return the fraction of a span's planets that lie below each of some values, with dN / dlog x = x ** power."""
    logs, weights = _samples(span, power)
    cumulative = np.append(0, np.cumsum(weights))
    cumulative /= cumulative[-1]  # so that the whole span gives exactly 1
    return cumulative[np.searchsorted(logs, np.log(values))]


def rates(depth: Array, detections: int) -> dict[str, Array]:
    """Return each of `QUANTILES` as (..., prior), which is infinite where nothing could have been found."""
    shapes = detections + np.array(list(PRIORS.values()))
    with np.errstate(divide="ignore"):
        return {name: special.gammaincinv(shapes, level) / depth[..., None] for name, level in QUANTILES.items()}
