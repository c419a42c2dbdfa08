"""Where things are. Pixels are zero-based (x, y) = (column, row), with centres on the integers."""

import math
from dataclasses import dataclass

import numpy as np

from ..types import Array, Point, Sector


@dataclass(frozen=True)
class Field:
    """The square cut from the frames: its first pixel, its side, and the star's place within it."""

    x0: int
    y0: int
    side: int
    star: Point

    @property
    def window(self) -> tuple[slice, slice]:
        """The (y, x) slices that cut it out."""
        return slice(self.y0, self.y0 + self.side), slice(self.x0, self.x0 + self.side)


def field_around(star: Point, shape: tuple[int, int], radius: float | None = None) -> Field:
    """The largest square around ``star`` (x, y) in frames of ``shape`` (ny, nx), within ``radius`` px."""
    (x, y), (ny, nx) = star, shape
    side = math.floor(2 * min(x, y, nx - 1 - x, ny - 1 - y) + 1 + 1e-9)
    if radius is not None:
        wanted = math.floor(2 * radius + 1 + 1e-9)
        side = min(side, wanted - (side - wanted) % 2)
    x0 = min(max(math.floor(x - middle(side) + 0.5), 0), nx - side)
    y0 = min(max(math.floor(y - middle(side) + 0.5), 0), ny - side)
    return Field(x0, y0, side, (x - x0, y - y0))


def middle(side: int) -> float:
    """The star's coordinate in a residual, which is also the radius of its valid circle."""
    return (side - 1) / 2


def polar_pixels(side: int, centre: Point | None = None) -> tuple[Array, Array]:
    """Each pixel's radius, and direction in radians counter-clockwise from +x, about ``centre``."""
    cx, cy = centre or (middle(side), middle(side))
    y, x = np.mgrid[:side, :side]
    return np.hypot(x - cx, y - cy), np.arctan2(y - cy, x - cx)


def inscribed(side: int) -> Array:
    """The pixels of a residual that stay within the frames however they turn."""
    return polar_pixels(side)[0] <= middle(side) + 1e-9


def direction(position_angle: float | Array) -> Array:
    """Radians counter-clockwise from +x of a position angle in degrees east of north."""
    return np.radians(np.asarray(position_angle, float) + 90)


def locate(side: int, separation: float, position_angle: float) -> tuple[float, float]:
    """(x, y) in a residual of a source ``separation`` px from the star."""
    theta = float(direction(position_angle))
    return middle(side) + separation * math.cos(theta), middle(side) + separation * math.sin(theta)


def sky_position(side: int, x: float | Array, y: float | Array) -> tuple[Array, Array]:
    """The inverse of `locate`: separation in px and position angle in [0, 360)."""
    dx = np.asarray(x) - middle(side)
    dy = np.asarray(y) - middle(side)
    return np.hypot(dx, dy), (np.degrees(np.arctan2(dy, dx)) - 90) % 360


def unwrap(angles: Array) -> Array:
    """The same directions, in degrees, on the shortest arc that holds them all, in any order."""
    wrapped = np.asarray(angles, float) % 360
    ordered = np.sort(wrapped)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    start = ordered[(np.argmax(gaps) + 1) % len(ordered)]
    return np.where(wrapped < start, wrapped + 360, wrapped)


def rotation(angles: Array) -> float:
    """The field rotation in degrees."""
    return float(np.ptp(unwrap(angles)))


def sector_width(sector: Sector) -> float:
    """Degrees from a sector's first position angle, through east, to its second."""
    return (sector[1] - sector[0]) % 360 or 360.0


def in_sector(position_angle: float | Array, sector: Sector | None) -> Array:
    """Whether position angles lie in a sector. No sector holds everything."""
    if sector is None:
        return np.ones(np.shape(position_angle), bool)
    return (np.asarray(position_angle) - sector[0] + 1e-9) % 360 <= sector_width(sector) + 2e-9
