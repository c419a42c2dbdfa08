"""This module defines a fake planet's footprint: its ring and its stamp, the only pixels that its limit can read.

The ring holds the noise apertures at the planet's separation, and the stamp is a square around the planet. Images are
``side`` px wide, with the star in the middle. ``fwhm`` and ``separation`` are in px, and position angles in degrees.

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
def _squared_diameters(side: int) -> Array:
    """Return the square of twice each flat pixel's distance from the middle, which is an integer."""
    offsets = (2 * np.arange(side, dtype=np.int32) - (side - 1)) ** 2
    return np.add.outer(offsets, offsets).ravel()


@lru_cache(maxsize=16)
def _ring(side: int, fwhm: float, separation: float) -> Array:
    """Return the flat pixels that an aperture one FWHM wide can touch anywhere at this separation."""
    # These are diameters. The 1.5 adds 0.75 px to a radius, just over half of a pixel's diagonal.
    inner = max(2 * separation - fwhm - 1.5, 0)
    outer = 2 * separation + fwhm + 1.5
    squares = _squared_diameters(side)
    is_in_ring = (squares >= math.floor(inner * inner)) & (squares <= math.ceil(outer * outer))
    return np.flatnonzero(is_in_ring)


def reach(fwhm: float) -> int:
    """Return how many px the stamp extends from its middle pixel, along x and y."""
    return math.ceil(2 * fwhm) + 1


def stamp(side: int, fwhm: float, separation: float, position_angle: float) -> tuple[Array, Array]:
    """Return the rows and columns of a planet's stamp, which broadcast to a square and may lie off the edge."""
    x, y = locate(side, separation, position_angle)
    # The extra millionth makes a planet midway between two pixels round the same way on every machine.
    column = math.floor(x + 0.500001)
    row = math.floor(y + 0.500001)
    steps = np.arange(-reach(fwhm), reach(fwhm) + 1)
    return (row + steps)[:, None], (column + steps)[None]


def pixels(side: int, fwhm: float, separation: float, position_angle: float) -> Array:
    """Return the flat indices of a planet's footprint, in ascending order."""
    rows, columns = stamp(side, fwhm, separation, position_angle)
    rows = rows[(rows >= 0) & (rows < side)]
    columns = columns[(columns >= 0) & (columns < side)]
    stamp_pixels = np.add.outer(rows * side, columns)
    return np.union1d(_ring(side, fwhm, separation), stamp_pixels)


def most_pixels(side: int, fwhm: float, separation: float) -> int:
    """Return an upper bound on the number of pixels in a footprint, at any position angle."""
    return len(_ring(side, fwhm, separation)) + (2 * reach(fwhm) + 1) ** 2


def covers(measurement: Measurement, fwhm: float) -> bool:
    """Say whether a footprint made for this FWHM holds every pixel that a measurement reads."""
    search = 0 if measurement.signal == "fixed" else measurement.search
    stays_in_stamp = search + measurement.radius <= reach(fwhm) - 1
    is_centred = measurement.off_middle == (0, 0)
    return measurement.fwhm == fwhm and is_centred and stays_in_stamp
