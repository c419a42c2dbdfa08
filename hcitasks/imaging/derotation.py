"""This module rotates frames north up with a cubic spline.

``angles`` are the frames' parallactic angles in degrees, and ``star`` is the star's (x, y) in the frames. A residual is
the square, derotated image with the star at its middle, and ``valid`` is the mask (y, x) of its pixels that are made.
A position is the complex number x + iy, in px, so that a rotation is a multiplication.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage, sparse

from ..types import Array, Point
from . import splines
from .geometry import middle, unwrap
from .interpolation import Spline, whole_field


def offsets_of(pixels: Array, side: int) -> Array:
    """Return x + iy of some flat pixels of a residual, counted from its middle."""
    y, x = np.divmod(pixels, side)
    return x + 1j * y - middle(side) * (1 + 1j)


def sources(star: Point, angles: Array | float, offsets: Array) -> Array:
    """Return the positions (offset, ...) in frames with ``angles`` (...) that a residual's pixels come from.

    ``offsets`` are those pixels, as `offsets_of` gives them.
    """
    rotations = np.exp(-1j * np.radians(angles))
    positions = np.multiply.outer(offsets, rotations)
    positions += complex(*star)
    return positions


def _sources_by_frame(star: Point, angles: Array, valid: Array) -> Iterator[Array]:
    """Yield, for each frame, the positions that the residual's valid pixels come from."""
    offsets = offsets_of(np.flatnonzero(valid), len(valid))
    return (sources(star, angle, offsets) for angle in angles)


def derotate(frames: Array, angles: Array, star: Point, valid: Array, order: int = 3) -> Array:
    """Derotate frames (frame, y, x) with SciPy's spline of this ``order``, and return (frame, valid pixel)."""
    derotated = []
    for frame, positions in zip(frames, _sources_by_frame(star, angles, valid), strict=True):
        coordinates = [positions.imag, positions.real]
        derotated.append(ndimage.map_coordinates(frame, coordinates, order=order, mode="mirror"))
    return np.array(derotated)


def derotate_many(cubes: Array, angles: Array, star: Point, valid: Array) -> Iterator[Array]:
    """Derotate several float32 cubes (frame, cube, pixel) at once, so that each frame's spline weights serve all.

    Yields (valid pixel, cube) for each frame.
    """
    for images, positions in zip(cubes, _sources_by_frame(star, angles, valid), strict=True):
        yield Spline(images, whole_field(len(valid))).at(positions)


def coverage(good: Array, angles: Array, star: Point, valid: Array) -> Array:
    """Return, for each valid pixel of a residual, the fraction of its signal that comes from good frame pixels.

    That is the mean over frames of the derotated mask ``good`` (y, x).
    """
    # Angles within a quarter of a pixel at the edge form a group, for which the mask is derotated once.
    step = np.degrees(0.5 / len(valid))
    wrapped = angles % 360
    _, group_of_frame = np.unique(np.rint(wrapped / step), return_inverse=True)
    group_sizes = np.bincount(group_of_frame)
    group_angles = np.bincount(group_of_frame, wrapped) / group_sizes
    spline = ndimage.spline_filter(good.astype(float), 3, mode="mirror")
    total = np.zeros(np.count_nonzero(valid))
    for n_frames, positions in zip(group_sizes, _sources_by_frame(star, group_angles, valid), strict=True):
        coordinates = [positions.imag, positions.real]
        total += n_frames * ndimage.map_coordinates(spline, coordinates, order=3, mode="mirror", prefilter=False)
    return total / len(angles)


def node_weights(angles: Array, nodes: Array) -> sparse.csr_array:
    """Return the matrix (frame, node) that divides each frame linearly between the two node angles around its own.

    Only the nodes then need derotating. They are in degrees, and must be ascending.
    """
    index = np.interp(angles, nodes, np.arange(len(nodes)))  # fractional
    index = index.clip(0, len(nodes) - 1 - 1e-9)  # so that there is always a node above
    lower = index.astype(int)
    upper = lower + 1
    weights = np.column_stack([upper - index, index - lower])
    return splines.stencil_matrix(np.column_stack([lower, upper]), weights, len(nodes))


def spread_over_angles(angles: Array, n_frames: int) -> Array:
    """Return the indices of up to ``n_frames`` frames that span the rotation, whatever order the frames come in."""
    # The angles are rounded so that equal ones keep their order, even if unwrapping has changed their last digits.
    by_angle = np.argsort(unwrap(angles).round(9), kind="stable")
    ranks = np.linspace(0, len(by_angle) - 1, n_frames).round().astype(int)
    return by_angle[np.unique(ranks)]
