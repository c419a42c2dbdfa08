"""These loops make and read cubic splines, for imaging/interpolation.py.

A stack of images is ``values`` (row, image) of float32, in which a row is a pixel, and a ``table`` (y, x) that gives
each pixel's row. The table has a `MARGIN` that mirrors the field. Row 0 holds zeros, for all pixels without a row of
their own. The images are padded to a multiple of `LANES`, which the processor works on at once.

Indices in the innermost loops are unsigned. That spares Numba's test for negative ones, which prevents vector code.
"""

import math
from typing import Any

import numpy as np

from ..types import Array
from . import compiled, compiled_with_fma

LANES = 8  # float32 values in a 256-bit register
MARGIN = 2  # px; a cubic spline reads so far beyond the pixel before a position

_POLE = math.sqrt(3) - 2  # of the filter that converts samples to cubic-spline coefficients (Unser 1999)
_GAIN = 6.0  # of that filter: (1 - pole) (1 - 1 / pole)
_HORIZON = 14  # samples over which that filter's response falls to 1e-8
_BLOCK = 64  # pixels that `fill` copies at once, so that both of its arrays stay in the cache


@compiled
def _mirrored(index: int, side: int) -> int:
    """Reflect an index at the first and last pixel of an axis, until it lies on the axis."""
    period = 2 * side - 2
    index = abs(index) % max(period, 1)
    return min(index, period - index)


@compiled
def number_pixels(pixels: Array, reach: int, table: Array) -> Array:
    """Give rows, from 1, to the pixels within ``reach`` px of some ascending flat ones, and return their (y, x).

    ``table`` comes with zeros, and is filled in.
    """
    side = len(table) - 2 * MARGIN
    field = table[MARGIN:-MARGIN, MARGIN:-MARGIN]

    # Mark a box around each run of pixels along x, and note the range of y that is marked.
    run_start = 0
    top = side
    bottom = 0
    for i in range(len(pixels)):
        is_last = i + 1 == len(pixels)
        if is_last or pixels[i + 1] != pixels[i] + 1 or pixels[i + 1] % side == 0:
            y, first_x = divmod(pixels[run_start], side)
            last_x = first_x + i - run_start
            box_top = max(y - reach, 0)
            top = min(top, box_top)
            bottom = min(y + reach + 1, side)
            field[box_top:bottom, max(first_x - reach, 0) : last_x + reach + 1] = 1
            run_start = i + 1

    positions = np.empty((max(bottom - top, 0) * side, 2), np.int32)
    n_rows = 0
    for y in range(top, bottom):
        for x in range(side):
            if field[y, x]:
                positions[n_rows, 0] = y
                positions[n_rows, 1] = x
                n_rows += 1
                field[y, x] = n_rows

    margins = (-2, -1, side, side + 1)
    for outside in margins:
        for y in range(top + MARGIN, bottom + MARGIN):
            table[y, outside + MARGIN] = table[y, _mirrored(outside, side) + MARGIN]
    for outside in margins:
        for x in range(len(table)):
            table[outside + MARGIN, x] = table[_mirrored(outside, side) + MARGIN, x]
    return positions[:n_rows]


@compiled
def fill(values: Array, rows: Array, images: Array) -> None:
    """Copy ``images`` (image, pixel) into the ``rows`` of those pixels."""
    n_pixels = np.uint64(len(rows))
    block = np.uint64(_BLOCK)
    for start in range(np.uint64(0), n_pixels, block):
        for image in range(np.uint64(len(images))):
            for pixel in range(start, min(start + block, n_pixels)):
                values[np.uint32(rows[pixel]), image] = images[image, pixel]


@compiled_with_fma
def _step_forwards(values: Array, row: int, previous: int) -> None:
    """Compute the ``c[k]`` of `prefilter` for all images."""
    for image in range(np.uint64(values.shape[1])):
        values[row, image] = np.float32(_GAIN) * values[row, image] + np.float32(_POLE) * values[previous, image]


@compiled_with_fma
def _step_backwards(values: Array, row: int, following: int, weight: float, own_weight: float) -> None:
    """Compute the ``d[k]`` of `prefilter` for all images: ``weight d[k + 1] + own_weight c[k]``."""
    for image in range(np.uint64(values.shape[1])):
        values[row, image] = np.float32(weight) * values[following, image] + np.float32(own_weight) * values[row, image]


@compiled
def prefilter(values: Array, table: Array, positions: Array) -> None:
    """Convert the values to cubic-spline coefficients in place, by a recursive filter along x and then along y.

    ``positions`` holds the (y, x) of the rows from 1 on. With the samples ``s`` along an axis (Unser 1999):

        forwards:   c[k] = gain s[k] + pole c[k - 1]
        backwards:  d[k] = pole (d[k + 1] - c[k])
    """
    side = len(table) - 2 * MARGIN
    n_images = values.shape[1]
    edge_gain = _POLE / (_POLE**2 - 1)
    for axis in (1, 0):
        dy, dx = 1 - axis, axis
        for row in range(1, len(positions) + 1):
            y = positions[row - 1, 0] + MARGIN
            x = positions[row - 1, 1] + MARGIN
            if positions[row - 1, axis] > 0:
                _step_forwards(values, np.uint64(row), np.uint64(table[y - dy, x - dx]))
                continue
            # At the edge, the filter has already run over the mirror image.
            total = np.zeros(n_images, np.float32)
            for distance in range(_HORIZON, -1, -1):
                steps = _mirrored(distance, side)
                source = table[y + dy * steps, x + dx * steps]
                for image in range(n_images):
                    total[image] = values[source, image] + _POLE * total[image]
            for image in range(n_images):
                values[row, image] = _GAIN * total[image]
        for row in range(len(positions), 0, -1):
            y = positions[row - 1, 0] + MARGIN
            x = positions[row - 1, 1] + MARGIN
            following = np.uint64(table[y + dy, x + dx])
            if positions[row - 1, axis] == side - 1:  # at the far edge, the next pixel is the mirror of the one before
                _step_backwards(values, np.uint64(row), following, edge_gain * _POLE, edge_gain)
            else:
                _step_backwards(values, np.uint64(row), following, _POLE, -_POLE)


@compiled
def _taps(position: float, side: int, linear: bool) -> tuple[int, Any, Any, Any, Any]:
    """Return the table's index of the first of the four pixels around a position on one axis, and their weights.

    The cubic B-spline at a distance ``d`` is ``2/3 - d^2 + d^3 / 2`` below 1 px, and ``(2 - d)^3 / 6`` below 2 px.
    """
    last = side - 1
    position = abs(position)
    if not position < math.inf:  # the loops check no bounds, so even NaN has to give an index on the field
        position = 0.0
    elif position > last:
        position = abs(last - abs(last - position % (2 * last)))
    pixel_before = int(position)
    first = pixel_before - 1 + MARGIN
    one = np.float32(1)
    behind = np.float32(position - pixel_before)  # the distances to the two nearest pixels
    ahead = one - behind
    if linear:
        return first, np.float32(0), ahead, behind, np.float32(0)
    half = np.float32(0.5)
    sixth = np.float32(1 / 6)
    peak = np.float32(2 / 3)
    return (
        first,
        ahead * ahead * ahead * sixth,
        peak + behind * behind * (half * behind - one),
        peak + ahead * ahead * (half * ahead - one),
        behind * behind * behind * sixth,
    )


@compiled
def _four_rows(table: Array, y: int, x: int) -> tuple[Any, Any, Any, Any]:
    """Return the rows of the four pixels along x that start at the table's index (y, x)."""
    line = np.uint64(y)
    return (
        np.uint32(table[line, np.uint64(x)]),
        np.uint32(table[line, np.uint64(x + 1)]),
        np.uint32(table[line, np.uint64(x + 2)]),
        np.uint32(table[line, np.uint64(x + 3)]),
    )


@compiled_with_fma
def _add_four(total: Any, values: Array, image: int, rows: Any, along_x: Any, along_y: Any) -> Any:
    """Add an image's values in four ``rows`` to a total, each weighted by its ``along_x`` times the one ``along_y``."""
    total += along_y * along_x[0] * values[rows[0], image]
    total += along_y * along_x[1] * values[rows[1], image]
    total += along_y * along_x[2] * values[rows[2], image]
    total += along_y * along_x[3] * values[rows[3], image]
    return total


@compiled
def sample(values: Array, table: Array, positions: Array, linear: bool, n_images: int, out: Array) -> None:
    """Interpolate the first ``n_images`` images at positions x + iy, into ``out``, which is flat (position, image).

    Each value is a weighted sum of 4 x 4 pixels. They are spelt out, so that the loop over images becomes vector code.
    """
    side = len(table) - 2 * MARGIN
    for i in range(len(positions)):
        x, x0, x1, x2, x3 = _taps(positions[i].real, side, linear)
        y, y0, y1, y2, y3 = _taps(positions[i].imag, side, linear)
        along_x = (x0, x1, x2, x3)
        rows0 = _four_rows(table, y, x)
        rows1 = _four_rows(table, y + 1, x)
        rows2 = _four_rows(table, y + 2, x)
        rows3 = _four_rows(table, y + 3, x)
        start = np.uint64(i * n_images)
        for image in range(np.uint64(n_images)):
            total = _add_four(np.float32(0), values, image, rows0, along_x, y0)
            total = _add_four(total, values, image, rows1, along_x, y1)
            total = _add_four(total, values, image, rows2, along_x, y2)
            out[start + image] = _add_four(total, values, image, rows3, along_x, y3)


@compiled
def touching(table: Array, positions: Array) -> Array:
    """Say for each line of positions x + iy (line, position) whether any lies on a pixel that has a row."""
    last = len(table) - 2 * MARGIN - 1
    found = np.zeros(len(positions), np.bool_)
    for line in range(len(positions)):
        for position in positions[line]:
            y = min(max(int(position.imag), 0), last)
            x = min(max(int(position.real), 0), last)
            if table[y + MARGIN, x + MARGIN]:
                found[line] = True
                break
    return found
