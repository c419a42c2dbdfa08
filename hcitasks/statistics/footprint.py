"""The pixels of a residual that a fake planet's limit can read: its ring, and a stamp around it.

The store keeps values without their pixels, so these definitions are part of its format. They compare integers, which
gives the same pixels on every machine.
"""

import math
from functools import lru_cache

import numpy as np

from ..imaging.geometry import locate
from ..types import Array
from .t_statistic import Measurement


@lru_cache(maxsize=2)
def _squares(side: int) -> Array:
    """Four times each pixel's squared distance from the middle, flat."""
    offsets = (2 * np.arange(side, dtype=np.int32) - (side - 1)) ** 2
    return np.add.outer(offsets, offsets).ravel()


@lru_cache(maxsize=16)
def _ring(side: int, fwhm: float, separation: float) -> Array:
    inner = max(2 * separation - fwhm - 1.5, 0)
    outer = 2 * separation + fwhm + 1.5
    return np.flatnonzero((_squares(side) >= math.floor(inner * inner)) & (_squares(side) <= math.ceil(outer * outer)))


def reach(fwhm: float) -> int:
    """Of the stamp from its middle pixel, along x and y."""
    return math.ceil(2 * fwhm) + 1


def stamp(side: int, fwhm: float, separation: float, position_angle: float) -> tuple[Array, Array]:
    """Its rows and columns, which broadcast to a square, and may lie off the edge."""
    x, y = (math.floor(value + 0.500001) for value in locate(side, separation, position_angle))
    steps = np.arange(-reach(fwhm), reach(fwhm) + 1)
    return (y + steps)[:, None], (x + steps)[None]


def pixels(side: int, fwhm: float, separation: float, position_angle: float) -> Array:
    """Flat and ascending."""
    rows, columns = (line[(line >= 0) & (line < side)] for line in stamp(side, fwhm, separation, position_angle))
    return np.union1d(_ring(side, fwhm, separation), np.add.outer(rows * side, columns))


def most_pixels(side: int, fwhm: float, separation: float) -> int:
    """At any position angle."""
    return len(_ring(side, fwhm, separation)) + (2 * reach(fwhm) + 1) ** 2


def serves(how: Measurement, fwhm: float) -> bool:
    """Whether a footprint for this FWHM holds all that a measurement reads."""
    searched = how.search if how.signal != "fixed" else 0
    return how.fwhm == fwhm and how.off_middle == (0, 0) and searched + how.radius <= reach(fwhm) - 1
