"""These checks ask whether the PSF's width and flux suit the frames. Their thresholds are empirical."""

from collections.abc import Iterator

import numpy as np

from ..imaging import speckles
from ..inputs.units import is_rate, unit_of
from ..types import Array
from .evidence import Evidence

_MAX_FWHM_FACTOR = 1.5  # between the FWHM that was given and the fitted one
_NYQUIST_FWHM = 2  # px
_NYQUIST_FITTED_FWHM = 1.85  # px; it is a little less, since a Gaussian fits an Airy pattern 5% too narrow
_MIN_PEAK_OVER_HALO = 0.3
_HALO_PEAK_RANK = 9  # the ninth brightest pixel stands for the halo's peak, so that a few hot pixels cannot
_MIN_BANDWIDTH = 0.03  # in log(wavelength); a narrower band shows no trend of the FWHM
_MIN_FWHM_SLOPE = -0.3  # of log(FWHM) against log(wavelength), where diffraction gives +1

# The "width ratio" is the speckles' width over that of stars seen with the PSF.
_USUAL_RATIO = 0.88  # it is 0.87 on beta Pic, and 0.8 to 1 in simulations
_MIN_RATIO = _USUAL_RATIO / 1.5  # a PSF that is too wide errs on the cautious side, so it is allowed a factor of 1.5
_MAX_RATIO = 1.08
_MAX_RATIO_MARGIN = 0.08  # is added where the ratio is measured poorly
_MAX_CALM_RATIO = 1.04  # below it, the calmer frames show that there is no blur; lower, since fewer frames scatter more
_HALO_RATIO = 2.1  # a pattern that is so coarse is an asymmetric halo, and no speckles
_MIN_FRAMES_FOR_RATIO = 5  # that measure it well
_MIN_SIDE_FOR_RATIO = 12  # FWHM across a field that measures it well


def fwhm_matches_psf(evidence: Evidence) -> Iterator[str]:
    """Warn if the FWHM that was given differs much from the fitted one."""
    given = evidence.outline.scales.fwhm
    fitted = evidence.outline.fitted_fwhm
    if not 1 / _MAX_FWHM_FACTOR < given / fitted < _MAX_FWHM_FACTOR:
        yield f"fwhm is {given:g} px, but the PSF fits {fitted:.3g} px. Check both."


def psf_is_well_sampled(evidence: Evidence) -> Iterator[str]:
    """Warn if the FWHM is below 2 px, the Nyquist limit for shifting the PSF."""
    outline = evidence.outline
    given = outline.data.fwhm  # a number, or the name of a model to fit
    given_is_too_small = not isinstance(given, str) and given < _NYQUIST_FWHM
    if outline.fitted_fwhm < _NYQUIST_FITTED_FWHM or given_is_too_small:
        yield (
            f"The PSF is undersampled: its FWHM is {min(outline.scales.fwhm, outline.fitted_fwhm):.3g} px, below 2. "
            "It cannot be moved between pixels exactly, so limits may be off by tenths of a magnitude. "
            "Give a PSF whose star lies on a pixel, and check the limits with planets of your own."
        )


def psf_outshines_halo(evidence: Evidence) -> Iterator[str]:
    """Warn if the scaled PSF is much fainter than the star's halo, as when ``psf_scale`` is missing."""
    mean_frame = evidence.band_scan.census.mean
    ascending = np.sort(mean_frame, axis=None)
    halo_peak = ascending[-_HALO_PEAK_RANK] - np.median(mean_frame)
    psf_peak = evidence.outline.psf.max()
    if psf_peak < _MIN_PEAK_OVER_HALO * halo_peak:
        yield (
            f"The scaled PSF peaks at {psf_peak:.3g}, below the star's own light in the frames ({halo_peak:.3g}). "
            "Check psf_scale."
        )


def exposures_are_not_applied_twice(evidence: Evidence) -> Iterator[str]:
    """Warn if the PSF is scaled by the exposure times, though it and the frames are already rates."""
    data = evidence.outline.data
    if data.dit_science == data.dit_psf:
        return
    cube_unit = unit_of(evidence.outline.frames.parts[0], "cube")
    psf_unit = unit_of(data.psf, "psf")
    if is_rate(cube_unit) and is_rate(psf_unit):
        yield (
            f"The frames are in {cube_unit} and the PSF in {psf_unit}, so their exposures have been divided out, "
            "and dit_science and dit_psf shift every limit. Give psf_scale instead."
        )


def psf_widens_with_wavelength(evidence: Evidence) -> Iterator[str]:
    """Warn if the PSF narrows with wavelength, against diffraction, as when the channels are in reverse order."""
    outline = evidence.outline
    log_wavelengths = np.log(outline.band.wavelengths)  # NaN for a cube without wavelengths
    if np.ptp(log_wavelengths) > _MIN_BANDWIDTH:
        slope, _ = np.polyfit(log_wavelengths, np.log(outline.channel_fwhms), 1)
        if slope < _MIN_FWHM_SLOPE:
            yield "The PSF narrows towards longer wavelengths. Check that wavelengths, psf and cube are in one order."


def _width_ratio(evidence: Evidence, frames: Array) -> float:
    """Return the width ratio in ``frames`` (frame, y, x) of the clearest channel, or NaN if they have few speckles."""
    meter = evidence.meter()
    psf = evidence.outline.band.psfs[evidence.clearest_channel]
    return speckles.width_over_psf(frames, psf, meter.star, meter.fwhm)


def _calm_frames_are_sharp(evidence: Evidence, frames: Array, brightness: Array) -> bool:
    """Say whether the half of the frames with the faintest speckles suits the PSF.

    A strong wind adds coarse speckles to some frames, and so brightens them. A blur or a wrong PSF shows in all.
    ``brightness`` is that of the speckles in each of the ``frames`` (frame, y, x).
    """
    faintest_first = np.argsort(brightness)
    calm = np.sort(faintest_first[: len(frames) // 2])
    return len(calm) >= _MIN_FRAMES_FOR_RATIO and _width_ratio(evidence, frames[calm]) < _MAX_CALM_RATIO


def psf_matches_speckles(evidence: Evidence) -> Iterator[str]:
    """Warn if the speckles are much finer or coarser than the PSF allows."""
    if evidence.is_derotated or evidence.is_rescaled or evidence.sky_dominates:
        return
    channel = evidence.clearest_channel
    meter = evidence.meter()
    sample_indices = evidence.cube[channel].sample_indices
    usable = ~evidence.bad_frames[sample_indices]
    frames = meter.aligned[usable]
    brightness = evidence.table.brightness[sample_indices][usable]
    ratio = _width_ratio(evidence, frames)

    max_ratio = _MAX_RATIO
    if len(frames) < _MIN_FRAMES_FOR_RATIO or len(meter.median) < _MIN_SIDE_FOR_RATIO * meter.fwhm:
        max_ratio += _MAX_RATIO_MARGIN

    if ratio < _MIN_RATIO:
        diagnosis = (
            "so the PSF looks too wide, as when it is oversampled or of another wavelength. The limits are then "
            "too shallow, or wrongly scaled. Give a PSF with the frames' pixel size"
        )
    elif max_ratio < ratio < _HALO_RATIO and not _calm_frames_are_sharp(evidence, frames, brightness):
        diagnosis = (
            "so the frames look blurred, or the PSF has larger pixels. Fake planets are then sharper than real "
            "ones, and the limits too deep. Give a PSF that has been through the same steps as the frames"
        )
    else:
        return
    psf_fwhm = evidence.outline.channel_fwhms[channel]
    speckle_fwhm = psf_fwhm * ratio / _USUAL_RATIO
    yield (
        f"The frames' speckles suit a FWHM of about {speckle_fwhm:.1f} px, but the PSF has {psf_fwhm:.1f} px, "
        f"{diagnosis}."
    )
