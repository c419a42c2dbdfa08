"""The other reductions against VIP's, and a checkpoint that applefy wrote, on the beta Pic data."""

import json
import shutil
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from harness import BASELINE, NO_SLOWER, TUTORIAL, peer, per_planet, simulated, write_data
from scipy import ndimage

import hcitasks as hci

BETAPIC = Path(__file__).resolve().parents[2] / "shared" / "data" / "betapic"
COUNTS = [5, 10, 20]
GRID = {"separations": [2, 3, 4, 6, 8], "contrasts": [6, 7, 8, 9, 10, 11, 12], "position_angles": 1}


def _betapic(root, name, frames=slice(None)):
    """The field with planet b removed. Every other frame of it, mirrored, stands in for a reference star."""
    observation = hci.open_observation(BETAPIC / "run.toml")
    cube = observation["cube"].values
    data = {"cube": cube[frames], "angles": observation["angles"].values[frames], "psf": observation["psf"].values}
    data |= {"reference": cube[::2, ::-1].copy(), "psf_scale": 1.0, "fwhm": 4.6}
    # We would mask hot pixels and the peers would not, so both get frames in which those are mended.
    hot = ~hci.observation(**data)["good"].values
    for key in ("cube", "reference"):
        data[key] = np.where(hot, ndimage.median_filter(data[key], (1, 3, 3)), data[key])
    return write_data(root / name, data, COUNTS), data


def reductions(root, python):
    warnings.simplefilter("ignore", hci.DataWarning)
    folder, data = _betapic(root, "betapic")
    seconds = peer(python, "vip", folder)[0]
    radius = np.hypot(*(np.indices((99, 99)) - 49)) / 4.6
    inside = (radius >= 1.5) & (radius <= 8.3)  # VIP shifts its last annulus, and leaves the rim empty
    settings = {
        "cadi": {"algorithm": "cadi"},
        "median": {"combine": "median", "components": COUNTS},
        "annular": {"algorithm": "annular", "mask_radius": 1, "components": COUNTS},
        "rdi": {"algorithm": "rdi", "components": COUNTS},
    }
    for name, reduction in settings.items():
        ours = hci.reduce(hci.observation(**data), **reduction)["residual"].values[:, inside]
        whole, frames = (
            np.std(ours - np.load(folder / f"vip-{name}.npy")[..., inside], axis=2) / np.std(ours, axis=1)
        ).max(axis=1)
        result = f"{frames:.3%} with a cubic spline for both, {whole:.1%} with VIP's bicubic"
        yield f"{name}: rms difference from VIP's residual", result, "0.5%", frames < 0.005
    peer(python, "plugin", folder, Path(__file__).resolve().parents[1] / "workflows" / "plugin" / "algorithms.py")
    ours = hci.reduce(hci.observation(**data))["residual"].values[:, inside]
    error = (np.std(ours - np.load(folder / "plugin.npy")[:, inside], axis=1) / np.std(ours, axis=1)).max()
    yield "The example plug-in with VIP's PCA: rms difference from ours", f"{error:.1%} with VIP's bicubic", "", True
    for name, target in (("annular", 10), ("cadi", 0), ("rdi", 0)):
        theirs = min(value for key, value in seconds.items() if key.startswith(f"{name}-"))
        reduction = {key: value for key, value in settings[name].items() if key != "components"}
        ours = per_planet(folder, GRID, 4, **reduction)
        result = f"{ours * 1e3:.0f} ms against {theirs:.2f} s: {theirs / ours:.1f} times"
        yield (
            f"{name}: one more planet, against VIP's reduction alone",
            result,
            str(target or ""),
            theirs / ours >= target,
        )


def median(root, python):
    folder = simulated(root, 594)
    grid = {**TUTORIAL, "separations": [2, 5, 8], "position_angles": 1}
    ours, before = (per_planet(folder, grid, 3, combine="median", python=each) for each in (sys.executable, BASELINE))
    theirs = peer(python, "per_planet", folder, {"separations": [5], "collapse": "median"})[0]["seconds"]
    for name, seconds, target in (("applefy", theirs, 5), ("the baseline", before, NO_SLOWER)):
        result = f"{ours * 1e3:.0f} ms against {seconds:.2f} s: {seconds / ours:.1f} times"
        yield f"PCA with the median, one more planet, against {name}", result, f"{target}", seconds / ours >= target


def checkpoint(root, python):
    warnings.simplefilter("ignore", hci.DataWarning)
    folder, data = _betapic(root, "checkpoint")
    for name in ("applefy", "out"):
        shutil.rmtree(folder / name, ignore_errors=True)
    (folder / "applefy").mkdir()
    theirs = peer(python, "checkpoint", folder, folder / "applefy")[0]
    start = time.perf_counter()
    options = {"psf": data["psf"], "fwhm": 4.6, "psf_scale": 1, "signal": "fixed", "noise": "gaussian", "sigma": 5}
    ours = hci.import_applefy(folder / "applefy", folder / "out", **options).isel(noise=0, sigma=0)
    seconds = time.perf_counter() - start
    for name, tolerance in (("grid_limit", 0.06), ("analytic_limit", 0.03)):
        with np.errstate(divide="ignore", invalid="ignore"):
            expected = -2.5 * np.log10(np.array(theirs[name]))
        same = (np.isfinite(expected) == np.isfinite(ours[name].values)).all()
        error = np.abs(expected - ours[name].values)[np.isfinite(expected)].max()
        yield (
            f"Imported checkpoint: {name} against applefy's",
            f"within {error:.3f} mag, in {seconds:.0f} s",
            f"{tolerance} mag",
            same and error <= tolerance,
        )


def exports(root, python):
    warnings.simplefilter("ignore", hci.DataWarning)
    best = hci.run(BETAPIC / "run.toml", root / "exported")["best_limit"].sel(noise="gaussian", sigma=5)
    hci.export(root / "exported")
    command = [python, Path(__file__).with_name("survey_tools.py"), root / "exported" / "export"]
    theirs = json.loads(subprocess.check_output(command, text=True).splitlines()[-1])
    error = np.abs([theirs["mag"] - best, theirs["arcsec"] - best["separation"] * 4.6 * 0.02719]).max()
    yield "MADYS's curve, from the export", f"within {error:.0e} mag and arcsec", "1e-6", error < 1e-6
    yield (
        "ExoDMC's highest detection probability, from the export",
        f"{theirs['detected']:.0%}",
        "",
        theirs["detected"] > 0,
    )
