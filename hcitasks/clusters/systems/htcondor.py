"""HTCondor."""

from .base import BatchSystem


class HtCondor(BatchSystem):
    name = "htcondor"
    cluster_class = "HTCondorCluster"
    status_command = "condor_q -af JobStatus"
    over = r"\A\s*[345]?\s*\Z"
