"""The cost of a map of detection probability against ExoDMC's, and that of the whole stage."""

import json
import subprocess
import timeit
from pathlib import Path

import numpy as np
import tomli_w
from harness import ONE_THREAD, TUTORIAL, run, run_file, simulated

from hcitasks.api.simulate import toy_model
from hcitasks.graphs.tasks.mass_tasks import RunVariables, detection_maps
from hcitasks.imaging.blas import one_thread
from hcitasks.outputs.results import read_results
from hcitasks.planning.plan import make_plan
from hcitasks.runfile.document import read_run_file

TABLES = {
    "star": {"distance": 30, "magnitude": 5.5, "age": 24, "age_range": [19, 30]},
    "planets": {"models": ["toy.csv"], "band": "L"},
}


def planets(root, python):
    folder = simulated(root, 594)
    (folder / "toy.csv").write_bytes(toy_model())
    pairs = [[run(folder, TUTORIAL, more=more).seconds for more in ("", tomli_w.dumps(TABLES))] for _ in range(3)]
    plain, with_masses = np.min(pairs, axis=0)
    extra = with_masses / plain - 1
    yield (
        "Tutorial job, extra time for masses",
        f"{with_masses:.1f} s and {plain:.1f} s: {extra:.0%}",
        "5%",
        extra <= 0.05,
    )

    results = read_results(folder / "out")
    stage = make_plan(read_run_file(run_file(folder, TUTORIAL), TABLES), np.inf).stages[-1]
    population, grid = stage.task(results).args
    variables = RunVariables(*(results[name].values for name in stage.reads))
    with one_thread():
        seconds = min(timeit.repeat(lambda: detection_maps(population, grid, 3.4, variables), number=1, repeat=9))
    ours = seconds / results.sizes["noise"] / results.sizes["sigma"]
    script = Path(__file__).with_name("survey_tools.py")
    theirs = json.loads(subprocess.check_output([python, script], env=ONE_THREAD).splitlines()[-1])
    result = f"{1e3 * ours:.1f} ms against {theirs:.2f} s: {theirs / ours:.0f} times"
    yield "One map of 100 x 100, against ExoDMC", result, "100", theirs / ours >= 100
