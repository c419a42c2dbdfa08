"""The fast engine against the direct one, above all where shortcuts break."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import numbers, small

import hcitasks as hci
from hcitasks.graphs.observation_graph import scene_of
from hcitasks.imaging import geometry, simulation
from hcitasks.reductions import pca
from hcitasks.reductions.fast import eigen, polar
from hcitasks.reductions.fast.fast_pca import FastPca
from hcitasks.reductions.scene import Reduction


def assert_engines_agree(observation, **settings):
    settings = {"separations": [1, 3], "contrasts": [2, 5, 7, 9, 12], "position_angles": [40], **settings}
    fast, direct = (numbers(observation, engine=engine, **settings) for engine in ("fast", "direct"))
    side, fwhm = fast.sizes["x"], fast.attrs["fwhm"]
    radius = geometry.polar_pixels(side)[0]
    judged = (radius >= fwhm) & (radius <= geometry.middle(side) - fwhm) & np.isfinite(direct["residual"].values[0])
    noise = direct["residual"].values[:, judged].std(axis=1)
    assert ((fast["residual"] - direct["residual"]).values[:, judged].std(axis=1) < 0.02 * noise).all()
    for separation in direct["separation"].values:
        ring = (np.abs(radius - separation * fwhm) <= fwhm / 2) & np.isfinite(direct["residual"].values[0])
        for pixels in (judged, ring):
            ours, exact = (
                one["planet_residual"].sel(separation=separation).values[..., pixels] for one in (fast, direct)
            )
            error = np.sqrt(np.mean((ours - exact) ** 2, axis=-1))
            # A quarter of the peak is about the rms of pure noise, and more than it only where the planet dominates.
            assert (error < 0.02 * np.maximum(exact.std(axis=-1), np.abs(exact).max(axis=-1) / 4)).all()
    low = np.abs(direct["planet_significance"].values) < 8
    assert low.any()
    np.testing.assert_allclose(
        fast["planet_significance"].values[low], direct["planet_significance"].values[low], atol=0.05, rtol=0
    )
    for name in ("grid_limit", "analytic_limit"):
        np.testing.assert_allclose(fast[name], direct[name], atol=0.02, rtol=0)


def off_centre(frames, size, star, **options):
    made = simulation.simulate(frames, size, star=star, **options)
    return {"cube": made.cube, "angles": made.angles, "psf": made.psf, "psf_scale": made.psf_scale, "star_center": star}


def white(frames=150):
    return {**small(frames), "cube": np.random.default_rng(0).normal(0, 300, (frames, 41, 41))}


def flat_spectrum():
    data = white()
    u, _, v = np.linalg.svd(
        data["cube"].reshape(150, -1) - data["cube"].reshape(150, -1).mean(axis=0), full_matrices=False
    )
    singular = 1e4 * np.r_[1 + 1e-3 * np.linspace(1, 0, 149), 0]
    return {**data, "cube": ((u * singular) @ v).reshape(150, 41, 41)}


def repeated_frames():
    data = small(75)
    return {**data, "cube": data["cube"].repeat(2, axis=0), "angles": np.linspace(-40, 40, 150)}


def dimmed(frames, size):
    """Under passing clouds, behind a four-quadrant mask."""
    offsets = np.abs(np.indices((size, size)) - size // 2).min(axis=0)
    flux = np.random.default_rng(0).uniform(0.2, 1, frames)
    return {**small(frames, size), "frame_flux": flux, "transmission": 1 - np.exp(-(offsets**2) / 4)}


def holed(data):
    """With a dead block, and dead pixels everywhere."""
    data["cube"][:, 5:10, 22:30] = np.nan
    data["cube"][:, np.random.default_rng(0).random(data["cube"].shape[1:]) < 0.02] = 0
    return data


CASES = {
    "many components": (lambda: small(200, rotation=15), {"components": [2, 40, 90], "separations": [1, 3.7]}),
    "clouds": (lambda: {**dimmed(150, 41), "transmission": None}, {}),
    "clouds and a map": (lambda: dimmed(150, 41), {}),
    "clouds and a map on more frames than pixels": (
        lambda: dimmed(700, 23),
        {"separations": [1.5], "contrasts": [2, 7]},
    ),
    "odd": (lambda: small(160), {"components": [1, 8, 20]}),
    "even": (lambda: small(40, 42), {}),
    "star between pixels": (lambda: off_centre(40, 45, (21.3, 22.6)), {}),
    "nearly as many components as frames": (lambda: small(24), {"components": [15, 22]}),
    "little rotation": (lambda: small(40, rotation=3), {}),
    "little rotation in white noise": (lambda: {**white(40), "angles": np.linspace(0, 2, 40)}, {}),
    "a full rotation": (lambda: {**small(150), "angles": np.linspace(0, 357, 150)}, {}),
    "two roll angles": (lambda: {**small(40), "angles": np.repeat([0.0, 25], 20)}, {}),
    "more frames than pixels": (lambda: small(700, 23), {"separations": [1, 1.5], "contrasts": [2, 7, 11]}),
    "white noise": (white, {}),
    "flat spectrum": (flat_spectrum, {}),
    "repeated frames": (repeated_frames, {}),
    "undersampled": (lambda: small(40, 31, fwhm=2.2), {}),
    "mask and filter": (lambda: small(40), {"mask_radius": 0.8, "high_pass": 3, "separations": [1.5, 3]}),
    "median": (lambda: small(24), {"combine": "median"}),
    "cadi": (lambda: small(24), {"algorithm": "cadi"}),
    "matched": (lambda: small(20, 37), {"algorithm": "matched"}),
    "matched, more frames than a patch has pixels": (lambda: small(40, 27, fwhm=2.4), {"algorithm": "matched"}),
    "matched, dimmed, masked and filtered": (
        lambda: holed(dimmed(12, 37)),
        {"algorithm": "matched", "mask_radius": 0.4, "high_pass": 3, "separations": [2, 3]},
    ),
    "matched, median": (lambda: holed(off_centre(11, 38, (18.3, 18.9))), {"algorithm": "matched", "combine": "median"}),
    "annular": (lambda: small(30), {"algorithm": "annular"}),
    "annular with small libraries": (
        lambda: small(30),
        {"algorithm": "annular", "library_size": 8, "components": [2, 12]},
    ),
    "rdi": (lambda: {**small(24), "reference": small(20, seed=1)["cube"]}, {"algorithm": "rdi"}),
}


#: Each of these takes the same route through the code as a quick case, with other data.
SLOW_CASES = {
    "clouds",
    "a full rotation",
    "more frames than pixels",
    "flat spectrum",
    "repeated frames",
    "little rotation",
    "matched, more frames than a patch has pixels",
}


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=pytest.mark.slow) if case in SLOW_CASES else case for case in CASES]
)
def test_simulated(case):
    data, settings = CASES[case]
    assert_engines_agree(hci.observation(**data()), **settings)


@pytest.mark.slow
def test_beta_pic(betapic):
    assert_engines_agree(
        betapic, separations=[1, 2, 4, 9.5], components=[5, 20, 30, 58], contrasts=[2, 4, 6, 8, 10, 12]
    )


def takes_polar_grid(observation):
    (scene,) = scene_of(observation, Reduction()).channels
    return isinstance(pca.prepare(scene, observation["cube"].values, [5], None), FastPca)


@pytest.mark.parametrize(
    "case", ["odd", "more frames than pixels", "flat spectrum", "a full rotation", "clouds and a map"]
)
def test_the_hard_cases_do_take_the_shortcuts(case):
    data, _ = CASES[case]
    assert takes_polar_grid(hci.observation(**data()))


def test_a_polar_grid_that_fails_its_own_check_is_not_used(monkeypatch):
    monkeypatch.setattr(polar, "RING_STEPS", (1.0,))
    observation = hci.observation(**white(40))
    assert not takes_polar_grid(observation)
    assert_engines_agree(observation)


@given(st.integers(0, 999), st.floats(-3, 2), st.sampled_from([0.01, 0.5, 2.0]))
def test_leading_vectors_span_what_a_full_decomposition_gives(seed, log_strength, slope):
    rng, cuts = np.random.default_rng(seed), np.array([3, 10, 20])
    diagonal, a = np.arange(1.0, 261) ** -slope, np.linalg.qr(rng.normal(size=(260, 9)))[0]
    strength = 10**log_strength * 0.5 ** np.arange(9)
    w = np.sqrt(diagonal)[:, None] * rng.normal(0, 0.05, (260, 9)) * strength + 0.5 * strength**2 * a
    ours, exact = (
        eigen.leading_vectors(diagonal, a, w, strength, cuts),
        np.linalg.eigh(np.diag(diagonal) + a @ w.T + w @ a.T)[1],
    )
    for cut in cuts:
        assert np.linalg.norm(exact[:, :-cut].T @ ours[:, :cut], 2) < 1e-3


@pytest.mark.parametrize("engine", ["fast", "direct"])
def test_a_planet_of_zero_flux_gives_the_planet_free_residual(engine):
    dark = {"separation_fwhm": [0, 9], "transmission": [0, 0]}
    for data, contrast in ((small(150), 99), ({**small(), "transmission": dark}, 5)):
        residuals = hci.reduce(
            hci.observation(**data), separations=2, contrasts=contrast, position_angles=1, engine=engine
        ).compute()
        scale = float(residuals["residual"].std())
        np.testing.assert_allclose(residuals["planet_residual"].squeeze(), residuals["residual"], atol=2e-5 * scale)
