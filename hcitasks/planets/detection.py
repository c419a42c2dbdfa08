"""This module gives the chance that a planet on a random orbit would have been found, from detection limits.

Each tested position has a limit of its own, and every planet that is brighter than that counts as found there. The
field is cut into thin rings. In each, the fraction found is a sum of steps in contrast, one for each position of the
two separations on either side. With the chance that an orbit puts its planet in a ring,

    chance(contrast, axis) = sum over rings of fraction_found(contrast, ring) * chance_of_ring(ring, axis)
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..types import Array
from .orbits import fraction_within

_RINGS = 200  # about so many thin rings cover the separations, and at least two lie between neighbours
_STEP = 0.01  # mag between the contrasts at which the chance is tabulated


class Rings(NamedTuple):
    """Rings are thin ones between the separations that have limits."""

    edges: Array  # separations
    inner: Array  # for each ring, the index of the separation inside it
    outwards: Array  # how far its middle is from that one to the next, from 0 to 1

    @classmethod
    def between(cls, separations: Array) -> "Rings":
        """Cut each gap between two separations into the same number of rings."""
        gaps = len(separations) - 1
        per_gap = max(_RINGS // max(gaps, 1), 2)
        edges = np.interp(np.arange(gaps * per_gap + 1) / per_gap, np.arange(gaps + 1), separations)
        inner, within_gap = np.divmod(np.arange(gaps * per_gap), per_gap)
        return cls(edges, inner, (within_gap + 0.5) / per_gap)

    @property
    def middles(self) -> Array:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def chances(self, semi_major_axes: Array, eccentricity: str) -> Array:
        """Return the chance (ring, axis) that a planet is seen in each ring. The axes are in the separations' unit."""
        return np.diff(fraction_within(self.edges[:, None] / semi_major_axes, eccentricity), axis=0)


class Limits(NamedTuple):
    """Limits are the faintest contrasts that are found, in mag."""

    by_position: Array  # (separation, angle); -inf where nothing is found, and NaN where nothing was tested
    typical: Array  # (separation), or NaN. It gives the slope along which limits are moved between separations
    faintest: float  # nothing fainter than this was tried, so nothing fainter counts as found


def _steps(limits: Limits, rings: Rings) -> tuple[Array, Array]:
    """Return the contrast and the height (ring, step) of each step in the fraction found."""
    is_found = np.isfinite(limits.by_position)
    tested = np.sum(~np.isnan(limits.by_position), axis=1, keepdims=True)
    heights = is_found / np.maximum(tested, 1)
    contrasts = np.where(is_found, limits.by_position, limits.faintest)
    inner, outwards = rings.inner, rings.outwards[:, None]
    # The steps are moved along with the limit before they are blended, so that a steep curve stays a sharp edge.
    slope = np.nan_to_num(np.diff(limits.typical))[inner, None]
    from_inside = contrasts[inner] + outwards * slope
    from_outside = contrasts[inner + 1] - (1 - outwards) * slope
    weights = [heights[inner] * (1 - outwards), heights[inner + 1] * outwards]
    return np.hstack([from_inside, from_outside]), np.hstack(weights)


def _chance_by_contrast(limits: Limits, rings: Rings, chances: Array) -> Array:
    """Return the chance (row, axis) of a detection. Row i is for i + 0.5 times `_STEP` brighter than the faintest."""
    contrasts, heights = _steps(limits, rings)
    row, fraction = np.divmod(np.maximum(limits.faintest - contrasts, 0) / _STEP, 1)
    row = row.astype(int).ravel()
    ring = np.repeat(np.arange(len(contrasts)), contrasts.shape[1])
    # Each step is shared between the two rows around it.
    rises = np.concatenate([(heights * (1 - fraction)).ravel(), (heights * fraction).ravel()])
    indices = np.concatenate([row, row + 1]), np.concatenate([ring, ring])
    rises_by_ring = sparse.coo_array((rises, indices), shape=(row.max() + 3, len(contrasts)))
    return np.cumsum(rises_by_ring @ chances, axis=0)


def probability(limits: Limits, rings: Rings, chances: Array, planets: Array) -> Array:
    """Return the chance (model, mass, axis) that a planet would have been found. It is NaN if nothing was tested.

    ``chances`` (ring, axis) are those of lying in a ring, and on its valid part. ``planets`` (model, age, mass) are the
    contrasts at equally likely ages, with NaN for a planet that cannot be found.
    """
    models, ages, masses = planets.shape
    total = np.zeros((models, masses, chances.shape[1]))
    if np.isnan(limits.by_position).all():
        return total + np.nan
    if not len(rings.inner):
        return total
    table = _chance_by_contrast(limits, rings, chances)
    is_tried = planets <= limits.faintest
    position = np.where(is_tried, (limits.faintest - planets) / _STEP - 0.5, 0)
    row, fraction = np.divmod(position.clip(0, len(table) - 2), 1)
    row = row.astype(int)
    lower_weight = (is_tried * (1 - fraction) / ages)[..., None]
    upper_weight = (is_tried * fraction / ages)[..., None]
    for age in range(ages):  # one at a time, since a map for every age would take much memory
        total += table[row[:, age]] * lower_weight[:, age]
        total += table[row[:, age] + 1] * upper_weight[:, age]
    return total.clip(0, 1)
