"""This module converts between pixels and positions on the sky, and cuts the field out of the frames.

Pixels are zero-based (x, y) = (column, row), with centres on the integers. A residual is the square, derotated image
of ``side`` px with the star at its middle, north up and east to the left.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..types import Array, Point, Sector

_ROUNDING = 1e-9  # px or degrees, so that a value exactly on a boundary is inside it despite float64 rounding


@dataclass(frozen=True)
class Field:
    """A Field is the square cut from the frames: its first pixel, its side, and the star's position within it."""

    x0: int
    y0: int
    side: int
    star: Point

    @property
    def window(self) -> tuple[slice, slice]:
        """Return the (y, x) slices that cut the field out of a frame."""
        return slice(self.y0, self.y0 + self.side), slice(self.x0, self.x0 + self.side)


def field_around(star: Point, shape: tuple[int, int], radius: float | None = None) -> Field:
    """Return the largest square around ``star`` (x, y) in frames of ``shape`` (ny, nx), within ``radius`` px."""
    x, y = star
    ny, nx = shape
    to_nearest_edge = min(x, y, nx - 1 - x, ny - 1 - y)
    side = math.floor(2 * to_nearest_edge + 1 + _ROUNDING)
    if radius is not None:
        wanted = math.floor(2 * radius + 1 + _ROUNDING)
        # An odd side stays odd and an even one even, so that the star keeps its offset from the middle.
        wanted -= (side - wanted) % 2
        side = min(side, wanted)
    x0 = _first_pixel(x, side, nx)
    y0 = _first_pixel(y, side, ny)
    return Field(x0, y0, side, (x - x0, y - y0))


def _first_pixel(centre: float, side: int, size: int) -> int:
    """Return where ``side`` px around ``centre`` start, along an axis of ``size`` px that they must not leave."""
    nearest = math.floor(centre - middle(side) + 0.5)
    return min(max(nearest, 0), size - side)


def middle(side: int) -> float:
    """Return the star's x and y in a residual of this side, which is also the radius of its valid circle."""
    return (side - 1) / 2


def polar_pixels(side: int, centre: Point | None = None) -> tuple[Array, Array]:
    """Return each pixel's radius and direction (radians counter-clockwise from +x) about ``centre`` or the middle."""
    centre_x, centre_y = centre or (middle(side), middle(side))
    y, x = np.mgrid[:side, :side]
    dx = x - centre_x
    dy = y - centre_y
    return np.hypot(dx, dy), np.arctan2(dy, dx)


def inscribed(side: int) -> Array:
    """Return the mask of a residual's pixels that stay within the frames at any rotation."""
    radius, _ = polar_pixels(side)
    return radius <= middle(side) + _ROUNDING


def direction(position_angle: float | Array) -> Array:
    """Convert a position angle in degrees east of north to radians counter-clockwise from +x."""
    return np.radians(np.asarray(position_angle, float) + 90)


def locate(side: int, separation: float, position_angle: float) -> tuple[float, float]:
    """Return the (x, y) in a residual of a source ``separation`` px from the star, at a position angle in degrees."""
    theta = float(direction(position_angle))
    x = middle(side) + separation * math.cos(theta)
    y = middle(side) + separation * math.sin(theta)
    return x, y


def sky_position(side: int, x: float | Array, y: float | Array) -> tuple[Array, Array]:
    """Return the separation in px and the position angle in [0, 360) degrees of (x, y) in a residual."""
    dx = np.asarray(x) - middle(side)
    dy = np.asarray(y) - middle(side)
    position_angle = (np.degrees(np.arctan2(dy, dx)) - 90) % 360
    return np.hypot(dx, dy), position_angle


def unwrap(angles: Array) -> Array:
    """Add multiples of 360 degrees to angles, in any order, to put them on the shortest arc that holds them all."""
    wrapped = np.asarray(angles, float) % 360
    ordered = np.sort(wrapped)
    gaps = np.diff(ordered, append=ordered[0] + 360)  # the last gap closes the circle
    after_widest_gap = (np.argmax(gaps) + 1) % len(ordered)
    start = ordered[after_widest_gap]
    return np.where(wrapped < start, wrapped + 360, wrapped)


def rotation(angles: Array) -> float:
    """Return the field rotation in degrees that these parallactic angles span."""
    return float(np.ptp(unwrap(angles)))


def sector_width(sector: Sector) -> float:
    """Return the degrees from a sector's first position angle, through east, to its second. Equal ones give 360."""
    start, end = sector
    return (end - start) % 360 or 360.0


def in_sector(position_angle: float | Array, sector: Sector | None) -> Array:
    """Say whether each position angle lies in a sector. If the sector is None, all do."""
    if sector is None:
        return np.ones(np.shape(position_angle), bool)
    start, _ = sector
    past_start = (np.asarray(position_angle) - start + _ROUNDING) % 360
    return past_start <= sector_width(sector) + 2 * _ROUNDING


def largest_step(angles: Array) -> float:
    """Return the most degrees that the field can rotate during one frame, which is the gap to its nearer neighbour."""
    known = angles[np.isfinite(angles)]
    gaps = np.diff(np.sort(unwrap(known)))
    to_nearer_neighbour = np.minimum(gaps[1:], gaps[:-1])
    return float(to_nearer_neighbour.max(initial=0))
