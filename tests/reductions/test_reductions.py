"""Each algorithm against its definition, written again with other tools."""

import numpy as np
import pytest
from scipy import ndimage
from support import numbers, small

import hcitasks as hci
from hcitasks.imaging import geometry, simulation

RADIUS = geometry.polar_pixels(41)[0]


def combined(frames, angles, combine=np.mean):
    return combine(
        [
            ndimage.rotate(frame, -angle, reshape=False, mode="mirror")
            for frame, angle in zip(frames, angles, strict=True)
        ],
        axis=0,
    )


def left_by(library, frames, n_components):
    top = np.linalg.svd(library.reshape(len(library), -1), full_matrices=False)[2][:n_components]
    return frames - (frames.reshape(len(frames), -1) @ top.T @ top).reshape(frames.shape)


def assert_residual(data, expected, inside=RADIUS <= 20, **settings):
    ours = hci.reduce(hci.observation(**data), engine="direct", **settings)["residual"].values[0]
    np.testing.assert_allclose(ours[inside], expected[inside], atol=1e-4 * expected[inside].std())
    assert np.isnan(ours[RADIUS > 20]).all()


@pytest.mark.parametrize("combine", [np.mean, np.median])
def test_pca(combine):
    data = small()
    centred = data["cube"] - data["cube"].mean(axis=0, dtype=float)
    assert_residual(
        data,
        combined(left_by(centred, centred, 4), data["angles"], combine),
        components=4,
        combine=combine.__name__,
    )


def test_cadi_has_no_components():
    data = small()
    assert_residual(
        data, combined(data["cube"] - np.median(data["cube"].astype(float), axis=0), data["angles"]), algorithm="cadi"
    )
    assert hci.reduce(hci.observation(**data), algorithm="cadi")["n_components"].values.tolist() == [0]


def test_rdi():
    data = {**small(), "reference": small(20, seed=1)["cube"]}
    assert_residual(
        data,
        combined(left_by(data["reference"].astype(float), data["cube"], 4), data["angles"]),
        algorithm="rdi",
        components=4,
    )


def test_annular():
    data, frames = small(), np.zeros((24, 41, 41))
    centred = data["cube"] - data["cube"].mean(axis=0, dtype=float)
    for inner, outer in ((0, 10), (10, 24)):
        ring = (inner <= RADIUS) & (outer > RADIUS)
        for t, angle in enumerate(data["angles"]):
            moved = 2 * (inner + 5) * np.tan(np.radians(np.abs(data["angles"] - angle)) / 2) >= 2.1
            frames[t, ring] = left_by(centred[moved][:, ring], centred[[t]][:, ring], 3)[0]
    assert_residual(data, combined(frames, data["angles"]), algorithm="annular", components=3, annulus_width="10 px")


def test_rdi_finds_a_planet_without_rotation():
    star, other = (
        simulation.simulate(30, 41, rotation=0, planets=p, seed=s, optics=7) for s, p in ((1, ((13, 250, 4),)), (2, ()))
    )
    data = {**small(), "cube": star.cube, "angles": star.angles, "reference": 3 * other.cube}
    test = hci.detect(hci.reduce(hci.observation(**data), algorithm="rdi", components=10), "13 px", 250)
    assert test["significance"].sel(noise="gaussian") > 5
    with pytest.raises(hci.InputError, match="no rotation at all"):
        hci.reduce(hci.observation(**data))


def test_the_high_pass_removes_a_halo_and_costs_throughput():
    data = small(40)
    halo = np.random.default_rng(0).normal(size=(40, 1, 1)) * np.linspace(-1, 1, 41) * 2e5
    windy = {**data, "cube": data["cube"] + halo}
    plain, filtered = (numbers(windy, algorithm="cadi", high_pass=width) for width in (None, 2))
    inner = RADIUS < 13
    assert filtered["residual"].values[0, inner].std() < 0.6 * plain["residual"].values[0, inner].std()
    # With nothing else subtracted, a Gaussian planet keeps 1 - 1 / (1 + 2^2) of its peak.
    untouched = {
        **data,
        "reference": np.random.default_rng(0).normal(size=(2, 41, 41)),
        "psf": np.exp2(-4 * (RADIUS / 4.2) ** 2),
    }
    whole, kept = (
        numbers(untouched, algorithm="rdi", components=1, high_pass=width)["throughput"] for width in (None, 2)
    )
    np.testing.assert_allclose(kept / whole, 0.8, atol=0.02)
