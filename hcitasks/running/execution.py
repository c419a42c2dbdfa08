"""This module carries out a run from top to bottom: load, search, inject, measure, limits, stages, publish."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from ..clusters.executor import Executor
from ..clusters.progress import Progress, stage
from ..errors import InputError
from ..graphs import calibration_graph, limit_graph, residual_graph
from ..graphs.observation_graph import digest
from ..graphs.residual_graph import Grid
from ..graphs.tasks import contrast_tasks
from ..graphs.variables import as_task, task_on
from ..outputs import folder, run_files, store
from ..outputs.fit_store import FitStore
from ..outputs.lock import Lease
from ..planning.data_overview import overview_of
from ..planning.disk import check_disk
from ..planning.plan import Plan
from ..reductions import algorithm_of
from ..runfile.document import to_toml
from ..runfile.keys import ComputeTable
from ..schema.validation import validated
from ..stages.companions import Companions
from ..statistics.analysis import Statistics
from ..types import Array
from . import auto_contrasts
from .assembly import Provenance, computed, results_of
from .fitting import Fitting
from .reductions import Reductions
from .removal import remove_sources


def fingerprint(plan: Plan) -> str:
    """Return a digest of everything that a run's results depend on, which the [compute] table is no part of."""
    settings = to_toml(plan.resolved(plan.grid.contrast).model_copy(update={"compute": validated(ComputeTable, {})}))
    identity = residual_graph.identity(plan.observation, plan.reduction)
    files = [each for stage in plan.stages for each in stage.input_digests]
    return digest(identity, settings, run_files.stamp(), algorithm_of(plan.reduction).revision, *files)


def check_output(plan: Plan, out: Path) -> None:
    """Refuse a run whose results could not be written to ``out``."""
    if not all(isinstance(noise, str) for noise in plan.statistics.noise):
        raise InputError(
            "A run file can only name scipy.stats' own distributions. "
            "Give this one to contrast_grid and contrast_curve instead."
        )
    folder.check_own(out, "run")
    store.check_version(out / "residuals")
    check_disk(plan, out)


def _queue_search(reductions: Reductions) -> None:
    """Have the planet-free images made and searched, and their false alarms counted, beside the next planets."""
    planet_free, statistics = reductions.planet_free, reductions.plan.statistics
    tasks = [as_task(variable.data) for variable in planet_free.variables.values() if variable.chunks is not None]
    tasks.append(calibration_graph.default_search(planet_free, statistics))
    if statistics.measured is not None:
        tasks.append(calibration_graph.calibration(planet_free, statistics))
    reductions.queue([*tasks, *reductions.frame_saving()])


def _guessed_contrasts(reductions: Reductions, progress: Progress) -> tuple[float, ...]:
    """Return the contrasts from which automatic ones are widened."""
    grid, statistics = reductions.plan.grid, reductions.plan.statistics

    def probe(probed: Grid, standard: Statistics) -> xr.Dataset:
        tests = as_task(reductions.measure(probed, standard, progress))
        return computed([limit_graph.limits(reductions.on_grid(probed), standard, tests)], reductions.compute)

    return auto_contrasts.first_guess(grid, statistics, reductions.source.scene, probe)


def _measure_planets(reductions: Reductions, contrasts: tuple[float, ...], progress: Progress) -> tuple[Grid, Array]:
    """Test the fake planets, and return their grid and tests. Automatic contrasts grow to bracket every limit."""
    grid, statistics = reductions.plan.grid, reductions.plan.statistics
    measured: dict[float, Array] = {}
    while True:
        missing = tuple(sorted(set(contrasts) - set(measured)))
        if missing:
            tests = reductions.measure(replace(grid, contrast=missing), statistics, progress)
            measured |= zip(missing, tests.swapaxes(0, 1), strict=True)
        tests = np.stack([measured[contrast] for contrast in contrasts], axis=1)
        wider = grid.contrast or _widened(reductions, contrasts, tests)
        if wider == contrasts:
            return replace(grid, contrast=contrasts), tests
        contrasts = wider


def _widened(reductions: Reductions, contrasts: tuple[float, ...], tests: Array) -> tuple[float, ...]:
    """Run `contrast_tasks.widened` on a worker, which has the calibration of any measured noise."""
    statistics = reductions.plan.statistics
    calibration = (
        ({}, None) if statistics.measured is None else calibration_graph.calibration(reductions.planet_free, statistics)
    )
    widened = partial(contrast_tasks.widened, contrasts, np.array(reductions.plan.grid.separation), statistics)
    graph, key = task_on("contrasts", widened, [calibration, as_task(tests)])
    return reductions.compute(graph, [key])[0]


def _fit_store(plan: Plan, lease: Lease) -> FitStore:
    """Return the store of a run's fits, which lies with the residuals of the frames as they were given."""
    identity = residual_graph.identity(plan.observation, plan.reduction)
    return FitStore(lease.folder / "residuals" / identity / "fits", lease)


def execute(
    plan: Plan,
    lease: Lease,
    executor: Executor,
    status: folder.Status | None,
    *,
    shown: bool = False,
    in_survey: bool = False,
) -> tuple[xr.Dataset, list[str]]:
    """Compute and write a run. Return its results, and the warnings that only those could give.

    In a survey, other targets fill the workers, and a worker writes the files.
    """
    reductions_of = partial(Reductions, lease=lease, executor=executor, workers=1 if in_survey else executor.workers)
    progress_of = partial(stage, total=0, unit="residuals", shown=shown, status=status)
    removal_warnings: list[str] = []
    if plan.stage(Companions).removes:
        with progress_of("removing sources", unit="fits") as progress:
            fitting = Fitting(plan, executor, progress, store=_fit_store(plan, lease))
            reductions, removal_warnings = remove_sources(fitting, reductions_of)
    else:
        reductions = reductions_of(plan)
    contrasts = plan.grid.contrast
    if not contrasts:
        with progress_of("finding contrasts") as progress:
            contrasts = _guessed_contrasts(reductions, progress)
    with progress_of("reducing") as progress:
        progress.has_uncounted_work = True  # the limits, the stages and perhaps more contrasts follow the last block
        _queue_search(reductions)
        grid, tests = _measure_planets(reductions, contrasts, progress)
        stages = reductions.plan.stages  # with any sources that were removed
        results = results_of(reductions.on_grid(grid), plan.statistics, stages, reductions.compute, as_task(tests))
        progress.close()

    resolved = plan.resolved(grid.contrast)
    overview = overview_of(plan)
    if resolved.data.epoch is not None:
        overview.attrs["epoch"] = resolved.data.epoch
    results = results.assign(overview.data_vars).assign_attrs(overview.attrs)
    findings = Provenance(
        name=resolved.data.name or (plan.run_file.folder.name if plan.run_file.origin else lease.folder.name),
        algorithm=plan.reduction.name,
        run=to_toml(resolved),
        run_digest=fingerprint(plan),
        input_digests=plan.observation.attrs["input_digests"],
        reductions_computed=reductions.store.computed,
        reductions_reused=reductions.store.reused,
    ).attach(results, [*plan.warnings, *removal_warnings], chose_contrasts=not plan.grid.contrast)
    described = run_files.description(reductions.layout, grid, by_rings=reductions.by_rings, nulls=reductions.has_nulls)
    publish = partial(
        run_files.publish, lease, results, reductions.store.identity, described, keep=resolved.compute.keep_residuals
    )
    del reductions  # and with it what the workers keep
    if status:
        status.update(stage="writing")
    if in_survey:
        executor.call("publish", publish)
    else:
        publish()
    return results, removal_warnings + findings
