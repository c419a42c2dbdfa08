"""This module prepares the PSF of every wavelength channel, and combines them into the PSF of the whole band."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..imaging.band import Band, star_fluxes
from ..imaging.psf import centred, fit_psf
from ..inputs.arrays import label
from ..inputs.frames import Frames
from ..runfile.data_keys import DataTable
from ..types import Array
from .channels import Channels
from .psf_preparation import NoStar, Psf, prepare_psf

_FITTED_HALF = 60  # px from the star, to which the band's PSF is cut to fit its width: the least that `fit_psf` reads


def _is_blank(frames: Frames, chosen: Array) -> bool:
    whole = (slice(0, frames.shape[0]), slice(0, frames.shape[1]))
    return not any(np.nan_to_num(batch, posinf=0, neginf=0).any() for batch in frames.batches(chosen, whole, float))


def fitted_width(psf: Array, setting: str | float) -> float:
    """Return a PSF's FWHM in px: that of a Moffat if the key ``fwhm`` says so, and else that of a Gaussian."""
    return fit_psf(psf, "moffat" if setting == "moffat" else "gaussian").fwhm


@dataclass(frozen=True)
class Psfs:
    """Psfs holds the fitted PSF of each channel that is used, before it is centred and scaled."""

    data: DataTable
    channels: Channels
    each: Sequence[Psf]
    shape: Array  # the fake planets' spectrum in those channels, of any scale

    def band(self, largest_half: int) -> Band:
        """Return the `Band` of the centred and scaled PSFs, cut to at most ``largest_half`` px around the star.

        A channel that is taken by itself has the wavelength NaN.
        """
        scales = self.channels.each(self.data.scale, "psf_scale")
        images = [centred(psf.image, psf.fit, largest_half) * s for psf, s in zip(self.each, scales, strict=True)]
        side = max(map(len, images))
        psfs = np.array([np.pad(image, (side - len(image)) // 2) for image in images])
        if not (psfs[:, side // 2, side // 2] > 0).all() or (len(psfs) > 1 and not (star_fluxes(psfs) > 0).all()):
            raise InputError(
                f"{label(self.data.psf, 'psf')}: the stellar flux is not above zero, as in a saturated PSF or behind "
                "a coronagraph. Give an unsaturated image of the star, taken without the coronagraph."
            )
        known = self.channels.wavelengths
        return Band.of(np.full(1, np.nan) if known is None else known[list(self.channels.numbers)], psfs, self.shape)

    def fitted_fwhm(self) -> float:
        """Return the FWHM in px of a planet's image over the whole band."""
        if len(self.each) == 1:
            return self.each[0].fitted_fwhm
        return fitted_width(self.band(_FITTED_HALF).psf, self.data.fwhm)

    @property
    def frame_flux(self) -> Array | None:
        """Return the star's flux in each frame, as the mean of the channels that have a PSF for each frame."""
        known = [psf.frame_flux for psf in self.each if psf.frame_flux is not None]
        return np.mean(known, axis=0) if known else None


def channel_psfs(
    data: DataTable, frames: Frames, chosen: Array, channels: Channels
) -> tuple[dict[int, Psf], list[str]]:
    """Return the PSFs by channel number, and warnings.

    A channel whose PSF shows no star is left out if its frames are blank too, and else refused.
    """
    psfs, notes = {}, {}
    for number, own in zip(channels.numbers, channels.frames(frames), strict=True):
        try:
            psfs[number], notes[number] = prepare_psf(data, own)
        except NoStar as error:
            if len(channels.numbers) == 1:
                raise
            if not _is_blank(own, chosen):
                raise InputError(f"{error} That is in channel {number}; or leave it out with channels.") from None
    return psfs, channels.summary(notes)
