"""Graphs that search the planet-free residual for sources and check its noise."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr
from dask.base import tokenize

from ..types import Array, Noise
from .tasks import diagnostics as tasks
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


def search(
    residuals: xr.Dataset, statistics: Statistics, model: Noise = "gaussian", threshold: float = 5.0
) -> ResultTask:
    if "plain_residual" not in residuals:
        residuals = residuals.assign(plain_residual=(("y", "x"), np.full(residuals["residual"].shape[1:], np.nan)))
    task = partial(tasks.search, statistics, model, threshold)
    return _result_task(
        "search", task, residuals, ("residual", "frame_scatter", "plain_residual"), {"noise": statistics.names}
    )


def diagnose(residuals: xr.Dataset, statistics: Statistics, separations: Sequence[float]) -> ResultTask:
    radii = np.round(np.array(separations) * statistics.how.fwhm, 9)
    task = partial(tasks.diagnose, statistics, radii, residuals["psf"].values)
    coords = {"noise": statistics.names, "separation": separations, "lag": residuals["lag"].values}
    return _result_task("diagnose", task, residuals, ("residual", "correlation_sums"), coords)


def detection(residuals: xr.Dataset, statistics: Statistics, separation: float, position_angle: float) -> xr.Dataset:
    """The test of one source, at a separation in px, on planet-free residuals that are in memory."""
    values = tasks.detection(residuals["residual"].values, separation, position_angle, statistics)
    coords = {"noise": statistics.names, "n_components": residuals["n_components"].values}
    place = {"separation": separation / statistics.how.fwhm, "position_angle": position_angle % 360}
    return dataset(values, coords, {**residuals.attrs, **place}, DETECTION)
