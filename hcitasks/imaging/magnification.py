"""This module magnifies frames about the star for ASDI, and finds a residual's pixels in the magnified frames."""

import numpy as np
from scipy import ndimage

from ..types import Array, Point
from .derotation import offsets_of
from .geometry import middle

_NEGLIGIBLE = 1e-9  # a spline weight below this is far under float32 rounding, and is set to zero
_LEAST_GAIN = 0.05  # of a channel, so that a dark or negative one does not cause a division by nearly zero


def magnify(frames: Array, star: Point, factor: float) -> Array:
    """Magnify frames (frame, y, x) about the star with a cubic spline, keeping their size and each source's flux."""
    star_x, star_y = star
    y, x = np.indices(frames.shape[1:])
    source_y = star_y + (y - star_y) / factor
    source_x = star_x + (x - star_x) / factor
    magnified = [ndimage.map_coordinates(frame, [source_y, source_x], order=3, mode="mirror") for frame in frames]
    return np.array(magnified) / factor**2


def magnifier(side: int, centre: float, factor: float) -> Array:
    """Return the matrix (new pixel, old pixel) that magnifies about ``centre`` along one axis, with a cubic spline.

    It keeps each source's flux. A factor below one leaves zeros around the image.
    """
    sources = centre + (np.arange(side) - centre) / factor
    # Each column is the magnified image of one pixel.
    columns = np.array([ndimage.map_coordinates(pixel, [sources], order=3, mode="mirror") for pixel in np.eye(side)])
    significant = np.abs(columns) > _NEGLIGIBLE
    inside = np.abs(sources - middle(side)) <= side / 2
    return (columns * significant * inside).T / factor


def rotated_offsets(side: int, pixels: Array, angles: Array) -> Array:
    """Return where a residual's flat ``pixels`` lie in each frame, as offsets x + iy from the star (frame, pixel).

    ``side`` is the residual's width in px, and ``angles`` are the frames' parallactic angles in degrees.
    """
    rotations = np.exp(-1j * np.radians(angles))
    return rotations[:, None] * offsets_of(pixels, side)


def magnified_positions(offsets: Array, star: Point, factor: float, good: Array) -> tuple[Array, Array, Array]:
    """Return the x and y in a magnified frame of offsets x + iy from the star, and whether the frame has data there.

    It has data inside its edge, where the pixel is ``good`` (y, x) before magnification.
    """
    star_x, star_y = star
    last = len(good) - 1
    centre = last / 2
    x = star_x + factor * offsets.real
    y = star_y + factor * offsets.imag
    half_side = centre + 0.5 + 1e-9  # to the outer edge of the last pixel, with room for rounding
    has_data = np.maximum(np.abs(x - centre), np.abs(y - centre)) <= half_side
    if not good.all():
        row = np.rint(star_y + offsets.imag).astype(int).clip(0, last)
        column = np.rint(star_x + offsets.real).astype(int).clip(0, last)
        has_data &= good[row, column]
    return x.clip(-0.5, last + 0.5), y.clip(-0.5, last + 0.5), has_data


def hole_fractions(means: Array, present: Array) -> Array:
    """Return the fraction (channel, pixel) of the sum of all channels' mean frames that fills each channel's holes.

    A hole is a masked or missing pixel. It lies elsewhere in each magnified channel, so left empty it would not be
    subtracted with the star. Both arguments are magnified (channel, pixel): ``means`` are the mean frames, and
    ``present`` runs from 0 in a hole to 1 where there is data. If each channel c is a gain times one common image,

        fraction[c] = (1 - present[c]) gain[c] / sum over channels of (present gain)
    """
    # This is the average of the channels that have data, with each channel's own holes.
    average = present * means.sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    # A channel's gain is its least-squares brightness relative to that average.
    average_power = np.maximum(np.sum(average**2, axis=1), np.finfo(float).tiny)
    gains = np.sum(means * average, axis=1) / average_power
    gains = np.maximum(gains, _LEAST_GAIN)[:, None]
    total_gain = np.maximum(np.sum(present * gains, axis=0), gains.min())  # the floor is for a hole in all channels
    return (1 - present) * gains / total_gain
