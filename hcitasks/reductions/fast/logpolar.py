"""This module computes the mean of shrunk and derotated frames as a convolution.

In the logarithm of the radius and the angle, shrinking and derotating a frame is a shift. So the sum over all frames
of a series times one image is that image convolved with the series, laid out by magnification and angle.
The grid resolves the optics and not the pixels' noise, so its caller has to check it.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, sparse

from ...imaging import splines
from ...imaging.derotation import offsets_of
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
    first, weights = splines.weights(shifts, _ORDER)
    samples = first[:, None] + np.arange(_ORDER + 1)
    waves = np.exp(2j * np.pi * samples[..., None] * frequencies)  # (shift, sample, frequency)
    return np.einsum("sk,skf->sf", weights, waves)


def _pixel_matrix(rings: Array, spokes: Array, shape: tuple[int, int]) -> sparse.csr_array:
    """Return the matrix (pixel, grid point) that reads spline coefficients on a grid of ``shape`` (ring, spoke).

    ``rings`` and ``spokes`` are each pixel's fractional indices on that grid. The spokes wrap around.
    """
    n_rings, n_spokes = shape
    taps = np.arange(_ORDER + 1)
    first_ring, radial_weights = splines.weights(rings, _ORDER)
    first_spoke, angular_weights = splines.weights(spokes, _ORDER)
    rings_read = first_ring[:, None] + taps
    spokes_read = (first_spoke[:, None] + taps) % n_spokes
    # Both are (pixel, ring, spoke).
    columns = rings_read[..., None] * n_spokes + spokes_read[:, None]
    weights = radial_weights[..., None] * angular_weights[:, None]
    return splines.stencil_matrix(columns, weights, n_rings * n_spokes)


class LogPolarGrid:
    """A LogPolarGrid sums magnified frames onto some flat pixels of a residual, none of which may be at the star.

    Its rings are evenly spaced in the logarithm of the radius, and its spokes in angle.
    """

    def __init__(self, scene: MagnifiedScene, pixels: Array) -> None:
        most_magnified = scene.band.magnifications.max()
        # The complex logarithm of a pixel's offset from the star holds its log radius and its angle.
        logarithms = np.log(offsets_of(pixels, scene.side))
        log_radius, angle = logarithms.real, logarithms.imag
        # In px. Little of a frame lies beyond 0.6 of its side, and the floor of 3 FWHM bounds the step near the star.
        outermost = min(math.exp(log_radius.max()) * most_magnified, 0.6 * scene.side)
        step = _STEP * scene.fwhm / max(outermost, 3 * scene.fwhm)  # in the log radius, and at most that in radians
        lowest = log_radius.min() - _GUARD * step
        highest = log_radius.max() + math.log(most_magnified)
        n_rings = fft.next_fast_len(math.ceil((highest - lowest) / step) + _GUARD)
        n_spokes = fft.next_fast_len(math.ceil(2 * np.pi / step), real=True)
        self.shape = n_rings, n_spokes
        self._set_samples(scene, lowest, step)
        self._set_phases(scene, step)
        self.to_pixels = _pixel_matrix((log_radius - lowest) / step, angle / (2 * np.pi) * n_spokes, self.shape)

    def _set_samples(self, scene: MagnifiedScene, lowest: float, step: float) -> None:
        """Find where the grid samples a magnified frame, for log radii from ``lowest`` on that are ``step`` apart."""
        n_rings, n_spokes = self.shape
        side = scene.side
        log_radii = lowest + step * np.arange(n_rings)
        imaginary_angles = 2j * np.pi * np.arange(n_spokes) / n_spokes
        offsets = np.exp(np.add.outer(log_radii, imaginary_angles)).ravel()
        star_x, star_y = scene.star
        x = star_x + offsets.real
        y = star_y + offsets.imag
        # A sample's weight falls from 1 to 0 over one grid spacing across the frame's edge, since a sharp edge aliases.
        beyond_edge = np.maximum(np.abs(x - middle(side)), np.abs(y - middle(side))) - side / 2
        spacing = step * np.abs(offsets)  # px
        weights = np.clip(0.5 - beyond_edge / spacing, 0, 1).astype(np.float32)
        #: The flat indices of the grid's points that lie on the frame, and their positions x + iy and weights.
        self.on_frame = np.flatnonzero(weights)
        x = x[self.on_frame, None].clip(-0.5, side - 0.5)
        y = y[self.on_frame, None].clip(-0.5, side - 0.5)
        self.positions = x + 1j * y
        self.edge_weights = weights[self.on_frame, None]

    def _set_phases(self, scene: MagnifiedScene, step: float) -> None:
        """Make the factors by which shrinking and derotating multiply a spectrum, for rings ``step`` apart."""
        n_rings, n_spokes = self.shape
        magnifications = scene.band.magnifications
        radial = fft.fftfreq(n_rings)
        angular = fft.rfftfreq(n_spokes)
        # Dividing by the response to no shift is a spline's prefilter. Both axes need one to go back to pixels, and
        # the radius needs another for its shift.
        radial_response = _response(radial, np.zeros(1)).real
        angular_response = _response(angular, np.zeros(1)).real
        shrinking = _response(radial, np.log(magnifications) / step) / radial_response**2
        #: As (radial frequency, channel), with the channel's weight, and the factor that keeps a source's flux.
        self.shrinking = (shrinking.T * scene.band.weights * magnifications**2).astype(np.complex64)
        harmonics = angular * n_spokes
        derotation = np.exp(-1j * np.outer(np.radians(scene.angles), harmonics)) / angular_response
        #: As (time, angular frequency).
        self.derotation = derotation.astype(np.complex64)

    def spectra(self, spline: Spline) -> Array:
        """Sample a spline's images on the grid, and return their 2-D Fourier transforms.

        They are float32 (image, value) with real and imaginary parts interleaved, so that real products can mix them.
        """
        reached, samples = spline.near(self.positions)  # each point is a line of one position
        values = np.zeros((math.prod(self.shape), spline.n_images), np.float32)
        values[self.on_frame[reached]] = samples.squeeze(axis=1) * self.edge_weights[reached]
        spectra = fft.rfft2(values.reshape(*self.shape, -1), axes=(0, 1))
        by_image = spectra.reshape(-1, spline.n_images).T
        return np.ascontiguousarray(by_image).view(np.float32)

    def sums(self, series: Array, spectra: Array, components: Sequence[int]) -> Array:
        """Return the shrunk and derotated sums (pixel, k) of the terms from 0 to k, for each k of ``components``.

        Those ascend. A term is its float32 time series in ``series`` (channel, time, term) times the image that has
        its row of ``spectra``, which are laid out as the method `spectra` gives them.
        """
        n_rings, _ = self.shape
        _, n_harmonics = self.derotation.shape
        total = np.zeros((n_rings, n_harmonics), np.complex64)
        images = []
        for term, spectrum in enumerate(spectra[: max(components) + 1]):
            # Transform the series over time with the phases of derotation, and over channels with those of shrinking.
            over_time = np.ascontiguousarray(series[..., term]) @ self.derotation.view(np.float32)
            kernel = self.shrinking @ over_time.view(np.complex64)
            kernel *= spectrum.view(np.complex64).reshape(total.shape)
            total += kernel
            if term in components:
                images.append(self.to_pixels @ fft.irfft2(total, self.shape).ravel())
        return np.column_stack(images)
