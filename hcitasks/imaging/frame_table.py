"""This module measures each frame against the median frame: where its star is, and how well the two correlate.

Frames are compared by their speckles, on a `SpeckleGrid`. A shift is (x, y) in px, and several are (frame, 2).
The thresholds are judgements, which trade missing a small shift against reporting one that noise or a companion made.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..types import Array, Point
from .medians import median_of_rows
from .speckle_grid import SpeckleGrid
from .speckles import mean_correlation
from .spikes import from_nearest

SAMPLE = 15  # frames that make the median frame; it stays clean if up to half of them are bad
_REACH = 16.0  # FWHM from the star that are looked at, which takes in the usual satellite spots
_CHANCE = 2.5  # standard errors of a correlation, which the best of all shifts reaches between frames of pure noise
_LEAST_CORRELATION = 0.15  # that shows a shift, however many independent values the frames have
_WORTH_ALIGNING = 0.1  # FWHM: the shift from which the median frame would be blurred
_LEAST_STEADINESS = 0.2  # the mean correlation along rings, above which frames show speckles
_SAME_SPECKLES = 0.6  # the correlation above which another image shows the same speckles
_SMALL_SCATTER = 0.15  # grid steps: the rms of shifts that are too small to test against each half of the field
_LARGE_SCATTER = 0.4  # grid steps: the rms of shifts that, if they are not the star's, leave its position unknown
_LEAST_FOLLOWING = 0.4  # the fraction of a shift that each half of the field has to show, if the star has moved


@dataclass(frozen=True)
class FrameTable:
    """A FrameTable has a value for each frame, along the last axis of each of its arrays."""

    shift_x: Array  # px from the median frame's star; NaN if the frames have no speckles to measure it by
    shift_y: Array
    brightness: Array  # the rms of the speckles, over that in the median frame
    correlation: Array  # with the median frame, once the shift is undone
    noise: Array  # the rms that the median frame does not explain, in the frames' unit at a typical ring


def window_around(star: Point, side: int, fwhm: float) -> tuple[slice, slice]:
    """Return the (y, x) slices of the part of a field that is measured."""
    reach = math.ceil(_REACH * fwhm)
    x, y = (round(coordinate) for coordinate in star)
    rows = slice(max(y - reach, 0), min(y + reach + 1, side))
    columns = slice(max(x - reach, 0), min(x + reach + 1, side))
    return rows, columns


def _median_frame(frames: Array) -> Array:
    """Return the median of some frames, with any pixel that is NaN in all taken from the nearest that is not."""
    median = median_of_rows(np.moveaxis(frames, 0, -1).copy())
    known = np.isfinite(median)
    return from_nearest(median, known) if known.any() else np.zeros(median.shape)


def _moved_back(image: Array, shift: Array) -> Array:
    """Return an image with its measured shift (x, y) undone."""
    shift_x, shift_y = shift
    return ndimage.shift(image, (-shift_y, -shift_x), mode="nearest")


def _shows_unocculted_star(image: Array, star: Point, fwhm: float) -> bool:
    """Say whether an image's brightest feature is a sharp source near ``star``, as without a coronagraph."""
    smooth = ndimage.uniform_filter(image - np.median(image), 2)
    peak_y, peak_x = np.unravel_index(smooth.argmax(), smooth.shape)
    is_near = math.dist((peak_x, peak_y), star) < 1.5 * fwhm
    # On a thin ring 1.5 FWHM from its peak, a PSF is below 15% of the peak. A halo is not.
    y, x = np.indices(image.shape)
    ring = np.abs(np.hypot(y - peak_y, x - peak_x) - 1.5 * fwhm) < 0.7
    is_sharp = smooth[ring].max(initial=0) < 0.15 * smooth.max()
    return is_near and bool(is_sharp)


def _pixel_noise(frames: Array) -> float:
    """Return the noise from pixel to pixel in frames (frame, y, x), up to a constant factor.

    Light passes the optics, and so has no part that alternates from pixel to pixel. Photon noise has.
    """
    changes = np.diff(frames, axis=0)  # without the detector's fixed pattern
    alternating = np.diff(np.diff(changes, 2, axis=1), 2, axis=2)
    unmasked = alternating[alternating != 0]
    return float(np.median(np.abs(unmasked))) if len(unmasked) else 0.0


def _best_anchor(grid: SpeckleGrid, spectra: Array) -> tuple[int, float]:
    """Choose the frame to measure shifts from. Return its index, and its median correlation with the other frames.

    Every third frame is tried, and the one that correlates best is chosen, which is never a bad frame.
    """
    typical = {}
    for candidate in range(len(spectra) // 5, len(spectra), 3):
        _, correlations = grid.best_shifts(spectra, spectra[candidate])
        typical[candidate] = np.median(np.delete(correlations, candidate))
    anchor = max(typical, key=lambda candidate: typical[candidate])
    return anchor, typical[anchor]


def _all_sides_move(grid: SpeckleGrid, frames: Array, anchor: int, shifts: Array) -> bool:
    """Say whether each half of the field shows the ``shifts`` that the whole frames have from the frame ``anchor``.

    A star takes the speckles on all sides with it. A companion in an empty field moves only its own side.
    """
    lengths = np.hypot(*shifts.T)
    moved = lengths >= 0.5 * np.quantile(lengths, 0.9)  # the frames whose shifts are large enough to test
    squared_lengths = np.sum(shifts**2, axis=1) + 1e-12
    lower, left = np.indices(grid.taper.shape) < len(grid.taper) / 2
    for half in (left, ~left, lower, ~lower):
        is_mostly_masked = np.sum(grid.taper * half) <= 0.2 * grid.taper.sum()
        if is_mostly_masked:
            continue
        spectra = grid.clipped_spectra(frames, half)
        half_shifts, _ = grid.best_shifts(spectra, spectra[anchor])
        half_shifts -= np.median(half_shifts, axis=0)
        # This projection is 1 if the half moves with the whole frame, and 0 if it stays.
        following = np.sum(half_shifts * shifts, axis=1) / squared_lengths
        if np.median(following[moved]) < _LEAST_FOLLOWING:
            return False
    return True


def _sample_shifts(grid: SpeckleGrid, frames: Array) -> Array | None:
    """Return the shift of the star in each of a few frames from its median position, or None if none can be measured.

    There is no sharp median frame yet, so the frames are compared with one of themselves.
    """
    if len(frames) < 2:
        return np.zeros((1, 2))
    spectra = grid.clipped_spectra(frames)
    anchor, typical_correlation = _best_anchor(grid, spectra)
    by_chance = max(_CHANCE / math.sqrt(grid.n_independent), _LEAST_CORRELATION)
    margin = 1 + 1 / math.sqrt(len(frames) - 1)  # the median of fewer correlations is less certain
    if typical_correlation < by_chance * margin:
        return None
    shifts, correlations = grid.best_shifts(spectra, spectra[anchor])
    # A bad frame correlates far less than the others. Its shift could be anything, and is set to zero.
    reliable = correlations >= max(by_chance, 0.7 * typical_correlation)
    shifts -= np.median(shifts[reliable], axis=0)
    shifts[~reliable] = 0
    scatter = np.std(shifts, axis=0).max()
    if scatter > _SMALL_SCATTER * grid.step and not _all_sides_move(grid, frames, anchor, shifts):
        return None if scatter > _LARGE_SCATTER * grid.step else np.zeros_like(shifts)
    return shifts


def _shows_speckles(frames: Array, star: Point, fwhm: float) -> bool:
    """Say whether aligned frames show speckles or an unocculted star. A smooth halo correlates, but gives no shift."""
    if len(frames) < 2 or _shows_unocculted_star(frames[0], star, fwhm):
        return True
    no_rotation = np.zeros((1, len(frames)))
    return mean_correlation(frames, no_rotation, star, fwhm).item() > _LEAST_STEADINESS


class FrameMeter:
    """A FrameMeter is set up on a few frames that span a sequence, and then measures any number of them."""

    def __init__(self, sample: Array, star: Point, fwhm: float) -> None:
        """``sample`` (frame, y, x) holds those frames, NaN where they have no value. ``star`` is in their pixels."""
        self.star = star
        self.fwhm = fwhm
        known = np.isfinite(sample)
        #: The sample's median before alignment, which fills the missing values of any frame.
        self.filler = _median_frame(sample)
        #: The sample's frames without NaN.
        self.sample = np.where(known, sample, self.filler)
        #: Their noise from pixel to pixel, up to a constant factor.
        self.pixel_noise = _pixel_noise(self.sample)

        unmasked = (known & (sample != 0)).any(axis=0)
        self.grid = SpeckleGrid(self.sample, self.filler, unmasked, star, fwhm)
        #: How many independent values a frame's correlation is measured on.
        self.independent = self.grid.n_independent
        #: The speckles' median size in each eighth of the rim; NaN where that is masked.
        self.around = self.grid.rim_sizes

        shifts = _sample_shifts(self.grid, self.sample)
        aligned = self.sample
        if shifts is not None and np.abs(shifts).max() > _WORTH_ALIGNING * fwhm:
            aligned = np.array([_moved_back(frame, shift) for frame, shift in zip(self.sample, shifts, strict=True)])
        #: Whether the frames show something by which the star's position can be measured.
        self.has_speckles = shifts is not None and _shows_speckles(aligned, star, fwhm)
        #: The sample's frames with their stars at one position.
        self.aligned = aligned if self.has_speckles else self.sample
        #: The median frame that all frames are compared with, and then its spectra.
        self.median = _median_frame(self.aligned)
        self.model, self.clipped_model = self.grid.spectra(self.median[None])

    def measure(self, frames: Array) -> Array:
        """Return the columns of a `FrameTable` for some frames (frame, y, x), as (column, frame)."""
        grid = self.grid
        known = np.isfinite(frames)
        if not known.all():
            frames = np.where(known, frames, self.filler)
        spectra, clipped_spectra = grid.spectra(frames)
        if self.has_speckles:
            shifts, _ = grid.best_shifts(clipped_spectra, self.clipped_model)
        else:
            shifts = np.zeros((len(frames), 2))
        power = grid.power(spectra)
        model_power = grid.power(self.model)
        brightness = np.sqrt(power / model_power)
        correlation = grid.overlap(spectra, self.model, shifts) / np.sqrt(power) / np.sqrt(model_power)
        # The best multiple of the median frame explains the fraction correlation^2 of a frame's power.
        noise = grid.rms_of(power * np.maximum(1 - correlation**2, 0))
        shift_x, shift_y = np.where(self.has_speckles, shifts.T, np.nan)
        return np.array([shift_x, shift_y, brightness, correlation, noise])

    def offset_of(self, image: Array) -> Point | None:
        """Return how far the star of another image is from the median frame's, or None if their speckles differ."""
        offset = np.zeros(2)
        for _ in range(2):  # the second measurement is of a smaller shift, and so more exact
            spectra = self.grid.clipped_spectra(_moved_back(image, offset)[None])
            remainder, correlation = self.grid.best_shifts(spectra, self.clipped_model)
            offset += remainder.ravel()
        if not (self.has_speckles and correlation > _SAME_SPECKLES):
            return None
        x, y = offset
        return float(x), float(y)
