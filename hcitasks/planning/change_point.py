"""This module finds where a time series steps from one level to another."""

import numpy as np

from ..types import Array

_EDGE_FRAMES = 3  # on each side of a step, whose means give the change right at the step
_MIN_FRACTION_AT_EDGE = 0.7  # of the whole change; both thresholds are empirical
_MIN_STEP_OVER_SCATTER = 4


def best_step(series: Array) -> tuple[int, float]:
    """Return the first frame after the best step in ``series`` (frame, quantity), and how much that step explains.

    Cut n frames after the first k, and let S be the sum of those k values minus k times the mean of all n.
    Two constant levels then explain S**2 * n / (k * (n - k)) of the sum of squares about the mean. That is summed over
    the quantities, and returned as a fraction of the whole sum of squares.
    """
    n = len(series)
    k = np.arange(1, n)
    deviations = series - series.mean(axis=0)
    sums = np.cumsum(deviations, axis=0)[:-1]  # S for each k
    explained = np.sum(sums**2, axis=1) * n / (k * (n - k))
    total = n * series.var(axis=0).sum() + 1e-30  # not zero, even for a constant series
    return int(k[explained.argmax()]), float(explained.max() / total)


def is_abrupt(series: Array, step: int) -> bool:
    """Say whether a series (frame) changes mostly right before the frame ``step``, and by far more than its scatter."""
    just_before = series[max(step - _EDGE_FRAMES, 0) : step]
    just_after = series[step : step + _EDGE_FRAMES]
    change_at_edge = just_before.mean() - just_after.mean()
    whole_change = series[:step].mean() - series[step:].mean()
    scatter = np.median(np.abs(np.diff(series)))
    is_at_edge = change_at_edge / whole_change > _MIN_FRACTION_AT_EDGE
    return bool(is_at_edge and abs(whole_change) > _MIN_STEP_OVER_SCATTER * scatter)
