"""Graphs that search the planet-free residual for sources and check its noise."""

from collections.abc import Sequence
from dataclasses import fields
from functools import partial

import dask
import numpy as np
import xarray as xr
from dask.base import tokenize

from ..errors import warn
from ..statistics.calibration import SHOWN, Calibration
from ..statistics.null_tests import LEVELS, Tally
from ..types import Array, Noise
from .tasks import diagnostics as tasks
from .tasks.calibration import calibrate, calibrated_search, calibration_warnings
from .tasks.limits import Statistics
from .variables import DETECTION, Coords, Graph, ResultTask, as_task, dataset


def _result_task(
    name: str, task: partial[dict[str, Array]], residuals: xr.Dataset, inputs: Sequence[str], coords: Coords
) -> ResultTask:
    graph: Graph = {}
    keys = []
    for variable in inputs:
        part, key = as_task(residuals[variable].data)
        graph |= part
        keys.append(key)
    label = f"{name}-{tokenize(keys, task.args)}"
    graph[label] = (task, *keys)
    return ResultTask(graph, label, {"n_components": residuals["n_components"].values, **coords}, residuals.attrs)


def _found(residuals: xr.Dataset, statistics: Statistics, model: Noise, threshold: float) -> ResultTask:
    blank = np.full(residuals["residual"].shape, np.nan, np.float32)
    lacking = {"plain_residual": (("y", "x"), blank[0]), "frame_scatter": (residuals["residual"].dims, blank)}
    residuals = residuals.assign({name: value for name, value in lacking.items() if name not in residuals})
    task = partial(tasks.search, statistics, model, threshold)
    return _result_task(
        "search", task, residuals, ("residual", "frame_scatter", "plain_residual"), {"noise": statistics.names}
    )


def calibration(residuals: xr.Dataset, statistics: Statistics) -> tuple[Graph, str]:
    """The task that gives the `Calibration`. Without null images it counts in the residual alone."""
    found = _found(residuals, statistics, "gaussian", 5.0)
    graph, residual = as_task(residuals["residual"].data)
    blank = np.full((residuals.sizes["n_components"], 1, 1, 1), np.nan)
    more, nulls = as_task(residuals["null_residual"].data if "null_residual" in residuals else blank)
    key = f"calibrate-{tokenize(found.key, nulls)}"
    return {**found.graph, **graph, **more, key: (partial(calibrate, statistics), residual, nulls, found.key)}, key


def search(
    residuals: xr.Dataset, statistics: Statistics, model: Noise = "gaussian", threshold: float = 5.0
) -> ResultTask:
    found = _found(residuals, statistics, model, threshold)
    if statistics.measured is None:
        return found
    graph, calibrated = calibration(residuals, statistics)
    key = f"count-{tokenize(found.key, calibrated)}"
    graph = {**found.graph, **graph, key: (partial(calibrated_search, statistics), found.key, calibrated)}
    return ResultTask(graph, key, {**found.coords, "level": SHOWN, "null_level": LEVELS}, found.attrs)


def calibration_of(results: xr.Dataset) -> Calibration:
    """Fitted again to the counts that results hold."""
    return Calibration(Tally(*(results[f"null_{field.name}"].values for field in fields(Tally))))


def diagnose(residuals: xr.Dataset, statistics: Statistics, separations: Sequence[float]) -> ResultTask:
    radii = np.round(np.array(separations) * statistics.how.fwhm, 9)
    task = partial(tasks.diagnose, statistics, radii, residuals["psf"].values)
    coords = {"noise": statistics.names, "separation": separations, "lag": residuals["lag"].values}
    return _result_task("diagnose", task, residuals, ("residual", "correlation_sums"), coords)


def detection(residuals: xr.Dataset, statistics: Statistics, separation: float, position_angle: float) -> xr.Dataset:
    """The test of one source, at a separation in px, on planet-free residuals that are in memory."""
    calibrated = None if statistics.measured is None else dask.get(*calibration(residuals, statistics))
    if calibrated:
        warn(calibration_warnings(calibrated, residuals["n_components"].values))
    values = tasks.detection(residuals["residual"].values, separation, position_angle, statistics, calibrated)
    coords = {"noise": statistics.names, "n_components": residuals["n_components"].values}
    place = {"separation": separation / statistics.how.fwhm, "position_angle": position_angle % 360}
    return dataset(values, coords, {**residuals.attrs, **place}, DETECTION)
