"""This module turns the fake planets' significances into a contrast grid, and the limits that follow from it.

Contrasts and limits are in magnitudes, and contrasts ascend from bright to faint. Separations are in FWHM. A "noise"
axis runs over the noise models, and "sigma" over the thresholds.
"""

import numpy as np

from ..types import Array
from . import limits
from .analysis import Statistics
from .calibration import Calibration
from .noise.model import log_fpf, median_significance

_FOLDS = 6  # groups of position angles for the held-out limit; with the default six, each is left out by itself


def _held_out(planets: Array, contrasts: Array, sigma: Array) -> Array:
    """Return the best limit, cross-validated: each position angle's count is chosen on the other angles.

    Choosing the count on the very planets that judge it would flatter the limit. ``planets`` holds the significances
    (noise, count, contrast, separation, angle), and the result is (noise, sigma, separation).
    """
    judged = np.empty((len(planets), len(sigma), *planets.shape[2:]))
    folds = np.arange(planets.shape[-1]) % _FOLDS
    for fold in np.unique(folds) if len(folds) > 1 else ():
        others = median_significance(planets[..., folds != fold]).swapaxes(2, 3)[:, None]
        limit, status = limits.crossing(others, contrasts, sigma[:, None, None])
        count = limits.best_index(limit, status, axis=2)
        chosen = np.take_along_axis(planets[:, None, ..., folds == fold], count[:, :, None, None, :, None], axis=2)
        judged[..., folds == fold] = chosen[:, :, 0]
    if len(folds) == 1:
        judged[:] = planets[:, None, 0] if planets.shape[1] == 1 else np.nan
    return limits.crossing(median_significance(judged).swapaxes(2, 3), contrasts, sigma[:, None])[0]


def measured_interval(
    cells: Array, contrasts: Array, separations: Array, statistics: Statistics, calibration: Calibration
) -> dict[str, Array]:
    """Return the bright and faint ends of the measured limit, from the uncertainty of its threshold.

    ``cells`` are the significances (count, contrast, separation) under the measured noise. Each end of the 90% interval
    is (sigma, count, separation).
    """
    ends = np.stack([calibration.interval(np.array(statistics.sigma), s) for s in separations], axis=-1)
    faint, bright = limits.crossing(cells.swapaxes(1, 2), contrasts, ends.transpose(2, 1, 0, 3))[0]
    return {"measured_limit_bright": bright, "measured_limit_faint": faint}


def grid_limits(planets: Array, contrasts: Array, counts: Array, statistics: Statistics) -> dict[str, Array]:
    """Return the contrast grid and the limits that follow from it (Section 6.2 of Bonse et al. 2023).

    ``planets`` holds the significances (noise, count, contrast, separation, angle). A share limit is the contrast at
    which that share of the planets is found, and its bright and faint ends are those of its 95% interval.
    """
    sigma = np.array(statistics.sigma)
    cells = median_significance(planets)
    limit, status = limits.crossing(cells.swapaxes(2, 3)[:, None], contrasts, sigma[:, None, None])
    best, best_count = limits.best_limit(limit.swapaxes(2, 3), status.swapaxes(2, 3), counts)
    defined = np.sum(~np.isnan(planets), axis=-1)[:, None]
    found = np.sum(planets[:, None] >= sigma[:, None, None, None, None], axis=-1)
    each = limits.crossing(np.moveaxis(planets, 2, -1)[:, None], contrasts, sigma[:, None, None, None])
    shares = np.stack([limits.share_limits(*each, share) for share in statistics.shares], axis=-2)
    return {
        "significance": cells,
        "fpf": np.exp(log_fpf(cells)),
        "planet_significance": planets,
        "completeness": found / np.where(defined > 0, defined, np.nan),
        "grid_limit": limit,
        "grid_status": limits.STATUSES[status],
        "best_limit": best,
        "best_n_components": best_count,
        "held_out_limit": _held_out(planets, contrasts, sigma),
        "grid_share_limit": shares[0],
        "grid_share_limit_bright": shares[1],
        "grid_share_limit_faint": shares[2],
    }
