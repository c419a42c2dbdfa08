"""This module finds the pixels that the detector clipped.

A real planet adds nothing to them, while a fake one would stand out of no noise.

A flat field gives each of them a level of its own, and later steps may blur that. So they are recognised by what real
light does not do: they repeat exactly their highest value, or lie on a bright plateau that varies less than its
slopes. The thresholds are judgements, which trade missing mild clipping against masking an unsaturated halo.
A "height" is a brightness on a scale from 0 at the background to 1 at the brightest part of the image.
"""

import numpy as np
from scipy import ndimage

from ..types import Array

_TOLERATED = 0.02  # fraction of the frames in which a pixel may be clipped; chosen so that a few flares do not mask it
_FRAMES_FOR_VARIATION = 16  # of each batch, about; they are enough to tell how much a pixel varies
_BRIGHT = 0.6  # the height of a pixel's maximum, above which it is tested for repeated values
_PLATEAU = 0.85  # the height above which a pixel is on the plateau
_SLOPE_BOTTOM, _SLOPE_TOP = 0.4, 0.7  # the heights between which it is on the slopes
_ABOVE_PLATEAU = 1.4  # the height that next to no pixel of a clipped image reaches


def _heights(image: Array, good: Array, background: float) -> Array:
    """Scale an image to one at its brightest 2 x 2 patch, so that a hot pixel does not set the scale."""
    above = np.where(good, image - background, 0)
    brightest_patch = ndimage.grey_erosion(above, (2, 2)).max()
    return above / (brightest_patch or np.inf)  # a flat image gives zeros


class SaturationFinder:
    """A SaturationFinder gathers each pixel's extremes a few frames at a time, and then says which are clipped.

    ``shape`` is that of a frame, and ``level`` is the run file's ``saturation``, if it has one.
    """

    def __init__(self, shape: tuple[int, ...], level: float | None) -> None:
        self.level = level
        self.n_frames = 0
        self.maximum = np.full(shape, -np.inf)  # of each pixel over time
        self.times_at_maximum = np.zeros(shape, int)
        self.times_at_level = np.zeros(shape, int)  # or beyond it
        self.variation = np.zeros(shape)  # the sum of its absolute changes from frame to frame

    def add(self, batch: Array) -> None:
        """Take in the next frames (frame, y, x)."""
        maximum = np.fmax(self.maximum, np.fmax.reduce(batch, axis=0))
        self.times_at_maximum[maximum != self.maximum] = 0
        self.times_at_maximum += np.sum(batch == maximum.astype(batch.dtype), axis=0)
        self.maximum = maximum
        self.n_frames += len(batch)
        stride = max(len(batch) // _FRAMES_FOR_VARIATION, 1)
        with np.errstate(invalid="ignore"):
            changes = np.abs(np.diff(batch[::stride], axis=0))
            self.variation += np.nan_to_num(changes, posinf=0).sum(axis=0)
        if self.level:
            self.times_at_level += np.sum(batch >= batch.dtype.type(self.level), axis=0)

    def _repeating(self, bright: Array, good: Array) -> Array:
        """Return the mask of ``bright`` pixels that repeat their highest value more often than faint ones do."""
        repeats = self.times_at_maximum
        # Whole-number data has repeats by chance, and the faint pixels show how many.
        faint = good & ~bright
        by_chance = np.median(repeats[faint]) if faint.any() else 1
        # A clear case has four times as many, and repeats in 5% of the frames. Repeating in all is always enough.
        needed = min(self.n_frames, max(4 * by_chance, 0.05 * self.n_frames))
        clear = bright & (repeats >= needed) & (repeats > by_chance)
        # Saturation covers an area, so three clear cases within a 3 x 3 box are required.
        clear_in_box = ndimage.convolve(clear.astype(int), np.ones((3, 3), int), mode="constant")
        if clear_in_box[clear].max(initial=0) < 3:
            return np.zeros_like(bright)
        return bright & (repeats > max(by_chance, _TOLERATED * self.n_frames))

    def _plateau(self, mean: Array, height: Array, good: Array, fwhm: float) -> Array:
        """Return the mask of a bright plateau that varies less than half as much over time as the slopes around it.

        ``height`` is the ``mean`` frame, scaled to one at its brightest patch. ``fwhm`` is in px.
        """
        plateau = good & (height > _PLATEAU)
        slopes = good & (height > _SLOPE_BOTTOM) & (height < _SLOPE_TOP)
        # A plateau is larger than a PSF's core, than 3 x 3 px, and than ten times the area that rises well above it.
        least_area = max(fwhm**2, 9, 10 * int(np.sum(height > _ABOVE_PLATEAU)))
        if plateau.sum() < least_area or not slopes.any() or self.n_frames < 4:
            return np.zeros_like(good)
        is_steady = np.median(self.variation[plateau]) < 0.5 * np.median(self.variation[slopes])
        if not is_steady:
            return np.zeros_like(good)
        # Pixels at its edge are clipped in some frames, if their maximum reaches the plateau's lower quartile.
        edge = (height > _SLOPE_TOP) & (self.maximum >= np.quantile(mean[plateau], 0.25))
        return plateau | (good & edge)

    def clipped(self, mean: Array, good: Array, fwhm: float) -> Array:
        """Return the mask of pixels that are clipped too often to be used, given the mean frame and the FWHM in px."""
        highest = self.maximum[good].max()
        if self.level and highest < self.level / 2:
            return np.zeros_like(good)
        background = np.quantile(mean[good], 0.02)
        bright = good & (_heights(self.maximum, good, background) > _BRIGHT)
        found = self._repeating(bright, good)
        if not found.any():
            found = self._plateau(mean, _heights(mean, good, background), good, fwhm)
        often_at_level = self.times_at_level > _TOLERATED * self.n_frames
        return found | (good & often_at_level)
