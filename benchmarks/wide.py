"""The wide job: 64 frames of 1024 x 1024 px with every default."""

import json
import sys
from dataclasses import replace

import numpy as np
import xarray as xr
from harness import BASELINE, NO_SLOWER, folder_size, forecast, peer, run, run_file, watched, write_data

import hcitasks as hci
from hcitasks.graphs.observation_graph import scene_of
from hcitasks.graphs.tasks.residual_tasks import decompose
from hcitasks.reductions.scene import Reduction
from hcitasks.statistics import footprint


def wide_data(root):
    folder = root / "data-wide"
    if not (folder / "job.json").exists():
        write_data(folder, hci.simulate(64, 1024, fwhm=4.0, rotation=40), [5, 10, 20])
    return folder


def _against_baseline(job, ours, theirs):
    result = f"{ours:.0f} s against {theirs:.0f} s: {theirs / ours:.2f} times"
    return f"{job}, two workers, against the baseline", result, f"{NO_SLOWER}", theirs / ours >= NO_SLOWER


def init_file(folder, python):
    """Write the run file that a release's own `init` proposes."""
    (folder / "run.toml").unlink(missing_ok=True)
    watched([python, "-P", "-m", "hcitasks", "init", *folder.glob("*.fits"), "--out", folder / "run.toml"])
    scale = json.loads((folder / "job.json").read_text())["psf_scale"]
    text = (folder / "run.toml").read_text().replace("# psf_scale = 1.0", f"psf_scale = {scale}")
    (folder / "run.toml").write_text(text)


def init(root, python):
    folder = wide_data(root)
    init_file(folder, BASELINE)
    theirs = run(folder, None, memory=True, python=BASELINE).seconds
    init_file(folder, sys.executable)
    usage = run(folder, None, memory=True)
    yield _against_baseline("Init job", usage.seconds, theirs)
    yield "Init job, memory of all processes", f"{usage.memory / 1e9:.1f} GB", "8 GB", usage.memory < 8e9
    yield "Init job, both workers busy", f"{usage.busy:.0%}", "85%", usage.busy >= 0.85
    yield forecast(folder, usage, "Init job")


def wide(root, python):
    folder = wide_data(root)
    usage = run(folder, {}, memory=True)
    with xr.open_dataset(folder / "out" / "results.nc") as results:
        planets = results["planet_significance"][0, 0].size
    size, page = folder_size(folder / "out"), (folder / "out" / "report.html").stat().st_size
    yield "Wide job, two workers", f"{planets:,} planets in {usage.seconds:.0f} s", "", True
    yield "Wide job, output folder", f"{size / 1e9:.1f} GB", "5 GB", size < 5e9
    yield "Wide job, memory of all processes", f"{usage.memory / 1e9:.1f} GB", "8 GB", usage.memory < 8e9
    yield "Wide job, report", f"{page / 1e6:.1f} MB", "25 MB", page < 25e6
    yield forecast(folder, usage, "Wide job")
    yield _against_baseline("Wide job", usage.seconds, run(folder, {}, memory=True, python=BASELINE).seconds)
    (root / "wide.json").write_text(json.dumps(usage.seconds / planets))


def wide_against_applefy(root, python):
    """Theirs is one more planet on one core. Ours is the whole process of `wide`, counted on both of its cores."""
    ours = 2 * json.loads((root / "wide.json").read_text())
    theirs = peer(python, "per_planet", wide_data(root), {"separations": [64]})[0]["seconds"]
    yield (
        "Wide job per planet, against applefy",
        f"{ours * 1e3:.1f} ms against {theirs:.0f} s: {theirs / ours:.0f} times",
        "",
        True,
    )


def wide_accuracy(root, python):
    """One FWHM inside the edge, on the planet's footprint."""
    observation = hci.open_observation(run_file(wide_data(root), {}))
    cube, scene = observation["cube"].values, replace(scene_of(observation, Reduction()), by_rings=True)
    pixels = footprint.pixels(1024, 4.0, 507.0, 50.0)
    fast, direct = (
        decompose(replace(scene, reduction=Reduction(engine=engine)), [20], cube).reduce_on(
            pixels, 507.0, [50.0], [0.158, 6e-6], [20]
        )[0, 0]
        for engine in ("fast", "direct")
    )
    error = np.sqrt(np.nanmean((fast - direct) ** 2, axis=1) / np.nanmean(direct**2, axis=1)).max()
    yield (
        "Wide job at its edge, 2 and 13 mag, against the direct engine",
        f"{error:.1e} of the ring's rms",
        "0.02",
        error < 0.02,
    )
