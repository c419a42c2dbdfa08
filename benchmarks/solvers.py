"""Measure what one block Davidson solver would cost, by giving each the other's problem."""

import time
from typing import NamedTuple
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
    waiting = []  # the eigenvectors of fluxes that were solved ahead of their calls

    def solve(diagonal, a, w, strength, cuts):
        # The update a w' + w a' is split into (a linear' + linear a') + square a', which go with f and with f^2.
        square = a * strength**2
        linear = w - square / 2

        def apply(vectors):
            along = a.T @ vectors
            return a @ (linear.T @ vectors) + linear @ along, square @ along

        if not waiting:  # a position's first call is for the first and brightest of FLUXES
            relative_fluxes = [flux / FLUXES[0] for flux in FLUXES] if together else [1.0]
            basis, solved = subspace.leading_for_fluxes(diagonal, apply, relative_fluxes, cuts)
            waiting.extend(basis @ vectors for vectors in solved)
        return waiting.pop(0)

    return solve


def _by_eigen(power, apply, fluxes, cuts):
    """Stand in for `leading_for_fluxes`. The update has to be formed whole, and is factored once for all fluxes.

    The update f A + f^2 B becomes a w' + w a', where the columns of ``a`` are the leading eigenvectors of B.
    """
    identity = np.eye(len(power))
    linear, square = apply(identity)
    values, series = np.linalg.eigh(square)
    kept = values > 1e-8 * values.max()  # track terms above 1e-4 of the planet, as in full-frame PCA
    a = series[:, kept]
    singular = np.sqrt(values[kept])
    overlap = linear @ a
    overlap -= a @ (a.T @ overlap) / 2  # a w' and w a' both hold the part within the span of a
    eigenvectors = []
    for flux in fluxes:
        strength = flux * singular
        w = flux * overlap + strength**2 / 2 * a
        eigenvectors.append(eigen.leading_vectors(power, a, w, strength, cuts))
    return identity, eigenvectors


class _Timing(NamedTuple):
    """A _Timing holds the CPU time for one planet, in the solver and in all, and the residuals that were made."""

    solver_ms: float
    total_ms: float
    residuals: np.ndarray


def _fastest(timings):
    """Return the least times among repeats of one measurement."""
    solver_ms = min(timing.solver_ms for timing in timings)
    total_ms = min(timing.total_ms for timing in timings)
    return _Timing(solver_ms, total_ms, timings[0].residuals)


def _comparison(own, other):
    """Describe the timing of the ``other`` solver against that of an algorithm's ``own``."""
    image_axes = (-2, -1)
    errors = np.nanstd(other.residuals - own.residuals, axis=image_axes) / np.nanstd(own.residuals, axis=image_axes)
    ratio = other.solver_ms / own.solver_ms
    added = (other.solver_ms - own.solver_ms) / own.total_ms
    return (
        f"{other.solver_ms:.1f} ms against {own.solver_ms:.1f} ms: {ratio:.1f} times, which adds {added:.0%} to "
        f"a reduction of {own.total_ms:.0f} ms; residuals within {errors.max():.3%}"
    )


@one_thread()
def _swapped(data, numbers_of_components, separations, module, name, others):
    """Yield what each of ``others`` costs instead of the solver ``name`` of a module, in CPU time for one planet."""
    observation = hci.observation(**data)
    reducer = decompose(scene_of(observation, Reduction()), numbers_of_components, observation["cube"].values)
    radii = [separation * data["fwhm"] for separation in separations]
    ms_per_planet = 1e3 / (len(radii) * len(FLUXES))

    def timed(solver):
        solver_seconds = []

        def watched(*arguments):
            start = time.process_time()
            found = solver(*arguments)
            solver_seconds.append(time.process_time() - start)
            return found

        with patch.object(module, name, watched):
            start = time.process_time()
            residuals = np.array([reducer.reduce(radius, 60, FLUXES, numbers_of_components) for radius in radii])
            seconds = time.process_time() - start
        return _Timing(sum(solver_seconds) * ms_per_planet, seconds * ms_per_planet, residuals)

    # The solvers alternate, so that a change in the machine's load affects all alike.
    all_solvers = [getattr(module, name), *others]
    rounds = [[timed(solver) for solver in all_solvers] for _ in range(3)]
    own, *of_others = [_fastest(timings) for timings in zip(*rounds, strict=True)]
    for other in of_others:
        yield _comparison(own, other)


def solvers(root, python):
    others = [_by_subspace(multi_channel=False), _by_subspace(together=True)]
    data = hci.simulate(594, 75)
    alone, together = _swapped(data, COMPONENTS, TUTORIAL["separations"], components, "leading_vectors", others)
    yield "Full-frame PCA by ASDI's solver, each contrast alone", alone, "", True
    yield "Full-frame PCA by ASDI's solver, a position's contrasts together", together, "", True
    data = hci.simulate(48, 75, rotation=30, wavelengths=np.linspace(0.957, 1.636, 20))
    for result in _swapped(data, [5, 10, 20], [2, 4], fast_asdi, "leading_for_fluxes", [_by_eigen]):
        yield "ASDI by full-frame PCA's solver", result, "", True
