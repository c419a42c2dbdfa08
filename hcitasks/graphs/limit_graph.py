"""This module builds the graph from a residuals Dataset to its contrast grid and contrast curves."""

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from ..errors import DataWarning
from ..statistics import footprint
from ..statistics.analysis import Statistics
from ..statistics.contrast_curve import throughput_warnings
from ..types import Array, Record
from .calibration_graph import calibration
from .run_cost import DIMS
from .tasks.limit_tasks import gather_limits, measure
from .variables import VARIABLES, Graph, Key, ResultTask, block_key, task_of, task_on

#: The limits' variables: those of the grid, those that measured noise adds, and those of the analytic curve.
GRID = (
    "significance",
    "fpf",
    "planet_significance",
    "throughput",
    "completeness",
    "grid_limit",
    "grid_status",
    "best_limit",
    "best_n_components",
    "held_out_limit",
    "grid_share_limit",
    "grid_share_limit_bright",
    "grid_share_limit_faint",
)
INTERVAL = ("measured_limit_bright", "measured_limit_faint")
CURVE = ("analytic_limit", "analytic_limit_mad", "analytic_share_limit")


class PlanetTests(NamedTuple):
    """PlanetTests is the task that gives the tests of all fake planets, as `measure` lays them out."""

    graph: Graph
    key: Key
    residuals: dict[Key, int]  # how many each `measure` task tests


def planet_tests(residuals: xr.Dataset, statistics: Statistics) -> PlanetTests:
    """Build a `measure` task for each block of planets, and one that joins them.

    They read the planets' rings if there are any and those hold all that is measured, and else the whole images.
    """
    fwhm = statistics.measurement.fwhm
    by_rings = "planet_ring" in residuals and footprint.covers(statistics.measurement, residuals.attrs["fwhm"])
    planets = da.asarray(residuals["planet_ring" if by_rings else "planet_residual"].data)
    pixel_axes = range(len(DIMS), planets.ndim)
    planets = planets.rechunk(dict.fromkeys(pixel_axes, -1))
    separations = residuals["separation"].values
    angles = residuals["position_angle"].values
    token = tokenize(planets.name, statistics, separations, angles)

    grid_chunks = planets.chunks[: len(DIMS)]
    _, _, separation_chunks, angle_chunks = grid_chunks
    radii = np.round(separations * fwhm, 9)  # px, rounded as they were for the injection
    radii_by_block = np.split(radii, np.cumsum(separation_chunks))
    angles_by_block = np.split(angles, np.cumsum(angle_chunks))

    graph = dict(planets.dask)
    sizes: dict[Key, int] = {}
    n_blocks = planets.numblocks[: len(DIMS)]
    keys = np.empty((*n_blocks, 1), object)  # the last axis is that of a test's values, which `np.block` needs too
    for index in np.ndindex(n_blocks):
        _, _, separation_block, angle_block = index
        block_radii = radii_by_block[separation_block].tolist()
        block_angles = angles_by_block[angle_block].tolist()
        task = partial(measure, statistics, residuals.sizes["x"], block_radii, block_angles)
        key = (f"measure-{token}", *index)
        graph[key] = (task, block_key(planets.name, planets.ndim, index))
        sizes[key] = math.prod(lengths[block] for lengths, block in zip(grid_chunks, index, strict=True))
        keys[(*index, 0)] = key
    join_key = f"join-{token}"
    graph[join_key] = (np.block, keys.tolist())
    return PlanetTests(graph, join_key, sizes)


def limits(residuals: xr.Dataset, statistics: Statistics, tests: tuple[Graph, Key] | None = None) -> ResultTask:
    """Build the task that makes the variables of `GRID` and `CURVE`, at the coordinates of ``residuals``.

    If the planets' ``tests`` are given, the Dataset needs only its planet-free variables.
    """
    if tests is None:
        measured = planet_tests(residuals, statistics)
        tests = (measured.graph, measured.key)
    inputs = [tests, task_of(residuals, "residual"), task_of(residuals, "flux_exponent")]
    if statistics.measured is not None:
        inputs.append(calibration(residuals, statistics))
    coords = {dim: residuals[dim].values for dim in DIMS}
    stellar_flux = statistics.measurement.stellar_flux(residuals["psf"].values)
    graph, key = task_on("limits", partial(gather_limits, statistics, coords, stellar_flux), inputs)
    labels = {**coords, "noise": statistics.names, "sigma": statistics.sigma, "share": statistics.shares}
    variables = {name: VARIABLES[name] for name in (*GRID, *CURVE)}
    return ResultTask(graph, key, labels, {**residuals.attrs, "stellar_flux": stellar_flux}, variables)


def _warn(separations: Array, values: Record) -> Record:
    """Pass on the limits, and warn of an unreliable throughput. As a task, it warns when a lazy curve is computed."""
    flux_exponent = float(values.get("flux_exponent", 1))
    for text in throughput_warnings(values["throughput"], separations, flux_exponent):
        warnings.warn(text, DataWarning, stacklevel=1)
    return values


def curve(residuals: xr.Dataset, statistics: Statistics) -> xr.Dataset:
    """Return the lazy analytic contrast curve, without the grid."""
    task = limits(residuals, statistics)
    key = f"check-{task.key}"
    graph = {**task.graph, key: (partial(_warn, task.coords["separation"]), task.key)}
    return replace(task, graph=graph, key=key).lazy(CURVE)
