"""This module runs the main job: from a run file, through the graphs, to an output folder."""

import math
import uuid
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from ..clusters.choice import Cluster, choose_site, recording
from ..clusters.executor import Executor
from ..clusters.progress import Progress, stage
from ..errors import InputError, warn
from ..graphs import auto_contrasts, limit_graph, residual_graph
from ..graphs.observation_graph import digest
from ..graphs.residual_graph import Grid, Layout
from ..graphs.tasks.limit_tasks import Statistics
from ..graphs.variables import Graph, Key, ResultTask
from ..outputs import folder, kept_frames, publication, run_files, store
from ..outputs.files import write_whole
from ..outputs.lock import Lease
from ..planning.grid import chunks_of
from ..planning.plan import Plan, check_disk, make_plan, overview_of
from ..reductions import algorithm_of
from ..runfile.document import read_run_file, to_toml
from ..runfile.keys import ComputeTable, validated
from ..statistics.t_statistic import Measurement
from ..types import Array, PathName, RunFileSource
from .assembly import Provenance, assembled, result_tasks, with_late_stages

_LONG_SETUP = 10.0  # seconds of decomposition, from which it is worth taking the cores of the workers that wait


def fingerprint(plan: Plan) -> str:
    """Return a digest of everything that a run's results depend on, which the [compute] table is no part of."""
    settings = to_toml(plan.resolved(plan.grid.contrast).model_copy(update={"compute": validated(ComputeTable, {})}))
    identity = residual_graph.identity(plan.observation, plan.reduction)
    models = [model.digest for model in population.models.values()] if (population := plan.options.population) else []
    return digest(identity, settings, run_files.stamp(), algorithm_of(plan.reduction).revision, *models)


def _contrasts(results: xr.Dataset) -> tuple[float, ...]:
    return tuple(results["contrast"].values.tolist())


class Passes:
    """Passes are the graphs of one run, which share a decomposition. Automatic contrasts take several."""

    def __init__(
        self, plan: Plan, lease: Lease, executor: Executor, status: folder.Status | None, *, shown: bool, workers: int
    ) -> None:
        self.plan = plan
        self.executor = executor
        self.stage = partial(stage, total=0, unit="residuals", shown=shown, status=status)
        self.workers = workers
        self.lease = lease
        identity = residual_graph.identity(plan.observation, plan.reduction)
        self.store = store.Store(lease.folder / "residuals", identity, lease=lease, reduction=plan.reduction)
        self.by_rings = plan.cost.by_rings or self.store.has("ring")
        counts = plan.grid.n_components
        cores = min(workers, executor.cores) if plan.cost.setup > _LONG_SETUP else 1
        self.source = residual_graph.source(
            plan.observation, plan.reduction, counts, by_rings=self.by_rings, cores=cores
        )
        self.kept: dict[Key, object] = {} if plan.grid.contrast else {self.source.reducer: None}

    def _residuals(self, grid: Grid) -> xr.Dataset:
        """Build the lazy residuals of a grid, on what the store holds by now."""
        plan = self.plan
        layout = Layout.of(self.plan.observation)
        chunks = chunks_of(plan.run_file.settings.compute.chunks, grid, plan.cost, self.workers, self.executor.memory)
        self.store.refresh()
        nulls = plan.statistics.measured is not None
        return residual_graph.residuals(layout, grid, chunks, self.source, self.store, uuid.uuid4().hex, nulls=nulls)

    def _keeping_frames(self) -> Graph:
        """Return the task that stores the frames, if whole residuals will need them and they are not there."""
        if not self.by_rings or kept_frames.is_whole(self.store.folder):
            return {}
        save = partial(kept_frames.save, self.lease, self.store.folder, self.source.scene)
        return {f"keep-frames-{uuid.uuid4().hex}": (save, *self.source.inputs)}

    def _compute(
        self, residuals: xr.Dataset, measurement: Measurement, parts: list[ResultTask], more: Graph, progress: Progress
    ) -> xr.Dataset:
        """Run some result tasks and ``more`` others as one graph, and count each measured block as progress."""
        graph = {key: task for part in parts for key, task in part.graph.items()} | more
        measures = [key for key in graph if isinstance(key, tuple) and key[0].startswith("measure-")]
        chunks = limit_graph.planet_blocks(residuals, measurement).chunks
        progress.extend(math.prod(map(sum, chunks)))

        def finished(key: Key) -> None:
            progress.advance(math.prod(sizes[int(i)] for sizes, i in zip(chunks, key[1:], strict=True)))

        keys = [(residuals["residual"].data.name, 0, 0, 0), *(part.key for part in parts), *more]
        residual, *values = self.executor.compute(graph, keys, measures, finished, self.kept)
        return assembled(parts, [*values[: len(parts)], {"residual": residual}])

    def _probe(self, grid: Grid, statistics: Statistics) -> xr.Dataset:
        residuals = self._residuals(grid)
        with self.stage("finding contrasts") as progress:
            return self._compute(
                residuals, statistics.measurement, [limit_graph.limits(residuals, statistics)], {}, progress
            )

    def _bracketing(self, results: xr.Dataset, grid: Grid, progress: Progress) -> xr.Dataset:
        """Return the results on the grid's contrasts, widened until they bracket every limit, and on no others."""
        statistics, wanted = self.plan.statistics, grid.contrast
        while (wanted := auto_contrasts.widened(results, wanted)) != (tried := _contrasts(results)):
            residuals = self._residuals(replace(grid, contrast=tuple(sorted({*wanted} - {*tried}))))
            earlier = results.sel(contrast=sorted({*wanted} & {*tried}))
            more = self._compute(
                residuals, statistics.measurement, [limit_graph.limits(residuals, statistics, earlier)], {}, progress
            )
            results = results.drop_dims("contrast").assign(more.data_vars)[list(results.data_vars)]
        return results

    def results(self) -> tuple[Grid, xr.Dataset]:
        """Reduce every planet, and return the grid that was used and the results."""
        grid, statistics = self.plan.grid, self.plan.statistics
        first = grid
        if not grid.contrast:
            is_new_and_wide = self.by_rings and not self.store.has("ring")  # a rerun finds what it needs in the store
            grid = replace(grid, contrast=auto_contrasts.first_guess(grid, statistics, self.source.scene, self._probe))
            ahead = auto_contrasts.foreseen(grid, statistics, self._probe) if is_new_and_wide else grid.contrast
            first = replace(grid, contrast=ahead)
        with self.stage("reducing") as progress:
            progress.is_open = True  # the search, the measured noise and perhaps more contrasts follow the last block
            residuals = self._residuals(first)
            results = self._compute(
                residuals,
                statistics.measurement,
                result_tasks(residuals, self.plan.options),
                self._keeping_frames(),
                progress,
            )
            if not self.plan.grid.contrast:
                results = self._bracketing(results, grid, progress)
            progress.close()
        return replace(grid, contrast=_contrasts(results)), with_late_stages(results, self.plan.options, self.executor)


def execute(
    plan: Plan,
    lease: Lease,
    executor: Executor,
    status: folder.Status | None,
    *,
    shown: bool = False,
    in_survey: bool = False,
) -> xr.Dataset:
    """Compute and write a run. In a survey, other targets fill the workers, and a worker writes the files."""
    passes = Passes(plan, lease, executor, status, shown=shown, workers=1 if in_survey else executor.workers)
    grid, results = passes.results()
    passes.kept.clear()
    resolved = plan.resolved(grid.contrast)
    overview = overview_of(plan)
    results = results.assign(overview.data_vars).assign_attrs(overview.attrs)
    Provenance(
        name=resolved.data.name or (plan.run_file.folder.name if plan.run_file.origin else lease.folder.name),
        algorithm=plan.reduction.name,
        run=to_toml(resolved),
        run_digest=fingerprint(plan),
        input_digests=plan.observation.attrs["input_digests"],
        reductions_computed=passes.store.computed,
        reductions_reused=passes.store.reused,
    ).attach(results, plan.warnings, chose_contrasts=not plan.grid.contrast)
    if status:
        status.update(stage="writing")
    nulls = plan.statistics.measured is not None
    described = run_files.description(Layout.of(plan.observation), grid, by_rings=passes.by_rings, nulls=nulls)
    write = partial(
        run_files.publish,
        lease,
        results,
        passes.store.identity,
        described,
        keep=resolved.compute.keep_residuals,
    )
    executor.call("publish", write) if in_survey else write()
    return results


def _save_array(array: Array, path: Path) -> None:
    with path.open("wb") as file:
        np.save(file, np.ascontiguousarray(array))


def _with_files(plan: Plan, lease: Lease) -> Plan:
    """Save the inputs that were given as arrays, so that workers can load them and run.toml can name them.

    They stay among the drafts until the results are published, since the folder's earlier results need their own.
    """
    named, drafted = {}, {}
    for key, value in plan.run_file.settings.data:
        if isinstance(value, np.ndarray):
            named[key] = str(lease.folder / "inputs" / f"{key}.npy")
            drafted[key] = str(publication.drafts_of(lease) / "inputs" / f"{key}.npy")
            write_whole(Path(drafted[key]), partial(_save_array, value))
    return plan.moved(named, drafted) if named else plan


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


def run(
    run_file: RunFileSource,
    out: PathName = "results",
    *,
    cluster: Cluster = None,
    workers: int | None = None,
    progress: bool = False,
    performance_report: PathName | None = None,
) -> xr.Dataset:
    """Compute contrast grids and detection limits, write them to a folder, and return them.

    Each fake planet is put into the frames and reduced by itself, as in Section 6.2 of Bonse et al. 2023. Run again,
    it computes only the residuals that the folder does not hold yet.

    Parameters
    ----------
    run_file : path or dict
        A TOML file, or its tables as nested dicts. In a dict, ``cube``, ``angles``, ``psf`` and ``reference`` may be
        arrays, which are saved under ``out``, and ``algorithm`` may be a function.
    out : path, default "results"
        A new or empty folder, or that of an earlier run.
    cluster : str or distributed.Client, optional
        ``"local"``, the name of a batch system, a scheduler's address, or a client. Without it and ``workers``, the
        current Dask client is used if there is one, and else this process's threads.
    workers : int, optional
        The most workers to start.
    progress : bool, default False
        Whether to show progress on standard error.
    performance_report : path, optional
        An HTML file in which to save Dask's performance report.

    Returns
    -------
    xarray.Dataset
        What results.nc holds: the variables of `contrast_grid`, `contrast_curve`, `search` and `diagnose`. Limits are
        in mag and separations in FWHM. Doubts about the data are in its attribute ``warnings``.

    Raises
    ------
    InputError
        For bad input, before any work.
    RunError
        If the disk or the cluster fails. Finished residuals are kept.

    Examples
    --------
    >>> import hcitasks as hci
    >>> tables = {"data": hci.simulate(frames=24, size=41), "injection": {"separations": 3, "contrasts": [5, 8, 11]}}
    >>> results = hci.run(tables, out="example")
    >>> results["best_limit"].sel(sigma=5).dims
    ('noise', 'separation')
    """
    out = Path(out).expanduser()
    site = choose_site(cluster, workers)
    folder.settle(out)
    plan = make_plan(read_run_file(run_file), site.memory)
    check_output(plan, out)
    warn(plan.warnings)
    with folder.claimed(out, "run") as status:
        plan = _with_files(plan, status.lease)
        with site.start(status.lease, plan.files) as executor, recording(executor, performance_report):
            results = execute(plan, status.lease, executor, status, shown=progress)
    warn(results.attrs["warnings"].splitlines()[len(plan.warnings) :])
    return results
