"""LSF."""

from .base import BatchSystem


class Lsf(BatchSystem):
    name = "lsf"
    cluster_class = "LSFCluster"
    status_command = "bjobs -noheader -o stat"
    over = r"DONE|EXIT|not found"
