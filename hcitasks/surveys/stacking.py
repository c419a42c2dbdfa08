"""This module puts the limits of several runs side by side, for a survey or a comparison."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from ..graphs.recorded_run import RecordedRun
from ..graphs.variables import VARIABLES, dataset
from ..statistics.limits import quantile
from ..statistics.noise import MEASURED
from ..types import Array

#: What is kept of each run: its limits, its candidates, some attributes, and the axes that the limits lie along.
LIMITS = ("grid_limit", "grid_status", "analytic_limit", "analytic_limit_mad", "best_limit", "best_n_components")
_ATTRS = ("warnings", "fwhm", "pixel_scale", "reductions_computed", "reductions_reused")
_AXES = ("noise", "sigma", "n_components", "separation")

_QUANTILES = np.array([0.16, 0.5, 0.84])  # the median, and one sigma to either side
_MOST_RADII = 80  # enough for a smooth curve, however many pixel scales there are
_SPREAD = {
    "radius": ("radius", "arcsec", "separation from the star"),
    "limit": ("noise sigma radius quantile", "mag", "best limit over targets"),
    "laplace_cost": ("sigma radius quantile", "mag", "Gaussian less Laplace best limit, over targets"),
    "quantile": ("quantile", "1", "quantile over targets"),
}


def essentials(results: xr.Dataset) -> xr.Dataset:
    """Return a copy of the limits and candidates of a run, so that a survey need not hold its images."""
    of_candidates = [name for name, variable in results.items() if "candidate" in variable.dims]
    kept = results[[*LIMITS, *of_candidates]].copy(deep=True)
    kept.attrs = {name: results.attrs[name] for name in _ATTRS if name in results.attrs}
    kept.attrs["star"] = RecordedRun.of(results).star_name
    is_measured = MEASURED in results["noise"] and results["significance"].sel(noise=MEASURED).notnull().any()
    kept.attrs["has_measured_noise"] = bool(is_measured)
    return kept


def _union(runs: Sequence[xr.Dataset]) -> dict[str, list[object]]:
    """Return, for each of `_AXES`, the labels that any run has. They ascend, but for the noise models."""
    labels = {}
    for axis in _AXES:
        values = [value for run in runs for value in run[axis].values.tolist()]
        distinct = list(dict.fromkeys(values))
        labels[axis] = distinct if axis == "noise" else sorted(distinct)
    return labels


def _stacked(runs: Sequence[xr.Dataset], name: str, labels: Mapping[str, list[object]]) -> Array:
    """Return one variable of all runs as (run, ...), on the ``labels`` of their `_union`."""
    dims, _, _ = VARIABLES[name]
    axes = dims.split()
    shape = (len(runs), *(len(labels[axis]) for axis in axes))
    stack = np.full(shape, "", object) if name == "grid_status" else np.full(shape, np.nan)
    index_of = {axis: {label: index for index, label in enumerate(labels[axis])} for axis in axes}
    for row, run in zip(stack, runs, strict=True):
        indices = []
        for axis in axes:
            indices.append([index_of[axis][label] for label in run[axis].values.tolist()])
        row[np.ix_(*indices)] = run[name].values
    return stack


def combined(runs: Mapping[str, xr.Dataset], dim: str) -> xr.Dataset:
    """Stack the runs' limits along ``dim``, on the union of their coordinates. What a run lacks is NaN or empty."""
    results = list(runs.values())
    labels = _union(results)
    fwhm = np.array([run.attrs.get("fwhm", np.nan) for run in results], float)
    pixel_scale = np.array([run.attrs.get("pixel_scale", np.nan) for run in results], float)
    values = {
        "fwhm": fwhm,
        "pixel_scale": pixel_scale,
        "separation_arcsec": np.outer(fwhm * pixel_scale, np.array(labels["separation"], float)),
    }
    registry = {
        "fwhm": (dim, "px", "FWHM of the PSF"),
        "pixel_scale": (dim, "arcsec", "size of a pixel"),
        "separation_arcsec": (f"{dim} separation", "arcsec", "separation from the star"),
    }
    for name in LIMITS:
        dims, units, meaning = VARIABLES[name]
        registry[name] = (f"{dim} {dims}", units, meaning)
        values[name] = _stacked(results, name, labels)
    return dataset(values, {**labels, dim: np.array(list(runs), str)}, {}, registry)


def _interpolated_limits(
    runs: Sequence[xr.Dataset], radii: list[Array], common_radii: Array, labels: Mapping[str, list[object]]
) -> Array:
    """Return the best limits (noise, sigma, radius, run) at ``common_radii``, with NaN beyond a run's own ``radii``."""
    shape = (len(labels["noise"]), len(labels["sigma"]), len(common_radii), len(runs))
    curves = np.full(shape, np.nan)
    for run_index, (run, own_radii) in enumerate(zip(runs, radii, strict=True)):
        for noise, by_sigma in zip(run["noise"].values.tolist(), run["best_limit"].values, strict=True):
            noise_index = labels["noise"].index(noise)
            for sigma, limits in zip(run["sigma"].values.tolist(), by_sigma, strict=True):
                sigma_index = labels["sigma"].index(sigma)
                curve = np.interp(common_radii, own_radii, limits, left=np.nan, right=np.nan)
                curves[noise_index, sigma_index, :, run_index] = curve
    return curves


def by_angular_separation(runs: Sequence[xr.Dataset]) -> xr.Dataset:
    """Return quantiles over targets of the best limits, by angular separation.

    They are NaN where fewer than half of the targets have a limit. Targets without a pixel scale are left out, unless
    none has one, in which case the unit is the FWHM.
    """
    scaled = [run for run in runs if "pixel_scale" in run.attrs]
    if scaled:
        runs = scaled
        radii = [run["separation"].values * (run.attrs["fwhm"] * run.attrs["pixel_scale"]) for run in runs]
    else:
        radii = [run["separation"].values for run in runs]
    labels = _union(runs)
    common_radii = np.unique(np.concatenate([[], *radii]))  # there may be no run at all
    if len(common_radii) > _MOST_RADII:
        common_radii = np.geomspace(common_radii[0], common_radii[-1], _MOST_RADII)
    curves = _interpolated_limits(runs, radii, common_radii, labels)
    has_enough = np.isfinite(curves).sum(axis=-1, keepdims=True) >= len(runs) / 2
    values = {"limit": np.where(has_enough, quantile(curves, _QUANTILES), np.nan)}
    if {"gaussian", "laplace"} <= set(labels["noise"]):
        gaussian = labels["noise"].index("gaussian")
        laplace = labels["noise"].index("laplace")
        difference = quantile(curves[gaussian] - curves[laplace], _QUANTILES)
        values["laplace_cost"] = np.where(has_enough[laplace], difference, np.nan)
    spread = dataset(values, {**labels, "radius": common_radii, "quantile": _QUANTILES}, {}, _SPREAD)
    spread["radius"].attrs["units"] = "arcsec" if scaled else "FWHM"
    return spread
