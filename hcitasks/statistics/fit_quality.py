"""A `Fit` holds a fitted companion, and says what its errors are and how far it can be trusted."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..types import Array
from .forward_fit import Companion

MAG_PER_FRACTION = 2.5 / math.log(10)  # a small relative change of a flux, in mag
_SIGNIFICANT = 3  # times its error that a flux needs; below that the fit has only found noise
_CLEAN_RMS = 2  # times the noise; a good fit leaves about 1
_POOR_RMS = 5  # times the noise, from which what is left changes the limits around it
#: Of a source's own light. Planets that were propagated through a changing atmosphere leave up to about half of this,
#: and a PSF that is a fifth too wide leaves more.
_POOR_FRACTION = 0.1
_REMNANT_FRACTION = 0.2  # of a source's peak: the highest that a remnant of `_POOR_FRACTION` in rms reaches
#: Of its peak, over the cube of the distance in FWHM: four times an Airy pattern's rings, which a small PSF lacks.
_WINGS = 0.3
_RIDGE = 1.5  # times the noise; noise reaches this on both sides of about one source in five hundred
_STEEP_TRANSMISSION = 1.5  # its ratio across one FWHM, at which a source's centre moves by about 0.07 FWHM
_VARIANCE_OF_PSF = 1 / (8 * math.log(2))  # that of a Gaussian, in units of its FWHM squared
# A real planet's image is never quite the PSF, which the trials cannot show. These errors are the scatter that is left
# for bright planets that were propagated through a changing atmosphere and a Lyot coronagraph.
_PSF_SHIFT = 0.003  # FWHM
_PSF_MAG = 0.005
_MASK_MAG = 0.1  # for each factor of e by which the transmission changes across one FWHM


@dataclass(frozen=True, kw_only=True)
class Fit:
    """A Fit describes one source once it is subtracted. Its rms values and its peak are in units of the ``noise``."""

    companion: Companion
    flux: float  # of the whole band, relative to the star
    position_errors: tuple[float, float]  # px in separation and along the ring, from the trials
    flux_error: float  # likewise
    channel_errors: Array | None  # of a spectrum, with inf for a channel that does not see the source
    trials: int
    noise: float  # of the residual beside the source, in the frames' unit
    residual_rms: float  # of what is left within a FWHM of the source, and of any that overlap it
    group_rms: float  # of the light that those sources had on the same pixels
    peak: float  # of the source's own light
    transmission_change: float  # the logarithm of the coronagraph's transmission ratio, across one FWHM

    @property
    def contrast(self) -> float:
        return -2.5 * math.log10(self.flux)

    @property
    def mismatch(self) -> float:
        """Return what is left of the source beyond the noise, as a fraction of its light."""
        return math.sqrt(max(self.residual_rms**2 - 1, 0)) / max(self.group_rms, 1e-300)

    @property
    def is_significant(self) -> bool:
        return self.flux >= _SIGNIFICANT * self.flux_error

    @property
    def leaves_residue(self) -> bool:
        """Say whether more than noise is left, which a search may take for other sources."""
        return self.residual_rms > _CLEAN_RMS

    @property
    def is_clean(self) -> bool:
        """Say whether a point source explains the light, as far as a real PSF allows."""
        return not self.leaves_residue or self.mismatch <= _POOR_FRACTION

    @property
    def is_poor(self) -> bool:
        """Say whether the fit leaves too much to count as a removal."""
        return self.residual_rms > _POOR_RMS and self.mismatch > _POOR_FRACTION

    def explains(self, separation: float, position_angle: float, height: float, fwhm: float, rotation: float) -> bool:
        """Say whether a peak in the cleaned residual may be a remnant of this source.

        The peak lies at (px, degrees), and its ``height`` is in the frames' unit. The field rotates by so many degrees.
        """
        distance = self.companion.distance_to(separation, position_angle) / fwhm
        if distance < 1:
            return True
        if not self.leaves_residue:
            return False
        of_wings = min(_REMNANT_FRACTION, _WINGS / distance**3) * self.peak
        is_ripple = self.companion.shares_track(separation, position_angle, fwhm, rotation)
        return height / self.noise < max(of_wings, self.residual_rms if is_ripple else 0)

    def error_terms(self, fwhm: float) -> dict[str, Array]:
        """Return by their cause the errors in separation (px), along the ring (px) and in contrast (mag)."""
        steepness = abs(self.transmission_change)
        return {
            "speckles": np.array([*self.position_errors, MAG_PER_FRACTION * self.flux_error / self.flux]),
            "psf": np.array([_PSF_SHIFT * fwhm, _PSF_SHIFT * fwhm, _PSF_MAG]),
            "coronagraph": np.array([steepness * _VARIANCE_OF_PSF * fwhm, 0, steepness * _MASK_MAG]),
        }

    def warnings(self, fwhm: float, ridge: float) -> Iterator[str]:
        """Yield what the user should know of this fit. ``ridge`` is the height of any extended light through it."""
        if self.residual_rms > _POOR_RMS:
            yield (
                f"The fit leaves {self.residual_rms:.0f} times the noise of its ring at the source, which is "
                f"{self.mismatch:.1%} of its light. That may hide fainter sources nearby. "
                "Check the PSF, frame_flux and star_center, and try fewer components."
            )
        if ridge > _RIDGE:
            yield (
                f"The source lies on extended light, such as a disc, at {ridge:.1f} times the noise. The fit takes "
                "some of that for the source's, so its contrast is too bright by more than its error. Subtract a "
                "model of that light from the frames first."
            )
        if abs(self.transmission_change) > math.log(_STEEP_TRANSMISSION):
            yield (
                f"The coronagraph's transmission changes {math.exp(abs(self.transmission_change)):.1f} times across "
                "the PSF of the source. The mask distorts it, so it appears too far from the mask, by about "
                f"{abs(self.transmission_change) * _VARIANCE_OF_PSF * fwhm:.2f} px."
            )
        if not self.is_significant:
            yield (
                "Fake planets of this contrast are hardly recovered, so the source is too faint to be fitted, or there "
                f"is none at {self.companion.separation / fwhm:.2f} FWHM. A separation without a unit is in FWHM. "
                "Test the source with detect before you list it."
            )
