"""What releases wrote still opens. Each archive in tests/formats is such a folder, less its pages.

Never write one again; add one for a new format.
"""

import dataclasses
import io
import json
import os
import subprocess
import sys
import tarfile
import tomllib
import zipfile

import numpy as np
import pytest
import xarray as xr
import zarr
from astropy.io import fits
from release.surface import RELEASES
from support import REPO, assert_same, counts, small, write_run

import hcitasks as hci
from hcitasks.api.simulate import toy_model
from hcitasks.graphs import residual_graph

FORMATS = REPO / "tests" / "formats"
RUNS = [path.stem for path in sorted(FORMATS.glob("*.zip")) if "survey" not in path.stem]


def unpacked(name, folder):
    with zipfile.ZipFile(FORMATS / f"{name}.zip") as archive:
        archive.extractall(folder)
    return folder


def pin_psf(monkeypatch, out):
    """A centred PSF's last bits differ between processors, and format 1 names residuals by them too."""
    stored, scene_of = hci.open_residuals(out)["psf"].values, residual_graph.scene_of

    def pinned(*arguments):
        scene = scene_of(*arguments)
        np.testing.assert_allclose(scene.psf, stored, atol=1e-7 * stored.max())
        return dataclasses.replace(scene, psf=stored)

    monkeypatch.setattr(residual_graph, "scene_of", pinned)


@pytest.mark.parametrize("name", RUNS)
def test_a_run_opens_whole(name, tmp_path):
    out = unpacked(name, tmp_path)
    results, residuals = xr.load_dataset(out / "results.nc"), hci.open_residuals(out)
    np.testing.assert_array_equal(residuals["residual"], results["residual"])
    middle = residuals.sizes["x"] // 2
    rim = 6 if "wavelength" in results else 3  # ASDI magnifies the short wavelengths out of the frames
    assert np.isfinite(residuals["planet_residual"][..., rim:-rim, middle]).all()
    # The Laplace threshold differs between processors in its fourth digit, also in the release. So it is compared
    # with what the release computes here, further down.
    for step in (hci.contrast_grid, hci.contrast_curve, hci.diagnose):
        again = step(residuals, noise="gaussian").compute()
        for variable in again.drop_vars({"held_out_limit"} - set(results), errors="ignore").values():  # not in 9d8605d
            xr.testing.assert_allclose(variable, results.sel(noise=["gaussian"])[variable.name], atol=1e-6)
    xr.testing.assert_allclose(hci.search(residuals)["stim_map"], results["stim_map"])


def all_but_first_slow(names):
    first, *others = names
    return [first, *(pytest.param(name, marks=pytest.mark.slow) for name in others)]


@pytest.mark.parametrize("name", all_but_first_slow(RUNS))
@pytest.mark.report
def test_a_run_is_reported_and_exported(name, tmp_path, cli):
    out = unpacked(name, tmp_path)
    residuals = hci.open_residuals(out)
    assert cli("report", out)[0] == cli("export", out, "--planets")[0] == cli("status", out)[0] == 0
    assert "Click one to see" in (out / "report.html").read_text()
    np.testing.assert_array_equal(
        fits.getdata(out / "export" / "planet_residuals.fits", "PLANET_0_1"), residuals["planet_residual"][:, :, 0, 1]
    )


def test_every_residual_of_format_1_is_the_one_that_zarr_reads(tmp_path):
    out = unpacked("1", tmp_path)
    stored = [zarr.open_array(path, mode="r")[...] for path in out.glob("residuals/*/residual-*")]
    residuals = hci.open_residuals(out).compute()
    opened = [residuals[name].values for name in ("planet_residual", "residual")]
    ours, theirs = (
        {image.tobytes() for part in parts for image in part.reshape(-1, 21, 21)} for parts in (opened, stored)
    )
    assert ours == theirs
    assert len(ours) == 5


def test_a_run_resumes_in_format_1(tmp_path, monkeypatch):
    out = unpacked("1", tmp_path)
    before, tables = hci.open_residuals(out).compute(), tomllib.loads((out / "run.toml").read_text())
    # The angles are written out, since the last bit of an arctangent differs between processors.
    half = [4.617270140208712, 13.560105513829132, 21.727959804814702, 28.863282036309773, 34.92391721111144, 40.0]
    angles = [-40.0, -34.92391721111143, -28.86328203630977, *(-a for a in half[2::-1]), *half]
    tables["data"] |= hci.simulate(12, 21, fwhm=3.0) | {"angles": np.array(angles)}
    tables["injection"]["contrasts"] += [11]
    pin_psf(monkeypatch, out)
    assert counts(hci.run(tables, out)) == (2, 5)
    after = hci.open_residuals(out).sel(contrast=before["contrast"])
    np.testing.assert_array_equal(after["planet_residual"], before["planet_residual"])


def test_a_survey_opens_whole_and_resumes(tmp_path, cli, monkeypatch):
    out = unpacked("1-survey", tmp_path) / "out"
    before = xr.load_dataset(out / "survey.nc")
    assert cli("report", out)[0] == cli("status", out)[0] == 0
    assert "gone.toml" in (out / "report.html").read_text()
    compared = hci.compare([out / "a", out / "b"], tmp_path / "both.html")
    np.testing.assert_array_equal(compared["best_limit"], before["best_limit"])
    pin_psf(monkeypatch, out / "a")
    again = hci.survey(tmp_path / "survey.toml", out)
    assert counts(again) == (0, 18)
    assert again.attrs["failed"] == 1
    assert before["best_limit"].notnull().any()
    xr.testing.assert_allclose(again["best_limit"], before["best_limit"])


@pytest.mark.parametrize("name", all_but_first_slow(["2-survey-masses", "2-survey", "1-survey"]))
def test_a_target_of_a_survey_is_exported(name, tmp_path, cli):
    out = unpacked(name, tmp_path) / "out"
    assert cli("export", out / "b", "--planets")[0] == 0


def test_a_survey_with_measured_noise_opens_whole(tmp_path, cli):
    out = unpacked("2-survey", tmp_path) / "out"
    before = xr.load_dataset(out / "survey.nc")
    assert cli("report", out)[0] == cli("status", out)[0] == 0
    assert f"{float(before['survey_threshold']):.2f} sigma" in (out / "report.html").read_text()
    assert hci.compare([out / "a", out / "b"])["rank"].values.tolist() == [1, 2]
    for name in "ab":
        results, residuals = xr.load_dataset(out / name / "results.nc"), hci.open_residuals(out / name)
        assert np.isfinite(residuals["null_residual"]).any()
        found = hci.search(residuals, noise=["gaussian", "measured"])
        xr.testing.assert_allclose(found["null_above"], results["null_above"])
        gaussian, measured = hci.contrast_grid(residuals, noise=["gaussian", "measured"])["grid_limit"].values
        np.testing.assert_allclose(gaussian, before["grid_limit"].sel(target=name)[0], atol=1e-6, equal_nan=False)
        # That release's tail had no scale, so the same counts now give another limit, within its interval.
        assert ((results["measured_limit_bright"] < measured) & (measured < results["measured_limit_faint"])).all()


@pytest.mark.report
def test_a_survey_with_masses_opens_whole(tmp_path, cli):
    out = unpacked("2-survey-masses", tmp_path) / "out"
    assert cli("report", out)[0] == cli("report", out / "a")[0] == 0
    assert "epth of search" in (out / "report.html").read_text()
    assert np.isfinite(hci.occurrence(xr.load_dataset(out / "survey.nc"), (2, 13), (5, 50))["depth"]).all()


def test_a_survey_with_masses_runs_again(tmp_path):
    out = unpacked("2-survey-masses", tmp_path) / "out"
    before = xr.load_dataset(out / "survey.nc")
    masses = xr.load_dataset(out / "a" / "results.nc")["mass_limit"]
    again = hci.survey(tmp_path / "survey.toml", out)
    xr.testing.assert_allclose(again["best_limit"], before["best_limit"], atol=1e-3)
    xr.testing.assert_allclose(xr.load_dataset(out / "a" / "results.nc")["mass_limit"], masses, rtol=1e-3)


COMPANION = {"companions": [{"separation": 3, "position_angle": 9, "contrast": 9}]}
MEASURED = {"statistics": {"noise": ["gaussian", "laplace", "measured"]}}
JOBS = {
    "plain": lambda folder: write_run(folder, data=COMPANION),
    "rings": lambda folder: write_run(folder, small(8, 128), data=COMPANION, **MEASURED),
    "spectral": lambda folder: write_run(folder, small(8, 41, wavelengths=(1.0, 1.1, 1.3)), **MEASURED),
    "annular": lambda folder: write_run(folder, reduction={"algorithm": "annular", "annulus_width": 2}),
    "matched": lambda folder: write_run(folder, reduction={"algorithm": "matched", "components": None}, **MEASURED),
}
RELEASED_JOBS = [
    ("9d8605d", "plain"),
    *(("3717f79", job) for job in JOBS if job != "matched"),
    *(("9273c02", job) for job in JOBS),
]


@pytest.mark.slow
@pytest.mark.parametrize(("commit", "job"), RELEASED_JOBS)
def test_a_store_that_a_release_writes_here_is_reused(tmp_path, commit, job):
    """The release's own code, out of the repository's history."""
    archive = subprocess.run(["git", "-C", REPO, "archive", commit, "hcitasks"], capture_output=True, check=False)
    if archive.returncode:
        pytest.skip("this copy lacks the history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tmp_path / "release", filter="data")
    run = JOBS[job](tmp_path)
    code = f"import hcitasks; hcitasks.run({str(run)!r}, 'out')"
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "release")}
    subprocess.run([sys.executable, "-W", "ignore", "-c", code], cwd=tmp_path, env=environment, check=True)
    before, stored = xr.load_dataset(tmp_path / "out" / "results.nc"), set(tmp_path.glob("out/residuals/*/*"))
    assert json.loads(before.attrs["library_versions"])["hcitasks"] == RELEASES[commit]
    assert (job == "rings") == any(path.name.startswith("ring-") for path in stored)
    again = hci.run(run, tmp_path / "out")
    assert counts(again) == (0, 13 if job == "matched" else 26)
    # 3717f79 counted the same false alarms, but fitted a tail without a scale to them.
    noise = ["gaussian", "laplace"] if commit == "3717f79" else before["noise"]
    assert_same(again.sel(noise=noise), before.sel(noise=noise), atol=1e-9)
    np.testing.assert_array_equal(again.get("null_above", 0), before.get("null_above", 0))


def test_residuals_of_a_corrected_engine_open_but_are_not_reused(tmp_path):
    run = write_run(tmp_path, small(60), reduction={"components": [5, 25]})
    hci.run(run, tmp_path / "out")
    for path in tmp_path.glob("out/residuals/*/*/zarr.json"):  # as revision 1 left them
        metadata = json.loads(path.read_text())
        del metadata["attributes"]["revision"]
        path.write_text(json.dumps(metadata))
    assert hci.open_residuals(tmp_path / "out")["planet_residual"].sel(n_components=25).notnull().any()
    assert counts(hci.run(run, tmp_path / "out")) == (13, 13)
    assert counts(hci.run(run, tmp_path / "out")) == (0, 26)


@pytest.mark.parametrize("name", RUNS)
def test_masses_come_from_a_releases_results(name, tmp_path):
    (tmp_path / "toy.csv").write_bytes(toy_model())
    results = xr.load_dataset(unpacked(name, tmp_path / "out") / "results.nc")
    keys = {"distance": 10, "magnitude": 3, "age": 20, "pixel_scale": 0.02, "band": "L"}
    found = hci.planet_limits(results, models=tmp_path / "toy.csv", **keys)["mass_limit"][0]
    np.testing.assert_allclose(found, 10 ** ((13.5 - results["best_limit"]) / 5.5), rtol=1e-3)
