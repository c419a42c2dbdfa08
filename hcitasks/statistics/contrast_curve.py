"""This module gives the throughput of fake planets, and the analytic contrast curve that follows from it.

Contrasts and limits are in magnitudes, and contrasts ascend from bright to faint. Separations are in FWHM, and a flux
is the sum in one aperture. A "noise" axis runs over the noise models, and "sigma" over the thresholds.
"""

import numpy as np

from ..types import Array
from . import limits
from .analysis import Statistics
from .calibration import Calibration
from .noise import MODELS, noise_model

_RESOLVED = 1e-3  # of the typical speckle: the faintest planet whose throughput stands clear of float32 rounding


def faintest_throughput(throughput: Array) -> Array:
    """Return the throughput at the faintest contrast where it is measurable, and at the next brighter one.

    It takes (count, contrast, separation), and gives (2, count, separation).
    """
    last = np.where(np.isnan(throughput), 0, np.arange(throughput.shape[1])[:, None]).max(axis=1, keepdims=True)
    return np.array([np.take_along_axis(throughput, index, axis=1)[:, 0] for index in (last, np.maximum(last - 1, 0))])


def analytic_limits(
    rings: list[Array], separations: Array, gain: Array, statistics: Statistics, calibration: Calibration | None
) -> dict[str, Array]:
    """Return the analytic contrast curve (Equation B4 of Bonse et al. 2023) from the planet-free noise rings.

    ``rings`` holds each separation's noise fluxes (count, placement, aperture). ``gain`` (count, separation) is a faint
    planet's flux in the residual, per flux ratio. The limit and its spread are (noise, sigma, count, separation), and
    the share limit is (noise, sigma, count, share, separation).
    """
    columns = []
    sigma = np.array(statistics.sigma)
    for values, separation, column in zip(rings, separations, np.where(gain > 0, gain, np.nan).T, strict=True):
        needed = [limits.required_fluxes(values, noise_model(m), sigma) for m in statistics.assumed]
        if calibration and statistics.measured is not None:
            pairs = zip(values[:, None], calibration.required(sigma, separation), strict=True)
            needed[statistics.measured] = np.hstack(
                [limits.required_fluxes(v, MODELS["gaussian"], s) for v, s in pairs]
            )
        ratio = np.array(needed) / column[:, None]
        median = limits.quantile(ratio)
        spread = 2.5 * np.log10(1 + limits.median_deviation(ratio) / np.where(median > 0, median, np.nan))
        shares = limits.magnitudes(limits.quantile(ratio, np.array(statistics.shares)))
        columns.append((limits.magnitudes(median), spread, shares))
    names = ("analytic_limit", "analytic_limit_mad", "analytic_share_limit")
    return {name: np.stack(parts, axis=-1) for name, parts in zip(names, zip(*columns, strict=True), strict=True)}


def throughput_of(gained: Array, injected: Array, rings: list[Array]) -> Array:
    """Return the throughput, as the median over position angles (kappa in Equation B3 of Bonse et al. 2023).

    ``gained`` (count, contrast, separation, angle) is the flux that each planet added to its residual, and
    ``injected`` (contrast, 1, 1) its flux before the reduction. ``rings`` holds each separation's planet-free noise
    fluxes (count, placement, aperture). The result is (count, contrast, separation).
    """
    # Residuals are float32, so a planet far below the speckles leaves only rounding in the difference.
    speckles = np.array([limits.quantile(np.abs(values).reshape(len(gained), -1)) for values in rings])
    unresolved = injected < _RESOLVED * speckles.T[:, None, :, None]
    return limits.quantile(gained / np.where(unresolved, np.nan, np.maximum(injected, 1e-300)))


def throughput_warnings(throughput: Array, separations: Array, flux_exponent: float = 1) -> list[str]:
    """Warn where the throughput (count, contrast, separation) makes the analytic curve untrustworthy."""
    if flux_exponent != 1:
        return [
            "The algorithm's result is not a flux: it goes as the frames' flux to the power "
            f"{round(flux_exponent, 1) + 0:g}, where a signal-to-noise map has 0. The grid and its limits hold, but "
            "the throughput and the analytic limits need fluxes, and are NaN. To get them, return the residual "
            "itself. If a map is meant, set detection_map = true."
        ]
    kappa, before = faintest_throughput(throughput)
    unsettled = np.abs(before - kappa) > 0.05 * kappa
    problems = {
        "cannot be measured at {} FWHM, so the analytic limit is NaN there. The planets lie on invalid pixels, "
        "or are far too faint": np.isnan(kappa),
        "is not positive at {} FWHM, so the analytic limit is NaN there. Use fewer components": kappa <= 0,
        "differs by more than 5% between the two faintest contrasts at {} FWHM, so the analytic limit is "
        "unreliable there. Add fainter contrasts": unsettled & (kappa > 0),
    }
    return [
        f"The throughput {text.format(', '.join(f'{s:.4g}' for s in separations[where.any(axis=0)]))}."
        for text, where in problems.items()
        if where.any()
    ]
