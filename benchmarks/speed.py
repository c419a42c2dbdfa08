"""The main job's speed and memory. Each function yields rows of (measure, result, target, met)."""

import json
import shutil
import sys
import time
from pathlib import Path

import numpy as np
from harness import (
    COMPONENTS,
    PAPER_GRID,
    TUTORIAL,
    forecast,
    peer,
    per_planet,
    run,
    run_file,
    simulated,
    watched,
    write_data,
)

import hcitasks as hci
from hcitasks.graphs.observation_graph import scene_of
from hcitasks.graphs.tasks.residual_tasks import decompose
from hcitasks.imaging.blas import one_thread
from hcitasks.reductions.scene import Reduction
from hcitasks.statistics.noise.laplace import Laplace


def tutorial(root, python):
    folder = simulated(root, 594)
    theirs = peer(python, "per_planet", folder, {"separations": [2, 7]})[0]["seconds"]
    ours = per_planet(folder, TUTORIAL, 24, 2)
    yield (
        "Tutorial job, one more planet",
        f"{ours * 1e3:.1f} ms against {theirs:.2f} s: {theirs / ours:.0f} times",
        "300",
        theirs / ours >= 300,
    )
    # applefy's cost is linear in planets: 40 of the 240 are run, and only the time that they took is scaled.
    _, process = peer(python, "whole", folder, {**TUTORIAL, "angles": 1})
    theirs = process + 200 * theirs / 2
    ours = run(folder, TUTORIAL, repeats=3).seconds
    result = f"{ours:.1f} s against {theirs:.0f} s (scaled from 40 planets): {theirs / ours:.0f} times"
    yield "Tutorial job, whole process, two workers", result, "65", theirs / ours >= 65
    yield forecast(folder, run(folder, TUTORIAL, memory=True), "Tutorial job")


def scaling(root, python):
    folder = simulated(root, 594)
    one, two = (run(folder, PAPER_GRID, workers, repeats=2).working for workers in (1, 2))
    yield (
        "Two workers over one, 1,170 planets",
        f"{one:.1f} s and {two:.1f} s: {one / two:.2f} times",
        "1.7",
        one / two >= 1.7,
    )
    size = (folder / "out" / "report.html").stat().st_size / 1e6
    yield "Report of those 1,170 planets", f"{size:.1f} MB", "25 MB", size < 25
    few, many = (run(folder, {**TUTORIAL, "position_angles": n}, memory=True).memory for n in (6, 60))
    yield (
        "Peak memory with ten times the planets",
        f"{few / 1e9:.2f} GB and {many / 1e9:.2f} GB: {many / few:.2f} times",
        "1.3",
        many / few <= 1.3,
    )


def paper(root, python):
    small = per_planet(simulated(root, 594), TUTORIAL, 18)
    folder = simulated(root, 29681)
    large = per_planet(folder, {**TUTORIAL, "position_angles": 1}, 7)
    yield (
        "Cost per planet, 29,681 frames over 594",
        f"{large * 1e3:.0f} ms and {small * 1e3:.1f} ms: {large / small:.1f} times",
        "75",
        large / small <= 75,
    )
    usage = run(folder, TUTORIAL, memory=True)
    yield (
        "Peak memory of the paper job, two workers",
        f"{usage.memory / 1e9:.1f} GB, in {usage.seconds:.0f} s",
        "8 GB",
        usage.memory < 8e9,
    )
    yield forecast(folder, usage, "Paper job")


def medium(root, python):
    folder = simulated(root, 200, 256)
    grid = {**TUTORIAL, "separations": [2, 8, 15, 22, 29], "position_angles": 1}
    theirs = peer(python, "per_planet", folder, {"separations": [15]})[0]["seconds"]
    ours = per_planet(folder, grid, 4)
    yield (
        "256 x 256 x 200, one more planet",
        f"{ours * 1e3:.0f} ms against {theirs:.1f} s: {theirs / ours:.0f} times",
        "20",
        theirs / ours >= 20,
    )
    memory = run(folder, grid, memory=True).largest
    yield "256 x 256 x 200, memory of a worker", f"{memory / 1e9:.1f} GB", "4 GB", memory < 4e9


def laplace(root, python):
    start = time.perf_counter()
    Laplace().required_t(5, 124)
    seconds = time.perf_counter() - start
    yield "Laplace threshold at 5 sigma for a new n (124)", f"{seconds * 1e3:.0f} ms", "1 s", seconds < 1


def _rate(dtype):
    matrix = np.ones((1500, 1500), dtype)
    times = []
    for _ in range(4):
        start = time.perf_counter()
        matrix @ matrix
        times.append(time.perf_counter() - start)
    return 2 * 1500**3 / min(times)


@one_thread()
def efficiency(root, python):
    """The big products of the fast engine, counted from their shapes, against the time of the whole reduction."""
    observation = hci.open_observation(run_file(simulated(root, 594), TUTORIAL))
    reducer = decompose(scene_of(observation, Reduction()), COMPONENTS, observation["cube"].values)
    fluxes = (10 ** (-0.4 * np.array(TUTORIAL["contrasts"]))).tolist()
    radii = [4.2 * s for s in TUTORIAL["separations"]]
    start = time.perf_counter()
    for radius in radii * 2:
        reducer.reduce(radius, 60, fluxes, COMPONENTS)
    seconds = (time.perf_counter() - start) / (2 * len(radii) * len(fluxes))
    rank = np.mean([len(reducer.components.track(radius, 60, fluxes).singular) for radius in radii])
    size = 594 + rank
    rows = len(reducer.phases)
    spectrum = sum(band[..., 0].size for band in reducer.spectra)
    double = 2 * rows * 50 * (594 + size) + 2 * 4000 * 594 * rank / len(fluxes)
    single = 2 * rows * size * 45 + 2 * spectrum * size * 2 * len(COMPONENTS)
    fast = _rate(np.float32)
    slow = _rate(np.float64)
    share = (single / fast + double / slow) / seconds
    result = f"{share:.0%} of {fast / 1e9:.0f} and {slow / 1e9:.0f} GFLOP/s, in {seconds * 1e3:.1f} ms a planet"
    yield "Share of the matrix-multiply rate (float32, float64)", result, "", True


def _survey(root, count, *, full=False):
    folder = root / f"survey-{count}"
    for i in range(count):
        if full:
            run_file(write_data(folder / "stars" / f"star{i}", hci.simulate(594, 75, seed=i)), PAPER_GRID)
            continue
        target = write_data(
            folder / "stars" / f"star{i}", hci.simulate(30 + i % 4 * 10, 41 + i % 3 * 4, seed=i), [3, 6]
        )
        run_file(target, {"separations": [2, 3, 4], "contrasts": [4, 6, 8, 10, 12], "position_angles": 6})
    (folder / "survey.toml").write_text('targets = ["stars/*/run.toml"]')
    shutil.rmtree(folder / "out", ignore_errors=True)
    usage = watched([sys.executable, Path(__file__).with_name("survey_job.py"), folder / "survey.toml", folder / "out"])
    return json.loads(usage.output.splitlines()[-1])


def survey(root, python):
    few = _survey(root, 30)
    many = _survey(root, 300)
    busy = sum(many["computing"].values()) / (2 * many["seconds"])
    yield "Survey of 300 small targets, workers busy", f"{busy:.0%} of {many['seconds']:.0f} s", "80%", busy >= 0.8
    ratio = many["memory"] / few["memory"]
    yield (
        "Driver and scheduler memory, 300 targets over 30",
        f"{many['memory'] / 1e6:.0f} MB and {few['memory'] / 1e6:.0f} MB: {ratio:.2f} times",
        "1.5",
        ratio <= 1.5,
    )


def driver(root, python):
    """What more stars add, since starting and the survey's own page do not grow with them."""
    few, many = (_survey(root, count, full=True) for count in (4, 10))
    cpu, work = many["driver_cpu"] - few["driver_cpu"], sum(many["computing"].values()) - sum(few["computing"].values())
    result = f"{cpu:.2f} s over {work:.0f} s: {cpu / work:.1%}, in {many['tasks'] / 10:.0f} tasks a star"
    yield "Survey with the paper's grid at 594 frames, driver's CPU over the workers'", result, "1%", cpu / work <= 0.01


def many_workers(root, python):
    folder = write_data(root / "many-workers", hci.simulate(594, 75))
    run_file(folder, {}, noise=["gaussian", "laplace", "measured"])
    found = json.loads(
        watched([sys.executable, Path(__file__).with_name("many_workers.py"), folder]).output.splitlines()[-1]
    )
    name = "1,000 targets of {each:.0f} s on 500 simulated workers".format(**found)
    result = "{busy:.0%} of {held:.0f} s; {whole:.0f} s with the survey's files".format(**found)
    yield f"{name}, workers busy", result, "85%", found["busy"] >= 0.85
    yield f"{name}, the driver's memory", f"{found['memory'] / 1e9:.1f} GB", "4 GB", found["memory"] < 4e9
