"""A companion's contrast in each channel."""

import tomllib

import numpy as np
import pytest
from simulated import BAND, METHANE, spectral, spectral_planet
from support import write_run

import hcitasks as hci


def with_planet(ratios, **options):
    data = spectral(**options)
    return {**data, "cube": data["cube"] + spectral_planet(data, 3.5, 70, ratios), "angle_unit": "deg"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "rotation", "mode"), [(np.ones(5), 30, "asdi"), (METHANE, 30, "asdi"), (METHANE, 50, "adi")]
)
def test_the_spectrum_is_recovered_within_its_errors(shape, rotation, mode):
    ratios = 4e-3 * shape
    data = with_planet(ratios, rotation=rotation)
    fit = hci.fit({"data": data, "reduction": {"components": [3], "spectral": mode}}, 3.6, 72, trials=6)
    assert (abs(fit["channel_flux_ratio"] - ratios) < 3 * fit["channel_flux_ratio_error"]).all()
    assert (fit["channel_flux_ratio_error"] < 0.15 * ratios.mean()).all()
    band = -2.5 * np.log10(np.average(ratios, weights=data["psf"].sum(axis=(1, 2))))
    for name, value in (("separation", 3.5), ("position_angle", 70), ("contrast", band)):
        assert abs(fit[name] - value) < 3 * fit[f"{name}_error"]


@pytest.mark.slow
def test_a_bright_companion_that_the_components_absorb():
    ratios = 0.1 * METHANE
    fit = hci.fit({"data": with_planet(ratios, rotation=0), "reduction": {"components": [3]}}, 3.6, 72, trials=2)
    np.testing.assert_allclose(fit["channel_flux_ratio"], ratios, atol=0.01 * ratios.mean())


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 19])
def test_a_faint_companion_on_a_speckle_that_only_the_components_remove(seed):
    shape = np.array([0.3, 0.7, 0.2, 0.9, 0.6, 0.2, 0.7, 0.5])
    band = np.linspace(0.96, 1.63, 8)
    data = hci.simulate(12, 71, rotation=25, planets=[(3.5, 70, 8)], wavelengths=band, spectrum=shape, seed=seed)
    fit = hci.fit({"data": data, "reduction": {"components": [10]}}, "14.7 px", 71, trials=2)
    x = fit["separation"] * fit.attrs["fwhm"] * np.exp(1j * np.radians(fit["position_angle"] - 70))
    assert abs(x - 14.7) < 0.2
    assert np.std(fit["channel_flux_ratio"] / 10**-3.2 - shape / shape.mean()) < 0.1


def test_what_is_printed_removes_the_companion(tmp_path, cli):
    data = {**with_planet(4e-2 * METHANE[:4], wavelengths=BAND[:4], frames=4, size=41), "channels": [0, 1, 3]}
    run = write_run(tmp_path, data, reduction={"components": [2]})
    printed = cli("fit", run, "--separation", 3.5, "--position-angle", 71, "--trials", 2)[1]
    contrasts = tomllib.loads(printed)["data"]["companions"][0]["contrast"]
    np.testing.assert_allclose(contrasts, -2.5 * np.log10(4e-2 * METHANE[:4] * [1, 1, np.nan, 1]), atol=0.1)
    run.write_text(run.read_text() + printed)
    assert hci.detect(run, separation=3.5, position_angle=70)["significance"].max() < 3
