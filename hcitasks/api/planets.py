"""This module goes on from finished results to masses, and from a survey to an occurrence rate."""

import math
import tomllib
from numbers import Integral, Real
from pathlib import Path
from typing import Unpack

import numpy as np
import xarray as xr

from ..clusters.executor import Executor
from ..errors import InputError, did_you_mean, warn
from ..graphs.depth import depth_of
from ..graphs.selections import restored
from ..graphs.tasks.limits import Statistics
from ..graphs.variables import dataset
from ..outputs.results import read_results
from ..planets.occurrence import PRIORS, mean_weights, rates
from ..planning.population import check_map_size, population_of
from ..runfile.keys import DataTable, PlanetsTable, StarTable, validated
from ..stages import ALL_VARIABLES
from ..stages.base import Options, tasks_of
from ..stages.planets import Planets
from ..statistics.t_statistic import Measurement
from ..types import PathName, Record
from .documented import KEYWORDS, with_keys
from .keywords import PlanetKeys
from .results import computed

_RATE = "model noise sigma prior"
_OCCURRENCE = {
    "depth": ("model noise sigma", "stars", "mean depth of search over the box"),
    "rate": (_RATE, "1", "planets in the box for each star: the median"),
    "rate_low": (_RATE, "1", "lower end of the 68% interval of rate"),
    "rate_high": (_RATE, "1", "upper end of the 68% interval of rate"),
    "rate_upper_limit": (_RATE, "1", "95% upper bound on the rate"),
    "prior": ("prior", "1", "prior on the rate"),
}


def _tables(run: Record, keys: Record) -> tuple[StarTable, PlanetsTable]:
    """Return the tables [star] and [planets] of a run, with some ``keys`` in place of their own."""
    if unknown := [key for key in keys if key not in KEYWORDS["PlanetKeys"]]:
        raise InputError(f"Unknown keyword {unknown[0]!r}.{did_you_mean(unknown[0], KEYWORDS['PlanetKeys'])}")
    star, planets = (
        run.get(name, {}) | {key: value for key, value in keys.items() if key in table.model_fields}
        for name, table in (("star", StarTable), ("planets", PlanetsTable))
    )
    if "age" in keys and "age_range" not in keys:
        star.pop("age_range", None)  # it was another age's
    return validated(StarTable, star), validated(PlanetsTable, planets)


@with_keys(PlanetKeys)
def planet_limits(results: xr.Dataset | PathName, **keys: Unpack[PlanetKeys]) -> xr.Dataset:
    """Turn a run's contrasts into masses, and into the chance that a planet would have been found.

    Nothing is reduced again. A key that is not given is taken from the run's own run file.

    Parameters
    ----------
    results : xarray.Dataset or path
        What `run` or `contrast_grid` returns, a selection from it, or a run's output folder.
    **keys
        The keys above, of a run file's tables [star] and [planets].

    Returns
    -------
    xarray.Dataset
        ``mass_limit`` in Jupiters against ``separation_au``, ``detection_probability`` by mass and semi-major axis, and
        any ``candidate_mass``. Each is given for every model, and the first two for every noise and threshold.

    Raises
    ------
    InputError
        If a key is missing, a table cannot be read or lacks the band, or the age lies off it.

    Examples
    --------
    >>> import hcitasks as hci
    >>> tables = {"data": hci.simulate(24, 41), "injection": {"separations": [2, 3], "contrasts": [4, 7, 10]}}
    >>> results = hci.run(tables, out="example")
    >>> with open("toy.csv", "w") as table:
    ...     for row in ("age,mass,L", "10,1,15", "10,100,5", "100,1,18", "100,100,8"):
    ...         print(row, file=table)
    >>> star = {"distance": 20, "magnitude": 5, "age": 24, "pixel_scale": 0.027}
    >>> hci.planet_limits(results, models="toy.csv", band="L", **star)["mass_limit"].dims
    ('model', 'noise', 'sigma', 'separation')
    """
    given = read_results(results)
    data = restored(given, "run", Planets.reads[:3], Planets.reads[3:], known=ALL_VARIABLES).compute()
    run = tomllib.loads(data.attrs.get("run", ""))
    scale = keys.get("pixel_scale", data.attrs.get("pixel_scale"))
    scale = validated(
        DataTable, {"cube": "c", "angles": "a", "psf": "p", "psf_scale": 1, "pixel_scale": scale}
    ).pixel_scale
    population, doubts = population_of(*_tables(run, dict(keys)), scale)
    check_map_size(population, data.sizes["noise"], data.sizes["sigma"])
    sector = (data.attrs["sector"][0], data.attrs["sector"][1]) if "sector" in data.attrs else None
    how = Measurement(data.attrs["fwhm"], run.get("statistics", {}).get("photometry", "pixel"), sector=sector)
    [task] = tasks_of(
        [Planets()], data.assign_attrs(pixel_scale=scale), Options(Statistics(how), population=population)
    )
    found = computed([task], Executor(1, math.inf))
    doubts += Planets().warnings(found)
    warn(doubts)
    kept = {name: data.attrs[name] for name in ("name", "fwhm") if name in data.attrs}
    return found.drop_attrs(deep=False).assign_attrs(kept, pixel_scale=scale, warnings="\n".join(doubts))


def _weights(depth: xr.DataArray, dim: str, span: object, power: object) -> np.ndarray:
    """Return the weights that average a map over one side of a box, after checking that the map covers it."""
    grid, ends = depth[dim].values, np.ravel(np.asarray(span, object)).tolist()
    if not isinstance(power, Real) or not math.isfinite(power):
        raise InputError(f"The power of {dim} is {power!r}. Give a number.")
    if len(ends) != 2 or not all(isinstance(end, Real) for end in ends) or not 0 < ends[0] <= ends[1]:
        raise InputError(f"{dim} is {span!r}. Give two positive numbers, the lower first.")
    if ends[0] < grid[0] * (1 - 1e-9) or ends[1] > grid[-1] * (1 + 1e-9):
        raise InputError(
            f"{dim} reaches beyond the survey's map, which runs from {grid[0]:g} to {grid[-1]:g}. "
            "Narrow it, or widen the map under [planets] and run the survey again, which reduces nothing."
        )
    return mean_weights(grid, (ends[0], ends[1]), float(power))


def occurrence(
    survey: xr.Dataset | PathName,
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
    survey : xarray.Dataset or path
        What `survey` returns, or its output folder.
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

    Raises
    ------
    InputError
        If the survey has no depth of search, or the box reaches beyond it.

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
    data = read_results(survey, "survey.nc")
    if "depth_of_search" not in data:
        where = "The Dataset" if data is survey else Path(str(survey))
        raise InputError(
            f"{where} has no depth of search. Give the survey [planets] and its stars' keys, and run it again."
        )
    if not isinstance(detections, Integral) or isinstance(detections, bool) or detections < 0:
        raise InputError(f"detections is {detections!r}. Give a whole number from 0.")
    summed = depth_of(data)
    across = _weights(summed, "semi_major_axis", semi_major_axis, semi_major_axis_power)
    depth = summed.values @ across @ _weights(summed, "mass", mass, mass_power)
    notes = data.attrs.get("depth_warnings", "").splitlines()
    if not depth.all():
        notes.append(
            "Under some model, noise or threshold no planet in the box could be found, so its rates are infinite."
        )
    warn(notes)
    coords = {dim: summed[dim].values for dim in ("model", "noise", "sigma")} | {"prior": list(PRIORS)}
    box = {"mass_range": np.array(mass, float), "semi_major_axis_range": np.array(semi_major_axis, float)}
    attrs = {**box, "detections": int(detections), "warnings": "\n".join(notes)}
    return dataset({"depth": depth, **rates(depth, int(detections))}, coords, attrs, _OCCURRENCE)
