"""One survey on two workers, in a process of its own: survey_job.py MANIFEST OUT. It prints JSON."""

import json
import re
import sys
import time
import warnings
from pathlib import Path

from distributed import Client, LocalCluster

import hcitasks as hci

if __name__ == "__main__":
    warnings.simplefilter("ignore", hci.DataWarning)
    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**local) as cluster, Client(cluster) as client:
        survey = hci.survey
        start = time.perf_counter()
        cpu = time.process_time()
        limits = survey(sys.argv[1], sys.argv[2])
        seconds = time.perf_counter() - start
        cpu = time.process_time() - cpu
        prefixes = cluster.scheduler.task_prefixes.values()
        computing = {prefix.name: prefix.all_durations["compute"] for prefix in prefixes}
        tasks = sum(prefix.state_counts["memory"] for prefix in prefixes)
    # The peak that getrusage reports is inherited from the parent, and would hide this process's own.
    memory = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024
    assert not limits.attrs["failed"]
    print(json.dumps({"seconds": seconds, "computing": computing, "tasks": tasks, "driver_cpu": cpu, "memory": memory}))
