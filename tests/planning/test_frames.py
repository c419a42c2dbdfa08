"""Saturation, spikes and a wrong centre are found, and real sources are left alone."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from simulated import KINDS, planet, star
from support import numbers, small

import hcitasks as hci


@pytest.mark.parametrize("after", ["nothing", "flat", "flat and sky", "recentring"])
def test_saturation_is_masked_and_gives_no_limit(after):
    data, rng = small(30, 51), np.random.default_rng(0)
    light = data["cube"] + 2e5 * star(51, 25, 25, 20) * rng.normal(1, 0.03, (30, 1, 1))
    cube = np.minimum(light, 1.2e5) / (rng.normal(1, 0.03, (51, 51)) if "flat" in after else 1)
    cube -= rng.normal(0, 40, (30, 1, 1)) * ("sky" in after)
    if after == "recentring":
        cube = np.array([ndimage.shift(frame, rng.normal(0, 0.2, 2), order=1, mode="nearest") for frame in cube])
    with pytest.warns(hci.DataWarning, match="saturated pixel"):
        observation = hci.observation(**{**data, "cube": cube})
    often, good = (light > 1.2e5).mean(axis=0), observation["good"].values
    assert not good[often > 0.5].any()
    assert good[~ndimage.binary_dilation(often > 0, iterations=2)].all()
    status = numbers(observation, separations=[1, 1.5, 4.5])["grid_status"]
    assert (status[..., :2] == "undefined").all()
    assert (status[..., 2] != "undefined").all()


def test_the_level_of_saturation_can_be_given():
    data = small()
    good = hci.observation(**data, saturation=8000)["good"].values
    np.testing.assert_array_equal(good, (data["cube"] < 8000).all(axis=0))
    assert not good.all()


def sparks(shape):
    """Single pixels, a clump and a track."""
    cube = np.zeros(shape)
    cube[1, 10, 25] = cube[3, 38, 14] = 1
    cube[2, 30:32, 40:42] = [[1, 0.6], [0.7, 0.3]]
    cube[0, 40, 24:29] = 0.8
    return cube


@pytest.mark.parametrize(("frames", "fwhm"), [(6, 4.2), (30, 4.2), (12, 2.6)])
@pytest.mark.parametrize("height", [3e4, 1e7])
def test_cosmic_rays_do_not_become_candidates(frames, fwhm, height):
    data = small(frames, 51, fwhm=fwhm)
    with pytest.warns(hci.DataWarning, match=r"Replaced 11 value.*frames 0, 1, 2, 3"):
        struck = hci.observation(**{**data, "cube": data["cube"] + height * sparks(data["cube"].shape)})
    assert np.abs(struck["cube"] - data["cube"]).max() < 1500
    assert hci.search(hci.reduce(struck, components=1)).sizes["candidate"] == 0


@pytest.mark.parametrize("algorithm", ["pca", "rdi"])
def test_hot_pixels_do_not_become_candidates(algorithm):
    data = {**small(20, 51), "angles": np.repeat([0.0, 12], 10)}
    data["cube"][:, 40, 30] += 3e4
    data["cube"][:10, 12, 14] += 2e4
    data["cube"][:, 25, 8] += np.random.default_rng(0).exponential(2e4, 20)
    if algorithm == "rdi":
        data["reference"] = small(21, 51)["cube"]
    observation = hci.observation(**data)
    assert hci.search(hci.reduce(observation, algorithm=algorithm, components=2)).sizes["candidate"] == 0
    assert "pixel" in observation.attrs["warnings"] or "Replaced" in observation.attrs["warnings"]


real_sources = given(
    st.sampled_from(KINDS),
    st.sampled_from([1.5, 2, 2.5, 4, 6]),
    st.floats(-1, 9),
    st.floats(0, 360),
    st.sampled_from([0, 10, 170]),
)


def assert_untouched(kind, fwhm, contrast, angle, rotation):
    data = {**small(12, 51, fwhm=fwhm), "angles": np.linspace(0, rotation, 12), "psf": star(31, 15, 15, fwhm, kind)}
    cube = data["cube"] + planet(data, 16 / fwhm, angle, contrast, kind)
    np.testing.assert_array_equal(hci.observation(**{**data, "cube": cube}, reference=data["cube"])["cube"], cube)


@settings(max_examples=6)
@real_sources
def test_a_few_real_sources_are_not_touched(kind, fwhm, contrast, angle, rotation):
    assert_untouched(kind, fwhm, contrast, angle, rotation)


@pytest.mark.slow
@real_sources
def test_a_real_source_is_never_touched(kind, fwhm, contrast, angle, rotation):
    assert_untouched(kind, fwhm, contrast, angle, rotation)


@pytest.mark.parametrize(
    ("stated", "words"),
    [((26, 26), "counted from 1, as"), ((24, 24), "N/2"), ((25, 26), "N/2"), ((31, 21), "companion")],
)
@pytest.mark.parametrize("fwhm", [2.6, 4.2])
def test_a_centre_that_is_off_by_a_pixel_is_pointed_out(stated, words, fwhm):
    warnings = hci.observation(**{**small(24, 51, fwhm=fwhm), "star_center": stated}).attrs["warnings"]
    found = re.search(r"centred near \((.*?), (.*?)\)", warnings).groups()
    assert list(map(float, found)) == pytest.approx([25, 25], abs=0.25)
    assert words in warnings


@pytest.mark.parametrize("contrast", [2, 3, 5])
def test_a_binary_is_no_wrong_centre(contrast):
    assert hci.observation(**small(24, 51, planets=((3, 60, contrast),))).attrs["warnings"] == ""
