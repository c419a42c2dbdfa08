"""Where a run computes: threads, the current client, local processes, a batch system or an address."""

import logging
import os
import re
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import dask
import distributed
from dask.system import CPU_COUNT
from distributed.system import MEMORY_LIMIT

from .._version import __version__
from ..errors import InputError, RunError, did_you_mean
from . import prestart
from .executor import ClusterExecutor, Executor
from .progress import say

BATCH_SYSTEMS = ("slurm", "pbs", "sge", "lsf", "htcondor")
LOOPBACK = "127.0.0.1"

_MEMORY_PER_WORKER = 3.5e9  # local workers by default get at least this


class Start(Protocol):
    def __call__(self, folder: Path | None, inputs: Sequence[str]) -> AbstractContextManager[Executor]:
        """``folder`` is the output folder, which workers must be able to write, and ``inputs`` what they read."""


@dataclass(frozen=True)
class Site:
    """A place to compute that has not been started. ``memory`` is one worker's, in bytes."""

    workers: int
    memory: float
    start: Start


def dashboard_address() -> str:
    """On loopback: at Dask's usual port if that is free, and else at any."""
    with socket.socket() as probe:
        try:
            probe.bind((LOOPBACK, 8787))
        except OSError:
            return f"{LOOPBACK}:0"
    return f"{LOOPBACK}:8787"


class Vetting:
    """Checks, for each worker that joins, that it runs this version and sees the files."""

    def __init__(self, client: Any, folder: Path | None, inputs: Sequence[str]) -> None:
        self.client = client
        self.vetted = set[str]()
        self.lock = threading.Lock()
        self.last = 0.0
        needs = [(path.rsplit(":", 1)[0] if not Path(path).exists() else path, "read") for path in inputs]
        needs += [(str(folder.absolute()), "write")] if folder else []
        version = __version__

        def fault() -> str:  # nested, so that it travels whole and runs where the package is missing
            import importlib
            import os

            try:
                found = importlib.import_module("hcitasks._version").__version__
            except ImportError:
                found = None
            if found != version:
                has = f"version {found} of hcitasks" if found else "no hcitasks"
                return f"has {has}, and this is version {version}. Use one Python environment everywhere."
            for path, verb in needs:
                if not os.access(path, os.R_OK if verb == "read" else os.W_OK):
                    return f"cannot {verb} {path}. Keep data and output on a file system that all nodes share."
            return ""

        self.fault = fault

    def __call__(self) -> None:
        with self.lock:
            if time.monotonic() - self.last < 1:
                return
            self.last = time.monotonic()
            try:
                present = set(self.client.nthreads())
                new = sorted(present - self.vetted)
                faults = self.client.run(self.fault, workers=new, on_error="ignore") if new else {}
            except KeyError:  # a worker left meanwhile
                return
            except (OSError, RuntimeError) as error:
                raise RunError(f"Lost the Dask scheduler ({error}). Finished residuals are kept; run again.") from error
            self.vetted = (self.vetted & present) | set(faults)
            for address, fault in faults.items():
                if fault:
                    raise RunError(f"The worker {address} {fault}")


@contextmanager
def _on_client(client: Any, folder: Path | None, inputs: Sequence[str]) -> Iterator[Executor]:
    threads, memory = _resources(client)
    if not client.nthreads():
        say("The scheduler has no workers yet. Waiting for some to join.")
    vetting = Vetting(client, folder, inputs)
    vetting()
    yield ClusterExecutor(client, threads, memory, [vetting])


def _resources(client: Any) -> tuple[int, float]:
    limits = [worker["memory_limit"] for worker in client.scheduler_info()["workers"].values()]
    return max(sum(client.nthreads().values()), 1), min(filter(None, limits), default=float("inf"))


@contextmanager
def _joined(address: str, folder: Path | None, inputs: Sequence[str]) -> Iterator[Executor]:
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise RunError(
            f"Cannot reach a Dask scheduler at {address} ({error}). "
            "Check that it runs; for tls://, give its certificates under distributed.comm.tls in Dask's YAML."
        ) from error
    with client:
        say(f"Dashboard: {client.dashboard_link}")
        with _on_client(client, folder, inputs) as executor:
            yield executor


def _require_main_guard() -> None:
    main = sys.modules["__main__"]
    with suppress(OSError, UnicodeDecodeError):
        file = Path(getattr(main, "__file__", ""))
        if file.name != "__main__.py" and not re.search(r"__name__\s*([!=]=|in\b)|==\s*__name__", file.read_text()):
            raise InputError(
                f"{file}: worker processes import this script again, so it needs a guard. "
                'Put its work under if __name__ == "__main__":'
            )


@contextmanager
def _local(workers: int, memory: float, folder: Path | None, inputs: Sequence[str]) -> Iterator[Executor]:
    config: dict[str, Any] = {
        # Spilling a decomposition that every task needs only slows things down, and a paused worker never resumes.
        **dict.fromkeys(
            ("distributed.worker.memory.target", "distributed.worker.memory.spill", "distributed.worker.memory.pause"),
            False,
        ),
        "distributed.worker.profile.interval": "100ms",
        "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    }
    if prestart.started:
        config["distributed.worker.multiprocessing-method"] = "forkserver"
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(config))
        cluster = distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=int(memory),
            host=LOOPBACK,
            dashboard_address=dashboard_address(),
            silence_logs=logging.CRITICAL,
            local_directory=stack.enter_context(
                tempfile.TemporaryDirectory(prefix="hcitasks-", ignore_cleanup_errors=True)
            ),
        )
        stack.enter_context(cluster)
        client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        say(f"Dashboard: {client.dashboard_link}")
        yield ClusterExecutor(client, workers, memory)


@contextmanager
def _threads(workers: int, folder: Path | None, inputs: Sequence[str]) -> Iterator[Executor]:
    yield Executor(workers, MEMORY_LIMIT / workers)


def choose(cluster: Any = None, workers: int | None = None) -> Site:
    """With neither argument: the current Dask client if there is one, and else this process's threads."""
    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise InputError(f"workers is {workers!r}. Give a whole number from 1.")
    if cluster is None and workers is None:
        with suppress(ValueError):
            cluster = distributed.get_client()
        if cluster is None:
            return Site(CPU_COUNT, MEMORY_LIMIT, partial(_threads, CPU_COUNT))
    if isinstance(cluster, distributed.Client):
        return Site(*_resources(cluster), partial(_on_client, cluster))
    name = str(getattr(cluster, "scheduler_address", cluster) or "local")
    if name.lower() == "local":
        _require_main_guard()
        workers = workers or max(min(CPU_COUNT, int(MEMORY_LIMIT // _MEMORY_PER_WORKER)), 1)
        return Site(workers, MEMORY_LIMIT / workers, partial(_local, workers, MEMORY_LIMIT / workers))
    if name.lower() in BATCH_SYSTEMS:
        from .batch import site

        return site(name.lower(), workers)
    if re.search(r":\d+$|^inproc://", name):
        return Site(1, float("inf"), partial(_joined, name))
    raise InputError(
        f"Unknown cluster {name!r}.{did_you_mean(name, ['local', *BATCH_SYSTEMS])} Use local, "
        f"{', '.join(BATCH_SYSTEMS)}, or a scheduler's address such as tcp://host:8786."
    )


@contextmanager
def recording(executor: Executor, path: "str | os.PathLike[str] | None") -> Iterator[None]:
    """Save Dask's performance report of what happens inside, if a path is given."""
    if path is None:
        yield
        return
    if not isinstance(executor, ClusterExecutor) or not Path(path).absolute().parent.is_dir():
        raise InputError(
            f"Cannot write the performance report {path}. It needs an existing folder, and a cluster or workers."
        )
    with (
        executor.client.as_current(),
        dask.config.set(scheduler=executor.client),
        distributed.performance_report(str(path)),
    ):
        yield
