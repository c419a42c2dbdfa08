"""This module says which of several runs is deepest at each separation, and whether its lead could be chance."""

import itertools
import math
from collections.abc import Mapping

import numpy as np
import xarray as xr

from ..graphs.variables import dataset
from ..statistics.limits import ALWAYS, NEVER, crossing
from ..statistics.noise.gaussian import Gaussian

_AXES = ("noise", "sigma", "separation")
_LEADS = {
    "deepest": (" ".join(_AXES), "1", "run with the deepest best limit; empty where that cannot be told"),
    "lead": (" ".join(_AXES), "mag", "how much deeper it is than the next; NaN if no other has a limit"),
    "lead_error": (" ".join(_AXES), "mag", "standard error of the lead, from the scatter over position angles"),
    "lead_is_clear": (" ".join(_AXES), "1", "whether the lead is beyond the 95% interval of that scatter"),
}
_CLEAR = np.array(1.96)  # sigma, for a 95% interval; with few angles it is widened as Student's t is
_MEDIAN_ERROR = math.sqrt(math.pi / 2)  # a median's standard error over a mean's, since limits are medians over angles


def _by_angle(cell: xr.Dataset) -> xr.DataArray:
    """Return each position angle's own limit, with the best number of components.

    ``cell`` is a run's results at one noise model, threshold and separation. A limit beyond the grid is put at its end.
    """
    planets = cell["planet_significance"].sel(n_components=cell["best_n_components"].item())  # (contrast, angle)
    contrasts = cell["contrast"].values
    limit, status = crossing(planets.values.T, contrasts, cell["sigma"].item())
    limit = np.select([status == NEVER, status == ALWAYS], [contrasts[0], contrasts[-1]], limit)
    return xr.DataArray(limit, {"position_angle": cell["position_angle"].values}).dropna("position_angle")


def _error(first: xr.DataArray, second: xr.DataArray) -> tuple[float, int]:
    """Return the standard error of the difference between two runs' limits, and its degrees of freedom.

    ``first`` and ``second`` are their limits by position angle. Planets at the same angles lie on the same speckles, so
    they are taken in pairs, as one sample of differences. Otherwise there are two samples. Over the samples,

        error = sqrt(pi / 2) * sqrt(sum of variance / size)
    """
    is_paired = first["position_angle"].equals(second["position_angle"])
    samples = [first - second] if is_paired else [first, second]
    freedom = min(len(sample) for sample in samples) - 1
    if freedom < 1:  # one angle has no scatter
        return math.nan, 1
    variance_of_mean = sum(float(sample.var(ddof=1)) / len(sample) for sample in samples)
    return _MEDIAN_ERROR * math.sqrt(variance_of_mean), freedom


def _lead(cells: Mapping[str, xr.Dataset]) -> tuple[str, float, float, bool]:
    """Return the values of `_LEADS` for the runs' results at one noise model, threshold and separation."""
    cells = {name: cell for name, cell in cells.items() if (cell["grid_status"] != "undefined").any()}
    limits = {name: cell["best_limit"].item() for name, cell in cells.items()}
    limits = {name: limit for name, limit in limits.items() if np.isfinite(limit)}
    # A run whose limit lies beyond the faint end of its grid may be the deepest, or may not.
    is_open = any((cell["grid_status"] == "always_detected").any() for cell in cells.values())
    if len(cells) < 2 or not limits or is_open:
        return "", math.nan, math.nan, False
    deepest, *others = sorted(limits, key=lambda name: -limits[name])
    if not others:
        return deepest, math.nan, math.nan, False
    second = others[0]
    lead = limits[deepest] - limits[second]
    error, freedom = _error(_by_angle(cells[deepest]), _by_angle(cells[second]))
    required_t = Gaussian().required_t(_CLEAR, freedom + 1)
    return deepest, lead, error, bool(lead > required_t * error)


def leads(runs: Mapping[str, xr.Dataset], comparison: xr.Dataset) -> xr.Dataset:
    """Return the variables of `_LEADS`, on the coordinates of the runs' combined limits in ``comparison``."""
    names = ["planet_significance", "grid_status", "best_limit", "best_n_components"]
    coords = {axis: comparison[axis].values for axis in _AXES}
    shape = tuple(len(labels) for labels in coords.values())
    rows = []
    for labels in itertools.product(*coords.values()):
        selection = dict(zip(_AXES, labels, strict=True))
        cells = {}
        for name, run in runs.items():
            if all(label in run.indexes[axis] for axis, label in selection.items()):
                cells[name] = run[names].sel(selection)
        rows.append(_lead(cells))
    columns = zip(*rows, strict=True)
    values = {name: np.reshape(column, shape) for name, column in zip(_LEADS, columns, strict=True)}
    return dataset(values, coords, {}, _LEADS)
