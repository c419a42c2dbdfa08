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
_CONVERGED = 0.05  # the largest relative change of the throughput between the two faintest contrasts
_TINY_FLUX = 1e-300  # replaces an injected flux of 0, to divide by


def faintest_throughput(throughput: Array) -> Array:
    """Return the throughput at the faintest contrast where it is measurable, and at the next brighter one.

    It takes (n_components, contrast, separation), and gives (2, n_components, separation).
    """
    contrast_index = np.arange(throughput.shape[1])[:, None]
    measurable_index = np.where(np.isnan(throughput), 0, contrast_index)
    faintest = measurable_index.max(axis=1, keepdims=True)
    next_brighter = np.maximum(faintest - 1, 0)
    at_faintest = np.take_along_axis(throughput, faintest, axis=1).squeeze(axis=1)
    at_next_brighter = np.take_along_axis(throughput, next_brighter, axis=1).squeeze(axis=1)
    return np.array([at_faintest, at_next_brighter])


def _required_fluxes(ring: Array, separation: float, statistics: Statistics, calibration: Calibration | None) -> Array:
    """Return the flux that a planet needs on each aperture of one ``ring`` (n_components, placement, aperture).

    The result is (noise, sigma, n_components, placement x aperture).
    """
    sigma = np.array(statistics.sigma)
    fluxes = [limits.required_fluxes(ring, noise_model(noise), sigma) for noise in statistics.assumed]
    if calibration and statistics.measured is not None:
        # Under the measured noise, each number of components has its own equivalent Gaussian thresholds.
        gaussian_sigmas = calibration.required(sigma, separation)  # (n_components, sigma)
        by_n_components = [
            limits.required_fluxes(one_ring[None], MODELS["gaussian"], thresholds)
            for one_ring, thresholds in zip(ring, gaussian_sigmas, strict=True)
        ]
        fluxes[statistics.measured] = np.hstack(by_n_components)
    return np.array(fluxes)


def analytic_limits(
    rings: list[Array], separations: Array, gain: Array, statistics: Statistics, calibration: Calibration | None
) -> dict[str, Array]:
    """Return the analytic contrast curve (Equation B4 of Bonse et al. 2023) from the planet-free noise rings.

    Each aperture of a ring gives the flux ratio that a planet on it needs: r = required flux / gain. Over all of them,

        limit = -2.5 log10(median r)
        spread = 2.5 log10(1 + MAD r / median r)
        share limit = -2.5 log10(quantile of r at the fraction of planets that is to be found)

    ``rings`` holds each separation's noise fluxes (n_components, placement, aperture). ``gain`` (n_components,
    separation) is a faint planet's flux in the residual, per flux ratio. The limit and its spread are (noise, sigma,
    n_components, separation), and the share limit is (noise, sigma, n_components, share, separation).
    """
    fractions = np.array(statistics.shares)
    gain = np.where(gain > 0, gain, np.nan)  # a planet that leaves no positive flux is never detected
    medians = []
    spreads = []
    share_limits = []
    for ring, separation, ring_gain in zip(rings, separations, gain.T, strict=True):
        ratios = _required_fluxes(ring, separation, statistics, calibration) / ring_gain[:, None]
        median = limits.quantile(ratios)
        relative_spread = limits.median_deviation(ratios) / np.where(median > 0, median, np.nan)
        medians.append(limits.magnitudes(median))
        spreads.append(2.5 * np.log10(1 + relative_spread))
        share_limits.append(limits.magnitudes(limits.quantile(ratios, fractions)))
    return {
        "analytic_limit": np.stack(medians, axis=-1),
        "analytic_limit_mad": np.stack(spreads, axis=-1),
        "analytic_share_limit": np.stack(share_limits, axis=-1),
    }


def throughput_of(gained: Array, injected: Array, rings: list[Array]) -> Array:
    """Return the throughput, as the median over position angles (kappa in Equation B3 of Bonse et al. 2023).

    ``gained`` (n_components, contrast, separation, angle) is the flux that each planet added to its residual, and
    ``injected`` (contrast, 1, 1) its flux before the reduction. ``rings`` holds each separation's planet-free noise
    fluxes (n_components, placement, aperture). The result is (n_components, contrast, separation).
    """
    speckles_by_ring = [limits.quantile(np.abs(ring).reshape(len(gained), -1)) for ring in rings]
    typical_speckle = np.array(speckles_by_ring).T[:, None, :, None]  # (n_components, 1, separation, 1)
    # Residuals are float32, so a planet far below the speckles leaves only rounding in the difference.
    is_unresolved = injected < _RESOLVED * typical_speckle
    resolved_flux = np.where(is_unresolved, np.nan, np.maximum(injected, _TINY_FLUX))
    return limits.quantile(gained / resolved_flux)


def throughput_warnings(throughput: Array, separations: Array, flux_exponent: float = 1) -> list[str]:
    """Warn where the throughput (n_components, contrast, separation) makes the analytic curve unreliable."""
    if flux_exponent != 1:
        power = round(flux_exponent, 1) + 0  # adding 0 turns -0 into 0
        return [
            "The algorithm's result is not a flux: it goes as the frames' flux to the power "
            f"{power:g}, where a signal-to-noise map has 0. The grid and its limits hold, but "
            "the throughput and the analytic limits need fluxes, and are NaN. To get them, return the residual "
            "itself. If a map is meant, set detection_map = true."
        ]
    faintest, next_brighter = faintest_throughput(throughput)
    is_unconverged = np.abs(next_brighter - faintest) > _CONVERGED * faintest
    problems = {
        "The throughput cannot be measured at {} FWHM, so the analytic limit is NaN there. The planets lie on invalid "
        "pixels, or are far too faint.": np.isnan(faintest),
        "The throughput is not positive at {} FWHM, so the analytic limit is NaN there. Use fewer components.": faintest
        <= 0,
        "The throughput differs by more than 5% between the two faintest contrasts at {} FWHM, so the analytic limit "
        "is unreliable there. Add fainter contrasts.": is_unconverged & (faintest > 0),
    }
    notes = []
    for message, applies in problems.items():
        if applies.any():
            affected = separations[applies.any(axis=0)]
            listed = ", ".join(f"{separation:.4g}" for separation in affected)
            notes.append(message.format(listed))
    return notes
