"""This module goes on from finished results, or from a published contrast curve, to masses."""

import math
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Unpack

import xarray as xr

from ..clusters.executor import Executor
from ..errors import InputError, did_you_mean, warn
from ..graphs.depth import PUBLISHED
from ..graphs.selections import restored
from ..graphs.tasks.limit_tasks import Statistics
from ..graphs.tasks.mass_tasks import curve_limits
from ..graphs.variables import dataset
from ..inputs.contrast_curves import ContrastCurve, curve_of_columns, curve_of_file
from ..outputs.results import read_results
from ..planets.star import Population
from ..planning.population import band_warnings, check_map_size, check_pixel_scale, population_of
from ..runfile.document import merged
from ..runfile.keys import DataTable, PlanetsTable, StarTable, validated
from ..stages import ALL_VARIABLES
from ..stages.masses import Masses
from ..stages.stage import Options, tasks_of
from ..statistics.t_statistic import Measurement
from ..types import PathName, Record
from .assembly import computed
from .documented import KEYWORDS, with_keys
from .keywords import PlanetKeys

_PUBLISHED_SIGMA = 5.0  # the threshold of nearly all published curves
_CURVE_VARIABLES = {**Masses.variables, "separation": ("separation", "arcsec", "separation from the star")}


def _tables(run: Record, keys: Record) -> tuple[StarTable, PlanetsTable]:
    """Return the tables [star] and [planets] of a run, with some ``keys`` in place of their own."""
    unknown = [key for key in keys if key not in KEYWORDS["PlanetKeys"]]
    if unknown:
        raise InputError(f"Unknown keyword {unknown[0]!r}.{did_you_mean(unknown[0], KEYWORDS['PlanetKeys'])}")
    overrides = {
        "star": {key: value for key, value in keys.items() if key in StarTable.model_fields},
        "planets": {key: value for key, value in keys.items() if key in PlanetsTable.model_fields},
    }
    tables = merged(run, overrides)
    return validated(StarTable, tables["star"]), validated(PlanetsTable, tables["planets"])


def _read(source: Any) -> xr.Dataset | ContrastCurve:
    """Read the results of a run, or else a contrast curve."""
    if isinstance(source, xr.Dataset):
        return source
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        is_text = path.is_file() and path.suffix not in (".nc", ".toml")
        return curve_of_file(path) if is_text else read_results(path)
    if not hasattr(source, "keys"):
        raise InputError(f"Cannot read a {type(source).__name__}. Give a run's results, or a table with named columns.")
    return curve_of_columns(source)


def _of_curve(curve: ContrastCurve, population: Population) -> xr.Dataset:
    """Return the masses and the map of a published contrast curve."""
    check_map_size(population, 1, 1)
    coords = {
        "model": list(population.models),
        "noise": [PUBLISHED],
        "sigma": [_PUBLISHED_SIGMA],
        "separation": curve.separations,
        "mass": population.masses,
        "semi_major_axis": population.semi_major_axes,
    }
    return dataset(curve_limits(population, curve.separations, curve.contrasts), coords, {}, _CURVE_VARIABLES)


def _of_run(results: xr.Dataset, run: Record, population: Population, pixel_scale: object) -> xr.Dataset:
    """Return the masses and the maps of a run's fake planets. ``run`` holds the tables of its run file."""
    data = restored(results, "run", Masses.reads[:3], Masses.reads[3:], known=ALL_VARIABLES).compute()
    scale = validated(
        DataTable, {"cube": "c", "angles": "a", "psf": "p", "psf_scale": 1, "pixel_scale": pixel_scale}
    ).pixel_scale
    check_pixel_scale(scale)
    check_map_size(population, data.sizes["noise"], data.sizes["sigma"])
    sector = (data.attrs["sector"][0], data.attrs["sector"][1]) if "sector" in data.attrs else None
    measurement = Measurement(data.attrs["fwhm"], run.get("statistics", {}).get("photometry", "pixel"), sector=sector)
    options = Options(Statistics(measurement), population=population)
    found = computed(tasks_of([Masses()], data.assign_attrs(pixel_scale=scale), options), Executor(1, math.inf))
    kept = {name: data.attrs[name] for name in ("name", "fwhm") if name in data.attrs}
    return found.drop_attrs(deep=False).assign_attrs(kept, pixel_scale=scale)


@with_keys(PlanetKeys)
def planet_limits(results: xr.Dataset | PathName | Mapping[str, Any], **keys: Unpack[PlanetKeys]) -> xr.Dataset:
    """Turn contrast limits into masses, and into the chance that a planet would have been found.

    Nothing is reduced again. A key that is not given is taken from the run's own run file.

    Parameters
    ----------
    results : xarray.Dataset, path or table
        What `run` or `contrast_grid` returns, a selection from it, or a run's output folder. Or a published contrast
        curve, as a text file or a DataFrame, with the columns ``separation_arcsec`` (or ``separation_mas``) and
        ``contrast`` in mag (or ``flux_ratio``). That is labelled as 5 sigma under the noise ``"published"``.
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
    source = _read(results)
    run = tomllib.loads(source.attrs.get("run", "")) if isinstance(source, xr.Dataset) else {}
    star, planets = _tables(run, dict(keys))
    population, notes = population_of(star, planets)
    if isinstance(source, ContrastCurve):
        found = _of_curve(source, population)
        notes += source.warnings
    else:
        found = _of_run(source, run, population, keys.get("pixel_scale", source.attrs.get("pixel_scale")))
        if "wavelength" in source:
            notes += band_warnings(population, source["wavelength"].values)
    notes += Masses().warnings(found)
    warn(notes)
    return found.assign_attrs(star=star.name or "", warnings="\n".join(notes))
