"""This module drives Slurm."""

import os
import re

from .system import Answer, BatchSystem, State, call, clock_seconds, user

#: The states, as squeue prints them, of a job that has ended or is ending.
_OVER = r"COMPLET|CANCELLED|FAIL|TIMEOUT|OUT_OF_MEMORY|DEADLINE|PREEMPTED|REVOKED"
#: The states and reasons, as squeue prints them, of a job that will not start however long it waits.
#: InvalidAccount is not one: sound jobs show it at sites without accounting.
_HELD = r"(?i)held|_HOLD|SPECIAL_EXIT|NeverSatisfied|BadConstraints|PartitionTimeLimit|PerJob"


class Slurm(BatchSystem):
    """A job on another cluster has the id "123;cluster", as in the output of sbatch --parsable."""

    name = "slurm"
    cluster_class = "SLURMCluster"
    submit_command = "sbatch"
    cancel_command = "scancel"
    job_id = r"^(?:Submitted batch job )?(\d+(?: on cluster \S+|;\S+)?)\s*$"
    full = r"MaxSubmitJob|GrpSubmitJob|temporarily|queue full"
    busy = r"timed out|Unable to contact|Zero Bytes|Communication|Connection (refused|reset)|standby mode|Transport"
    lasting = r"PartitionConfig|QOSNotAllowed|AccountNotAllowed|InvalidQOS"

    def wall_seconds(self, text: str) -> float | None:
        if text.lower() in ("unlimited", "infinite", "-1"):
            return None
        days, dash, clock = text.rpartition("-")
        # After "days-" the fields start with hours. Otherwise they start with minutes, unless there are three.
        units = [3600, 60, 1] if dash or clock.count(":") == 2 else [60, 1]
        return 86400 * float(days if dash else 0) + clock_seconds(clock, units) or None

    def _clusters(self) -> str:
        """Return the comma-separated clusters that jobs are sent to, or "" for the local one."""
        directives = " ".join(map(str, self.setting("job-extra-directives") or self.setting("job-extra") or []))
        given = re.search(r"(?:^|\s)(?:-M\s*|--clusters?[=\s]\s*)([\w.,-]+)", directives)
        return os.environ.get("SBATCH_CLUSTERS") or (given[1] if given else "")

    def _address(self, job: str) -> list[str]:
        """Return the arguments that name a job to squeue or scancel: any -M option, then its number."""
        number, _, cluster = job.partition(";")
        cluster = cluster or self._clusters()
        return [*(["-M", cluster] if cluster else []), number]

    def id_in(self, answer: Answer) -> str | None:
        found = super().id_in(answer)
        return found and found.replace(" on cluster ", ";")

    def cancel(self, job: str) -> Answer:
        return call("scancel", *self._address(job))

    def state(self, job: str) -> tuple[State, str]:
        *cluster, number = self._address(job)
        answer = call("squeue", *cluster, "-h", "-o", "%T %r", "-j", number)
        if answer.status != 0:
            return State.OVER if "Invalid job id" in answer.text else State.NO_ANSWER, ""
        row = re.sub(r"CLUSTER: \S+", "", answer.out).strip()
        if not row or re.search(_OVER, row.split()[0]):
            return State.OVER, ""
        return State.HELD if re.search(_HELD, row) else State.ALIVE, row

    def named(self, name: str) -> list[str] | None:
        found: list[str] = []
        for cluster in self._clusters().split(","):
            answer = call("squeue", *(["-M", cluster] if cluster else []), "-h", "-o", "%i", "-u", user(), "-n", name)
            if answer.status != 0:
                return None
            found += [f"{number};{cluster}".rstrip(";") for number in re.findall(r"(?m)^\s*(\d+)", answer.out)]
        return found
