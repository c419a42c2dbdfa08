"""This module locates the star by the point symmetry of its halo.

A ``doubled`` centre is twice its (x, y), so that whole and half pixels are both integers. The mirror image of a pixel
about that centre is then ``doubled - pixel``, which needs no interpolation. A ``halo`` is the square mean frame on an
arcsinh scale, with NaN in bad pixels, and it is compared out to ``radius`` px from the centre.
"""

import itertools
import math

import numpy as np
from scipy import fft

from ..types import Array, Point

_REACH = 8  # FWHM out to which the halo is compared; more takes in more pixels, but fainter ones
_MOST_STEPS = 6  # of half a pixel from a guess; chosen to keep the search local and short
_ANNULI = 3  # annuli that must agree; more make a false match less likely, but each is noisier
_FEWEST_PIXELS = 8  # valid pixels that an annulus needs to be compared; a judgement
_CLEARLY_BETTER = 0.75  # the mean ratio of the new asymmetry to the old, below which a centre is reported; a judgement


def _asymmetry(halo: Array, doubled: Array, radius: float) -> Array:
    """Return, per annulus, the mean absolute difference between the halo and itself rotated by 180 degrees.

    It is NaN for an annulus with too few valid pixels to compare.
    """
    doubled_x, doubled_y = doubled
    span = np.arange(-math.ceil(radius), math.ceil(radius) + 1)
    x, y = np.meshgrid(doubled_x // 2 + span, doubled_y // 2 + span)
    distance = np.hypot(x - doubled_x / 2, y - doubled_y / 2)
    annulus = (distance * (_ANNULI / radius)).astype(int)
    mirror_x = doubled_x - x
    mirror_y = doubled_y - y
    used = annulus < _ANNULI
    for coordinate in (x, y, mirror_x, mirror_y):
        used &= (coordinate >= 0) & (coordinate < len(halo))
    difference = np.abs(halo[y[used], x[used]] - halo[mirror_y[used], mirror_x[used]])
    known = np.isfinite(difference)
    annulus = annulus[used][known]
    total = np.bincount(annulus, difference[known], minlength=_ANNULI)
    n_pixels = np.bincount(annulus, minlength=_ANNULI)
    return total / np.where(n_pixels >= _FEWEST_PIXELS, n_pixels, np.nan)


def _total_asymmetry(halo: Array, doubled: Array, radius: float) -> float:
    """Return the sum of `_asymmetry` over the annuli. It is zero if none can be compared."""
    return np.nansum(_asymmetry(halo, doubled, radius))


def _best_near(halo: Array, doubled: Array, radius: float) -> Array:
    """Move a doubled centre in steps of half a pixel as long as the asymmetry falls, and return where it ends."""
    steps = np.array(list(itertools.product((0, -1, 1), repeat=2)))  # (0, 0) is first, so that it wins a tie
    for _ in range(_MOST_STEPS):
        # A centre at which nothing can be compared must not win.
        asymmetries = [_total_asymmetry(halo, doubled + step, radius) or np.inf for step in steps]
        best_step = steps[np.argmin(asymmetries)]
        if not best_step.any():
            break
        doubled = doubled + best_step
    return doubled


def _refined(halo: Array, doubled: Array, radius: float) -> Array:
    """Return the centre (x, y) to a fraction of a half pixel, given the best doubled centre.

    Along each axis the asymmetry has the shape of a V. So its square is a parabola, whose vertex three values give.
    """
    refined = doubled.astype(float)
    for axis, step in enumerate(np.eye(2, dtype=int)):
        before = _total_asymmetry(halo, doubled - step, radius) ** 2
        here = _total_asymmetry(halo, doubled, radius) ** 2
        after = _total_asymmetry(halo, doubled + step, radius) ** 2
        curvature = before + after - 2 * here
        if curvature:
            refined[axis] += np.clip((before - after) / (2 * curvature), -0.5, 0.5)
    return refined / 2


def _self_convolution_peak(image: Array) -> Array:
    """Return the doubled centre of a square image's symmetry, which is where its convolution with itself peaks."""
    padded_shape = (2 * len(image), 2 * len(image))
    convolution = fft.irfft2(fft.rfft2(image, padded_shape) ** 2, padded_shape)
    y, x = np.unravel_index(convolution.argmax(), convolution.shape)
    return np.array([x, y])


def better_centre(image: Array, good: Array, star: Point, fwhm: float) -> Point | None:
    """Return a centre about which the ``good`` pixels of a mean frame are clearly more symmetric than about ``star``.

    Return None if there is none. Every annulus has to agree, so that a companion, a leak of the coronagraph or
    chance cannot move the centre.
    """
    low, median, high = np.quantile(image[good], [0.02, 0.5, 0.995])
    if not high > median > low:
        return None
    # The stretch keeps a few bright speckles from outweighing the rest of the halo.
    stretched = np.arcsinh((image - low) / (median - low))
    halo = np.where(good, stretched, np.nan)
    radius = min(_REACH * fwhm, 0.45 * len(image))  # a little inside the edge of a small field
    stated = np.rint(2 * np.array(star)).astype(int)
    before = _asymmetry(halo, stated, radius)
    # The second guess finds a star that is too far from the stated one for the local search.
    bright = np.sqrt(np.clip(image - median, 0, high - median)) * good
    for guess in (stated, _self_convolution_peak(bright)):
        found = _best_near(halo, guess, radius)
        ratio = _asymmetry(halo, found, radius) / np.where(before > 0, before, np.nan)
        ratio = ratio[np.isfinite(ratio)]
        if len(ratio) > 1 and ratio.max() < 1 and ratio.mean() < _CLEARLY_BETTER:
            x, y = _refined(halo, found, radius)
            return float(x), float(y)
    return None
