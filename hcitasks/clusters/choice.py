"""This module chooses where a run computes: threads, a client, local processes, a batch system or an address."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TypeAlias

import dask
import distributed
from dask.system import CPU_COUNT
from distributed.system import MEMORY_LIMIT

from ..errors import ClusterError, InputError, RunError, did_you_mean
from ..outputs.lock import Lease
from ..types import PathName
from .batch import batch_site
from .executor import ClusterExecutor, Executor
from .local import local_site
from .progress import say
from .site import Site
from .systems import SYSTEMS
from .worker_checks import WorkerChecker

_CONNECT_TIMEOUT = 10  # seconds; short, so that a mistyped address fails soon


@contextmanager
def _on_client(client: distributed.Client, lease: Lease | None, inputs: Sequence[str]) -> Iterator[Executor]:
    """Yield an executor on a cluster that someone else started, once its present workers have been checked.

    Each worker has to be able to read the files ``inputs``, and to write to the output folder that ``lease`` holds.
    """
    threads, memory = _resources(client)
    checker = WorkerChecker(client, lease, inputs, announces_wait=True)
    checker.check_if_due()
    yield ClusterExecutor(client, threads, memory, checker=checker)


def _resources(client: distributed.Client) -> tuple[int, float]:
    """Return a cluster's number of threads (at least 1) and its smallest worker's memory limit in bytes."""
    workers = client.scheduler_info(n_workers=-1)["workers"].values()  # by default it lists five
    threads = sum(worker["nthreads"] for worker in workers)
    memory_limits = [worker["memory_limit"] for worker in workers if worker["memory_limit"]]
    return max(threads, 1), min(memory_limits, default=float("inf"))


def _close_quietly(client: distributed.Client) -> None:
    """Close a client. One that is still trying to reach a lost scheduler would log a traceback."""
    logger = logging.getLogger("distributed.client")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        client.close()
    finally:
        logger.setLevel(level)


@contextmanager
def _joined(address: str, lease: Lease | None, inputs: Sequence[str]) -> Iterator[Executor]:
    """Connect to the scheduler at an address and yield an executor on it. The scheduler is left running."""
    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise RunError(
            f"Cannot reach a Dask scheduler at {address} ({error}). "
            "Check that it runs; for tls://, give its certificates under distributed.comm.tls in Dask's YAML."
        ) from error
    try:
        say(f"Dashboard: {client.dashboard_link}")
        with _on_client(client, lease, inputs) as executor:
            yield executor
    finally:
        _close_quietly(client)


@contextmanager
def _threads(workers: int, lease: Lease | None, inputs: Sequence[str]) -> Iterator[Executor]:
    """Yield an executor on this process's threads. They see the driver's files, so the other arguments are unused."""
    yield Executor(workers, MEMORY_LIMIT / workers)


#: "local", a batch system's name, a scheduler's address, or a Dask client or cluster.
Cluster: TypeAlias = str | distributed.Client | distributed.deploy.Cluster | None


def choose_site(cluster: Cluster = None, workers: int | None = None) -> Site:
    """Return the site that ``cluster`` and ``workers`` ask for, without starting it.

    With neither argument, that is the current Dask client if there is one, and else this process's threads.
    """
    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise InputError(f"workers is {workers!r}. Give a whole number from 1.")
    if cluster is None and workers is None:
        with suppress(ValueError):  # there is no current client
            cluster = distributed.get_client()
        if cluster is None:
            return Site(CPU_COUNT, MEMORY_LIMIT, partial(_threads, CPU_COUNT))
    if isinstance(cluster, distributed.Client):
        threads, memory = _resources(cluster)
        return Site(threads, memory, partial(_on_client, cluster))
    name_or_address = getattr(cluster, "scheduler_address", cluster)  # a Dask cluster is joined at its address
    name = str(name_or_address or "local")
    if name.lower() == "local":
        return local_site(workers)
    if name.lower() in SYSTEMS:
        return batch_site(SYSTEMS[name.lower()], workers)
    is_address = re.search(r":\d+$|^inproc://", name)
    if is_address:
        return Site(1, float("inf"), partial(_joined, name))  # its size is not known until it is joined
    raise InputError(
        f"Unknown cluster {name!r}.{did_you_mean(name, ['local', *SYSTEMS])} Use local, "
        f"{', '.join(SYSTEMS)}, or a scheduler's address such as tcp://host:8786."
    )


@contextmanager
def recording(executor: Executor, path: PathName | None) -> Iterator[None]:
    """Save Dask's performance report of what happens inside, if a path is given."""
    if path is None:
        yield
        return
    if not isinstance(executor, ClusterExecutor) or not Path(path).absolute().parent.is_dir():
        raise InputError(
            f"Cannot write the performance report {path}. It needs an existing folder, and a cluster or workers."
        )
    with executor.client.as_current(), dask.config.set(scheduler=executor.client), ExitStack() as report:
        report.enter_context(distributed.performance_report(str(path)))
        try:
            yield
        except ClusterError:
            report.pop_all()  # the report comes from the scheduler, which may be gone
            raise
