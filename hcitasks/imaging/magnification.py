"""Frames magnified about the star, and where a residual's pixels lie in them."""

import numpy as np
from scipy import ndimage

from ..types import Array, Point
from .geometry import middle


def magnify(frames: Array, star: Point, factor: float) -> Array:
    """Frames (frame, y, x) by a cubic spline, at the same size, and with each source's flux kept."""
    y, x = np.indices(frames.shape[1:])
    sources = [star[1] + (y - star[1]) / factor, star[0] + (x - star[0]) / factor]
    return np.array([ndimage.map_coordinates(frame, sources, order=3, mode="mirror") for frame in frames]) / factor**2


def magnifier(side: int, centre: float, factor: float) -> Array:
    """The matrix that does that along one axis. A factor below one leaves zeros around the image."""
    sources = centre + (np.arange(side) - centre) / factor
    columns = np.array([ndimage.map_coordinates(unit, [sources], order=3, mode="mirror") for unit in np.eye(side)])
    return (columns * (np.abs(columns) > 1e-9) * (np.abs(sources - middle(side)) <= side / 2)).T / factor


def turned_offsets(side: int, pixels: Array, angles: Array) -> Array:
    """From the star in each frame to some flat pixels of the residual, as complex (frame, pixel)."""
    y, x = np.divmod(pixels, side)
    return np.exp(-1j * np.radians(angles))[:, None] * (x + 1j * y - middle(side) * (1 + 1j))


def magnified_places(offsets: Array, star: Point, factor: float, good: Array) -> tuple[Array, Array, Array]:
    """x and y of such offsets in a magnified frame, and whether it sees them: inside its edge, and on ``good`` data."""
    last = len(good) - 1
    x, y = star[0] + factor * offsets.real, star[1] + factor * offsets.imag
    seen = np.maximum(np.abs(x - last / 2), np.abs(y - last / 2)) <= last / 2 + 0.5 + 1e-9
    if not good.all():
        row, column = (np.rint(v).astype(int).clip(0, last) for v in (star[1] + offsets.imag, star[0] + offsets.real))
        seen &= good[row, column]
    return x.clip(-0.5, last + 0.5), y.clip(-0.5, last + 0.5), seen


def hole_shares(means: Array, present: Array) -> Array:
    """(channel, pixel): the share of the sum of all channels' mean frames that fills each one's holes.

    A hole lies elsewhere in each magnified channel, so left empty it would not be subtracted with the star. Both
    arguments are magnified (channel, pixel): the mean frames, and how far each pixel holds data.
    """
    shown = present * means.sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    gains = np.sum(means * shown, axis=1) / np.maximum(np.sum(shown**2, axis=1), np.finfo(float).tiny)
    gains = np.maximum(gains, 0.05)[:, None]
    return (1 - present) * gains / np.maximum(np.sum(present * gains, axis=0), gains.min())
