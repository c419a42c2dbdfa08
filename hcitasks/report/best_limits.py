"""This module reads from a run's results what plots, figures and tables show beside the best limits.

The best limit is the deepest over the numbers of components.
"""

import numpy as np
import xarray as xr

from ..statistics.noise import MEASURED
from ..types import Array

#: What users read for each status of a separation that has no limit.
NO_LIMIT_TEXTS = {"never_detected": "never detected", "always_detected": "beyond the grid"}


def best_status(results: xr.Dataset) -> Array:
    """Return the status of the best limit, as (noise, sigma, separation).

    A limit beyond the grid at any number of components outranks one that was found, since the best is then unknown.
    """
    status = results["grid_status"].values  # (noise, sigma, n_components, separation)
    by_priority = ("always_detected", "found", "never_detected")
    occurs = [(status == case).any(axis=2) for case in by_priority]
    return np.select(occurs, by_priority, "undefined")


def measured_interval(results: xr.Dataset) -> Array:
    """Return the 90% interval of the best limit under measured noise, in mag, as (end, sigma, separation).

    The ends are the bright and the faint one. If the noise was not measured, that axis is empty.
    """
    if "measured_limit_bright" not in results:
        return np.empty((0, results.sizes["sigma"], results.sizes["separation"]))
    components = results["n_components"].values
    best_n_components = results["best_n_components"].sel(noise=MEASURED).values  # (sigma, separation)
    is_best = best_n_components[:, None] == components[:, None]  # (sigma, n_components, separation)
    ends = np.array([results["measured_limit_bright"].values, results["measured_limit_faint"].values])
    # All but the best number of components become NaN, which fmax ignores.
    return np.fmax.reduce(np.where(is_best, ends, np.nan), axis=2)


def assumed_noise_range(results: xr.Dataset) -> tuple[Array, Array]:
    """Return the brightest and the faintest best limit (sigma, separation) over the assumed noise models, in mag.

    By default that is the range between the Laplace and Gaussian limits. Measured noise has an interval of its own,
    so it is left out unless it is the only model.
    """
    noises = results["noise"].values.tolist()
    is_used = [noise != MEASURED or len(noises) == 1 for noise in noises]
    limits = results["best_limit"].values[is_used]
    return limits.min(axis=0), limits.max(axis=0)
