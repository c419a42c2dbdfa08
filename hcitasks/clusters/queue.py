"""This module submits a run's jobs to a batch system that may be busy, with back-off, and leaves none behind."""

import itertools
import random
import re
import tempfile
import time
import uuid
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

from ..errors import RunError
from .progress import say
from .systems.system import BatchSystem, CommandResult, JobState

# These are judgements: each trades waiting for a busy batch system against how soon the user hears of a fault.
_LONGEST_PAUSE = 60.0  # seconds, at most, between submissions that fail
_GIVE_UP_AFTER = 3600.0  # seconds for which a run without any job goes on submitting
_MAX_REJECTIONS = 3  # in a row, of a script that the system has taken before, that end a run without jobs
_CLOSING_PAUSES = (0, 1, 2, 4, 8, 15)  # seconds before each try at cancelling what is left; half a minute in all

# To poll is to ask the batch system about a job. Polls are few, and become rarer, to keep the system's load low.
POLLS_AT_ONCE = 2
FIRST_POLL_INTERVAL = 2.0  # seconds
_LONGEST_POLL_INTERVAL = 120  # seconds
_POLL_INTERVAL_GROWTH = 1.5  # the factor from one interval to the next

#: A regular expression for the names that `Queue` gives its jobs, which are short enough for any PBS.
JOB_NAME_PATTERN = r"hci[0-9a-f]{7}-\d+"


@dataclass
class Job:
    """A Job is one submission to the batch system. Its moments are values of `time.monotonic`."""

    name: str  # unique, and part of its workers' names
    label: str  # its name in the batch system
    id: str | None = None  # the batch system's, once that is known
    next_poll_at: float = 0.0  # when to ask the batch system about it, if it is not connected
    poll_interval: float = FIRST_POLL_INTERVAL
    connected_at: float | None = None  # when its first worker was seen
    reason: str = ""  # for which it waits, as the batch system last gave it

    def postpone_poll(self) -> None:
        """Set when to ask the batch system about this job next, and lengthen the wait after that."""
        self.next_poll_at = time.monotonic() + self.poll_interval
        self.poll_interval = min(_POLL_INTERVAL_GROWTH * self.poll_interval, _LONGEST_POLL_INTERVAL)


class Queue:
    """A Queue tracks the jobs that a run has submitted. ``script`` writes the job script for a job's label."""

    def __init__(self, system: BatchSystem, script: Callable[[str], str]) -> None:
        self.system = system
        self.script = script
        self.jobs: dict[str, Job] = {}  # by name
        self.unconfirmed: dict[str, Job] = {}  # jobs whose submission failed in a way that may have queued them
        self.ids_to_cancel: list[str] = []
        self.job_numbers = itertools.count()
        self.accepted = False  # whether the system has ever taken a job of this run
        self.failures = 0  # submissions in a row that failed
        self.rejections = 0  # failures in a row that waiting will not fix
        self.failing_since = 0.0
        self.resume_at = 0.0  # when submissions may go on

    @property
    def paused(self) -> bool:
        return time.monotonic() < self.resume_at

    def back_off(self, failures: int) -> None:
        """Pause submissions for about 1 s after one failure, and for twice as long with each further one."""
        doublings = min(failures - 1, 10)  # the bound only keeps the power from overflowing
        pause = min(2.0**doublings, _LONGEST_PAUSE)
        jitter = random.uniform(0.75, 1)  # so that several runs do not retry at the same moment
        self.resume_at = time.monotonic() + pause * jitter

    def _new_job(self) -> Job:
        """Return a job with a new name that matches `JOB_NAME_PATTERN`. Its label has any prefix that the user set."""
        name = f"hci{uuid.uuid4().hex[:7]}-{next(self.job_numbers)}"
        prefix = self.system.setting("name")
        if prefix in (None, "dask-worker"):  # dask-jobqueue's default
            return Job(name, label=name)
        return Job(name, label=f"{prefix}-{name}")

    def submit(self) -> None:
        """Try to submit one more job."""
        job = self._new_job()
        self.unconfirmed[job.name] = job  # before the call, which Ctrl-C may interrupt
        with tempfile.TemporaryDirectory() as folder:
            script = Path(folder, "job.sh")
            script.write_text(self.script(job.label))
            answer = self.system.submit(script)
        job.id = self.system.id_in(answer)
        job.postpone_poll()
        if job.id:
            self.jobs[job.name] = self.unconfirmed.pop(job.name)
            self.accepted = True
            self.failures = 0
            self.rejections = 0
        else:
            self._handle_failed_submission(job, answer)

    def _handle_failed_submission(self, job: Job, answer: CommandResult) -> None:
        """Back off after a submission that gave no job id, or raise if the run has no job and will not get one."""
        system = self.system
        timed_out = answer.status is None
        is_busy = timed_out or re.search(system.busy_pattern, answer.text, re.IGNORECASE)
        is_temporary = is_busy or re.search(system.full_pattern, answer.text, re.IGNORECASE)
        if not is_busy and answer.status != 0:  # a plain refusal, so the job is surely not queued
            del self.unconfirmed[job.name]

        if self.failures == 0:
            self.failing_since = time.monotonic()
        self.failures += 1
        if is_temporary:
            self.rejections = 0
        else:
            self.rejections += 1

        reason = answer.text or f"exit status {answer.status}"
        reason = reason.rstrip(".")
        max_rejections = _MAX_REJECTIONS if self.accepted else 1
        has_failed_too_long = time.monotonic() - self.failing_since > _GIVE_UP_AFTER
        if not self.jobs and (self.rejections >= max_rejections or has_failed_too_long):
            raise RunError(
                f"{system.name} rejected the job submission: {reason}. "
                f"Check the queue, account, memory and walltime under jobqueue.{system.name} in Dask's YAML, "
                "and that this machine can submit jobs."
            )
        if self.failures in (1, 5) or self.failures % 30 == 0:  # only a few are reported, to keep the log short
            say(f"{system.name} did not take a job ({reason}). The run has {len(self.jobs)}, and keeps trying.")
        self.back_off(self.failures)

    def reconcile(self, connected: Collection[str]) -> None:
        """Adopt the unconfirmed jobs that prove to be queued, and retry the cancellations that have failed.

        ``connected`` holds the names of the jobs that have a worker.
        """
        now = time.monotonic()
        due = []
        for job in self.unconfirmed.values():
            # A job that has not appeared by the longest interval is only looked for again if its worker connects.
            may_exist = job.poll_interval < _LONGEST_POLL_INTERVAL or job.name in connected
            if may_exist and job.next_poll_at <= now:
                due.append(job)
        newest = due[-POLLS_AT_ONCE:]
        for job in newest:
            job.postpone_poll()
            ids = self.system.ids_named(job.label)
            if ids:
                job.id = ids[0]
                self.jobs[job.name] = self.unconfirmed.pop(job.name)
        if self.ids_to_cancel and not self.paused:
            self._try_cancelling()

    def _try_cancelling(self) -> None:
        """Cancel the jobs of ``ids_to_cancel`` in order. At the first that fails, back off and leave the rest."""
        for job_id in list(self.ids_to_cancel):
            answer = self.system.cancel(job_id)
            if answer.status != 0:  # which is also the answer for a job that has ended by itself
                state, _ = self.system.state(job_id)
                if state is not JobState.OVER:
                    self.back_off(failures=3)  # a pause of 3 to 4 s
                    return
            self.ids_to_cancel.remove(job_id)

    def cancel(self, name: str) -> None:
        """Cancel the job with this name, now or else at a later `reconcile` or `close`."""
        job = self.jobs.pop(name)
        self.ids_to_cancel.append(str(job.id))
        self._try_cancelling()

    def close(self) -> None:
        """Cancel every job, unconfirmed ones too, with several tries, and name any that may be left."""
        self.ids_to_cancel += [str(job.id) for job in self.jobs.values()]
        self.jobs.clear()
        for pause in _CLOSING_PAUSES:
            time.sleep(pause)
            for job in list(self.unconfirmed.values()):
                ids = self.system.ids_named(job.label)
                if ids is None:  # the system does not answer
                    break
                self.ids_to_cancel += ids
                del self.unconfirmed[job.name]
            self._try_cancelling()
            if not (self.ids_to_cancel or self.unconfirmed):
                return
        labels = [job.label for job in self.unconfirmed.values()]
        left = ", ".join(self.ids_to_cancel + labels)
        say(f"{self.system.name} does not answer, so these jobs may be left: {left}. Each ends soon after it starts.")
