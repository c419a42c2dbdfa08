"""This module lays out the grid of fake planets, estimates its cost, and shares it among tasks."""

from collections.abc import Iterable, Iterator

import numpy as np
import xarray as xr

from ..errors import InputError
from ..graphs.observation_graph import scene_of
from ..graphs.residual_graph import Grid
from ..graphs.run_cost import Cost, default_chunks, estimate_cost, ring_pixels
from ..imaging import geometry
from ..imaging.band import Band
from ..reductions import algorithm_of, together_of
from ..reductions.scene import Reduction
from ..runfile.keys import ChunksTable, InjectionTable
from ..schema.scales import Scales
from ..schema.values import MOST_PLANETS
from ..types import Length, Sector

_SMEAR = 0.5  # FWHM; a planet that is smeared over that much loses about 0.06 mag of its peak
AUTO_CONTRASTS = 20  # contrasts that "auto" is assumed to need, for estimates: 10 mag in half magnitudes


def outermost(side: int, radius: float) -> float:
    """Return the largest separation in px at which a measurement of this radius stays inside the field."""
    return geometry.middle(side) - radius - 0.75  # a pixel that is touched may be centred half its diagonal farther


def check_inside(separation: float, side: int, fwhm: float, mask_radius: float, radius: float = 0.5) -> None:
    """Refuse a separation in px at which a measurement of this radius would leave the field or touch the mask."""
    limit = outermost(side, radius)
    innermost = mask_radius and mask_radius + radius + 0.75
    if separation > limit:
        raise InputError(
            f"The separation {separation / fwhm:.4g} FWHM ({separation:.4g} px) is outside the field, "
            f"which can be measured out to {limit / fwhm:.4g} FWHM ({limit:.4g} px). Lower it. "
            "A bare number is in FWHM."
        )
    if separation <= innermost:
        raise InputError(
            f"The separation {separation / fwhm:.4g} FWHM ({separation:.4g} px) is "
            + (
                "inside the mask, or touches it. Raise it, or lower mask_radius."
                if mask_radius
                else "on the star. Raise it."
            )
        )


def check_in_sector(angles: Iterable[float], sector: Sector | None) -> None:
    """Refuse a position angle outside the sector, if there is one."""
    if sector and (outside := [angle for angle in angles if not geometry.in_sector(angle, sector)]):
        raise InputError(
            f"The position angle {outside[0]:g} is outside the sector from {sector[0]:g} to {sector[1]:g}, "
            "whose noise says nothing about it. Change one of them."
        )


def separations_of(
    lengths: list[Length] | None, scales: Scales, side: int, mask_radius: float, radius: float, seen: float = 1.0
) -> tuple[float, ...]:
    """Return the separations in FWHM, ascending: those given, or else every half FWHM from 1 outwards.

    The default ones clear the mask, and end 1 FWHM inside the share ``seen`` of the field's radius. ``mask_radius`` and
    the photometry's ``radius`` are in px.
    """
    fwhm = scales.fwhm
    if lengths is None:
        halves = np.arange(2, 2 * (seen * geometry.middle(side) / fwhm - 1) + 1e-9) / 2
        lengths = halves[halves * fwhm >= mask_radius + radius + 1].tolist()
        if not lengths:
            raise InputError(
                "No separation fits between 1 FWHM, the mask and the field's edge. Give separations, or a larger field."
            )
    values = sorted(
        {v if isinstance(v, float) else round(scales.pixels(v, "A separation") / fwhm, 12) for v in lengths}
    )
    for value in (values[0], values[-1]):
        check_inside(value * fwhm, side, fwhm, mask_radius, radius)
    return tuple(values)


def share_seen(band: Band, reduction: Reduction) -> float:
    """Return the share of the field's radius that half of the channels, by weight, cover at every angle.

    It is below 1 only under ASDI, which magnifies the outer part of the shorter wavelengths out of the frames.
    """
    together = together_of(reduction, len(band.weights))
    if not (together and together.magnifies):
        return 1.0
    order = np.argsort(band.magnifications)
    return float(1 / band.magnifications[order][np.cumsum(band.weights[order]) >= 0.5 - 1e-9][0])


def grid_of(
    table: InjectionTable, scales: Scales, side: int, mask_radius: float, radius: float = 0.5, seen: float = 1.0
) -> Grid:
    """Return the grid that the [injection] table asks for, without counts, and without contrasts if "auto"."""
    separations = separations_of(table.separations, scales, side, mask_radius, radius, seen)
    angles = table.position_angles
    sector = scales.sector
    contrasts = () if table.contrasts == "auto" else tuple(table.contrasts)
    planets = (
        len(separations) * (len(contrasts) or AUTO_CONTRASTS) * (angles if isinstance(angles, int) else len(angles))
    )
    if planets > MOST_PLANETS:
        raise InputError(
            f"The grid has {planets:,} planets, above the limit of {MOST_PLANETS:,}. "
            "Use fewer separations, contrasts or position_angles."
        )
    if isinstance(angles, int):
        spread = np.arange(angles) * 360 / angles
        if sector is not None:
            spread = sector[0] + (np.arange(angles) + 0.5) * geometry.sector_width(sector) / angles
        angles = sorted((spread % 360).round(9).tolist())
    check_in_sector(angles, sector)
    return Grid(n_components=(), contrast=contrasts, separation=separations, position_angle=tuple(angles))


def grid_warnings(observation: xr.Dataset, reduction: Reduction, grid: Grid) -> Iterator[str]:
    """Warn of separations with too few noise values or too little rotation, and of smearing by bins or exposures."""
    rotation = geometry.rotation(observation["angles"].values)
    motion = scene_of(observation, reduction).motion
    if grid.separation[0] < 0.85:  # FWHM; such a ring has five positions at most, and the planet covers some
        yield f"At {grid.separation[0]:g} FWHM there are hardly any noise values. A bare number is in FWHM."
    elif algorithm_of(reduction).needs_rotation and motion * grid.separation[0] < 0.5:
        yield (
            f"There is little rotation ({rotation:.3g} degrees): "
            f"inside {0.5 / motion:.3g} FWHM a planet moves by less than half its width, "
            "and is mostly subtracted."
        )
    binned, exposed = (observation.attrs.get(name, 0) for name in ("bin_smear", "exposure_smear"))
    if (smear := np.radians(binned + exposed) * grid.separation[-1]) > _SMEAR:
        cause, remedy = "bin", "Lower bin."
        if exposed >= binned:
            cause = "The turn during each exposure"
            remedy = f"Trust them only inside {grid.separation[-1] * _SMEAR / smear:.1f} FWHM."
        yield (
            f"{cause} smears the outermost planets over {smear:.2g} FWHM. "
            f"Fake planets are not smeared, so those limits are too deep. {remedy}"
        )


def smear_note(observation: xr.Dataset, grid: Grid) -> str:
    """Return a note if the exposures could smear planets, and the headers do not tell how long they are."""
    step = observation.attrs["angle_step"]
    if "exposure_smear" in observation.attrs or (smear := np.radians(step) * grid.separation[-1]) <= _SMEAR:
        return ""
    return (
        f"The field turns by up to {step:.2g} degrees from frame to frame. If the frames are long exposures or sums "
        f"that fill those gaps, they smear the outermost planets over {smear:.2g} FWHM, and limits beyond "
        f"{grid.separation[-1] * _SMEAR / smear:.1f} FWHM are too deep."
    )


def chunks_of(table: ChunksTable, grid: Grid, cost: Cost, workers: int, memory: float) -> dict[str, int]:
    """Return the size of a task's block along each dimension: as the [chunks] table says, or else by the cost."""
    sizes = {dim: max(size, 1) for dim, size in grid.sizes.items()}
    return default_chunks(sizes, cost, workers, memory) | table.model_dump(exclude_none=True)


def planets_of(grid: Grid) -> int:
    """Return the number of fake planets, which is an estimate if the contrasts are "auto"."""
    return grid.planets or AUTO_CONTRASTS * len(grid.separation) * len(grid.position_angle)


def cost_of(
    grid: Grid, frames: int, side: int, counts: int, fwhm: float, reduction: Reduction, channels: int = 1
) -> Cost:
    """Estimate a run's time and memory, keeping only the planets' rings where that takes less space."""
    separation = fwhm * sum(grid.separation) / max(len(grid.separation), 1)
    ring = ring_pixels(frames * channels, side, planets_of(grid) * counts, fwhm, separation, reduction)
    return estimate_cost(frames, side, counts, reduction, ring, channels)
