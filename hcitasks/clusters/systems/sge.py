"""This module drives Grid Engine and its descendants."""

import re

from .system import HOUR, MINUTE, SECOND, BatchSystem, JobState, clock_seconds, run_command, user

#: What qstat -j prints when it knows no such job.
_UNKNOWN = r"do(es)? not exist"


def _state_letters(job: str) -> str:
    """Return the state of the job with this id in qstat's list, such as "qw", or "" if it is not listed."""
    listing = run_command("qstat", "-u", user())
    for line in listing.out.splitlines():
        match line.split():
            case [job_id, _priority, _name, _user, letters, *_] if job_id == job:
                return letters
    return ""


class Sge(BatchSystem):
    name = "sge"
    cluster_class = "SGECluster"
    submit_command = "qsub"
    cancel_command = "qdel"
    job_id_pattern = r"^(?:Your job )?(\d+)\b"
    full_pattern = r"jobs are allowed per"
    busy_pattern = r"gdi request|commlib error|unable to (contact|send message to) qmaster"

    def wall_seconds(self, text: str) -> float | None:
        """Convert hours:minutes:seconds, or plain seconds, to seconds. Zero means no limit."""
        if text.lower() == "infinity":
            return None
        units = [HOUR, MINUTE, SECOND] if ":" in text else [SECOND]
        return clock_seconds(text, units) or None

    def state(self, job: str) -> tuple[JobState, str]:
        """Look up a job's state twice: its details give an error's reason, but only the list of jobs shows a hold."""
        answer = run_command("qstat", "-j", job)
        if re.search(_UNKNOWN, answer.text):
            return JobState.OVER, ""
        if answer.status != 0:
            return JobState.NO_ANSWER, ""
        error = re.search(r"error reason\s*\d*:\s*(?P<reason>.*)", answer.out)
        if error:
            return JobState.HELD, error["reason"]
        letters = _state_letters(job)
        # A waiting job (qw) is stuck if it is on hold (h) or in error (E).
        if re.fullmatch("[hE]+R?qw?", letters):
            return JobState.HELD, f"state {letters}"
        scheduling = re.search(r"scheduling info:\s*(?P<reason>.+)", answer.out)
        if scheduling:
            return JobState.ALIVE, scheduling["reason"]
        return JobState.ALIVE, f"state {letters}"

    def ids_named(self, name: str) -> list[str] | None:
        answer = run_command("qstat", "-j", name)
        if answer.status != 0 and not re.search(_UNKNOWN, answer.text):
            return None
        return re.findall(r"job_number:\s*(\d+)", answer.out)
