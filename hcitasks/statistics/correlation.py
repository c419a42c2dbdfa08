"""How the derotated residual frames vary over time, and how far that is correlated in space.

The correlation is that of Appendix E of Bonse et al. 2023.
"""

import math

import numpy as np

from ..imaging.derotation import derotate_many
from ..imaging.geometry import middle, polar_pixels
from ..reductions.scene import Scene
from ..types import Array


def lags(fwhm: float, side: int) -> Array:
    return np.arange(min(math.ceil(2.5 * fwhm), side // 2) + 1)


def rings(side: int) -> int:
    return int(middle(side)) + 2


def frame_statistics(scene: Scene, frames: Array, angles: Array) -> tuple[Array, Array]:
    """Of residual frames (frame, count, pixel): the scatter over time and the correlation sums.

    The scatter is (count, y, x). The sums are (count, 2, ring, lag): of the temporal correlation between
    each pixel of a ring one pixel wide and those ``lag`` px away along x and y, and of the number of pairs.
    """
    turned = np.array(list(derotate_many(frames, angles, scene.star, scene.valid)))
    turned -= turned.mean(axis=0)
    unit = np.abs(turned).max() or 1  # squares of any flux unit must fit in float32
    turned /= unit
    scatter = np.sqrt(np.einsum("tpc,tpc->pc", turned, turned) / len(turned))
    turned /= np.where(scatter > 0, scatter, 1) * np.float32(math.sqrt(len(turned)))
    ring = np.rint(polar_pixels(scene.side)[0]).astype(int).clip(None, rings(scene.side) - 1)
    steps = lags(scene.fwhm, scene.side)
    sums = np.zeros((frames.shape[1], 2, rings(scene.side), len(steps)))
    cube = np.zeros((scene.side, scene.side, len(turned)), np.float32)
    for c in range(frames.shape[1]):
        cube[scene.valid] = turned[..., c].T
        for lag in steps.tolist():
            first = slice(0, scene.side - lag)
            second = slice(lag, scene.side)
            for a, b in ((first, second), ((slice(None), first), (slice(None), second))):
                for i, values in enumerate((np.vecdot(cube[a], cube[b]), scene.valid[a] & scene.valid[b])):
                    for end in (a, b):
                        sums[c, i, :, lag] += np.bincount(ring[end].ravel(), values.ravel(), rings(scene.side))
    return scene.images(scatter.T * unit), sums


def annulus_profile(sums: Array, separation: float, fwhm: float) -> Array:
    """The mean correlation by lag, (count, lag), over an annulus one FWHM wide."""
    total, pairs = (
        sums[:, :, np.abs(np.arange(sums.shape[2]) - separation) <= max(fwhm / 2, 0.5)].sum(axis=2).swapaxes(0, 1)
    )
    return total / np.where(pairs > 0, pairs, np.nan)


def full_width(profile: Array) -> float:
    """Twice the lag in px at which a profile first falls to one half; infinite if it never does."""
    if np.isnan(profile[:2]).any() or profile[0] < 0.5:
        return math.nan
    below = np.flatnonzero(profile < 0.5)
    if not len(below):
        return math.inf
    i = below[0]
    return float(2 * (i - (0.5 - profile[i]) / (profile[i - 1] - profile[i])))
