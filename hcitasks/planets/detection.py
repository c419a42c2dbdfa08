"""This module gives the chance that a planet on a random orbit would have been found, from the fake planets' tests.

A fake planet is found between the contrasts at which its significance crosses the threshold. Each crossing is a step of
the share found: up by one planet for all brighter contrasts, or down by one where brighter planets subtract themselves.
Between two separations, the steps of both are moved along with the limit, and blended.
"""

from typing import NamedTuple

import numpy as np

from ..types import Array
from .orbits import share_within

_RINGS = 200  # about so many thin rings cover the separations, and at least two lie between neighbours
_STEP = 0.01  # mag; the steps are smoothed over about this much


class Rings(NamedTuple):
    """Rings are thin ones between the separations that were tried."""

    edges: Array  # separations
    inner: Array  # for each ring, the index of the separation inside it
    outwards: Array  # how far its middle is from that one to the next, from 0 to 1

    @classmethod
    def between(cls, separations: Array) -> "Rings":
        gaps = len(separations) - 1
        each = max(_RINGS // max(gaps, 1), 2)
        edges = np.interp(np.arange(gaps * each + 1) / each, np.arange(gaps + 1), separations)
        inner, part = np.divmod(np.arange(gaps * each), each)
        return cls(edges, inner, (part + 0.5) / each)

    def chances(self, semi_major_axes: Array, eccentricity: str) -> Array:
        """Return the chance (ring, axis) that a planet is seen in each ring. The axes are in the separations' unit."""
        return np.diff(share_within(self.edges[:, None] / semi_major_axes, eccentricity), axis=0)


def _steps(excess: Array, contrasts: Array) -> tuple[Array, Array]:
    """Return the contrasts and heights (separation, step) of the steps in the share found, padded with height 0.

    ``excess`` (contrast, separation, angle) is each planet's significance less the threshold, or NaN without a test.
    """
    excess = np.moveaxis(excess, 0, -1).clip(-1e9, 1e9)
    tested = np.maximum(np.sum(~np.isnan(excess).all(axis=-1), axis=-1, keepdims=True), 1)
    # Beyond the faintest contrast nothing is found. Before the brightest, all stays as it is there.
    here, after = excess, np.concatenate([excess[..., 1:], np.full_like(excess[..., :1], np.nan)], axis=-1)
    heights = ((here >= 0).astype(float) - (after >= 0)).reshape(len(excess), -1) / tested
    with np.errstate(invalid="ignore", divide="ignore"):
        share = np.where(np.isnan(after), 0, np.where(np.isnan(here), 1, here / (here - after)))
        places = (contrasts + share * np.diff(contrasts, append=contrasts[-1])).reshape(len(excess), -1)
    order = np.argsort(heights == 0, axis=1, kind="stable")[:, : np.count_nonzero(heights, axis=1).max()]
    places = np.where(heights == 0, contrasts[-1], places)
    return np.take_along_axis(places, order, axis=1), np.take_along_axis(heights, order, axis=1)


def probability(excess: Array, contrasts: Array, limits: Array, rings: Rings, chances: Array, planets: Array) -> Array:
    """Return the chance (model, mass, semi-major axis) that a planet would have been found.

    ``excess`` is as for `_steps`, ``limits`` are the separations' limits or NaN, and ``chances`` (ring, axis) those of
    lying in a ring and on its valid part. ``planets`` (model, age, mass) are contrasts, NaN for none that can be found.
    """
    places, heights = _steps(excess, contrasts)
    if not (places.size and len(rings.inner)):
        return np.zeros((len(planets), planets.shape[2], chances.shape[1]))
    inner, outwards = rings.inner, rings.outwards[:, None]
    slope = np.nan_to_num(np.diff(limits))[inner, None]
    places = np.hstack([places[inner] + outwards * slope, places[inner + 1] - (1 - outwards) * slope])
    heights = np.hstack([heights[inner] * (1 - outwards), heights[inner + 1] * outwards])
    # Cell i holds the share found at i + 0.5 steps brighter than the faintest contrast.
    cell, part = np.divmod(np.maximum(contrasts[-1] - places, 0) / _STEP, 1)
    size = int(cell.max()) + 3
    index = (cell.astype(int) * len(inner) + np.arange(len(inner))[:, None]).ravel()
    rises = np.bincount(index, (heights * (1 - part)).ravel(), size * len(inner))
    rises += np.bincount(index + len(inner), (heights * part).ravel(), size * len(inner))
    found = np.cumsum(rises.reshape(size, -1) @ chances, axis=0)
    tried = planets <= contrasts[-1]
    cell, part = np.divmod(np.where(tried, (contrasts[-1] - planets) / _STEP - 0.5, 0).clip(0, size - 2), 1)
    cell, part, weight = cell.astype(int), part[..., None], tried[..., None] / planets.shape[1]
    total = np.zeros((len(planets), planets.shape[2], chances.shape[1]))
    for age in range(planets.shape[1]):  # one at a time, since a map for every age would take much memory
        total += found[cell[:, age]] * (weight[:, age] * (1 - part[:, age]))
        total += found[cell[:, age] + 1] * (weight[:, age] * part[:, age])
    return total.clip(0, 1)


def largest_box(inside: Array, masses: Array, axes: Array) -> tuple[float, float, float, float] | None:
    """Return the least and most mass and axis of the largest box, in logarithms, in a mask (mass, axis), or None."""
    if not inside.any():
        return None
    # A box is ranked by minus its area, and then by its bottom, top, right and left, so the least is the best.
    row, column = np.argwhere(inside)[0]
    best = (0.0, row, row, column, column)
    columns = np.arange(len(axes))
    # Each cell of a row has a box: as far down as its column is unbroken, and then as wide as that height allows.
    bottom = np.zeros(len(axes), int)
    left = np.zeros(len(axes), int)
    right = np.full(len(axes), columns[-1])
    for top, filled in enumerate(inside):
        run_start = np.maximum.accumulate(np.where(filled, 0, columns + 1))
        run_end = np.minimum.accumulate(np.where(filled, columns[-1], columns - 1)[::-1])[::-1]
        bottom = np.where(filled, bottom, top + 1)
        left = np.where(filled, np.maximum(left, run_start), 0)
        right = np.where(filled, np.minimum(right, run_end), columns[-1])
        if filled.any():
            low, first, last = bottom[filled], left[filled], right[filled]
            areas = np.log(masses[top] / masses[low]) * np.log(axes[last] / axes[first])
            i = np.lexsort((last, low, -areas))[0]
            best = min(best, (-areas[i], low[i], top, last[i], first[i]))
    _, lightest, heaviest, outermost, innermost = best
    return masses[lightest], masses[heaviest], axes[innermost], axes[outermost]
