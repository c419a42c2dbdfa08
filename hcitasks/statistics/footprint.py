"""This module defines a fake planet's footprint: its ring and its stamp, the only pixels that its limit can read.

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
    """Return four times each flat pixel's squared distance from the middle, which is an integer."""
    offsets = (2 * np.arange(side, dtype=np.int32) - (side - 1)) ** 2
    return np.add.outer(offsets, offsets).ravel()


@lru_cache(maxsize=16)
def _ring(side: int, fwhm: float, separation: float) -> Array:
    """Return the flat pixels that an aperture one FWHM wide can touch anywhere at this separation."""
    # These are twice the radii. The 1.5 is 0.75 px, just over half of a pixel's diagonal.
    inner = max(2 * separation - fwhm - 1.5, 0)
    outer = 2 * separation + fwhm + 1.5
    return np.flatnonzero((_squares(side) >= math.floor(inner * inner)) & (_squares(side) <= math.ceil(outer * outer)))


def reach(fwhm: float) -> int:
    """Return how many px the stamp extends from its middle pixel, along x and y."""
    return math.ceil(2 * fwhm) + 1


def stamp(side: int, fwhm: float, separation: float, position_angle: float) -> tuple[Array, Array]:
    """Return the rows and columns of a planet's stamp, which broadcast to a square and may lie off the edge."""
    # The extra millionth makes a planet midway between two pixels round the same way on every machine.
    x, y = (math.floor(value + 0.500001) for value in locate(side, separation, position_angle))
    steps = np.arange(-reach(fwhm), reach(fwhm) + 1)
    return (y + steps)[:, None], (x + steps)[None]


def pixels(side: int, fwhm: float, separation: float, position_angle: float) -> Array:
    """Return the flat indices of a planet's footprint, in ascending order."""
    rows, columns = (line[(line >= 0) & (line < side)] for line in stamp(side, fwhm, separation, position_angle))
    return np.union1d(_ring(side, fwhm, separation), np.add.outer(rows * side, columns))


def most_pixels(side: int, fwhm: float, separation: float) -> int:
    """Return an upper bound on the number of pixels in a footprint, at any position angle."""
    return len(_ring(side, fwhm, separation)) + (2 * reach(fwhm) + 1) ** 2


def serves(measurement: Measurement, fwhm: float) -> bool:
    """Say whether a footprint made for this FWHM holds every pixel that a measurement reads."""
    searched = measurement.search if measurement.signal != "fixed" else 0
    return (
        measurement.fwhm == fwhm
        and measurement.off_middle == (0, 0)
        and searched + measurement.radius <= reach(fwhm) - 1
    )
