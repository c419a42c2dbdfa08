"""This module finds a run's real sources, fits them, and subtracts them from the frames, until none is left.

Each round searches the frames as they are by then, and fits all new sources side by side. A source that hides behind a
brighter one is found in a later round. Every search and fit is stored, so a run that starts again repeats none.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._version import __version__
from ..graphs import residual_graph
from ..graphs.observation_graph import digest
from ..graphs.tasks import calibration_tasks, removal_tasks
from ..graphs.tasks.candidate_tasks import Removed, paired
from ..graphs.tasks.fit_tasks import OVERLAP
from ..graphs.variables import task_of, task_on
from ..imaging.geometry import rotation
from ..planning.plan import Plan
from ..stages.companions import Companions
from ..stages.search import LIKELY_FALSE_ALARM
from ..stages.stage import Stage
from ..statistics.analysis import placement_significance
from ..statistics.fit_quality import Fit
from ..statistics.forward_fit import Companion
from ..statistics.noise import MEASURED
from ..types import Array
from .fitting import Arrays, Fitting
from .reductions import Reductions

MOST_REMOVED = 50  # sources, which is as many peaks as a search tests
_MOST_ROUNDS = 8  # each costs a decomposition; twenty sources over twelve magnitudes take three
_CERTAIN = 8.0  # Gaussian sigma from which a peak needs no count of false alarms; no simulated night has one above 7
_CERTAIN_FIT = 10  # times its error that a fitted flux needs where false alarms cannot be counted


class _Peak(NamedTuple):
    """A _Peak is a candidate of one round."""

    start: Companion  # its position, without a flux
    height: float
    significance: Array  # (noise, n_components)
    is_certain: bool
    false_alarms: float  # NaN if they were not counted


def _knowing(stage: Stage, removed: Removed) -> Stage:
    """Tell the stage that lists the candidates which ones were removed."""
    return replace(stage, removed=removed) if isinstance(stage, Companions) else stage


class _Round:
    """A _Round looks at the frames from which the sources ``removed`` so far are subtracted."""

    def __init__(self, fitting: Fitting, removed: Removed, reductions_of: Callable[[Plan], Reductions]) -> None:
        self.fitting = fitting
        self.removed = removed
        self.subtracted = [fit.companion for fit in removed.fits]
        stages = tuple(_knowing(stage, removed) for stage in fitting.plan.stages)
        self.plan = replace(fitting.plan, observation=fitting.cleaned(self.subtracted), stages=stages)
        self._reductions_of = reductions_of
        statistics = self.plan.statistics
        #: The measured noise decides what is real, whether or not the run asks for its limits.
        self.statistics = replace(statistics, noise=tuple(dict.fromkeys([*statistics.noise, MEASURED])))

    @cached_property
    def reductions(self) -> Reductions:
        return self._reductions_of(self.plan)

    @cached_property
    def found(self) -> Arrays:
        """Return what `find_peaks` gives, with each peak's ``false_alarms``."""
        store = self.fitting.store
        assert store
        identity = residual_graph.identity(self.plan.observation, self.plan.reduction)
        key = f"search-{digest(__version__, identity, self.plan.grid.n_components, self.statistics)}"
        return store.load(key) or store.saving(key, self._searched)

    def _searched(self) -> Arrays:
        reductions = self.reductions
        residual, plain, nulls = (
            task_of(reductions.planet_free, name) for name in ("residual", "plain_residual", "null_residual")
        )
        reductions.keep([plain])
        graph, key = task_on(
            "find", partial(removal_tasks.find_peaks, self.statistics, self.subtracted), [residual, plain]
        )
        [found] = reductions.compute(graph, [key])
        found["false_alarms"] = np.full(len(found["height"]), np.nan)
        if not all(peak.is_certain for peak in self._peaks(found)):
            tests = task_on("null-tests", partial(calibration_tasks.run_null_tests, self.statistics), [nulls])
            reductions.keep([nulls, tests])
            graph, key = task_on(
                "judge", partial(removal_tasks.false_alarms, self.statistics, found), [residual, nulls, tests]
            )
            [found["false_alarms"]] = reductions.compute(graph, [key])
        return found

    def _peaks(self, found: Arrays) -> list[_Peak]:
        """Return the peaks that may be real, the highest first. Remnants and weak pairs are left out."""
        fwhm = self.fitting.fwhm
        separations = found["candidate_separation"] * fwhm
        angles = found["candidate_position_angle"]
        heights = found["height"]
        significance = found["candidate_significance"]  # (noise, n_components, peak)
        # The row of the measured noise holds Gaussian significances until false alarms are counted.
        is_certain = np.fmax.reduce(significance[self.statistics.measured], axis=0) >= _CERTAIN
        is_remnant = self.removed.explain(separations, angles, heights, fwhm)
        is_likely_noise = paired(separations, angles, heights, fwhm) | (found["false_alarms"] >= LIKELY_FALSE_ALARM)
        may_be_real = ~is_remnant & (is_certain | ~is_likely_noise)
        n_noise = len(self.plan.statistics.noise)
        peaks = [
            _Peak(
                start=Companion(float(separations[index]), float(angles[index]), ()),
                height=heights[index],
                significance=significance[:n_noise, :, index],
                is_certain=is_certain[index],
                false_alarms=found["false_alarms"][index],
            )
            for index in np.flatnonzero(may_be_real)
        ]
        return sorted(peaks, key=lambda peak: -np.nan_to_num(peak.height))

    def peaks_to_fit(self) -> list[_Peak]:
        """Return the peaks that can be fitted side by side. One that may be part of a higher one has to wait."""
        fwhm = self.fitting.fwhm
        chosen: list[_Peak] = []
        for peak in self._peaks(self.found):
            position = peak.start[:2]
            overlaps = any(other.start.distance_to(*position) < OVERLAP * fwhm for other in chosen)
            on_track = any(other.start.shares_track(*position, fwhm, self.removed.rotation) for other in chosen)
            if not overlaps and (peak.is_certain or not on_track):
                chosen.append(peak)
        return chosen


def _failure(fit: Fit | None, peak: _Peak | None) -> str:
    """Say why a new source cannot be removed, or return "" if it can."""
    if fit is None:
        return "its fit failed"
    if fit.is_poor:
        return f"its fit leaves {fit.mismatch:.0%} of its light, so it is extended or the PSF is wrong"
    is_uncounted = peak is not None and not peak.is_certain and np.isnan(peak.false_alarms)
    if not fit.is_significant or (is_uncounted and fit.flux < _CERTAIN_FIT * fit.flux_error):
        return "its fitted flux may be noise"
    return ""


def _own_significance(fit: Fit, plan: Plan) -> Array:
    """Return the significance (noise, n_components) of a source that only the fit of its neighbour has shown."""
    n_noise = max(int(2 * np.pi * fit.companion.separation / plan.outline.scales.fwhm) - 1, 2)
    t = np.full(len(plan.grid.n_components), fit.peak)
    return placement_significance(t, np.full(t.shape, n_noise), plan.statistics.assumed)


def _where(source: Companion, fwhm: float) -> str:
    return f"source at {source.separation / fwhm:.2f} FWHM, position angle {source.position_angle:.1f}"


def _with_more(fitting: Fitting, removed: Removed, peaks: list[_Peak]) -> tuple[Removed, list[str]]:
    """Fit some peaks together with the sources ``removed`` so far. Return those that can go, and warn of the rest.

    Sources are numbered: first the known ones, then the peaks, and then any neighbours that only the fits show.
    """
    known = [fit.companion for fit in removed.fits]
    peak_of = dict(enumerate(peaks, len(known)))
    first_fits = fitting.first_fits([peak.start[:2] for peak in peaks], known)
    started = {
        number: source for number, (source, _) in zip(peak_of, first_fits, strict=True) if np.isfinite(source.fluxes[0])
    }
    fits = fitting.refined(dict(enumerate(known)) | started, len(known) + len(peaks)) if started else {}

    new_numbers = {*fits, *peak_of} - set(range(len(known)))
    reasons = {number: _failure(fits.get(number), peak_of.get(number)) for number in new_numbers}
    notes = [
        f"The {_where(peak.start, fitting.fwhm)}, was not removed, since {reasons[number]}."
        for number, peak in peak_of.items()
        if reasons[number]
    ]
    if all(reasons.values()):
        return removed, notes
    accepted = {number: fit.companion for number, fit in fits.items() if not reasons.get(number)}
    if len(accepted) < len(fits):  # they were fitted with the others subtracted too
        fits, _ = fitting.settled(accepted)

    searched = [*removed.significances, *(peak.significance for peak in peaks)]
    significances = [
        searched[number] if number < len(searched) else _own_significance(fit, fitting.plan)
        for number, fit in fits.items()
    ]
    return replace(removed, fits=list(fits.values()), significances=significances), notes


def remove_sources(fitting: Fitting, reductions_of: Callable[[Plan], Reductions]) -> tuple[Reductions, list[str]]:
    """Remove every real source. Return the reductions of the cleaned frames, and warnings.

    The plan of those reductions has a stage `Companions` that knows what was removed.
    """
    removed = Removed(rotation=rotation(fitting.plan.observation["angles"].values))
    for number in range(_MOST_ROUNDS + 1):
        current = _Round(fitting, removed, reductions_of)
        peaks = current.peaks_to_fit()
        room = MOST_REMOVED - len(removed.fits)
        notes: list[str] = []
        if not peaks:
            break
        if room <= 0 or number == _MOST_ROUNDS:
            notes = [f"More sources are left after {len(removed.fits)} were removed. Lower field_radius."]
            break
        more, notes = _with_more(fitting, removed, peaks[:room])
        if more is removed:
            break
        removed = replace(more, residual_before=current.found.get("residual", removed.residual_before))
    for fit, ridge in zip(removed.fits, current.found.get("ridge", ()), strict=True):
        notes += [f"Of the {_where(fit.companion, fitting.fwhm)}: {text}" for text in fit.warnings(fitting.fwhm, ridge)]
    return current.reductions, notes
