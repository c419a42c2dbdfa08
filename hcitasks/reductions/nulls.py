"""A null image combines the planet-free residual frames with wrong angles, which keeps the noise and smears sources.

Negated angles are due to Wahhaj et al. 2013. Rolling those too gives other sums of the same frames.
"""

from collections.abc import Sequence

import numpy as np

from ..imaging.geometry import polar_pixels, rotation, unwrap
from ..types import Array
from .algorithm import Reducer

NULLS = 3  # null images; more give more tests of the noise, but each costs a derotation and all share the same frames

_LEAST_MOTION = 1.0  # FWHM; a source has to move by its own width for wrong angles to smear it


def wrong_angles(angles: Array) -> Array:
    """Return the parallactic angles (null, frame) with which the null images are derotated.

    They are mirrored about the middle of their range, so that sectors and masks stay in place, and then rolled.
    """
    angles = unwrap(angles)
    order = np.argsort(angles.round(9), kind="stable")
    out = np.empty((NULLS, len(angles)))
    for i in range(NULLS):
        out[i, order] = np.roll(angles.min() + angles.max() - angles[order], i * len(angles) // NULLS)
    return out


def null_residuals(reducer: Reducer, cube: Array, counts: Sequence[int]) -> Array:
    """Return the null images (count, null, y, x), which are NaN where the field turns too little to smear a source."""
    scene = reducer.scene
    moved = np.radians(rotation(scene.angles)) * polar_pixels(scene.side)[0] >= _LEAST_MOTION * scene.fwhm
    if not (moved & scene.valid).any():
        return np.full((len(counts), NULLS, scene.side, scene.side), np.nan, np.float32)
    images = reducer.residuals_for_angles(cube, wrong_angles(scene.angles), counts)
    return np.where(moved, np.stack(list(images), axis=1), np.nan)
