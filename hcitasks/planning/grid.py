"""This module lays out the grid of fake planets, checks it against the field, and divides it among tasks."""

from collections.abc import Iterable, Iterator

import numpy as np
import xarray as xr

from ..errors import InputError
from ..graphs.observation_graph import scene_of
from ..graphs.residual_graph import Grid
from ..graphs.run_cost import Cost, default_chunks
from ..imaging import geometry
from ..imaging.band import Band
from ..reductions import algorithm_of, multi_channel_of
from ..reductions.scene import Reduction
from ..runfile.keys import ChunksTable, InjectionTable
from ..schema.scales import Scales
from ..schema.values import MOST_PLANETS
from ..types import Length, Sector

AUTO_CONTRASTS = 20  # contrasts that "auto" is assumed to need, for estimates: 10 mag in half magnitudes
_PIXEL_MARGIN = 0.75  # px; a pixel that an aperture touches may be centred half its diagonal farther away
_MAX_SMEAR = 0.5  # FWHM; a planet that is smeared over that much loses about 0.06 mag of its peak
_MIN_SEPARATION = 0.85  # FWHM; a smaller ring has five positions at most, and the planet covers some
_MIN_MOTION = 0.5  # FWHM; a planet that moves less over the whole sequence is mostly subtracted
_ROUNDING = 1e-9  # keeps a value that lies exactly on a limit


def outermost(side: int, radius: float) -> float:
    """Return the largest separation at which an aperture of ``radius`` stays inside the field. All are in px."""
    return geometry.middle(side) - radius - _PIXEL_MARGIN


def check_inside(separation: float, side: int, fwhm: float, mask_radius: float, radius: float = 0.5) -> None:
    """Refuse a separation at which an aperture of ``radius`` would leave the field or touch the mask. All are in px."""
    subject = f"The separation {separation / fwhm:.4g} FWHM ({separation:.4g} px)"
    limit = outermost(side, radius)
    if separation > limit:
        raise InputError(
            f"{subject} is outside the field, "
            f"which can be measured out to {limit / fwhm:.4g} FWHM ({limit:.4g} px). Lower it. "
            "A bare number is in FWHM."
        )
    if mask_radius and separation <= mask_radius + radius + _PIXEL_MARGIN:
        raise InputError(f"{subject} is inside the mask, or touches it. Raise it, or lower mask_radius.")
    if separation <= 0:
        raise InputError(f"{subject} is on the star. Raise it.")


def check_in_sector(angles: Iterable[float], sector: Sector | None) -> None:
    """Refuse a position angle outside the sector, if there is one."""
    if not sector:
        return
    first, last = sector
    for angle in angles:
        if not geometry.in_sector(angle, sector):
            raise InputError(
                f"The position angle {angle:g} is outside the sector from {first:g} to {last:g}, "
                "whose noise says nothing about it. Change one of them."
            )


def _in_fwhm(length: Length, scales: Scales) -> float:
    """Return a separation in FWHM. One that is converted is rounded, so that equal ones in other units coincide."""
    if isinstance(length, float):
        return length
    return round(scales.pixels(length, "A separation") / scales.fwhm, 12)


def separations_of(
    lengths: list[Length] | None, scales: Scales, side: int, mask_radius: float, radius: float, coverage: float = 1.0
) -> tuple[float, ...]:
    """Return the separations in FWHM, ascending: the ``lengths`` given, or else every half FWHM from 1 outwards.

    The default ones clear the mask, and end 1 FWHM inside the fraction ``coverage`` of the field's radius. The field's
    ``side``, ``mask_radius`` and the aperture's ``radius`` are in px.
    """
    fwhm = scales.fwhm
    if lengths is None:
        largest = coverage * geometry.middle(side) / fwhm - 1
        candidates = np.arange(2, 2 * largest + _ROUNDING) / 2
        clears_mask = candidates * fwhm >= mask_radius + radius + 1
        lengths = candidates[clears_mask].tolist()
        if not lengths:
            raise InputError(
                "No separation fits between 1 FWHM, the mask and the field's edge. Give separations, or a larger field."
            )
    separations = sorted({_in_fwhm(length, scales) for length in lengths})
    for separation in (min(separations), max(separations)):
        check_inside(separation * fwhm, side, fwhm, mask_radius, radius)
    return tuple(separations)


def covered_fraction(band: Band, reduction: Reduction) -> float:
    """Return the fraction of the field's radius that half of the channels, by weight, cover at every angle.

    It is below 1 only under ASDI, which magnifies the outer part of the shorter wavelengths out of the frames. It is
    then 1 over the weighted median of the channels' magnifications.
    """
    joint_reduction = multi_channel_of(reduction, len(band.weights))
    if not (joint_reduction and joint_reduction.magnifies):
        return 1.0
    order = np.argsort(band.magnifications)
    reaches_half = np.cumsum(band.weights[order]) >= 0.5 - _ROUNDING
    median_magnification = band.magnifications[order][reaches_half].min()
    return float(1 / median_magnification)


def _evenly_spread_angles(n_angles: int, sector: Sector | None) -> list[float]:
    """Return ascending position angles in degrees: from 0 around the circle, or amid equal parts of a sector."""
    if sector is None:
        angles = np.arange(n_angles) * 360 / n_angles
    else:
        first, _ = sector
        angles = first + (np.arange(n_angles) + 0.5) * geometry.sector_width(sector) / n_angles
    return sorted((angles % 360).round(9).tolist())


def grid_of(
    table: InjectionTable, scales: Scales, side: int, mask_radius: float, radius: float = 0.5, seen: float = 1.0
) -> Grid:
    """Return the grid that the [injection] table asks for, still without numbers of components or "auto" contrasts.

    The field's ``side``, ``mask_radius`` and the aperture's ``radius`` are in px.
    ``seen`` comes from `covered_fraction`.
    """
    separations = separations_of(table.separations, scales, side, mask_radius, radius, coverage=seen)
    contrasts = () if table.contrasts == "auto" else tuple(table.contrasts)
    angles = table.position_angles  # a list, or how many
    n_angles = angles if isinstance(angles, int) else len(angles)
    n_contrasts = len(contrasts) or AUTO_CONTRASTS
    n_planets = len(separations) * n_contrasts * n_angles
    if n_planets > MOST_PLANETS:
        raise InputError(
            f"The grid has {n_planets:,} planets, above the limit of {MOST_PLANETS:,}. "
            "Use fewer separations, contrasts or position_angles."
        )
    if isinstance(angles, int):
        angles = _evenly_spread_angles(n_angles, scales.sector)
    check_in_sector(angles, scales.sector)
    return Grid(n_components=(), contrast=contrasts, separation=separations, position_angle=tuple(angles))


def _smear_warnings(observation: xr.Dataset, separation: float) -> Iterator[str]:
    """Warn if the rotation within a bin or an exposure smears real planets at the outermost ``separation``, in FWHM."""
    bin_rotation = observation.attrs.get("bin_smear", 0)  # degrees
    exposure_rotation = observation.attrs.get("exposure_smear", 0)
    smear = np.radians(bin_rotation + exposure_rotation) * separation  # FWHM
    if smear > _MAX_SMEAR:
        if exposure_rotation >= bin_rotation:
            cause = "The rotation during each exposure"
            remedy = f"Trust them only inside {separation * _MAX_SMEAR / smear:.1f} FWHM."
        else:
            cause = "bin"
            remedy = "Lower bin."
        yield (
            f"{cause} smears the outermost planets over {smear:.2g} FWHM. "
            f"Fake planets are not smeared, so those limits are too deep. {remedy}"
        )


def grid_warnings(observation: xr.Dataset, reduction: Reduction, grid: Grid) -> Iterator[str]:
    """Warn of separations with too few noise values or too little rotation, and of smearing by bins or exposures."""
    rotation = geometry.rotation(observation["angles"].values)
    motion = scene_of(observation, reduction).motion  # how far a planet moves, per unit of its separation
    innermost = min(grid.separation)
    if innermost < _MIN_SEPARATION:
        yield f"At {innermost:g} FWHM there are hardly any noise values. A bare number is in FWHM."
    elif algorithm_of(reduction).needs_rotation and motion * innermost < _MIN_MOTION:
        yield (
            f"There is little rotation ({rotation:.3g} degrees): "
            f"inside {_MIN_MOTION / motion:.3g} FWHM a planet moves by less than half its width, "
            "and is mostly subtracted."
        )
    yield from _smear_warnings(observation, max(grid.separation))


def smear_note(observation: xr.Dataset, grid: Grid) -> str:
    """Return a note if the exposures could smear planets and the headers do not tell how long they are, or else ""."""
    if "exposure_smear" in observation.attrs:
        return ""
    step = observation.attrs["angle_step"]
    separation = max(grid.separation)
    smear = np.radians(step) * separation  # FWHM
    if smear <= _MAX_SMEAR:
        return ""
    return (
        f"The field rotates by up to {step:.2g} degrees from frame to frame. If the frames are long exposures or sums "
        f"that fill those gaps, they smear the outermost planets over {smear:.2g} FWHM, and limits beyond "
        f"{separation * _MAX_SMEAR / smear:.1f} FWHM are too deep."
    )


def chunks_of(table: ChunksTable, grid: Grid, cost: Cost, workers: int, memory: float) -> dict[str, int]:
    """Return the size of a task's block along each dimension: as the [chunks] table says, or else by the cost.

    There are so many ``workers``, with ``memory`` bytes each.
    """
    sizes = {dim: max(size, 1) for dim, size in grid.sizes.items()}
    defaults = default_chunks(sizes, cost, workers, memory)
    return defaults | table.model_dump(exclude_none=True)


def planets_of(grid: Grid) -> int:
    """Return the number of fake planets, which is an estimate if the contrasts are "auto"."""
    return grid.planets or AUTO_CONTRASTS * len(grid.separation) * len(grid.position_angle)
