"""This module drives PBS Professional, OpenPBS and Torque."""

import re

from .system import DAY, HOUR, MINUTE, SECOND, BatchSystem, JobState, clock_seconds, run_command, user

#: The letters of a job that is over: C is completed (Torque), F finished, and X a finished subjob.
_OVER = ("C", "F", "X")


class Pbs(BatchSystem):
    name = "pbs"
    cluster_class = "PBSCluster"
    submit_command = "qsub"
    cancel_command = "qdel"
    job_id_pattern = r"^(\d+(?:\.\S+)?)\s*$"  # with its server, since a bare number is taken for the default server's
    full_pattern = r"would exceed|Maximum number of jobs"
    busy_pattern = (
        r"cannot connect|Communication failure|timed out|timeout|End of File|Premature end|Connection refused"
    )
    lasting_pattern = r"Can Never Run"  # which does go away where nodes are added on demand

    def wall_seconds(self, text: str) -> float | None:
        """Convert [[[days:]hours:]minutes:]seconds to seconds. The days are Torque's. Zero means no limit."""
        seconds_first = ":".join(reversed(text.split(":")))
        return clock_seconds(seconds_first, [SECOND, MINUTE, HOUR, DAY]) or None

    def state(self, job: str) -> tuple[JobState, str]:
        answer = run_command("qstat", "-f", job)
        state_line = re.search(r"job_state = (?P<letter>\w)", answer.out)
        if not state_line:
            if re.search("Unknown Job|has finished", answer.text):
                return JobState.OVER, ""
            return JobState.NO_ANSWER, ""
        unwrapped = answer.out.replace("\n\t", "")  # qstat wraps long lines
        comment = re.search(r"comment = (?P<text>.*)", unwrapped)
        reason = comment["text"] if comment else state_line.group()
        if state_line["letter"] == "H":
            return JobState.HELD, reason
        if state_line["letter"] in _OVER:
            return JobState.OVER, reason
        return JobState.ALIVE, reason

    def ids_named(self, name: str) -> list[str] | None:
        answer = run_command("qselect", "-N", name, "-u", user())
        if answer.status != 0:
            return None
        return re.findall(r"(?m)^\d\S*", answer.out)
