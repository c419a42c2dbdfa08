"""Spectral observations through whole jobs, against planets that the tests put in by themselves."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from simulated import BAND, METHANE, spectral, spectral_planet
from support import assert_same, counts, numbers, write_run

import hcitasks as hci

pytestmark = [pytest.mark.filterwarnings("ignore:The throughput differs"), pytest.mark.xdist_group("spectral runs")]


@pytest.fixture(scope="module")
def methane(tmp_path_factory):
    """A run whose fake planets have methane's spectrum. Copy its output folder before running into it."""
    folder = tmp_path_factory.mktemp("methane")
    data = {**spectral(), "pixel_scale": 0.00746}
    run = write_run(folder, data, injection={"spectrum": METHANE.tolist()})
    return SimpleNamespace(data=data, run=run, out=folder / "out", results=hci.run(run, folder / "out"))


def test_check_shows_the_channels(methane, tmp_path, cli):
    assert "5 used of 5, from 1 to 1.5 µm" in cli("check", methane.run, "--plot", tmp_path / "data.png")[1]


def test_a_run_gives_the_direct_engines_limits(methane):
    assert_same(methane.results, numbers(methane.data, spectrum=METHANE, engine="direct"), atol=0.02)
    np.testing.assert_array_equal(xr.load_dataset(methane.out / "results.nc")["wavelength"], BAND)


def test_residuals_are_reused_only_for_the_same_spectrum(methane, tmp_path):
    out = shutil.copytree(methane.out, tmp_path / "out")
    assert counts(hci.run(methane.out / "run.toml", out)) == (0, 26)
    assert counts(hci.run(write_run(tmp_path, methane.data), out)) == (26, 0)


@pytest.mark.report
def test_a_run_is_reported_and_exported(methane, tmp_path, cli):
    assert cli("report", methane.out)[0] == 0
    assert "5 channel(s) from 1 to 1.5 µm, reduced together" in (methane.out / "report.html").read_text()
    assert cli("export", methane.out, "--out", tmp_path / "export", "--planets")[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["asdi", "adi"])
def test_a_wide_field_keeps_rings_and_opens_whole(tmp_path, mode):
    data = spectral(4, 129, BAND[::2])
    grid = {"separations": [3, 12], "contrasts": [4, 6, 8, 10], "position_angles": 3, "spectrum": [1, 2, 0.5]}
    results = hci.run({"data": data, "injection": grid, "reduction": {"components": [2], "spectral": mode}}, tmp_path)
    direct = numbers(data, **grid, components=[2], spectral=mode, engine="direct")
    assert list(tmp_path.glob("residuals/*/ring-*"))
    np.testing.assert_allclose(results["grid_limit"], direct["grid_limit"], atol=0.02)
    for file in tmp_path.glob("inputs/*"):
        file.unlink()
    one, expected = (r["planet_residual"][0, 2, 1, 1] for r in (hci.open_residuals(tmp_path), direct))
    np.testing.assert_allclose(one, expected, atol=0.02 * float(expected.std()))


def test_a_plug_in_gets_the_whole_cube_and_its_wavelengths():
    def median(cube, angles, wavelengths):
        np.testing.assert_array_equal(wavelengths, BAND)
        return cube - np.median(cube, axis=1, keepdims=True)

    ours = numbers(spectral(), algorithm=median, components=[0])
    assert_same(ours, numbers(spectral(), algorithm="cadi", spectral="adi", components=[0], engine="direct"))


@pytest.mark.slow
def test_a_survey_with_measured_noise(tmp_path):
    for seed, spectrum in enumerate(["", '"[1, 2, 3, 2, 1]"']):
        write_run(tmp_path / f"s{seed}", spectral(10, 65, seed=seed), statistics={"noise": ["gaussian", "measured"]})
        with (tmp_path / "survey.csv").open("a") as file:
            file.write("target,run_file,spectrum\n" * (not seed) + f"s{seed},s{seed}/run.toml,{spectrum}\n")
    survey = hci.survey(tmp_path / "survey.csv", tmp_path / "out")
    assert survey.attrs["failed"] == 0
    assert survey["best_limit"].sel(noise="measured", sigma=3).notnull().all()
    assert np.ptp(xr.load_dataset(tmp_path / "out" / "s1" / "results.nc")["spectrum"].values) > 1


def test_with_little_rotation_asdi_is_deeper_than_adi():
    observation = hci.observation(**spectral(rotation=8))
    grid = {"separations": [2.5], "contrasts": range(2, 12), "components": [3]}
    asdi, adi = (numbers(observation, spectral=m, **grid)["analytic_limit"][0, 1].item() for m in ("asdi", "adi"))
    assert asdi > adi + 1


def test_automatic_contrasts_have_room_to_spare_under_asdi():
    results = numbers(spectral(), separations=[3.5], contrasts="auto", components=[3])
    assert np.isfinite(results["grid_limit"]).all()
    assert 2 <= results["grid_limit"].min() - results["contrast"][0] <= 4


def band_ratios(data, shape, contrast):
    return shape / np.average(shape, weights=data["psf"].sum(axis=(1, 2))) * 10 ** (-0.4 * contrast)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["asdi", "adi"])
@pytest.mark.parametrize("shape", [np.ones(5), METHANE], ids=["flat", "methane"])
def test_half_of_the_planets_at_the_limit_are_found(shape, mode):
    data = spectral(rotation=50)
    measurement = {"components": [3], "spectral": mode}
    grid = {"separations": [4], "contrasts": np.arange(5, 12, 0.5), "position_angles": 24}
    limit = numbers(data, spectrum=shape, **grid, **measurement)["grid_limit"].sel(noise="gaussian", sigma=5).item()

    def found(angle, contrast):
        cube = data["cube"] + spectral_planet(data, 4, angle, band_ratios(data, shape, contrast))
        tables = {"data": {**data, "cube": cube}, "injection": {"spectrum": shape}, "reduction": measurement}
        return hci.detect(tables, separation=4, position_angle=angle)["significance"].sel(noise="gaussian").item() > 5

    angles = np.arange(7, 360, 18)
    assert 0.25 <= np.mean([found(angle, limit) for angle in angles]) <= 0.75
    assert np.mean([found(angle, limit + 0.75) for angle in angles[::4]]) < 0.25


def test_the_search_finds_a_planet_where_it_is():
    data = spectral()
    data["cube"] += spectral_planet(data, 3.5, 70, 1e-3 * METHANE)
    found = hci.search(hci.reduce(hci.observation(**data, spectrum=METHANE), components=[3]))
    assert found["candidate_separation"].item() == pytest.approx(3.5, abs=0.15)
    assert found["candidate_position_angle"].item() == pytest.approx(70, abs=2)
