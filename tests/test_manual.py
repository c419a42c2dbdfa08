"""The examples of the manual and the workflows."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib

import pytest
import xarray as xr
from support import REPO, shell, small, write_run

import hcitasks as hci
from hcitasks.cli import commands as command_line
from hcitasks.runfile.document import read_run_file
from hcitasks.runfile.keys import TABLES

PAGES = [REPO / "README.md", REPO / "CONTRIBUTING.md", *sorted((REPO / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture
def beside_a_run_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_run(tmp_path, {**small(30, 51, planets=((4, 120, 6),)), "pixel_scale": 0.027})


def pages_with_python():
    for page in PAGES:
        if blocks(page, "python"):
            marks = [pytest.mark.slow] if page.name == "python.md" else []  # it goes through every step
            yield pytest.param(page, marks=marks, id=page.name)


@pytest.mark.parametrize("page", list(pages_with_python()))
def test_python_examples_run(page, beside_a_run_file):
    scope = {"__name__": "__main__"}
    for code in blocks(page, "python"):
        exec(code, scope)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_tables_validate(page, beside_a_run_file):
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        if line.startswith("hcitasks "):
            command_line.app.parse_args(shlex.split(line, comments=True)[1:], exit_on_error=False)
    for text in blocks(page, "toml"):
        read_run_file("run.toml", {name: table for name, table in tomllib.loads(text).items() if name in TABLES})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = [link for link in re.findall(r"\]\(([^)#]+)", page.read_text()) if "://" not in link]
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.slow
def test_the_demo(tmp_path):
    done = shell("demo", cwd=tmp_path)
    assert done.returncode == 0
    assert "Report: demo/report.html" in done.stdout
    assert "Dashboard: http://127.0.0.1" in done.stderr
    results = xr.load_dataset(tmp_path / "demo" / "results.nc")
    assert results.sizes["candidate"] == 0
    assert results["best_limit"].sel(separation=slice(4, None)).notnull().all()


@pytest.mark.slow
def test_the_star_and_survey_workflows(tmp_path):
    write_run(tmp_path)
    shutil.copy(REPO / "workflows" / "star" / "run.toml", tmp_path)
    assert hci.run(tmp_path / "run.toml", tmp_path / "star")["best_limit"].notnull().any()
    survey = shutil.copytree(REPO / "workflows" / "survey", tmp_path / "survey", ignore=shutil.ignore_patterns("stars"))
    subprocess.run([sys.executable, survey / "simulate_stars.py", "2"], check=True)
    assert hci.survey(survey / "survey.toml", tmp_path / "out")["target"].values.tolist() == ["star-1", "star-2"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A significant source")
def test_the_spectral_workflow(tmp_path):
    folder = shutil.copytree(REPO / "workflows" / "spectral", tmp_path / "spectral")
    subprocess.run([sys.executable, folder / "simulate_cube.py"], check=True)
    results = hci.run(folder / "run.toml", tmp_path / "out")
    assert results["candidate_position_angle"].item() == pytest.approx(70, abs=2)


def test_the_plugin_workflow_loads(tmp_path, cli):
    """`make bench` calls its function, in an environment that has VIP."""
    write_run(tmp_path)
    shutil.copytree(REPO / "workflows" / "plugin", tmp_path, dirs_exist_ok=True)
    assert "algorithms:vip_pca" in cli("check", tmp_path / "run.toml")[1]
    assert "algorithms:vip_paco" in cli("check", tmp_path / "paco.toml", "--workers", 1)[1]


@pytest.mark.slow
def test_the_paper(tmp_path):
    subprocess.run(
        [sys.executable, "-W", "error", REPO / "workflows" / "paper", "--small", "--out", tmp_path], check=True
    )
    page = (tmp_path / "paper.html").read_text()
    assert page.count("<img") == 11
    assert "T = 11.2 and 5.6" in page
    assert " nan " not in page


def test_every_public_name_is_there_and_documented():
    """The reference takes every public name that has a docstring."""
    assert [name for name in hci.__all__ if not getattr(hci, name).__doc__] == []


def test_the_architecture_names_files_and_functions_that_exist():
    page = (REPO / "docs" / "architecture.md").read_text()
    rows = re.findall(r"`(\S+\.py)`: (.*) \|", page)
    assert len(rows) > 15
    for file, names in rows:
        code = (REPO / "hcitasks" / file).read_text()
        assert all(re.search(rf"(def|class) {name}\b", code) for name in re.findall(r"\w+", names)), names
    roots = (REPO, REPO / "hcitasks", REPO / "hcitasks" / "reductions")
    assert [f for f in re.findall(r"`(\S+\.py)`", page) if not any((root / f).exists() for root in roots)] == []
