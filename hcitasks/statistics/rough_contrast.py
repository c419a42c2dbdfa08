"""This module estimates the contrast of a source that has not been fitted, by comparing it with the fake planets."""

import numpy as np

from ..imaging.injection import flux_ratio
from ..types import Array
from .limits import ALWAYS, FOUND, NEVER, crossing, magnitudes


def contrast_by_flux(source_ratio: float, plain_ratio: float, throughput: Array, contrasts: Array) -> float:
    """Return the contrast c at which throughput(c) * flux_ratio(c) = ``source_ratio``, or NaN if there is none.

    ``source_ratio`` is the source's flux in the residual over the star's, and ``plain_ratio`` the same without PCA, or
    NaN. ``throughput`` is that of the fake planets of these ``contrasts``, and is held beyond their ends.
    """
    known = np.flatnonzero(throughput > 0)
    if not len(known) or not source_ratio > 0:
        return np.nan
    log_excess = np.log(throughput[known] * flux_ratio(contrasts[known]) / source_ratio)
    contrast, status = crossing(log_excess, contrasts[known], 0)
    if status == FOUND:
        return float(contrast)
    nearest = known[-1] if status == ALWAYS else known[0]
    # PCA absorbs ever more of a brighter source, while the plain residual keeps most of it.
    least = plain_ratio if status == NEVER else np.nan
    return float(magnitudes(np.fmax(source_ratio / throughput[nearest], least)))


def contrast_by_significance(sigma: float, significance: Array, contrasts: Array) -> float:
    """Return the contrast of the fake planet that is as significant as a source, or that of the nearest one."""
    contrast, status = crossing(significance, contrasts, sigma)
    return float(np.select([status == NEVER, status == ALWAYS], [contrasts[0], contrasts[-1]], contrast))
