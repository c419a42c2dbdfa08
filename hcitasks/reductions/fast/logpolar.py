"""This module computes the mean of shrunk and derotated frames as a convolution.

In the logarithm of the radius and the angle, shrinking and derotating a frame is a shift. So the sum over all frames
of a series times one image is that image convolved with the series, laid out by magnification and angle.
The grid resolves the optics and not the pixels' noise, so its caller has to check it.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from ...imaging import splines
from ...imaging.geometry import middle
from ...imaging.interpolation import Spline
from ...types import Array
from ..band_scene import MagnifiedScene

_STEP = 0.35  # FWHM between samples at the outermost radius; chosen to sample the PSF about three times over its width
_ORDER = 5  # of the spline between the grid's samples; a higher order allows a coarser grid, and reads more samples
_GUARD = 6  # rings beyond each end, over which that spline's edge effect dies


def _response(frequencies: Array, shifts: Array) -> Array:
    """Return the factor (shift, frequency) by which reading a spline's coefficients at a shift multiplies a wave.

    Shifts are in samples, and frequencies in cycles per sample.
    """
    first, taps = splines.weights(shifts, _ORDER)
    places = first[:, None] + np.arange(_ORDER + 1)
    return np.einsum("sk,skf->sf", taps, np.exp(2j * np.pi * places[..., None] * frequencies))


class LogPolarGrid:
    """A LogPolarGrid sums magnified frames onto some flat pixels of a residual, none of which may be at the star.

    Its rings are evenly spaced in the logarithm of the radius, and its spokes in angle.
    """

    def __init__(self, scene: MagnifiedScene, pixels: Array) -> None:
        factors, side = scene.band.magnifications, scene.side
        y, x = np.divmod(pixels, side)
        # The complex logarithm of a pixel's offset from the star holds its log radius and its angle.
        logs = np.log(x + 1j * y - middle(side) * (1 + 1j))
        # In px. Little of a frame lies beyond 0.6 of its side, and the floor of 3 FWHM bounds the step near the star.
        outermost = min(math.exp(logs.real.max()) * factors.max(), 0.6 * side)
        step = _STEP * scene.fwhm / max(outermost, 3 * scene.fwhm)
        low = logs.real.min() - _GUARD * step
        rings = fft.next_fast_len(math.ceil((logs.real.max() + math.log(factors.max()) - low) / step) + _GUARD)
        spokes = fft.next_fast_len(math.ceil(2 * np.pi / step), real=True)
        self.shape = rings, spokes

        points = np.exp(np.add.outer(low + step * np.arange(rings), 2j * np.pi * np.arange(spokes) / spokes)).ravel()
        x, y = scene.star[0] + points.real, scene.star[1] + points.imag
        # A sample's share of the magnified frame falls smoothly across its edge, as the share of frames does.
        beyond = np.maximum(np.abs(x - middle(side)), np.abs(y - middle(side))) - side / 2
        inside = np.clip(0.5 - beyond / (step * np.abs(points)), 0, 1).astype(np.float32)
        self.read = np.flatnonzero(inside)
        x, y = (v[self.read, None].clip(-0.5, side - 0.5) for v in (x, y))
        self.places, self.inside = x + 1j * y, inside[self.read, None]

        radial, angular = fft.fftfreq(rings), fft.rfftfreq(spokes)
        unshifted = [_response(frequencies, np.zeros(1)).real for frequencies in (radial, angular)]
        # Each division is the prefilter of a spline: to shift along the radius, and to go back to pixels.
        shifts = _response(radial, np.log(factors) / step) / unshifted[0] ** 2
        self.shifts = (shifts.T * scene.band.weights * factors**2).astype(np.complex64)
        turns = np.exp(-1j * np.outer(np.radians(scene.angles), angular * spokes)) / unshifted[1]
        self.turns = turns.astype(np.complex64)

        ring, across = splines.weights((logs.real - low) / step, _ORDER)
        spoke, along = splines.weights(logs.imag / (2 * np.pi) * spokes, _ORDER)
        taps = np.arange(_ORDER + 1)
        columns = ((ring[:, None] + taps) * spokes)[..., None] + ((spoke[:, None] + taps) % spokes)[:, None]
        self.to_pixels = splines.stencil_matrix(columns, across[..., None] * along[:, None], rings * spokes)

    def spectra(self, spline: Spline) -> Array:
        """Sample a spline's images on the grid, and return their 2-D Fourier transforms.

        They are float32 (image, value) with real and imaginary parts interleaved, so that real products can mix them.
        """
        reached, samples = spline.near(self.places)
        values = np.zeros((math.prod(self.shape), samples.shape[-1]), np.float32)
        values[self.read[reached]] = samples[:, 0] * self.inside[reached]
        spectra = fft.rfft2(values.reshape(*self.shape, -1), axes=(0, 1)).reshape(-1, values.shape[1])
        return np.ascontiguousarray(spectra.T).view(np.float32)

    def sums(self, series: Array, spectra: Array, counts: Sequence[int]) -> Array:
        """Return the shrunk and derotated sums (pixel, count) of the terms from 0 to each count.

        A term is its time series in ``series`` (channel, time, term) times the image that has its row of ``spectra``.
        """
        total = np.zeros((self.shape[0], self.turns.shape[1]), np.complex64)
        images = []
        for j, spectrum in enumerate(spectra[: counts[-1] + 1]):
            # Transform the series over time with the phases of derotation, and over channels with those of shrinking.
            over_time = np.ascontiguousarray(series[..., j]) @ self.turns.view(np.float32)
            kernel = self.shifts @ over_time.view(np.complex64)
            kernel *= spectrum.view(np.complex64).reshape(total.shape)
            total += kernel
            if j in counts:
                images.append(self.to_pixels @ fft.irfft2(total, self.shape).ravel())
        return np.column_stack(images)
