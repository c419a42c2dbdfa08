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
from .systems.system import Answer, BatchSystem, State

# These are judgements: each trades riding out a busy batch system against how long the user waits to hear of it.
_LONGEST_PAUSE = 60.0  # seconds, at most, between submissions that fail
_ENDURANCE = 3600.0  # seconds for which a run without any job goes on submitting
_REJECTIONS = 3  # refusals in a row, of a script that the system has taken before, that end a run without jobs
_FAREWELLS = (0, 1, 2, 4, 8, 15)  # seconds before each try at cancelling what is left; half a minute in all


@dataclass
class Job:
    name: str  # unique, and part of its workers' names
    label: str  # its name in the batch system
    id: str | None = None  # the batch system's, once that is known
    ask_at: float = 0.0  # when to ask the batch system about it, if it is not connected
    patience: float = 2.0  # seconds between such questions; it grows to two minutes, to spare the system
    connected_at: float | None = None  # when its first worker was seen
    reason: str = ""  # for which it waits, as the batch system last gave it

    def postpone(self) -> None:
        """Set when to ask the batch system about this job next, and lengthen the wait after that."""
        self.ask_at = time.monotonic() + self.patience
        self.patience = min(1.5 * self.patience, 120)


class Queue:
    """A Queue tracks the jobs that a run has submitted. ``script`` writes the job script for a job's label."""

    def __init__(self, system: BatchSystem, script: Callable[[str], str]) -> None:
        self.system = system
        self.script = script
        self.jobs: dict[str, Job] = {}
        self.doubtful: dict[str, Job] = {}  # jobs whose submission failed in a way that may have queued them
        self.unwanted: list[str] = []  # ids that are yet to be cancelled
        self.names = (f"hci{uuid.uuid4().hex[:7]}-{n}" for n in itertools.count())  # short enough for any PBS
        self.accepted = False  # whether the system has ever taken a job of this run
        self.failures = self.rejections = 0  # in a row; a rejection is a failure that waiting will not mend
        self.failing_since = self.resume_at = 0.0

    @property
    def paused(self) -> bool:
        return time.monotonic() < self.resume_at

    def back_off(self, failures: int) -> None:
        """Pause submissions for a time that doubles with each failure, with jitter so that runs retry out of step."""
        self.resume_at = time.monotonic() + min(2.0 ** min(failures - 1, 10), _LONGEST_PAUSE) * random.uniform(0.75, 1)

    def submit(self) -> None:
        """Try to submit one more job."""
        name = next(self.names)
        prefix = self.system.setting("name")
        job = Job(name, name if prefix in (None, "dask-worker") else f"{prefix}-{name}")
        self.doubtful[name] = job  # before the call, which Ctrl-C may cut short
        with tempfile.TemporaryDirectory() as folder:
            (script := Path(folder, "job.sh")).write_text(self.script(job.label))
            answer = self.system.submit(script)
        job.id = self.system.id_in(answer)
        job.postpone()
        if job.id:
            self.jobs[name] = self.doubtful.pop(name)
            self.accepted = True
            self.failures = self.rejections = 0
        else:
            self._failed(job, answer)

    def _failed(self, job: Job, answer: Answer) -> None:
        """Back off after a submission that gave no job id, or raise if the run has no job and no hope of one."""
        system = self.system
        busy = answer.status is None or re.search(system.busy, answer.text, re.IGNORECASE)
        passing = busy or re.search(system.full, answer.text, re.IGNORECASE)
        if not busy and answer.status:  # a plain refusal, so the job is surely not queued
            del self.doubtful[job.name]
        self.failing_since = self.failing_since if self.failures else time.monotonic()
        self.failures += 1
        self.rejections = 0 if passing else self.rejections + 1
        reason = (answer.text or f"exit status {answer.status}").rstrip(".")
        hopeless = self.rejections >= (_REJECTIONS if self.accepted else 1)
        if not self.jobs and (hopeless or time.monotonic() - self.failing_since > _ENDURANCE):
            raise RunError(
                f"{system.name} rejected the job submission: {reason}. "
                f"Check the queue, account, memory and walltime under jobqueue.{system.name} in Dask's YAML, "
                "and that this machine can submit jobs."
            )
        if self.failures in (1, 5) or not self.failures % 30:  # ever more rarely, to keep the log short
            say(f"{system.name} did not take a job ({reason}). The run has {len(self.jobs)}, and keeps trying.")
        self.back_off(self.failures)

    def settle(self, connected: Collection[str]) -> None:
        """Take over the doubtful jobs that turn out to be queued, and try again to cancel the unwanted ones."""
        now = time.monotonic()
        # A job that has not shown up by the longest wait is only looked for again if its worker connects.
        due = [
            job for job in self.doubtful.values() if job.ask_at <= now and (job.patience < 120 or job.name in connected)
        ]
        for job in due[-2:]:  # go easy on the batch system
            job.postpone()
            if found := self.system.named(job.label):
                job.id = found[0]
                self.jobs[job.name] = self.doubtful.pop(job.name)
        if self.unwanted and not self.paused:
            self._cancel_unwanted()

    def _cancel_unwanted(self) -> None:
        """Cancel the unwanted jobs in turn. At the first that cannot be, back off and leave the rest for later."""
        for number in list(self.unwanted):
            if self.system.cancel(number).status != 0 and self.system.state(number)[0] is not State.OVER:
                self.back_off(3)  # a pause of 3 to 4 s
                return
            self.unwanted.remove(number)

    def cancel(self, name: str) -> None:
        self.unwanted.append(str(self.jobs.pop(name).id))
        self._cancel_unwanted()

    def close(self) -> None:
        """Cancel every job, doubtful ones too, with several tries, and name any that may be left."""
        self.unwanted += [str(job.id) for job in self.jobs.values()]
        self.jobs.clear()
        for pause in _FAREWELLS:
            time.sleep(pause)
            for job in list(self.doubtful.values()):
                if (found := self.system.named(job.label)) is None:
                    break
                self.unwanted += found
                del self.doubtful[job.name]
            self._cancel_unwanted()
            if not (self.unwanted or self.doubtful):
                return
        left = ", ".join([*self.unwanted, *(job.label for job in self.doubtful.values())])
        say(f"{self.system.name} does not answer, so these jobs may be left: {left}. Each ends soon after it starts.")
