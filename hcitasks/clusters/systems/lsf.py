"""This module drives IBM Spectrum LSF."""

import re
from pathlib import Path

from .system import HOUR, MINUTE, BatchSystem, CommandResult, JobState, clock_seconds, run_command

#: What bjobs prints when it knows no such job.
_UNKNOWN = r"is not found|No (\w+ )?job found"


class Lsf(BatchSystem):
    name = "lsf"
    cluster_class = "LSFCluster"
    submit_command = "bsub"
    cancel_command = "bkill"
    job_id_pattern = r"Job <(\d+)>"
    full_pattern = r"job threshold reached"
    busy_pattern = r"not responding|LSF is down|Cannot connect|Failed in an LSF library call|timed? ?out"

    def wall_seconds(self, text: str) -> float | None:
        """Convert [hours:]minutes to seconds. Zero means no limit."""
        clock, _, _ = text.partition("/")  # a host's model may follow
        units = [HOUR, MINUTE] if ":" in clock else [MINUTE]
        return clock_seconds(clock, units) or None

    def submit(self, script: Path) -> CommandResult:
        """Pipe the script to bsub, which reads directives from a file only at sites that are set up for that."""
        if self.setting("use-stdin") is False:
            return super().submit(script)
        return run_command("bsub", script=script.read_text())

    def state(self, job: str) -> tuple[JobState, str]:
        answer = run_command("bjobs", "-noheader", "-o", "stat", job)
        word = answer.out.strip()
        if word in ("DONE", "EXIT", "ZOMBI") or re.search(_UNKNOWN, answer.text):
            return JobState.OVER, ""
        if answer.status != 0 or not word:
            return JobState.NO_ANSWER, ""
        if word == "PSUSP":  # suspended while pending
            return JobState.HELD, word
        if word == "PEND":
            # This is a call of its own, since older versions lack this column.
            reason = run_command("bjobs", "-noheader", "-o", "pend_reason", job)
            if reason.status == 0:
                return JobState.ALIVE, f"PEND {reason.text}"
        return JobState.ALIVE, word

    def ids_named(self, name: str) -> list[str] | None:
        answer = run_command("bjobs", "-noheader", "-o", "jobid", "-J", name)
        if answer.status != 0 and not re.search(_UNKNOWN, answer.text):
            return None
        return re.findall(r"(?m)^\s*(\d+)\s*$", answer.out)
