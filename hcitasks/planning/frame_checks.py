"""These checks look for frames and channels that are already processed, bad, copied or noisy."""

import math
from collections.abc import Iterator

import numpy as np

from ..errors import listing
from ..imaging.copies import originals
from ..types import Array
from .evidence import NOTABLE_ERROR, Evidence
from .outlier_frames import median_table, outlier_frames

_SAME_ANGLE = 0.01  # degrees; a planet moves by less than a tenth of a pixel, even 500 px from the star
_NOISY_CHANNEL = 3  # times the median channel's noise; empirical
_MIN_CHANNELS = 3  # among which one can be told to be noisier than the rest


def frames_are_not_derotated(evidence: Evidence) -> Iterator[str]:
    if evidence.is_derotated:
        yield (
            "The frames look already derotated: their speckles rotate with the angles. A real planet then stands still "
            "and is subtracted, so none could be found and the limits mean nothing. Give the frames as they were "
            "before derotation. If what rotates is a very bright companion, the angles have the wrong sign: angle_sign "
            f"= {-evidence.outline.data.angle_sign}"
        )


def channels_are_not_rescaled(evidence: Evidence) -> Iterator[str]:
    if evidence.is_rescaled:
        yield (
            "The speckles do not grow with the wavelength, so the channels look already rescaled, or are in another "
            "order than wavelengths. A real planet then lies elsewhere in each channel, and the limits are far too "
            "deep. Give the cube as it was before rescaling."
        )


def frames_are_alike(evidence: Evidence) -> Iterator[str]:
    """Warn of the cube's bad frames, with the line that drops them."""
    bad = evidence.bad_frames
    if bad.any():
        line = evidence.drop_frames_line(evidence.frame_numbers[bad])
        yield (
            f"{bad.sum()} frame(s) are unlike the rest, as with an open loop or satellite spots, and have up to "
            f"{evidence.table.noise[bad].max():.1f} times the usual noise. They cost depth, and may show as false "
            f"candidates or as cosmic rays. Leave them out under [data]: {line}"
        )


def reference_frames_are_alike(evidence: Evidence) -> Iterator[str]:
    """Warn of bad frames in the reference library."""
    if not evidence.reference:
        return
    table = median_table(evidence.reference)
    # The library has no angles, so each frame gets one of its own. It may be dithered, so no shift is too large.
    bad = outlier_frames(table, angles=np.arange(len(table.noise)), fwhm=math.inf)
    if bad.any():
        frame_numbers = evidence.reference[0].reader.chosen
        yield (
            f"{bad.sum()} frame(s) of the reference are unlike the rest: "
            f"{listing(frame_numbers[bad])}. Each takes up a component, which costs depth. Take "
            "them out of the library, unless they are another star's."
        )


def frames_are_distinct(evidence: Evidence) -> Iterator[str]:
    """Warn of a frame that comes again under another angle, even if it was scaled or slightly shifted."""
    signatures = evidence.cube[evidence.clearest_channel].signatures
    original = originals(signatures)  # for each frame, the index of the one that it copies, or -1
    has_other_angle = np.abs(evidence.angles - evidence.angles[original]) > _SAME_ANGLE
    copies = (original >= 0) & has_other_angle
    if copies.any():
        line = evidence.drop_frames_line(evidence.frame_numbers[copies])
        yield (
            f"{copies.sum()} frame(s) are copies of earlier ones, under other angles. A fake planet moves between the "
            "two while the noise and any real planet stay, so the limits may be far too deep. Check how the cube was "
            f"put together, or leave them out under [data]: {line}"
        )


def _relative_channel_noise(evidence: Evidence, psf_peaks: Array) -> Array:
    """Return each channel's noise over its PSF's peak, in units of the median channel's.

    It is the larger of two measures. Slow speckles set the noise in the table of frames, and a reduction removes most
    of them. The noise from pixel to pixel stays, so it counts too.
    """
    speckle_noise = [np.median(scan.table.noise) for scan in evidence.cube]
    pixel_noise = [evidence.meter(channel).pixel_noise for channel in range(len(evidence.cube))]
    measures = np.column_stack([speckle_noise, pixel_noise])  # (channel, 2)
    measures = measures / psf_peaks[:, None] + 1e-300  # not zero, even in frames without noise
    return np.max(measures / np.median(measures, axis=0), axis=1)


def channels_are_equally_noisy(evidence: Evidence) -> Iterator[str]:
    """Warn of channels so noisy that they cost the whole band depth, since channels are not weighted by noise."""
    band = evidence.outline.band
    psf_peaks = band.psfs.max(axis=(1, 2))
    noise = _relative_channel_noise(evidence, psf_peaks)
    noisy = (noise > _NOISY_CHANNEL) & (band.weights > 0)
    if len(noise) < _MIN_CHANNELS or not noisy.any():
        return

    # In the weighted sum of the channels, a planet's signals add linearly and the noises in quadrature.
    weighted_peaks = band.weights * psf_peaks
    signals = weighted_peaks * band.spectrum
    noises = weighted_peaks * noise
    snr_of_all = signals.sum() / np.linalg.norm(noises)
    snr_without_noisy = signals[~noisy].sum() / np.linalg.norm(noises[~noisy])
    if snr_without_noisy > 10 ** (0.4 * NOTABLE_ERROR) * snr_of_all:
        numbers = np.array(evidence.outline.channels.numbers)
        names = ", ".join(f"channel {number}" for number in numbers[noisy])
        yield (
            f"The frames of {names} have up to "
            f"{noise[noisy].max():.1f} times the usual noise, which makes the limits of the whole "
            f"band too shallow. Leave them out under [data]: channels = {numbers[~noisy].tolist()}"
        )
