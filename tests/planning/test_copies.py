"""Frames that differ by far less than their noise are copies, and frames with noise of their own never are."""

import numpy as np
import pytest
from scipy import ndimage
from support import needs_shared, small

import hcitasks as hci
from hcitasks.imaging.copies import originals, signatures

CHANGES = {
    "scaled": lambda cube: cube * np.float32(1.001),
    "on another background": lambda cube: cube + 40,
    "shifted by a spline": lambda cube: ndimage.shift(cube, (0, 0.01, 0.01), mode="nearest"),
    "shifted linearly and scaled": lambda cube: 0.7 * ndimage.shift(cube, (0, 0, -0.01), order=1),
    "saved with two decimals": lambda cube: cube.round(2),
}
each_change = pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)


def with_copies(data, change, times=2):
    """All frames come again after the last, under other angles."""
    cubes = [data["cube"]]
    while len(cubes) < times:
        cubes.append(change(cubes[-1]))
    angles = [data["angles"] + 7 * turn for turn in range(times)]
    return data | {"cube": np.concatenate(cubes), "angles": np.concatenate(angles)}


def said(data):
    return hci.observation(**data).attrs["warnings"]


def stable(frames, photons, jitter=0.0, dither=0.0, flat=0.0):
    """Barely sampled speckles that never change, with photon noise. Offsets are in px, and ``flat`` is an rms."""
    rng = np.random.default_rng(0)
    x, y = np.meshgrid(np.fft.fftfreq(41), np.fft.fftfreq(41))
    pupil = (np.hypot(x, y) < 0.24) * np.exp(2j * np.pi * rng.random(x.shape))
    offsets = rng.normal(0, jitter, (frames, 2)) + dither * (np.arange(frames)[:, None] % 2)
    light = np.array([np.abs(np.fft.ifft2(pupil * np.exp(2j * np.pi * (x * a + y * b)))) ** 2 for a, b in offsets])
    return rng.poisson(photons * light / light.mean() * rng.normal(1, flat, x.shape)).astype(np.float32)


@each_change
@pytest.mark.parametrize("times", [2, 4])
def test_changed_copies_are_told(change, times):
    assert f"{24 * (times - 1)} frame(s) are copies" in said(with_copies(small(), change, times))


@each_change
def test_changed_science_frames_leave_the_library(change):
    data = small()
    library = np.concatenate([small(5, seed=1)["cube"], change(data["cube"][::8])])
    assert "3 frame(s) of the reference are science frames: 5, 6, 7." in said(data | {"reference": library})


@needs_shared
@each_change
def test_beta_pic_has_only_the_copies_that_are_added(betapic, change):
    cube = betapic["cube"].values
    found = originals(signatures(np.concatenate([cube, change(cube[::10])])))
    assert found.tolist() == [-1] * 61 + list(range(0, 61, 10))


def test_copies_are_found_far_apart_in_a_long_cube():
    cube = np.random.default_rng(0).normal(size=(700, 31, 31))
    sources, copies = [0, 127, 5, 698], [1, 128, 511, 699]
    cube[copies] = CHANGES["shifted by a spline"](cube[sources])
    expected = np.full(700, -1)
    expected[copies] = sources
    np.testing.assert_array_equal(originals(signatures(cube)), expected)


def test_a_cube_of_one_repeated_frame_is_all_copies():
    cube = small()["cube"][:1] * np.linspace(1, 1.1, 12, dtype=np.float32)[:, None, None]
    assert originals(signatures(cube)).tolist() == [-1] + [0] * 11


def test_copies_are_found_in_a_mostly_masked_field():
    cube = np.full((10, 101, 101), np.nan)
    cube[:, 40:62, 55:85] = np.random.default_rng(0).normal(size=(10, 22, 30))
    cube[7] = 1.001 * cube[2]
    assert originals(signatures(cube)).tolist() == [-1] * 7 + [2, -1, -1]


@pytest.mark.parametrize("photons", [1e3, 1e6, 1e8])
@pytest.mark.parametrize(
    "flaw", [{}, {"jitter": 0.02}, {"jitter": 0.2}, {"jitter": 0.01, "dither": 0.5}, {"flat": 0.03}], ids=str
)
def test_stable_speckles_with_little_noise_are_no_copies(photons, flaw):
    rows = signatures(stable(80, photons, **flaw))
    assert (originals(rows) == -1).all()
    assert (originals(rows[:20], rows[20:]) == -1).all()


def test_a_scaled_copy_is_found_among_stable_speckles():
    cube = stable(20, 1e6)
    cube[15] = 1.001 * cube[4]
    assert originals(signatures(cube)).tolist() == [-1] * 15 + [4] + [-1] * 4


def test_cosmic_rays_in_the_same_place_make_no_copies():
    rng = np.random.default_rng(0)
    cube = rng.normal(size=(600, 41, 41))
    cube[np.arange(600), *rng.integers(41, size=(2, 600))] = 1e5
    assert (originals(signatures(cube)) == -1).all()


@pytest.mark.parametrize("photons", [0, 0.003, 0.03])
def test_frames_of_a_few_photons_are_no_copies(photons):
    cube = np.random.default_rng(0).poisson(photons, (300, 41, 41))
    assert (originals(signatures(cube)) == -1).all()


def test_a_running_mean_makes_no_copies():
    cube = ndimage.uniform_filter1d(small(60, 41)["cube"], 15, axis=0, mode="wrap")
    assert (originals(signatures(cube)) == -1).all()
