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
from .queue import FIRST_POLL_INTERVAL, JOB_NAME_PATTERN, POLLS_AT_ONCE, Job, Queue
from .systems.system import BatchSystem, JobState

_TASKS_PER_THREAD = 4  # unfinished tasks for each thread asked for; fewer would queue jobs that find little to do
_SPARE_SECONDS = 30.0  # for which a spare job is kept; it trades idle cores against queueing again for the next stage
_UPDATE_INTERVAL = 0.5  # seconds, at least, between two updates of the jobs
_REMINDER_INTERVAL = 60  # seconds between two messages that the jobs still wait for the same reason
# These two are chosen so that one bad node or unlucky start does not end a run, but a wrong setting soon does.
_MAX_FAILED_STARTS = 3  # jobs in a row that end without connecting
_MAX_INTERRUPTIONS = 3  # workers that retire in the middle of one and the same task
#: After this fraction of its lifetime, a worker that has gone is taken to have retired by itself.
#: It is well below 1, since the lifetime is staggered and starts before the worker is first seen.
_RETIREMENT_FRACTION = 0.6
#: A task that had run for less than this fraction of the lifetime when its worker retired may only have started late.
_LONG_TASK_FRACTION = 0.2
# An error message quotes at most this much of the end of a job's log.
_QUOTED_LINES = 3
_QUOTED_CHARACTERS = 500

_UNFINISHED_STATES = ("waiting", "queued", "no-worker", "processing")  # of a task, in Dask's scheduler


@dataclass(frozen=True)
class _Snapshot:
    """A _Snapshot holds the scheduler's view of its tasks and workers at one moment."""

    unfinished_tasks: int
    workers: dict[str, list[str]]  # the workers' addresses, by their job's name
    busy_jobs: set[str]  # the names of the jobs that have tasks
    running: dict[str, dict[Key, float]]  # by worker: its tasks, and the seconds that it has spent on each


def _job_name_of(worker_name: str) -> str:
    """Return the name of the job that started a worker, or "" for a worker that no job of a run has started."""
    match = re.search(JOB_NAME_PATTERN, worker_name)
    return match.group() if match else ""


class JobScaler:
    """A JobScaler keeps up to ``max_jobs`` batch jobs. `update` has to be called regularly.

    ``cluster`` is dask-jobqueue's, and ``lifetime`` is the seconds after which a worker retires. All moments are
    values of `time.monotonic`.
    """

    def __init__(self, system: BatchSystem, cluster: Any, max_jobs: int, lifetime: float | None) -> None:
        self.system = system
        self.cluster = cluster
        self.max_jobs = max_jobs
        self.lifetime = lifetime
        self.options = cluster.new_spec["options"]  # dask-jobqueue's options for one job
        self.queue = Queue(system, self._script)
        self.lock = threading.Lock()
        self.running: dict[str, dict[Key, float]] = {}  # as in the last snapshot
        self.joined_at: dict[str, float] = {}  # when each worker was first seen
        self.interruptions = Counter[Key]()  # how many workers have retired in the middle of each task
        self.too_long_tasks: list[Key] = []  # those that no worker lives long enough to finish
        self.failed_starts = 0  # jobs in a row that never connected
        self.started = False  # whether any worker has ever connected
        self.closed = False
        self.updated_at = -math.inf
        self.wait_reported_at = -math.inf
        self.reported_reasons: set[str] = set()  # for which jobs wait
        self.all_needed_at = time.monotonic()  # when there was last no spare job

    def _script(self, label: str) -> str:
        """Return the script of a job that has this name in the batch system."""
        options = self.options | {"job_name": label}
        job = self.cluster.job_cls(self.cluster.scheduler_address, name=label, **options)
        return job.job_script()

    async def _snapshot(self) -> _Snapshot:
        """Copy the scheduler's state. This is a coroutine so that it runs in the scheduler's own event loop."""
        scheduler = self.cluster.scheduler
        unfinished_tasks = 0
        for group in scheduler.task_groups.values():
            unfinished_tasks += sum(group.states[state] for state in _UNFINISHED_STATES)
        snapshot = _Snapshot(unfinished_tasks, workers={}, busy_jobs=set(), running={})
        for worker in scheduler.workers.values():
            job_name = _job_name_of(str(worker.name))
            snapshot.workers.setdefault(job_name, []).append(worker.address)
            if worker.processing:
                snapshot.busy_jobs.add(job_name)
            snapshot.running[worker.address] = {task.key: seconds for task, seconds in worker.executing.items()}
        return snapshot

    def _quote_log(self, job: Job) -> str:
        """Return a sentence for an error message that quotes the end of a job's log, or says that it has none."""
        folder = Path(self.options["log_directory"])
        number, *_ = re.split(r"\D", str(job.id))  # a server or cluster may follow it
        # A log is named after its job's name or number, and job 12 must not be given the log of job 412 or 120.
        own_log = rf"{job.name}(?!\d)|(?<!\d){number}(?!\d)"
        logs = [log for log in sorted(folder.glob("*")) if re.search(own_log, log.name) and log.is_file()]
        lines = []
        for log in logs:
            lines += log.read_text(errors="replace").splitlines()
        if not lines:
            return f"It left no log in {folder}; can the nodes write there?"
        last_lines = " | ".join(lines[-_QUOTED_LINES:])
        return f"Its log in {folder} ends: {last_lines[-_QUOTED_CHARACTERS:]}"

    def _drop_job(self, job: Job, state: JobState, reason: str, *, has_workers: bool) -> None:
        """Cancel a job that is over or held, and react if too many in a row never connected.

        That is an error if the run has no workers, and otherwise only slows the submissions. ``state`` and ``reason``
        are what the batch system says of the job.
        """
        name = self.system.name
        self.queue.cancel(job.name)
        if state is JobState.HELD:
            say(f"{name} job {job.id} is held ({reason}), so it was cancelled.")
        if job.connected_at is not None:
            return
        self.failed_starts += 1
        if self.failed_starts < _MAX_FAILED_STARTS:
            return
        if has_workers:
            self.queue.back_off(self.failed_starts)
            return
        log = self._quote_log(job)
        if state is JobState.HELD:
            outcome = f"was held ({reason}), like those before it."
        else:
            outcome = f"ended before its worker connected, like those before it. {log}"
        raise RunError(
            f"{name} job {job.id} {outcome} Check the queue, walltime, python, "
            f"job-script-prologue and interface under jobqueue.{name} in Dask's YAML."
        )

    def _may_have_retired(self, joined_at: float) -> bool:
        """Say whether a worker that joined at this time is far enough into its lifetime to have retired by itself."""
        if self.lifetime is None:
            return False
        age = time.monotonic() - joined_at
        return age > _RETIREMENT_FRACTION * self.lifetime

    def _drop_ended_jobs(self, connected: Collection[str]) -> None:
        """Ask the batch system about the jobs that have no worker, and drop those that are over or held.

        ``connected`` holds the names of the jobs that do have one.
        """
        now = time.monotonic()
        due = []
        for job in self.queue.jobs.values():
            if job.name in connected:
                if job.connected_at is None:
                    job.connected_at = now
                    self.failed_starts = 0
                # If its workers disappear, the batch system is asked at once.
                job.next_poll_at = now
                job.poll_interval = FIRST_POLL_INTERVAL
            elif job.next_poll_at <= now:
                due.append(job)

        due.sort(key=lambda job: job.next_poll_at)
        for job in due[:POLLS_AT_ONCE]:
            if job.connected_at is not None and self._may_have_retired(job.connected_at):
                # The batch system would call it alive, since a retired worker's process stays until its task ends.
                state, reason = JobState.OVER, ""
            else:
                state, reason = self.system.state(str(job.id))
            job.postpone_poll()
            if state is JobState.ALIVE:
                job.reason = reason
            elif state in (JobState.OVER, JobState.HELD):
                self._drop_job(job, state, reason, has_workers=bool(connected))

    def _find_too_long_tasks(self, running: dict[str, dict[Key, float]]) -> None:
        """List in ``too_long_tasks`` the tasks in the middle of which workers keep retiring.

        A task that is longer than a worker's lifetime would be started again for ever. ``running`` gives each present
        worker's tasks, with the seconds that it has spent on each.
        """
        now = time.monotonic()
        for worker in running:
            self.joined_at.setdefault(worker, now)
        departed = self.running.keys() - running.keys()
        for worker in departed:
            joined_at = self.joined_at.pop(worker)
            if self.lifetime and self._may_have_retired(joined_at):
                for key, seconds in self.running[worker].items():
                    if seconds > _LONG_TASK_FRACTION * self.lifetime:
                        self.interruptions[key] += 1
        self.running = running
        self.too_long_tasks = [key for key, times in self.interruptions.items() if times >= _MAX_INTERRUPTIONS]

    def _resize(self, snapshot: _Snapshot) -> None:
        """Submit jobs until there are enough for the unfinished tasks, or cancel spare ones."""
        jobs = self.queue.jobs
        tasks_per_job = _TASKS_PER_THREAD * self.options["cores"]
        needed = math.ceil(snapshot.unfinished_tasks / tasks_per_job)
        wanted = min(max(needed, 1), self.max_jobs)
        while len(jobs) < wanted and not self.queue.paused:
            self.queue.submit()
        spare = len(jobs) - wanted
        if spare <= 0:
            self.all_needed_at = time.monotonic()
        elif len(jobs) > self.max_jobs or time.monotonic() - self.all_needed_at > _SPARE_SECONDS:
            self._cancel_idle_jobs(snapshot, spare)

    def _cancel_idle_jobs(self, snapshot: _Snapshot, at_most: int) -> None:
        """Cancel jobs that have no tasks, beginning with those that have no worker yet."""
        idle = self.queue.jobs.keys() - snapshot.busy_jobs
        unconnected_first = sorted(idle, key=lambda name: name in snapshot.workers)
        for name in unconnected_first[:at_most]:
            if name in snapshot.workers:  # retiring moves their results to other workers
                self.cluster.sync(self.cluster.scheduler.retire_workers, snapshot.workers[name])
            self.queue.cancel(name)

    def _report_wait(self, now: float) -> None:
        """Say that no job is running yet and why, for each new reason and else once a minute."""
        system = self.system
        jobs = self.queue.jobs.values()
        reason = next((job.reason for job in jobs if job.reason), "")
        if now - self.wait_reported_at <= _REMINDER_INTERVAL and reason in self.reported_reasons:
            return
        text = f"Waiting in the {system.name} queue: {len(jobs)} job(s) submitted, none running yet."
        if reason:
            text += f" {system.name} says: {reason.rstrip('.')}."
        if system.lasting_pattern and re.search(system.lasting_pattern, reason):
            text += f" That seldom passes: check the queue, account and sizes under jobqueue.{system.name}."
        say(text)
        self.wait_reported_at = now
        self.reported_reasons.add(reason)

    def update(self) -> None:
        """Adapt the number of jobs to the work, at most twice a second, and tell the user of a wait in the queue."""
        if not self.lock.acquire(blocking=False):  # another thread is updating, and may be waiting for the system
            return
        try:
            now = time.monotonic()
            if self.closed or now - self.updated_at < _UPDATE_INTERVAL:
                return
            self.updated_at = now
            snapshot = self.cluster.sync(self._snapshot)
            self._find_too_long_tasks(snapshot.running)
            self.queue.reconcile(snapshot.workers)
            self._drop_ended_jobs(snapshot.workers)
            self._resize(snapshot)
            if snapshot.workers and not self.started:
                say(f"The first {self.system.name} job is running.")
                self.started = True
            elif not snapshot.workers and self.queue.jobs:
                self._report_wait(now)
        finally:
            self.lock.release()

    def close(self) -> None:
        """Cancel all jobs, and submit no more."""
        with self.lock:
            self.closed = True
            self.queue.close()
