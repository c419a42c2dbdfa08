"""Data for the benchmark's jobs, and timing of whole processes."""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import psutil
import tomli_w
from astropy.io import fits

import hcitasks as hci

COMPONENTS = [5, 10, 20, 30, 50]
TUTORIAL = {"separations": list(range(1, 9)), "contrasts": [5, 7, 9, 11, 13], "position_angles": 6}
PAPER_GRID = {
    "separations": {"start": 1, "stop": 8, "step": 0.5},
    "contrasts": {"start": 5, "stop": 11, "step": 0.5},
    "position_angles": 6,
}
#: The release that speed-ups are measured against. `make bench` installs it.
BASELINE = Path(__file__).parents[1] / ".venv-baseline" / "bin" / "python"
NO_SLOWER = 0.9  # the least speed against the baseline, the last release; two runs of one job differ by up to a tenth
ONE_THREAD = {
    **os.environ,
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OPENCV_FOR_THREADS_NUM", "NUMBA_NUM_THREADS"), "1"),
}


def write_data(folder, data, components=COMPONENTS):
    folder.mkdir(parents=True, exist_ok=True)
    for name in {"cube", "angles", "psf", "reference", "wavelengths"} & set(data):
        fits.writeto(folder / f"{name}.fits", data[name], overwrite=True)
    (folder / "job.json").write_text(
        json.dumps({"fwhm": data["fwhm"], "psf_scale": data["psf_scale"], "components": components})
    )
    return folder


def simulated(root, frames, size=75):
    folder = root / f"data-{frames}-{size}"
    return folder if (folder / "job.json").exists() else write_data(folder, hci.simulate(frames, size))


def run_file(folder, injection, noise=None, more="", **reduction):
    job = json.loads((folder / "job.json").read_text())
    data = {name: f"{name}.fits" for name in ("cube", "angles", "psf")} | {
        "fwhm": job["fwhm"],
        "psf_scale": job["psf_scale"],
    }
    if (folder / "wavelengths.fits").exists():
        data["wavelengths"] = "wavelengths.fits"
    if reduction.get("algorithm") == "rdi":
        data["reference"] = "reference.fits"
    tables = {
        "data": {**data, "pixel_scale": 0.027},
        "injection": injection,
        "reduction": {"components": job["components"], **reduction},
    }
    tables |= {"statistics": {"noise": noise}} if noise else {}
    (folder / "run.toml").write_text(tomli_w.dumps(tables) + more)
    return folder / "run.toml"


@dataclass
class Usage:
    seconds: float
    working: float  # seconds from the first task to the last residual
    memory: float  # peak resident bytes of all processes together
    largest: float  # of any one child process
    driver: float  # of the driver, which holds the scheduler
    output: str
    busy: float  # the share of the time in which the two busiest child processes computed


def watched(command, *, memory=False, env=None):
    """Run a command. Sampling memory costs time, so it is done only if asked."""
    start = time.perf_counter()
    peaks, cpu = [0, 0, 0], {}
    with psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=env) as process:
        if memory:
            while process.poll() is None:
                with contextlib.suppress(psutil.Error):
                    own = process.memory_info().rss
                    children = [c.memory_info().rss for c in process.children(recursive=True)]
                    cpu |= {c.pid: sum(c.cpu_times()[:2]) for c in process.children(recursive=True)}
                    peaks = list(map(max, peaks, (own + sum(children), max(children, default=0), own)))
                time.sleep(0.1)
        lines = [(time.perf_counter(), line) for line in process.stdout]
    output = "".join(line for _, line in lines)
    marks = [when for when, line in lines if "reducing:" in line]
    if process.returncode:
        raise RuntimeError(output)
    seconds = time.perf_counter() - start
    return Usage(
        seconds, marks[-1] - marks[0] if marks else 0, *peaks, output, sum(sorted(cpu.values())[-2:]) / 2 / seconds
    )


def run(folder, injection, workers=2, *, memory=False, repeats=1, python=sys.executable, **reduction):
    """The quickest of some runs of the command, each into an empty folder. `injection=None` keeps the run file."""
    command = [
        python,
        "-P",  # or a checkout in the working folder would stand in for the baseline
        "-m",
        "hcitasks",
        "run",
        folder / "run.toml" if injection is None else run_file(folder, injection, **reduction),
        "--out",
        folder / "out",
        "--workers",
        str(workers),
    ]
    usages = []
    for _ in range(repeats):
        shutil.rmtree(folder / "out", ignore_errors=True)
        usages.append(watched(command, memory=memory))
    return min(usages, key=lambda usage: usage.seconds)


def per_planet(folder, injection, more_angles, repeats=1, **reduction):
    """Seconds that one more planet adds to a whole run on one worker, with its store and statistics."""
    few, more = (
        run(folder, {**injection, "position_angles": angles}, 1, repeats=repeats, **reduction).seconds
        for angles in (injection["position_angles"], more_angles)
    )
    return (more - few) / (
        (more_angles - injection["position_angles"]) * len(injection["separations"]) * len(injection["contrasts"])
    )


def peer(python, job, folder, argument=None):
    """What peer.py prints, and the seconds that its process took."""
    start = time.perf_counter()
    command = [
        python,
        Path(__file__).with_name("peer.py"),
        job,
        folder,
        argument if isinstance(argument, Path) else json.dumps(argument),
    ]
    done = subprocess.run(command, capture_output=True, text=True, env=ONE_THREAD, check=False)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout.splitlines()[-1]), time.perf_counter() - start


def folder_size(folder):
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


def forecast(folder, usage, job):
    """The row that compares `hcitasks check` with the run that has just been made in a folder."""
    text = watched([sys.executable, "-m", "hcitasks", "check", folder / "run.toml", "--workers", "2"]).output
    units = {"s": 1, "min": 60, "h": 3600, "MB": 1e6, "GB": 1e9}
    said = (re.search(rf"{name}: +about ([\d.]+) ([MG]B|s|min|h)", text) for name in ("Time", "Memory", "Disk"))
    measured = usage.seconds, usage.largest, folder_size(folder / "out")
    ratios = [float(match[1]) * units[match[2]] / value for match, value in zip(said, measured, strict=True)]
    result = ", ".join(f"{ratio:.2f}" for ratio in ratios)
    return f"{job}: `check` over measured time, memory and disk", result, "0.5 to 2", all(0.5 <= r <= 2 for r in ratios)
