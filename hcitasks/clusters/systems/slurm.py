"""Slurm."""

from .base import BatchSystem


class Slurm(BatchSystem):
    name = "slurm"
    cluster_class = "SLURMCluster"
    status_command = "squeue -h -o %T -j"
    over = r"\A\s*\Z|Invalid job id|COMPLET|CANCELLED|FAIL|TIMEOUT|OUT_OF_MEMORY"
