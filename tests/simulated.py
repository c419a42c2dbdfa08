"""Observations made without the package's own injection, so that it can be checked against them."""

import numpy as np
from scipy import ndimage, special

import hcitasks as hci

KINDS = ("gaussian", "airy", "obscured", "moffat")


def profile(kind, radius):
    """One at the centre, and a half at a ``radius`` of a half."""

    def airy(u):
        return 2 * special.j1(u + 1e-9) / (u + 1e-9)

    if kind == "airy":
        return airy(3.2327 * radius) ** 2
    if kind == "obscured":
        return ((airy(3.37 * radius) - 0.09 * airy(1.011 * radius)) / 0.91) ** 2
    return np.exp2(-4 * radius**2) if kind == "gaussian" else (1 + 4 * radius**2 * (2**0.4 - 1)) ** -2.5


def star(side, x, y, fwhm=4.2, kind="gaussian"):
    rows, columns = np.indices((side, side))
    return profile(kind, np.hypot(columns - x, rows - y) / fwhm)


def places(data, separation, position_angle):
    """(x, y) in each frame. The separation is in FWHM."""
    offsets = separation * data["fwhm"] * np.exp(1j * np.radians(position_angle + 90 - data["angles"]))
    star_x, star_y = data["star_center"]
    return star_x + offsets.real, star_y + offsets.imag


def planet(data, separation, position_angle, contrast, kind="airy"):
    """Its frames, in closed form. `hcitasks.simulate` has an Airy pattern too."""
    side = data["cube"].shape[-1]
    frames = [
        star(side, x, y, data["fwhm"], kind) for x, y in zip(*places(data, separation, position_angle), strict=True)
    ]
    return np.array(frames) * data["psf_scale"] * 10 ** (-0.4 * contrast)


def clean(seed):
    """A flawless observation of any size, width, PSF and noise."""
    rng = np.random.default_rng(seed)
    fwhm = rng.choice([2.2, 2.6, 3.0, 3.5, 4.2, 5.0, 7.0])
    side = int(fwhm * rng.uniform(9, 17)) + 6
    frames = int(rng.choice([3, 6, 12, 30, 60]))
    kind = rng.choice(KINDS)
    data = hci.simulate(frames, side, fwhm=fwhm, rotation=rng.uniform(20, 120), seed=seed)
    middle = (side - 1) / 2
    halo = 1e4 * star(side, middle, middle, 3 * fwhm, "moffat")
    white = rng.normal(size=(frames + 1, side, side))
    speckles = ndimage.gaussian_filter(white, fwhm / 3.3, axes=(1, 2))
    speckles /= speckles.std()
    sources = [star(side, *(middle + rng.normal(0, 0.05, 2)), fwhm, kind) * rng.normal(1e6, 2e4) for _ in range(frames)]
    cubes = [
        data["cube"],
        white[1:] * 30,
        rng.laplace(size=(frames, side, side)) * 30 + halo,
        halo * np.exp(0.3 * speckles[0] + 0.2 * speckles[1:]) + 5 * rng.normal(size=(frames, side, side)),
        rng.poisson(np.array(sources) + 20).astype(float),
        rng.poisson(halo * (1 + 0.1 * speckles[1:]).clip(0) / 300 + 4).astype(float),
    ]
    data["cube"] = cubes[seed % len(cubes)]
    size = int(fwhm * rng.uniform(6, 9)) + 2
    images = [
        star(size, *((size - 1) / 2 + rng.uniform(-0.5, 0.5, 2)), fwhm, kind) for _ in range(rng.choice([1, 1, 5]))
    ]
    noise = rng.choice([0, 1e-4, 3e-3]) * rng.normal(size=np.shape(images)) * (1 + 3 * np.sqrt(images))
    return data | {"psf": np.squeeze(images + noise)}


AWKWARD = ("two rolls", "no speckles", "dark hole", "binary", "binary in two rolls", "binary alone", "wind", "spectral")


def awkward(seed):
    """A flawless observation of a kind that could pass for a flawed one. The seed picks from `AWKWARD` in turn."""
    rng = np.random.default_rng(seed)
    kind = AWKWARD[seed % len(AWKWARD)]
    fwhm = rng.choice([2.6, 3.5, 4.2, 5.0])
    side = int(fwhm * rng.uniform(10, 18)) + 6
    frames = int(rng.choice([6, 12, 24, 40]))
    band = np.linspace(1, rng.uniform(1.1, 1.6), rng.integers(2, 7)) if kind == "spectral" else None
    data = hci.simulate(frames, side, fwhm=fwhm, rotation=rng.uniform(8, 100), seed=seed, wavelengths=band)
    data["angle_unit"] = "deg"
    x, y = (np.indices((side, side))[::-1] - (side - 1) / 2) / fwhm
    if "two rolls" in kind:
        data["angles"] = np.where(np.arange(frames) < frames * rng.uniform(0.3, 0.7), 0, rng.uniform(5, 30))
    if kind in ("no speckles", "binary alone"):
        data["cube"] = rng.normal(rng.choice([0, 1000]), 30, (frames, side, side))
    if kind == "dark hole":
        data["cube"] = data["cube"] * np.where(x > 1, 0.02, 1) + rng.normal(0, 3, data["cube"].shape)
    if kind == "wind":
        data["cube"] = rng.poisson(2e4 / (1 + x**2 / 16 + y**2 / 3) ** 1.5, (frames, side, side)).astype(float)
    if "binary" in kind:
        data["cube"] = data["cube"] + planet(
            data, rng.uniform(2, side / fwhm / 2 - 1), rng.uniform(0, 360), rng.uniform(1, 5)
        )
    return data


BAND = np.linspace(1.0, 1.5, 5)
METHANE = np.array([0.6, 1.5, 2.0, 0.3, 0.05])


def spectral(frames=8, size=49, wavelengths=BAND, **options):
    return hci.simulate(frames, size, **{"fwhm": 3.6, "rotation": 30, "wavelengths": wavelengths, **options})


def spectral_planet(data, separation, position_angle, ratios):
    """Its frames (channel, time, y, x), from its flux ratio in each channel. The PSFs are moved by Fourier shifts."""
    side = data["cube"].shape[-1]
    half = data["psf"].shape[-1] // 2
    spectra = np.fft.fft2(data["psf"], (side + 2 * half,) * 2)
    frames = [
        np.fft.ifft2(ndimage.fourier_shift(spectra, (0, y - half, x - half))).real[:, :side, :side]
        for x, y in zip(*places(data, separation, position_angle), strict=True)
    ]
    return np.stack(frames, axis=1) * data["psf_scale"] * np.asarray(ratios)[:, None, None, None]
