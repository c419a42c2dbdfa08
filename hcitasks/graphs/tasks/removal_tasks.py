"""These tasks search frames from which some sources are subtracted, for the next ones to remove."""

from collections.abc import Sequence
from typing import Any

from ...statistics.analysis import Statistics
from ...statistics.forward_fit import Companion
from ...statistics.ridges import ridge_heights
from ...types import Array
from . import calibration_tasks, diagnostic_tasks
from .candidate_tasks import heights_at


def find_peaks(
    statistics: Statistics, subtracted: Sequence[Companion], residual: Array, plain: Array
) -> dict[str, Array]:
    """List the sources in a residual with their heights, and measure the extended light at those ``subtracted``."""
    fwhm = statistics.measurement.fwhm
    found = diagnostic_tasks.quick_search(statistics, residual, plain)
    found["height"] = heights_at(residual, found["candidate_separation"] * fwhm, found["candidate_position_angle"])
    if subtracted:
        found["ridge"] = ridge_heights(residual[len(residual) // 2], [source[:2] for source in subtracted], fwhm)
    elif len(found["height"]):
        found["residual"] = residual
    return found


def false_alarms(
    statistics: Statistics, found: dict[str, Array], residual: Array, nulls: Array, tests: list[Any]
) -> Array:
    """Return how many noise peaks as significant as each of those ``found`` the whole search would give."""
    calibration = calibration_tasks.calibrate(statistics, residual, nulls, tests, found)
    separations, assumed = found["candidate_separation"], found["candidate_significance"]
    return calibration_tasks.counted(statistics, calibration, separations, assumed)["candidate_false_alarms"]
