"""This module drives IBM Spectrum LSF."""

import re
from pathlib import Path

from .system import Answer, BatchSystem, State, call, clock_seconds

#: What bjobs prints when it knows no such job.
_UNKNOWN = r"is not found|No (\w+ )?job found"


class Lsf(BatchSystem):
    name = "lsf"
    cluster_class = "LSFCluster"
    submit_command = "bsub"
    cancel_command = "bkill"
    job_id = r"Job <(\d+)>"
    full = r"job threshold reached"
    busy = r"not responding|LSF is down|Cannot connect|Failed in an LSF library call|timed? ?out"

    def wall_seconds(self, text: str) -> float | None:
        clock = text.split("/")[0]  # a host's model may follow
        return clock_seconds(clock, [3600, 60] if ":" in clock else [60]) or None

    def submit(self, script: Path) -> Answer:
        """Pipe the script to bsub, which reads directives from a file only at sites that are set up for that."""
        if self.setting("use-stdin") is False:
            return super().submit(script)
        return call("bsub", script=script.read_text())

    def state(self, job: str) -> tuple[State, str]:
        answer = call("bjobs", "-noheader", "-o", "stat", job)
        word = answer.out.strip()
        if word in ("DONE", "EXIT", "ZOMBI") or re.search(_UNKNOWN, answer.text):
            return State.OVER, ""
        if answer.status != 0 or not word:
            return State.NO_ANSWER, ""
        if word == "PEND" and (why := call("bjobs", "-noheader", "-o", "pend_reason", job)).status == 0:
            return State.ALIVE, f"PEND {why.text}"  # in a call of its own, since older versions lack this column
        return State.HELD if word == "PSUSP" else State.ALIVE, word  # PSUSP: suspended while pending

    def named(self, name: str) -> list[str] | None:
        answer = call("bjobs", "-noheader", "-o", "jobid", "-J", name)
        known = answer.status == 0 or re.search(_UNKNOWN, answer.text)
        return re.findall(r"(?m)^\s*(\d+)\s*$", answer.out) if known else None
