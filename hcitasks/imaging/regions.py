"""A `Region` is a set of pixels of a square residual. Its cost follows its own size, and not that of the image."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..types import Array, Point
from .geometry import middle


@dataclass(frozen=True, eq=False)
class Region:
    """A Region holds ascending flat indices into an image of ``side`` x ``side`` px, with the star in its middle."""

    side: int
    pixels: Array

    @classmethod
    def around(cls, valid: Array, centre: Point, radius: float) -> "Region":
        """Return the pixels of the mask ``valid`` (y, x) that lie within ``radius`` px of an (x, y)."""
        side = len(valid)
        x, y = (np.arange(max(math.floor(at - radius), 0), min(math.ceil(at + radius) + 1, side)) for at in centre)
        box = cls(side, np.add.outer(y * side, x)[valid[np.ix_(y, x)]])
        return box.where(box.distances(centre) <= radius)

    @cached_property
    def x(self) -> Array:
        return self.pixels % self.side

    @cached_property
    def y(self) -> Array:
        return self.pixels // self.side

    @cached_property
    def separations(self) -> Array:
        """Return each pixel's distance from the star, in px."""
        return self.distances((middle(self.side), middle(self.side)))

    def distances(self, position: Point) -> Array:
        """Return each pixel's distance from an (x, y), in px."""
        x, y = position
        return np.hypot(self.x - x, self.y - y)

    def where(self, mask: Array) -> "Region":
        """Return the part of this region that a mask over its pixels picks."""
        return Region(self.side, self.pixels[mask])
