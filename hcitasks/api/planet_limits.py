"""This module goes on from finished results, or from a published contrast curve, to masses."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Unpack

import xarray as xr

from ..clusters.executor import Executor
from ..errors import InputError, did_you_mean, warn
from ..graphs.recorded_run import RecordedRun
from ..graphs.selections import restored
from ..graphs.tasks.mass_tasks import curve_limits
from ..graphs.variables import dataset
from ..inputs.contrast_curves import ContrastCurve, curve_of_columns, curve_of_file
from ..outputs.results import read_results
from ..runfile.document import merged
from ..running.assembly import computed
from ..schema.scales import Scales
from ..schema.table import Table
from ..schema.validation import validated
from ..schema.values import PixelScale
from ..stages import ALL_VARIABLES
from ..stages.masses import Masses, population_coords
from ..stages.population import check_map_size, population_of
from ..stages.stage import Request, tasks_of
from ..statistics.analysis import Statistics
from ..surveys.depth import PUBLISHED
from ..types import PathName, Record
from .documented import KEYWORDS, with_keys
from .keywords import PlanetKeys

_PUBLISHED_SIGMA = 5.0  # the threshold of nearly all published curves
_CURVE_VARIABLES = {**Masses.variables, "separation": ("separation", "arcsec", "separation from the star")}


class _ScaleTable(Table):
    pixel_scale: PixelScale | None = None


def _tables(run: RecordedRun, keys: Record) -> Record:
    """Return the tables [star] and [planets] of a run, with some ``keys`` in place of their own."""
    unknown = [key for key in keys if key not in KEYWORDS["PlanetKeys"]]
    if unknown:
        raise InputError(f"Unknown keyword {unknown[0]!r}.{did_you_mean(unknown[0], KEYWORDS['PlanetKeys'])}")
    tables = {}
    for name, table in Masses.tables.items():
        overrides = {key: value for key, value in keys.items() if key in table.model_fields}
        tables[name] = validated(table, merged(run.tables, {name: overrides})[name])
    return tables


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


def _of_curve(curve: ContrastCurve, tables: Record) -> tuple[xr.Dataset, list[str]]:
    """Return the masses and the map of a published contrast curve, with warnings about the inputs."""
    population, notes = population_of(tables["star"], tables["planets"])
    check_map_size(population, noises=1, sigmas=1)
    coords = {"noise": [PUBLISHED], "sigma": [_PUBLISHED_SIGMA], "separation": curve.separations}
    values = curve_limits(population, curve.separations, curve.contrasts)
    found = dataset(values, {**coords, **population_coords(population)}, {}, _CURVE_VARIABLES)
    return found, notes + curve.warnings


def _of_run(results: xr.Dataset, tables: Record, pixel_scale: object) -> tuple[xr.Dataset, list[str]]:
    """Return the masses and the maps of a run's fake planets, with warnings about the inputs."""
    needed = ("planet_significance", "best_limit")
    optional = [name for name in Masses.reads if name not in needed]
    data = restored(results, "run", needed, optional, known=ALL_VARIABLES).compute()
    scale = validated(_ScaleTable, {"pixel_scale": pixel_scale}).pixel_scale
    noise = tuple(data["noise"].values.tolist())
    statistics = Statistics(RecordedRun.of(data).measurement, noise, tuple(data["sigma"].values))
    wavelengths = results["wavelength"].values if "wavelength" in results else None
    scales = Scales(data.attrs["fwhm"], scale)
    stage = Masses.planned(Request(statistics, scales, tables, wavelengths))
    assert stage
    tasks = tasks_of([stage], data.assign_attrs(pixel_scale=scale))
    one_thread = Executor(1, math.inf)  # with no limit to its memory
    found = computed(tasks, one_thread.compute)
    kept = {name: data.attrs[name] for name in ("name", "fwhm") if name in data.attrs}
    return found.drop_attrs(deep=False).assign_attrs(kept, pixel_scale=scale), list(stage.input_warnings)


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
        If a key is missing, a table cannot be read or lacks the band, or the age lies outside it.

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
    if isinstance(source, ContrastCurve):
        tables = _tables(RecordedRun({}, {}), dict(keys))
        found, notes = _of_curve(source, tables)
    else:
        tables = _tables(RecordedRun.of(source), dict(keys))
        found, notes = _of_run(source, tables, keys.get("pixel_scale", source.attrs.get("pixel_scale")))
    notes += Masses.warnings(found)
    warn(notes)
    return found.assign_attrs(star=tables["star"].name or "", warnings="\n".join(notes))
