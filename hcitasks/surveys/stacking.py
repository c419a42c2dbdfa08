"""This module puts the limits of several runs side by side, for a survey or a comparison."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from ..graphs.recorded_run import RecordedRun
from ..graphs.variables import VARIABLES, dataset
from ..statistics.limits import quantile
from ..statistics.noise import MEASURED

#: What is kept of each run: its limits, its candidates, some attributes, and the axes that the limits lie along.
LIMITS = ("grid_limit", "grid_status", "analytic_limit", "analytic_limit_mad", "best_limit", "best_n_components")
_ATTRS = ("warnings", "fwhm", "pixel_scale", "reductions_computed", "reductions_reused")
_AXES = ("noise", "sigma", "n_components", "separation")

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
    labels = {axis: list(dict.fromkeys(value for run in runs for value in run[axis].values.tolist())) for axis in _AXES}
    return {axis: values if axis == "noise" else sorted(values) for axis, values in labels.items()}


def combined(runs: Mapping[str, xr.Dataset], dim: str) -> xr.Dataset:
    """Stack the runs' limits along ``dim``, on the union of their coordinates. What a run lacks is NaN or empty."""
    labels = _union(list(runs.values()))
    places = {axis: {value: i for i, value in enumerate(values)} for axis, values in labels.items()}
    registry = {name: (f"{dim} {VARIABLES[name][0]}", *VARIABLES[name][1:]) for name in LIMITS}
    registry |= {"fwhm": (dim, "px", "FWHM of the PSF"), "pixel_scale": (dim, "arcsec", "size of a pixel")}
    registry |= {"separation_arcsec": (f"{dim} separation", "arcsec", "separation from the star")}
    values = {
        name: np.array([run.attrs.get(name, np.nan) for run in runs.values()], float)
        for name in ("fwhm", "pixel_scale")
    }
    values["separation_arcsec"] = np.outer(
        values["fwhm"] * values["pixel_scale"], np.array(labels["separation"], float)
    )
    for name in LIMITS:
        axes = VARIABLES[name][0].split()
        shape = (len(runs), *(len(labels[axis]) for axis in axes))
        values[name] = np.full(shape, "", object) if name == "grid_status" else np.full(shape, np.nan)
        for row, run in zip(values[name], runs.values(), strict=True):
            row[np.ix_(*([places[axis][v] for v in run[axis].values.tolist()] for axis in axes))] = run[name].values
    return dataset(values, {**labels, dim: np.array(list(runs), str)}, {}, registry)


def by_angle(runs: Sequence[xr.Dataset]) -> xr.Dataset:
    """Return quantiles over targets of the best limits, by angular separation.

    They are NaN where fewer than half of the targets have a limit. Targets without a pixel scale are left out, unless
    none has one, in which case the unit is the FWHM.
    """
    scaled = [run for run in runs if "pixel_scale" in run.attrs]
    radii = [
        run["separation"].values * (run.attrs["fwhm"] * run.attrs["pixel_scale"] if scaled else 1)
        for run in scaled or runs
    ]
    labels = _union(scaled or runs)
    shares = np.array([0.16, 0.5, 0.84])  # the median, and one sigma to either side
    common = np.unique(np.concatenate([[], *radii]))
    if len(common) > 80:  # enough for a smooth curve, however many pixel scales there are
        common = np.geomspace(common[0], common[-1], 80)
    curves = np.full((len(labels["noise"]), len(labels["sigma"]), len(common), len(radii)), np.nan)
    for i, (run, radius) in enumerate(zip(scaled or runs, radii, strict=True)):
        for noise, rows in zip(run["noise"].values.tolist(), run["best_limit"].values, strict=True):
            for sigma, row in zip(run["sigma"].values.tolist(), rows, strict=True):
                curves[labels["noise"].index(noise), labels["sigma"].index(sigma), :, i] = np.interp(
                    common, radius, row, np.nan, np.nan
                )
    enough = np.isfinite(curves).sum(axis=-1, keepdims=True) >= len(radii) / 2
    values = {"limit": np.where(enough, quantile(curves, shares), np.nan)}
    if {"gaussian", "laplace"} <= set(labels["noise"]):
        gaussian = labels["noise"].index("gaussian")
        laplace = labels["noise"].index("laplace")
        values["laplace_cost"] = np.where(enough[laplace], quantile(curves[gaussian] - curves[laplace], shares), np.nan)
    spread = dataset(values, {**labels, "radius": common, "quantile": shares}, {}, _SPREAD)
    spread["radius"].attrs["units"] = "arcsec" if scaled else "FWHM"
    return spread
