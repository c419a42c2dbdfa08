"""A null image combines the planet-free residual frames with wrong angles, which keeps the noise and smears sources.

Negated angles are due to Wahhaj et al. 2013. Rolling those too gives other sums of the same frames.
"""

from collections.abc import Sequence

import numpy as np

from ..imaging.geometry import polar_pixels, rotation, unwrap
from ..types import Array
from .algorithm import Reducer

NULLS = 3  # null images; more give more tests of the noise, but each costs a derotation and all use the same frames

_LEAST_MOTION = 1.0  # FWHM; a source has to move by its own width for wrong angles to smear it


def wrong_angles(angles: Array) -> Array:
    """Return the parallactic angles (null, frame) with which the null images are derotated.

    They are mirrored about the middle of their range, so that sectors and masks keep their position, and then rolled.
    """
    angles = unwrap(angles)
    order = np.argsort(angles.round(9), kind="stable")  # rounded, so that rounding errors do not decide ties
    mirrored = angles.min() + angles.max() - angles[order]
    wrong = np.empty((NULLS, len(angles)))
    for null in range(NULLS):
        wrong[null, order] = np.roll(mirrored, null * len(angles) // NULLS)
    return wrong


def null_residuals(reducer: Reducer, cube: Array, components: Sequence[int]) -> Array:
    """Return the null images (n_components, null, y, x), which are NaN where a source moves too little to smear."""
    scene = reducer.scene
    radius, _ = polar_pixels(scene.side)
    motion = np.radians(rotation(scene.angles)) * radius  # px
    is_smeared = motion >= _LEAST_MOTION * scene.fwhm
    if not (is_smeared & scene.valid).any():
        return np.full((len(components), NULLS, scene.side, scene.side), np.nan, np.float32)
    residuals = reducer.residuals_for_angles(cube, wrong_angles(scene.angles), components)
    return np.where(is_smeared, np.stack(list(residuals), axis=1), np.nan)
