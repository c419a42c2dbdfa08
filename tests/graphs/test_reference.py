"""beta Pictoris against applefy's numbers and the published planet."""

import json
import tomllib

import numpy as np
import pytest
from astropy.io import fits
from support import BETAPIC, SHARED, needs_shared

import hcitasks as hci

pytestmark = [needs_shared, pytest.mark.xdist_group("beta Pic reference")]


@pytest.fixture(scope="module")
def residuals(betapic):
    return hci.reduce(betapic, **tomllib.loads(BETAPIC.read_text())["injection"]).compute()


@pytest.fixture(scope="module")
def with_planet():
    data = tomllib.loads(BETAPIC.read_text())["data"]
    return {
        "data": data | {name: BETAPIC.parent / data[name] for name in ("cube", "angles", "psf")} | {"companions": []}
    }


@pytest.mark.parametrize("mode", ["pixel/fixed", "aperture/fixed", "pixel/fit"])
def test_applefy(residuals, mode):
    expected = json.loads((SHARED / "reference" / "betapic_applefy.json").read_text())[mode]
    expected = {name: np.array(values, float) for name, values in expected.items()}
    photometry, signal = mode.split("/")
    options = {"photometry": photometry, "signal": signal, "noise": "gaussian", "sigma": 5}
    grid, curve = (step(residuals, **options).compute().squeeze() for step in (hci.contrast_grid, hci.contrast_curve))
    tolerances = (0.06, 0.03) if signal == "fixed" else (0.3, 0.3)
    for ours, tolerance in zip((grid["grid_limit"], curve["analytic_limit"]), tolerances, strict=True):
        np.testing.assert_allclose(ours, expected[ours.name], atol=tolerance, rtol=0)
    if signal == "fixed":
        low = expected["significance"] < 8
        np.testing.assert_allclose(grid["significance"].values[low], expected["significance"][low], atol=0.2, rtol=0)
        np.testing.assert_allclose(grid["throughput"], expected["throughput"], atol=0.01, rtol=0)
        assert grid.attrs["stellar_flux"] == pytest.approx(expected["stellar_flux"], rel=1e-3)


def test_planet_free_residuals(residuals):
    ours, theirs = residuals["residual"].values, fits.getdata(SHARED / "reference" / "betapic_applefy.fits")
    assert (np.nanstd(ours - theirs, axis=(1, 2)) < 0.1 * np.nanstd(ours, axis=(1, 2))).all()


def test_planet_b_is_the_only_candidate_and_lies_where_it_was_published(with_planet):
    found = hci.search(hci.reduce(hci.open_observation(with_planet)))
    assert found["candidate_separation"].values * 4.6 * 27.19 == pytest.approx([452], abs=10)
    assert found["candidate_position_angle"].values == pytest.approx([211.2], abs=1.5)
    test = hci.detect(with_planet, "452 mas", 211.2)
    assert (test["significance"].sel(noise="gaussian") > 5).all()
    assert (test["significance"].sel(noise="laplace") < test["significance"].sel(noise="gaussian")).all()


def test_nothing_is_detected_once_it_is_removed(residuals):
    assert hci.search(residuals).sizes["candidate"] == 0
    with pytest.warns(hci.DataWarning, match="was removed at this position"):
        assert (hci.detect(BETAPIC, "452 mas", 211.2)["significance"] < 2).all()


@pytest.mark.slow
def test_fit_of_planet_b():
    fit = hci.fit(BETAPIC, "440 mas", 214, trials=4)
    assert float(fit["separation"]) * 4.6 * 27.19 == pytest.approx(453, abs=9)
    assert float(fit["position_angle"]) == pytest.approx(210.5, abs=1)
    assert float(fit["contrast"]) == pytest.approx(7.64, abs=0.13)


@pytest.mark.report
@pytest.mark.slow
def test_the_page_is_small(tmp_path):
    hci.run(BETAPIC, tmp_path)
    assert (tmp_path / "report.html").stat().st_size < 10e6
