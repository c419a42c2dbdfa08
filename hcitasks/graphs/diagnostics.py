"""Graphs that search the planet-free residual for sources and check its noise."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from .tasks import diagnostics as inspecting
from .tasks.limits import Statistics
from .variables import DETECTION, Graph, Summary, as_task, dataset


def _summary(name: str, task: Any, residuals: xr.Dataset, inputs: Sequence[str], coords: dict[str, Any]) -> Summary:
    graph: Graph = {}
    keys = []
    for variable in inputs:
        part, key = as_task(residuals[variable].data)
        graph |= part
        keys.append(key)
    label = f"{name}-{tokenize(keys, task.args)}"
    graph[label] = (task, *keys)
    return Summary(graph, label, {"n_components": residuals["n_components"].values, **coords}, residuals.attrs)


def search(residuals: xr.Dataset, statistics: Statistics, model: Any = "gaussian", threshold: float = 5.0) -> Summary:
    task = partial(inspecting.search, statistics, model, threshold)
    return _summary("search", task, residuals, ("residual", "frame_scatter"), {"noise": statistics.names})


def diagnose(residuals: xr.Dataset, statistics: Statistics, separations: Sequence[float]) -> Summary:
    radii = np.round(np.array(separations) * statistics.how.fwhm, 9)
    task = partial(inspecting.diagnose, statistics, radii, residuals["psf"].values)
    coords = {"noise": statistics.names, "separation": separations, "lag": residuals["lag"].values}
    return _summary("diagnose", task, residuals, ("residual", "correlation_sums"), coords)


def detection(residuals: xr.Dataset, statistics: Statistics, separation: float, position_angle: float) -> xr.Dataset:
    """The test of one source, at a separation in px, on planet-free residuals that are in memory."""
    values = inspecting.detection(residuals["residual"].values, separation, position_angle, statistics)
    coords = {"noise": statistics.names, "n_components": residuals["n_components"].values}
    place = {"separation": separation / statistics.how.fwhm, "position_angle": position_angle % 360}
    return dataset(values, coords, {**residuals.attrs, **place}, DETECTION)
