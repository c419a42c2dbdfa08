"""This module runs the graphs of one run, which share its store, its decomposition and its planet-free images."""

import uuid
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

from ..clusters.executor import Executor, Watcher
from ..clusters.progress import Progress
from ..graphs import limit_graph, residual_graph
from ..graphs.residual_graph import Grid, Layout
from ..graphs.tasks import residual_tasks
from ..graphs.variables import Graph, Key, as_task, gathered
from ..outputs import kept_frames
from ..outputs.lock import Lease
from ..outputs.store import Store
from ..planning.grid import chunks_of
from ..planning.plan import Plan
from ..stages.companions import Companions
from ..statistics.analysis import Statistics
from ..types import Array

_LONG_SETUP = 10.0  # seconds of decomposition, from which it is worth taking the cores of the workers that wait


class Reductions:
    """Reductions makes and tests a plan's residuals on so many ``workers``, and reuses those that are stored."""

    def __init__(self, plan: Plan, lease: Lease, executor: Executor, workers: int) -> None:
        self.plan = plan
        self.lease = lease
        self.executor = executor
        self.workers = workers
        identity = residual_graph.identity(plan.observation, plan.reduction)
        self.store = Store(lease.folder / "residuals", identity, lease=lease, reduction=plan.reduction)
        self.by_rings = plan.cost.by_rings or self.store.has("ring")
        cores = min(workers, executor.cores) if plan.cost.setup > _LONG_SETUP else 1
        self.source = residual_graph.source(
            plan.observation, plan.reduction, plan.grid.n_components, by_rings=self.by_rings, cores=cores
        )
        self.layout = Layout.of(plan.observation)
        self.has_nulls = plan.statistics.measured is not None or plan.stage(Companions).removes
        #: The lazy variables that no fake planet enters.
        self.planet_free = residual_graph.residuals(
            self.layout,
            replace(plan.grid, contrast=()),
            {},
            self.source,
            self.store,
            uuid.uuid4().hex,
            nulls=self.has_nulls,
        )
        #: The tasks whose results stay on the workers from one graph to the next, as `Executor.compute` takes them.
        self._kept: dict[Key, object] = dict.fromkeys(
            [self.source.reducer, as_task(self.planet_free["residual"].data)[1]]
        )
        self._queued: list[tuple[Graph, Key]] = []

    def queue(self, tasks: Sequence[tuple[Graph, Key]]) -> None:
        """Run some tasks beside the next graph, so that no worker idles, and keep their results for later ones."""
        self._queued += tasks
        self.keep(tasks)

    def keep(self, tasks: Sequence[tuple[Graph, Any]]) -> None:
        """Have the workers keep the results of some tasks, once a graph has needed them."""
        self._kept = dict.fromkeys(key for _, key in tasks) | self._kept

    def frame_saving(self) -> list[tuple[Graph, Key]]:
        """Return the task that stores the frames, if whole residuals will need them and they are not there."""
        if not self.by_rings or kept_frames.is_whole(self.store.folder):
            return []
        key = f"keep-frames-{uuid.uuid4().hex}"
        save = partial(kept_frames.save, self.lease, self.store.folder, self.source.scene)
        return [({**self.source.graph, key: (save, *self.source.inputs)}, key)]

    def compute(
        self, graph: Graph, keys: Sequence[Key], watched: Sequence[Key] = (), watcher: Watcher | None = None
    ) -> list[Any]:
        """Compute some keys as `Executor.compute` does, together with any queued tasks."""
        queued, queued_keys = gathered(self._queued)
        self._queued = []
        waiting = f"wait-{uuid.uuid4().hex}"
        graph = {**queued, **graph, waiting: (residual_tasks.wait_for, *queued_keys)}
        return self.executor.compute(graph, [*keys, waiting], watched, watcher, self._kept)[:-1]

    def measure(self, grid: Grid, statistics: Statistics, progress: Progress) -> Array:
        """Inject, reduce and test a grid's fake planets. Return their tests, as `limit_tasks.measure` lays them out."""
        plan = self.plan
        chunks = chunks_of(plan.run_file.settings.compute.chunks, grid, plan.cost, self.workers, self.executor.memory)
        self.store.refresh()
        residuals = residual_graph.residuals(
            self.layout, grid, chunks, self.source, self.store, uuid.uuid4().hex, with_planet_free=False
        )
        tests = limit_graph.planet_tests(residuals, statistics)
        progress.extend(sum(tests.residuals.values()))
        [values] = self.compute(
            tests.graph, [tests.key], list(tests.residuals), lambda key: progress.advance(tests.residuals[key])
        )
        return values

    def on_grid(self, grid: Grid) -> xr.Dataset:
        """Return the planet-free variables, with the coordinates of a grid's planets."""
        return self.planet_free.assign_coords({dim: list(getattr(grid, dim)) for dim in grid.sizes})
