"""This stage searches the planet-free residual for sources, and maps its significance."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import xarray as xr

from ..graphs.tasks import diagnostic_tasks
from ..graphs.variables import Registry
from ..report.sections import Section
from ..statistics.candidates import MOST_PEAKS
from ..types import Array, Noise
from .stage import Stage

_MOST_NAMED = 4  # candidates that get a warning of their own; more would bury the other warnings
#: False alarms as strong, expected in the whole search, from which a candidate may well be one and gets no warning.
LIKELY_FALSE_ALARM = 0.05


def untested_warnings(results: xr.Dataset) -> list[str]:
    """Warn if a residual had more peaks than are tested."""
    untested = results["untested_significance"]
    if untested.isnull().all():
        return []
    return [
        f"A residual has more than {MOST_PEAKS} peaks, and only its {MOST_PEAKS} highest were tested, so candidates "
        f"may be missing. The others reach about {np.nanmax(untested):.1f} sigma. Look at significance_map, and take "
        "the brightest sources out under [[data.companions]], or lower field_radius."
    ]


@dataclass(frozen=True)
class Search(Stage):
    """Search lists the sources that reach ``threshold`` sigma under the noise ``model``, in any of the residuals."""

    model: Noise = "gaussian"
    threshold: float = 5.0

    name = "search"
    summary = "search for sources"
    reads = diagnostic_tasks.SEARCHED
    variables: ClassVar[Registry] = {
        "significance_map": ("n_components y x", "sigma", "significance of each pixel of the planet-free residual"),
        "stim_map": ("n_components y x", "1", "standardised trajectory intensity mean (Pairet et al. 2019)"),
        "candidate_separation": ("candidate", "FWHM", "separation of a candidate"),
        "candidate_position_angle": ("candidate", "deg", "position angle of a candidate"),
        "candidate_significance": ("noise n_components candidate", "sigma", "significance of a candidate"),
        "untested_significance": ("n_components", "sigma", "highest peak that the search left untested; NaN if none"),
    }

    def task(self, data: xr.Dataset) -> partial[dict[str, Array]]:
        return partial(diagnostic_tasks.search, self.statistics, self.model, self.threshold)

    @staticmethod
    def warnings(results: xr.Dataset) -> list[str]:
        is_notable = np.ones(results.sizes["candidate"], bool)
        if "candidate_removed" in results:
            is_notable &= ~results["candidate_removed"].values.astype(bool)
        if "candidate_false_alarms" in results:
            is_notable &= ~(results["candidate_false_alarms"].values >= LIKELY_FALSE_ALARM)  # true for NaN too
        separations = results["candidate_separation"].values[is_notable]
        angles = results["candidate_position_angle"].values[is_notable]
        notes = [
            f"A significant source is left in the data at {separation:.2f} FWHM, position angle {angle:.1f}. "
            "It inflates the noise, so limits near that separation are too shallow. "
            "If it is a companion, remove = true under [candidates] takes it out. Where that fails, measure it with "
            "`hcitasks fit` and list it under [[data.companions]]."
            for separation, angle in zip(separations, angles, strict=True)
        ]
        if len(notes) > _MOST_NAMED:
            notes[_MOST_NAMED:] = [
                f"{len(notes) - _MOST_NAMED} more significant source(s) are listed as candidates. "
                'A wide field has such peaks by chance: noise = "measured" says how many to expect.'
            ]
        return notes + untested_warnings(results)

    @staticmethod
    def sections(results: xr.Dataset) -> list[Section]:
        from ..report import common, images, table_rows

        table = common.fragment("candidates.html", candidates=table_rows.candidate_rows(results))
        return [
            Section("Candidates", [table], after="heading"),
            Section("Without fake planets", [images.residual(results)], after="throughput"),
        ]
