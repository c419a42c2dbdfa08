import shutil
import sys
import types

import numpy as np
import pytest
from support import GRID, REPO, assert_same, counts, numbers, small, write_run

import hcitasks as hci
from hcitasks.runfile import plugins

MEAN = "from helper import centre\n\ndef run(cube, angles, gain=1):\n    return gain * (cube - centre(cube))\n"


def test_textbook_pca_gives_the_built_ins_limits(tmp_path):
    shutil.copy(REPO / "workflows" / "plugin" / "algorithms.py", tmp_path)
    results = hci.run(write_run(tmp_path, reduction={"algorithm": "algorithms:textbook_pca"}), tmp_path / "out")
    assert_same(results, numbers(small(), engine="direct"), atol=1e-5)
    assert counts(hci.run(tmp_path / "out" / "run.toml", tmp_path / "out")) == (0, 26)


def test_changed_code_or_options_invalidate_the_store(tmp_path):
    def computed(**options):
        return counts(
            hci.run(write_run(tmp_path, reduction={"algorithm": "mine:run", "options": options}), tmp_path / "out")
        )[0]

    (tmp_path / "mine.py").write_text(MEAN)
    (tmp_path / "helper.py").write_text("def centre(cube):\n    return cube.mean(axis=0)\n")
    assert (computed(), computed(), computed(gain=2)) == (13, 0, 13)
    (tmp_path / "mine.py").write_text("# Only a comment is new.\n" + MEAN)
    assert computed() == 0
    (tmp_path / "helper.py").write_text("def centre(cube):\n    return cube.min(axis=0)\n")
    assert computed() == 13
    with pytest.raises(hci.InputError, match="unexpected keyword argument 'gian'"):
        computed(gian=2)


CLASSES = """
import dataclasses
from scipy import stats

@dataclasses.dataclass(slots=True)
class Settings:
    gain: float

class Base:
    @staticmethod
    def model(cube):
        return cube.mean(axis=0)

class Child(Base):
    pass

SETTINGS, WEIGHT = Settings(0.5), stats.norm(0, 3).pdf

def run(cube, angles):
    return cube - SETTINGS.gain * WEIGHT(0) * Child().model(cube)
"""


@pytest.mark.parametrize(("old", "new"), [("mean(", "max("), ("(0.5)", "(0.6)"), ("(0, 3)", "(1, 3)")])
def test_the_fingerprint_sees_bases_slots_and_library_objects(tmp_path, old, new):
    prints = []
    for code in (CLASSES, CLASSES, CLASSES.replace(old, new)):
        (tmp_path / "mine.py").write_text(code)
        prints.append(plugins.pack("mine:run", {}, tmp_path).fingerprint)
    assert prints[0] == prints[1] != prints[2]


def test_the_package_beside_the_run_file_is_the_one_that_runs(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pk", types.ModuleType("pk"))  # another of that name is already imported
    (tmp_path / "pk").mkdir()
    (tmp_path / "pk" / "core.py").write_text("def run(cube, angles):\n    return cube - cube.mean(0)\n")
    hci.run(write_run(tmp_path, reduction={"algorithm": "pk.core:run"}), tmp_path / "out")
    assert counts(hci.run(tmp_path / "out" / "run.toml", tmp_path / "out")) == (0, 13)


def test_what_workers_or_the_run_file_cannot_have_is_refused(tmp_path):
    (tmp_path / "helper.py").touch()
    (tmp_path / "late.py").write_text("def run(cube, angles):\n    import helper\n")
    with pytest.raises(hci.InputError, match="top of its file"):
        hci.run(write_run(tmp_path, reduction={"algorithm": "late:run"}), tmp_path / "out")
    reduction = {"algorithm": lambda cube, angles, q=1: cube - cube[0], "options": {"q": None}}
    hci.run({"data": small(), "injection": GRID, "reduction": reduction}, tmp_path / "out")
    with pytest.raises(hci.InputError, match="q was a Python value"):
        hci.run(tmp_path / "out" / "run.toml", tmp_path / "out")


def test_functions_passed_in_python(tmp_path):
    def run(level):
        def finished(cube, angles, components):
            return [cube[0] - level * k * cube[1] for k in components]

        return hci.run(
            {"data": small(), "injection": GRID, "reduction": {"algorithm": finished, "components": [1, 2]}}, tmp_path
        )

    first, cube = run(0.5), small()["cube"]
    np.testing.assert_allclose(first["residual"][1, 20], (cube[0] - cube[1])[20], atol=0.01)
    assert (counts(run(0.5))[0], counts(run(0.6))[0]) == (0, 26)


@pytest.mark.parametrize(("fault", "words"), [("1 / 0", "ZeroDivisionError"), ("cube[0, 1:]", r"shape \(40, 41\)")])
def test_a_fault_names_the_planet_and_finished_work_is_kept(tmp_path, cli, fault, words):
    flag = tmp_path / "broken"
    flag.touch()
    code = f"""import os, time
def run(cube, angles):
    if os.path.exists({str(flag)!r}) and cube[12, 7, 20] > 3e4:
        time.sleep(1)
        return {fault}
    return cube - cube.mean(0)
"""
    (tmp_path / "mine.py").write_text(code)
    run = write_run(
        tmp_path, reduction={"algorithm": "mine:run"}, compute={"chunks": {"contrast": 1, "position_angle": 1}}
    )
    with pytest.raises(hci.InputError, match=words) as error:
        hci.run(run, tmp_path / "out")
    assert "3 FWHM and position angle 180, injected at 4 mag" in str(error.value)
    flag.unlink()
    assert counts(hci.run(run, tmp_path / "out"))[1] > 0
