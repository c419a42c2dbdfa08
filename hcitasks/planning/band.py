"""The PSFs of all channels, and the one that stands for them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..imaging.band import Band, star_fluxes
from ..imaging.psf import centred, fit_psf
from ..inputs.arrays import label
from ..inputs.frames import Frames
from ..runfile.keys import DataTable
from ..types import Array
from .channels import Channels
from .psf import NoStar, Psf, prepare_psf

_FITTED_HALF = 60  # px of the band's PSF that its width is fitted on


def _is_blank(frames: Frames, chosen: Array) -> bool:
    whole = (slice(0, frames.shape[0]), slice(0, frames.shape[1]))
    return not any(np.nan_to_num(batch, posinf=0, neginf=0).any() for batch in frames.batches(chosen, whole, float))


def fitted_width(psf: Array, setting: str | float) -> float:
    """The FWHM of the model that the key ``fwhm`` names."""
    return fit_psf(psf, "moffat" if setting == "moffat" else "gaussian").fwhm


@dataclass(frozen=True)
class Psfs:
    data: DataTable
    channels: Channels
    each: Sequence[Psf]
    shape: Array  # of the planets' spectrum

    def band(self, largest_half: int) -> Band:
        """Centred and scaled. A channel that is taken by itself has no wavelength."""
        scales = self.channels.each(self.data.scale, "psf_scale")
        images = [centred(psf.image, psf.fit, largest_half) * s for psf, s in zip(self.each, scales, strict=True)]
        side = max(map(len, images))
        psfs = np.array([np.pad(image, (side - len(image)) // 2) for image in images])
        if not (psfs[:, side // 2, side // 2] > 0).all() or (len(psfs) > 1 and not (star_fluxes(psfs) > 0).all()):
            raise InputError(
                f"{label(self.data.psf, 'psf')}: the stellar flux is not above zero, as in a saturated PSF. "
                "Give an unsaturated image of the star."
            )
        known = self.channels.wavelengths
        return Band.of(np.full(1, np.nan) if known is None else known[list(self.channels.numbers)], psfs, self.shape)

    def fitted_fwhm(self) -> float:
        if len(self.each) == 1:
            return self.each[0].fitted_fwhm
        return fitted_width(self.band(_FITTED_HALF).psf, self.data.fwhm)

    @property
    def frame_flux(self) -> Array | None:
        known = [psf.frame_flux for psf in self.each if psf.frame_flux is not None]
        return np.mean(known, axis=0) if known else None


def channel_psfs(
    data: DataTable, frames: Frames, chosen: Array, channels: Channels
) -> tuple[dict[int, Psf], list[str]]:
    """By channel. One without a star is left out if its frames are blank too, and else refused."""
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
