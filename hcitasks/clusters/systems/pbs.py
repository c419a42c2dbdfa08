"""This module drives PBS Professional, OpenPBS and Torque."""

import re

from .system import BatchSystem, State, call, clock_seconds, user


class Pbs(BatchSystem):
    name = "pbs"
    cluster_class = "PBSCluster"
    submit_command = "qsub"
    cancel_command = "qdel"
    job_id = r"^(\d+(?:\.\S+)?)\s*$"  # with its server, since a bare number is taken for the default server's
    full = r"would exceed|Maximum number of jobs"
    busy = r"cannot connect|Communication failure|timed out|timeout|End of File|Premature end|Connection refused"
    lasting = r"Can Never Run"  # which does pass where nodes are added on demand

    def wall_seconds(self, text: str) -> float | None:
        """Convert [[[days:]hours:]minutes:]seconds to seconds. The days are Torque's."""
        return clock_seconds(":".join(text.split(":")[::-1]), [1, 60, 3600, 86400]) or None

    def state(self, job: str) -> tuple[State, str]:
        answer = call("qstat", "-f", job)
        if not (letter := re.search(r"job_state = (\w)", answer.out)):
            return State.OVER if re.search("Unknown Job|has finished", answer.text) else State.NO_ANSWER, ""
        comment = re.search(r"comment = (.*)", answer.out.replace("\n\t", ""))  # qstat wraps long lines
        # C is completed (Torque), F finished, and X a finished subjob.
        state = {"H": State.HELD, **dict.fromkeys("CFX", State.OVER)}.get(letter[1], State.ALIVE)
        return state, comment[1] if comment else letter[0]

    def named(self, name: str) -> list[str] | None:
        answer = call("qselect", "-N", name, "-u", user())
        return re.findall(r"(?m)^\d\S*", answer.out) if answer.status == 0 else None
