"""This module estimates from a survey, or from a list of stars' maps, how many planets a star has."""

import math
import os
from collections.abc import Iterable
from numbers import Integral, Real
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from ..errors import InputError, warn
from ..graphs.recorded_run import RecordedRun
from ..graphs.selections import restored
from ..graphs.variables import dataset
from ..outputs.results import read_results
from ..planets.rates import PRIORS, fraction_below, mean_weights, rates
from ..stages import ALL_VARIABLES
from ..surveys.depth import MAP_DIMS, MAP_VARIABLES, PUBLISHED, TargetMap, depth_of, depth_of_search, star_key
from ..types import Array, PathName

#: Results, or the output folder that holds them.
Results: TypeAlias = xr.Dataset | PathName

_NOTABLE_FRACTION = 0.005  # of the box; less than this rounds to 0% in a warning
_ROUNDING = 1e-9  # the relative amount by which a box may reach beyond the map
_RATE = "model noise sigma prior"
OCCURRENCE_VARIABLES = {
    "depth": ("model noise sigma", "stars", "mean depth of search over the box"),
    "rate": (_RATE, "1", "planets in the box for each star: the median"),
    "rate_low": (_RATE, "1", "lower end of the 68% interval of rate"),
    "rate_high": (_RATE, "1", "upper end of the 68% interval of rate"),
    "rate_upper_limit": (_RATE, "1", "95% upper bound on the rate"),
    "box_below_table": ("model", "1", "fraction of the box below the model's lightest mass, mean over targets"),
    "box_above_table": ("model", "1", "fraction of the box above the model's heaviest mass, mean over targets"),
    "prior": ("prior", "1", "prior on the rate"),
}


class _SearchedStars(NamedTuple):
    """_SearchedStars holds what a rate needs to know of the stars that were searched."""

    depth: xr.DataArray  # along `MAP_DIMS`
    mass_ranges: Array  # (end, target, model): each table's lightest and heaviest mass, or NaN
    warnings: list[str]


def _read(source: object) -> xr.Dataset:
    """Return the results of a survey or of one star."""
    if isinstance(source, xr.Dataset):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Cannot read a {type(source).__name__}. Give a survey, or what planet_limits returns.")
    is_run = (Path(source).expanduser() / "results.nc").exists()
    return read_results(source, "results.nc" if is_run else "survey.nc")


def _mass_ranges(survey: xr.Dataset, models: Array) -> Array:
    """Return the ends (end, target, model) of the models' tables. Surveys before version 0.3 did not record them."""
    if "model_lightest" not in survey:
        return np.empty((2, 0, len(models)))
    ends = survey[["model_lightest", "model_heaviest"]].to_dataarray()
    ends = ends.expand_dims([dim for dim in ("target", "model") if dim not in ends.dims])
    return ends.reindex(model=models).transpose("variable", "target", "model").values


def _target_map(results: xr.Dataset, name: str) -> TargetMap:
    """Return one star's map, under its own name if it has one."""
    if "detection_probability" not in results:
        raise InputError(
            f"{name} has no depth of search. Give the survey [planets] and its stars' keys, and run it again."
        )
    if "model_lightest" not in results:
        raise InputError(
            f"{name} is from an earlier release, which missed heavy planets. Pass it to planet_limits first."
        )
    data = restored(results, "planet_limits", MAP_VARIABLES, known=ALL_VARIABLES)
    star = RecordedRun.of(results).star_name
    own_name = star or results.attrs.get("name")
    target = f"{name} ({own_name})" if own_name else name
    return TargetMap(target, star_key(star, target), data)


def _labels(maps: list[xr.DataArray]) -> dict[str, list[object]]:
    """Return the models, noise models and thresholds of some maps. Published curves take those of the others."""
    own = [chance for chance in maps if chance["noise"].values.tolist() != [PUBLISHED]]
    own = own or maps

    def union(dim: str, arrays: list[xr.DataArray]) -> list:
        return list(dict.fromkeys(value for array in arrays for value in array[dim].values.tolist()))

    return {"model": union("model", maps), "noise": union("noise", own), "sigma": sorted(union("sigma", own))}


def _read_all(sources: Results | Iterable[Results]) -> dict[str, xr.Dataset]:
    """Read one source or several, each under the name by which messages call it."""
    if isinstance(sources, xr.Dataset):
        return {"The Dataset": sources}
    if isinstance(sources, str | os.PathLike) or not isinstance(sources, Iterable):
        return {str(sources): _read(sources)}
    return {f"Item {number}": _read(source) for number, source in enumerate(sources, 1)}


def _summed_depth(surveys: list[xr.Dataset], labels: dict[str, list[object]]) -> tuple[xr.DataArray, list[str]]:
    """Return the sum of some surveys' depths of search on common labels, with any warning."""
    depths = [depth_of(survey).reindex(labels) for survey in surveys]
    first = depths[0]
    if not all(np.array_equal(depth[dim], first[dim]) for depth in depths for dim in MAP_DIMS):
        raise InputError("The maps have different masses or semi_major_axes. Give all of them the same.")
    notes = []
    if any(depth.isnull().any() for depth in depths):
        notes.append("A survey lacks a model, noise or threshold of the others, and adds no depth there.")
    return first.copy(data=np.nansum(depths, axis=0)), notes


def _searched_stars(sources: Results | Iterable[Results]) -> _SearchedStars:
    """Sum the depths of some surveys and the maps of some single stars."""
    given = _read_all(sources)
    if not given:
        raise InputError("The list is empty. Give what planet_limits returns for each star.")
    surveys = [results for results in given.values() if "depth_of_search" in results]
    stars = [_target_map(results, name) for name, results in given.items() if "depth_of_search" not in results]
    survey_maps = [depth_of(survey) for survey in surveys]
    star_maps = [star.data["detection_probability"] for star in stars]
    labels = _labels(survey_maps + star_maps)
    notes = [note for survey in surveys for note in survey.attrs.get("depth_warnings", "").splitlines()]
    if any("model_lightest" not in survey for survey in surveys):
        notes.append("A survey is from an earlier release, which missed heavy planets. Run it again for a right rate.")
    if stars:
        summed, star_notes = depth_of_search(sorted(stars, key=lambda each: each.star), labels)
        surveys.append(summed)
        notes += star_notes
        if PUBLISHED not in labels["noise"] and any(PUBLISHED in star.data["noise"] for star in stars):
            notes.append("Published curves count under every noise model, although most assume Gaussian noise.")
    total, depth_notes = _summed_depth(surveys, labels)
    mass_ranges = [_mass_ranges(survey, total["model"].values) for survey in surveys]
    return _SearchedStars(total, np.concatenate(mass_ranges, axis=1), notes + depth_notes)


def _box_off_table(mass_ranges: Array, mass: tuple[float, float], power: float) -> tuple[Array, Array]:
    """Return for each model the mean fraction of the box that lies below its table, and above it.

    ``mass_ranges`` (end, target, model) holds the tables' ends, and the mean is over the targets that have them. The
    box spans the masses ``mass``, and its planets for each unit of log mass go as the mass to this ``power``.
    """
    lightest, heaviest = mass_ranges
    is_known = ~np.isnan(lightest)
    targets = np.where(is_known.any(axis=0), is_known.sum(axis=0), np.nan)
    below = fraction_below(lightest, mass, power)
    above = 1 - fraction_below(heaviest, mass, power)
    mean_below = np.sum(below * is_known, axis=0) / targets
    mean_above = np.sum(above * is_known, axis=0) / targets
    return mean_below, mean_above


def _off_table_warnings(models: list[str], below: Array, above: Array) -> list[str]:
    notes = []
    for model, fraction_lighter, fraction_heavier in zip(models, below, above, strict=True):
        table = f"the table of the model {model!r}"
        if fraction_lighter >= _NOTABLE_FRACTION:
            notes.append(f"{fraction_lighter:.0%} of the box lies below {table}. Those planets count as never found.")
        if fraction_heavier >= _NOTABLE_FRACTION:
            notes.append(f"{fraction_heavier:.0%} of the box lies above {table}. Those planets count as its heaviest.")
    return notes


def _weights(depth: xr.DataArray, dim: str, span: object, power: object) -> np.ndarray:
    """Return the weights that average a map over one side of a box, after checking that the map covers it.

    The user gave the side's two ends along ``dim`` as ``span``, and the ``power`` with which planets are spread on it.
    """
    grid = depth[dim].values
    ends = np.ravel(np.asarray(span, object)).tolist()
    if not isinstance(power, Real) or not math.isfinite(power):
        raise InputError(f"The power of {dim} is {power!r}. Give a number.")
    if len(ends) != 2 or not all(isinstance(end, Real) for end in ends) or not 0 < ends[0] <= ends[1]:
        raise InputError(f"{dim} is {span!r}. Give two positive numbers, the lower first.")
    low, high = ends
    if low < grid[0] * (1 - _ROUNDING) or high > grid[-1] * (1 + _ROUNDING):
        raise InputError(
            f"{dim} reaches beyond the survey's map, which runs from {grid[0]:g} to {grid[-1]:g}. "
            "Narrow it, or widen the map under [planets] and run the survey again, which reduces nothing."
        )
    return mean_weights(grid, (low, high), float(power))


def occurrence(
    survey: Results | Iterable[Results],
    mass: tuple[float, float] = (2, 13),
    semi_major_axis: tuple[float, float] = (5, 300),
    detections: int = 0,
    *,
    mass_power: float = 0,
    semi_major_axis_power: float = 0,
) -> xr.Dataset:
    """Estimate how many planets a star has in a box of masses and orbits, from a survey and what it has found.

    Parameters
    ----------
    survey : xarray.Dataset, path, or a list of those
        What `survey` returns, or its output folder. A list may hold surveys, runs with [planets], and what
        `planet_limits` returns. A published curve counts under every noise model of the others.
    mass : (float, float), default (2, 13)
        The box's masses in Jupiters.
    semi_major_axis : (float, float), default (5, 300)
        Its semi-major axes in au.
    detections : int, default 0
        The number of confirmed planets in the box that the survey has found, above the threshold that you will quote.
    mass_power, semi_major_axis_power : float, default 0
        How planets are spread in the box: their number for each unit of the logarithm goes with these powers.

    Returns
    -------
    xarray.Dataset
        The ``depth`` in stars, and in planets for each star the median ``rate``, its 68% interval from ``rate_low`` to
        ``rate_high``, and the 95% ``rate_upper_limit``. They are given for each model, noise, threshold and ``prior``.
        ``box_below_table`` and ``box_above_table`` are the fractions of the box that lie off each model's table.

    Raises
    ------
    InputError
        If the survey has no depth of search, the box reaches beyond it, or targets have been selected from it.

    Examples
    --------
    >>> import hcitasks as hci
    >>> with open("toy.csv", "w") as table:
    ...     for row in ("age,mass,L", "10,1,15", "10,100,5", "100,1,18", "100,100,8"):
    ...         print(row, file=table)
    >>> tables = {"injection": {"separations": [2, 3], "contrasts": [4, 7, 10]}}
    >>> tables["data"] = {**hci.simulate(frames=24, size=41), "pixel_scale": 0.027}
    >>> results = hci.run(tables, out="example")
    >>> with open("survey.csv", "w") as manifest:
    ...     print("target,run_file,distance,magnitude,age,models,band", file=manifest)
    ...     print("first,example/run.toml,40,8,24,toy.csv,L", file=manifest)
    >>> rates = hci.occurrence(hci.survey("survey.csv", out="survey"), mass=(5, 50), semi_major_axis=(8, 20))
    >>> round((rates["rate_upper_limit"] * rates["depth"]).sel(prior="flat").max().item(), 3)
    2.996
    """
    search = _searched_stars(survey)
    if not isinstance(detections, Integral) or isinstance(detections, bool) or detections < 0:
        raise InputError(f"detections is {detections!r}. Give a whole number from 0.")
    axis_weights = _weights(search.depth, "semi_major_axis", semi_major_axis, semi_major_axis_power)
    mass_weights = _weights(search.depth, "mass", mass, mass_power)
    depth = search.depth.values @ axis_weights @ mass_weights
    coords = {dim: search.depth[dim].values for dim in ("model", "noise", "sigma")}
    below, above = _box_off_table(search.mass_ranges, mass, mass_power)
    notes = search.warnings + _off_table_warnings(coords["model"].tolist(), below, above)
    if not depth.all():
        notes.append(
            "Under some model, noise or threshold no planet in the box could be found, so its rates are infinite."
        )
    warn(notes)
    values = {"depth": depth, **rates(depth, int(detections)), "box_below_table": below, "box_above_table": above}
    attrs = {
        "mass_range": np.array(mass, float),
        "semi_major_axis_range": np.array(semi_major_axis, float),
        "detections": int(detections),
        "warnings": "\n".join(notes),
    }
    return dataset(values, {**coords, "prior": list(PRIORS)}, attrs, OCCURRENCE_VARIABLES)
