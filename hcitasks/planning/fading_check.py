"""This check asks whether the star fades, as under a cloud, while the fake planets do not.

It looks at two things in each frame: the halo's flux, and the speckles' brightness. Its thresholds are empirical.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from ..errors import listing
from ..types import Array
from .change_point import best_step, is_abrupt
from .evidence import Evidence

_MIN_FLUX = 1e-3  # of the usual flux; it keeps a logarithm finite
_CERTAIN_FALL = math.log(2)  # of the static speckles, which counts however much further the halo falls

# A deep fade. Fluxes are relative to the upper quartile of the frames.
_DIM_FLUX = 0.6
_VERY_DIM_FLUX = 0.45  # below it, one or two dim frames are enough
_MIN_DIM_FRACTION = 0.05  # of the frames
_DIM_SPECKLES = 0.8

# A long fade. Falls are in the natural logarithm of the flux.
_MIN_FRAMES = 10
_MIN_EXPLAINED_BY_STEP = 0.7  # of the variance, for a fall to be sudden
_MIN_SUDDEN_FALL = 0.19
_MIN_GRADUAL_FALL = 0.22
_MIN_FALL_BEYOND_CHANCE = 0.1


def _log_flux(flux: Array) -> Array:
    return np.log(np.maximum(flux, _MIN_FLUX))


def _log_fall(flux: Array, dim: Array, bright: Array) -> float:
    """Return by how much the median of log(flux) is lower in the ``dim`` frames than in the ``bright`` ones."""
    logs = _log_flux(flux)
    return np.median(logs[bright]) - np.median(logs[dim])


def _static_speckles_fade(evidence: Evidence, dim: Array, bright: Array) -> bool:
    """Say whether the static speckles follow the halo from the ``bright`` frames to the ``dim`` ones.

    A cloud dims both alike. A change of wind or seeing leaves the static speckles as they are. The frames are given as
    masks or as indices.
    """
    halo_fall = _log_fall(evidence.band_scan.halo_flux, dim, bright)
    static_fall = _log_fall(evidence.static_flux, dim, bright)
    return bool(static_fall > min(halo_fall / 2, _CERTAIN_FALL))


def _is_deep_fade(evidence: Evidence, flux: Array, dim: Array) -> bool:
    """Say whether the frames in the mask ``dim`` are a fade of the star. ``flux`` is the halo's relative flux."""
    is_frequent = dim.mean() > _MIN_DIM_FRACTION
    is_more_than_scatter = dim.sum() > 2 or flux.min() < _VERY_DIM_FLUX
    if not (is_frequent and is_more_than_scatter):
        return False
    if not evidence.meter().has_speckles:
        return not evidence.companion_outshines

    # In a small field the halo is a few speckles, which come and go. Under a cloud all the others fade too.
    brightness = evidence.table.brightness
    speckles_are_dim = np.median(brightness[dim]) < _DIM_SPECKLES * np.quantile(brightness, 0.75)
    bright = (flux >= 1) & ~evidence.bad_frames
    return bool(speckles_are_dim) and _static_speckles_fade(evidence, dim, bright)


def _running_median(series: Array) -> Array:
    """Return a series smoothed over an odd number of frames, about an eighth of all and at least 3."""
    width = max(len(series) // 16 * 2 + 1, 3)
    # As an image of one row, since SciPy 1.15.0 overruns its memory when it filters a vector.
    return ndimage.median_filter(series[None], (1, width), mode="mirror").ravel()


def _smallest_real_fall(log_flux: Array, n_speckles: float) -> float:
    """Return the fall in ``log_flux`` (frame) from which it is no chance, for so many independent speckles."""
    step, explained = best_step(log_flux[:, None])
    if explained > _MIN_EXPLAINED_BY_STEP and is_abrupt(log_flux, step):
        return _MIN_SUDDEN_FALL
    # A few speckles can brighten and fade by themselves, and the more there are, the less their sum does.
    by_chance = 3 / math.sqrt(n_speckles)
    return max(_MIN_GRADUAL_FALL, _MIN_FALL_BEYOND_CHANCE + by_chance)


def _long_fade(evidence: Evidence) -> Array | None:
    """Return each frame's flux over that of the bright ones, if the halo and its speckles fade together for long.

    Otherwise return None. Bad frames get the flux 1.
    """
    usable = ~evidence.bad_frames
    halo_and_speckles = np.array([evidence.band_scan.halo_flux, evidence.table.brightness])
    logs = _log_flux(halo_and_speckles)[:, usable]  # (2, usable frame)
    if usable.sum() < _MIN_FRAMES or np.isnan(logs).any() or not evidence.meter().has_speckles:
        return None

    mean_log = logs.mean(axis=0)
    smooth = _running_median(mean_log)
    dim = smooth <= np.quantile(smooth, 0.25)
    bright = smooth >= np.quantile(smooth, 0.75)
    falls = np.median(logs[:, bright], axis=1) - np.median(logs[:, dim], axis=1)  # of the halo and of the speckles
    if falls.min() < _smallest_real_fall(mean_log, evidence.meter().independent):
        return None
    usable_indices = np.flatnonzero(usable)
    if not _static_speckles_fade(evidence, usable_indices[dim], usable_indices[bright]):
        return None

    halfway = smooth[dim].mean() + falls.mean() / 2
    bright_level = np.median(smooth[smooth > halfway])
    flux = np.ones(len(usable))
    flux[usable] = np.exp(smooth - bright_level)
    return flux


def star_does_not_fade(evidence: Evidence) -> Iterator[str]:
    """Warn if the star fades, deeply or for long, and the fake planets do not."""
    outline = evidence.outline
    flux_is_declared = outline.dimming.frame_flux is not None or outline.data.frame_flux is not None
    if flux_is_declared or evidence.is_derotated:
        return
    usable = ~evidence.bad_frames
    halo_flux = evidence.band_scan.halo_flux
    flux = halo_flux / np.quantile(halo_flux[usable], 0.75)
    dim = (flux < _DIM_FLUX) & usable
    if _is_deep_fade(evidence, flux, dim):
        level = f"below {_DIM_FLUX:.0%}"
    else:
        faded_flux = _long_fade(evidence)
        if faded_flux is None:
            return
        flux = faded_flux
        faded_level = np.quantile(flux, 0.125)  # the median of the dimmest quarter
        dim = flux < (1 + faded_level) / 2
        level = f"to about {np.median(flux[dim]):.0%}"

    mean_flux = float(np.mean(flux[usable].clip(0, 1)))
    loss = -2.5 * math.log10(mean_flux)  # mag
    yield (
        f"The star's light falls {level} of its usual level in {dim.sum()} frame(s), as under a cloud: "
        f"{listing(evidence.frame_numbers[dim])}. Real planets dim with it, so the limits may be {loss:.2f} "
        "mag too deep. Give frame_flux or a PSF for each frame, or frame_flux = 1 if only the halo changed. "
        f"The mean is: frame_flux = {mean_flux:.2f}"
    )
