"""A cluster on a batch system, set up from Dask's YAML and safe on a shared machine."""

import getpass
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
from typing import Any
from urllib.parse import urlsplit

import dask
import distributed
from dask.utils import parse_bytes

from ..errors import InputError
from ..types import Record
from .executor import ClusterExecutor, Executor
from .jobs import Jobs
from .progress import say
from .site import LOOPBACK, Site, dashboard_address
from .systems import SYSTEMS
from .vetting import Vetting

_DEFAULT_WORKERS, _DEFAULT_MEMORY = 10, "4GB"


def _jobqueue() -> Any:
    """Importing dask-jobqueue makes Ctrl-C exit quietly with status 0. That is undone."""
    handler = signal.getsignal(signal.SIGINT)
    import dask_jobqueue

    if signal.getsignal(signal.SIGINT) is not handler:
        signal.signal(signal.SIGINT, handler)
    return dask_jobqueue


def _setting(system: str, name: str) -> Any:
    return dask.config.get(f"jobqueue.{system}.{name}", None)


def wall_seconds(system: str, text: Any) -> float | None:
    """A wall time as each system reads it."""
    if not text:
        return None
    days, _, clock = str(text).rpartition("-")
    parts = [float(part) for part in clock.split(":")]
    if len(parts) == 3 or days or (system == "lsf" and len(parts) == 2):
        units = [3600, 60, 1]
    else:
        units = [60, 1] if len(parts) == 2 or system in ("slurm", "lsf") else [1]
    return 86400 * float(days or 0) + sum(part * unit for part, unit in zip(parts, units, strict=False))


def job_options(system: str) -> Record:
    """What is added to Dask's YAML: a process per core, a lifetime, and no open web port."""
    cores = int(_setting(system, "cores") or 1)
    arguments = [str(argument) for argument in _setting(system, "worker-extra-args") or []]
    walltime = _setting(system, "walltime")
    if walltime and not isinstance(walltime, str):
        raise InputError(
            f'jobqueue.{system}.walltime is the number {walltime}. Put it in quotes in Dask\'s YAML, as in "01:00:00".'
        )
    if (seconds := wall_seconds(system, walltime)) and "--lifetime" not in " ".join(arguments):
        margin = min(max(0.1 * seconds, 20), 600, seconds / 2)
        arguments += ["--lifetime", f"{seconds - 1.25 * margin:.0f}s", "--lifetime-stagger", f"{margin / 4:.0f}s"]
    if "--dashboard-address" not in " ".join(arguments):
        arguments += ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    options = {
        "cores": cores,
        "processes": int(_setting(system, "processes") or cores),
        "memory": _setting(system, "memory") or f"{cores * parse_bytes(_DEFAULT_MEMORY)}B",
        "python": _setting(system, "python") or shlex.quote(sys.executable),
        "worker_extra_args": arguments,
    }
    return options | ({"disk": _setting(system, "disk") or "1GB"} if system == "htcondor" else {})


def _shared_folder(out: Path | None) -> Path:
    """For logs and keys. Job scripts cannot quote it everywhere, so an odd path is never put in one."""
    for folder in (out and out / "logs", Path.home() / ".cache" / "hcitasks"):
        if folder and re.fullmatch(r"[\w./+-]+", str(folder.absolute()), re.ASCII):
            folder.mkdir(parents=True, exist_ok=True)
            return folder.absolute()
    raise InputError(
        "Job scripts cannot name the output folder or the home folder safely. Use a path without spaces or punctuation."
    )


@contextmanager
def batch_cluster(system: str, out: Path | None) -> Iterator[Any]:
    """A scheduler with no jobs yet. It takes only TLS connections with a certificate made for this run."""
    scheduler = {"dashboard_address": dashboard_address(), **(_setting(system, "scheduler-options") or {})}
    if not (_setting(system, "interface") or {"host", "interface"} & set(scheduler)):
        scheduler["host"] = socket.gethostname()
    logs, keys = (_setting(system, name) or _shared_folder(out) for name in ("log-directory", "shared-temp-directory"))
    with ExitStack() as stack:
        try:
            cluster = getattr(_jobqueue(), SYSTEMS[system].cluster_class)(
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
                f"Cannot set up the {system} cluster ({error}). Check jobqueue.{system} in Dask's YAML."
            ) from error
        stack.enter_context(cluster)
        try:
            yield cluster
        finally:
            for name in {"_job_ca_file", "_job_cert", "_job_key"} & set(
                vars(cluster)
            ):  # dask-jobqueue leaves them open
                getattr(cluster, name).close()


@contextmanager
def _start(
    system: str, jobs: int, threads: int, memory: float, folder: Path | None, inputs: Sequence[str]
) -> Iterator[Executor]:
    with batch_cluster(system, folder) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        port = urlsplit(client.dashboard_link).port
        say(f"Dashboard: http://{LOOPBACK}:{port}/status")
        say(
            "From your own machine, first: "
            f"ssh -N -L {port}:{LOOPBACK}:{port} {getpass.getuser()}@{socket.gethostname()}"
        )
        say(f"Scheduler: {cluster.scheduler_address}")
        keeper = Jobs(system, cluster, jobs)
        try:
            yield ClusterExecutor(client, threads, memory, [keeper, Vetting(client, folder, inputs)])
        finally:
            keeper.close()


def batch_site(system: str, workers: int | None) -> Site:
    try:
        options = job_options(system)
        memory = parse_bytes(options["memory"]) / options["processes"]
    except (ValueError, ZeroDivisionError) as error:
        raise InputError(
            f"Cannot read the cores, memory or walltime of jobqueue.{system} in Dask's YAML: {error}"
        ) from error
    jobs = math.ceil((workers or _DEFAULT_WORKERS) / options["processes"])
    return Site(jobs * options["cores"], memory, partial(_start, system, jobs, jobs * options["cores"], memory))
