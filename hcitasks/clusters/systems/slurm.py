"""This module drives Slurm."""

import os
import re

from .system import DAY, HOUR, MINUTE, SECOND, BatchSystem, CommandResult, JobState, clock_seconds, run_command, user

#: The states, as squeue prints them, of a job that has ended or is ending.
_OVER = r"COMPLET|CANCELLED|FAIL|TIMEOUT|OUT_OF_MEMORY|DEADLINE|PREEMPTED|REVOKED"
#: The states and reasons, as squeue prints them, of a job that will not start however long it waits.
#: InvalidAccount is not one: valid jobs show it at sites without accounting.
_HELD = r"(?i)held|_HOLD|SPECIAL_EXIT|NeverSatisfied|BadConstraints|PartitionTimeLimit|PerJob"


def _cluster_option(cluster: str) -> list[str]:
    """Return the arguments that point squeue or scancel at a cluster. The local one, "", needs none."""
    return ["-M", cluster] if cluster else []


class Slurm(BatchSystem):
    """A job on another cluster has the id "123;cluster", as in the output of sbatch --parsable."""

    name = "slurm"
    cluster_class = "SLURMCluster"
    submit_command = "sbatch"
    cancel_command = "scancel"
    job_id_pattern = r"^(?:Submitted batch job )?(\d+(?: on cluster \S+|;\S+)?)\s*$"
    full_pattern = r"MaxSubmitJob|GrpSubmitJob|temporarily|queue full"
    busy_pattern = (
        r"timed out|Unable to contact|Zero Bytes|Communication|Connection (refused|reset)|standby mode|Transport"
    )
    lasting_pattern = r"PartitionConfig|QOSNotAllowed|AccountNotAllowed|InvalidQOS"

    def wall_seconds(self, text: str) -> float | None:
        """Convert minutes[:seconds], hours:minutes:seconds or days-hours[:minutes[:seconds]] to seconds."""
        if text.lower() in ("unlimited", "infinite", "-1"):
            return None
        days, dash, clock = text.rpartition("-")
        starts_with_hours = dash or clock.count(":") == 2
        units = [HOUR, MINUTE, SECOND] if starts_with_hours else [MINUTE, SECOND]
        whole_days = float(days) if dash else 0.0
        seconds = DAY * whole_days + clock_seconds(clock, units)
        return seconds or None  # zero means no limit

    def _clusters(self) -> str:
        """Return the comma-separated clusters that jobs are sent to, or "" for the local one."""
        from_environment = os.environ.get("SBATCH_CLUSTERS")
        if from_environment:
            return from_environment
        directives = self.setting("job-extra-directives") or self.setting("job-extra") or []
        text = " ".join(map(str, directives))
        option = re.search(r"(?:^|\s)(?:-M\s*|--clusters?[=\s]\s*)(?P<clusters>[\w.,-]+)", text)
        return option["clusters"] if option else ""

    def _number_and_cluster(self, job: str) -> tuple[str, str]:
        """Split a job's id into its number and its cluster, which by default is where jobs are sent."""
        number, _, cluster = job.partition(";")
        return number, cluster or self._clusters()

    def id_in(self, answer: CommandResult) -> str | None:
        found = super().id_in(answer)
        if not found:
            return None
        return found.replace(" on cluster ", ";")

    def cancel(self, job: str) -> CommandResult:
        number, cluster = self._number_and_cluster(job)
        return run_command("scancel", *_cluster_option(cluster), number)

    def state(self, job: str) -> tuple[JobState, str]:
        number, cluster = self._number_and_cluster(job)
        answer = run_command("squeue", *_cluster_option(cluster), "-h", "-o", "%T %r", "-j", number)  # state and reason
        if answer.status != 0:
            if "Invalid job id" in answer.text:
                return JobState.OVER, ""
            return JobState.NO_ANSWER, ""
        row = re.sub(r"CLUSTER: \S+", "", answer.out).strip()  # with -M, squeue prints this heading
        if not row:
            return JobState.OVER, ""
        state_word, *_ = row.split()
        if re.search(_OVER, state_word):
            return JobState.OVER, ""
        if re.search(_HELD, row):
            return JobState.HELD, row
        return JobState.ALIVE, row

    def ids_named(self, name: str) -> list[str] | None:
        ids = []
        for cluster in self._clusters().split(","):
            answer = run_command("squeue", *_cluster_option(cluster), "-h", "-o", "%i", "-u", user(), "-n", name)
            if answer.status != 0:
                return None
            for number in re.findall(r"(?m)^\s*(\d+)", answer.out):
                ids.append(f"{number};{cluster}" if cluster else number)
        return ids
