"""This module runs the explicit parametric bootstrap of Bonse et al. 2023: it draws whole experiments and counts."""

import numpy as np

from ...types import Array, Distribution
from ..t_statistic import t_statistic

_BATCH_VALUES = 2**21  # random values drawn at once; chosen to keep a batch to 16 MiB


def exceedances(distribution: Distribution, n: int, thresholds: Array, draws: int, seed: tuple[int, int]) -> Array:
    """Count how many of ``draws`` planet-free experiments with ``n`` noise values exceed each T (Equation 4).

    An experiment draws one signal and ``n`` noise values from the frozen SciPy ``distribution``, and computes their
    t statistic. ``thresholds`` are the values of T, and the result has one number for each.
    """
    rng = np.random.default_rng(seed)
    above = np.zeros(len(thresholds), np.int64)
    batch_size = max(_BATCH_VALUES // (n + 1), 1)
    for start in range(0, draws, batch_size):
        n_experiments = min(batch_size, draws - start)
        values = distribution.rvs(size=(n + 1, n_experiments), random_state=rng)
        signal = values[0]
        noise = values[1:]
        t = np.sort(t_statistic(signal, noise.mean(axis=0), noise.std(axis=0, ddof=1), n))
        above += len(t) - np.searchsorted(t, thresholds, side="right")
    return above
