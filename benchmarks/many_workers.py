"""A survey of 1,000 targets on 500 simulated workers: many_workers.py FOLDER. It prints JSON.

The driver and the scheduler are the real ones. The workers are threads of two processes. Their tasks sleep for as long
as a real star's take or are priced at, and return that star's plan and results.
"""

import json
import pickle
import re
import shutil
import sys
import threading
import time
import warnings
from pathlib import Path

from distributed import Client, LocalCluster

import hcitasks as hci
from hcitasks.api import survey
from hcitasks.surveys import targets
from hcitasks.surveys.manifest import Target

TARGETS, WORKERS = 1000, 500
FOLDER = Path(sys.argv[1])
_inspect, _read_each, _known = targets._inspect, targets._read_each, {}
_lock = threading.Lock()


def _timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def _star():
    if not _known:
        _known.update(pickle.loads((FOLDER / "star.pickle").read_bytes()))
    return _known


def inspect(target, out, memory):
    time.sleep(_star()["inspecting"])
    return _star()["plan"], None


def in_one_task(plan, lease, memory):
    time.sleep(plan.cost.seconds(plan.planets, 1))
    return _star()["limits"]


def read_each(function, folders):
    name = getattr(function, "func", function).__name__
    if name not in _star():  # the other threads wait for the first, which is their real work
        with _lock:
            _known[name] = _known.get(name) or _timed(_read_each, function, [FOLDER / "star"])
    values, seconds = _known[name]
    time.sleep(seconds * len(folders))
    return values * len(folders)


def main():
    warnings.simplefilter("ignore", hci.DataWarning)
    limits = targets.essentials(hci.run(FOLDER / "run.toml", FOLDER / "star"))
    (plan, _), seconds = _timed(_inspect, Target("star", FOLDER / "run.toml", {}), FOLDER / "none", 4e9)
    (FOLDER / "star.pickle").write_bytes(pickle.dumps({"plan": plan, "limits": limits, "inspecting": seconds}))
    (FOLDER / "survey.csv").write_text("target,run_file\n" + "".join(f"s{i},run.toml\n" for i in range(TARGETS)))
    shutil.rmtree(FOLDER / "survey", ignore_errors=True)
    targets._inspect, targets._in_one_task, targets._read_each = inspect, in_one_task, read_each
    write, marks = survey.publish_survey, []
    survey.publish_survey = lambda *arguments: (marks.append(time.perf_counter()), write(*arguments))
    local = {
        "n_workers": 2,
        "threads_per_worker": WORKERS // 2,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**local) as cluster, Client(cluster) as client:
        client.run(lambda: bool(_star()))
        start = time.perf_counter()
        assert not hci.survey(FOLDER / "survey.csv", FOLDER / "survey").attrs["failed"]
        whole = time.perf_counter() - start
        computing = sum(prefix.all_durations["compute"] for prefix in cluster.scheduler.task_prefixes.values())
    memory = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024
    held = marks[0] - start  # the workers are let go before the survey's own files are written
    each = plan.cost.seconds(plan.planets, 1)
    print(
        json.dumps({"busy": computing / WORKERS / held, "held": held, "whole": whole, "memory": memory, "each": each})
    )


if __name__ == "__main__":
    import many_workers  # under its own name, so that workers import these functions and share `_known`

    many_workers.main()
