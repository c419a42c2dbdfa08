"""What the checks of the data cost, and how often good data earn a warning or show a source that is not there."""

import cProfile
import pstats
import sys
import warnings
from pathlib import Path

from harness import TUTORIAL, run, simulated
from wide import init_file, wide_data

import hcitasks as hci

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))


def _seconds_of_checks(folder):
    """Seconds that the table of frames and the checks take in a scan."""
    profile = cProfile.Profile()
    profile.runcall(hci.open_observation, folder / "run.toml")
    seconds = {}
    for (file, _, function), (_, _, _, cumulative_seconds, _) in pstats.Stats(profile).stats.items():
        seconds[Path(file).name, function] = cumulative_seconds
    table = seconds["frame_scan.py", "__init__"] + seconds["frame_table.py", "measure"]
    checks = seconds["observation.py", "read_inputs"] - seconds["channel_scans.py", "scan_channels"]
    return table + checks


def scan(root, python):
    jobs = {
        "Tutorial": (simulated(root, 594), TUTORIAL),
        "Paper": (simulated(root, 29_681), TUTORIAL),
        "Init": (wide_data(root), None),
    }
    init_file(wide_data(root), sys.executable)
    for name, (folder, injection) in jobs.items():
        whole = run(folder, injection).seconds
        checking = _seconds_of_checks(folder)
        result = f"{checking:.2f} s of {whole:.0f} s: {checking / whole:.1%}"
        yield f"{name} job, the table of frames and the checks", result, "5%", checking <= 0.05 * whole


def quiet(root, python):
    from simulated import awkward, clean

    warnings.simplefilter("ignore", hci.DataWarning)
    observations = (hci.observation(**clean(seed), psf_background=0) for seed in range(1000, 2200))
    warned = sum(bool(observation.attrs["warnings"]) for observation in observations)
    yield "Clean simulated observations with a warning", f"{warned} of 1,200", "1 in 100", warned <= 12
    warned = sum(bool(hci.observation(**awkward(seed)).attrs["warnings"]) for seed in range(1000, 1800))
    yield "The same with two rolls, binaries, dark holes and more", f"{warned} of 800", "1 in 100", warned <= 8
    searches = (hci.search(hci.reduce(hci.observation(**hci.simulate(40, 61, seed=seed)))) for seed in range(200))
    found = sum(bool(search.sizes["candidate"]) for search in searches)
    yield "Planet-free simulations with a candidate", f"{found} of 200", "", True
