"""This module drives Grid Engine and its descendants."""

import re

from .system import BatchSystem, State, call, clock_seconds, user

#: What qstat -j prints when it knows no such job.
_UNKNOWN = r"do(es)? not exist"


class Sge(BatchSystem):
    name = "sge"
    cluster_class = "SGECluster"
    submit_command = "qsub"
    cancel_command = "qdel"
    job_id = r"^(?:Your job )?(\d+)\b"
    full = r"jobs are allowed per"
    busy = r"gdi request|commlib error|unable to (contact|send message to) qmaster"

    def wall_seconds(self, text: str) -> float | None:
        if text.lower() == "infinity":
            return None
        return clock_seconds(text, [3600, 60, 1] if ":" in text else [1]) or None

    def state(self, job: str) -> tuple[State, str]:
        """Look up a job's state twice: its details give an error's reason, but only the list of jobs shows a hold."""
        answer = call("qstat", "-j", job)
        if re.search(_UNKNOWN, answer.text):
            return State.OVER, ""
        if answer.status != 0:
            return State.NO_ANSWER, ""
        if error := re.search(r"error reason\s*\d*:\s*(.*)", answer.out):
            return State.HELD, error[1]
        rows = [line.split() for line in call("qstat", "-u", user()).out.splitlines()]
        letters = next((row[4] for row in rows if len(row) > 4 and row[0] == job), "")
        # A waiting job (qw) is stuck if it is on hold (h) or in error (E).
        if re.fullmatch("[hE]+R?qw?", letters):
            return State.HELD, f"state {letters}"
        why = re.search(r"scheduling info:\s*(.+)", answer.out)
        return State.ALIVE, why[1] if why else f"state {letters}"

    def named(self, name: str) -> list[str] | None:
        answer = call("qstat", "-j", name)
        known = answer.status == 0 or re.search(_UNKNOWN, answer.text)
        return re.findall(r"job_number:\s*(\d+)", answer.out) if known else None
