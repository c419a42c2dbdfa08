"""The spectral job: 39 channels of 48 frames of 290 x 290 px, with every default."""

import json

import numpy as np
import xarray as xr
from agreement import BETAPIC
from astropy.io import fits
from harness import BASELINE, NO_SLOWER, folder_size, forecast, peer, per_planet, run, write_data

import hcitasks as hci
from hcitasks.imaging.geometry import polar_pixels
from hcitasks.imaging.injection import add_psf, track

V471TAU = BETAPIC.parent / "v471tau"
BAND = np.linspace(0.957, 1.636, 39)  # that of SPHERE's IFS in its YH mode


def _data(root):
    folder = root / "data-spectral"
    if not (folder / "job.json").exists():
        write_data(folder, hci.simulate(48, 290, fwhm=4.5, rotation=30, wavelengths=BAND), [5, 10, 20])
    return folder


def spectral(root, python):
    folder = _data(root)
    usage = run(folder, {}, memory=True)
    with xr.open_dataset(folder / "out" / "results.nc") as results:
        planets = results["planet_significance"][0, 0].size
    size = folder_size(folder / "out")
    yield "Spectral job, two workers", f"{planets:,} planets in {usage.seconds:.0f} s", "", True
    yield "Spectral job, output folder", f"{size / 1e9:.1f} GB", "5 GB", size < 5e9
    yield "Spectral job, memory of all processes", f"{usage.memory / 1e9:.1f} GB", "16 GB", usage.memory < 16e9
    yield forecast(folder, usage, "Spectral job")
    theirs = run(folder, {}, memory=True, python=BASELINE).seconds
    yield (
        "Spectral job against the baseline",
        f"{theirs / usage.seconds:.2f} times",
        f"{NO_SLOWER}",
        theirs / usage.seconds >= NO_SLOWER,
    )


def spectral_per_planet(root, python):
    """Ours is further places on rings across the field, with all counts. VIP's is one reduction with one count."""
    folder = _data(root)
    injection = {"separations": [4, 12, 20], "contrasts": np.arange(3, 17.6, 0.5).tolist(), "position_angles": 1}
    ours, times = per_planet(folder, injection, 6), peer(python, "asdi_time", folder)[0]
    ratio = min(times.values()) / ours
    result = f"{ours * 1e3:.0f} ms against {json.dumps({k: round(v) for k, v in times.items()})} s: {ratio:.0f} times"
    yield "Spectral job, one more planet, against VIP", result, "200", ratio >= 200
    before = per_planet(folder, injection, 6, python=BASELINE)
    yield "The same against the baseline", f"{before * 1e3:.0f} ms: {before / ours:.2f} times", "", True


def spectral_agreement(root, python):
    """Simulated speckles and a planet with the real PSFs, at the real wavelengths and angles of V471 Tau."""
    psf, wavelengths, angles = (
        fits.getdata(V471TAU / f"sphere_v471tau_{name}.fits").astype(float).squeeze() for name in ("psf", "wl", "pa")
    )
    data = hci.simulate(len(angles), 101, fwhm=4.5, wavelengths=wavelengths)
    data |= {"psf": psf / psf.max(), "angles": angles}
    for frames, image in zip(data["cube"], data["psf"], strict=True):
        add_psf(frames, image, track((50, 50), 20, 70, angles), 1e-4 * data["psf_scale"])
    folder = write_data(root / "data-v471tau", data, [5, 10, 20])
    peer(python, "asdi", folder)
    ours = hci.reduce(hci.observation(**data, psf_background=0), engine="direct")["residual"].values
    radius = polar_pixels(101)[0]
    compared = (radius > 4.5) & (radius < 50 * wavelengths.min() / wavelengths.max() - 2)
    pairs = zip(ours, np.load(folder / "vip-asdi.npy"), strict=True)
    alike = [np.corrcoef(one[compared], other[compared])[0, 1] for one, other in pairs]
    result = ", ".join(f"{value:.4f}" for value in alike)
    yield "Direct ASDI against VIP's, correlation at 5, 10 and 20 components", result, "0.99", min(alike) > 0.99


def spectral_depth(root, python):
    """The best Gaussian 5 sigma limits of the two modes, each with counts that suit it."""
    separations = [2, 3, 4, 6]
    grid = {"separations": separations, "contrasts": np.arange(2, 15.1, 1.0)}
    for rotation in (10, 60):
        data = hci.simulate(24, 101, fwhm=4.5, rotation=rotation, wavelengths=BAND[::3]) | {"angle_unit": "deg"}
        limits = {
            mode: hci.contrast_grid(hci.reduce(hci.observation(**data), **grid, spectral=mode, components=counts))
            for mode, counts in (("asdi", [2, 5, 10, 20, 40]), ("adi", [1, 2, 5, 10]))
        }
        asdi, adi = (part["best_limit"].sel(noise="gaussian", sigma=5).values for part in limits.values())
        result = f"{asdi.round(1).tolist()} against {adi.round(1).tolist()} mag"
        deeper = rotation > 10 or not (asdi[:2] <= adi[:2]).any()
        yield f"ASDI against ADI at {separations} FWHM, {rotation} degrees", result, "deeper" * (rotation == 10), deeper
