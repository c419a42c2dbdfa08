"""A flawed PSF gives the clean one's stellar flux, or a warning that names the flaw."""

import re

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage, optimize, special
from simulated import KINDS, clean, star
from support import SHARED, needs_shared, small

import hcitasks as hci
from hcitasks.imaging import psf as psf_fitting


def peak_and_warnings(psf, **keys):
    observation = hci.observation(**{**small(), "psf": psf, "psf_scale": 1e7, **keys})
    return float(observation["psf"].max()) / 1e7, observation.attrs["warnings"]


@pytest.mark.parametrize(
    "kind", ["airy", *(pytest.param(kind, marks=pytest.mark.slow) for kind in KINDS if kind != "airy")]
)
@pytest.mark.parametrize(
    ("pixel", "factor"), [((15, 15), 1.5), ((15, 15), 0), ((15, 15), np.nan), ((16, 15), 0.5), ((14, 16), 30)]
)
def test_a_bad_pixel_in_the_core_is_repaired(kind, pixel, factor):
    psf = star(31, 15.2, 14.9, 4.5, kind) + np.random.default_rng(0).normal(0, 1e-3, (31, 31))
    psf[pixel] *= factor
    peak, warnings = peak_and_warnings(psf)
    assert peak == pytest.approx(1, abs=0.04)
    assert re.search("Repaired 1 |1 NaN pixel", warnings)


def test_hot_pixels_in_the_wings_are_repaired():
    psf = star(41, 20, 20)
    psf[[3, 3, 30, 12], [8, 9, 33, 27]] = [5, 2, 0.5, 40]
    observation = hci.observation(**{**small(), "psf": psf, "psf_scale": 1e7})
    np.testing.assert_allclose(observation["psf"] / 1e7, star(41, 20, 20), atol=0.01)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("level", "fwhm", "shift"), [(0.5, 4.2, 0), (0.5, 3.5, 0.4), (0.7, 6, 0.3), (0.15, 3, 0.5)])
def test_a_clipped_psf_is_named_after_flat_fielding_and_recentring(kind, level, fwhm, shift):
    psf = np.minimum(star(41, 20, 20, fwhm, kind), level) * np.random.default_rng(0).normal(1, 0.02, (41, 41))
    assert "looks saturated" in peak_and_warnings(ndimage.shift(psf, shift))[1]


@pytest.mark.parametrize("value", [np.nan, 0])
@pytest.mark.parametrize("level", [0.8, 0.4])
def test_a_hollow_core_is_named(value, level):
    psf = star(31, 15, 15, 4.2, "airy")
    assert "looks saturated" in peak_and_warnings(np.where(psf > level, value, psf))[1]


def test_a_stellar_flux_below_zero_is_refused():
    psf = star(31, 15, 15)
    with pytest.raises(hci.InputError, match=r"below zero.*unsaturated"):
        peak_and_warnings(np.where(psf > 0.6, -0.3, psf))


@pytest.mark.parametrize("spread", [1.2, 14])
def test_a_stack_is_aligned_and_its_blank_images_dropped(spread):
    rng = np.random.default_rng(0)
    stack = np.array([star(61, *rng.uniform(30 - spread, 30 + spread, 2), 4.2, "airy") for _ in range(7)])
    stack[[0, 2, 3, 5]] *= np.array([0, 0, np.nan, 0])[:, None, None]
    stack[[1, 2, 4, 6]] += rng.normal(0, 1e-3, (4, 61, 61))
    peak, warnings = peak_and_warnings(stack)
    assert peak == pytest.approx(1, abs=0.01)
    assert warnings.endswith("were dropped: 0, 2, 3, 5.")


def test_channels_are_matched():
    psfs = np.array([2.5 * small()["psf"], small()["psf"]])
    assert peak_and_warnings(psfs, channel=1) == (pytest.approx(1), "")
    assert "set channel" in peak_and_warnings(psfs)[1]
    with pytest.raises(hci.InputError, match="2 wavelength channels, but the cube has 3"):
        peak_and_warnings(psfs, channel=1, cube=np.array([small()["cube"]] * 3))


def test_an_undersampled_psf_is_pointed_out_and_left_alone():
    peak, warnings = peak_and_warnings(star(21, 10, 10, 1.4, "airy"), fwhm=1.4)
    assert peak == pytest.approx(1)
    assert "undersampled" in warnings
    assert "Repaired" not in warnings


@needs_shared
@pytest.mark.parametrize("step", [13, pytest.param(1, marks=pytest.mark.slow)])
def test_real_psfs_earn_no_new_warning(step):
    psfs = SHARED / "data" / "v471tau" / "sphere_v471tau_psf.fits"
    for channel in range(0, 39, step):
        assert peak_and_warnings(psfs, channel=channel, fwhm="gaussian", psf_background=0)[1] == ""


@pytest.mark.parametrize("seeds", [range(6), pytest.param(range(6, 60), marks=pytest.mark.slow)], ids=str)
def test_clean_observations_earn_no_warning(seeds):
    """`make bench ARGS=quiet` counts on many more."""
    warnings = [hci.observation(**clean(seed), psf_background=0).attrs["warnings"] for seed in seeds]
    assert list(filter(None, warnings)) == []


def obstructed_airy(radius):
    """The pattern of an aperture with Keck's obstruction, whose core is about 5 px wide."""
    u, inner = np.pi * radius / 5.2 + 1e-9, 0.24
    return (2 * (special.j1(u) - inner * special.j1(inner * u)) / u / (1 - inner**2)) ** 2


def ringed(boost, halo):
    """A noisy PSF whose rings are ``boost`` times too bright and lie on a halo, and its true FWHM."""

    def profile(radius):
        rings = np.where(radius > 6, boost, 1)
        return obstructed_airy(radius) * rings + halo * np.exp2(-((radius / 9) ** 2))

    y, x = np.indices((41, 41))
    image = profile(np.hypot(x - 20.2, y - 19.7)) + np.random.default_rng(0).normal(0, 0.005, x.shape)
    return image, 2 * optimize.brentq(lambda radius: profile(radius) - profile(0) / 2, 0, 5)


RINGS = [(15, 0), (6, 0.2), (4, 0.3)]


# A Moffat's wings take up the middle case's ring, so that fit is not misled and stays whole.
@pytest.mark.parametrize(
    ("boost", "halo", "model"), [*((*ring, "gaussian") for ring in RINGS), *((*ring, "moffat") for ring in RINGS[::2])]
)
def test_the_core_is_fitted_inside_a_strong_ring(boost, halo, model):
    psf, fwhm = ringed(boost, halo)
    observation = hci.observation(**{**small(), "psf": psf, "psf_scale": 1e7, "fwhm": model})
    assert observation.attrs["fwhm"] == pytest.approx(fwhm, rel=0.06)


@pytest.mark.parametrize(("boost", "halo"), RINGS)
def test_the_true_fwhm_of_a_psf_with_a_strong_ring_earns_no_warning(boost, halo):
    psf, fwhm = ringed(boost, halo)
    assert peak_and_warnings(psf, fwhm=fwhm)[1] == ""


def assert_fitted_whole(images, monkeypatch):
    """Assert that the fits equal, bit for bit, those that never look at the core alone."""
    cases = [(image, model) for image in images for model in ("gaussian", "moffat")]
    fitted = [psf_fitting.fit_psf(*case) for case in cases]
    monkeypatch.setattr(psf_fitting, "_core_instead", lambda *_: None)
    assert fitted == [psf_fitting.fit_psf(*case) for case in cases]


@pytest.mark.parametrize("kind", KINDS)
def test_ordinary_psfs_are_fitted_whole(kind, monkeypatch):
    noise = np.random.default_rng(0).normal(size=(31, 31))
    images = [star(31, 15.3, 14.6, fwhm, kind) + level * noise for fwhm in (2, 3, 7) for level in (0.001, 0.08)]
    assert_fitted_whole(images, monkeypatch)


@needs_shared
def test_real_psfs_are_fitted_whole(monkeypatch):
    beta_pic = fits.getdata(SHARED / "data" / "betapic" / "psf.fits")
    v471_tau = fits.getdata(SHARED / "data" / "v471tau" / "sphere_v471tau_psf.fits")
    assert_fitted_whole([image.astype(float) for image in (beta_pic, *v471_tau[::3])], monkeypatch)
