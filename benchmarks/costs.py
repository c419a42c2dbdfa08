"""Each algorithm's estimate of its time and memory over what it takes. Divide its prices by such a ratio."""

import time
import tracemalloc
from dataclasses import replace

import numpy as np

import hcitasks as hci
from hcitasks.graphs.observation_graph import scene_of
from hcitasks.graphs.run_cost import estimate_cost
from hcitasks.graphs.tasks.residual_tasks import decompose
from hcitasks.imaging.blas import one_thread
from hcitasks.planning.settings import reduction_of
from hcitasks.reductions import ALGORITHMS, algorithm_of, pca
from hcitasks.runfile.keys import ReductionTable
from hcitasks.schema.scales import Scales
from hcitasks.statistics import footprint

COUNTS = [5, 10, 20]
FLUXES = np.geomspace(1e-2, 1e-5, 8).tolist()


def _ratios(data, *, rings=False, by_rings=None, **keys):
    """The estimate over the measurement, of the set-up, one planet and the memory; and that planet's seconds."""
    observation = hci.observation(**data, reference=data["cube"][..., ::-1])
    channels, side, fwhm = observation.sizes.get("channel", 0), observation.sizes["x"], data["fwhm"]
    reduction = reduction_of(ReductionTable(**keys), Scales(fwhm), None, channels)
    counts = COUNTS if algorithm_of(reduction).has_components else [0]
    pixels = footprint.pixels(side, fwhm, side / 4, 0) if rings else np.arange(side**2)
    scene = replace(scene_of(observation, reduction), by_rings=rings if by_rings is None else by_rings)
    cubes = [observation[name].values for name in ("cube", "reference")]

    def work():
        marks = [time.process_time()]
        reducer = decompose(scene, counts, *cubes)
        marks.append(time.process_time())
        reducer.reduce_on(pixels, side / 4, [0], FLUXES, counts) if rings else reducer.reduce(
            side / 4, 0, FLUXES, counts
        )
        return np.diff([*marks, time.process_time()]) / [1, len(FLUXES)]

    with one_thread():
        setup, planet = work()
        tracemalloc.start()  # which slows the work down, so it is done again
        work()
        memory = tracemalloc.get_traced_memory()[1] + cubes[0].nbytes
        tracemalloc.stop()
    size = observation.sizes["time"], side, len(counts), reduction, len(pixels) if rings else None, channels or 1
    priced, idle = estimate_cost(*size), estimate_cost(2, 7, 1, reduction).memory
    return (
        f"{priced.setup / setup:.2f}, {priced.per_planet / planet:.2f}, {(priced.memory - idle) / memory:.2f}",
        planet,
    )


def costs(root, python):
    label = "{}: estimate over measured set-up, time for a planet, and memory"
    small, wide = hci.simulate(200, 75), hci.simulate(48, 400)
    for name in ALGORITHMS:
        yield label.format(f"{name}, 200 x 75 px"), _ratios(small, algorithm=name)[0], "", True
        yield label.format(f"{name}, 48 x 400 px by rings"), _ratios(wide, rings=True, algorithm=name)[0], "", True
    yield label.format("PCA with the median"), _ratios(small, combine="median")[0], "", True
    yield label.format("ASDI"), _ratios(hci.simulate(24, 101, wavelengths=np.linspace(1, 1.6, 13)))[0], "", True
    for frames in (60, 180):
        data = hci.simulate(frames, 200)
        ring, whole = (_ratios(data, rings=True, by_rings=each)[1] for each in (True, False))
        said = "rings" if pca.rings_are_quicker(frames, 200) else "whole images"
        yield (
            f"PCA of {frames} x 200 px: a ring's time over a whole image's",
            f"{ring / whole:.2f}; it takes {said}",
            "",
            True,
        )
