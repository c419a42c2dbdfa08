import shutil
import sys
import types

import numpy as np
import pytest
from scipy import ndimage
from support import GRID, REPO, assert_same, counts, numbers, small, write_run

import hcitasks as hci
from hcitasks.runfile import plugins

MEAN = "from helper import centre\n\ndef run(cube, angles, gain=1):\n    return gain * (cube - centre(cube))\n"


def test_textbook_pca_gives_the_built_ins_limits(tmp_path):
    shutil.copy(REPO / "workflows" / "plugin" / "algorithms.py", tmp_path)
    results = hci.run(write_run(tmp_path, reduction={"algorithm": "algorithms:textbook_pca"}), tmp_path / "out")
    assert_same(results, numbers(small(), engine="direct"), atol=1e-5)
    assert counts(hci.run(tmp_path / "out" / "run.toml", tmp_path / "out")) == (0, 26)


def write_plugin(folder):
    (folder / "mine.py").write_text(MEAN)
    (folder / "helper.py").write_text("def centre(cube):\n    return cube.mean(axis=0)\n")


def test_the_fingerprint_follows_code_and_options_but_not_comments(tmp_path):
    def fingerprint(**options):
        return plugins.pack("mine:run", options, tmp_path).fingerprint

    write_plugin(tmp_path)
    original = fingerprint()
    assert fingerprint(gain=2) != original
    (tmp_path / "mine.py").write_text("# Only a comment is new.\n" + MEAN)
    assert fingerprint() == original
    (tmp_path / "helper.py").write_text("def centre(cube):\n    return cube.min(axis=0)\n")
    assert fingerprint() != original


@pytest.mark.slow
def test_changed_code_or_options_invalidate_the_store(tmp_path):
    def computed(**options):
        run = write_run(tmp_path, reduction={"algorithm": "mine:run", "options": options})
        n_computed, _ = counts(hci.run(run, tmp_path / "out"))
        return n_computed

    write_plugin(tmp_path)
    assert (computed(), computed(), computed(gain=2)) == (13, 0, 13)
    (tmp_path / "mine.py").write_text("# Only a comment is new.\n" + MEAN)
    assert computed() == 0
    (tmp_path / "helper.py").write_text("def centre(cube):\n    return cube.min(axis=0)\n")
    assert computed() == 13


def test_a_mistyped_option_is_refused(tmp_path):
    write_plugin(tmp_path)
    run = write_run(tmp_path, reduction={"algorithm": "mine:run", "options": {"gian": 2}})
    with pytest.raises(hci.InputError, match="unexpected keyword argument 'gian'"):
        hci.run(run, tmp_path / "out")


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


def test_an_import_that_workers_cannot_make_is_refused(tmp_path):
    (tmp_path / "helper.py").touch()
    (tmp_path / "late.py").write_text("def run(cube, angles):\n    import helper\n")
    with pytest.raises(hci.InputError, match="top of its file"):
        hci.run(write_run(tmp_path, reduction={"algorithm": "late:run"}), tmp_path / "out")


def test_an_option_that_the_run_file_cannot_hold_is_refused_on_a_rerun(tmp_path):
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


@pytest.mark.parametrize(
    ("fault", "words"),
    [("1 / 0", "ZeroDivisionError"), pytest.param("cube[0, 1:]", r"shape \(40, 41\)", marks=pytest.mark.slow)],
)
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


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Put a module among the installed ones, or replace it there."""
    site = tmp_path / "site-packages"
    monkeypatch.syspath_prepend(site)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(files):
        for name, code in files.items():
            (site / name).parent.mkdir(parents=True, exist_ok=True)
            (site / name).write_text(code)
        forget()

    def forget():
        for name in [name for name in sys.modules if name.startswith("installed_")]:
            del sys.modules[name]

    yield write
    forget()


SUBTRACT = "def subtract(cube, angles):\n    return cube - cube.{}(axis=0)\n"


def test_installed_functions_of_one_name_have_different_fingerprints(tmp_path, install):
    install({"installed_a.py": SUBTRACT.format("mean"), "installed_b.py": SUBTRACT.format("min")})
    first = plugins.pack("installed_a:subtract", {}, tmp_path)
    second = plugins.pack("installed_b:subtract", {}, tmp_path)
    assert first.fingerprint != second.fingerprint


@pytest.mark.slow
def test_installed_functions_of_one_name_share_no_residuals(tmp_path, install):
    install({"installed_a.py": SUBTRACT.format("mean"), "installed_b.py": SUBTRACT.format("min")})
    first, second, again = (
        hci.run(write_run(tmp_path, reduction={"algorithm": f"installed_{name}:subtract"}), tmp_path / "out")
        for name in "aba"
    )
    assert [counts(run) for run in (first, second, again)] == [(13, 0), (13, 0), (0, 13)]
    assert_same(second, numbers(small(), algorithm=lambda cube, angles: cube - cube.min(axis=0)))


#: A module with a function ``run``, and an edit after which that does something else.
EDITS = {
    "a value met before": ("a, b = [1], [2]\nused = a, b, a\nrun = lambda cube, angles: used[2]", "b, a\n", "b, b\n"),
    "names of arguments": (
        "def run(cube, angles, a=0, b=0): return a - b",
        "a=0, b=0): return a - b",
        "b=0, a=0): return b - a",
    ),
    "order of steps": (
        "steps = {'a': abs, 'b': sum}\nrun = lambda cube, angles: steps",
        "'a': abs, 'b': sum",
        "'b': sum, 'a': abs",
    ),
    "list or tuple": ("index = [0, 1]\nrun = lambda cube, angles: cube[index]", "[0, 1]", "(0, 1)"),
    "attribute of a function": ("def run(cube, angles): return run.gain\nrun.gain = 1", "= 1", "= 2"),
    "library function": ("from numpy import sum as f\nrun = lambda cube, angles: f(cube)", "numpy", "numpy.ma"),
    "held by a library's object": (
        "import types\ndef f(): return 1\nbox = types.SimpleNamespace(f=f)\nrun = lambda cube, angles: box.f()",
        "return 1",
        "return 2",
    ),
    "own number": ("class Gain(float): pass\ngain = Gain(1)\nrun = lambda cube, angles: gain", "Gain(1)", "Gain(2)"),
    "installed closure": ("import installed_c\nrun = installed_c.make(1)", "(1)", "(2)"),
    "installed lambda": ("import installed_c\nrun = installed_c.TWO[0]", "[0]", "[1]"),
}
MAKER = """
make = lambda gain: lambda cube, angles: gain * cube
TWO = lambda cube, angles: cube, lambda cube, angles: -cube
"""


@pytest.mark.parametrize("edit", EDITS)
def test_different_code_has_different_fingerprints(tmp_path, install, edit):
    install({"installed_c.py": MAKER})
    code, old, new = EDITS[edit]
    prints = []
    for text in (code, code, code.replace(old, new)):
        (tmp_path / "mine.py").write_text(text)
        prints.append(plugins.pack("mine:run", {}, tmp_path).fingerprint)
    assert prints[0] == prints[1] != prints[2]


def test_an_installed_package_that_changes_under_one_version_is_other_code(tmp_path, install):
    top = "from . import core\n__version__ = '1'\nrun = lambda cube, angles: core.subtract(cube, angles)\n"
    prints = []
    for method in ("mean", "mean", "min"):
        install({"installed_p/__init__.py": top, "installed_p/core.py": SUBTRACT.format(method)})
        prints.append(plugins.pack("installed_p:run", {}, tmp_path).fingerprint)
    assert prints[0] == prints[1] != prints[2]


def test_no_call_can_change_what_another_gets():
    def tidy(cube, angles, reference, n_components, gains):
        return cube - reference.mean(axis=0) * 1.01 * gains[0] * (1 + 0.01 * n_components)

    buffer = np.zeros((24, 41, 41))

    def careless(cube, angles, reference, n_components, gains):
        reference *= 1.01
        gains *= 1 + 0.01 * n_components
        buffer[:] = cube - reference.mean(axis=0) * gains[0]
        cube[:] = angles[:] = 0
        return buffer

    data = small() | {"reference": small(12, seed=1)["cube"]}
    assert_same(*(numbers(data, algorithm=f, options={"gains": np.ones(1)}) for f in (careless, tidy)))


def over_the_noise(cube, angles):
    return (cube - cube.mean(axis=0)) / cube[:, :3].std()


def test_a_signal_to_noise_map_gets_no_analytic_limit():
    with pytest.warns(hci.DataWarning, match="is not a flux"):
        results = numbers(small(), algorithm=over_the_noise)
    assert results["analytic_limit"].isnull().all()


@pytest.mark.slow
def test_a_signal_to_noise_map_gets_a_grid_and_nothing_that_needs_fluxes(tmp_path):
    tables = {"data": small(), "injection": GRID, "reduction": {"algorithm": over_the_noise}}
    for results in (hci.run(tables, tmp_path), hci.run(tables, tmp_path)):
        assert "is not a flux" in results.attrs["warnings"]
        assert "invalid pixels" not in results.attrs["warnings"]
        assert results["throughput"].isnull().all()
        assert results["analytic_limit"].isnull().all()
    fluxes = numbers(small(), algorithm=lambda cube, angles: cube - cube.mean(axis=0))
    np.testing.assert_allclose(
        results["planet_significance"], fluxes["planet_significance"], atol=1e-3, equal_nan=False
    )
    with pytest.warns(hci.DataWarning, match="is not a flux"):
        curve = hci.contrast_curve(hci.open_residuals(tmp_path)[["planet_residual", "residual", "psf"]]).compute()
    assert curve["analytic_limit"].isnull().all()
    auto = hci.run(tables | {"injection": {"separations": 3}}, tmp_path)
    assert (auto["grid_status"].sel(sigma=3) == "found").all()


@pytest.mark.parametrize("gain", [1, 1e-4])
def test_a_flux_in_other_units_or_less_a_fixed_model_keeps_its_curve(gain):
    model = small()["cube"].mean(axis=0)
    result = numbers(small(), algorithm=lambda cube, angles: gain * (cube - model))
    assert np.isfinite(result["analytic_limit"]).all()


def correlated(cube, angles, psf):
    """A detection map: each pixel's sum over frames, in units of their scatter."""
    assert psf.shape[0] % 2
    assert psf.max() == psf[len(psf) // 2, len(psf) // 2] == pytest.approx(2e6, rel=0.01)
    filtered = ndimage.correlate(cube - cube.mean(axis=0), psf[None] / psf.sum())
    turned = np.array([ndimage.rotate(f, -a, reshape=False, order=1) for f, a in zip(filtered, angles, strict=True)])
    return turned.mean(axis=0) / (turned.std(axis=0) + 1e-9)


@pytest.mark.report
def test_a_declared_map_gets_measured_limits_without_a_warning_and_no_fit(tmp_path):
    tables = {"data": small(10, 61), "reduction": {"algorithm": correlated, "detection_map": True}}
    tables |= {"injection": {"separations": 5, "contrasts": [3, 12], "position_angles": 2}}
    results = hci.run(tables | {"statistics": {"noise": "measured", "sigma": 3}}, tmp_path)
    assert results["best_limit"].notnull().all()
    assert results["flux_exponent"] == 0
    assert results["analytic_limit"].isnull().all()
    assert "flux" not in results.attrs["warnings"]
    with pytest.raises(hci.InputError, match="needs fluxes"):
        hci.fit(tables, 3, 0)


@pytest.mark.parametrize(("algorithm", "words"), [("pca", "gives fluxes"), (over_the_noise, "Return one map")])
def test_an_algorithm_that_returns_no_map_cannot_declare_one(algorithm, words):
    with pytest.raises(hci.InputError, match=words):
        numbers(small(), algorithm=algorithm, detection_map=True)


def test_a_plug_in_keeps_a_psf_of_its_own():
    def scaled(cube, angles, psf=2):
        return psf * (cube - cube.mean(axis=0))

    default, given = (numbers(small(), algorithm=scaled, options=options) for options in ({}, {"psf": 4}))
    np.testing.assert_allclose(2 * default["throughput"], given["throughput"], rtol=1e-4, equal_nan=False)
