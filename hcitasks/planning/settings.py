"""This module checks the tables [reduction] and [statistics], and gives the graphs their values in px."""

from collections.abc import Callable, Mapping
from pathlib import Path

import xarray as xr

from ..errors import InputError, did_you_mean
from ..graphs.observation_graph import scene_of
from ..reductions import ALGORITHMS, algorithm_of
from ..reductions.algorithm import Algorithm
from ..reductions.band_scene import MagnifiedScene
from ..reductions.scene import Plugin, Reduction
from ..runfile import plugins
from ..runfile.keys import ReductionTable, StatisticsTable
from ..schema.scales import Scales
from ..schema.table import Table
from ..statistics.analysis import Statistics
from ..statistics.noise import portable
from ..statistics.t_statistic import Measurement
from ..types import Length, Record, Setting

#: The largest value in px of the lengths that size an array, whatever the field. Each is 10 FWHM of a wide PSF or more.
MAX_LENGTHS = {"patch_radius": 100, "tile_width": 100, "high_pass": 1000}
_NO_MOTION = 1e-8  # of a planet over the whole sequence, per unit of its separation; less is only rounding


def _pixels(length: Length, name: str, scales: Scales) -> float:
    """Return the length under the key ``name`` in px, and refuse one above that key's limit."""
    pixels = scales.pixels(length, name)
    if name in MAX_LENGTHS and pixels > MAX_LENGTHS[name]:
        raise InputError(
            f"{name} is {pixels:,.1f} px, above the limit of {MAX_LENGTHS[name]:,} px. "
            "Lower it. A bare number is in FWHM."
        )
    return pixels


def _algorithm_options(settings: Mapping[str, Setting], table: Table, scales: Scales) -> Record:
    """Return what a table gives for an algorithm's own keys, with lengths in px."""
    values = {name: getattr(table, name) for name in settings}
    for name, setting in settings.items():
        if setting.kind == "length":
            values[name] = _pixels(values[name], name, scales)
            if values[name] < setting.least:
                raise InputError(f"{name} is below {setting.least:g} px. Raise it.")
    return values


def _built_in_name(algorithm: str, table: ReductionTable, n_channels: int) -> str:
    """Return the standard spelling of a built-in algorithm, and refuse keys of the table that do not suit it."""
    name = algorithm.strip().lower()
    if name not in ALGORITHMS:
        raise InputError(
            f"Unknown algorithm {name!r}.{did_you_mean(name, ALGORITHMS)} Use {', '.join(ALGORITHMS)}, "
            'or your own as "module:function".'
        )
    if table.options:
        raise InputError(f"options are for your own algorithm, and {name!r} takes none. Remove them.")
    if table.detection_map:
        raise InputError(f"detection_map is for your own algorithm, and {name!r} gives fluxes. Remove it.")
    if n_channels > 1 and table.spectral == "asdi" and not ALGORITHMS[name].multi_channel:
        raise InputError(
            f'spectral = "asdi", the default, is PCA of all channels together, and cannot use {name!r}. '
            'Set spectral = "adi" under [reduction] to reduce each channel by itself.'
        )
    return name


def reduction_of(table: ReductionTable, scales: Scales, folder: Path, channels: int = 0) -> Reduction:
    """Return the `Reduction` that a table asks for, with a built-in algorithm or a plug-in from ``folder``.

    ``channels`` is the number of channels that are used, or 0 for a cube without wavelengths.
    """
    algorithm: str | Plugin
    if isinstance(table.algorithm, str) and ":" not in table.algorithm:
        algorithm = _built_in_name(table.algorithm, table, channels)
        options = _algorithm_options(ALGORITHMS[algorithm].settings, table, scales)
    else:
        algorithm = plugins.pack(
            table.algorithm, table.options, folder, spectral=channels > 0, is_map=table.detection_map
        )
        options = {}  # a plug-in's are packed with it
    high_pass = _pixels(table.high_pass or 0, "high_pass", scales)
    if 0 < high_pass < 1:
        raise InputError("high_pass is below one pixel, and would leave nothing. Raise it to a few FWHM.")
    return Reduction(
        algorithm=algorithm,
        engine=table.engine,
        combine=table.combine,
        mask_radius=scales.pixels(table.mask_radius, "mask_radius"),
        high_pass=high_pass or None,
        options=options,
        spectral=table.spectral,
    )


def statistics_of(table: StatisticsTable, scales: Scales) -> Statistics:
    """Return the `Statistics` that a table asks for, with each noise model once and in the given order."""
    measurement = Measurement(
        fwhm=scales.fwhm,
        photometry=table.photometry,
        signal=table.signal,
        search=table.search,
        rotations=table.rotations,
        sector=scales.sector,
    )
    noise = tuple(dict.fromkeys(map(portable, table.noise)))
    return Statistics(measurement=measurement, noise=noise, sigma=tuple(table.sigma), shares=tuple(table.shares))


def _algorithm_line(suits: Callable[[Algorithm], bool]) -> str:
    """Return the run file's line that chooses the first built-in algorithm for which ``suits`` is true."""
    return next(f'algorithm = "{name}"' for name, algorithm in ALGORITHMS.items() if suits(algorithm))


def _check_reference(reduction: Reduction, observation: xr.Dataset) -> list[str]:
    """Refuse a reference library that is missing or useless to the algorithm, and warn of one that it ignores."""
    use = algorithm_of(reduction).reference
    name = reduction.name
    if use == "needed" and "reference" not in observation:
        raise InputError(f"The algorithm {name!r} needs a reference star's frames. Give reference under [data].")
    if use != "ignored" and observation.attrs.get("only_science"):
        raise InputError(
            "Every frame of the reference is a science frame, so the library would subtract real planets and not fake "
            "ones. Give another star's frames as reference, or use an algorithm that needs none."
        )
    if use == "ignored" and "reference" in observation:
        remedy = _algorithm_line(lambda other: other.reference == "needed")
        return [f"The algorithm {name!r} does not use reference. Set {remedy} to use it."]
    return []


def _check_components(components: list[int], n_frames: int, n_pixels: int, *, from_reference: bool) -> None:
    """Refuse numbers of components that a basis from so many frames of so many pixels cannot give."""
    if min(components) == 0:
        remedy = _algorithm_line(lambda other: not other.has_components)
        raise InputError(f"components must be 1 or more. For no components, use {remedy}.")
    # Subtracting the cube's mean costs one rank, and removing all the others would leave no residual.
    frame_limit = n_frames if from_reference else n_frames - 2
    limit = min(frame_limit, n_pixels - 1)
    if max(components) > limit:
        frames = "reference frames" if from_reference else "frames"
        raise InputError(
            f"components asks for {max(components)}, but {n_frames} {frames} of {n_pixels} pixels can give at most "
            f"{max(limit, 0)}. Lower components, or give more frames."
        )


def components_of(
    table: ReductionTable, reduction: Reduction, observation: xr.Dataset
) -> tuple[tuple[int, ...], list[str]]:
    """Return the numbers of components and warnings, after refusing data that do not suit the algorithm."""
    algorithm = algorithm_of(reduction)
    name = reduction.name
    warnings = _check_reference(reduction, observation)
    scene = scene_of(observation, reduction)
    if algorithm.needs_rotation and scene.motion < _NO_MOTION:
        remedy = _algorithm_line(lambda other: not other.needs_rotation)
        raise InputError(
            f"The angles show no rotation at all, so {name!r} would subtract every planet. "
            f"Check angles, or use {remedy} with a reference star."
        )

    has_components = algorithm.has_components
    if not has_components:
        if "components" in table.model_fields_set and table.components != [0]:
            warnings.append(f"The algorithm {name!r} has no components, so they were ignored, and n_components is 0.")
        return (0,), warnings
    if algorithm.built_in:
        from_reference = algorithm.reference == "needed"
        n_frames = observation.sizes["reference_time" if from_reference else "time"]
        if isinstance(scene, MagnifiedScene):  # ASDI makes one basis from all channels
            n_frames *= len(scene.channels)
        pixels_by_channel = scene.used.sum(axis=(-2, -1))
        _check_components(table.components, n_frames, int(pixels_by_channel.min()), from_reference=from_reference)
    return tuple(table.components), warnings
