"""This stage counts false alarms in images that hold no planet, and judges the candidates by those counts."""

from functools import partial
from typing import ClassVar, Self

import xarray as xr

from ..graphs.calibration_graph import calibration_of
from ..graphs.tasks.calibration_tasks import calibration_warnings, counted
from ..graphs.variables import Coords, Registry
from ..report.sections import Section
from ..statistics.calibration import REPORTED_LEVELS
from ..statistics.noise import MEASURED
from ..statistics.null_tests import LEVELS
from ..types import Array
from .search import Search
from .stage import CALIBRATION, Request, Stage


class MeasuredNoise(Stage):
    """MeasuredNoise reports the counts of null tests, and the false alarms to expect for each candidate."""

    name = "count"
    summary = "count false alarms"
    reads = (CALIBRATION, "candidate_separation", "candidate_significance")
    variables: ClassVar[Registry] = {
        "counted_fpf": ("noise n_components level", "1", "fraction of null tests above a level of significance"),
        "counted_fpf_low": ("noise n_components level", "1", "lower end of the 90% interval of counted_fpf"),
        "counted_fpf_high": ("noise n_components level", "1", "upper end of the 90% interval of counted_fpf"),
        "null_separation": ("null_ring", "FWHM", "separation of a ring of null tests"),
        "null_n": ("null_ring", "1", "number of noise values"),
        "null_area": ("null_ring", "px2", "area that the search covers"),
        "null_tests": ("n_components null_ring", "1", "null tests, counted as independent ones"),
        "null_above": (
            "n_components null_ring null_level",
            "1",
            "null tests above a level, counted as independent ones",
        ),
        "null_peak_area": ("n_components", "px2", "area of a noise peak above 2.3 times its ring's rms"),
        "null_peak_share": ("n_components", "1", "fraction of noise peaks that no other number of components has"),
        "candidate_false_alarms": ("candidate", "1", "noise peaks as significant that the whole search would give"),
        "candidate_significance": Search.variables["candidate_significance"],  # with the measured noise filled in
    }

    @classmethod
    def planned(cls, request: Request) -> Self | None:
        return None if request.statistics.measured is None else cls(request.statistics)

    def task(self, data: xr.Dataset) -> partial[dict[str, Array]]:
        return partial(counted, self.statistics)

    def coords(self) -> Coords:
        return {"level": REPORTED_LEVELS, "null_level": LEVELS}

    @staticmethod
    def warnings(results: xr.Dataset) -> list[str]:
        laplace_low = None
        if "laplace" in results["noise"]:
            laplace_low = results["counted_fpf_low"].sel(noise="laplace").values
        return calibration_warnings(calibration_of(results), results["n_components"].values, laplace_low)

    @staticmethod
    def sections(results: xr.Dataset) -> list[Section]:
        from ..report import false_alarms

        if results["significance"].sel(noise=MEASURED).isnull().all():
            return []
        text = (
            "The run's own test was applied all over images in which wrong angles smear any planet. A model above the "
            "line underestimates false alarms. Bars are 90% intervals. One star has too few independent positions to "
            "verify 5 sigma."
        )
        return [
            Section(
                "Do the thresholds give the stated false-alarm rate?",
                [text, false_alarms.of_run(results)],
                after="limits",
            )
        ]
