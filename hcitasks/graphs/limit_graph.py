"""This module builds the graph from a residuals Dataset to its contrast grid and contrast curves."""

import warnings
from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from ..errors import DataWarning
from ..statistics import footprint
from ..statistics.t_statistic import Measurement
from ..types import Array, Record
from . import calibration_graph
from .residual_graph import Blocks, rings_of
from .run_cost import DIMS
from .tasks.limit_tasks import Earlier, Statistics, gather_limits, measure, throughput_warnings
from .variables import ResultTask, as_task, task_of

#: The limits' variables: those of the grid, those that measured noise adds, and those of the analytic curve.
GRID = (
    *("significance", "fpf", "planet_significance", "throughput", "completeness"),
    *("grid_limit", "grid_status", "best_limit", "best_n_components", "held_out_limit"),
    *("grid_share_limit", "grid_share_limit_bright", "grid_share_limit_faint"),
)
INTERVAL = ("measured_limit_bright", "measured_limit_faint")
CURVE = ("analytic_limit", "analytic_limit_mad", "analytic_share_limit")


def planet_blocks(residuals: xr.Dataset, measurement: Measurement) -> Blocks:
    """Return the planets' residuals: the rings if they hold all that ``measurement`` reads, else whole images."""
    if "planet_residual" not in residuals:
        return Blocks({}, "", ((),) * len(DIMS))
    rings = rings_of(residuals)
    if rings and footprint.serves(measurement, residuals.attrs["fwhm"]):
        return rings
    planets = da.asarray(residuals["planet_residual"].data).rechunk({4: -1, 5: -1})
    return Blocks(dict(planets.dask), planets.name, planets.chunks[:4])


def limits(residuals: xr.Dataset, statistics: Statistics, earlier: xr.Dataset | None = None) -> ResultTask:
    """Build a `measure` task for each block of residuals, and one that makes the variables of `GRID` and `CURVE`.

    The planets of ``earlier`` limits, which were measured at other contrasts, are merged into the result. With
    those, ``residuals`` need have no planets.
    """
    planets = planet_blocks(residuals, statistics.measurement)
    grid = residuals if planets.graph or earlier is None else earlier.isel(contrast=[])
    coords = {dim: grid[dim].values for dim in DIMS}
    graph, residual = as_task(residuals["residual"].data)
    graph |= planets.graph
    stellar_flux = statistics.measurement.stellar_flux(residuals["psf"].values)
    token = tokenize(planets.name, residual, statistics, coords, stellar_flux)
    radii = np.split(np.round(coords["separation"] * statistics.measurement.fwhm, 9), np.cumsum(planets.chunks[2]))
    angles = np.split(coords["position_angle"], np.cumsum(planets.chunks[3]))
    keys = np.empty((*map(len, planets.chunks), 1), object)
    for k, c, s, a in np.ndindex(*keys.shape[:4]):
        keys[k, c, s, a, 0] = key = (f"measure-{token}", k, c, s, a)
        places = [[(r, angle) for angle in angles[a].tolist()] for r in radii[s].tolist()]
        task = partial(measure, statistics, (planets.chunks[0][k], planets.chunks[1][c]), places)
        graph[key] = (task, (planets.name, k, c, s, a, 0, 0))
    labels = {**coords, "noise": statistics.names, "sigma": statistics.sigma, "share": statistics.shares}
    known = None
    if earlier is not None:
        known = Earlier(*(earlier[name].values for name in ("contrast", "planet_significance", "throughput")))
        labels["contrast"] = np.union1d(coords["contrast"], known.contrasts)
    more, exponent = task_of(residuals, "flux_exponent")
    graph |= more
    inputs = [residual, keys.tolist(), exponent]
    gather = partial(gather_limits, statistics, coords, stellar_flux, known)
    if statistics.measured is not None and earlier is not None:
        gather = partial(gather, calibration=calibration_graph.calibration_of(earlier))
    elif statistics.measured is not None:
        more, calibration = calibration_graph.calibration(residuals, statistics)
        graph |= more
        inputs.append(calibration)
        token = tokenize(token, calibration)
    token = tokenize(token, exponent, known)
    graph[f"limits-{token}"] = (gather, *inputs)
    return ResultTask(graph, f"limits-{token}", labels, {**residuals.attrs, "stellar_flux": stellar_flux})


def _warn(separations: Array, values: Record) -> Record:
    """Pass on the limits, and warn of a doubtful throughput. As a task, it warns when a lazy curve is computed."""
    for text in throughput_warnings(values["throughput"], separations, float(values.get("flux_exponent", 1))):
        warnings.warn(text, DataWarning, stacklevel=1)
    return values


def curve(residuals: xr.Dataset, statistics: Statistics) -> xr.Dataset:
    """Return the lazy analytic contrast curve, without the grid."""
    task = limits(residuals, statistics)
    key = f"check-{task.key}"
    graph = {**task.graph, key: (partial(_warn, task.coords["separation"]), task.key)}
    return replace(task, graph=graph, key=key).lazy(CURVE)
