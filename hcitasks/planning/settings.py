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
LONGEST = {"patch_radius": 100, "tile_width": 100, "high_pass": 1000}


def _pixels(length: Length, name: str, scales: Scales) -> float:
    """Return the length under the key ``name`` in px, unless it is above that key's limit."""
    pixels = scales.pixels(length, name)
    if name in LONGEST and pixels > LONGEST[name]:
        raise InputError(
            f"{name} is {pixels:,.1f} px, above the limit of {LONGEST[name]:,} px. Lower it. A bare number is in FWHM."
        )
    return pixels


def _values_of(settings: Mapping[str, Setting], table: Table, scales: Scales) -> Record:
    """Return what a table gives for an algorithm's own keys, with lengths in px."""
    values = {name: getattr(table, name) for name in settings}
    for name, setting in settings.items():
        if setting.kind == "length":
            values[name] = _pixels(values[name], name, scales)
            if values[name] < setting.least:
                raise InputError(f"{name} is below {setting.least:g} px. Raise it.")
    return values


def reduction_of(table: ReductionTable, scales: Scales, folder: Path, channels: int = 0) -> Reduction:
    """Return the `Reduction` that a table asks for, with a built-in algorithm or a plug-in from ``folder``.

    ``channels`` is the number of channels that are used, or 0 for a cube without wavelengths.
    """
    algorithm: str | Plugin
    options = {}
    if not isinstance(table.algorithm, str) or ":" in table.algorithm:
        algorithm = plugins.pack(
            table.algorithm, table.options, folder, spectral=channels > 0, is_map=table.detection_map
        )
    elif (algorithm := table.algorithm.strip().lower()) not in ALGORITHMS:
        raise InputError(
            f"Unknown algorithm {algorithm!r}.{did_you_mean(algorithm, ALGORITHMS)} Use {', '.join(ALGORITHMS)}, "
            'or your own as "module:function".'
        )
    elif table.options:
        raise InputError(f"options are for your own algorithm, and {algorithm!r} takes none. Remove them.")
    elif table.detection_map:
        raise InputError(f"detection_map is for your own algorithm, and {algorithm!r} gives fluxes. Remove it.")
    elif channels > 1 and table.spectral == "asdi" and not ALGORITHMS[algorithm].together:
        raise InputError(
            f'spectral = "asdi", the default, is PCA of all channels together, and cannot use {algorithm!r}. '
            'Set spectral = "adi" under [reduction] to reduce each channel by itself.'
        )
    else:
        options = _values_of(ALGORITHMS[algorithm].settings, table, scales)
    high_pass = _pixels(table.high_pass or 0, "high_pass", scales) or None
    if high_pass and high_pass < 1:
        raise InputError("high_pass is below one pixel, and would leave nothing. Raise it to a few FWHM.")
    return Reduction(
        algorithm=algorithm,
        engine=table.engine,
        combine=table.combine,
        mask_radius=scales.pixels(table.mask_radius, "mask_radius"),
        high_pass=high_pass,
        options=options,
        spectral=table.spectral,
    )


def statistics_of(table: StatisticsTable, scales: Scales) -> Statistics:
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


def _set_one(suits: Callable[[Algorithm], bool]) -> str:
    """Return the run file's line that chooses the first algorithm of some kind."""
    return next(f'algorithm = "{name}"' for name, algorithm in ALGORITHMS.items() if suits(algorithm))


def components_of(
    table: ReductionTable, reduction: Reduction, observation: xr.Dataset
) -> tuple[tuple[int, ...], list[str]]:
    """Return the component counts and warnings, after refusing data that do not suit the algorithm."""
    algorithm = algorithm_of(reduction)
    name = reduction.name
    warnings = []
    from_reference = algorithm.reference == "needed"
    if from_reference and "reference" not in observation:
        raise InputError(f"The algorithm {name!r} needs a reference star's frames. Give reference under [data].")
    if observation.attrs.get("only_science") and algorithm.reference != "ignored":
        raise InputError(
            "Every frame of the reference is a science frame, so the library would subtract real planets and not fake "
            "ones. Give another star's frames as reference, or use an algorithm that needs none."
        )
    if "reference" in observation and algorithm.reference == "ignored":
        remedy = _set_one(lambda other: other.reference == "needed")
        warnings.append(f"The algorithm {name!r} does not use reference. Set {remedy} to use it.")
    scene = scene_of(observation, reduction)
    if algorithm.needs_rotation and scene.motion < 1e-8:
        raise InputError(
            f"The angles show no rotation at all, so {name!r} would subtract every planet. "
            f"Check angles, or use {_set_one(lambda other: not other.needs_rotation)} with a reference star."
        )
    if not algorithm.counted:
        if "components" in table.model_fields_set and table.components != [0]:
            warnings.append(f"The algorithm {name!r} has no components, so they were ignored, and n_components is 0.")
        return (0,), warnings
    if not algorithm.built_in:
        return tuple(table.components), warnings
    frames = observation.sizes["reference_time" if from_reference else "time"]
    frames *= len(scene.channels) if isinstance(scene, MagnifiedScene) else 1
    used = int(scene.used.sum(axis=(-2, -1)).min())
    # Subtracting the mean costs one rank, and removing all the others would leave no residual.
    most = min(frames if from_reference else frames - 2, used - 1)
    if table.components[0] == 0:
        remedy = _set_one(lambda other: not other.counted)
        raise InputError(f"components must be 1 or more. For no components, use {remedy}.")
    if table.components[-1] > most:
        raise InputError(
            f"components asks for {table.components[-1]}, "
            f"but {frames} {'reference ' * from_reference}frames of {used} pixels can give at most "
            f"{max(most, 0)}. Lower components, or give more frames."
        )
    return tuple(table.components), warnings
