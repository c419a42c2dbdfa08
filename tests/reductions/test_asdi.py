"""ASDI's direct engine against a textbook, and its fast engine against the direct one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from simulated import BAND, METHANE

from hcitasks.imaging import simulation
from hcitasks.imaging.band import Band
from hcitasks.imaging.geometry import polar_pixels
from hcitasks.reductions import make_scene, pca, prepare
from hcitasks.reductions.scene import Reduction, Scene

FWHM = 3.6
RADIUS = polar_pixels(49)[0]


def made(frames=8, size=49, rotation=30, wavelengths=BAND, spectrum=None, hole=False, star=None, **reduction):
    data = simulation.simulate(frames, size, FWHM, rotation, wavelengths=wavelengths, star=star)
    shape = np.ones(len(wavelengths)) if spectrum is None else spectrum
    band = Band.of(wavelengths, data.psf * data.psf_scale, shape)
    good = np.ones((len(wavelengths), size, size), bool) & ~np.asarray(hole)
    star = star or ((size - 1) / 2,) * 2
    return make_scene(Reduction(**reduction), band, good, band.psf, angles=data.angles, star=star, fwhm=FWHM), data.cube


def engines(scene, cube, components):
    for engine in ("fast", "direct"):
        yield prepare(replace(scene, reduction=replace(scene.reduction, engine=engine)), cube, components, None)


def zoomed(frame, scale, degrees=0.0):
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    matrix = np.array([[c, -s], [s, c]]) / scale
    return ndimage.affine_transform(frame, matrix, 24 - matrix @ [24, 24], mode="mirror") / scale**2


def test_the_direct_engine_is_the_textbook():
    scene, cube = made(spectrum=METHANE, engine="direct")
    scales = np.repeat(BAND.max() / BAND, 8)
    data = np.array([zoomed(f, s).ravel() for f, s in zip(cube.reshape(-1, 49, 49).astype(float), scales, strict=True)])
    data -= data.mean(axis=0)
    top = np.linalg.svd(data, full_matrices=False)[2][:4]
    left = (data - data @ top.T @ top).reshape(-1, 49, 49)
    back = [zoomed(f, 1 / s, a) for f, s, a in zip(left, scales, np.tile(scene.angles, 5), strict=True)]
    expected = np.average(back, axis=0, weights=np.repeat(METHANE, 8))
    seen_by_all = RADIUS < 24 / 1.5
    residual = prepare(scene, cube, [4], None).reduce(0, 0, [0.0], [4])[0, 0]
    np.testing.assert_allclose(residual[seen_by_all], expected[seen_by_all], atol=1e-5 * expected.std())
    assert np.isnan(residual[24, 47])
    assert np.isfinite(residual[24, 42])


CASES = {
    "plain": {},
    "little rotation": {"rotation": 2},
    "a spectrum, off the middle": {"spectrum": METHANE, "star": (24.4, 23.6)},
    "a mask": {"mask_radius": 4.0},
    "holes": {"hole": (RADIUS > 21) | (polar_pixels(49, (22, 36))[0] < 3)},
    "median and filter": {"combine": "median", "high_pass": 9.0},
    "on a grid": pytest.param({"frames": 18, "wavelengths": np.linspace(1, 1.6, 10)}, marks=pytest.mark.slow),
}


@pytest.mark.parametrize("options", CASES.values(), ids=CASES)
def test_fast_is_direct(options):
    fast, direct = engines(*made(**options), [3, 12])
    for separation in (6.5, 16.0):
        ours, theirs = (engine.reduce(separation, 10, [0.158, 3e-4], [3, 12]) for engine in (fast, direct))
        np.testing.assert_array_equal(np.isnan(ours), np.isnan(theirs))
        ring = np.abs(RADIUS - separation) <= FWHM / 2
        error, rms = (np.sqrt(np.nanmean(image[..., ring] ** 2, axis=-1)) for image in (ours - theirs, theirs))
        assert (error < 0.02 * rms).all()


def test_each_channel_is_shown_and_they_add_up():
    pixels = np.flatnonzero((RADIUS > 8) & (RADIUS < 12))
    fluxes = 1e-3 * np.array([np.ones(5), METHANE])
    fast, direct = engines(*made(mask_radius=6.0), [4])
    ours, theirs = (engine.by_channel(pixels, 4)(10, 40, fluxes) for engine in (fast, direct))
    np.testing.assert_allclose(ours, theirs, atol=2e-3 * theirs.std())
    whole = direct.reduce(10, 40, [1e-3], [4]).ravel()[pixels]
    np.testing.assert_allclose(theirs[0].mean(axis=0), whole, atol=1e-5 * whole.std())


def test_a_hole_does_not_spread_with_the_magnification():
    ring = (RADIUS > 6) & (RADIUS < 8)
    whole, holed = (
        prepare(*made(hole=r > RADIUS), [3], None).reduce(0, 0, [0.0], [3])[0, 0, ring].std() for r in (0, 4)
    )
    assert holed < 1.3 * whole


def test_adi_is_the_weighted_mean_of_the_channels():
    scene, cube = made(spectrum=METHANE, spectral="adi")
    each = [
        pca.prepare(Scene.like(scene, good=scene.good[0], psf=psf), frames, [2], None).reduce(9, 50, [q * 1e-2], [2])
        for psf, frames, q in zip(scene.band.psfs, cube, scene.band.spectrum, strict=True)
    ]
    expected = np.average(each, axis=0, weights=METHANE)
    for engine in engines(scene, cube, [2]):
        np.testing.assert_allclose(engine.reduce(9, 50, [1e-2], [2]), expected, atol=0.02 * np.nanstd(expected))
