"""How well sources are fitted and removed, on propagated nights, on beta Pic and in a wide field."""

import importlib.util
import shutil
import sys
import tempfile
import warnings

import numpy as np
import xarray as xr
from agreement import BETAPIC
from harness import run, write_data
from wide import init_file, wide_data

import hcitasks as hci

FWHM = 3.65  # px, of the propagated nights
PLANETS = 60
EMPTY_NIGHTS = 40
FIRST_SEED = 1000  # the floors of the errors were set on nights with lower seeds


def _nights():
    """Yield a generator of random numbers and a night, which the reference data's optics.py propagates."""
    spec = importlib.util.spec_from_file_location("optics", BETAPIC.parents[1] / "optics.py")
    optics = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(optics)
    for seed in range(FIRST_SEED, 2 * FIRST_SEED):
        yield np.random.default_rng(seed), optics.Night(seed, list(optics.KINDS)[seed % 3], centred=True)


def _scores(rng, night):
    """Fit one planet, and return its three misses over their errors. It is None if T is below 8, and NaN on failure."""
    separation, angle = rng.uniform(2, 7) * FWHM, rng.uniform(0, 360)
    contrast = rng.uniform(4.5, 6.5 + 0.5 * separation / FWHM)
    peaks = [night.exposure(frame, mask=False, snaps=1).max() for frame in range(len(night.angles))]
    tables = {"data": {**night.data([(separation, angle, contrast)]), "frame_flux": np.array(peaks) / night.psf.max()}}
    if not hci.detect(tables, f"{separation} px", angle)["t"].max() > 8:
        return None
    radial, along = rng.normal(0, 0.3, 2)  # px from the truth to the start
    try:
        fit = hci.fit(tables, f"{separation + radial} px", angle + np.degrees(along / separation))
    except hci.InputError:
        return [np.nan] * 3
    misses = {
        "separation": fit["separation"] - separation / fit.attrs["fwhm"],
        "position_angle": (fit["position_angle"] - angle + 180) % 360 - 180,
        "contrast": fit["contrast"] - contrast,
    }
    return [abs(float(miss / fit[f"{name}_error"])) for name, miss in misses.items()]


def fits(root, python):
    scores = []
    nights = _nights()
    with warnings.catch_warnings(action="ignore"):
        while len(scores) < PLANETS:
            score = _scores(*next(nights))
            scores += [score] if score else []
    scores = np.array(scores)
    fitted = np.isfinite(scores).all(axis=1).sum()
    yield "Propagated planets that are fitted", f"{fitted} of {PLANETS}", "all", fitted == PLANETS
    for name, score in zip(("separation", "position angle", "contrast"), scores.T, strict=True):
        within, beyond = np.mean(score < 1), np.mean(score > 3)
        result = f"{within:.0%} within one error, {beyond:.0%} beyond three"
        yield f"Their {name}", result, "55 to 80%; 5%", 0.55 <= within <= 0.8 and beyond <= 0.05


def empty_nights(root, python):
    tables = {"injection": {"separations": [4], "contrasts": [7], "position_angles": 1}, "candidates": {"remove": True}}
    listed = removed = 0
    for _, (_, night) in zip(range(EMPTY_NIGHTS), _nights(), strict=False):
        with tempfile.TemporaryDirectory() as out, warnings.catch_warnings(action="ignore"):
            results = hci.run({"data": night.data(), **tables}, out)
        listed += results.sizes["candidate"] > 0
        removed += bool(results["candidate_removed"].any())
    result = f"{EMPTY_NIGHTS - removed} of {EMPTY_NIGHTS}; {listed} list a candidate"
    yield "Planet-free nights with nothing removed", result, "95%", removed <= 0.05 * EMPTY_NIGHTS


def beta_pic_removed(root, python):
    folder = root / "beta-pic"
    folder.mkdir(exist_ok=True)
    for file in BETAPIC.glob("*.fits"):
        shutil.copyfile(file, folder / file.name)
    (folder / "job.json").write_text('{"psf_scale": 623391.0}')
    init_file(folder, sys.executable)
    calibration = "[data]\nstar_center = [51, 51]\nangle_offset = -104.39\npixel_scale = 0.02719\n"
    text = (folder / "run.toml").read_text().replace("[data]\n", calibration, 1)
    listed = '\n[[data.companions]]\nseparation = "453 mas"\nposition_angle = 210.5\ncontrast = 7.63\n'
    results = []
    for run_file in (text, text.replace("remove = true", "remove = false") + listed):
        (folder / "run.toml").write_text(run_file)
        run(folder, None)
        results.append(xr.load_dataset(folder / "out" / "results.nc"))
    found, by_hand = results
    b = found.isel(candidate=0)
    mas, angle = np.hypot(b["candidate_ra_offset"], b["candidate_dec_offset"]), b["candidate_position_angle"]
    is_published = abs(mas - 452) < 10 and abs(angle - 211.2) < 1.3  # Absil et al. 2013
    result = f"{mas:.1f} mas, {angle:.2f} degrees, {b['candidate_contrast']:.2f} mag"
    yield "Beta Pic b, from init and one run", result, "452 +- 10, 211.2 +- 1.3", bool(is_published)
    differences = abs(found["best_limit"] - by_hand["best_limit"])
    result = f"median {differences.median():.3f}, largest {differences.max():.3f} mag"
    yield "Its limits, against those with b listed", result, "0.1", bool(differences.max() <= 0.1)


def twenty_sources(root, python):
    empty = wide_data(root)
    init_file(empty, sys.executable)
    seconds = run(empty, None).seconds
    without = xr.load_dataset(empty / "out" / "results.nc")
    limits = without["best_limit"].sel(noise="measured", sigma=5).dropna("separation")
    rng = np.random.default_rng(0)
    separations, angles = rng.uniform(8, 120, 20), rng.uniform(0, 360, 20)
    faintest = np.interp(separations, limits["separation"], limits) - 0.5  # at the limit itself half would be missed
    contrasts = 2 + np.linspace(0, 1, 20) * (faintest - 2)
    planets = list(zip(separations, angles, contrasts, strict=True))
    folder = write_data(root / "data-sources", hci.simulate(64, 1024, fwhm=4.0, rotation=40, planets=planets))
    init_file(folder, sys.executable)
    ratio = run(folder, None).seconds / seconds
    results = xr.load_dataset(folder / "out" / "results.nc")
    points = results["candidate_separation"] * np.exp(1j * np.radians(results["candidate_position_angle"]))
    points = points.values * results.attrs["fwhm"] / 4.0
    is_match = np.abs(points[:, None] - separations * np.exp(1j * np.radians(angles))) < 0.5  # (candidate, source)
    removed = is_match[results["candidate_removed"].values].any(axis=0).sum()
    is_artefact = ~is_match.any(axis=1)
    by_chance = without.sizes["candidate"]
    yield "Init job with 20 sources, removed", f"{removed}", "20", removed == 20
    result = f"{is_artefact.sum()}; the empty field lists {by_chance}"
    yield "Other candidates that it lists", result, "no more", is_artefact.sum() <= by_chance
    yield "Its time, over the empty field's", f"{ratio:.2f} times {seconds:.0f} s", "2", ratio <= 2
