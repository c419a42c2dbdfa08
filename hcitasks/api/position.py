"""This module reads the position of one source, as `detect` and `fit` take it."""

from ..planning.grid import check_in_sector, check_inside
from ..planning.plan import Plan, naming
from ..schema.scales import Scales
from ..schema.table import Table
from ..schema.validation import validated
from ..schema.values import CheckedLength, Number
from ..types import Length


class _PositionTable(Table):
    separation: CheckedLength
    position_angle: Number


def checked_position(
    separation: Length, position_angle: float, scales: Scales, side: int, *, mask_radius: float = 0, radius: float = 0.5
) -> tuple[float, float]:
    """Return a position in px and degrees, once a measurement of this ``radius`` in px is known to fit there."""
    given = validated(_PositionTable, {"separation": separation, "position_angle": position_angle})
    pixels = scales.pixels(given.separation, "The separation")
    check_inside(pixels, side, scales.fwhm, mask_radius, radius)
    check_in_sector([given.position_angle], scales.sector)
    return pixels, given.position_angle % 360


def position_in(plan: Plan, separation: Length, position_angle: float, radius: float = 0.5) -> tuple[float, float]:
    """Return a position in px and degrees, once it is known to lie in a plan's field and outside its mask.

    ``separation`` is a number of FWHM, or text with a unit such as "12 px" or "0.3 arcsec". An aperture of ``radius``
    FWHM must fit there. Errors name the run file.
    """
    outline = plan.outline
    with naming(plan.run_file.origin):
        return checked_position(
            separation,
            position_angle,
            outline.scales,
            outline.field.side,
            mask_radius=plan.reduction.mask_radius,
            radius=radius,
        )
