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
from .faults import cause_of, lost_scheduler, task_too_long
from .jobs import JobScaler
from .worker_checks import WorkerChecker

T = TypeVar("T")

#: Called with the key of each watched task that finishes.
Watcher = Callable[[Key], object]

#: Seconds between two checks of the progress and of the cluster's health, chosen so that a bar moves smoothly.
_POLL_INTERVAL = 0.2
#: The same where there is no progress to show. It is longer, since hundreds of a survey's targets may wait at once.
_IDLE_POLL_INTERVAL = 1.0


def _constant(value: T) -> T:
    """Return the value. This is the task that replaces one whose result is already known."""
    return value


def _ignore(key: Key) -> None:
    """Do nothing. This is the `Watcher` of a caller that shows no progress."""


class Executor:
    """An Executor runs graphs on this process's threads. ``memory`` is what one worker may use, in bytes."""

    def __init__(self, workers: int, memory: float) -> None:
        self.workers = workers
        self.memory = memory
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
        known = {key: stand_in for key, stand_in in kept.items() if stand_in is not None}
        graph, _ = cull({**graph, **known}, list(keys))
        to_keep = [key for key, stand_in in kept.items() if stand_in is None and key in graph]
        watched = [key for key in watched if key in graph]
        values, stand_ins = self._run(graph, list(keys), to_keep, watched, watcher or _ignore)
        kept.update(zip(to_keep, stand_ins, strict=True))
        return values

    def _run(
        self, graph: Graph, keys: list[Key], to_keep: list[Key], watched: list[Key], watcher: Watcher
    ) -> tuple[list[Any], list[Any]]:
        """Return the values of ``keys``, and for each key of ``to_keep`` what replaces its task in a later graph."""
        watched_keys = set(watched)

        def after_task(key: Key, *_: object) -> None:
            if key in watched_keys:
                watcher(key)

        callbacks = (None, None, None, after_task, None)  # Dask's (start, start_state, pretask, posttask, finish)
        with ThreadPoolExecutor(self.workers) as pool:  # leaving it waits, so no task outlives an error
            results = dask.threaded.get(graph, [*keys, *to_keep], pool=pool, callbacks=[callbacks])
        values = list(results[: len(keys)])
        kept_values = results[len(keys) :]
        constant_tasks = [(partial(_constant, value),) for value in kept_values]
        return values, constant_tasks

    def call(self, name: str, function: Callable[[], T]) -> T:
        """Run a plain function where the work is done, and return its result. ``name`` labels it on the dashboard."""
        return function()

    def stop(self) -> None:
        """Make the calls that other threads are waiting in raise."""


class ClusterExecutor(Executor):
    """A ClusterExecutor runs graphs on a Dask client. Many threads may use it at once.

    While it waits, ``checker`` checks new workers, and ``scaler`` submits and cancels batch jobs. ``local`` says that
    all workers share this machine, so that one task may use the cores of the others.
    """

    def __init__(
        self,
        client: distributed.Client,
        workers: int,
        memory: float,
        *,
        checker: WorkerChecker | None = None,
        scaler: JobScaler | None = None,
        local: bool = False,
    ) -> None:
        super().__init__(workers, memory)
        self.client = client
        self.address = client.scheduler.address
        self.checker = checker
        self.scaler = scaler
        self.cores = workers if local else 1
        #: The first fault of the cluster. It is remembered, so that every thread that waits raises it.
        self.failure: ClusterError | None = None

    def _check_cluster(self) -> None:
        """Update the batch jobs, check new workers, and raise `ClusterError` if the cluster cannot do any work."""
        if self.failure:
            raise self.failure
        if self.client.status != "running":
            raise lost_scheduler(self.address)
        try:
            if self.scaler:
                self.scaler.update()
            if self.checker:
                self.checker.check_if_due()
        except RunError as error:
            raise ClusterError(str(error)) from error

    def _explain(self, error: Exception) -> None:
        """Raise a clearer error in place of one from Dask or from a task, if its cause is known."""
        if isinstance(error, CancelledError | CommClosedError):  # Dask cancels all futures when the connection ends
            raise self.failure or lost_scheduler(self.address) from error
        self._check_cluster()
        if self.checker:
            self.checker.check_new_workers()
        if self.checker and isinstance(error, MissingFile):
            self.checker.check_is_shared(error)
        if isinstance(error, distributed.KilledWorker):
            raise cause_of(error, self.client) from error

    @contextmanager
    def _explained_errors(self) -> Iterator[None]:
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
        """Wait for the futures ``finals`` and return their results. Raise as soon as one of them or the cluster fails.

        ``tasks`` holds the keys of all the tasks that they depend on. ``pending`` holds the futures of the watched
        tasks, and ``watcher`` is called with the key of each one that finishes.
        """
        changed = threading.Event()
        for future in finals:
            future.add_done_callback(lambda _: changed.set())
        while True:
            changed.wait(_POLL_INTERVAL if pending else _IDLE_POLL_INTERVAL)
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
                    future.result()  # raises the task's error
            if is_over:
                return list(self.client.gather(finals))
            self._check_cluster()
            if self.scaler:
                for key in self.scaler.too_long_tasks:
                    if key in tasks:
                        raise task_too_long(key)

    def _run(
        self, graph: Graph, keys: list[Key], to_keep: list[Key], watched: list[Key], watcher: Watcher
    ) -> tuple[list[Any], list[Any]]:
        """Return the values of ``keys``, and the futures of ``to_keep``, whose values stay on the workers."""
        with self._explained_errors():
            futures = self.client.get(graph, [*keys, *to_keep, *watched], sync=False)
            first_kept = len(keys)
            first_watched = first_kept + len(to_keep)
            finals = futures[:first_kept]
            kept = futures[first_kept:first_watched]
            pending = dict(zip(watched, futures[first_watched:], strict=True))
            kept_earlier = [task for task in graph.values() if isinstance(task, distributed.Future)]
            with _released_on_error([*futures, *kept_earlier]):
                values = self._wait(finals, graph, pending, watcher)
                return values, kept

    def call(self, name: str, function: Callable[[], T]) -> T:
        key = f"{name}-{uuid.uuid4().hex}"
        with self._explained_errors():
            futures = [self.client.submit(function, key=key)]
            with _released_on_error(futures):
                [result] = self._wait(futures, tasks={key}, pending={}, watcher=_ignore)
                return result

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
