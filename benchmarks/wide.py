"""The wide job: 64 frames of 1024 x 1024 px with every default."""

import json
from dataclasses import replace

import numpy as np
import xarray as xr
from harness import BASELINE, folder_size, forecast, peer, per_planet, run, run_file, write_data

import hcitasks as hci
from hcitasks.graphs.observation import scene_of
from hcitasks.graphs.tasks.residuals import decompose
from hcitasks.reductions.scene import Reduction
from hcitasks.statistics import footprint


def _data(root):
    folder = root / "data-wide"
    if not (folder / "job.json").exists():
        write_data(folder, hci.simulate(64, 1024, fwhm=4.0, rotation=40), [5, 10, 20])
    return folder


def _grid(contrasts):
    """One ring half way out, whose cost is the mean of all."""
    return {"separations": [64], "contrasts": [5 + i / 2 for i in range(contrasts)], "position_angles": 1}


def wide(root, python):
    folder = _data(root)
    usage = run(folder, {}, memory=True)
    with xr.open_dataset(folder / "out" / "results.nc") as results:
        planets = results["planet_significance"][0, 0].size
    size, page = folder_size(folder / "out"), (folder / "out" / "report.html").stat().st_size
    yield "Wide job, two workers", f"{planets:,} planets in {usage.seconds:.0f} s", "", True
    yield "Wide job, output folder", f"{size / 1e9:.1f} GB", "5 GB", size < 5e9
    yield "Wide job, memory of all processes", f"{usage.memory / 1e9:.1f} GB", "8 GB", usage.memory < 8e9
    yield "Wide job, report", f"{page / 1e6:.1f} MB", "25 MB", page < 25e6
    yield forecast(folder, usage, "Wide job")
    (root / "wide.json").write_text(json.dumps(usage.seconds / planets))


def wide_against_others(root, python):
    """Theirs is one more planet on one core. Ours is the whole process of `wide`, counted on both of its cores."""
    ours = 2 * json.loads((root / "wide.json").read_text())
    folder = _data(root)
    others = {
        "the baseline": per_planet(folder, _grid(20), 3, python=BASELINE),
        "applefy": peer(python, "per_planet", folder, {"separations": [64]})[0]["seconds"],
    }
    for name, theirs in others.items():
        result = f"{ours * 1e3:.1f} ms against {theirs:.2f} s: {theirs / ours:.0f} times"
        yield f"Wide job per planet, against {name}", result, "50" * (name != "applefy"), theirs / ours >= 50


def wide_framewise(root, python):
    folder = _data(root)
    for name, reduction in (("median", {"combine": "median"}), ("annular PCA", {"algorithm": "annular"})):
        theirs = per_planet(folder, _grid(3), 2, python=BASELINE, **reduction)
        ours = per_planet(folder, {**_grid(20), "position_angles": 6}, 30, **reduction)
        result = f"{ours * 1e3:.0f} ms against {theirs:.1f} s: {theirs / ours:.0f} times"
        yield f"Wide frames, {name}, one more planet, against the baseline", result, "20", theirs / ours >= 20


def wide_accuracy(root, python):
    """One FWHM inside the edge, on the planet's footprint."""
    observation = hci.open_observation(run_file(_data(root), {}))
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
