"""This module finds the star's centre, and the square field around it."""

from ..errors import InputError
from ..imaging import geometry
from ..imaging.geometry import Field
from ..inputs.frames import Frames
from ..inputs.instruments import centre_conventions
from ..runfile.data_keys import DataTable
from ..schema.scales import Scales
from ..types import Length, Point

_SMALLEST_SIDE = 7  # px; what the rule in `field_of`, 2 FWHM + 3 px, gives for a barely sampled PSF of 2 px


def star_center(data: DataTable, frames: Frames) -> tuple[Point, list[str]]:
    """Return the star's (x, y) in the frames as they were saved, and warnings.

    Unless it is given, it is the middle. Pipelines disagree on the middle of even frames, so there it is a guess.
    """
    if data.star_center:
        return data.star_center, []
    ny, nx = frames.shape
    x = geometry.middle(nx)
    y = geometry.middle(ny)
    if nx % 2 == 1 and ny % 2 == 1:
        return (x, y), []
    instrument = frames.instrument
    usual_centre = instrument.usual_centre(frames.shape)
    if usual_centre:
        x, y = usual_centre
        caveat = f": {instrument.centre_warning}" if instrument.centre_warning else ""
        return usual_centre, [
            f"The frames are even, and the star was taken to be at ({x:g}, {y:g}), where "
            f"{instrument.name} puts it{caveat}. Set star_center to be sure."
        ]
    return (x, y), [
        f"The frames are even, and the star was taken to be at (N-1)/2 = ({x:g}, {y:g}). "
        f"It is at {centre_conventions(frames.shape)}. Set star_center."
    ]


def field_of(star: Point, shape: tuple[int, int], radius: Length | None, scales: Scales) -> Field:
    """Return the largest square around the star, or that of ``radius``. Refuse one too small for a planet."""
    radius_px = None if radius is None else scales.pixels(radius, "field_radius")
    field = geometry.field_around(star, shape, radius_px)
    ny, nx = shape
    if field.side < max(_SMALLEST_SIDE, 2 * scales.fwhm + 3):
        raise InputError(
            f"The field around star_center {star} in frames of {nx} x {ny} px is {max(field.side, 0)} px "
            f"wide, too small for a FWHM of {scales.fwhm:.3g} px. "
            "Check star_center (zero-based x, y), field_radius and fwhm."
        )
    return field
