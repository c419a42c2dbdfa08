"""Keeping batch jobs. dask-jobqueue writes and submits them; `Jobs` decides when.

Dask's own ``adapt()`` logs a rejected submission and waits for ever, and never learns of a job that ends
before it connects. Both have to end in an error here.
"""

import itertools
import math
import re
import subprocess
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import RunError
from .progress import say
from .systems import SYSTEMS

_TASKS_PER_THREAD = 4
_IDLE = 30.0  # seconds that a spare job is kept
_STILLBORN = 3  # jobs in a row that may end without connecting


@dataclass
class _Job:
    handle: Any
    ask_at: float  # when to ask the batch system after it, if it is not connected
    patience: float = 2.0
    ever_connected: bool = False


class Jobs:
    """Keeps as many jobs as the work needs, up to ``most``. Call it regularly."""

    def __init__(self, system: str, cluster: Any, most: int) -> None:
        self.system = system
        self.cluster = cluster
        self.most = most
        self.options = cluster.new_spec["options"]
        self.jobs: dict[str, _Job] = {}
        self.numbers = itertools.count()
        self.lock = threading.Lock()
        self.stillborn = 0
        self.connected = 0
        self.closed = False
        self.last = 0.0
        self.told = -math.inf
        self.needed_at = time.monotonic()

    async def _snapshot(self) -> tuple[int, dict[str, list[str]], set[str]]:
        """Unfinished tasks, each job's workers, and the jobs that are busy. It runs in the scheduler's loop."""
        scheduler = self.cluster.scheduler
        workers = dict[str, list[str]]()
        busy = set()
        for worker in scheduler.workers.values():
            job = "-".join(str(worker.name).split("-")[:2])
            workers.setdefault(job, []).append(worker.address)
            busy |= {job} if worker.processing else set()
        states = ("waiting", "queued", "no-worker", "processing")
        return (sum(group.states[state] for group in scheduler.task_groups.values() for state in states), workers, busy)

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
                    f"{self.system} rejected the job submission: {reason}. "
                    f"Check the queue, account, memory and walltime under jobqueue.{self.system} in Dask's YAML, "
                    "and that this machine can submit jobs."
                ) from error
            self.most = len(self.jobs)
            say(f"{self.system} rejected a further job ({reason}), so the run goes on with {self.most}.")

    def _is_over(self, job: _Job) -> bool:
        system = SYSTEMS[self.system]
        with suppress(OSError, subprocess.TimeoutExpired):
            answer = subprocess.run(
                [*system.status_command.split(), job.handle.job_id],
                capture_output=True,
                text=True,
                timeout=30,
                check=False,
            )
            return bool(re.search(system.over, answer.stdout + answer.stderr))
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
                        f"{self.system} job {job.handle.job_id} ended before its worker connected, "
                        "like those before it. "
                        f"{self._last_words(job)} Check python, "
                        f"job-script-prologue and interface under jobqueue.{self.system} in Dask's YAML."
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
