import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, stats
from simulated import star
from support import small

import hcitasks as hci
from hcitasks.imaging import geometry


def of_noise(cube):
    """Residuals of frames that hold nothing but the given noise, with a rotation too small to smear it."""
    data = {**small(len(cube), 61), "cube": cube, "angles": np.linspace(0, 1e-3, len(cube))}
    return hci.reduce(hci.observation(**data), algorithm="cadi")


@pytest.mark.parametrize("width", [1.0, 2.0])
def test_the_correlation_width_of_filtered_noise(width, recwarn):
    noise = np.random.default_rng(0).normal(size=(120, 61, 61))
    found = hci.diagnose(
        of_noise(ndimage.gaussian_filter(noise, width * 4.2 / 2.355 / np.sqrt(2), axes=(1, 2))), separations=[2, 4]
    )
    np.testing.assert_allclose(found["correlation_width"], width, rtol=0.08)
    assert any("not independent" in str(w.message) for w in recwarn) == (width > 1.5)
    assert found["psf_profile"].sel(lag=2) == pytest.approx(0.535, abs=0.02)  # an Airy pattern at 0.476 FWHM


@pytest.mark.parametrize("noise", ["gaussian", "laplace"])
def test_quantile_plots_prefer_the_true_noise(noise):
    residuals = of_noise(np.random.default_rng(0).normal(size=(24, 61, 61)))
    rng = np.random.default_rng(1)
    residuals["residual"].data = (rng.normal if noise == "gaussian" else rng.laplace)(size=(1, 61, 61))
    found = hci.diagnose(residuals, separations=[4, 6]).isel(n_components=0)
    assert (found["qq_r_squared"].idxmax("noise") == noise).all()
    pixels = residuals["residual"].values[0][np.abs(geometry.polar_pixels(61)[0] - 6 * 4.2) <= 2.1]
    fit = stats.pearsonr(np.sort(pixels), stats.norm.ppf((np.arange(len(pixels)) + 0.5) / len(pixels)))[0] ** 2
    assert found["qq_r_squared"].sel(noise="gaussian", separation=6) == pytest.approx(fit, abs=1e-9)
    assert found["shapiro_n"].values.tolist() == [25, 37]
    assert 0.2 < found["shapiro_power"][0] < found["shapiro_power"][1] < 0.5


def test_stim_is_the_mean_over_the_scatter_of_the_derotated_frames():
    data = small(30, planets=((3, 100, 5),))
    frames = data["cube"] - np.median(data["cube"], axis=0)
    derotated = np.array(
        [ndimage.rotate(f, -a, reshape=False, mode="mirror") for f, a in zip(frames, data["angles"], strict=True)]
    )
    found = hci.search(hci.reduce(hci.observation(**data), algorithm="cadi"))
    inside = geometry.inscribed(41)
    np.testing.assert_allclose(
        found["stim_map"].values[0, inside], (derotated.mean(axis=0) / derotated.std(axis=0))[inside], atol=1e-3
    )


def test_search_lists_each_planet_once():
    found = hci.search(hci.reduce(hci.observation(**small(60, 71, planets=((4, 100, 6), (6.5, 300, 7))))))
    positions = sorted(zip(found["candidate_separation"].values, found["candidate_position_angle"].values, strict=True))
    np.testing.assert_allclose(positions, [(4, 100), (6.5, 300)], rtol=0.02)


@pytest.mark.parametrize(
    "sources",
    [
        ((3, 60, 5), (3, 200, 5)),
        ((4, 10, 5.5), (4, 130, 5), (4.2, 250, 5.5)),
        ((5, 0, 4), (5, 90, 6), (5, 180, 6), (5, 270, 5)),
        ((3, 60, 1),),
        ((2, 300, 2),),
        ((5, 100, 2), (3, 280, 5)),
    ],
)
def test_sources_that_hide_themselves_or_each_other_are_found_once(sources):
    found = hci.search(hci.reduce(hci.observation(**small(40, 61, planets=sources))))
    positions = found["candidate_separation"].values * np.exp(1j * np.radians(found["candidate_position_angle"].values))
    true = [separation * np.exp(1j * np.radians(angle)) for separation, angle, _ in sources]
    assert len(positions) == len(true)
    assert (np.abs(positions[:, None] - true).min(axis=0) < 0.25).all()
    assert (found["candidate_significance"].sel(noise="gaussian").max("n_components") > 4.9).all()


@pytest.mark.parametrize("sources", [20, 70])
def test_peaks_that_are_left_untested_are_warned_of(sources, recwarn):
    image = 3.5 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(161, 161)), 1)  # of unit rms
    for i in range(sources):
        x, y = geometry.locate(161, 14 + 60 * i / sources, 137.5 * i)
        image += 12 * star(161, x, y, 2.5)
    image[~geometry.inscribed(161)] = np.nan
    residuals = xr.Dataset(
        {"residual": (("n_components", "y", "x"), image[None])}, {"n_components": [0]}, {"fwhm": 2.5}
    )
    found = hci.search(residuals, noise="gaussian", rotations=2, signal="fixed")
    warned = [str(warning.message) for warning in recwarn if "more than 50 peaks" in str(warning.message)]
    assert len(warned) == (found["untested_significance"].item() > 5) == (sources > 50)
    assert found.sizes["candidate"] == sources or warned
