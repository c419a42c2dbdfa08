"""This module describes an observation's wavelength channels, and a planet's brightness in each."""

import math
from dataclasses import dataclass

import numpy as np

from ..types import Array
from .geometry import polar_pixels

_REACH = 5.0  # FWHM within which a PSF's flux is summed; chosen since far pixels add more noise than light


def star_fluxes(psfs: Array) -> Array:
    """Return the star's flux in each channel, given its centred PSFs (channel, y, x)."""
    radius, _ = polar_pixels(psfs.shape[-1])
    fluxes = []
    for psf in psfs:
        core_area = np.count_nonzero(psf > psf.max() / 2)
        fwhm = 2 * math.sqrt(core_area / math.pi)  # the diameter of a disc with that area
        fluxes.append(psf[radius <= _REACH * fwhm].sum())
    return np.array(fluxes)


@dataclass(frozen=True)
class Band:
    """A Band holds each channel's wavelength and PSF, and the spectrum that fake planets have."""

    wavelengths: Array  # micrometres
    psfs: Array  # the star's (channel, y, x), scaled and centred
    spectrum: Array  # a planet's flux ratio in each channel, over that of the whole band

    @classmethod
    def of(cls, wavelengths: Array, psfs: Array, shape: Array) -> "Band":
        """Make a band from a spectrum ``shape`` of any scale, dividing it by its mean weighted by the star's flux."""
        # A flat spectrum is divided by itself, so that it gives exact ones.
        is_flat = np.ptp(shape) == 0
        mean = shape if is_flat else np.average(shape, weights=star_fluxes(psfs))
        return cls(wavelengths, psfs, shape / mean)

    @property
    def weights(self) -> Array:
        """Return the weights with which the channels are averaged into one residual."""
        return self.spectrum / self.spectrum.sum()

    @property
    def planet_psfs(self) -> Array:
        """Return the image (channel, y, x) of a planet that is as bright as the star over the whole band."""
        return self.psfs * self.spectrum[:, None, None]

    @property
    def psf(self) -> Array:
        """Return the image of a planet as bright as the star, with its channels averaged as in a residual."""
        return np.tensordot(self.weights, self.planet_psfs, 1)

    @property
    def magnifications(self) -> Array:
        """Return the factors that put each channel's speckles where the longest wavelength has them."""
        return self.wavelengths.max() / self.wavelengths

    def mean(self, ratios: Array) -> float:
        """Return the whole band's planet-to-star flux ratio, given the ratio in each channel."""
        return float(np.average(ratios, weights=star_fluxes(self.psfs)))

    def filled(self, values: Array) -> Array:
        """Return one value for each channel, with those that are not finite interpolated in wavelength."""
        finite = np.isfinite(values)
        known = np.flatnonzero(finite)
        known = known[np.argsort(self.wavelengths[known])]  # np.interp needs ascending wavelengths
        interpolated = np.interp(self.wavelengths, self.wavelengths[known], values[known])
        return np.where(finite, values, interpolated)
