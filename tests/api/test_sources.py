import importlib.util
import json
import tomllib

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from scipy import stats
from support import SHARED, small, write_run

import hcitasks as hci


def test_detect_as_json(finished, cli):
    status, out, _ = cli(
        "detect", finished.with_name("run.toml"), "--separation", "336 mas", "--position-angle", -240, "--json"
    )
    records = json.loads(out)
    assert status == 0
    assert [(r["noise"], r["n_components"]) for r in records] == [
        ("gaussian", 2),
        ("gaussian", 5),
        ("laplace", 2),
        ("laplace", 5),
    ]
    for r in records:
        assert r["significance_min"] < r["significance"] < r["significance_max"]
        assert r["t_mad"] > 0
        assert r["fpf"] == pytest.approx(stats.norm.sf(r["significance"]))
        assert r["significance"] == pytest.approx(hci.significance(r["t"], int(r["n_noise"]), r["noise"]), abs=0.25)
        assert (r["fitted_separation"], r["fitted_position_angle"]) == pytest.approx((4, 120), rel=0.02)
    assert records[1]["significance"] > 5


def test_detect_on_another_tools_image(finished, tmp_path, cli):
    results = xr.load_dataset(finished / "results.nc")
    expected = hci.detect(results, 4, 120).sel(n_components=5)
    fits.writeto(tmp_path / "r.fits", np.pad(results["residual"].fillna(0).values[1], ((1, 0), (4, 9))))
    place = ("--separation", 4, "--position-angle", 120)
    records = json.loads(
        cli("detect", tmp_path / "r.fits", *place, "--fwhm", 4.2, "--star-center", 29, 26, "--json")[1]
    )
    assert [r["significance"] for r in records] == pytest.approx(expected["significance"].values.tolist())
    assert "laplace" in cli("detect", tmp_path / "r.fits", *place, "--fwhm", 4.2, "--star-center", 29, 26)[1]
    assert "Give fwhm" in cli("detect", tmp_path / "r.fits", *place)[2]


def test_detect_with_the_star_between_pixels():
    rows, columns = np.indices((40, 40))
    image = np.exp2(-((columns - 19.3) ** 2 + (rows - 31.8) ** 2) / 4) + np.random.default_rng(0).normal(
        0, 1e-3, (40, 40)
    )
    test = hci.detect(image, "12 px", 0.5, fwhm=4, star_center=(19.3, 19.8)).squeeze()
    assert (
        float(test["fitted_separation"]),
        np.sin(np.radians(float(test["fitted_position_angle"]))),
    ) == pytest.approx((3, 0), abs=2e-3)


@pytest.mark.slow
def test_fit_recovers_planets_within_its_errors():
    scores = []
    for seed, planet in enumerate([(3, 40, 5.5), (4, 359.5, 6.5), (4.5, 200, 5.0), (3.5, 290, 6.0)]):
        data = small(40, 55, planets=(planet,), seed=seed)
        fit = hci.fit({"data": data}, planet[0] + 0.2, planet[1] + 3, n_components=5, trials=8)
        misses = [
            float(fit[name]) - true
            for name, true in zip(("separation", "position_angle", "contrast"), planet, strict=True)
        ]
        misses[1] = (misses[1] + 180) % 360 - 180
        errors = [float(fit[f"{name}_error"]) for name in ("separation", "position_angle", "contrast")]
        assert np.less(errors, [0.1, 2, 0.3]).all()
        scores += np.divide(misses, errors).tolist()
    assert np.abs(scores).max() < 3.5
    assert 0.4 < np.std(scores) < 1.8


def test_the_fitted_table_removes_the_planet(tmp_path, cli):
    data = {**small(40, 51, planets=((4, 120, 6),)), "transmission": {"separation_px": [0], "transmission": [0.5]}}
    run = write_run(tmp_path, data)
    status, out, _ = cli("fit", run, "--separation", 4.1, "--position-angle", 118, "--trials", 2)
    assert status == 0
    assert tomllib.loads(out)["data"]["companions"][0]["contrast"] == pytest.approx(5.25, abs=0.25)
    run.write_text(run.read_text() + out)
    assert (hci.detect(run, 4, 120)["significance"] < 2).all()


@pytest.mark.parametrize("start", [(3.25, 60), (2.6, 64), (3, 51)])
def test_a_bright_binary_is_fitted_from_any_start(start):
    fit = hci.fit({"data": small(30, 45, planets=((3, 60, 2),))}, *start, n_components=8, trials=2)
    assert [float(fit[name]) for name in ("separation", "position_angle", "contrast")] == pytest.approx(
        [3, 60, 2], rel=3e-3
    )


def test_a_fit_that_leaves_much_says_so():
    data = {**small(30, 45, planets=((3, 60, 2), (3.6, 64, 2.5))), "fwhm": 4.2}  # too close to be told apart
    with pytest.warns(hci.DataWarning, match="The fit leaves"):
        hci.fit({"data": data}, 3, 60, n_components=2, trials=2)


def test_two_sources_that_overlap_are_fitted_together():
    data = small(30, 51, planets=((4, 60, 4), (4, 77, 5)))  # 1.2 FWHM apart
    with pytest.warns(hci.DataWarning, match=r"position_angle = 7[67].* contrast = (4\.9|5\.0)"):
        fit = hci.fit({"data": data}, 4, 60, n_components=5)
    assert float(fit["contrast"]) == pytest.approx(4, abs=0.03)
    assert float(fit["position_angle"]) == pytest.approx(60, abs=0.15)


def test_trials_avoid_a_bar_mask():
    data = small(30, 51, planets=((4, 120, 4),))
    free = hci.fit({"data": data}, 4, 120, n_components=2)
    # The bar lies along the y axis of the frames, which the source never crosses.
    bar = np.ones((51, 51))
    bar[:, 22:29] = 1e-3
    barred = hci.fit({"data": {**data, "transmission": bar}}, 4, 120, n_components=2)
    assert float(barred["contrast"]) == pytest.approx(4, abs=0.05)
    assert 0.5 < barred["contrast_error"] / free["contrast_error"] < 2


@pytest.fixture(scope="module")
def optics(shared):
    pytest.importorskip("hcipy")
    spec = importlib.util.spec_from_file_location("optics", SHARED / "optics.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.mark.slow
def test_a_bright_propagated_planet_near_the_star_is_fitted_within_its_errors(optics):
    fit = hci.fit({"data": optics.Night(2042, "calm", centred=True).data([(8.639, 200.548, 4.628)])}, "8.6 px", 200)
    truth = {"separation": 8.639 / fit.attrs["fwhm"], "position_angle": 200.548, "contrast": 4.628}
    for name, largest in zip(truth, (0.1, 0.5, 0.06), strict=True):
        assert abs(fit[name] - truth[name]) < 3 * fit[f"{name}_error"] < 3 * largest


@pytest.mark.slow
def test_a_planet_at_the_edge_of_the_coronagraph_gets_a_warning(optics):
    with pytest.warns(hci.DataWarning, match="The mask distorts it"):
        fit = hci.fit({"data": optics.Night(1, "calm", centred=True).data([(5.5, 100, 4)])}, "6 px", 100)
    assert abs(fit["separation"] - 5.5 / fit.attrs["fwhm"]) < 2 * fit["separation_error"]
