"""This module turns the fake planets' significances into a contrast grid, and the limits that follow from it.

Contrasts and limits are in magnitudes, and contrasts ascend from bright to faint. Separations are in FWHM. A "noise"
axis runs over the noise models, and "sigma" over the thresholds. A cell of the grid is the median significance over the
position angles of the planets at one contrast and separation.
"""

import numpy as np

from ..types import Array
from . import limits
from .analysis import Statistics
from .calibration import Calibration
from .noise.model import log_fpf, median_significance

_FOLDS = 6  # groups of position angles for the held-out limit; with the default six, each is left out by itself


def _crossings(cells: Array, contrasts: Array, sigma: Array) -> tuple[Array, Array]:
    """Return the limits and statuses (noise, sigma, n_components, separation) at the thresholds ``sigma``.

    ``cells`` holds the significances (noise, n_components, contrast, separation).
    """
    by_contrast = cells.swapaxes(2, 3)[:, None]  # (noise, 1, n_components, separation, contrast)
    return limits.crossing(by_contrast, contrasts, sigma[:, None, None])


def _held_out(planets: Array, contrasts: Array, sigma: Array) -> Array:
    """Return the best limit, cross-validated: each position angle's number of components is chosen on the others.

    Choosing it on the same planets that give the limit would make the limit too deep. ``planets`` holds the
    significances (noise, n_components, contrast, separation, angle), and the result is (noise, sigma, separation).
    """
    n_noise_models, n_choices, n_contrasts, n_separations, n_angles = planets.shape
    # Each planet's significance with the number of components that the other angles choose.
    held_out = np.empty((n_noise_models, len(sigma), n_contrasts, n_separations, n_angles))
    if n_angles == 1:  # there is no other angle to choose on, so there is a limit only if there is no choice
        held_out[:] = planets if n_choices == 1 else np.nan
    else:
        folds = np.arange(n_angles) % _FOLDS
        for fold in np.unique(folds):
            in_fold = folds == fold
            other_cells = median_significance(planets[..., ~in_fold])
            limit, status = _crossings(other_cells, contrasts, sigma)
            best = limits.best_index(limit, status, axis=2)  # (noise, sigma, separation)
            # Both operands get the axes (noise, sigma, n_components, contrast, separation, angle).
            best = best[:, :, None, None, :, None]
            chosen = np.take_along_axis(planets[:, None, ..., in_fold], best, axis=2)
            held_out[..., in_fold] = chosen.squeeze(axis=2)
    by_contrast = median_significance(held_out).swapaxes(2, 3)  # (noise, sigma, separation, contrast)
    limit, _ = limits.crossing(by_contrast, contrasts, sigma[:, None])
    return limit


def measured_interval(
    cells: Array, contrasts: Array, separations: Array, statistics: Statistics, calibration: Calibration
) -> dict[str, Array]:
    """Return the bright and faint ends of the measured limit, from the uncertainty of its threshold.

    ``cells`` are the significances (n_components, contrast, separation) under the measured noise. Each end of the 90%
    interval is (sigma, n_components, separation).
    """
    sigma = np.array(statistics.sigma)
    intervals = [calibration.interval(sigma, separation) for separation in separations]
    thresholds = np.stack(intervals, axis=-1)  # (n_components, sigma, end, separation)
    thresholds = thresholds.transpose(2, 1, 0, 3)  # (end, sigma, n_components, separation)
    by_contrast = cells.swapaxes(1, 2)  # (n_components, separation, contrast)
    ends, _ = limits.crossing(by_contrast, contrasts, thresholds)
    faint, bright = ends  # the lower threshold gives the fainter limit
    return {"measured_limit_bright": bright, "measured_limit_faint": faint}


def _completeness(planets: Array, sigma: Array) -> Array:
    """Return the fraction of the tested position angles at which a planet reaches each threshold.

    ``planets`` is (noise, n_components, contrast, separation, angle), and the result is
    (noise, sigma, n_components, contrast, separation).
    """
    planets = planets[:, None]
    n_tested = np.sum(~np.isnan(planets), axis=-1)
    n_found = np.sum(planets >= sigma[:, None, None, None, None], axis=-1)
    return n_found / np.where(n_tested > 0, n_tested, np.nan)


def _share_limits(planets: Array, contrasts: Array, sigma: Array, fractions: tuple[float, ...]) -> Array:
    """Return the contrasts at which some ``fractions`` of the planets are found, from each planet's own limit.

    ``planets`` is (noise, n_components, contrast, separation, angle). The result is (3, noise, sigma, n_components,
    fraction, separation): the estimate, and the bright and faint ends of its 95% interval.
    """
    by_contrast = np.moveaxis(planets, 2, -1)[:, None]  # (noise, 1, n_components, separation, angle, contrast)
    limit, status = limits.crossing(by_contrast, contrasts, sigma[:, None, None, None])
    return np.stack([limits.share_limits(limit, status, fraction) for fraction in fractions], axis=-2)


def grid_limits(planets: Array, contrasts: Array, components: Array, statistics: Statistics) -> dict[str, Array]:
    """Return the contrast grid and the limits that follow from it (Section 6.2 of Bonse et al. 2023).

    ``planets`` holds the significances (noise, n_components, contrast, separation, angle), and ``components`` the
    numbers of components along its second axis. graphs/variables.py gives the dimensions of the results.
    """
    sigma = np.array(statistics.sigma)
    cells = median_significance(planets)
    limit, status = _crossings(cells, contrasts, sigma)
    # `best_limit` takes the numbers of components along the last axis.
    best, best_n_components = limits.best_limit(limit.swapaxes(2, 3), status.swapaxes(2, 3), components)
    share_limit, bright_end, faint_end = _share_limits(planets, contrasts, sigma, statistics.shares)
    return {
        "significance": cells,
        "fpf": np.exp(log_fpf(cells)),
        "planet_significance": planets,
        "completeness": _completeness(planets, sigma),
        "grid_limit": limit,
        "grid_status": limits.STATUSES[status],
        "best_limit": best,
        "best_n_components": best_n_components,
        "held_out_limit": _held_out(planets, contrasts, sigma),
        "grid_share_limit": share_limit,
        "grid_share_limit_bright": bright_end,
        "grid_share_limit_faint": faint_end,
    }
