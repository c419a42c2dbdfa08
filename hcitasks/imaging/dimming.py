"""How bright a planet is in each frame: clouds dim it with the star, and a coronagraph by its place."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..types import Array, Point
from .injection import track


@dataclass(frozen=True)
class Dimming:
    frame_flux: Array | None = None  # of the star in each frame, relative to the PSF
    profile: tuple[Array, Array] | None = None  # ascending separations in px, and the transmission at each
    map: Array | None = None  # the transmission (y, x), in the frames' orientation
    map_star: Point = (0.0, 0.0)

    def transmission(self, separation: float, position_angle: float, angles: Array) -> Array:
        """At each of some angles. It is interpolated linearly, and held beyond the table or map."""
        if self.map is not None:
            x, y = track(self.map_star, separation, position_angle, angles)
            return ndimage.map_coordinates(self.map, [y, x], order=1, mode="nearest")
        return np.full(len(angles), np.interp(separation, *self.profile) if self.profile else 1.0)

    def in_frames(self, separation: float, position_angle: float, angles: Array) -> Array:
        """The share of a source's flux in each frame. ``angles`` are those of the frames."""
        shares = self.transmission(separation, position_angle, angles)
        return shares if self.frame_flux is None else shares * self.frame_flux

    def of_frames(self, chosen: Array | slice) -> "Dimming":
        return self if self.frame_flux is None else replace(self, frame_flux=self.frame_flux[chosen])

    @property
    def parts(self) -> list[Array | Point]:
        """The values that decide it, for a digest."""
        table = self.profile[::-1] if self.profile else ()
        image: list[Array | Point] = [] if self.map is None else [self.map, self.map_star]
        return [*table, *image, *([] if self.frame_flux is None else [self.frame_flux])]
