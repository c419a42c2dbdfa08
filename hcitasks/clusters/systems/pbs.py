"""PBS."""

from .base import BatchSystem


class Pbs(BatchSystem):
    name = "pbs"
    cluster_class = "PBSCluster"
    status_command = "qstat -f"
    over = r"Unknown Job|has finished|job_state = [CF]"
