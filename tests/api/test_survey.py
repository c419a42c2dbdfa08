import shutil
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import assert_same, counts, shell, small, write_run

import hcitasks as hci
from hcitasks.clusters.choice import choose_site
from hcitasks.clusters.executor import Executor
from hcitasks.surveys.stacking import by_angular_separation


@pytest.fixture
def no_survey_page(monkeypatch):
    monkeypatch.setattr("hcitasks.surveys.summary._page", lambda *_: b"")


@pytest.fixture
def manifest(tmp_path):
    write_run(tmp_path / "stars" / "a", {**small(), "pixel_scale": 0.02})
    write_run(
        tmp_path / "stars" / "b",
        {**small(30, 51, fwhm=3.5, planets=((5, 30, 5),)), "pixel_scale": 0.03},
        injection={"separations": [2.5, 3, 4]},
    )
    (tmp_path / "m.toml").write_text('targets = ["stars/*/run.toml"]\n[statistics]\nsigma = [3]\n')
    return tmp_path / "m.toml"


@pytest.mark.slow
def test_a_bad_target_does_not_stop_the_others(manifest, tmp_path):
    write_run(tmp_path / "stars" / "bad", reduction={"components": 90})
    done = shell("survey", manifest, "--out", tmp_path / "out", "--workers", 2)
    assert done.returncode == 1
    assert "Traceback" not in done.stderr
    assert "3/3 targets" in done.stderr
    table = pd.read_csv(tmp_path / "out" / "survey.csv", index_col="target")
    assert table["status"].to_dict() == {"a": "done", "b": "done", "bad": "failed"}
    assert "at most 22" in table.loc["bad", "message"]
    assert table.loc["b", "candidates"] == 1
    assert "bad failed" in shell("status", tmp_path / "out").stdout
    survey = xr.load_dataset(tmp_path / "out" / "survey.nc")
    for name in "ab":
        alone = hci.run(tmp_path / "stars" / name / "run.toml", tmp_path / name).sel(sigma=[3])
        assert_same(xr.load_dataset(tmp_path / "out" / name / "results.nc"), alone)
        np.testing.assert_allclose(
            survey["analytic_limit"].sel(target=name, separation=alone["separation"]),
            alone["analytic_limit"],
            atol=1e-3,
        )
    assert survey["grid_status"].sel(target="a", separation=4).values.ravel().tolist() == [""] * 4


@pytest.mark.slow
def test_a_rerun_does_only_what_is_missing_or_changed(manifest, tmp_path, cli):
    out = tmp_path / "out"
    first = hci.survey(manifest, out)
    assert counts(first) == (26 + 38, 0)
    written = (out / "a" / "report.html").stat().st_mtime_ns
    shutil.rmtree(out / "b")
    assert counts(hci.survey(manifest, out)) == (38, 26)
    assert (out / "a" / "report.html").stat().st_mtime_ns == written
    write_run(tmp_path / "stars" / "a", small(seed=3))
    assert counts(hci.survey(manifest, out)) == (26, 38)
    manifest.write_text(manifest.read_text() + 'noise = ["laplace"]\n')
    again = hci.survey(manifest, out)
    assert counts(again) == (0, 64)
    assert again["noise"].values.tolist() == ["laplace"]
    (out / "report.html").unlink()
    assert cli("report", out)[0] == 0
    assert "because they have no pixel_scale: a." in (out / "report.html").read_text()


def test_dropped_residuals_are_not_missed(manifest, tmp_path, cli, no_survey_page):
    assert cli("survey", manifest, "--out", tmp_path / "out", "--drop-residuals")[0] == 0
    assert not list(tmp_path.glob("out/*/residuals"))
    assert counts(hci.survey(manifest, tmp_path / "out", keep_residuals=False)) == (0, 0)
    manifest.write_text(manifest.read_text() + "[compute]\nchunks = { contrast = 1 }\n")
    assert counts(hci.survey(manifest, tmp_path / "out", keep_residuals=False)) == (0, 0)


def test_a_survey_in_which_everything_fails_still_reports(tmp_path, cli):
    (tmp_path / "m.csv").write_text("target,run_file\nx,gone.toml\n")
    assert cli("survey", tmp_path / "m.csv", "--out", tmp_path / "out")[0] == 1
    assert xr.load_dataset(tmp_path / "out" / "survey.nc").sizes["target"] == 0
    assert "gone.toml" in (tmp_path / "out" / "report.html").read_text()


def test_limits_are_combined_by_angle_and_never_extrapolated():
    def run(scale, gaussian):
        coords = {"noise": ["gaussian", "laplace"], "sigma": [5.0], "n_components": [1], "separation": [1.0, 2, 3]}
        limits = np.array([[gaussian], [np.subtract(gaussian, 1)]])
        return xr.Dataset(
            {"best_limit": (("noise", "sigma", "separation"), limits)}, coords, {"fwhm": 1.0, "pixel_scale": scale}
        )

    spread = by_angular_separation([run(1.0, [np.nan, 6, 8]), run(2.0, [7, 9, 11.0])]).sel(quantile=0.5, sigma=5)
    assert spread["radius"].values.tolist() == [1, 2, 3, 4, 6]
    np.testing.assert_allclose(spread["limit"].sel(noise="gaussian"), [np.nan, 6.5, 8, 9, 11])
    np.testing.assert_allclose(spread["laplace_cost"], [np.nan, 1, 1, 1, 1])


def test_among_many_a_target_is_one_task_with_the_same_results(tmp_path, monkeypatch, no_survey_page):
    for name in "abcd":
        run = write_run(tmp_path / name)
    (tmp_path / "survey.toml").write_text('targets = ["*/run.toml"]')
    names = []
    monkeypatch.setattr(
        "hcitasks.api.survey.choose_site",
        lambda *_: replace(choose_site(None, None), start=lambda *_: nullcontext(Executor(2, 1e10))),
    )
    monkeypatch.setattr(Executor, "call", lambda self, name, function: names.append(name) or function())
    hci.survey(tmp_path / "survey.toml", tmp_path / "out")
    assert sorted(names) == ["inspect"] * 4 + ["target"] * 4
    assert_same(xr.load_dataset(tmp_path / "out" / "d" / "results.nc"), hci.run(run, tmp_path / "alone"), atol=1e-9)


def test_the_status_file_does_not_grow_with_the_failures(tmp_path, cli):
    rows = "".join(f"star{number},gone{number}.toml\n" for number in range(100))
    (tmp_path / "m.csv").write_text("target,run_file\n" + rows)
    for _ in range(2):
        cli("survey", tmp_path / "m.csv", "--out", tmp_path / "out")
    assert (tmp_path / "out" / ".hcitasks-status.json").stat().st_size < 500
    assert len((tmp_path / "out" / ".hcitasks-failures.jsonl").read_text().splitlines()) == 100
    assert cli("status", tmp_path / "out")[1].count(" failed: ") == 100


def test_a_plug_in_that_exits_fails_its_own_target_only(tmp_path, no_survey_page):
    (tmp_path / "quits.py").write_text("import sys\ndef run(cube, angles):\n    sys.exit('no licence')\n")
    write_run(tmp_path / "a")
    write_run(tmp_path / "b", reduction={"algorithm": "../quits:run"})
    (tmp_path / "survey.toml").write_text('targets = ["?/run.toml"]')
    with pytest.warns(hci.DataWarning, match="1 of 2 targets failed"):
        assert hci.survey(tmp_path / "survey.toml", tmp_path / "out")["target"].values.tolist() == ["a"]
