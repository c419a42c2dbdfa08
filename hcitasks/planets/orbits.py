"""This module gives the chance of seeing a planet at a projected separation, over all its possible orbits.

A planet at a distance r, in a random direction, is seen within s of its star with the chance 1 - sqrt(1 - (s / r)^2).
In units of the semi-major axis r = 1 - e cos E, and the time spent at an eccentric anomaly E is in proportion to r.
So a mean over e and E takes the place of drawing orbits.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special

from ..types import Array

_HALFNORMAL_WIDTH = 0.3  # of the half-normal prior, which is ExoDMC's (Bonavita 2020), cut off at 1
#: For each prior, the eccentricity at some quantiles q. The beta distribution is that of Kipping 2013.
ECCENTRICITIES: dict[str, Callable[[Array], Array]] = {
    "halfnormal": lambda q: _HALFNORMAL_WIDTH * special.ndtri(0.5 + q * (special.ndtr(1 / _HALFNORMAL_WIDTH) - 0.5)),
    "circular": np.zeros_like,
    "uniform": lambda q: q,
    "thermal": np.sqrt,
    "beta": lambda q: special.betaincinv(0.867, 3.03, q),
}
_NODES = 64  # eccentricities, and anomalies; the fractions are then right to 0.001
#: The separations over the semi-major axis that are tabulated. They crowd at 1, where circular orbits pile up.
_RATIOS = 1 + np.linspace(-1, 1, 241) * np.abs(np.linspace(-1, 1, 241))


@cache
def _fractions_within(prior: str) -> Array:
    """Return the fraction of orbits that are seen within each of `_RATIOS`, for a prior of `ECCENTRICITIES`."""
    midpoints = (np.arange(_NODES) + 0.5) / _NODES
    eccentricities = ECCENTRICITIES[prior](midpoints)
    anomalies = np.pi * midpoints
    r = (1 - np.outer(eccentricities, np.cos(anomalies))).ravel()
    chance_within = 1 - np.sqrt(np.maximum(1 - (_RATIOS[:, None] / r) ** 2, 0))  # (ratio, r)
    return chance_within @ r / r.sum()


def fraction_within(ratio: Array, prior: str) -> Array:
    """Return the fraction of orbits whose projected separation is below ``ratio`` times their semi-major axis."""
    return np.interp(ratio, _RATIOS, _fractions_within(prior))
