"""This stage pools the null tests of a survey's targets. Results are read one at a time, and only sums are held.

A null test is the run's own test in an image without planets. A `Tally` counts those tests and their false alarms on
each ring, and a `Calibration` fitted to it converts between Gaussian and measured significances.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ...graphs.calibration_graph import calibration_of
from ...graphs.recorded_run import RecordedRun
from ...graphs.variables import dataset
from ...report.sections import Section
from ...statistics.calibration import REPORTED_LEVELS, Calibration
from ...statistics.limits import best_index, crossing
from ...statistics.noise import MEASURED, MODELS, noise_model
from ...statistics.noise.model import log_fpf, median_significance
from ...statistics.null_tests import LEVELS, Tally
from ...types import Array
from .survey_stage import SurveyStage, Targets

_CONTRASTS = np.arange(61) / 2  # mag; every half magnitude that automatic contrasts can reach, common to all targets
_THRESHOLDS = np.linspace(2, 30, 561)  # Gaussian sigma, in steps of 0.05, between which the threshold is interpolated
_REFERENCE_SIGMA = 5.0  # the usual threshold, at which noise peaks are counted and targets are compared with the pool
_TINY = 1e-300  # replaces 0 false alarms, to take their logarithm
#: The columns of a ring's counts: its independent noise peaks, its null tests, and its false alarms above `LEVELS`.
_PEAKS, _TESTS, _FIRST_LEVEL = range(3)

_POOLED = {
    "pooled_fpf": ("noise level", "1", "fraction of all targets' null tests above a level of significance"),
    "pooled_fpf_low": ("noise level", "1", "lower end of the 90% interval of pooled_fpf"),
    "pooled_fpf_high": ("noise level", "1", "upper end of the 90% interval of pooled_fpf"),
    "departure": ("target", "mag", "how much shallower a target's own noise makes its 5 sigma limits than the pool's"),
    "survey_threshold": ("", "sigma", "Gaussian significance at which the whole survey expects one false alarm"),
    "survey_limit": ("target separation", "mag", "best limit at survey_threshold"),
    "survey_completeness": (
        "contrast separation",
        "1",
        "fraction of planets above survey_threshold, mean over targets",
    ),
}


def _rings(results: xr.Dataset) -> tuple[Array, Array]:
    """Return the number of noise values (ring,) of each of a target's rings, and their counts (ring, column).

    The peaks are summed over the numbers of components, since each is searched. The other counts are averaged.
    """
    tally = calibration_of(results).tally
    measurement = RecordedRun.of(results).measurement
    sigma = np.full(len(tally.tests), _REFERENCE_SIGMA)  # for each number of components
    peaks = tally.area * tally.peaks_per_px(sigma, measurement).sum()
    counts = np.column_stack([peaks, tally.tests.mean(axis=0), tally.above.mean(axis=0)])
    has_values = tally.n > 0
    return tally.n[has_values], counts[has_values]


def _separation_of(n_noise: Any) -> Any:
    """Return the separation in FWHM at which a whole ring has so many noise values, as a number or an array."""
    return n_noise / (2 * math.pi)


def _pool(targets: Iterable[tuple[Array, Array]]) -> tuple[Calibration, Array] | None:
    """Sum all targets' `_rings` into one calibration, or return None if there are none.

    Rings with the same number of noise values are merged. With the calibration come each ring's independent noise
    peaks, which turn a test's FPF into the false alarms of the whole survey.
    """
    sums: dict[int, Array] = defaultdict(lambda: np.zeros(_FIRST_LEVEL + len(LEVELS)))
    for target_sizes, target_counts in targets:
        for size, ring_counts in zip(target_sizes.tolist(), target_counts, strict=True):
            sums[size] += ring_counts
    if not sums:
        return None
    sizes = np.array(sorted(sums))
    counts = np.array([sums[size] for size in sizes])
    # The pool has one number of components. Its areas and peak sizes are not read, since the peaks are counted already.
    pooled = Tally(
        separation=_separation_of(sizes),
        n=sizes,
        area=np.zeros(len(sizes)),
        tests=counts[None, :, _TESTS],
        above=counts[None, :, _FIRST_LEVEL:],
        peak_area=np.ones(1),
        peak_share=np.ones(1),
    )
    return Calibration(pooled), counts[:, _PEAKS]


def _threshold(pool: Calibration, peaks: Array) -> float:
    """Return the Gaussian significance at which the whole survey expects one false alarm.

    At each of `_THRESHOLDS`, the false alarms are the sum over the rings of ``peaks`` (ring,) times the measured FPF.
    Their logarithm is interpolated to 0.
    """
    if not pool.tails:  # too few false alarms were counted to fit their distribution
        return math.nan
    measured = []
    for separation in pool.tally.separation:
        [sigma] = pool.significance(_THRESHOLDS[None], separation)  # of the pool's one number of components
        measured.append(sigma)
    fpf = np.exp(log_fpf(np.array(measured)))  # (ring, threshold)
    false_alarms = np.maximum(peaks @ fpf, _TINY)
    return float(np.interp(0, -np.log(false_alarms), _THRESHOLDS))  # np.interp needs ascending values


def _departure(own: Calibration, pool: Calibration) -> float:
    """Return by how many mag a target's own noise makes its 5 sigma limits shallower than the pool's would.

    A limit's flux goes with the test statistic T that it needs. So this is the median of 2.5 log10(T_own / T_pool),
    over the target's rings and numbers of components.
    """
    sigma = np.array([_REFERENCE_SIGMA])
    has_values = own.tally.n > 0
    log_ratios = []
    for separation, n_noise in zip(own.tally.separation[has_values], own.tally.n[has_values], strict=True):
        pool_sigma = pool.required(sigma, _separation_of(n_noise))  # Gaussian, (1, 1)
        own_sigma = own.required(sigma, separation)  # Gaussian, (n_components, 1)
        pool_t, *own_t = MODELS["gaussian"].required_t(np.vstack([pool_sigma, own_sigma]), n_noise)
        log_ratios.append(np.log10(np.array(own_t) / pool_t))
    return 2.5 * float(np.median(log_ratios)) if log_ratios else math.nan


def _at_threshold(results: xr.Dataset, own: Calibration, threshold: float) -> tuple[Array, Array]:
    """Return a target's best limit (separation) and completeness (`_CONTRASTS`, separation) at a threshold.

    ``threshold`` is a Gaussian significance, and ``own`` the target's calibration. The completeness is that of the
    number of components which gives the best limit.
    """
    # (n_components, contrast, separation, angle)
    planets = results["planet_significance"].sel(noise=MEASURED).values
    contrasts = results["contrast"].values
    gaussian = np.full(len(planets), threshold)
    by_separation = [own.significance(gaussian, separation) for separation in results["separation"].values]
    measured = np.array(by_separation).T  # the threshold under the measured noise, (n_components, separation)

    cells = median_significance(planets).swapaxes(1, 2)  # (n_components, separation, contrast)
    limit, status = crossing(cells, contrasts, measured)
    best = best_index(limit, status, axis=0)
    best_limit = limit[best, np.arange(len(best))]

    n_tested = np.sum(~np.isnan(planets), axis=-1)
    n_found = np.sum(planets >= measured[:, None, :, None], axis=-1)
    completeness = n_found / np.where(n_tested, n_tested, np.nan)
    curves = []
    for separation_index, components_index in enumerate(best):
        curve = completeness[components_index, :, separation_index]
        # Nothing fainter than was tried counts as found. A separation without any planet stays NaN.
        beyond_grid = np.nan if np.isnan(curve).all() else 0
        curves.append(np.interp(_CONTRASTS, contrasts, curve, right=beyond_grid))
    return best_limit, np.array(curves).T


def _compared_with_pool(pool: Calibration, threshold: float, results: xr.Dataset) -> tuple[Array, float, Array, Array]:
    """Return a target's separations, its `_departure`, and what `_at_threshold` gives."""
    own = calibration_of(results)
    departure = _departure(own, pool)
    limit, completeness = _at_threshold(results, own, threshold)
    return results["separation"].values, departure, limit, completeness


def _pooled_values(survey: xr.Dataset, targets: Targets, names: list[str]) -> dict[str, Array]:
    """Return the variables of `_POOLED` from the targets with these ``names``. What they cannot tell is NaN."""
    sizes = {**survey.sizes, "level": len(REPORTED_LEVELS), "contrast": len(_CONTRASTS)}
    values = {}
    for name, (dims, _, _) in _POOLED.items():
        shape = [sizes[dim] for dim in dims.split()]
        values[name] = np.full(shape, np.nan)
    summed = _pool(targets.map(_rings, names))
    if summed is None:
        return values
    pool, peaks = summed
    threshold = _threshold(pool, peaks)
    completeness_sum = np.zeros_like(values["survey_completeness"])
    n_targets = np.zeros_like(completeness_sum)
    by_target = targets.map(partial(_compared_with_pool, pool, threshold), names)
    for name, (separations, departure, limit, completeness) in zip(names, by_target, strict=True):
        row = survey.indexes["target"].get_loc(name)
        columns = survey.indexes["separation"].get_indexer(separations)
        values["departure"][row] = departure
        values["survey_limit"][row, columns] = limit
        completeness_sum[:, columns] += np.nan_to_num(completeness)
        n_targets[:, columns] += ~np.isnan(completeness)
    models = [None if noise == MEASURED else noise_model(noise) for noise in survey["noise"].values.tolist()]
    # Each model gives (3, n_components, level), and the pool has one number of components.
    fpf, fpf_low, fpf_high = np.concatenate([pool.counted(model) for model in models], axis=1)
    values["pooled_fpf"] = fpf
    values["pooled_fpf_low"] = fpf_low
    values["pooled_fpf_high"] = fpf_high
    values["survey_threshold"] = np.array(threshold)
    values["survey_completeness"] = completeness_sum / np.where(n_targets, n_targets, np.nan)
    return values


class PooledNoise(SurveyStage):
    """PooledNoise gives the threshold at which the whole survey expects one false alarm, and the limits at that."""

    variables = _POOLED

    def summary(self, survey: xr.Dataset, targets: Targets) -> tuple[xr.Dataset, list[str]] | None:
        if MEASURED not in survey["noise"].values.tolist():
            return None
        names = [name for name, run in targets.finished.items() if run.attrs["has_measured_noise"]]
        left_out = [name for name, run in targets.finished.items() if not run.attrs["has_measured_noise"]]
        note = f"These targets have no measured noise, and are left out of survey_threshold: {', '.join(left_out)}."
        pooled = dataset(
            _pooled_values(survey, targets, names), {"level": REPORTED_LEVELS, "contrast": _CONTRASTS}, {}, _POOLED
        )
        return pooled, [note] if left_out else []

    def sections(self, survey: xr.Dataset) -> list[Section]:
        from ...report import common, false_alarms

        threshold = float(survey["survey_threshold"])
        if np.isnan(threshold):
            return []
        text = (
            f"The whole survey expects one false alarm at a Gaussian significance of {threshold:.2f} sigma. "
            "A model above the line underestimates false alarms. Bars are 90% intervals."
        )
        deepest = np.fmax.reduce(survey["survey_limit"].values, axis=1)
        rows = zip(survey["target"].values, survey["departure"].values, deepest, strict=True)
        table = common.fragment("departures.html", targets=list(rows))
        return [Section("False alarms, counted over all targets", [text, false_alarms.of_survey(survey), table])]
