"""This module builds the graph of the explicit parametric bootstrap (Section 5.1 of Bonse et al. 2023)."""

from functools import partial

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from ..statistics.noise.bootstrap import exceedances
from ..statistics.noise.model import sigma_of
from ..types import Array, Distribution
from .variables import Graph, dataset

_CHUNK = 2**20  # draws per task. It is fixed, so that a seed gives the same numbers on any cluster.
_RESOLVED = 10  # exceedances from which an FPF is quoted; counting gives it to 1 / sqrt(10), or about 30%

_VARIABLES = {
    "t": ("t", "1", "test statistic"),
    "exceedances": ("t", "1", "planet-free experiments with a larger T"),
    "resolved": ("t", "1", f"whether there were at least {_RESOLVED} exceedances"),
    "fpf": ("t", "1", "false-positive fraction; where not resolved, the least that could be"),
    "fpf_error": ("t", "1", "Monte Carlo standard error of the FPF; NaN where not resolved"),
    "significance": ("t", "sigma", "significance; where not resolved, about a lower bound"),
}


def bootstrap(distribution: Distribution, n: int, t: Array, draws: int, seed: int) -> xr.Dataset:
    """Return the lazy FPF of each ``t``, counted in ``draws`` experiments of ``n`` noise values each.

    The false-positive fraction (FPF) is the fraction of experiments with noise alone whose statistic exceeds ``t``.
    ``distribution`` is a frozen SciPy distribution of the noise.
    """
    name = f"bootstrap-{tokenize(distribution, n, t, draws, seed)}"
    graph: Graph = {}
    for i, start in enumerate(range(0, draws, _CHUNK)):
        chunk_draws = min(_CHUNK, draws - start)
        graph[name, i] = (partial(exceedances, distribution, n, t, chunk_draws, (seed, i)),)
    n_tasks = len(graph)
    chunks = (len(t),) * n_tasks  # each task gives one number for each t
    by_task = da.Array(graph, name, (chunks,), np.int64).reshape(n_tasks, len(t))
    above = by_task.sum(axis=0)
    resolved = above >= _RESOLVED
    fpf = da.clip(above, _RESOLVED, draws - 0.5) / draws  # an FPF of 0 or 1 would have an infinite significance
    values = {
        "exceedances": above,
        "resolved": resolved,
        "fpf": fpf,
        "fpf_error": da.where(resolved, da.sqrt(fpf * (1 - fpf) / draws), np.nan),
        "significance": da.log(fpf).map_blocks(sigma_of, dtype=float),
    }
    return dataset(values, {"t": t}, {"n": n, "draws": draws, "seed": seed}, _VARIABLES)
