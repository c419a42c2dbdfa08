"""This module puts results.nc together, whether the residuals were made here or imported."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ..errors import listing
from ..graphs import limit_graph
from ..graphs.recorded_run import RecordedRun
from ..graphs.tasks import residual_tasks
from ..graphs.variables import Graph, Key, ResultTask, gathered, task_of, task_on
from ..outputs import run_files
from ..stages import stages_in
from ..stages.stage import Stage, tasks_of
from ..statistics.analysis import Statistics
from ..statistics.contrast_curve import throughput_warnings

_RISING = 0.1  # sigma per mag; chosen above the slope of a significance that has levelled off
_SATURATED = 1.5  # mag above the analytic limit; a planet there has four times the flux that it should need


#: Takes a graph and some of its keys, and returns their values.
Compute = Callable[[Graph, Sequence[Key]], list[Any]]


def computed(parts: Sequence[ResultTask], compute: Compute) -> xr.Dataset:
    """Run some tasks, and label their results as one Dataset, which has the attributes of the first."""
    graph, keys = gathered((part.graph, part.key) for part in parts)
    results = compute(graph, keys)
    # Where several tasks label one dimension, the first of them decides.
    coords = {name: labels for part in reversed(parts) for name, labels in part.coords.items()}
    variables = {name: row for part in parts for name, row in part.variables.items()}
    values = {name: array for result in results for name, array in result.items()}
    return replace(parts[0], coords=coords, variables=variables).dataset(values)


def results_of(
    residuals: xr.Dataset,
    statistics: Statistics,
    stages: Sequence[Stage],
    compute: Compute,
    tests: tuple[Graph, Key] | None = None,
) -> xr.Dataset:
    """Compute the limits and the stages of some residuals, as one graph. ``tests`` are as for `limit_graph.limits`."""
    limits = limit_graph.limits(residuals, statistics, tests)
    graph, key = task_on("residual", residual_tasks.as_variable, [task_of(residuals, "residual")])
    residual = ResultTask(graph, key, coords={}, attrs={})
    return computed([*tasks_of(stages, residuals, limits), residual], compute)


def _too_faint_warnings(results: xr.Dataset) -> list[str]:
    """Warn where nothing is detected although the significance still rises at the brightest contrast."""
    contrasts = results["contrast"].values
    if len(contrasts) < 2 or contrasts[0] == 0:
        return []
    slopes = -results["significance"].diff("contrast") / np.diff(contrasts)[:, None]
    brightest = slopes.isel(contrast=0, drop=True)
    is_rising = brightest > _RISING
    if len(contrasts) > 2:  # far below the limit the rise is slight, but it grows with the flux
        is_rising |= (brightest > 0) & (brightest > slopes.isel(contrast=1, drop=True))
    # Far above the analytic limit, a planet is missed because it subtracts itself, and a brighter one would be too.
    is_saturated = results["analytic_limit"] > contrasts[0] + _SATURATED
    is_missed = (results["grid_status"] == "never_detected").all("n_components")
    needs_brighter = (is_rising & ~is_saturated).any("n_components") & is_missed
    separations = results["separation"].values[needs_brighter.any(["noise", "sigma"]).values]
    if not len(separations):
        return []
    return [
        f"At {listing(separations.round(2))} FWHM even the brightest fake planets, of {contrasts[0]:g} mag, are too "
        'faint for some threshold, and their significance is still rising. Add brighter contrasts, or use "auto".'
    ]


def _findings(results: xr.Dataset) -> list[str]:
    """Return the warnings that only the results can give."""
    separations = results["separation"].values
    notes = [note for stage in stages_in(results) for note in stage.warnings(results)]
    is_beyond = (results["grid_status"] == "always_detected").any(["noise", "sigma", "n_components"]).values
    if is_beyond.any():
        listed = ", ".join(f"{separation:.4g}" for separation in separations[is_beyond])
        notes.append(f"At {listed} FWHM a limit lies beyond the faintest contrast. Add fainter ones.")
    if RecordedRun.of(results).is_detection_map:
        return notes
    exponent = float(results.get("flux_exponent", 1))
    return notes + throughput_warnings(results["throughput"].values, separations, exponent)


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """Provenance holds the attributes that say how results came about."""

    name: str
    algorithm: str
    run: str  # TOML
    run_digest: str
    input_digests: str  # JSON
    reductions_computed: int
    reductions_reused: int

    def attach(self, results: xr.Dataset, warnings: Sequence[str], *, chose_contrasts: bool = False) -> list[str]:
        """Add these attributes to the results, with the inputs' ``warnings`` and their own. Return the latter."""
        results.attrs |= {**run_files.stamp(), **asdict(self)}
        findings = _findings(results)
        if not chose_contrasts:
            findings += _too_faint_warnings(results)
        results.attrs["warnings"] = "\n".join([*warnings, *findings])
        return findings
