"""The wavelength channels of an observation, and a planet's brightness in them."""

import math
from dataclasses import dataclass

import numpy as np

from ..types import Array
from .geometry import polar_pixels

_REACH = 5.0  # FWHM, within which a PSF's flux is summed


def star_fluxes(psfs: Array) -> Array:
    """Of centred PSFs (channel, y, x). The sum stops short of far pixels, which add more noise than light."""
    radius = polar_pixels(psfs.shape[-1])[0]
    widths = (2 * math.sqrt(np.count_nonzero(psf > psf.max() / 2) / math.pi) for psf in psfs)
    return np.array([psf[radius <= _REACH * fwhm].sum() for psf, fwhm in zip(psfs, widths, strict=True)])


@dataclass(frozen=True)
class Band:
    wavelengths: Array  # micrometres
    psfs: Array  # the star's (channel, y, x), scaled and centred
    spectrum: Array  # a planet's flux ratio in each channel, over that of the whole band

    @classmethod
    def of(cls, wavelengths: Array, psfs: Array, shape: Array) -> "Band":
        """With a spectrum of any scale."""
        return cls(
            wavelengths, psfs, shape / (np.average(shape, weights=star_fluxes(psfs)) if np.ptp(shape) else shape)
        )

    @property
    def weights(self) -> Array:
        """Of the channels in a residual."""
        return self.spectrum / self.spectrum.sum()

    @property
    def planet_psfs(self) -> Array:
        """Of a planet as bright as the star over the band."""
        return self.psfs * self.spectrum[:, None, None]

    @property
    def psf(self) -> Array:
        """Those, combined as the channels are."""
        return np.tensordot(self.weights, self.planet_psfs, 1)

    @property
    def magnifications(self) -> Array:
        """Which put every channel's speckles where the longest wavelength has them."""
        return self.wavelengths.max() / self.wavelengths

    def mean(self, ratios: Array) -> float:
        """The whole band's flux ratio, of one for each channel."""
        return float(np.average(ratios, weights=star_fluxes(self.psfs)))

    def filled(self, values: Array) -> Array:
        """With each NaN interpolated in wavelength."""
        known = np.flatnonzero(np.isfinite(values))
        known = known[np.argsort(self.wavelengths[known])]
        return np.where(
            np.isfinite(values), values, np.interp(self.wavelengths, self.wavelengths[known], values[known])
        )
