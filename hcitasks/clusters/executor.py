"""This module runs task graphs, on this process's threads or on a cluster, behind one small interface."""

import threading
import uuid
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import dask.threaded
import distributed
from dask.optimization import cull
from distributed.comm import CommClosedError

from ..errors import ClusterError, MissingFile, RunError
from ..graphs.variables import Graph, Key
from .faults import cause_of, lost_scheduler, outlasted
from .jobs import Jobs
from .vetting import Vetting

T = TypeVar("T")

#: Called with the key of each watched task that finishes.
Watcher = Callable[[Key], object]

_TICK = 0.2  # seconds between looks at progress and at the cluster's health; chosen so that a bar moves smoothly
_IDLE_TICK = 1.0  # the same without progress to show, as for each of the hundreds of targets in flight


def _constant(value: T) -> T:
    return value


class Executor:
    """An Executor runs graphs on this process's threads. ``memory`` is what one worker may use, in bytes."""

    def __init__(self, workers: int, memory: float) -> None:
        self.workers, self.memory = workers, memory
        #: The cores that one task may take while the other workers wait for it.
        self.cores = workers

    def compute(
        self,
        graph: Graph,
        keys: Sequence[Key],
        watched: Sequence[Key] = (),
        watcher: Watcher | None = None,
        kept: dict[Key, object] | None = None,
    ) -> list[Any]:
        """Compute and return the values of ``keys``, calling ``watcher`` as each ``watched`` task finishes.

        ``kept`` names tasks that later graphs will need again, with None for those not computed yet. This call fills in
        the ones that it computes, and they stay in memory for as long as the caller holds the dict.
        """
        kept = {} if kept is None else kept
        graph = cull({**graph, **{key: held for key, held in kept.items() if held is not None}}, list(keys))[0]
        fresh = [key for key, held in kept.items() if held is None and key in graph]
        values, held = self._run(
            graph, list(keys), fresh, [key for key in watched if key in graph], watcher or _constant
        )
        kept.update(zip(fresh, held, strict=True))
        return values

    def _run(
        self, graph: Graph, keys: list[Key], hold: list[Key], watched: list[Key], watcher: Watcher
    ) -> tuple[list[Any], list[Any]]:
        """Return the values of ``keys``, and for each key of ``hold`` what stands in for its task in a later graph."""
        wanted = set(watched)

        def after(key: Key, *_: object) -> None:
            if key in wanted:
                watcher(key)

        with ThreadPoolExecutor(self.workers) as pool:  # leaving it waits, so no task outlives an error
            # Dask's callbacks are (start, start_state, pretask, posttask, finish).
            values = dask.threaded.get(graph, [*keys, *hold], pool=pool, callbacks=[(None, None, None, after, None)])
        return list(values[: len(keys)]), [(partial(_constant, value),) for value in values[len(keys) :]]

    def call(self, name: str, function: Callable[[], T]) -> T:
        """Run a plain function where the work is done, and return its result. ``name`` labels it on the dashboard."""
        return function()

    def stop(self) -> None:
        """Make the calls that other threads are waiting in raise."""


class ClusterExecutor(Executor):
    """A ClusterExecutor runs graphs on a Dask client. Many threads may use it at once.

    While it waits, it has ``vetting`` check new workers, and ``jobs`` keep the batch jobs. ``local`` says that all
    workers share this machine, so that one task may borrow the cores of the others.
    """

    def __init__(
        self,
        client: distributed.Client,
        workers: int,
        memory: float,
        *,
        vetting: Vetting | None = None,
        jobs: Jobs | None = None,
        local: bool = False,
    ) -> None:
        super().__init__(workers, memory)
        self.client = client
        self.address = client.scheduler.address
        self.vetting = vetting
        self.jobs = jobs
        self.cores = workers if local else 1
        #: The first fault of the cluster. It is remembered, so that every thread that waits raises it.
        self.failure: ClusterError | None = None

    def _check_cluster(self) -> None:
        """Look after the jobs and workers, and raise `ClusterError` if the cluster cannot do any work."""
        if self.failure:
            raise self.failure
        if self.client.status != "running":
            raise lost_scheduler(self.address)
        try:
            if self.jobs:
                self.jobs()
            if self.vetting:
                self.vetting()
        except RunError as error:
            raise ClusterError(str(error)) from error

    def _explain(self, error: Exception) -> None:
        """Raise a clearer error in place of one from Dask or from a task, if its cause can be told."""
        if isinstance(error, CancelledError | CommClosedError):  # Dask cancels all futures when the connection ends
            raise self.failure or lost_scheduler(self.address) from error
        self._check_cluster()
        if self.vetting:
            self.vetting.vet_new_workers()
        if self.vetting and isinstance(error, MissingFile):
            self.vetting.check_is_shared(error)
        if isinstance(error, distributed.KilledWorker):
            raise cause_of(error, self.client) from error

    @contextmanager
    def _clear_errors(self) -> Iterator[None]:
        """Explain the errors that arise inside, and remember one that is the cluster's."""
        try:
            try:
                yield
            except ClusterError:
                raise
            except Exception as error:
                self._explain(error)
                raise
        except ClusterError as error:
            self.failure = self.failure or error
            raise

    def _wait(
        self,
        finals: list[distributed.Future],
        tasks: Container[Key],
        pending: Mapping[Key, distributed.Future],
        watcher: Watcher,
    ) -> list[Any]:
        """Return the results of ``finals``, which need ``tasks``. Meanwhile, report each ``pending`` task's end."""
        changed = threading.Event()
        for future in finals:
            future.add_done_callback(lambda _: changed.set())
        while True:
            changed.wait(_TICK if pending else _IDLE_TICK)
            changed.clear()
            # Read first, so that a watched task that ends during this pass is still reported.
            is_over = all(future.done() for future in finals)
            finished = {key for key, future in pending.items() if future.status == "finished"}
            for key in finished:
                watcher(key)
            pending = {key: future for key, future in pending.items() if key not in finished}
            for future in finals:
                if future.status == "cancelled":
                    raise CancelledError
                if future.status == "error":
                    future.result()
            if is_over:
                return list(self.client.gather(finals))
            self._check_cluster()
            for key in self.jobs.too_long if self.jobs else ():
                if key in tasks:
                    raise outlasted(key)

    def _run(
        self, graph: Graph, keys: list[Key], hold: list[Key], watched: list[Key], watcher: Watcher
    ) -> tuple[list[Any], list[Any]]:
        with self._clear_errors():
            futures = self.client.get(graph, [*keys, *hold, *watched], sync=False)
            finals = futures[: len(keys)]
            held = futures[len(keys) : len(keys) + len(hold)]
            pending = dict(zip(watched, futures[len(keys) + len(hold) :], strict=True))
            held_earlier = [task for task in graph.values() if isinstance(task, distributed.Future)]
            with _released_on_error([*futures, *held_earlier]):
                return self._wait(finals, graph, pending, watcher), held

    def call(self, name: str, function: Callable[[], T]) -> T:
        key = f"{name}-{uuid.uuid4().hex}"
        with self._clear_errors():
            futures = [self.client.submit(function, key=key)]
            with _released_on_error(futures):
                return self._wait(futures, {key}, {}, _constant)[0]

    def stop(self) -> None:
        self.failure = self.failure or ClusterError("The run was stopped.")


@contextmanager
def _released_on_error(futures: Sequence[distributed.Future]) -> Iterator[None]:
    """Let the scheduler forget the futures' tasks after an error, unless another graph needs them.

    `Client.cancel` would also cancel the other graphs that share a task, and can close the client's connection.
    """
    try:
        yield
    except BaseException:
        for future in futures:
            future.release()
        raise
