"""From the run file's tables to what kernels and graphs take: lengths in px, defaults filled in, and checked."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError, did_you_mean
from ..graphs import cost
from ..graphs.residuals import Grid
from ..graphs.tasks.limits import Statistics
from ..imaging import geometry
from ..reductions import ALGORITHMS, algorithm_of
from ..reductions.plugin import Plugin
from ..reductions.scene import Reduction
from ..runfile import plugins
from ..runfile.keys import ChunksTable, InjectionTable, ReductionTable, StatisticsTable
from ..runfile.values import MOST_PLANETS, to_pixels
from ..statistics.noise import portable
from ..statistics.t_statistic import Measurement

AUTO_CONTRASTS = 20  # about as many as "auto" comes to


def pixels(length: Any, attrs: Mapping[Any, Any], what: str) -> float:
    return to_pixels(length, attrs["fwhm"], attrs.get("pixel_scale"), what)


def reduction_of(table: ReductionTable, attrs: Mapping[Any, Any], folder: Path) -> Reduction:
    algorithm = table.algorithm
    options = dict(table.options)
    if not isinstance(algorithm, str) or ":" in algorithm:
        algorithm = Plugin(*plugins.pack(algorithm, options, folder))
    elif (algorithm := algorithm.strip().lower()) not in ALGORITHMS:
        raise InputError(
            f"Unknown algorithm {algorithm!r}.{did_you_mean(algorithm, ALGORITHMS)} Use {', '.join(ALGORITHMS)}, "
            'or your own as "module:function".'
        )
    elif options:
        raise InputError(f"options are for your own algorithm, and {algorithm!r} takes none. Remove them.")
    elif algorithm == "annular":
        options = {name: pixels(getattr(table, name), attrs, name) for name in ("annulus_width", "rotation_threshold")}
        options["library_size"] = table.library_size
        if options["annulus_width"] < 1:
            raise InputError("annulus_width is below one pixel. Widen it.")
    high_pass = pixels(table.high_pass or 0, attrs, "high_pass") or None
    if high_pass and high_pass < 1:
        raise InputError("high_pass is below one pixel, and would leave nothing. Raise it to a few FWHM.")
    return Reduction(
        algorithm, table.engine, table.combine, pixels(table.mask_radius, attrs, "mask_radius"), high_pass, options
    )


def statistics_of(table: StatisticsTable, attrs: Mapping[Any, Any]) -> Statistics:
    sector = None if attrs.get("sector") is None else (float(attrs["sector"][0]), float(attrs["sector"][1]))
    how = Measurement(float(attrs["fwhm"]), table.photometry, table.signal, table.search, table.rotations, sector)
    return Statistics(how, tuple(dict.fromkeys(map(portable, table.noise))), tuple(table.sigma), tuple(table.shares))


def counts_of(
    table: ReductionTable, reduction: Reduction, observation: xr.Dataset, notes: list[str]
) -> tuple[int, ...]:
    """The component counts, once the data are known to suit the algorithm."""
    algorithm = algorithm_of(reduction)
    name = reduction.name
    if algorithm.needs_reference and "reference" not in observation:
        raise InputError(f"The algorithm {name!r} needs a reference star's frames. Give reference under [data].")
    if "reference" in observation and not algorithm.needs_reference and isinstance(reduction.algorithm, str):
        notes.append(f'The algorithm {name!r} does not use reference. Set algorithm = "rdi" to use it.')
    if algorithm.needs_rotation and geometry.rotation(observation["angles"].values) < 1e-6:
        raise InputError(
            f"The angles show no rotation at all, so {name!r} would subtract every planet. "
            'Check angles, or use algorithm = "rdi" with a reference star.'
        )
    if not algorithm.counted:
        if "components" in table.model_fields_set and table.components != [0]:
            notes.append(f"The algorithm {name!r} has no components, so they were ignored, and n_components is 0.")
        return (0,)
    if isinstance(reduction.algorithm, Plugin):
        return tuple(table.components)
    frames = observation.sizes["reference_time" if algorithm.needs_reference else "time"]
    side = observation.sizes["x"]
    used = int(np.sum(observation["good"].values & (geometry.polar_pixels(side)[0] >= reduction.mask_radius)))
    most = min(frames if algorithm.needs_reference else frames - 2, used - 1)
    if table.components[0] == 0:
        raise InputError('components must be 1 or more. For no components, use algorithm = "cadi".')
    if table.components[-1] > most:
        raise InputError(
            f"components asks for {table.components[-1]}, "
            f"but {frames} {'reference ' * algorithm.needs_reference}frames of {used} pixels can give at most "
            f"{max(most, 0)}. Lower components, or give more frames."
        )
    return tuple(table.components)


def check_inside(separation: float, side: int, fwhm: float, mask_radius: float, radius: float = 0.5) -> None:
    """Refuse a separation in px at which a measurement of this radius would leave the field or touch the mask."""
    outermost = geometry.middle(side) - radius - 0.75
    innermost = mask_radius and mask_radius + radius + 0.75
    if separation > outermost:
        raise InputError(
            f"The separation {separation / fwhm:.4g} FWHM ({separation:.4g} px) is outside the field, "
            f"which can be measured out to {outermost / fwhm:.4g} FWHM ({outermost:.4g} px). Lower it. "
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


def check_in_sector(angles: Iterable[float], sector: Any) -> None:
    if outside := [angle for angle in angles if not geometry.in_sector(angle, sector)]:
        raise InputError(
            f"The position angle {outside[0]:g} is outside the sector from {sector[0]:g} to {sector[1]:g}, "
            "whose noise says nothing about it. Change one of them."
        )


def separations_of(
    lengths: list[Any] | None, attrs: Mapping[Any, Any], side: int, mask_radius: float, radius: float
) -> tuple[float, ...]:
    fwhm = attrs["fwhm"]
    if lengths is None:
        halves = np.arange(2, 2 * (geometry.middle(side) / fwhm - 1) + 1e-9) / 2
        lengths = halves[halves * fwhm >= mask_radius + radius + 1].tolist()
        if not lengths:
            raise InputError(
                "No separation fits between 1 FWHM, the mask and the field's edge. Give separations, or a larger field."
            )
    values = sorted(
        {v if isinstance(v, float) else round(pixels(v, attrs, "A separation") / fwhm, 12) for v in lengths}
    )
    for value in (values[0], values[-1]):
        check_inside(value * fwhm, side, fwhm, mask_radius, radius)
    return tuple(values)


def grid_of(
    table: InjectionTable, attrs: Mapping[Any, Any], side: int, mask_radius: float, radius: float = 0.5
) -> Grid:
    """Without counts yet, and without contrasts if they are "auto"."""
    separations = separations_of(table.separations, attrs, side, mask_radius, radius)
    angles = table.position_angles
    sector = attrs.get("sector")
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
    return Grid((), contrasts, separations, tuple(angles))


def advice(observation: xr.Dataset, reduction: Reduction, grid: Grid) -> Iterator[str]:
    rotation = geometry.rotation(observation["angles"].values)
    if grid.separation[0] < 0.85:
        yield f"At {grid.separation[0]:g} FWHM there are hardly any noise values. A bare number is in FWHM."
    elif algorithm_of(reduction).needs_rotation and np.radians(rotation) * grid.separation[0] < 0.5:
        yield (
            f"There is little rotation ({rotation:.3g} degrees): "
            f"inside {0.5 / np.radians(rotation):.3g} FWHM a planet moves by less than half its width, "
            "and is mostly subtracted."
        )
    if (smear := np.radians(observation.attrs.get("bin_smear", 0)) * grid.separation[-1]) > 0.5:
        yield (
            f"bin smears the outermost planets over {smear:.2g} FWHM. "
            "Fake planets are not smeared, so those limits are too deep. Lower bin."
        )


def chunks_of(
    table: ChunksTable, grid: Grid, side: int, price: cost.Cost, workers: int, memory: float
) -> dict[str, int]:
    sizes = {dim: max(size, 1) for dim, size in grid.sizes.items()}
    return cost.default_chunks(sizes, side, price, workers, memory) | table.model_dump(exclude_none=True)
