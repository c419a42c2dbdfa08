"""SGE."""

from .base import BatchSystem


class Sge(BatchSystem):
    name = "sge"
    cluster_class = "SGECluster"
    status_command = "qstat -j"
    over = r"do(es)? not exist|error reason"
