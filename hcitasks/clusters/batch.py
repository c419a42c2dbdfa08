"""This module starts a cluster on a batch system, set up from Dask's YAML and safe on a shared machine."""

import logging
import math
import os
import re
import shlex
import signal
import socket
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

import distributed
from dask.utils import parse_bytes, parse_timedelta

from ..errors import InputError
from ..outputs.lock import Lease
from ..types import Record
from .address import reachable_address
from .executor import ClusterExecutor, Executor
from .jobs import JobScaler
from .progress import say
from .site import DASHBOARD, LOOPBACK, Site, any_free_port
from .systems.system import BatchSystem, user
from .worker_checks import WorkerChecker

if TYPE_CHECKING:
    from dask_jobqueue import JobQueueCluster

# These apply where the user sets none. Both are chosen as a modest request to a shared queue.
_DEFAULT_WORKERS = 10
_DEFAULT_MEMORY_PER_CORE = "4GB"

# Workers retire a margin before the wall time, so that the batch system does not kill them with their results.
_MARGIN_FRACTION = 0.1  # of the wall time
_SHORTEST_MARGIN = 20  # seconds
_LONGEST_MARGIN = 600  # seconds


def _jobqueue() -> Any:
    """Import dask-jobqueue, and undo its signal handler, which makes Ctrl-C exit quietly with status 0."""
    handler = signal.getsignal(signal.SIGINT)
    import dask_jobqueue

    if signal.getsignal(signal.SIGINT) is not handler:
        signal.signal(signal.SIGINT, handler)
    return dask_jobqueue


def _wall_seconds(system: BatchSystem) -> float | None:
    """Return the wall time that Dask's YAML sets for a job, or None if there is no limit."""
    walltime = system.setting("walltime")
    is_number = not isinstance(walltime, str | None)  # YAML reads an unquoted 1:00:00 as a number
    if is_number and walltime not in (0, -1):  # these two mean no limit
        raise InputError(
            f"jobqueue.{system.name}.walltime is the number {walltime}. "
            'Put it in quotes in Dask\'s YAML, as in "01:00:00".'
        )
    if not walltime:
        return None
    return system.wall_seconds(str(walltime).strip())


def _lifetime(arguments: Sequence[str]) -> float | None:
    """Return the seconds of ``--lifetime`` among a worker's arguments, or None if it is not there."""
    option = re.search(r"--lifetime[= ]+'?(?P<duration>[\d.]+ ?[a-z]*)", " ".join(arguments))
    if option is None:
        return None
    return parse_timedelta(option["duration"].strip())


def _lifetime_arguments(wall_seconds: float) -> list[str]:
    """Return the arguments that make a worker retire shortly before its job's wall time is over."""
    margin = max(_MARGIN_FRACTION * wall_seconds, _SHORTEST_MARGIN)
    margin = min(margin, _LONGEST_MARGIN, wall_seconds / 2)
    # Dask moves each lifetime by up to the stagger either way. The worker that retires last still has the whole margin.
    stagger = margin / 4
    lifetime = wall_seconds - 1.25 * margin
    return ["--lifetime", f"{lifetime:.0f}s", "--lifetime-stagger", f"{stagger:.0f}s"]


def job_options(system: BatchSystem) -> Record:
    """Return dask-jobqueue's options, with our defaults: a process per core, a lifetime, and no open web port."""
    cores = int(system.setting("cores") or 1)
    arguments = [str(argument) for argument in system.setting("worker-extra-args") or []]
    wall_seconds = _wall_seconds(system)
    if wall_seconds and "--lifetime" not in " ".join(arguments):
        arguments += _lifetime_arguments(wall_seconds)
    if "--dashboard-address" not in " ".join(arguments):
        arguments += ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    options = {
        "cores": cores,
        "processes": int(system.setting("processes") or cores),
        "memory": system.setting("memory") or f"{cores * parse_bytes(_DEFAULT_MEMORY_PER_CORE)}B",
        "python": system.setting("python") or shlex.quote(sys.executable),
        "worker_extra_args": arguments,
    }
    return options | system.job_options()


def _shared_folder(out: Path | None) -> Path:
    """Create and return a folder for job logs and TLS keys, in the output folder or else in the user's cache.

    Job scripts cannot quote a path everywhere, so one with spaces or shell characters is skipped.
    """
    candidates = [out / "logs"] if out else []
    candidates.append(Path.home() / ".cache" / "hcitasks")
    for folder in candidates:
        if re.fullmatch(r"[\w./+-]+", str(folder.absolute()), re.ASCII):
            folder.mkdir(parents=True, exist_ok=True)
            return folder.absolute()
    raise InputError(
        "Job scripts cannot name the output folder or the home folder safely. Use a path without spaces or punctuation."
    )


def _expanded(path: str | Path) -> str:
    """Return a path with "~" and environment variables replaced by their values."""
    return os.path.expandvars(os.path.expanduser(path))


@contextmanager
def batch_cluster(system: BatchSystem, out: Path | None) -> Iterator["JobQueueCluster"]:
    """Start a scheduler with no jobs yet, which takes only TLS connections with a certificate made for this run.

    ``out`` is the run's output folder, if it has one. By default, the jobs' logs and the TLS keys are kept there.
    """
    scheduler_options = {"dashboard_address": DASHBOARD}
    scheduler_options.update(system.setting("scheduler-options") or {})
    has_address = system.setting("interface") or "host" in scheduler_options or "interface" in scheduler_options
    if not has_address:
        scheduler_options["host"] = reachable_address(system.name)
    log_folder = system.setting("log-directory") or _shared_folder(out)
    parent_of_keys = system.setting("shared-temp-directory") or _shared_folder(out)
    with ExitStack() as stack:
        stack.enter_context(any_free_port())
        try:
            cluster_class = getattr(_jobqueue(), system.cluster_class)
            options = job_options(system)
            key_folder = tempfile.TemporaryDirectory(prefix=".keys-", dir=_expanded(parent_of_keys))
            cluster = cluster_class(
                **options,
                security=True,
                shared_temp_directory=stack.enter_context(key_folder),
                log_directory=_expanded(log_folder),
                scheduler_options=scheduler_options,
                silence_logs=logging.CRITICAL,
            )
        except (ValueError, OSError, RuntimeError) as error:
            raise InputError(
                f"Cannot set up the {system.name} cluster ({error}). Check jobqueue.{system.name} in Dask's YAML."
            ) from error
        stack.enter_context(cluster)
        try:
            yield cluster
        finally:
            # dask-jobqueue leaves its temporary certificate files open.
            for name in {"_job_ca_file", "_job_cert", "_job_key"} & set(vars(cluster)):
                getattr(cluster, name).close()


@contextmanager
def _start(
    system: BatchSystem, max_jobs: int, threads: int, memory: float, lease: Lease | None, inputs: Sequence[str]
) -> Iterator[Executor]:
    """Start the cluster, yield an executor that keeps up to ``max_jobs`` batch jobs, and cancel them at the end.

    ``threads`` is the number of threads of all those jobs together, and ``memory`` is one worker's, in bytes. Each
    worker has to be able to read the files ``inputs``, and to write to the output folder that ``lease`` holds.
    """
    folder = lease.folder if lease else None
    with batch_cluster(system, folder) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        port = urlsplit(client.dashboard_link).port
        say(f"Dashboard: http://{LOOPBACK}:{port}/status")
        login = f"{user()}@{socket.gethostname()}"
        say(f"From your own machine, first: ssh -N -L {port}:{LOOPBACK}:{port} {login}")
        say(f"Scheduler: {cluster.scheduler_address}")
        lifetime = _lifetime(job_options(system)["worker_extra_args"])
        scaler = JobScaler(system, cluster, max_jobs, lifetime)
        try:
            checker = WorkerChecker(client, lease, inputs, announces_wait=False)  # the scaler says why jobs wait
            yield ClusterExecutor(client, threads, memory, checker=checker, scaler=scaler)
        finally:
            scaler.close()


def batch_site(system: BatchSystem, workers: int | None) -> Site:
    """Describe a site with enough batch jobs for ``workers`` worker processes, without submitting any."""
    try:
        options = job_options(system)
        memory = parse_bytes(options["memory"]) / options["processes"]
    except (ValueError, ZeroDivisionError) as error:
        raise InputError(
            f"Cannot read the cores, memory or walltime of jobqueue.{system.name} in Dask's YAML: {error}"
        ) from error
    workers = workers or _DEFAULT_WORKERS
    max_jobs = math.ceil(workers / options["processes"])
    threads = max_jobs * options["cores"]
    return Site(threads, memory, partial(_start, system, max_jobs, threads, memory))
