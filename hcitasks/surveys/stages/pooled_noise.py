"""This stage pools the null tests of a survey's targets. Results are read one at a time, and only sums are held."""

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import partial

import numpy as np
import xarray as xr

from ...graphs.calibration_graph import calibration_of
from ...graphs.recorded_run import RecordedRun
from ...graphs.variables import dataset
from ...report.sections import Section
from ...statistics.calibration import SHOWN, Calibration
from ...statistics.limits import best_index, crossing
from ...statistics.noise import MEASURED, MODELS, noise_model
from ...statistics.noise.model import log_fpf, median_significance
from ...statistics.null_tests import LEVELS, Tally
from ...types import Array
from .survey_stage import SurveyStage, Targets

_CONTRASTS = np.arange(61) / 2  # mag; every half magnitude that automatic contrasts can reach, common to all targets
_TRIED = np.linspace(2, 30, 561)  # Gaussian sigma, in steps of 0.05, between which the threshold is interpolated

_POOLED = {
    "pooled_fpf": ("noise level", "1", "share of all targets' null tests above a level of significance"),
    "pooled_fpf_low": ("noise level", "1", "lower end of the 90% interval of pooled_fpf"),
    "pooled_fpf_high": ("noise level", "1", "upper end of the 90% interval of pooled_fpf"),
    "departure": ("target", "mag", "how much shallower a target's own noise makes its 5 sigma limits than the pool's"),
    "survey_threshold": ("", "sigma", "Gaussian significance at which the whole survey expects one false alarm"),
    "survey_limit": ("target separation", "mag", "best limit at survey_threshold"),
    "survey_completeness": ("contrast separation", "1", "share of planets above survey_threshold, mean over targets"),
}


def _rings(results: xr.Dataset) -> tuple[Array, Array]:
    """Return a target's numbers of noise values, and for each such ring its peaks, its tests and its false alarms."""
    tally = calibration_of(results).tally
    measurement = RecordedRun.of(results).measurement
    peaks = tally.area * tally.peaks_per_px(np.full(len(tally.tests), 5.0), measurement).sum()
    rows = np.column_stack([peaks, tally.tests.mean(axis=0), tally.above.mean(axis=0)])
    return tally.n[tally.n > 0], rows[tally.n > 0]


def _pool(targets: Iterable[tuple[Array, Array]]) -> tuple[Calibration, Array] | None:
    """Sum all targets' `_rings` into one calibration, or return None if there are none.

    Rings with the same number of noise values are merged, and component counts averaged. With the calibration comes,
    for each ring, the factor that turns a test's FPF into the false alarms of the whole survey.
    """
    sums: dict[int, Array] = defaultdict(lambda: np.zeros(2 + len(LEVELS)))
    for numbers, own in targets:
        for n, row in zip(numbers.tolist(), own, strict=True):
            sums[n] += row
    if not sums:
        return None
    sizes = np.array(sorted(sums))
    rows = np.array([sums[n] for n in sizes])
    pooled = Tally(sizes / (2 * math.pi), sizes, 0 * rows[:, 0], rows[None, :, 1], rows[None, :, 2:], *np.ones((2, 1)))
    return Calibration(pooled), rows[:, 0]


def _threshold(pool: Calibration, peaks: Array) -> float:
    """Return the Gaussian significance at which the whole survey expects one false alarm."""
    fpf = np.exp(log_fpf(np.array([pool.significance(_TRIED[None], s)[0] for s in pool.tally.separation])))
    return float(np.interp(0, -np.log(np.maximum(peaks @ fpf, 1e-300)), _TRIED)) if pool.tails else math.nan


def _departure(own: Calibration, pool: Calibration) -> float:
    """Return by how many mag a target's own noise makes its 5 sigma limits shallower than the pool's would."""
    five = np.array([5.0])
    ratios = []
    for separation, n in zip(own.tally.separation[own.tally.n > 0], own.tally.n[own.tally.n > 0], strict=True):
        needed = np.vstack([pool.required(five, n / (2 * math.pi)), own.required(five, separation)])
        t = MODELS["gaussian"].required_t(needed, n)
        ratios.append(np.log10(t[1:] / t[0]))
    return 2.5 * float(np.median(ratios)) if ratios else math.nan


def _at_threshold(results: xr.Dataset, own: Calibration, threshold: float) -> tuple[Array, Array]:
    """Return a target's best limit (separation) and completeness (`_CONTRASTS`, separation) at a threshold.

    ``threshold`` is a Gaussian significance. The completeness is that of the count which gives the best limit.
    """
    planets = results["planet_significance"].sel(noise=MEASURED).values
    contrasts = results["contrast"].values
    needed = np.array([own.significance(np.full(len(planets), threshold), s) for s in results["separation"].values]).T
    limit, status = crossing(median_significance(planets).swapaxes(1, 2), contrasts, needed)
    best = best_index(limit, status, axis=0)
    defined = np.sum(~np.isnan(planets), axis=-1)
    found = np.sum(planets >= needed[:, None, :, None], axis=-1) / np.where(defined, defined, np.nan)
    # Nothing fainter than was tried counts as found. A separation without any planet stays NaN.
    curves = [found[k, :, s] for s, k in enumerate(best)]
    rows = [np.interp(_CONTRASTS, contrasts, c, right=np.nan if np.isnan(c).all() else 0) for c in curves]
    return limit[best, np.arange(len(best))], np.array(rows).T


def _against(pool: Calibration, threshold: float, results: xr.Dataset) -> tuple[Array, float, Array, Array]:
    """Return a target's separations, its `_departure`, and what `_at_threshold` gives."""
    own = calibration_of(results)
    return results["separation"].values, _departure(own, pool), *_at_threshold(results, own, threshold)


def _pooled_values(survey: xr.Dataset, targets: Targets, names: list[str]) -> dict[str, Array]:
    """Return the variables of `_POOLED` from the targets with these ``names``. What they cannot tell is NaN."""
    sizes = {**survey.sizes, "level": len(SHOWN), "contrast": len(_CONTRASTS)}
    values = {name: np.full([sizes[dim] for dim in dims.split()], np.nan) for name, (dims, _, _) in _POOLED.items()}
    summed = _pool(targets.map(_rings, names))
    if summed is None:
        return values
    pool, peaks = summed
    threshold = _threshold(pool, peaks)
    found, tested = np.zeros((2, len(_CONTRASTS), survey.sizes["separation"]))
    each = targets.map(partial(_against, pool, threshold), names)
    for name, (separations, departure, limit, completeness) in zip(names, each, strict=True):
        row = survey.indexes["target"].get_loc(name)
        columns = survey.indexes["separation"].get_indexer(separations)
        values["departure"][row] = departure
        values["survey_limit"][row, columns] = limit
        found[:, columns] += np.nan_to_num(completeness)
        tested[:, columns] += ~np.isnan(completeness)
    models = [None if noise == MEASURED else noise_model(noise) for noise in survey["noise"].values.tolist()]
    counted = np.stack([pool.counted(model)[:, 0] for model in models], axis=1)
    values["pooled_fpf"], values["pooled_fpf_low"], values["pooled_fpf_high"] = counted
    values["survey_threshold"] = np.array(threshold)
    values["survey_completeness"] = found / np.where(tested, tested, np.nan)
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
        pooled = dataset(_pooled_values(survey, targets, names), {"level": SHOWN, "contrast": _CONTRASTS}, {}, _POOLED)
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
