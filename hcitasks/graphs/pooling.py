"""This module pools the null tests of a survey's targets. Results are read one at a time, and only sums are held."""

import math
import tomllib
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..statistics.calibration import SHOWN, Calibration
from ..statistics.limits import crossing
from ..statistics.noise import MEASURED, MODELS, noise_model
from ..statistics.noise.model import log_fpf, median_significance
from ..statistics.null_tests import LEVELS, Tally
from ..statistics.t_statistic import Measurement
from ..types import Array
from .calibration_graph import calibration_of
from .variables import dataset

#: Calls a function on the results of some targets, where the work is done, and yields what it returns for each in turn.
Each = Callable[[Callable[[xr.Dataset], Any], Sequence[str]], Iterable[Any]]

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
    table = tomllib.loads(results.attrs["run"])["statistics"]
    measurement = Measurement(results.attrs["fwhm"], signal=table["signal"], search=table["search"])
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
    limit = crossing(median_significance(planets).swapaxes(1, 2), contrasts, needed)[0]
    best = np.nan_to_num(limit, nan=-np.inf).argmax(axis=0)
    defined = np.sum(~np.isnan(planets), axis=-1)
    found = np.sum(planets >= needed[:, None, :, None], axis=-1) / np.where(defined, defined, np.nan)
    # Nothing fainter than was tried counts as found. A separation without any planet stays NaN.
    curves = [found[k, :, s] for s, k in enumerate(best)]
    rows = [np.interp(_CONTRASTS, contrasts, c, right=np.nan if np.isnan(c).all() else 0) for c in curves]
    return np.fmax.reduce(limit), np.array(rows).T


def _against(pool: Calibration, threshold: float, results: xr.Dataset) -> tuple[Array, float, Array, Array]:
    """Return a target's separations, its `_departure`, and what `_at_threshold` gives."""
    own = calibration_of(results)
    return results["separation"].values, _departure(own, pool), *_at_threshold(results, own, threshold)


def pooled(each: Each, runs: Mapping[str, xr.Dataset], limits: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """Add the variables of `_POOLED` to a survey's ``limits``, if it measures noise, and name any left out."""
    if MEASURED not in limits["noise"].values.tolist():
        return limits, []
    targets = [name for name, run in runs.items() if run.attrs.get("has_measured_noise")]
    left_out = ", ".join(name for name, run in runs.items() if not run.attrs.get("has_measured_noise"))
    notes = (
        [f"These targets have no measured noise, and are left out of survey_threshold: {left_out}."] if left_out else []
    )
    coords = {"level": SHOWN, "contrast": _CONTRASTS}
    sizes = {**limits.sizes, "level": len(SHOWN), "contrast": len(_CONTRASTS)}
    values = {name: np.full([sizes[dim] for dim in row[0].split()], np.nan) for name, row in _POOLED.items()}
    if summed := _pool(each(_rings, targets)):
        pool = summed[0]
        threshold = _threshold(*summed)
        found, seen = np.zeros((2, len(_CONTRASTS), limits.sizes["separation"]))
        for name, (separations, *own) in zip(targets, each(partial(_against, pool, threshold), targets), strict=True):
            row, columns = limits.indexes["target"].get_loc(name), limits.indexes["separation"].get_indexer(separations)
            values["departure"][row], values["survey_limit"][row, columns], share = own
            found[:, columns] += np.nan_to_num(share)
            seen[:, columns] += ~np.isnan(share)
        models = [None if noise == MEASURED else noise_model(noise) for noise in limits["noise"].values.tolist()]
        counted = np.stack([pool.counted(model)[:, 0] for model in models], axis=1)
        values |= dict(zip(("pooled_fpf", "pooled_fpf_low", "pooled_fpf_high"), counted, strict=True))
        values |= {"survey_threshold": np.array(threshold), "survey_completeness": found / np.where(seen, seen, np.nan)}
    return limits.assign(dataset(values, coords, {}, _POOLED).data_vars), notes
