"""This module holds images as Fourier series on rings, where rotating an image only changes phases.

The rings sample the same cubic spline that the direct engine derotates with. A ring at radius r needs harmonics up to
a multiple of r. So harmonics come in blocks of equal length, and rings in groups: group g holds blocks 0 to g.
A spectrum is one float32 array per block, laid out for matrix products.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse

from ...imaging import splines
from ...imaging.geometry import middle, polar_pixels
from ...imaging.interpolation import Spline, whole_field
from ...types import Array, Point

RING_STEPS = (0.5, 0.3, 0.2)  # px between rings; the coarsest and quickest that passes its `AccuracyTest` is used

_SPARE_HARMONICS = 6  # beyond those that a ring's length calls for, since its spectrum does not end sharply
_WAVENUMBER = 2.4  # radians per ring step, along a ring; a cubic spline has power beyond the pixels' pi
_SAMPLES = 2.2  # per period of a group's highest harmonic, a little above Nyquist's 2
_ORDER = 5  # of the spline from rings back to pixels; a higher order allows a coarser grid, and reads more samples
_GUARD = 7  # rings beyond each end, over which that spline's edge effect dies
_BATCH_BYTES = 2**23  # for the ring samples of the images that are transformed together, which bounds the memory
_SHORT_BLOCK, _LONG_BLOCK = 16, 32  # harmonics in a block: more mean fewer products, but more unneeded harmonics
_WIDE_FIELD = 160  # px of side, from which the long block is used


def most_harmonics(side: int) -> int:
    """Return an upper bound on the harmonics of any grid for a field of ``side`` px."""
    outermost = middle(side) / min(RING_STEPS) + _GUARD + 1  # in ring steps
    return math.ceil(outermost * _WAVENUMBER) + _SPARE_HARMONICS + _LONG_BLOCK


class _RingGroup(NamedTuple):
    """A _RingGroup is a run of rings that have the same harmonics, and so the same number of samples."""

    n_blocks: int  # of harmonics
    rings: slice  # of the grid's rings
    samples: slice  # of the grid's samples
    ring_size: int  # samples on one ring


def _pixel_matrix(valid: Array, innermost: float, step: float, ring_sizes: Array) -> sparse.csr_array:
    """Return the matrix (valid pixel, sample) that interpolates spline coefficients on rings at a residual's pixels.

    The rings start at the radius ``innermost`` and are ``step`` px apart. Each has ``ring_sizes`` samples, and they
    follow each other in one flat array. A pixel reads a few neighbouring rings, and a few samples on each.
    """
    ring_starts = np.cumsum([0, *ring_sizes])
    radius, theta = polar_pixels(len(valid))
    taps = np.arange(_ORDER + 1)
    first_ring, radial_weights = splines.weights((radius[valid] - innermost) / step, _ORDER)
    rings = first_ring[:, None] + taps  # (pixel, ring)
    sizes = ring_sizes[rings]
    along_ring = theta[valid][:, None] / (2 * np.pi) * sizes  # in samples
    first_sample, angular_weights = splines.weights(along_ring, _ORDER)
    samples = (first_sample[..., None] + taps) % sizes[..., None]  # (pixel, ring, sample)
    columns = ring_starts[rings][..., None] + samples
    weights = radial_weights[..., None] * angular_weights
    return splines.stencil_matrix(columns, weights, int(ring_sizes.sum()))


def _angular_prefilter(n_harmonics: int, ring_size: int) -> Array:
    """Return the float32 factor for each harmonic that converts a ring's samples to the coefficients of its spline.

    It is the inverse of the Fourier transform of the spline's weights at a sample.
    """
    _, weights = splines.weights(np.zeros(1), _ORDER)
    frequencies = np.arange(n_harmonics) * (2 * np.pi / ring_size)  # radians per sample
    offsets = np.arange(_ORDER + 1) - _ORDER // 2
    response = np.cos(np.outer(frequencies, offsets)) @ weights.ravel()
    return (1 / response).astype(np.float32)


class PolarGrid:
    """A PolarGrid takes frames to spectra on rings around ``star``, and spectra to a residual's ``valid`` pixels."""

    def __init__(self, star: Point, valid: Array, step: float) -> None:
        """Lay out rings ``step`` px apart around the star's (x, y) in the frames. ``valid`` is a square mask."""
        self.side = len(valid)
        #: The number of harmonics in a block.
        self.band = _SHORT_BLOCK if self.side < _WIDE_FIELD else _LONG_BLOCK
        self.n_rings = math.ceil(middle(self.side) / step) + 2 * _GUARD
        # The inner guard rings have negative radii, which continue the image smoothly through the star.
        radii = (np.arange(self.n_rings) - _GUARD + 0.5) * step
        highest_harmonic = np.maximum(radii, _GUARD * step) * (_WAVENUMBER / step) + _SPARE_HARMONICS
        blocks_of_ring = (highest_harmonic // self.band).astype(int) + 1
        n_blocks = int(blocks_of_ring.max())
        self.harmonics = n_blocks * self.band
        #: For each block, the slice of its harmonics, and the innermost ring that has them.
        self.blocks = [slice(first, first + self.band) for first in range(0, self.harmonics, self.band)]
        self.first_ring = np.searchsorted(blocks_of_ring, np.arange(1, n_blocks + 1)).tolist()

        least_sizes = [math.ceil(_SAMPLES * blocks * self.band) for blocks in blocks_of_ring]
        ring_sizes = [fft.next_fast_len(size, real=True) for size in least_sizes]
        ring_starts = np.cumsum([0, *ring_sizes])
        self.samples = sum(ring_sizes)
        self.groups = []
        for blocks in np.unique(blocks_of_ring).tolist():
            first, stop = np.searchsorted(blocks_of_ring, [blocks, blocks + 1]).tolist()
            samples = slice(ring_starts[first], ring_starts[stop])
            self.groups.append(_RingGroup(blocks, slice(first, stop), samples, ring_sizes[first]))

        radius = np.repeat(radii, ring_sizes)
        phi = np.concatenate([np.arange(size) * (2 * np.pi / size) for size in ring_sizes])
        #: The position x + iy of each sample in the frames.
        self.positions = complex(*star) + radius * np.exp(1j * phi)
        self.to_pixels = _pixel_matrix(valid, radii.min(), step, np.array(ring_sizes))

    def spectra(self, images: Array) -> list[Array]:
        """Return the spectra of images (image, pixel): for each block, an array (harmonic, ring, image).

        Its ring axis holds the real parts from the block's innermost ring outwards, and then the imaginary parts.
        """
        n_images = len(images)
        # The second axis is the real and the imaginary part, until it is merged with the rings at the end.
        out = [np.empty((self.band, 2, self.n_rings - first, n_images), np.float32) for first in self.first_ring]
        images_that_fit = _BATCH_BYTES // (4 * self.samples)
        batch_size = max(32, images_that_fit // 16 * 16)  # a multiple of 16 float32 values fills whole cache lines
        for start in range(0, n_images, batch_size):
            batch = slice(start, start + batch_size)
            values = Spline(images[batch], whole_field(self.side)).at(self.positions)  # (sample, image)
            for group in self.groups:
                by_ring = values[group.samples].reshape(-1, group.ring_size, values.shape[1])
                series = fft.rfft(by_ring, axis=1, norm="forward").transpose(1, 0, 2)  # (harmonic, ring, image)
                for block in range(group.n_blocks):
                    harmonics = self.blocks[block]
                    first = self.first_ring[block]
                    rings = slice(group.rings.start - first, group.rings.stop - first)
                    out[block][:, 0, rings, batch] = series.real[harmonics]
                    out[block][:, 1, rings, batch] = series.imag[harmonics]
        return [spectrum.reshape(self.band, -1, n_images) for spectrum in out]

    def pixels(self, spectra: Sequence[Array]) -> Array:
        """Return the valid pixels (pixel, image) of complex spectra, given for each block as (harmonic, ring, image).

        The spectra are converted to spline coefficients across the rings and along them, and that spline is read.
        """
        n_images = spectra[0].shape[-1]
        radial_prefilter = splines.prefilter(self.n_rings, _ORDER)
        series = np.empty((self.harmonics, self.n_rings, n_images), np.complex64)
        for spectrum, first, harmonics in zip(spectra, self.first_ring, self.blocks, strict=True):
            # The matrix is real, so real and imaginary parts go through one float32 product.
            np.matmul(radial_prefilter[:, first:], spectrum.view(np.float32), out=series[harmonics].view(np.float32))
        coefficients = np.empty((self.samples, n_images), np.float32)
        for group in self.groups:
            n_harmonics = group.n_blocks * self.band
            by_ring = series[:n_harmonics, group.rings].transpose(1, 0, 2)  # (ring, harmonic, image)
            filtered = by_ring * _angular_prefilter(n_harmonics, group.ring_size)[:, None]
            on_rings = fft.irfft(filtered, group.ring_size, axis=1, norm="forward")
            coefficients[group.samples] = on_rings.reshape(-1, n_images)
        return self.to_pixels @ coefficients
