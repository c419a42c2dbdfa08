"""This module puts results.nc together, whether the residuals were made here or imported."""

import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np
import xarray as xr

from ..clusters.executor import Executor
from ..errors import listing
from ..graphs import limit_graph
from ..graphs.tasks.limit_tasks import throughput_warnings
from ..graphs.variables import ResultTask, gathered
from ..outputs import run_files
from ..stages import STAGES, stages_in
from ..stages.stage import Options, tasks_of
from ..types import Array

_RISING = 0.1  # sigma per mag; chosen above the slope of a significance that has levelled off
_SATURATED = 1.5  # mag above the analytic limit; a planet there has four times the flux that it should need


def result_tasks(residuals: xr.Dataset, options: Options) -> list[ResultTask]:
    """Return the tasks that read the residuals: that of the limits first, and then those of the stages."""
    stages = (stage for stage in STAGES if not stage.after_limits)
    return [limit_graph.limits(residuals, options.statistics), *tasks_of(stages, residuals, options)]


def assembled(parts: Sequence[ResultTask], values: Iterable[Mapping[str, Array]]) -> xr.Dataset:
    """Label what some tasks gave as one Dataset, which has the attributes of the first."""
    coords = {name: labels for part in reversed(parts) for name, labels in part.coords.items()}
    variables = {name: row for part in parts for name, row in part.variables.items()}
    whole = replace(parts[0], coords=coords, variables=variables)
    return whole.dataset({name: array for part in values for name, array in part.items()})


def computed(parts: Sequence[ResultTask], executor: Executor) -> xr.Dataset:
    """Run some tasks, and label their results as one Dataset."""
    return assembled(parts, executor.compute(*gathered((part.graph, part.key) for part in parts)))


def with_late_stages(results: xr.Dataset, options: Options, executor: Executor) -> xr.Dataset:
    """Add the variables of the stages that read the finished limits."""
    parts = tasks_of((stage for stage in STAGES if stage.after_limits), results, options)
    return results.assign(computed(parts, executor).data_vars) if parts else results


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


def _findings(results: xr.Dataset, run: str) -> list[str]:
    """Return the warnings that only the results can give. ``run`` is the text of their run file."""
    separations = results["separation"].values
    notes = [note for stage in stages_in(results) for note in stage.warnings(results)]
    if (beyond := (results["grid_status"].values == "always_detected").any(axis=(0, 1, 2))).any():
        notes.append(
            f"At {', '.join(f'{s:.4g}' for s in separations[beyond])} FWHM a limit lies beyond the faintest contrast. "
            "Add fainter ones."
        )
    if tomllib.loads(run).get("reduction", {}).get("detection_map"):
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

    def attach(self, results: xr.Dataset, warnings: Sequence[str], *, chose_contrasts: bool = False) -> None:
        """Add these attributes to the results, with the ``warnings`` about the inputs and then the results' own."""
        too_faint = [] if chose_contrasts else _too_faint_warnings(results)
        results.attrs |= {
            **run_files.stamp(),
            **asdict(self),
            "warnings": "\n".join([*warnings, *_findings(results, self.run), *too_faint]),
        }
