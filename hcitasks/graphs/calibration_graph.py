"""These graphs measure the noise of planet-free residuals, and test one source in them."""

from dataclasses import fields
from functools import partial

import dask
import xarray as xr

from ..errors import warn
from ..statistics.analysis import Statistics
from ..statistics.calibration import Calibration
from ..statistics.null_tests import Tally
from .tasks import diagnostic_tasks
from .tasks.calibration_tasks import calibrate, calibration_warnings, run_null_tests
from .variables import DETECTION, Graph, dataset, task_of, task_on


def default_search(residuals: xr.Dataset, statistics: Statistics) -> tuple[Graph, str]:
    """Return the task that finds sources at 5 sigma under Gaussian noise. A run's search stage is this very task."""
    search = partial(diagnostic_tasks.search, statistics, "gaussian", 5.0)
    inputs = [task_of(residuals, name) for name in diagnostic_tasks.SEARCHED]
    return task_on("search", search, inputs)


def calibration(residuals: xr.Dataset, statistics: Statistics) -> tuple[Graph, str]:
    """Return the task that gives the `Calibration`. Without null images it counts in the residual alone."""
    found = default_search(residuals, statistics)  # the rings of sources are left out
    residual = task_of(residuals, "residual")
    nulls = task_of(residuals, "null_residual")
    tests = task_on("null-tests", partial(run_null_tests, statistics), [nulls])
    return task_on("calibrate", partial(calibrate, statistics), [residual, nulls, tests, found])


def calibration_of(results: xr.Dataset) -> Calibration:
    """Return the `Calibration` of finished results, fitted again to the counts of null tests that they hold."""
    arrays = [results[f"null_{field.name}"].values for field in fields(Tally)]
    return Calibration(Tally(*arrays))


def detection(residuals: xr.Dataset, statistics: Statistics, separation: float, position_angle: float) -> xr.Dataset:
    """Test one source, at a separation in px, on planet-free residuals that are in memory."""
    components = residuals["n_components"].values
    calibrated = None
    if statistics.measured is not None:
        graph, key = calibration(residuals, statistics)
        calibrated = dask.get(graph, key)
        warn(calibration_warnings(calibrated, components))
    images = residuals["residual"].values
    values = diagnostic_tasks.detection(images, separation, position_angle, statistics, calibrated)
    coords = {"noise": statistics.names, "n_components": components}
    position = {"separation": separation / statistics.measurement.fwhm, "position_angle": position_angle % 360}
    return dataset(values, coords, {**residuals.attrs, **position}, DETECTION)
