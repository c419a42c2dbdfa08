"""Workers as batch jobs. dask-jobqueue writes and submits them; `Jobs` decides when.

Dask's own ``adapt()`` logs a rejected submission and waits for ever, and never learns of a job that ends
before it connects. Both have to end in an error here.
"""

import getpass
import itertools
import logging
import math
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import dask
import distributed
from dask.utils import parse_bytes

from ..errors import InputError, RunError
from .cluster import LOOPBACK, Site, Vetting, dashboard_address
from .executor import ClusterExecutor, Executor
from .progress import say

#: Per system: its cluster class, a command that asks after a job, and what it prints once the job is over.
_SYSTEMS = {
    "slurm": (
        "SLURMCluster",
        "squeue -h -o %T -j",
        r"\A\s*\Z|Invalid job id|COMPLET|CANCELLED|FAIL|TIMEOUT|OUT_OF_MEMORY",
    ),
    "pbs": ("PBSCluster", "qstat -f", r"Unknown Job|has finished|job_state = [CF]"),
    "sge": ("SGECluster", "qstat -j", r"do(es)? not exist|error reason"),
    "lsf": ("LSFCluster", "bjobs -noheader -o stat", r"DONE|EXIT|not found"),
    "htcondor": ("HTCondorCluster", "condor_q -af JobStatus", r"\A\s*[345]?\s*\Z"),
}
_DEFAULT_WORKERS, _DEFAULT_MEMORY = 10, "4GB"
_TASKS_PER_THREAD = 4
_IDLE = 30.0  # seconds that a spare job is kept
_STILLBORN = 3  # jobs in a row that may end without connecting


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


def job_options(system: str) -> dict[str, Any]:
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
        arguments += [
            "--lifetime",
            f"{seconds - 1.25 * margin:.0f}s",
            "--lifetime-stagger",
            f"{margin / 4:.0f}s",
        ]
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
        stack.enter_context(dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}))
        try:
            cluster = getattr(_jobqueue(), _SYSTEMS[system][0])(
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


@dataclass
class _Job:
    handle: Any
    ask_at: float  # when to ask the batch system after it, if it is not connected
    patience: float = 2.0
    ever_connected: bool = False


class Jobs:
    """Keeps as many jobs as the work needs, up to ``most``. Call it regularly."""

    def __init__(self, system: str, cluster: Any, most: int) -> None:
        self.system, self.cluster, self.most = system, cluster, most
        self.options = cluster.new_spec["options"]
        self.jobs: dict[str, _Job] = {}
        self.numbers, self.lock = itertools.count(), threading.Lock()
        self.stillborn, self.connected, self.closed = 0, 0, False
        self.last, self.told, self.needed_at = 0.0, -math.inf, time.monotonic()

    async def _snapshot(self) -> tuple[int, dict[str, list[str]], set[str]]:
        """Unfinished tasks, each job's workers, and the jobs that are busy. It runs in the scheduler's loop."""
        scheduler, workers, busy = self.cluster.scheduler, dict[str, list[str]](), set()
        for worker in scheduler.workers.values():
            job = "-".join(str(worker.name).split("-")[:2])
            workers.setdefault(job, []).append(worker.address)
            busy |= {job} if worker.processing else set()
        states = ("waiting", "queued", "no-worker", "processing")
        return (
            sum(group.states[state] for group in scheduler.task_groups.values() for state in states),
            workers,
            busy,
        )

    def _submit(self) -> None:
        name = f"hcitasks-{next(self.numbers)}"
        handle = self.cluster.job_cls(self.cluster.scheduler_address, name=name, **self.options)
        self.jobs[name] = _Job(handle, time.monotonic() + 2)
        try:
            self.cluster.sync(handle.start)
        except (RuntimeError, OSError, ValueError) as error:
            del self.jobs[name]
            reason = " ".join(str(error).split("stderr:")[-1].split())
            if not self.jobs:
                raise RunError(
                    f"{self.system} rejected the job submission: {reason}. Check the queue, account, memory and "
                    f"walltime under jobqueue.{self.system} in Dask's YAML, and that this machine can submit jobs."
                ) from error
            self.most = len(self.jobs)
            say(f"{self.system} rejected a further job ({reason}), so the run goes on with {self.most}.")

    def _is_over(self, job: _Job) -> bool:
        _, command, over = _SYSTEMS[self.system]
        with suppress(OSError, subprocess.TimeoutExpired):
            answer = subprocess.run(
                [*command.split(), job.handle.job_id], capture_output=True, text=True, timeout=30, check=False
            )
            return bool(re.search(over, answer.stdout + answer.stderr))
        return False

    def _cancel(self, name: str) -> None:
        with suppress(RuntimeError, OSError):  # it may be over already
            self.cluster.sync(self.jobs.pop(name).handle.close)

    def _last_words(self, job: _Job) -> str:
        folder = Path(job.handle.log_directory)
        lines = [
            line
            for log in sorted(folder.glob(f"*{job.handle.job_id}*"))
            if log.is_file()
            for line in log.read_text(errors="replace").splitlines()
        ]
        return (
            f"Its log in {folder} ends: {' | '.join(lines[-3:])[-500:]}"
            if lines
            else f"It left no log in {folder}; can the nodes write there?"
        )

    def _forget_ended(self, workers: dict[str, list[str]]) -> None:
        now = time.monotonic()
        for name in workers.keys() & self.jobs.keys():
            if not self.jobs[name].ever_connected:
                self.stillborn = 0
            self.jobs[name] = _Job(self.jobs[name].handle, now, ever_connected=True)
        due = sorted((job.ask_at, name) for name, job in self.jobs.items() if name not in workers and job.ask_at <= now)
        for _, name in due[:2]:  # go easy on the batch system
            job = self.jobs[name]
            job.patience = min(1.5 * job.patience, 120)
            job.ask_at = now + job.patience
            if self._is_over(job):
                self._cancel(name)
                self.stillborn += not job.ever_connected
                if self.stillborn >= _STILLBORN and not workers:
                    raise RunError(
                        f"{self.system} job {job.handle.job_id} ended before its worker connected, like those before "
                        f"it. {self._last_words(job)} "
                        f"Check python, job-script-prologue and interface under jobqueue.{self.system} in Dask's YAML."
                    )

    def __call__(self) -> None:
        with self.lock:
            if self.closed or (now := time.monotonic()) - self.last < 0.5:
                return
            self.last = now
            tasks, workers, busy = self.cluster.sync(self._snapshot)
            self._forget_ended(workers)
            wanted = min(max(math.ceil(tasks / (_TASKS_PER_THREAD * self.options["cores"])), 1), self.most)
            while len(self.jobs) < min(wanted, self.most):
                self._submit()
            if len(self.jobs) <= wanted:
                self.needed_at = now
            elif now - self.needed_at > _IDLE:
                for name in sorted(self.jobs.keys() - busy, key=workers.__contains__)[: len(self.jobs) - wanted]:
                    if name in workers:
                        self.cluster.sync(self.cluster.scheduler.retire_workers, workers[name])
                    self._cancel(name)
            if not workers and now - self.told > 60:
                say(f"Waiting in the {self.system} queue: {len(self.jobs)} job(s) submitted, none running yet.")
                self.told = now
            elif workers and not self.connected:
                say(f"The first {self.system} job is running.")
            self.connected = len(workers)

    def close(self) -> None:
        with self.lock:
            self.closed = True
            for name in list(self.jobs):
                self._cancel(name)


@contextmanager
def _start(
    system: str, jobs: int, threads: int, memory: float, folder: Path | None, inputs: Sequence[str]
) -> Iterator[Executor]:
    with (
        batch_cluster(system, folder) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        port = urlsplit(client.dashboard_link).port
        say(f"Dashboard: http://{LOOPBACK}:{port}/status")
        say(
            f"From your own machine, first: ssh -N -L {port}:{LOOPBACK}:{port} "
            f"{getpass.getuser()}@{socket.gethostname()}"
        )
        say(f"Scheduler: {cluster.scheduler_address}")
        keeper = Jobs(system, cluster, jobs)
        try:
            yield ClusterExecutor(client, threads, memory, [keeper, Vetting(client, folder, inputs)])
        finally:
            keeper.close()


def site(system: str, workers: int | None) -> Site:
    try:
        options = job_options(system)
        memory = parse_bytes(options["memory"]) / options["processes"]
    except (ValueError, ZeroDivisionError) as error:
        raise InputError(
            f"Cannot read the cores, memory or walltime of jobqueue.{system} in Dask's YAML: {error}"
        ) from error
    jobs = math.ceil((workers or _DEFAULT_WORKERS) / options["processes"])
    return Site(jobs * options["cores"], memory, partial(_start, system, jobs, jobs * options["cores"], memory))
