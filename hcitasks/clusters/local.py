"""This module starts worker processes on this machine."""

import logging
import re
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

import dask
import distributed
from dask.system import CPU_COUNT
from distributed.system import MEMORY_LIMIT

from ..errors import InputError
from ..outputs.lock import Lease
from ..types import Record
from . import prestart
from .executor import ClusterExecutor, Executor
from .progress import say
from .site import DASHBOARD, LOOPBACK, Site, any_free_port

#: Bytes that each worker gets at least, by default. It trades idle cores against the size of cube that fits a worker.
_MEMORY_PER_WORKER = 3.5e9


def _require_main_guard() -> None:
    """Refuse a main script without a ``__main__`` guard, since each worker process would run it again."""
    main = sys.modules["__main__"]
    with suppress(OSError, UnicodeDecodeError):  # there may be no script to read, as in a notebook
        file = Path(getattr(main, "__file__", ""))
        if file.name == "__main__.py":  # multiprocessing does not import a package's main module again
            return
        has_guard = re.search(r"__name__\s*([!=]=|in\b)|==\s*__name__", file.read_text())
        if not has_guard:
            raise InputError(
                f"{file}: worker processes import this script again, so it needs a guard. "
                'Put its work under if __name__ == "__main__":'
            )


def _dask_config() -> Record:
    """Return the settings in which local workers differ from Dask's defaults."""
    config: Record = {
        # Spilling a decomposition that every task needs only slows things down, and a paused worker never resumes.
        "distributed.worker.memory.target": False,
        "distributed.worker.memory.spill": False,
        "distributed.worker.memory.pause": False,
        "distributed.worker.profile.interval": "100ms",  # sampling less often than Dask does costs the tasks less
        # Dask's setting hands every freed array back to the system, which costs page faults.
        "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
        # This long after a worker's death, Dask gives it up for good if it is down again. It should always restart.
        "distributed.deploy.lost-worker-timeout": "10000 days",
        # Dask limits the threads of the other BLAS libraries. Apple's reads this as it loads, and has no other limit.
        "distributed.nanny.pre-spawn-environ.VECLIB_MAXIMUM_THREADS": 1,
    }
    if prestart.started:
        config["distributed.worker.multiprocessing-method"] = "forkserver"
    return config


@contextmanager
def _local(workers: int, memory: float, lease: Lease | None, inputs: Sequence[str]) -> Iterator[Executor]:
    """Start single-threaded worker processes on loopback, with ``memory`` bytes each, and yield an executor on them.

    They see the same files as this process, so ``lease`` and ``inputs`` need no check.
    """
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_dask_config()))
        stack.enter_context(any_free_port())
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="hcitasks-", ignore_cleanup_errors=True))
        with prestart.ctrl_c_blocked():
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=int(memory),
                host=LOOPBACK,
                dashboard_address=DASHBOARD,
                silence_logs=logging.CRITICAL,
                local_directory=scratch,
                preload=[*dask.config.get("distributed.worker.preload"), f"{__package__}.worker_setup"],
            )
            stack.enter_context(cluster)
        client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        say(f"Dashboard: {client.dashboard_link}")
        yield ClusterExecutor(client, workers, memory, local=True)


def local_site(workers: int | None) -> Site:
    """Describe a site of local processes that share the memory evenly: by default one per core, if memory allows."""
    _require_main_guard()
    if not workers:
        workers_that_fit = int(MEMORY_LIMIT // _MEMORY_PER_WORKER)
        workers = max(min(CPU_COUNT, workers_that_fit), 1)
    memory = MEMORY_LIMIT / workers
    return Site(workers, memory, partial(_local, workers, memory))
