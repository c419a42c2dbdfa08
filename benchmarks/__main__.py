"""`make bench`: time hcitasks and its peers in one run, and print a table. Names of parts choose some."""

import argparse
import platform
import tempfile
from pathlib import Path

import agreement
import calibration
import companions
import costs
import depth
import measured
import planets
import psutil
import quiet
import solvers
import spectral
import speed
import threadpoolctl
import wide

PARTS = {
    part.__name__: part
    for parts in (
        (speed.tutorial, speed.scaling, speed.paper, speed.medium, speed.laplace, speed.efficiency),
        (wide.init, wide.wide, wide.wide_against_applefy, wide.wide_accuracy, speed.survey, speed.driver),
        (spectral.spectral, spectral.spectral_per_planet, spectral.spectral_agreement, spectral.spectral_depth),
        (speed.many_workers, costs.costs, depth.depth, depth.paco, planets.planets),
        (agreement.median, agreement.reductions, agreement.checkpoint, agreement.exports),
        (companions.fits, companions.empty_nights, companions.beta_pic_removed, companions.twenty_sources),
        (solvers.solvers,),
        (
            calibration.calibration,
            quiet.quiet,
            quiet.scan,
            measured.measured,
            measured.measured_cost,
            measured.planet_left_in,
            measured.best_count,
        ),
    )
    for part in parts
}
NEED_REFERENCE_DATA = {"reductions", "checkpoint", "exports", "spectral_agreement", "depth", "paco"}
NEED_REFERENCE_DATA |= {"fits", "empty_nights", "beta_pic_removed"}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
parser.add_argument("--peer", required=True, help="the Python of an environment with applefy and VIP")
parser.add_argument("--data", type=Path, help="keep the simulated data in this folder")
arguments = parser.parse_args()

kernels = {library.get("architecture") for library in threadpoolctl.threadpool_info()} - {None}
print(
    f"{platform.machine()}, {psutil.cpu_count()} cores, {psutil.virtual_memory().total / 1e9:.0f} GB, BLAS kernels "
    f"{kernels}\n"
)
print("| Measure | Result | Target |\n|---|---|---|")
with tempfile.TemporaryDirectory() as scratch:
    for name in arguments.parts or PARTS:
        if name in NEED_REFERENCE_DATA and not agreement.BETAPIC.exists():
            print(f"| {name} | skipped: the reference data are not at {agreement.BETAPIC.parent} | |")
            continue
        for measure, result, target, met in PARTS[name](arguments.data or Path(scratch), arguments.peer):
            print(f"| {measure} | {result} | {target}{'' if met else ' (missed)'} |", flush=True)
