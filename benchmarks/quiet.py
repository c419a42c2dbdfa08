"""How often good data earn a warning, or show a source that is not there."""

import sys
import warnings
from pathlib import Path

import hcitasks as hci

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))


def quiet(root, python):
    from simulated import clean

    warnings.simplefilter("ignore", hci.DataWarning)
    observations = (hci.observation(**clean(seed), psf_background=0) for seed in range(1000, 2200))
    warned = sum(bool(observation.attrs["warnings"]) for observation in observations)
    yield "Clean simulated observations with a warning", f"{warned} of 1,200", "1 in 100", warned <= 12
    searches = (hci.search(hci.reduce(hci.observation(**hci.simulate(40, 61, seed=seed)))) for seed in range(200))
    found = sum(bool(search.sizes["candidate"]) for search in searches)
    yield "Planet-free simulations with a candidate", f"{found} of 200", "", True
