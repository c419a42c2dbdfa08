"""A strong, changing wind is neither a cloud nor a blur, and hides neither. The frames come from Fourier optics."""

from functools import cache

import numpy as np
import pytest
from scipy import fft, ndimage

import hcitasks as hci

pytestmark = pytest.mark.xdist_group("wind")

FRAMES = 40
SIDE = 61  # px
GRID = 96  # px
DIAMETER = 27  # px; a FWHM is then 3.6 px
SNAPSHOTS = 32  # of the air in each exposure


def image(fields):
    """The mean intensity of some pupil fields, with the star on the middle pixel."""
    light = fft.fftshift(np.mean(np.abs(fft.fft2(fields, (GRID, GRID))) ** 2, axis=0))
    start = GRID // 2 - SIDE // 2
    return light[start : start + SIDE, start : start + SIDE]


@cache
def night(seed):
    """A steady star behind a perfect coronagraph. The adaptive optics lag behind a wind that rises and falls."""
    rng = np.random.default_rng(seed)
    pupil = np.hypot(*np.indices((DIAMETER, DIAMETER)) - DIAMETER // 2) < DIAMETER / 2
    kx, ky = np.meshgrid(*[fft.fftfreq(GRID, 1 / DIAMETER)] * 2)  # cycles across the pupil
    k = np.maximum(np.hypot(kx, ky), 1)

    def screens(amplitude, count):
        waves = amplitude * np.exp(2j * np.pi * rng.random((count, GRID, GRID)))
        return fft.fft2(waves).real[:, :DIAMETER, :DIAMETER]

    static = screens(0.015 / k, 1)
    angles = np.linspace(0, 50, FRAMES)
    speeds = np.exp(0.35 * np.sin(np.linspace(0, 5, FRAMES) + rng.uniform(0, 2 * np.pi)))
    cube = []
    for speed, heading in zip(speeds, np.radians(rng.uniform(0, 180) - angles), strict=True):
        lag = speed * (kx * np.cos(heading) + ky * np.sin(heading))
        air = screens(0.035 * lag * k ** (-11 / 6), SNAPSHOTS)
        fields = np.exp(1j * (static + np.concatenate([air, -air])))
        cube.append(image(pupil * (fields - fields[:, pupil].mean(axis=1)[:, None, None])))
    psf = image(pupil[None])[15:-15, 15:-15]
    noisy = rng.poisson(100 * np.array(cube)) + rng.normal(0, 5, np.shape(cube))
    return {"cube": noisy, "angles": angles, "psf": psf, "psf_scale": 100}


def said(data, **keys):
    return hci.observation(**data | keys).attrs["warnings"]


def nights(count):
    """The seeds of some nights. A night is expensive to simulate, so the quick tier has one, which the tests share."""
    return [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, count))]


@pytest.mark.parametrize("seed", nights(6))
def test_a_changing_wind_gets_no_warning(seed):
    assert said(night(seed)) == ""


@pytest.mark.parametrize("seed", nights(3))
def test_a_cloud_is_told_in_a_changing_wind(seed):
    flux = np.ones(FRAMES)
    flux[12:22] = 0.35
    assert "as under a cloud" in said(night(seed), cube=night(seed)["cube"] * flux[:, None, None])


@pytest.mark.parametrize("seed", nights(3))
def test_a_blur_is_told_in_a_changing_wind(seed):
    assert "look blurred" in said(night(seed), cube=ndimage.gaussian_filter(night(seed)["cube"], 1.5, axes=(1, 2)))
