"""This module gives a planet's brightness in each frame, as clouds and a coronagraph's transmission dim it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..types import Array, Point
from .injection import track


@dataclass(frozen=True)
class Dimming:
    """A Dimming holds the star's flux over time, and the coronagraph's transmission as a profile or a map."""

    frame_flux: Array | None = None  # of the star in each frame, relative to the PSF
    profile: tuple[Array, Array] | None = None  # ascending separations in px, and the transmission at each
    map: Array | None = None  # the transmission (y, x), in the frames' orientation
    map_star: Point = (0.0, 0.0)  # the star's (x, y) in the map

    def transmission(self, separation: float, position_angle: float, angles: Array) -> Array:
        """Return the coronagraph's transmission for a source at (px, degrees), at each parallactic angle.

        It is interpolated linearly, and held beyond the table or map.
        """
        if self.map is not None:
            x, y = track(self.map_star, separation, position_angle, angles)
            return ndimage.map_coordinates(self.map, [y, x], order=1, mode="nearest")
        if self.profile is None:
            return np.ones(len(angles))
        separations, transmissions = self.profile
        return np.full(len(angles), np.interp(separation, separations, transmissions))

    def in_frames(self, separation: float, position_angle: float, angles: Array) -> Array:
        """Return the fraction of a source's flux that each frame receives. ``angles`` must be those of the frames."""
        fractions = self.transmission(separation, position_angle, angles)
        if self.frame_flux is None:
            return fractions
        return fractions * self.frame_flux

    def of_frames(self, chosen: Array | slice) -> "Dimming":
        """Return the dimming of only the ``chosen`` frames."""
        if self.frame_flux is None:
            return self
        return replace(self, frame_flux=self.frame_flux[chosen])

    @property
    def parts(self) -> list[Array | Point]:
        """Return the values that define this dimming, in the order in which they enter a stored digest."""
        parts: list[Array | Point] = []
        if self.profile is not None:
            separations, transmissions = self.profile
            parts += [transmissions, separations]
        if self.map is not None:
            parts += [self.map, self.map_star]
        if self.frame_flux is not None:
            parts.append(self.frame_flux)
        return parts
