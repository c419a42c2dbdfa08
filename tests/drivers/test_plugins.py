import shutil

import numpy as np
import pytest
from support import GRID, REPO, assert_same, counts, numbers, small, write_run

import hcitasks as hci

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
