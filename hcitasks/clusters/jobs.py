"""This module keeps as many batch jobs as the work needs.

Dask's own ``adapt()`` logs a rejected submission and waits for ever, and never learns of a job that is held, or ends
before it connects. Those have to end in an error here.
"""

import math
import re
import threading
import time
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import RunError
from ..graphs.variables import Key
from .progress import say
from .queue import Job, Queue
from .systems.system import BatchSystem, State

_TASKS_PER_THREAD = 4  # unfinished tasks for each thread asked for; fewer would queue jobs that find little to do
_IDLE = 30.0  # seconds that a spare job is kept; it trades idle cores against queueing again for the next stage
# These two counts are chosen so that one bad node or unlucky start does not end a run, but a wrong setting soon does.
_STILLBORN = 3  # jobs in a row that end without connecting
_OUTLIVED = 3  # workers that retire in the middle of one and the same task


@dataclass(frozen=True)
class _Snapshot:
    """A _Snapshot holds the scheduler's view of its tasks and workers at one moment."""

    tasks: int  # how many are unfinished
    workers: dict[str, list[str]]  # the workers' addresses, by their job's name
    busy: set[str]  # the names of the jobs that have tasks
    running: dict[str, dict[Key, float]]  # by worker: its tasks, and the seconds that it has spent on each


class Jobs:
    """A Jobs object keeps up to ``most`` batch jobs, and has to be called regularly to do so.

    ``cluster`` is dask-jobqueue's, and ``lifetime`` is the seconds after which a worker retires.
    """

    def __init__(self, system: BatchSystem, cluster: Any, most: int, lifetime: float | None) -> None:
        self.system = system
        self.cluster = cluster
        self.most = most
        self.lifetime = lifetime
        self.options = cluster.new_spec["options"]
        self.queue = Queue(system, self._script)
        self.lock = threading.Lock()
        self.running: dict[str, dict[Key, float]] = {}  # as in the last snapshot
        self.joined: dict[str, float] = {}  # when each worker was first seen
        self.outlived = Counter[Key]()  # how many workers have retired in the middle of each task
        self.too_long: list[Key] = []  # the tasks that no worker lives long enough to finish
        self.stillborn = 0  # jobs in a row that never connected
        self.started = self.closed = False
        self.last = self.told = -math.inf  # when the jobs were last looked at, and a wait last reported
        self.reasons: set[str] = set()  # for waiting, that the user has been told of
        self.needed_at = time.monotonic()  # when there was last no spare job

    def _script(self, label: str) -> str:
        options = self.options | {"job_name": label}
        return self.cluster.job_cls(self.cluster.scheduler_address, name=label, **options).job_script()

    async def _snapshot(self) -> _Snapshot:
        """Copy the scheduler's state. This is a coroutine so that it runs in the scheduler's own event loop."""
        scheduler = self.cluster.scheduler
        states = ("waiting", "queued", "no-worker", "processing")
        snapshot = _Snapshot(
            sum(group.states[state] for group in scheduler.task_groups.values() for state in states), {}, set(), {}
        )
        for worker in scheduler.workers.values():
            # A worker's name holds that of its job, which `Queue` made up. Any other worker is listed under "".
            job = "".join(re.findall(r"hci[0-9a-f]{7}-\d+", str(worker.name))[:1])
            snapshot.workers.setdefault(job, []).append(worker.address)
            snapshot.busy.update([job] if worker.processing else [])
            snapshot.running[worker.address] = {task.key: seconds for task, seconds in worker.executing.items()}
        return snapshot

    def _last_words(self, job: Job) -> str:
        """Return a sentence for an error message that quotes the end of a job's log, or says that it has none."""
        folder = Path(self.options["log_directory"])
        number = re.split(r"\D", str(job.id))[0]  # a server or cluster may follow it
        own = rf"{job.name}(?!\d)|(?<!\d){number}(?!\d)"
        logs = [log for log in sorted(folder.glob("*")) if re.search(own, log.name) and log.is_file()]
        lines = [line for log in logs for line in log.read_text(errors="replace").splitlines()]
        if not lines:
            return f"It left no log in {folder}; can the nodes write there?"
        return f"Its log in {folder} ends: {' | '.join(lines[-3:])[-500:]}"

    def _lost(self, job: Job, state: State, reason: str, *, alone: bool) -> None:
        """Cancel a job that is over or held, and react if too many in a row never connected.

        That is an error if no worker is running (``alone``), and otherwise only slows the submissions.
        """
        name = self.system.name
        self.queue.cancel(job.name)
        if state is State.HELD:
            say(f"{name} job {job.id} is held ({reason}), so it was cancelled.")
        if job.connected_at is not None:
            return
        self.stillborn += 1
        if self.stillborn >= _STILLBORN and alone:
            held = f"was held ({reason}), like those before it."
            ended = f"ended before its worker connected, like those before it. {self._last_words(job)}"
            raise RunError(
                f"{name} job {job.id} {held if state is State.HELD else ended} Check the queue, walltime, python, "
                f"job-script-prologue and interface under jobqueue.{name} in Dask's YAML."
            )
        if self.stillborn >= _STILLBORN:
            self.queue.back_off(self.stillborn)

    def _is_old(self, joined: float) -> bool:
        """Say whether a worker that joined at this time is far enough into its lifetime to have retired by itself."""
        # Well short of the whole lifetime, since that is staggered and starts before the worker is first seen.
        return self.lifetime is not None and time.monotonic() - joined > 0.6 * self.lifetime

    def _forget_ended(self, workers: Collection[str]) -> None:
        """Ask the batch system about jobs that are not among the connected ``workers``, and drop the lost ones."""
        now = time.monotonic()
        for job in self.queue.jobs.values():
            if job.name in workers:
                if job.connected_at is None:
                    job.connected_at = now
                    self.stillborn = 0
                job.ask_at = now
                job.patience = 2.0
        due = [job for job in self.queue.jobs.values() if job.name not in workers and job.ask_at <= now]
        for job in sorted(due, key=lambda job: job.ask_at)[:2]:  # go easy on the batch system
            # A retired worker's process lingers while its last task runs on.
            retired = job.connected_at is not None and self._is_old(job.connected_at)
            state, reason = (State.OVER, "") if retired else self.system.state(str(job.id))
            job.postpone()
            job.reason = reason if state is State.ALIVE else job.reason
            if state in (State.OVER, State.HELD):
                self._lost(job, state, reason, alone=not workers)

    def _watch_lifetimes(self, running: dict[str, dict[Key, float]]) -> None:
        """List in ``too_long`` the tasks in the middle of which workers keep retiring.

        A task that is longer than a worker's life would be started again for ever.
        """
        now = time.monotonic()
        self.joined |= dict.fromkeys(running.keys() - self.joined.keys(), now)
        for worker in self.running.keys() - running.keys():
            if self._is_old(self.joined.pop(worker)) and self.lifetime:
                # A task that had run for less than a fifth of the lifetime may only have started late.
                self.outlived.update(
                    key for key, seconds in self.running[worker].items() if seconds > 0.2 * self.lifetime
                )
        self.running = running
        self.too_long = [key for key, count in self.outlived.items() if count >= _OUTLIVED]

    def _resize(self, snapshot: _Snapshot) -> None:
        """Submit jobs until there are enough for the unfinished tasks, or cancel spare ones, unconnected ones first."""
        jobs = self.queue.jobs
        wanted = min(max(math.ceil(snapshot.tasks / (_TASKS_PER_THREAD * self.options["cores"])), 1), self.most)
        while len(jobs) < wanted and not self.queue.paused:
            self.queue.submit()
        if len(jobs) <= wanted:
            self.needed_at = time.monotonic()
        elif len(jobs) > self.most or time.monotonic() - self.needed_at > _IDLE:
            for name in sorted(jobs.keys() - snapshot.busy, key=snapshot.workers.__contains__)[: len(jobs) - wanted]:
                if name in snapshot.workers:
                    self.cluster.sync(self.cluster.scheduler.retire_workers, snapshot.workers[name])
                self.queue.cancel(name)

    def _tell_of_wait(self, now: float) -> None:
        """Say that no job is running yet and why, for each new reason and else once a minute."""
        system, jobs = self.system, self.queue.jobs.values()
        reason = next((job.reason for job in jobs if job.reason), "")
        if now - self.told <= 60 and reason in self.reasons:
            return
        text = f"Waiting in the {system.name} queue: {len(jobs)} job(s) submitted, none running yet."
        if reason:
            text += f" {system.name} says: {reason.rstrip('.')}."
        if system.lasting and re.search(system.lasting, reason):
            text += f" That seldom passes: check the queue, account and sizes under jobqueue.{system.name}."
        say(text)
        self.told = now
        self.reasons.add(reason)

    def __call__(self) -> None:
        """Bring the jobs in line with the work, at most twice a second, and tell the user of a wait in the queue."""
        if not self.lock.acquire(blocking=False):  # another thread is at it, and may be waiting for the system
            return
        try:
            if self.closed or (now := time.monotonic()) - self.last < 0.5:
                return
            self.last = now
            snapshot = self.cluster.sync(self._snapshot)
            self._watch_lifetimes(snapshot.running)
            self.queue.settle(snapshot.workers)
            self._forget_ended(snapshot.workers)
            self._resize(snapshot)
            if snapshot.workers and not self.started:
                say(f"The first {self.system.name} job is running.")
            elif not snapshot.workers and self.queue.jobs:
                self._tell_of_wait(now)
            self.started |= bool(snapshot.workers)
        finally:
            self.lock.release()

    def close(self) -> None:
        with self.lock:
            self.closed = True
            self.queue.close()
