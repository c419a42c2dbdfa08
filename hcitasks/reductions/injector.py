"""This module makes a fake planet as an algorithm sees it: placed in each frame, dimmed, masked and filtered.

Its flux is the star's, so callers multiply by a flux ratio. Separations are in px and position angles in degrees.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..imaging import injection
from ..imaging.dimming import Dimming
from ..imaging.patches import Patch
from ..types import Array, Point
from .filtering import FrameFilter


@dataclass(frozen=True)
class Injector:
    """An Injector makes a planet's frames, whole or only where the planet is."""

    psf: Array  # (y, x), or (channel, y, x), which only `planet` takes
    star: Point
    angles: Array
    dimming: Dimming
    filter: FrameFilter

    def stamps(self, separation: float, position_angle: float) -> Iterator[tuple[slice, slice, Array]]:
        """Yield, for each frame, the rows and columns that the planet touches, and its values there."""
        side = self.filter.used.shape[-1]
        margin = self.filter.reach  # px over which the high-pass filter spreads the stamp
        positions = injection.track(self.star, separation, position_angle, self.angles)
        transmissions = self.dimming.in_frames(separation, position_angle, self.angles)
        for stamp, x, y in injection.stamps(self.psf, positions, transmissions):
            padded = np.pad(stamp, margin) if margin else stamp
            rows, stamp_rows = injection.overlap(y - margin, len(padded), side)
            columns, stamp_columns = injection.overlap(x - margin, len(padded), side)
            yield rows, columns, self.filter.box(padded[stamp_rows, stamp_columns], rows, columns)

    def track(self, separation: float, position_angle: float) -> Patch:
        """Return the planet's image in every frame, stored only on the pixels that its arc touches."""
        return Patch.of_boxes(self.filter.used.shape[-1], list(self.stamps(separation, position_angle)))

    def planet(self, separation: float, position_angle: float, angles: Array | None = None) -> Array:
        """Return the planet's whole frames as ([channel,] frame, pixel).

        Given other parallactic ``angles`` than the frames', it is dimmed by the coronagraph alone, and by no clouds.
        """
        if angles is None:
            angles = self.angles
            transmissions = self.dimming.in_frames(separation, position_angle, angles)
        else:
            transmissions = self.dimming.transmission(separation, position_angle, angles)
        positions = injection.track(self.star, separation, position_angle, angles)
        side = self.filter.used.shape[-1]
        channel_shape = self.psf.shape[:-2]  # empty without a channel axis, and the loop then runs once
        frames = np.zeros((*channel_shape, len(angles), side, side))
        for channel in np.ndindex(channel_shape):
            injection.add_psf(frames[channel], self.psf[channel], positions, transmissions)
        return self.filter.matrix(frames)
