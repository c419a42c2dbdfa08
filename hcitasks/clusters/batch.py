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
from .jobs import Jobs
from .progress import say
from .site import DASHBOARD, LOOPBACK, Site, any_free_port
from .systems.system import BatchSystem, user
from .vetting import Vetting

if TYPE_CHECKING:
    from dask_jobqueue import JobQueueCluster

#: Workers in all, and memory per core, where the user sets none. Both are chosen as a modest request to a shared queue.
_DEFAULT_WORKERS, _DEFAULT_MEMORY = 10, "4GB"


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
    if not isinstance(walltime, str | None) and walltime not in (0, -1):  # YAML reads 1:00:00 as a number
        raise InputError(
            f"jobqueue.{system.name}.walltime is the number {walltime}. "
            'Put it in quotes in Dask\'s YAML, as in "01:00:00".'
        )
    return system.wall_seconds(str(walltime).strip()) if walltime else None


def _lifetime(arguments: Sequence[str]) -> float | None:
    """Return the seconds of ``--lifetime`` among a worker's arguments, or None if it is not there."""
    given = re.search(r"--lifetime[= ]+'?([\d.]+ ?[a-z]*)", " ".join(arguments))
    return parse_timedelta(given[1].strip()) if given else None


def job_options(system: BatchSystem) -> Record:
    """Return dask-jobqueue's options, with our defaults: a process per core, a lifetime, and no open web port."""
    cores = int(system.setting("cores") or 1)
    arguments = [str(argument) for argument in system.setting("worker-extra-args") or []]
    if (seconds := _wall_seconds(system)) and "--lifetime" not in " ".join(arguments):
        # Workers retire a tenth of the wall time early (20 s to 10 min, at most half), before the system kills them.
        # Dask moves each lifetime by up to the stagger either way, so the margin is what the latest one has left.
        margin = min(max(0.1 * seconds, 20), 600, seconds / 2)
        arguments += ["--lifetime", f"{seconds - 1.25 * margin:.0f}s", "--lifetime-stagger", f"{margin / 4:.0f}s"]
    if "--dashboard-address" not in " ".join(arguments):
        arguments += ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    options = {
        "cores": cores,
        "processes": int(system.setting("processes") or cores),
        "memory": system.setting("memory") or f"{cores * parse_bytes(_DEFAULT_MEMORY)}B",
        "python": system.setting("python") or shlex.quote(sys.executable),
        "worker_extra_args": arguments,
    }
    return options | system.job_options()


def _shared_folder(out: Path | None) -> Path:
    """Create and return a folder for job logs and TLS keys, in the output folder or else in the user's cache.

    Job scripts cannot quote a path everywhere, so one with spaces or shell characters is passed over.
    """
    for folder in (out and out / "logs", Path.home() / ".cache" / "hcitasks"):
        if folder and re.fullmatch(r"[\w./+-]+", str(folder.absolute()), re.ASCII):
            folder.mkdir(parents=True, exist_ok=True)
            return folder.absolute()
    raise InputError(
        "Job scripts cannot name the output folder or the home folder safely. Use a path without spaces or punctuation."
    )


@contextmanager
def batch_cluster(system: BatchSystem, out: Path | None) -> Iterator["JobQueueCluster"]:
    """Start a scheduler with no jobs yet, which takes only TLS connections with a certificate made for this run."""
    scheduler = {"dashboard_address": DASHBOARD, **(system.setting("scheduler-options") or {})}
    if not (system.setting("interface") or {"host", "interface"} & set(scheduler)):
        scheduler["host"] = reachable_address(system.name)
    logs, keys = (system.setting(name) or _shared_folder(out) for name in ("log-directory", "shared-temp-directory"))
    with ExitStack() as stack:
        stack.enter_context(any_free_port())
        try:
            cluster = getattr(_jobqueue(), system.cluster_class)(
                **job_options(system),
                security=True,
                shared_temp_directory=stack.enter_context(
                    tempfile.TemporaryDirectory(prefix=".keys-", dir=os.path.expandvars(os.path.expanduser(keys)))
                ),
                log_directory=os.path.expandvars(os.path.expanduser(logs)),
                scheduler_options=scheduler,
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
    system: BatchSystem, jobs: int, threads: int, memory: float, lease: Lease | None, inputs: Sequence[str]
) -> Iterator[Executor]:
    """Start the cluster, yield an executor that keeps up to ``jobs`` batch jobs, and cancel them on the way out."""
    folder = lease.folder if lease else None
    with batch_cluster(system, folder) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        port = urlsplit(client.dashboard_link).port
        say(f"Dashboard: http://{LOOPBACK}:{port}/status")
        say(f"From your own machine, first: ssh -N -L {port}:{LOOPBACK}:{port} {user()}@{socket.gethostname()}")
        say(f"Scheduler: {cluster.scheduler_address}")
        keeper = Jobs(system, cluster, jobs, _lifetime(job_options(system)["worker_extra_args"]))
        try:
            vetting = Vetting(client, lease, inputs, announces_wait=False)  # the keeper says why jobs wait
            yield ClusterExecutor(client, threads, memory, vetting=vetting, jobs=keeper)
        finally:
            keeper.close()


def batch_site(system: BatchSystem, workers: int | None) -> Site:
    """Describe a site with enough batch jobs for ``workers`` worker processes, without submitting any."""
    try:
        options = job_options(system)
        memory = parse_bytes(options["memory"]) / options["processes"]
    except (ValueError, ZeroDivisionError) as error:
        raise InputError(
            f"Cannot read the cores, memory or walltime of jobqueue.{system.name} in Dask's YAML: {error}"
        ) from error
    jobs = math.ceil((workers or _DEFAULT_WORKERS) / options["processes"])
    return Site(jobs * options["cores"], memory, partial(_start, system, jobs, jobs * options["cores"], memory))
