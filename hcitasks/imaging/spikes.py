"""This module finds hot pixels and cosmic rays: spikes far above the noise, and far sharper than the optics allow.

The sharpness is judged against the fine structure that a median filter leaves, as in van Dokkum 2001 (PASP 113, 1420).
A point source of any brightness has fine structure in proportion, so it is never taken for a spike.
"""

import math
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from ..types import Array
from .medians import median_of_rows

_REACH = 4  # px around a pixel that its test reads; the box of 9 x 9 is chosen to give a steady local noise
#: times the sharpness of the narrowest true source; a margin that favours keeping planets over finding spikes
_SAFETY = 2.0
#: fraction of the brightest broad feature nearby that a spike must exceed; chosen to spare a bright source's rings
_WINGS = 0.03
_MAD = 1.4826  # a Gaussian's standard deviation over its median absolute value
_FIRST_CUT = 4.5  # times the local mean roughness; chosen to pass few pixels of noise, and to be below every threshold
_FRAMES_FOR_NOISE = 15  # that are sampled for a pixel's noise over time; chosen as enough for a median
_FRAMES_FOR_STATIC = 5  # of a batch, whose median is the static pattern; it ignores a spike in up to two of them
_FLOAT32_ROUNDING = 1e-7  # relative


def _sharpness(patches: Array) -> tuple[Array, Array]:
    """Return the middle pixel's excess over its neighbours in patches (patch, 9, 9), and the fine structure there.

    The fine structure is the largest deviation from a plane among the middle 5 x 5 pixels, after a 3 x 3 median filter.
    """
    neighbourhoods = sliding_window_view(patches[:, 1:-1, 1:-1], (3, 3), axis=(1, 2))  # (patch, 5, 5, 3, 3)
    smooth = np.median(neighbourhoods, axis=(3, 4)).reshape(-1, 25)
    y, x = np.indices((5, 5)).reshape(2, 25)
    plane = np.array([np.ones(25), y, x]).T
    onto_plane = plane @ np.linalg.pinv(plane)  # the projection that a least-squares fit makes
    structure = smooth - smooth @ onto_plane
    excess = patches[:, _REACH, _REACH] - smooth[:, 25 // 2]
    return excess, np.abs(structure).max(axis=1)


@cache
def _sharpest_source(fwhm: float) -> float:
    """Return the largest ratio of excess to fine structure that a source somewhat narrower than the PSF can have.

    It is measured on Gaussians that are centred at every quarter of a pixel, and is at least 1.
    """
    steps = np.arange(-_REACH, _REACH + 1)
    width = np.clip(0.85 * fwhm, 0.8, 3)  # their FWHM in px
    profiles = [np.exp2(-4 * ((steps - shift) / width) ** 2) for shift in (0, 0.25, 0.5, 0.75)]
    sources = np.array([np.outer(along_y, along_x) for along_y in profiles for along_x in profiles])
    excess, structure = _sharpness(sources)
    return float(max((excess / structure).max(), 1))


def _roughness(images: Array) -> Array:
    """Return each pixel's absolute deviation from the mean of its four neighbours, in images (image, y, x)."""
    padded = np.pad(images, ((0, 0), (1, 1), (1, 1)), mode="reflect")
    # The steps are in place, to spare copies of the images.
    out = padded[:, 1:-1, 2:] + padded[:, 1:-1, :-2]
    out += padded[:, 2:, 1:-1]
    out += padded[:, :-2, 1:-1]
    out *= -0.25
    out += images
    return np.abs(out, out=out)


def _mirrored(indices: Array, size: int) -> Array:
    """Reflect the indices that lie beyond either end of an axis of ``size`` px back into it."""
    last = size - 1
    reflected = last - np.abs(last - np.abs(indices))
    return reflected.clip(0)


def _around(images: Array, frame: Array, y: Array, x: Array, reach: int) -> Array:
    """Cut out patches (..., row, column) that extend ``reach`` px from each (frame, y, x), mirrored at the edges."""
    _, ny, nx = images.shape
    steps = np.arange(-reach, reach + 1)
    rows = _mirrored(y[..., None] + steps, ny)
    columns = _mirrored(x[..., None] + steps, nx)
    return images[frame[..., None, None], rows[..., :, None], columns[..., None, :]]


def _box(image: Array, y: int, x: int, reach: int) -> Array:
    """Return the part of an image within ``reach`` px of a pixel along each axis, cut off at the edges."""
    rows = slice(max(y - reach, 0), y + reach + 1)
    columns = slice(max(x - reach, 0), x + reach + 1)
    return image[rows, columns]


def _brightest_broad_feature(image: Array, y: int, x: int, fwhm: float) -> float:
    """Return the height of the brightest feature at least 3 px wide within 4.5 FWHM of a pixel."""
    nearby = _box(image, y, x, math.ceil(4.5 * fwhm))
    return ndimage.minimum_filter(nearby, 3).max()


def _spread_indices(length: int, most: int) -> Array:
    """Return up to ``most`` indices that are spread evenly over a sequence of this length."""
    return np.linspace(0, length - 1, min(length, most)).astype(int)


def _local_roughness(roughness: Array, frame: Array, y: Array, x: Array) -> Array:
    """Return the median of ``roughness`` (frame, y, x) around each of some samples, as a measure of their noise."""
    over_space = np.median(_around(roughness, frame, y, x, _REACH), axis=(1, 2))
    if len(roughness) <= 2:
        return over_space
    # Photon noise changes from pixel to pixel, which only time shows.
    times = _spread_indices(len(roughness), _FRAMES_FOR_NOISE)
    neighbourhoods = _around(roughness, times, y[:, None], x[:, None], 1)  # (sample, time, 3, 3)
    over_time = np.median(neighbourhoods, axis=1).reshape(-1, 9)
    # A hot pixel makes itself and its four neighbours rough, so the fourth lowest of the nine is free of it.
    fourth_lowest = np.sort(over_time, axis=1)[:, 3]
    return np.maximum(over_space, fourth_lowest)


def find_spikes(images: Array, fwhm: float, threshold: float, least_noise: float = 0.0) -> Array:
    """Return a row (image, y, x) for each bright or dark spike in finite images (image, y, x).

    A spike's excess over its neighbours is more than ``threshold`` times the local noise, plus what a true source of
    this ``fwhm`` (px) could explain. The noise is taken to be at least ``least_noise``.
    """
    roughness = _roughness(images)
    typical = ndimage.uniform_filter(roughness.mean(axis=0), 2 * _REACH + 1)
    # A cheap, loose cut comes first, so that few pixels need the medians below.
    suspects = np.flatnonzero(roughness > _FIRST_CUT * np.maximum(typical, least_noise))
    if not len(suspects):
        return np.empty((0, 3), int)
    frame, y, x = np.unravel_index(suspects, roughness.shape)
    excess, structure = _sharpness(_around(images, frame, y, x, _REACH).astype(float))
    noise = np.maximum(_MAD * _local_roughness(roughness, frame, y, x), least_noise)
    from_source = _SAFETY * _sharpest_source(fwhm) * structure
    heights = np.abs(excess)
    is_spike = heights > threshold * noise + from_source
    # The wings of a very bright source may be of any shape.
    for i in np.flatnonzero(is_spike):
        nearby = _brightest_broad_feature(images[frame[i]], y[i], x[i], fwhm)
        is_spike[i] = heights[i] > _WINGS * nearby
    return np.column_stack([frame, y, x])[is_spike]


def from_nearest(image: Array, good: Array) -> Array:
    """Return the image with each pixel that is not ``good`` replaced by the nearest one that is."""
    if good.all():
        return image
    rows, columns = ndimage.distance_transform_edt(~good, return_distances=False, return_indices=True)
    return image[rows, columns]


def hot_pixels(image: Array, good: Array, fwhm: float, threshold: float = 10.0) -> Array:
    """Return the mask of the bright spikes among an image's ``good`` pixels. ``threshold`` is in units of the noise."""
    filled = from_nearest(image, good)
    spikes = find_spikes(filled[None], fwhm, threshold, least_noise=_FLOAT32_ROUNDING * np.ptp(filled))
    is_bright = np.zeros(image.shape, bool)
    for _, y, x in spikes:
        is_bright[y, x] = filled[y, x] > np.median(_box(filled, y, x, 1))
    return is_bright & good


def _rounding_noise(frame: Array) -> float:
    """Return the least noise that a frame can have: half a count in whole numbers, and else float32 rounding."""
    finite = np.nan_to_num(frame, posinf=0, neginf=0)
    if (finite == np.rint(finite)).all():
        return 0.5
    return _FLOAT32_ROUNDING * float(np.abs(finite).max())


class SpikeFinder:
    """A SpikeFinder finds a sequence's spikes a few frames at a time, after subtracting the static pattern."""

    def __init__(self, n_frames: int, fwhm: float) -> None:
        self.fwhm = fwhm
        # A spike is diluted by the root of the number of frames, and one that cannot become a candidate is left alone.
        self.threshold = float(np.clip(4 * math.sqrt(n_frames), 11, 13))
        self.static: Array | None = None
        self.frames_seen = 0
        self.found = np.empty((0, 3), int)  # rows of (frame, y, x)

    def blank_out(self, batch: Array) -> None:
        """Make the spikes of the next frames (frame, y, x) NaN, in place, and add them to ``found``."""
        # The median of one or two frames would hold their spikes, so such a batch takes the last static pattern.
        if len(batch) > 2 or self.static is None:
            sample = batch[_spread_indices(len(batch), _FRAMES_FOR_STATIC)]
            self.static = median_of_rows(np.moveaxis(sample, 0, -1).copy())
        with np.errstate(invalid="ignore"):
            changes = batch - self.static
        np.copyto(changes, 0, where=~np.isfinite(changes))
        least_noise = _rounding_noise(batch[0])
        spikes = find_spikes(changes, self.fwhm, self.threshold, least_noise)
        if len(spikes):
            # A cosmic ray's brighter pixels hide its fainter ones, so they are removed for a second search.
            frame, y, x = spikes.T
            changes[frame, y, x] = np.median(_around(changes, frame, y, x, 2), axis=(1, 2))
            fainter = find_spikes(changes, self.fwhm, self.threshold, least_noise)
            spikes = np.unique(np.vstack([spikes, fainter]), axis=0)
        frame, y, x = spikes.T
        batch[frame, y, x] = np.nan
        in_sequence = np.column_stack([frame + self.frames_seen, y, x])
        self.found = np.vstack([self.found, in_sequence])
        self.frames_seen += len(batch)
