"""The lazy contrast grid and curves of a residuals Dataset."""

import warnings
from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from ..errors import DataWarning
from ..types import Array, Record
from .cost import DIMS
from .tasks.limits import Statistics, gather_limits, measure, throughput_warnings
from .variables import ResultTask, as_task

GRID = (
    *("significance", "fpf", "planet_significance", "throughput", "completeness"),
    *("grid_limit", "grid_status", "best_limit", "best_n_components"),
    *("grid_share_limit", "grid_share_limit_bright", "grid_share_limit_faint"),
)
CURVE = ("analytic_limit", "analytic_limit_mad", "analytic_share_limit")


def limits(residuals: xr.Dataset, statistics: Statistics) -> ResultTask:
    """A `measure` task for each block of residuals, and one that makes every variable of `GRID` and `CURVE`."""
    planets = da.asarray(residuals["planet_residual"].data)
    planets = planets.rechunk({4: -1, 5: -1})
    coords = {dim: residuals[dim].values for dim in DIMS}
    graph, residual = as_task(residuals["residual"].data)
    graph |= planets.dask
    stellar_flux = statistics.how.stellar_flux(residuals["psf"].values)
    token = tokenize(planets.name, residual, statistics, coords, stellar_flux)
    radii = np.split(np.round(coords["separation"] * statistics.how.fwhm, 9), np.cumsum(planets.chunks[2]))
    angles = np.split(coords["position_angle"], np.cumsum(planets.chunks[3]))
    keys = np.empty(planets.numblocks[:5], object)
    for index in np.ndindex(*keys.shape):
        keys[index] = key = (f"measure-{token}", *index[:4])
        task = partial(measure, statistics, radii[index[2]].tolist(), angles[index[3]].tolist())
        graph[key] = (task, (planets.name, *index, 0))
    graph[f"limits-{token}"] = (partial(gather_limits, statistics, coords, stellar_flux), residual, keys.tolist())
    labels = {**coords, "noise": statistics.names, "sigma": statistics.sigma, "share": statistics.shares}
    return ResultTask(graph, f"limits-{token}", labels, {**residuals.attrs, "stellar_flux": stellar_flux})


def _warn(separations: Array, values: Record) -> Record:
    for text in throughput_warnings(values["throughput"], separations):
        warnings.warn(text, DataWarning, stacklevel=1)
    return values


def curve(residuals: xr.Dataset, statistics: Statistics) -> xr.Dataset:
    """The analytic curve alone."""
    task = limits(residuals, statistics)
    key = f"check-{task.key}"
    graph = {**task.graph, key: (partial(_warn, task.coords["separation"]), task.key)}
    return replace(task, graph=graph, key=key).lazy(CURVE)
