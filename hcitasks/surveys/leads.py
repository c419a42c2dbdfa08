"""This module says which of several runs is deepest at each separation, and whether its lead could be chance."""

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
    """Return each position angle's own limit with the best count. One that lies off the grid is put at its end."""
    planets = cell["planet_significance"].sel(n_components=cell["best_n_components"].item())
    contrasts = cell["contrast"].values
    limit, status = crossing(planets.values.T, contrasts, cell["sigma"].item())
    limit = np.select([status == NEVER, status == ALWAYS], [contrasts[0], contrasts[-1]], limit)
    return xr.DataArray(limit, {"position_angle": cell["position_angle"].values}).dropna("position_angle")


def _error(first: xr.DataArray, second: xr.DataArray) -> tuple[float, int]:
    """Return the standard error of the difference between two runs' limits, and its degrees of freedom.

    Planets at the same angles lie on the same speckles, so they are taken in pairs.
    """
    samples = [first - second] if first["position_angle"].equals(second["position_angle"]) else [first, second]
    if (freedom := min(map(len, samples)) - 1) < 1:
        return math.nan, 1
    return _MEDIAN_ERROR * math.sqrt(sum(float(each.var(ddof=1)) / len(each) for each in samples)), freedom


def _lead(cells: Mapping[str, xr.Dataset]) -> tuple[str, float, float, bool]:
    """Return the values of `_LEADS` for the runs' results at one noise model, threshold and separation."""
    cells = {name: cell for name, cell in cells.items() if (cell["grid_status"] != "undefined").any()}
    limits = {name: limit for name, cell in cells.items() if np.isfinite(limit := cell["best_limit"].item())}
    if len(cells) < 2 or not limits or any((cell["grid_status"] == "always_detected").any() for cell in cells.values()):
        return "", math.nan, math.nan, False
    first, *others = sorted(limits, key=lambda name: -limits[name])
    if not others:
        return first, math.nan, math.nan, False
    lead = limits[first] - limits[others[0]]
    error, freedom = _error(_by_angle(cells[first]), _by_angle(cells[others[0]]))
    return first, lead, error, bool(lead > Gaussian().required_t(_CLEAR, freedom + 1) * error)


def leads(runs: Mapping[str, xr.Dataset], together: xr.Dataset) -> xr.Dataset:
    """Return the variables of `_LEADS`, on the coordinates of the runs' combined limits."""
    names = ["planet_significance", "grid_status", "best_limit", "best_n_components"]
    coords = {axis: together[axis].values for axis in _AXES}
    shape = tuple(map(len, coords.values()))
    rows = []
    for index in np.ndindex(shape):
        place = {axis: coords[axis][i] for axis, i in zip(_AXES, index, strict=True)}
        having = {name: run for name, run in runs.items() if all(place[axis] in run.indexes[axis] for axis in _AXES)}
        rows.append(_lead({name: run[names].sel(place) for name, run in having.items()}))
    columns = (np.reshape(column, shape) for column in zip(*rows, strict=True))
    return dataset(dict(zip(_LEADS, columns, strict=True)), coords, {}, _LEADS)
