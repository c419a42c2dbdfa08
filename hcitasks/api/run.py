"""The main job."""

import math
import os
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..clusters import sites as clusters
from ..clusters.executor import Executor
from ..clusters.progress import stage
from ..errors import InputError, warn
from ..graphs import auto_contrasts as bracketing
from ..graphs import diagnostics, limits
from ..graphs import residuals as residual_graph
from ..graphs.observation import digest
from ..graphs.residuals import Grid, Layout
from ..graphs.tasks.diagnostics import correlation_warnings
from ..graphs.tasks.limits import Statistics, throughput_warnings
from ..graphs.variables import Summary
from ..outputs import folder, store
from ..outputs import run_files as publishing
from ..outputs.files import replacing
from ..planning import plan as planning
from ..planning import tables as resolving
from ..planning.plan import Plan
from ..runfile import document as runfile


def summaries(residuals: xr.Dataset, statistics: Statistics) -> list[Summary]:
    """All that goes into results.nc: the limits first, then the search and the noise diagnostics."""
    separations = residuals["separation"].values.tolist()
    return [
        limits.limits(residuals, statistics),
        diagnostics.search(residuals, statistics),
        diagnostics.diagnose(residuals, statistics, separations),
    ]


def findings(results: xr.Dataset) -> list[str]:
    """The warnings that only the results can give."""
    separations, notes = results["separation"].values, []
    for i in range(results.sizes["candidate"]):
        source = results.isel(candidate=i)
        notes.append(
            f"A significant source is left in the data at {float(source['candidate_separation']):.2f} FWHM, "
            f"position angle {float(source['candidate_position_angle']):.1f}. "
            "It inflates the noise, so limits near that separation are too shallow. "
            "If it is a companion, measure it with `hcitasks fit` and list it under [[data.companions]]."
        )
    if (beyond := (results["grid_status"].values == "always_detected").any(axis=(0, 1, 2))).any():
        notes.append(
            f"At {', '.join(f'{s:.4g}' for s in separations[beyond])} FWHM a limit lies beyond the faintest contrast. "
            "Add fainter ones."
        )
    notes += throughput_warnings(results["throughput"].values, separations)
    return notes + correlation_warnings(
        results["correlation_width"].values, results["n_components"].values, separations
    )


def fingerprint(plan: Plan) -> str:
    """Changes with anything that the files of a run depend on."""
    settings = runfile.dumps(plan.resolved(plan.grid.contrast))
    return digest(residual_graph.identity(plan.observation, plan.reduction), settings, publishing.stamp())


class Session:
    """One run in a claimed folder. It may take several passes, which share one decomposition."""

    def __init__(
        self, plan: Plan, out: Path, executor: Executor, status: folder.Status, *, shown: bool, workers: int
    ) -> None:
        self.plan = plan
        self.executor = executor
        self.status = status
        self.shown = shown
        self.workers = workers
        self.store = store.Store(out / "residuals", residual_graph.identity(plan.observation, plan.reduction))
        self.source = residual_graph.source(plan.observation, plan.reduction, plan.grid.n_components)
        self.kept: dict[Any, Any] = {} if plan.grid.contrast else {self.source.reducer: None}

    def _residuals(self, grid: Grid) -> xr.Dataset:
        plan = self.plan
        layout = Layout.of(self.plan.observation, grid)
        chunks = resolving.chunks_of(
            plan.job.settings.compute.chunks, grid, layout.side, plan.cost, self.workers, self.executor.memory
        )
        self.store.refresh()
        return residual_graph.residuals(layout, grid, chunks, self.source, self.store, uuid.uuid4().hex)

    def evaluate(self, grid: Grid, statistics: Statistics, *, whole: bool = False) -> xr.Dataset:
        """The limits of a grid, or with ``whole`` all results."""
        residuals = self._residuals(grid)
        parts = summaries(residuals, statistics) if whole else [limits.limits(residuals, statistics)]
        graph = {key: task for part in parts for key, task in part.graph.items()}
        planets = residuals["planet_residual"].data
        measures = [key for key in graph if isinstance(key, tuple) and key[0].startswith("measure-")]
        free = (residuals["residual"].data.name, 0, 0, 0)
        name = "reducing" if whole else "finding contrasts"
        with stage(name, math.prod(planets.shape[:4]), "residuals", shown=self.shown, status=self.status) as progress:

            def finished(key: tuple[Any, ...]) -> None:
                progress.advance(math.prod(sizes[i] for sizes, i in zip(planets.chunks, key[1:], strict=False)))

            residual, *values = self.executor.compute(
                graph, [free, *(part.key for part in parts)], measures, finished, self.kept
            )
        return assembled(parts, values, residual)

    def results(self) -> tuple[Grid, xr.Dataset]:
        grid, statistics = self.plan.grid, self.plan.statistics
        if grid.contrast:
            return grid, self.evaluate(grid, statistics, whole=True)
        contrasts = bracketing.first_guess(grid, statistics, self.evaluate)
        while contrasts != grid.contrast:
            grid = replace(grid, contrast=contrasts)
            results = self.evaluate(grid, statistics, whole=True)
            contrasts = bracketing.widened(results)
        return grid, results


def assembled(parts: Sequence[Summary], values: Sequence[Mapping[str, Any]], residual: Any) -> xr.Dataset:
    """One Dataset of what the tasks of `summaries` gave, and the planet-free residual."""
    coords = {name: labels for part in parts for name, labels in part.coords.items()}
    return replace(parts[0], coords=coords).dataset(
        {name: v for part in values for name, v in part.items()} | {"residual": residual}
    )


def execute(
    plan: Plan, out: Path, executor: Executor, status: folder.Status, *, shown: bool = False, in_survey: bool = False
) -> xr.Dataset:
    """Compute and write a run. In a survey, other targets fill the workers, and a worker writes the files."""
    session = Session(plan, out, executor, status, shown=shown, workers=1 if in_survey else executor.workers)
    grid, results = session.results()
    session.kept.clear()
    resolved = plan.resolved(grid.contrast)
    results.attrs |= {
        **publishing.stamp(),
        "name": resolved.data.name or (plan.job.folder.name if plan.job.origin else out.absolute().name),
        "algorithm": resolved.reduction.algorithm,
        "run": runfile.dumps(resolved),
        "run_digest": fingerprint(plan),
        "input_digests": plan.observation.attrs["input_digests"],
        "reductions_computed": session.store.computed,
        "reductions_reused": session.store.reused,
        "warnings": "\n".join([*plan.notes, *findings(results)]),
    }
    status.update(stage="writing")
    described = publishing.description(Layout.of(plan.observation, grid), grid)
    write = partial(
        publishing.publish,
        out.absolute(),
        results,
        session.store.identity,
        described,
        keep=resolved.compute.keep_residuals,
    )
    executor.call("publish", write) if in_survey else write()
    return results


def _with_files(job: runfile.RunFile, out: Path) -> runfile.RunFile:
    """Save the inputs that were given as arrays, so that workers can load them and run.toml can name them."""
    data, paths = job.settings.data, {}
    for name in ("cube", "angles", "psf", "reference"):
        if isinstance(array := getattr(data, name), np.ndarray):
            path = out.absolute() / "inputs" / f"{name}.npy"
            path.parent.mkdir(exist_ok=True)
            with replacing(path) as [draft], draft.open("wb") as file:
                np.save(file, np.ascontiguousarray(array))
            paths[name] = str(path)
    return (
        replace(job, settings=job.settings.model_copy(update={"data": data.model_copy(update=paths)})) if paths else job
    )


def check_output(plan: Plan, out: Path) -> None:
    if not all(isinstance(noise, str) for noise in plan.statistics.noise):
        raise InputError(
            "A run file can only name scipy.stats' own distributions. "
            "Give this one to contrast_grid and contrast_curve instead."
        )
    folder.check_own(out, "run")
    store.check_version(out / "residuals")
    planning.check_disk(plan, out)


def run(
    run_file: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str] = "results",
    *,
    cluster: Any = None,
    workers: int | None = None,
    progress: bool = False,
    performance_report: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Compute contrast grids and curves, write them to ``out``, and return them.

    Run again, it computes only the residuals that ``out`` does not hold yet.

    Parameters
    ----------
    run_file
        A TOML file, or its tables as nested dicts. In a dict, ``cube``, ``angles``, ``psf`` and ``reference``
        may be arrays, which are saved under ``out``, and ``algorithm`` may be a function.
    out
        A new or empty folder, or that of an earlier run.
    cluster, workers
        ``"local"``, a batch system, a scheduler's address or a client, and the most workers to start. With
        neither, the current Dask client is used if there is one, and else this process's threads.
    progress
        Show progress on standard error.
    performance_report
        Where to save Dask's performance report.

    Raises
    ------
    InputError
        For bad input, before any work.
    """
    out = Path(out).expanduser()
    site = clusters.choose(cluster, workers)
    job = runfile.load(run_file)
    plan = planning.make_plan(job, site.memory)
    check_output(plan, out)
    warn(plan.notes)
    with folder.claimed(out, "run") as status:
        if (saved := _with_files(job, out)) is not job:
            plan = planning.make_plan(saved, site.memory)
        with site.start(out, plan.inputs) as executor, clusters.recording(executor, performance_report):
            results = execute(plan, out, executor, status, shown=progress)
    warn(results.attrs["warnings"].splitlines()[len(plan.notes) :])
    return results
