"""This module injects fake planets, by placing the PSF between pixels.

The shift kernel is a sinc under a Gaussian window. It is more accurate than a cubic spline, it has
a short reach, and it is smooth in the shift, so a planet's track has the low rank that the fast
engine relies on. Both engines use it, and so see the same planet.
"""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..types import Array, Point
from .geometry import direction

REACH = 10  # px; the kernel is below 1e-7 beyond this
_WINDOW = 2.0  # px, the Gaussian's standard deviation; a wider one is closer to a pure sinc, but reaches further
_BATCH = 256  # stamps made at once; chosen to bound the memory that a long sequence takes


def _shift_matrices(shifts: Array, size: int, margin: int) -> Array:
    """Return for each shift (px) the matrix (size + 2 margin, size) that moves a vector by it, and pads the vector.

    The entry for input pixel j and output pixel i is the kernel at ``i - margin - j - shift``. It depends only on
    i - j, so the kernel is evaluated once for each difference, and each row is a reversed window of those values.
    """
    differences = np.arange(-(size - 1) - margin, size + margin)
    offsets = differences - shifts[:, None]
    window = np.exp(-0.5 * (offsets / _WINDOW) ** 2)
    within_reach = np.abs(offsets) < REACH + 1
    kernel = np.sinc(offsets) * window * within_reach
    rows = sliding_window_view(kernel, size, axis=1)
    return np.ascontiguousarray(rows[..., ::-1])


def shifted(image: Array, dx: Array, dy: Array, margin: int = 0) -> Array:
    """Return a copy of ``image`` moved by each small (dx, dy) in px, with ``margin`` more pixels on every side."""
    ny, nx = image.shape
    along_y = _shift_matrices(dy, ny, margin)
    along_x = _shift_matrices(dx, nx, margin)
    return along_y @ image @ along_x.transpose(0, 2, 1)


def track(star: Point, separation: float, position_angle: float, angles: Array) -> Array:
    """Return the (x, y) of a source at (px, degrees) in frames with these parallactic angles, as (2, frame)."""
    star_x, star_y = star
    theta = direction(position_angle) - np.radians(angles)
    x = star_x + separation * np.cos(theta)
    y = star_y + separation * np.sin(theta)
    return np.array([x, y])


def stamps(psf: Array, positions: Array, flux: float | Array = 1.0) -> Iterator[tuple[Array, int, int]]:
    """Yield for each frame a stamp of the PSF times its ``flux``, and the x and y of the stamp's first pixel.

    ``positions`` (2, frame) are the source's x and y. The PSF is an odd square, centred on its middle pixel.
    """
    _, n_frames = positions.shape
    nearest = np.rint(positions).astype(int)
    subpixel = positions - nearest
    corners = nearest - len(psf) // 2 - REACH
    fluxes = np.broadcast_to(flux, n_frames)
    for start in range(0, n_frames, _BATCH):
        batch = slice(start, start + _BATCH)
        dx, dy = subpixel[:, batch]
        images = shifted(psf, dx, dy, REACH) * fluxes[batch, None, None]
        first_x, first_y = corners[:, batch].tolist()
        yield from zip(images, first_x, first_y, strict=True)


def overlap(first: int, size: int, side: int) -> tuple[slice, slice]:
    """Return the slices of a frame and of a stamp that coincide along one axis.

    The frame has ``side`` px. The stamp has ``size`` px, and starts at the frame's pixel ``first``.
    """
    low = min(max(first, 0), side)
    high = max(min(first + size, side), low)
    return slice(low, high), slice(low - first, high - first)


def add_psf(frames: Array, psf: Array, positions: Array, flux: float | Array = 1.0) -> None:
    """Add the PSF times ``flux`` to each frame at its own (x, y), in place. What falls off the edge is lost."""
    for frame, (stamp, x, y) in zip(frames, stamps(psf, positions, flux), strict=True):
        ny, nx = frame.shape
        rows, stamp_rows = overlap(y, len(stamp), ny)
        columns, stamp_columns = overlap(x, len(stamp), nx)
        frame[rows, columns] += stamp[stamp_rows, stamp_columns]


def flux_ratio(contrast: float | Array) -> Array:
    """Convert a contrast in magnitudes to the planet's flux over the star's."""
    return 10 ** (-0.4 * np.asarray(contrast, float))
