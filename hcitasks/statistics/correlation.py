"""This module measures how derotated residual frames vary over time, and how far that is correlated in space.

The correlation is that of Appendix E of Bonse et al. 2023.
"""

import math

import numpy as np

from ..imaging.derotation import derotate_many
from ..imaging.geometry import middle, polar_pixels
from ..reductions.scene import Scene
from ..types import Array


def lags(fwhm: float, side: int) -> Array:
    """Return the distances in px at which the correlation is measured: out to 2.5 FWHM, or half of the field."""
    return np.arange(min(math.ceil(2.5 * fwhm), side // 2) + 1)


def rings(side: int) -> int:
    """Return how many rings, each one pixel wide, the correlation is summed in."""
    return int(middle(side)) + 2


def _products_by_ring(series: Array, lag: int, ring_of_pixel: Array) -> Array:
    """Sum the dot products of the time ``series`` (y, x, time) that lie ``lag`` px apart along y or along x.

    Each product counts in the rings of both its pixels. The result has one sum for each ring.
    """
    side = len(series)
    leading = slice(0, side - lag)
    trailing = slice(lag, side)
    along_y = (np.s_[leading, :], np.s_[trailing, :])
    along_x = (np.s_[:, leading], np.s_[:, trailing])
    total = np.zeros((side, side))
    for first, second in (along_y, along_x):
        products = np.vecdot(series[first], series[second])
        total[first] += products
        total[second] += products
    return np.bincount(ring_of_pixel.ravel(), total.ravel(), rings(side))


def frame_statistics(scene: Scene, frames: Array, angles: Array) -> tuple[Array, Array]:
    """Derotate residual frames (frame, n_components, pixel), and return their scatter and their correlation sums.

    The scatter is the standard deviation over time, as (n_components, y, x). The sums are (n_components, 2, ring, lag).
    The first of the two sums the temporal correlation between each pixel of a ring and those ``lag`` px away along x
    and y. The second is the number of such pairs.

    ``scene`` gives the star's position and the valid pixels, and ``angles`` are the frames' parallactic angles.
    The frames must be float32, and are overwritten.
    """
    n_frames, n_images, _ = frames.shape
    # To save memory, each derotated frame (valid pixel, n_components) overwrites the frame that it was made from.
    derotated = frames.reshape(n_frames, -1, n_images)[:, : np.count_nonzero(scene.valid)]
    for i, values in enumerate(derotate_many(frames, angles, scene.star, scene.valid)):
        derotated[i] = values
    derotated -= derotated.mean(axis=0)
    unit = max(derotated.max(), -derotated.min()) or 1  # squares of any flux unit must fit in float32
    derotated /= unit
    scatter = np.sqrt(np.einsum("tpc,tpc->pc", derotated, derotated) / n_frames)
    # With each pixel's time series at unit norm, a dot product is a correlation coefficient.
    derotated /= np.where(scatter > 0, scatter, 1) * np.float32(math.sqrt(n_frames))

    radius, _ = polar_pixels(scene.side)
    ring_of_pixel = np.rint(radius).astype(int).clip(None, rings(scene.side) - 1)
    all_lags = lags(scene.fwhm, scene.side)

    def by_ring_and_lag(series: Array) -> Array:
        return np.column_stack([_products_by_ring(series, lag, ring_of_pixel) for lag in all_lags])

    sums = np.zeros((n_images, 2, rings(scene.side), len(all_lags)))
    correlations, pairs = sums.swapaxes(0, 1)  # views
    pairs[:] = by_ring_and_lag(scene.valid[..., None].astype(np.float32))
    cube = np.zeros((scene.side, scene.side, n_frames), np.float32)
    for i in range(n_images):
        cube[scene.valid] = derotated[..., i].T
        correlations[i] = by_ring_and_lag(cube)
    return scene.images(scatter.T * unit), sums


def annulus_profile(sums: Array, separation: float, fwhm: float) -> Array:
    """Return the mean correlation (n_components, lag) in an annulus one FWHM wide, from `frame_statistics`' sums."""
    _, _, n_rings, _ = sums.shape
    is_inside = np.abs(np.arange(n_rings) - separation) <= max(fwhm / 2, 0.5)
    correlations, pairs = sums[:, :, is_inside].sum(axis=2).swapaxes(0, 1)
    return correlations / np.where(pairs > 0, pairs, np.nan)


def full_width(profile: Array) -> float:
    """Return twice the lag in px at which a correlation first falls to one half, or infinity if it never does.

    ``profile`` is the correlation at lags of 0, 1, 2 ... px. The result is NaN if the pixels do not vary.
    """
    if np.isnan(profile[:2]).any() or profile[0] < 0.5:
        return math.nan
    is_below = profile < 0.5
    if not is_below.any():
        return math.inf
    lag = is_below.argmax()  # the first
    overshoot = (0.5 - profile[lag]) / (profile[lag - 1] - profile[lag])
    return float(2 * (lag - overshoot))
