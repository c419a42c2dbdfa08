"""This module drives HTCondor, whose jobs have no wall time."""

import itertools
from pathlib import Path

from ...types import Record
from .system import Answer, BatchSystem, State, call

#: The options of condor_submit that choose a queue, and what the other commands call them.
_QUEUE_OPTIONS = {"-name": "-name", "-n": "-name", "-remote": "-name", "-r": "-name", "-pool": "-pool"}


class HtCondor(BatchSystem):
    name = "htcondor"
    cluster_class = "HTCondorCluster"
    submit_command = "condor_submit"
    cancel_command = "condor_rm"
    job_id = r"(?:\*\* Proc |submitted to cluster |^)(\d+\.\d*)"
    full = r"would exceed MAX_JOBS"
    # "Failed to commit" opens every refusal, with the reason on the next line. Alone, it means a lost connection.
    busy = (
        r"Failed to commit job submission into the queue\.( Submitting job\(s\)\.*)?$"
        r"|Failed to connect|Can't find address|CEDAR|SECMAN:200[37]|timed? ?out"
    )

    def job_options(self) -> Record:
        return {"disk": self.setting("disk") or "1GB"}  # dask-jobqueue insists on a disk request

    def _extra(self, command: str) -> list[str]:
        """Return the arguments that Dask's YAML adds to the "submit" or "cancel" command."""
        return [str(word) for word in self.setting(f"{command}-command-extra") or []]

    def _queue(self) -> list[str]:
        """Return the options that point condor_q and condor_rm at the queue that jobs are submitted to."""
        pairs = itertools.pairwise(self._extra("submit"))
        return [word for option, value in pairs if option in _QUEUE_OPTIONS for word in (_QUEUE_OPTIONS[option], value)]

    def submit(self, script: Path) -> Answer:
        return call("condor_submit", *self._extra("submit"), str(script))

    def id_in(self, answer: Answer) -> str | None:
        found = super().id_in(answer)
        return found and f"{found.split('.')[0]}.0"  # cluster.process, and each submission has one process

    def cancel(self, job: str) -> Answer:
        extra = self._extra("cancel")
        return call("condor_rm", *([] if set(extra) & set(_QUEUE_OPTIONS) else self._queue()), *extra, job)

    def state(self, job: str) -> tuple[State, str]:
        answer = call("condor_q", *self._queue(), job, "-af", "JobStatus", "HoldReason")  # all after -af are columns
        if answer.status != 0:
            return State.NO_ANSWER, ""
        status, _, reason = answer.out.strip().partition(" ")
        # JobStatus 3 is removed, 4 completed and 5 held. A job that has left the queue prints nothing.
        state = {"": State.OVER, "3": State.OVER, "4": State.OVER, "5": State.HELD}.get(status, State.ALIVE)
        return state, f"idle; `condor_q -better-analyze {job}` tells why" if status == "1" else reason

    def named(self, name: str) -> list[str] | None:
        answer = call("condor_q", *self._queue(), "-constraint", f'JobBatchName == "{name}"', "-af", "ClusterId")
        return [f"{number}.0" for number in answer.out.split()] if answer.status == 0 else None
