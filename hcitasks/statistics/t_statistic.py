"""This module tests one source against a ring of noise measurements at its separation, giving the statistic T.

    T = (signal - mean) / (spread sqrt(1 + 1 / n))

The signal is the flux in an aperture on the source. The mean and the spread (standard deviation) are those of ``n``
noise apertures, which lie a FWHM apart on the ring. Where they lie is arbitrary, so the ring is rotated in small steps,
and each rotation gives its own T. Images are ``side`` px wide, with the star in the middle.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from ..imaging.geometry import in_sector, locate, middle
from ..imaging.patches import Patch
from ..types import Array, Point, Sector
from . import centroid, photometry
from .photometry import Images

#: No noise is taken within this many FWHM of another source. It is a judgement of how far its dark lobes are strong.
_LOBE_REACH = 1.5


@dataclass(frozen=True)
class Measurement:
    """A Measurement says how signal and noise are measured in a residual. ``fwhm`` and ``search`` are in px."""

    fwhm: float
    photometry: str = "pixel"  # the aperture's diameter: "pixel" for 1 px, or "aperture" for one FWHM
    signal: str = "fit"  # where the signal is measured: at a Gaussian "fit", at the "peak", or at a "fixed" position
    search: float = 0.5  # how far the fit or the peak may lie from the given position, along x and y
    rotations: int = 20  # of the ring of noise apertures
    sector: Sector | None = None  # the range of position angles that is used, or None for all
    off_middle: Point = (0.0, 0.0)  # the star's (dx, dy) from the middle, in a residual from another tool

    @property
    def radius(self) -> float:
        """Return the aperture's radius in px."""
        return 0.5 if self.photometry == "pixel" else self.fwhm / 2

    def stellar_flux(self, psf: Array) -> float:
        """Return the star's flux in one aperture, given its centred and scaled PSF."""
        padded = np.pad(psf, math.ceil(self.radius))
        centre = middle(len(padded))
        return photometry.flux_at(padded[None], (centre, centre), self.radius).item()


@dataclass(frozen=True)
class Ring:
    """A Ring holds the noise apertures at one separation, for each of its rotations."""

    x: Array  # (rotation, position)
    y: Array
    matrix: sparse.csr_array  # from a flat image to the sum in each aperture
    allowed: Array  # whether each aperture is in the sector

    def values(self, images: Images) -> Array:
        """Return the aperture sums (image, rotation, position), with NaN at invalid pixels and outside the sector."""
        if isinstance(images, Patch):
            sums = images.summed(self.matrix)
        else:
            sums = self.matrix @ images.reshape(len(images), -1).T
        return np.where(self.allowed, sums.T.reshape(len(images), *self.x.shape), np.nan)

    def clear_of(self, x: Array | float, y: Array | float, fwhm: float) -> Array:
        """Return the mask of the positions that are far enough from a source at (x, y) to count as noise."""
        return (self.x - x) ** 2 + (self.y - y) ** 2 >= (fwhm + 1) ** 2


def make_ring(side: int, separation: float, measurement: Measurement) -> Ring:
    """Lay out as many apertures as fit a FWHM apart at ``separation`` px, rotated in even steps within one spacing."""
    n_apertures = math.floor(2 * math.pi * separation / measurement.fwhm)
    phases = np.arange(measurement.rotations)[:, None] / measurement.rotations  # in units of the spacing
    theta = 2 * np.pi * (np.arange(n_apertures) + phases) / max(n_apertures, 1)
    star_dx, star_dy = measurement.off_middle
    x = middle(side) + separation * np.cos(theta) + star_dx
    y = middle(side) + separation * np.sin(theta) + star_dy
    matrix = photometry.aperture_matrix(x.ravel(), y.ravel(), measurement.radius, side)
    return Ring(x, y, matrix, in_sector(np.degrees(theta) - 90, measurement.sector))


# Planets at one separation share a ring. Maps call `make_ring` itself, since they use each ring once.
ring = lru_cache(maxsize=128)(make_ring)


def t_statistic(signal: Array, mean: Array, spread: Array, n: Array | int) -> Array:
    """Return T of one signal value against ``n`` noise values, by Equation 1 of Bonse et al. 2023."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return (signal - mean) / (spread * np.sqrt(1 + 1 / np.asarray(n)))


def moments(values: Array) -> tuple[Array, Array, Array]:
    """Return the mean, standard deviation (ddof=1) and number of values along the last axis, leaving NaNs out."""
    n = np.sum(~np.isnan(values), axis=-1)
    mean = np.nansum(values, axis=-1) / np.maximum(n, 1)
    squares = np.nansum((values - mean[..., None]) ** 2, axis=-1)
    spread = np.sqrt(squares / np.maximum(n - 1, 1))
    return mean, np.where(n >= 2, spread, np.nan), n


@dataclass(frozen=True)
class SourceTest:
    """A SourceTest holds one source's T and number of noise values, for each image and each rotation of the ring."""

    t: Array  # (image, rotation); NaN where there is no signal, or fewer than two noise values
    n: Array  # (image, rotation)
    x: Array  # (image,): where the signal was measured
    y: Array


def signal_near(images: Images, position: Point, measurement: Measurement) -> tuple[Array, Array, Array]:
    """Return each image's signal at or near ``position``, and the x and y at which it was measured."""
    offsets = np.zeros((len(images), 2))
    if measurement.signal == "fit" and measurement.search > 0:
        offsets = centroid.fitted_offsets(images, position, measurement.fwhm, measurement.search)
    elif measurement.signal == "peak" and measurement.search > 0:
        offsets = centroid.peak_offsets(images, position, measurement.radius, measurement.search)
    x, y = (position + offsets).T
    signal = photometry.fluxes(images, x, y, measurement.radius)
    is_invalid = np.isnan(signal)
    if is_invalid.any():  # the search ran into invalid pixels, so those images use the given position
        x[is_invalid], y[is_invalid] = position
        signal = photometry.fluxes(images, x, y, measurement.radius)
    return signal, x, y


def source_test(
    images: Images, separation: float, position_angle: float, measurement: Measurement, avoid: Sequence[Point] = ()
) -> SourceTest:
    """Test the source at (px, degrees) in each residual (image, y, x), for each rotation of the noise ring.

    These are steps 2 to 4 and 6 of Section 6.1 of Bonse et al. 2023. The rotations are those of its Appendix A.
    No noise is taken near the sources at ``avoid``, or on the dark lobes that they have beside them.
    """
    side = images.shape[-1]
    centred_x, centred_y = locate(side, separation, position_angle)
    star_dx, star_dy = measurement.off_middle
    position = (centred_x + star_dx, centred_y + star_dy)
    signal, x, y = signal_near(images, position, measurement)
    noise_ring = ring(side, separation, measurement)
    is_clear = noise_ring.clear_of(*position, measurement.fwhm)
    for other_source in avoid:
        is_clear &= noise_ring.clear_of(*other_source, _LOBE_REACH * measurement.fwhm)
    mean, spread, n = moments(np.where(is_clear, noise_ring.values(images), np.nan))
    return SourceTest(t_statistic(signal[:, None], mean, spread, n), n, x, y)
