"""A new algorithm, stage or survey stage is one file and one line. Each is added here to a copy of the package."""

import os
import shutil
import subprocess
import sys
import tomllib

import numpy as np
import pytest
import xarray as xr
from support import REPO, assert_same, numbers, small, write_run

ALGORITHM = """
from functools import partial

from ..types import Setting
from .algorithm import Algorithm
from .cost import Work
from .framewise import Batched


def subtract(gain, data, components):
    yield data - gain * data.mean(axis=0)


def prepare(scene, cube, components, reference):
    return Batched(scene, cube, partial(subtract, scene.reduction.options["gain"]))


ALGORITHM = Algorithm(
    prepare=prepare,
    cost=lambda size, reduction: Work(memory=1.2e9, setup=0, per_planet=0.01, planet_free=0),
    settings={"gain": Setting("number", 1.0, "The fraction of the mean frame that is subtracted.", least=0.5)},
    has_components=False,
)
"""

STAGE = '''
from dataclasses import dataclass
from functools import partial

from ..report.sections import Section
from ..schema.table import Table
from .stage import Stage


class SpareTable(Table):
    margin: float = 0.25
    """How much to leave, in mag."""


def spare(margin, best_limit):
    return {"spare_limit": best_limit - margin}


@dataclass(frozen=True)
class Spare(Stage):
    name = "spare"
    summary = "leave a margin"
    reads = ("best_limit",)
    variables = {"spare_limit": ("noise sigma separation", "mag", "best limit less a margin")}
    tables = {"spare": SpareTable}

    margin: float

    @classmethod
    def planned(cls, request):
        return cls(request.statistics, request.tables.get("spare", SpareTable()).margin)

    def task(self, data):
        return partial(spare, self.margin)

    @staticmethod
    def warnings(results):
        return ["A margin was left."]

    @staticmethod
    def sections(results):
        deepest = float(results["spare_limit"].max())
        return [Section("With a margin", [f"The deepest is <{deepest:.2f}> mag."], after="limits")]
'''

SURVEY_STAGE = """
from ...graphs.variables import dataset
from ...report.sections import Section
from .survey_stage import SurveyStage


def frames_of(results):
    return results.sizes["time"]


class Frames(SurveyStage):
    variables = {"frames": ("target", "1", "number of frames")}

    def summary(self, survey, targets):
        frames = list(targets.map(frames_of, list(targets.finished)))
        return dataset({"frames": frames}, {}, {}, self.variables), ["The frames were counted."]

    def sections(self, survey):
        return [Section("Frames", [f"There are <{int(survey['frames'].sum())}>."])]
"""


def extended(tmp_path, folder, code, last_line, line):
    """The command line of a package that has the file ``folder``/new.py, and one more line in that folder's table."""
    package = shutil.copytree(REPO / "hcitasks", tmp_path / "copy" / "hcitasks")
    (package / folder / "new.py").write_text(code)
    table = package / folder / "__init__.py"
    assert table.read_text().count(last_line) == 1
    module = folder.replace("/", ".")
    new = f'__import__("hcitasks.{module}.new", fromlist=["new"])'  # which spares the test a line among the imports
    table.write_text(table.read_text().replace(last_line, f"{last_line}\n    {line.format(new=new)}"))

    def command(*arguments, program=("-m", "hcitasks")):
        environment = {**os.environ, "PYTHONPATH": str(package.parent)}
        line = [sys.executable, *program, *map(str, arguments)]
        done = subprocess.run(line, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
        return done.stdout + done.stderr

    return command


@pytest.mark.slow
def test_a_new_algorithm_reaches_the_run_file_check_the_results_and_the_report(tmp_path):
    command = extended(tmp_path, "reductions", ALGORITHM, '"rdi": rdi.ALGORITHM,', '"mean": {new}.ALGORITHM,')
    run = write_run(tmp_path, reduction={"algorithm": "mean", "gain": 0.4, "components": None})
    assert "reduction.gain: must be greater than or equal to 0.5" in command("check", run)
    run.write_text(run.read_text().replace("gain = 0.4", "gain = 0.99"))
    said = command("check", run)
    assert "mean, components [0]" in said
    assert "about 1.5 GB a worker" in said
    assert "13 residuals computed" in command("run", run, "--out", "out", "--workers", 1)
    results = xr.load_dataset(tmp_path / "out" / "results.nc")
    assert_same(results, numbers(small(), algorithm=lambda cube, angles: cube - 0.99 * cube.mean(axis=0)))
    assert tomllib.loads(results.attrs["run"])["reduction"]["gain"] == 0.99
    assert "reduced with mean" in (tmp_path / "out" / "report.html").read_text()
    assert "fraction of the mean frame" in command(program=("-c", "import hcitasks; help(hcitasks.reduce)"))


@pytest.mark.slow
def test_a_new_stage_reaches_the_run_file_check_the_results_and_the_report(tmp_path):
    command = extended(tmp_path, "stages", STAGE, "    Diagnostics,", "{new}.Spare,")
    assert "Did you mean 'margin'?" in command("check", write_run(tmp_path, spare={"margn": 1}))
    run = write_run(tmp_path, spare={"margin": 0.5}, injection={"contrasts": "auto"})
    assert "; leave a margin" in command("check", run)
    assert "Warning: A margin was left." in command("run", run, "--out", "out", "--workers", 1)
    results = xr.load_dataset(tmp_path / "out" / "results.nc")
    assert results["best_limit"].notnull().any()
    assert results["spare_limit"].attrs["units"] == "mag"
    np.testing.assert_array_equal(results["spare_limit"], results["best_limit"] - 0.5)
    assert tomllib.loads(results.attrs["run"])["spare"] == {"margin": 0.5}
    page = (tmp_path / "out" / "report.html").read_text()
    assert f">With a margin</h2>\n<p>The deepest is &lt;{float(results['spare_limit'].max()):.2f}&gt; mag.</p>" in page
    assert ">With a margin</a>" in page


@pytest.mark.slow
def test_a_new_survey_stage_reaches_the_results_the_warnings_and_the_report(tmp_path):
    command = extended(tmp_path, "surveys/stages", SURVEY_STAGE, "    PooledNoise(),", "{new}.Frames(),")
    write_run(tmp_path / "a", small(24))
    write_run(tmp_path / "b", small(12))
    (tmp_path / "survey.toml").write_text('targets = ["?/run.toml"]')
    assert "Warning: The frames were counted." in command("survey", "survey.toml", "--out", "out", "--workers", 1)
    assert xr.load_dataset(tmp_path / "out" / "survey.nc")["frames"].to_series().to_dict() == {"a": 24, "b": 12}
    assert ">Frames</h2>\n<p>There are &lt;36&gt;.</p>" in (tmp_path / "out" / "report.html").read_text()
