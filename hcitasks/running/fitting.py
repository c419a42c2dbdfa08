"""This module drives the fits of companions. Each step is a graph with a task for each source, or group of sources.

A first fit by negative injection finds a source. The sources are then subtracted, the frames decomposed again, and the
sources corrected by what is left, until no correction is significant. Lengths are in px.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr
from scipy.sparse.csgraph import connected_components

from .._version import __version__
from ..clusters.executor import Executor
from ..clusters.progress import Progress
from ..graphs import residual_graph
from ..graphs.observation_graph import digest, scene_of
from ..graphs.run_cost import can_use_rings
from ..graphs.tasks.fit_tasks import OVERLAP, RESOLVED, fitter_of
from ..graphs.variables import Graph, Key
from ..outputs.fit_store import FitStore
from ..planning.observation import observation_of
from ..planning.plan import Plan
from ..statistics.fit_quality import Fit
from ..statistics.forward_fit import N_POSITION, Companion
from ..types import Array

TRIALS = 12  # for the errors; they then scatter by a fifth
_MOST_CORRECTIONS = 10  # a blend of two sources needs about five
_LEAST_GAIN = 0.1  # chi squared for each parameter; a correction that gains less moves a source by a third of its error
_LEAST_EXPLAINED = 0.02  # of what is left of a bright source; the rest is a mismatch of the PSF, which no step removes
_LONGEST_STEP = 0.3  # FWHM; the forward model's derivatives hold for about that far
_NEIGHBOUR_HEIGHT = 5  # times the noise, from which a peak beside a source is tried, and times its error, kept
_NEIGHBOUR_FRACTION = 0.1  # of the source's height; a lower peak may be a fault of the PSF, such as its first ring
_LARGEST_GROUP = 3  # sources; a patch that needs more is extended light

Arrays = dict[str, Array]


@dataclass(frozen=True)
class Examination:
    """An Examination says how well a group of overlapping sources is subtracted. Heights are in units of the noise."""

    step: Array  # (source, parameter): px in separation, px along the ring, and then the flux of each fitted channel
    gain: Array  # by how much that step lowers chi squared, for each parameter
    explained: Array  # the same, as a fraction of the sum of squares
    errors: Array  # (source, parameter + 1): the rms errors of the same, and then that of the whole band's flux
    trials: Array  # how many trials those come from
    is_seen: Array  # (fitted channel,)
    noise: Array  # in the frames' unit
    residual_rms: Array  # of what is left at the sources
    model_rms: Array  # (source,): of the light that each has on the same pixels
    model_peak: Array  # (source,)
    neighbour: Array  # the separation, position angle and height of the highest peak beside the sources
    transmission_change: Array  # (source,): the logarithm of the transmission's ratio across one FWHM

    @property
    def is_settled(self) -> bool:
        return bool(self.gain < _LEAST_GAIN or self.explained < _LEAST_EXPLAINED)


class Fitting:
    """Fitting fits sources in a plan's observation, and keeps each task's result in a ``store`` if it has one."""

    def __init__(
        self, plan: Plan, executor: Executor, progress: Progress, trials: int = TRIALS, store: FitStore | None = None
    ) -> None:
        self.plan = plan
        self.executor = executor
        self.progress = progress
        self.store = store
        components = plan.grid.n_components
        self.n_components = components[len(components) // 2]
        self.fwhm = plan.outline.scales.fwhm
        scene = replace(
            scene_of(plan.observation, plan.reduction), by_rings=can_use_rings(plan.outline.field.side, plan.reduction)
        )
        self.fitter = fitter_of(scene, self.n_components, plan.outline.scales.sector, trials)

    def cleaned(self, sources: Sequence[Companion]) -> xr.Dataset:
        """Return the observation with some sources subtracted."""
        return observation_of(self.plan.inputs, sources) if sources else self.plan.observation

    def _decomposition(self, subtracted: Sequence[Companion]) -> residual_graph.Source:
        """Return the tasks that load and decompose the frames with some sources subtracted."""
        observation = self.cleaned(subtracted)
        name = digest(residual_graph.identity(observation, self.plan.reduction), "fit")
        return residual_graph.source_of(
            self.fitter.scene, [self.n_components], name, *residual_graph.cubes_of(observation)
        )

    def _run(
        self, kind: str, graph: Graph, inputs: Sequence[Key], task: Callable[..., Arrays], arguments: Sequence[object]
    ) -> list[Arrays]:
        """Return ``task(argument, *inputs)`` for each argument. What the store has is not computed again."""
        settings = (__version__, list(inputs), self.fitter.sector, self.fitter.trials)
        keys = [f"{kind}-{digest(settings, argument)}" for argument in arguments]
        results = {key: self.store.load(key) if self.store else None for key in keys}
        graph = dict(graph)
        for key, argument in zip(keys, arguments, strict=True):
            function = partial(task, argument)
            graph[key] = (partial(self.store.saving, key, function) if self.store else function, *inputs)
        missing = [key for key, result in results.items() if result is None]
        if missing:
            self.progress.extend(len(missing))
            computed = self.executor.compute(graph, missing, missing, lambda key: self.progress.advance(1))
            results |= zip(missing, computed, strict=True)
        return [results[key] or {} for key in keys]

    def first_fits(
        self, starts: Sequence[tuple[float, float]], subtracted: Sequence[Companion]
    ) -> list[tuple[Companion, bool]]:
        """Fit a source near each start (px, degrees), and say if its fit converged. Fluxes of NaN mean no source."""
        start = self._decomposition(subtracted)
        guide = f"guide-{digest(start.reducer)}"
        graph = {**start.graph, guide: (self.fitter.guide, start.inputs[0])}
        results = self._run("fit", graph, [start.reducer, guide, *start.inputs], self.fitter.first_fit, starts)
        found = []
        for result in results:
            separation, position_angle = result["position"].tolist()
            source = Companion(separation, position_angle, tuple(result["fluxes"].tolist()))
            found.append((source, bool(result["converged"])))
        return found

    def _groups(self, sources: dict[int, Companion]) -> list[tuple[int, ...]]:
        """Return the numbers of the sources, in groups of those that overlap."""
        distances = [[one.distance_to(*other[:2]) for other in sources.values()] for one in sources.values()]
        n_groups, labels = connected_components(np.array(distances).reshape(len(sources), -1) < OVERLAP * self.fwhm)
        return [tuple(np.array(list(sources))[labels == label].tolist()) for label in range(n_groups)]

    def _examine(self, sources: dict[int, Companion], groups: list[tuple[int, ...]]) -> list[Examination | None]:
        """Examine some groups with all ``sources`` subtracted. A group that no channel sees gives None."""
        start = self._decomposition(list(sources.values()))
        members = [[sources[number] for number in group] for group in groups]
        results = self._run("examine", start.graph, [start.reducer], self.fitter.examine, members)
        return [Examination(**each) if each else None for each in results]

    def _corrected(self, source: Companion, step: Array) -> Companion:
        """Apply a step, with its move shortened to where the derivatives hold."""
        radial, along = step[:N_POSITION] / max(math.hypot(*step[:N_POSITION]) / (_LONGEST_STEP * self.fwhm), 1)
        position_angle = (source.position_angle + math.degrees(along / source.separation)) % 360
        fluxes = np.array(source.fluxes) + step[N_POSITION:]
        return Companion(float(source.separation + radial), position_angle, tuple(fluxes.tolist()))

    def _is_lost(self, source: Companion, start: Companion) -> bool:
        """Say whether a correction has taken away all of a source's light, or has moved it off its peak."""
        has_light = self.fitter.scene.band.mean(np.array(source.fluxes)) > 0
        return not has_light or source.separation <= 0 or source.distance_to(*start[:2]) > self.fwhm

    def settled(self, starts: dict[int, Companion]) -> tuple[dict[int, Fit], dict[tuple[int, ...], Examination]]:
        """Correct numbered sources until none changes. Return the fits of those that are not lost, and their groups."""
        sources = dict(starts)
        moved = set(sources)
        for correction in range(_MOST_CORRECTIONS + 1):
            groups = self._groups(sources) if sources else []
            is_last = correction == _MOST_CORRECTIONS
            # Only what has moved is examined again, until all are examined once more in the final frames.
            chosen = [group for group in groups if moved & set(group)] if moved and not is_last else groups
            examined = dict(zip(chosen, self._examine(sources, chosen), strict=True))
            unsettled = {group: each for group, each in examined.items() if not (each and each.is_settled)}
            if is_last or (not unsettled and chosen == groups):
                break
            moved = {number for group in unsettled for number in group}
            for group, examination in unsettled.items():
                for index, number in enumerate(group):
                    if examination:
                        sources[number] = self._corrected(sources[number], examination.step[index])
                    if not examination or self._is_lost(sources[number], starts[number]):
                        del sources[number]
        seen = {group: each for group, each in examined.items() if each}
        fits = {
            number: self._fit(sources[number], each, index)
            for group, each in seen.items()
            for index, number in enumerate(group)
        }
        return fits, seen

    def _fit(self, source: Companion, examination: Examination, index: int) -> Fit:
        """Describe the source with this index in an examined group."""
        radial_error, along_error, *channel_errors, flux_error = examination.errors[index].tolist()
        has_spectrum = self.fitter.scene.is_spectral and len(channel_errors) == len(source.fluxes)
        return Fit(
            companion=source,
            flux=self.fitter.scene.band.mean(np.array(source.fluxes)),
            position_errors=(radial_error, along_error),
            flux_error=flux_error,
            channel_errors=np.where(examination.is_seen, channel_errors, np.inf) if has_spectrum else None,
            trials=int(examination.trials),
            noise=float(examination.noise),
            residual_rms=float(examination.residual_rms),
            group_rms=float(np.linalg.norm(examination.model_rms)),
            peak=float(examination.model_peak[index]),
            transmission_change=float(examination.transmission_change[index]),
        )

    def _neighbour(self, group: Sequence[Fit], examination: Examination) -> Companion | None:
        """Return a first guess of one more source beside a group, if a peak there is high enough to be one."""
        separation, position_angle, height = examination.neighbour.tolist()
        brightest = max(group, key=lambda fit: fit.peak)
        if len(group) >= _LARGEST_GROUP or height < max(_NEIGHBOUR_HEIGHT, _NEIGHBOUR_FRACTION * brightest.peak):
            return None
        fluxes = np.array(brightest.companion.fluxes) * height / max(brightest.peak, height)
        return Companion(separation, position_angle, tuple(fluxes.tolist()))

    def _is_resolved(self, numbers: Sequence[int], fits: dict[int, Fit]) -> bool:
        """Say whether some sources together explain their patch, each as a significant source of its own."""
        if not all(number in fits and fits[number].is_significant and fits[number].is_clean for number in numbers):
            return False
        *known, added = (fits[number] for number in numbers)
        is_apart = all(added.companion.distance_to(*other.companion[:2]) >= RESOLVED * self.fwhm for other in known)
        return is_apart and added.flux >= _NEIGHBOUR_HEIGHT * added.flux_error

    def refined(self, sources: dict[int, Companion], next_number: int) -> dict[int, Fit]:
        """Fit some numbered sources together, and return the fits by their numbers. A source that is lost has none.

        A peak beside a source is tried as a second one, and such ones are numbered from ``next_number``.
        """
        fits, groups = self.settled(sources)
        known = {number: fit.companion for number, fit in fits.items()}
        added = {}
        blends = []
        for number, (group, examination) in enumerate(groups.items(), next_number):
            neighbour = self._neighbour([fits[member] for member in group], examination)
            if neighbour:
                added[number] = neighbour
                blends.append((*group, number))
        if not added:
            return fits
        tried, _ = self.settled(known | added)
        resolved = [blend for blend in blends if self._is_resolved(blend, tried)]
        if len(resolved) == len(blends):
            return tried
        accepted = {number: tried[number].companion for blend in resolved for number in blend}
        return self.settled(known | accepted)[0] if resolved else fits

    def ridges(self, fits: Sequence[Fit]) -> Array:
        """Return how high a ridge of light runs through each source, once all are subtracted, over the noise."""
        sources = [fit.companion for fit in fits]
        start = self._decomposition(sources)
        [result] = self._run("ridge", start.graph, [start.reducer], self.fitter.ridges, [sources])
        return result["heights"]
