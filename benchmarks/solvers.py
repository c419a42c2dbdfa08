"""Measure what one block Davidson solver would cost, by giving each the other's problem."""

import time
from unittest.mock import patch

import numpy as np
from harness import COMPONENTS, TUTORIAL

import hcitasks as hci
from hcitasks.graphs.observation_graph import scene_of
from hcitasks.graphs.tasks.residual_tasks import decompose
from hcitasks.imaging.blas import one_thread
from hcitasks.reductions.fast import components, eigen, fast_asdi, subspace
from hcitasks.reductions.scene import Reduction

FLUXES = (10 ** (-0.4 * np.array(TUTORIAL["contrasts"]))).tolist()


def _by_subspace(together):
    """Return a stand-in for `leading_vectors`, which solves each flux alone or a position's fluxes ``together``."""
    waiting = []

    def solve(diagonal, a, w, strength, cuts):
        square = a * strength**2
        linear = w - square / 2

        def apply(vectors):
            along = a.T @ vectors
            return a @ (linear.T @ vectors) + linear @ along, square @ along

        if not waiting:  # a position's first call is for the first and brightest of FLUXES
            shares = [flux / FLUXES[0] for flux in FLUXES] if together else [1.0]
            basis, solved = subspace.leading_for_fluxes(diagonal, apply, shares, cuts)
            waiting.extend(basis @ vectors for vectors in solved)
        return waiting.pop(0)

    return solve


def _by_eigen(power, apply, fluxes, cuts):
    """Stand in for `leading_for_fluxes`. The update has to be formed whole, and is factored once for all fluxes."""
    whole = np.eye(len(power))
    linear, square = apply(whole)
    values, series = np.linalg.eigh(square)
    kept = values > 1e-8 * values[-1]  # track terms above 1e-4 of the planet, as in full-frame PCA
    a, singular = series[:, kept], np.sqrt(values[kept])
    overlap = linear @ a
    overlap -= a @ (a.T @ overlap) / 2
    return whole, [
        eigen.leading_vectors(power, a, flux * overlap + (flux * singular) ** 2 / 2 * a, flux * singular, cuts)
        for flux in fluxes
    ]


@one_thread()
def _swapped(data, counts, separations, module, name, others):
    """Yield what each of ``others`` costs in the place of the solver ``name``, in CPU time for one planet."""
    observation = hci.observation(**data)
    reducer = decompose(scene_of(observation, Reduction()), counts, observation["cube"].values)

    def timed(solver):
        solving = []

        def watched(*arguments):
            start = time.process_time()
            found = solver(*arguments)
            solving.append(time.process_time() - start)
            return found

        with patch.object(module, name, watched):
            start = time.process_time()
            residuals = np.array([reducer.reduce(s * data["fwhm"], 60, FLUXES, counts) for s in separations])
            seconds = time.process_time() - start
        return np.array([sum(solving), seconds]) * 1e3 / (len(separations) * len(FLUXES)), residuals

    rounds = [[timed(solver) for solver in (getattr(module, name), *others)] for _ in range(3)]
    (own, whole), *times = np.min([[ms for ms, _ in one] for one in rounds], axis=0)
    expected, *images = (residuals for _, residuals in rounds[0])
    for (other, _), residuals in zip(times, images, strict=True):
        apart = np.nanstd(residuals - expected, axis=(-2, -1)) / np.nanstd(expected, axis=(-2, -1))
        yield (
            f"{other:.1f} ms against {own:.1f} ms: {other / own:.1f} times, which adds {(other - own) / whole:.0%} to "
            f"a reduction of {whole:.0f} ms; residuals within {apart.max():.3%}"
        )


def solvers(root, python):
    others = [_by_subspace(together=False), _by_subspace(together=True)]
    data = hci.simulate(594, 75)
    alone, together = _swapped(data, COMPONENTS, TUTORIAL["separations"], components, "leading_vectors", others)
    yield "Full-frame PCA by ASDI's solver, each contrast alone", alone, "", True
    yield "Full-frame PCA by ASDI's solver, a position's contrasts together", together, "", True
    data = hci.simulate(48, 75, rotation=30, wavelengths=np.linspace(0.957, 1.636, 20))
    (result,) = _swapped(data, [5, 10, 20], [2, 4], fast_asdi, "leading_for_fluxes", [_by_eigen])
    yield "ASDI by full-frame PCA's solver", result, "", True
