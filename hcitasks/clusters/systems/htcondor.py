"""This module drives HTCondor, whose jobs have no wall time."""

import itertools
from pathlib import Path

from ...types import Record
from .system import BatchSystem, CommandResult, JobState, run_command

#: The options of condor_submit that choose a queue, and what the other commands call them.
_QUEUE_OPTIONS = {"-name": "-name", "-n": "-name", "-remote": "-name", "-r": "-name", "-pool": "-pool"}

# These are values of a job's JobStatus, as condor_q prints them.
_IDLE = "1"
_REMOVED = "3"
_COMPLETED = "4"
_HELD = "5"


class HtCondor(BatchSystem):
    name = "htcondor"
    cluster_class = "HTCondorCluster"
    submit_command = "condor_submit"
    cancel_command = "condor_rm"
    job_id_pattern = r"(?:\*\* Proc |submitted to cluster |^)(\d+\.\d*)"
    full_pattern = r"would exceed MAX_JOBS"
    # "Failed to commit" opens every refusal, with the reason on the next line. Alone, it means a lost connection.
    busy_pattern = (
        r"Failed to commit job submission into the queue\.( Submitting job\(s\)\.*)?$"
        r"|Failed to connect|Can't find address|CEDAR|SECMAN:200[37]|timed? ?out"
    )

    def job_options(self) -> Record:
        return {"disk": self.setting("disk") or "1GB"}  # dask-jobqueue insists on a disk request

    def _extra_arguments(self, command: str) -> list[str]:
        """Return the arguments that Dask's YAML adds to the "submit" or "cancel" command."""
        return [str(word) for word in self.setting(f"{command}-command-extra") or []]

    def _queue_options(self) -> list[str]:
        """Return the options that point condor_q and condor_rm at the queue that jobs are submitted to."""
        options = []
        for option, value in itertools.pairwise(self._extra_arguments("submit")):
            if option in _QUEUE_OPTIONS:
                options += [_QUEUE_OPTIONS[option], value]
        return options

    def submit(self, script: Path) -> CommandResult:
        return run_command("condor_submit", *self._extra_arguments("submit"), str(script))

    def id_in(self, answer: CommandResult) -> str | None:
        """Return the new job's id as "cluster.process". Each submission has one process, whose number is 0."""
        found = super().id_in(answer)
        if not found:
            return None
        cluster, _, _ = found.partition(".")
        return f"{cluster}.0"

    def cancel(self, job: str) -> CommandResult:
        arguments = self._extra_arguments("cancel")
        names_a_queue = any(argument in _QUEUE_OPTIONS for argument in arguments)
        if not names_a_queue:
            arguments = self._queue_options() + arguments
        return run_command("condor_rm", *arguments, job)

    def state(self, job: str) -> tuple[JobState, str]:
        answer = run_command(
            "condor_q", *self._queue_options(), job, "-af", "JobStatus", "HoldReason"
        )  # all after -af are columns
        if answer.status != 0:
            return JobState.NO_ANSWER, ""
        status, _, reason = answer.out.strip().partition(" ")
        if status in ("", _REMOVED, _COMPLETED):  # a job that has left the queue prints nothing
            return JobState.OVER, reason
        if status == _HELD:
            return JobState.HELD, reason
        if status == _IDLE:
            return JobState.ALIVE, f"idle; `condor_q -better-analyze {job}` tells why"
        return JobState.ALIVE, reason

    def ids_named(self, name: str) -> list[str] | None:
        answer = run_command(
            "condor_q", *self._queue_options(), "-constraint", f'JobBatchName == "{name}"', "-af", "ClusterId"
        )
        if answer.status != 0:
            return None
        return [f"{cluster}.0" for cluster in answer.out.split()]
