"""Residuals on a ring alone, against the direct engine's whole images."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import hcitasks as hci
from hcitasks.graphs.observation_graph import scene_of
from hcitasks.graphs.tasks.residual_tasks import decompose, nulls, residual
from hcitasks.imaging import patches
from hcitasks.imaging.dimming import Dimming
from hcitasks.reductions.combiner import Combiner
from hcitasks.reductions.scene import Reduction
from hcitasks.statistics import footprint
from hcitasks.statistics.t_statistic import Measurement, source_test

MATCHED = {"patch_radius": 6, "tile_width": 3, "time_floor": 0.3, "patch_floor": 0.02, "ring_share": 0.5}
ANNULAR = {"annulus_width": 6.0, "rotation_threshold": 2.0, "library_size": 200}


@pytest.mark.parametrize("combine", ["mean", "median"])
@pytest.mark.parametrize(
    ("algorithm", "is_irregular"),
    [
        *itertools.product(["pca", "cadi", "annular", "rdi"], [False, True]),
        pytest.param("matched", False, marks=pytest.mark.slow),
        ("matched", True),
    ],
)
def test_a_ring_is_the_direct_engines(algorithm, combine, is_irregular, monkeypatch):
    side = 64 if is_irregular else 61
    observation = hci.observation(**hci.simulate(12, side, seed=3))
    reference = hci.simulate(9, side, seed=4)["cube"][:, : observation.sizes["y"], : observation.sizes["x"]]
    mask_radius, high_pass = (5.0, 7.0) if is_irregular else (0.0, None)
    reduction = Reduction(algorithm, "fast", combine, mask_radius, high_pass, ANNULAR | MATCHED)
    scene = replace(scene_of(observation, reduction), by_rings=True)
    if is_irregular:
        good = scene.good.copy()
        good[40:46, 8:30] = False
        dimming = Dimming(np.linspace(0.5, 1.1, 12), (np.array([0, 30.0]), np.array([0.2, 1])))
        scene = replace(scene, good=good, dimming=dimming, star=(scene.star[0] + 0.3, scene.star[1] - 0.2))
    components = [0] if algorithm in ("cadi", "matched") else [2, 5]
    cube, fluxes, angles = observation["cube"].values, [0.15, 1e-4], [20.0, 250.0]
    fast = decompose(scene, components, cube, reference)
    direct = decompose(replace(scene, reduction=replace(reduction, engine="direct")), components, cube, reference)
    monkeypatch.setattr(Combiner, "combine_planets", None)  # no whole image may be made
    for separation in (9.0, 26.0):
        pixels = footprint.pixels(scene.side, scene.fwhm, separation, angles[0])
        got, expected = (r.reduce_on(pixels, separation, angles, fluxes, components) for r in (fast, direct))
        np.testing.assert_array_equal(np.isnan(got), np.isnan(expected))
        error = np.sqrt(np.nanmean((got - expected) ** 2, axis=-1) / np.nanmean(expected**2, axis=-1))
        assert error.max() < (0.02 if algorithm == "annular" else 2e-3)


@pytest.mark.parametrize("seed", range(30))
def test_a_footprint_holds_all_that_a_test_reads(seed):
    rng = np.random.default_rng(seed)
    side, fwhm = int(rng.integers(70, 90)), rng.uniform(2, 7)
    photometry, signal = str(rng.choice(["pixel", "aperture"])), str(rng.choice(["fit", "peak", "fixed"]))
    measurement = Measurement(fwhm, photometry, signal)
    measurement = replace(measurement, search=footprint.reach(fwhm) - 1.001 - measurement.radius)
    assert footprint.covers(measurement, fwhm)
    position = rng.uniform(fwhm, side / 2 - fwhm), rng.uniform(0, 360)
    images = rng.normal(size=(5, side, side))
    pixels = footprint.pixels(side, fwhm, *position)
    assert len(pixels) <= footprint.most_pixels(side, fwhm, position[0])
    patch = patches.Patch(side, pixels, images.reshape(5, -1)[:, pixels])
    np.testing.assert_allclose(
        source_test(patch, *position, measurement).t, source_test(images, *position, measurement).t, rtol=1e-9
    )


@pytest.mark.parametrize("algorithm", ["pca", "cadi", "annular", "rdi"])
def test_planet_free_images_in_strips_are_the_direct_engines(algorithm, monkeypatch):
    monkeypatch.setattr("hcitasks.reductions.fast.rings._STRIP_PIXELS", 900)
    observation = hci.observation(**hci.simulate(12, 64, seed=3))
    cube, components = observation["cube"].values, [0] if algorithm == "cadi" else [2, 5]
    scene = scene_of(observation, Reduction(algorithm, mask_radius=5.0, options=ANNULAR))
    good = scene.good.copy()
    good[..., 40:46, 8:30] = False
    scene = replace(scene, good=good, by_rings=True, star=(scene.star[0] + 0.3, scene.star[1] - 0.2))
    fast, direct = (
        decompose(replace(scene, reduction=replace(scene.reduction, engine=engine)), components, cube, cube[:9, ::-1])
        for engine in ("fast", "direct")
    )
    expected = residual(direct, components), nulls(direct, cube, components)
    monkeypatch.setattr(Combiner, "combine_all", None)
    for got, exact in zip((residual(fast, components), nulls(fast, cube, components)), expected, strict=True):
        np.testing.assert_allclose(got, exact, atol=2e-3 * np.nanstd(exact))
