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
from .psf_preparation import NoStarError, PreparedPsf, prepare_psf

_FIT_HALF_WIDTH = 60  # px around the star, to which the band's PSF is cut for its fit: the least that `fit_psf` reads


def fitted_fwhm_of(psf: Array, fwhm_setting: str | float) -> float:
    """Return a PSF's FWHM in px: that of a Moffat if the key ``fwhm`` says so, and else that of a Gaussian."""
    model = "moffat" if fwhm_setting == "moffat" else "gaussian"
    return fit_psf(psf, model).fwhm


@dataclass(frozen=True)
class ChannelPsfs:
    """ChannelPsfs holds the fitted PSF of each channel that is used, before it is centred and scaled."""

    data: DataTable
    channels: Channels
    psfs: Sequence[PreparedPsf]
    spectrum: Array  # of the fake planets in those channels, of any scale

    def band(self, max_half_width: int) -> Band:
        """Return the `Band` of the centred and scaled PSFs, cut to at most ``max_half_width`` px around the star.

        A channel that is taken by itself has the wavelength NaN.
        """
        scales = self.channels.per_channel(self.data.scale, "psf_scale")
        images = [
            centred(psf.image, psf.fit, max_half_width) * scale for psf, scale in zip(self.psfs, scales, strict=True)
        ]
        side = max(len(image) for image in images)
        stack = np.array([np.pad(image, (side - len(image)) // 2) for image in images])  # (channel, y, x)

        centre_values = stack[:, side // 2, side // 2]
        is_positive = (centre_values > 0).all()
        if is_positive and len(stack) > 1:
            is_positive = (star_fluxes(stack) > 0).all()
        if not is_positive:
            raise InputError(
                f"{label(self.data.psf, 'psf')}: the stellar flux is not above zero, as in a saturated PSF or behind "
                "a coronagraph. Give an unsaturated image of the star, taken without the coronagraph."
            )

        if self.channels.wavelengths is None:
            wavelengths = np.full(1, np.nan)
        else:
            wavelengths = self.channels.wavelengths[list(self.channels.numbers)]
        return Band.of(wavelengths, stack, self.spectrum)

    def fitted_fwhm(self) -> float:
        """Return the FWHM in px of a planet's image over the whole band."""
        if len(self.psfs) == 1:
            return self.psfs[0].fitted_fwhm
        return fitted_fwhm_of(self.band(_FIT_HALF_WIDTH).psf, self.data.fwhm)

    @property
    def frame_flux(self) -> Array | None:
        """Return the star's flux in each frame, as the mean of the channels that have a PSF for each frame."""
        fluxes = [psf.frame_flux for psf in self.psfs if psf.frame_flux is not None]
        return np.mean(fluxes, axis=0) if fluxes else None


def _are_blank(frames: Frames, chosen: Array) -> bool:
    """Say whether the frames with the indices ``chosen`` hold only zeros and values that are not finite."""
    height, width = frames.shape
    whole_frame = (slice(0, height), slice(0, width))
    batches = frames.batches(chosen, whole_frame, float)
    return not any(np.nan_to_num(batch, posinf=0, neginf=0).any() for batch in batches)


def prepare_channel_psfs(
    data: DataTable, frames: Frames, chosen: Array, channels: Channels
) -> tuple[dict[int, PreparedPsf], list[str]]:
    """Return the PSFs by channel number, and warnings. ``chosen`` holds the indices of the frames that are used.

    A channel whose PSF shows no star is left out if its frames are blank too, and else refused.
    """
    psfs = {}
    warnings = {}
    for number, channel_frames in zip(channels.numbers, channels.frames(frames), strict=True):
        try:
            psfs[number], warnings[number] = prepare_psf(data, channel_frames)
        except NoStarError as error:
            if len(channels.numbers) == 1:
                raise
            if not _are_blank(channel_frames, chosen):
                raise InputError(f"{error} That is in channel {number}; or leave it out with channels.") from None
    return psfs, channels.merged_warnings(warnings)
