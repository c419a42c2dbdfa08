"""These loops make and read cubic splines, for imaging/interpolation.py.

A stack of images is ``values`` (row, image) of float32, in which a row is a pixel, and a ``table`` (y, x) that gives
each pixel's row. The table has a `MARGIN` that mirrors the field. Row 0 holds zeros, for all pixels without a row of
their own. The images are padded to a multiple of `LANES`, which the processor works on at once.
"""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from ..types import Array
from . import compiled

LANES = 8  # float32 values in a 256-bit register
MARGIN = 2  # px; a cubic spline reads so far beyond the pixel before a place

_POLE = math.sqrt(3) - 2  # of the filter that turns samples into cubic-spline coefficients (Unser 1999)
_BLOCK = 64  # pixels that `fill` copies at once, so that both of its arrays stay in the cache
_HORIZON = 14  # samples over which that filter's response falls to 1e-8


@intrinsic
def _vector_mix(context: Any, out: Any, at: Any, values: Any, lane: Any, rows: Any, weights: Any) -> Any:
    """Set ``out.flat[at:][:LANES] = sum(w * values[r, lane:][:LANES] for r, w in zip(rows, weights))``.

    Both arrays must be C-contiguous float32. It is spelt out in vector instructions, because Numba makes a loop this
    short three times slower.
    """
    vector = ir.VectorType(ir.FloatType(), LANES)

    def write(context: Any, builder: Any, signature: Any, given: Any) -> None:
        target, source = (context.make_array(signature.args[i])(context, builder, given[i]) for i in (0, 2))

        def lanes(array: Any, index: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [index]), vector.as_pointer())

        total, width = vector([-0.0] * LANES), builder.extract_value(source.shape, 1)
        for row, weight in zip(*(cgutils.unpack_tuple(builder, each) for each in given[4:]), strict=True):
            start = builder.add(builder.mul(context.cast(builder, row, rows.dtype, numba.intp), width), given[3])
            weight, spread = context.cast(builder, weight, weights.dtype, numba.float32), vector(None)
            for i in range(LANES):
                spread = builder.insert_element(spread, weight, ir.IntType(32)(i))
            term = builder.fmul(spread, builder.load(lanes(source, start), align=4), flags=["fast"])
            total = builder.fadd(total, term, flags=["fast"])
        builder.store(total, lanes(target, given[1]), align=4)

    return numba.void(out, numba.intp, values, numba.intp, rows, weights), write


_mix: Any = _vector_mix  # it is called without its first argument


@compiled
def _mirrored(index: int, side: int) -> int:
    index = abs(index) % max(2 * side - 2, 1)
    return min(index, 2 * side - 2 - index)


@compiled
def number_pixels(pixels: Array, reach: int, table: Array) -> Array:
    """Give rows, from 1, to the pixels within ``reach`` of some ascending flat ones, and return their (y, x).

    ``table`` comes with zeros, and is filled in.
    """
    side = len(table) - 2 * MARGIN
    field = table[MARGIN:-MARGIN, MARGIN:-MARGIN]
    start, top, bottom = 0, side, 0
    for i in range(len(pixels)):  # mark a box around each run of pixels along x
        if i + 1 == len(pixels) or pixels[i + 1] != pixels[i] + 1 or pixels[i + 1] % side == 0:
            y, first = divmod(pixels[start], side)
            top, bottom = min(top, max(y - reach, 0)), min(y + reach + 1, side)
            field[max(y - reach, 0) : bottom, max(first - reach, 0) : first + i - start + reach + 1] = 1
            start = i + 1
    places = np.empty((max(bottom - top, 0) * side, 2), np.int32)
    count = 0
    for y in range(top, bottom):
        for x in range(side):
            if field[y, x]:
                places[count, 0], places[count, 1] = y, x
                count += 1
                field[y, x] = count
    for edge in (-2, -1, side, side + 1):
        for y in range(top + MARGIN, bottom + MARGIN):
            table[y, edge + MARGIN] = table[y, _mirrored(edge, side) + MARGIN]
    for edge in (-2, -1, side, side + 1):
        for x in range(len(table)):
            table[edge + MARGIN, x] = table[_mirrored(edge, side) + MARGIN, x]
    return places[:count]


@compiled
def fill(values: Array, rows: Array, images: Array) -> None:
    """Copy ``images`` (image, pixel) into the ``rows`` of those pixels."""
    pixels, count = np.uint64(len(rows)), np.uint64(len(images))  # unsigned, which spares a test for negative indices
    for start in range(np.uint64(0), pixels, np.uint64(_BLOCK)):
        for i in range(count):
            for p in range(start, min(start + np.uint64(_BLOCK), pixels)):
                values[np.uint32(rows[p]), i] = images[i, p]


@compiled
def prefilter(values: Array, table: Array, places: Array) -> None:
    """Turn the values into cubic-spline coefficients, by a recursive filter forth and back along x, and then y."""
    side, count = len(table) - 2 * MARGIN, values.shape[1]
    for axis in (1, 0):
        dy, dx = 1 - axis, axis
        for row in range(1, len(places) + 1):
            y, x = places[row - 1, 0] + MARGIN, places[row - 1, 1] + MARGIN
            if places[row - 1, axis] > 0:
                for i in range(0, count, LANES):
                    _mix(values, row * count + i, values, i, (row, np.intp(table[y - dy, x - dx])), (6.0, _POLE))
                continue
            # At the edge, the filter has already run over the mirror image.
            total = np.zeros(count, np.float32)
            for k in range(_HORIZON, -1, -1):
                other = table[y + dy * _mirrored(k, side), x + dx * _mirrored(k, side)]
                for i in range(count):
                    total[i] = values[other, i] + _POLE * total[i]
            for i in range(count):
                values[row, i] = 6 * total[i]
        for row in range(len(places), 0, -1):
            y, x = places[row - 1, 0] + MARGIN, places[row - 1, 1] + MARGIN
            end = _POLE / (_POLE**2 - 1)  # at the far edge, the next pixel is the mirror of the one before
            weights = (end, end * _POLE) if places[row - 1, axis] == side - 1 else (-_POLE, _POLE)
            for i in range(0, count, LANES):
                _mix(values, row * count + i, values, i, (row, np.intp(table[y + dy, x + dx])), weights)


@compiled
def _taps(place: float, side: int, linear: bool) -> tuple[int, Any, Any, Any, Any]:
    """Return the table's index of the first of four pixels along one axis, and their weights at a place."""
    place = abs(place)
    if not place <= side - 1:
        place = abs(side - 1 - abs(side - 1 - place % (2 * side - 2))) if place < math.inf else 0.0
    first = int(place)
    one, half = np.float32(1), np.float32(0.5)
    a = np.float32(place - first)
    b = one - a
    if linear:
        return first + MARGIN - 1, one - one, b, a, one - one
    sixth, middle = np.float32(1 / 6), np.float32(2 / 3)
    inner = middle + a * a * (half * a - one), middle + b * b * (half * b - one)
    return first + MARGIN - 1, b * b * b * sixth, inner[0], inner[1], a * a * a * sixth


@compiled
def sample(values: Array, table: Array, places: Array, linear: bool, count: int, out: Array) -> None:
    """Interpolate the first ``count`` images at places x + iy, into ``out``: flat (place, image), and `LANES` more."""
    side = len(table) - 2 * MARGIN
    for p in range(len(places)):
        x, x0, x1, x2, x3 = _taps(places[p].real, side, linear)
        y, y0, y1, y2, y3 = _taps(places[p].imag, side, linear)
        u, v = np.uint64(x), np.uint64(y)  # unsigned, so that Numba need not look for negative indices
        a, b, c = np.uint64(1), np.uint64(2), np.uint64(3)
        rows = (
            table[v, u], table[v, u + a], table[v, u + b], table[v, u + c],
            table[v + a, u], table[v + a, u + a], table[v + a, u + b], table[v + a, u + c],
            table[v + b, u], table[v + b, u + a], table[v + b, u + b], table[v + b, u + c],
            table[v + c, u], table[v + c, u + a], table[v + c, u + b], table[v + c, u + c],
        )  # fmt: skip
        weights = (
            y0 * x0, y0 * x1, y0 * x2, y0 * x3, y1 * x0, y1 * x1, y1 * x2, y1 * x3,
            y2 * x0, y2 * x1, y2 * x2, y2 * x3, y3 * x0, y3 * x1, y3 * x2, y3 * x3,
        )  # fmt: skip
        for i in range(0, count, LANES):  # what spills over is overwritten by the next place
            _mix(out, p * count + i, values, i, rows, weights)


@compiled
def touching(table: Array, places: Array) -> Array:
    """Say for each line of places (line, place) whether any lies on a pixel that has a row."""
    last = len(table) - 2 * MARGIN - 1
    found = np.zeros(len(places), np.bool_)
    for i in range(len(places)):
        for place in places[i]:
            if table[min(max(int(place.imag), 0), last) + MARGIN, min(max(int(place.real), 0), last) + MARGIN]:
                found[i] = True
                break
    return found
