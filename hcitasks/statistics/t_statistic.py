"""The test statistic of one source against a ring of noise measurements at its separation."""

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

_LOBES = 1.5  # FWHM from a source, to which its self-subtraction is strong


@dataclass(frozen=True)
class Measurement:
    """How residuals are measured."""

    fwhm: float
    photometry: str = "pixel"
    signal: str = "fit"
    search: float = 0.5
    rotations: int = 20
    sector: Sector | None = None
    off_middle: Point = (0.0, 0.0)  # the star's place, in a residual from another tool

    @property
    def radius(self) -> float:
        return 0.5 if self.photometry == "pixel" else self.fwhm / 2

    def stellar_flux(self, psf: Array) -> float:
        """Of a centred, scaled PSF."""
        padded = np.pad(psf, math.ceil(self.radius))
        return float(photometry.flux_at(padded[None], (middle(len(padded)),) * 2, self.radius)[0])


@dataclass(frozen=True)
class Ring:
    x: Array  # (rotation, position)
    y: Array
    matrix: sparse.csr_array
    allowed: Array

    def values(self, images: Images) -> Array:
        """Measurements (image, rotation, position); NaN at invalid pixels and outside the sector."""
        sums = (
            images.summed(self.matrix) if isinstance(images, Patch) else self.matrix @ images.reshape(len(images), -1).T
        )
        return np.where(self.allowed, sums.T.reshape(len(images), *self.x.shape), np.nan)

    def clear_of(self, x: Array | float, y: Array | float, fwhm: float) -> Array:
        """Which positions are far enough from a source to count as noise."""
        return (self.x - x) ** 2 + (self.y - y) ** 2 >= (fwhm + 1) ** 2


def make_ring(side: int, separation: float, how: Measurement) -> Ring:
    count = math.floor(2 * math.pi * separation / how.fwhm)
    theta = 2 * np.pi * (np.arange(count) + np.arange(how.rotations)[:, None] / how.rotations) / max(count, 1)
    x = middle(side) + separation * np.cos(theta)
    y = middle(side) + separation * np.sin(theta)
    x, y = x + how.off_middle[0], y + how.off_middle[1]
    matrix = photometry.aperture_matrix(x.ravel(), y.ravel(), how.radius, side)
    return Ring(x, y, matrix, in_sector(np.degrees(theta) - 90, how.sector))


ring = lru_cache(maxsize=128)(make_ring)


def t_statistic(signal: Array, mean: Array, spread: Array, n: Array | int) -> Array:
    """Equation 1 of Bonse et al. 2023: one signal value against ``n`` noise values."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return (signal - mean) / (spread * np.sqrt(1 + 1 / np.asarray(n)))


def moments(values: Array) -> tuple[Array, Array, Array]:
    """Mean, standard deviation (ddof=1) and count along the last axis, leaving NaNs out."""
    n = np.sum(~np.isnan(values), axis=-1)
    mean = np.nansum(values, axis=-1) / np.maximum(n, 1)
    spread = np.sqrt(np.nansum((values - mean[..., None]) ** 2, axis=-1) / np.maximum(n - 1, 1))
    return mean, np.where(n >= 2, spread, np.nan), n


@dataclass(frozen=True)
class SourceTest:
    t: Array  # (image, rotation); NaN where the placement is undefined
    n: Array  # (image, rotation)
    x: Array  # (image,): where the signal was measured
    y: Array


def signal_near(images: Images, position: Point, how: Measurement) -> tuple[Array, Array, Array]:
    """Each image's signal, and the x and y at which it was measured."""
    offsets = np.zeros((len(images), 2))
    if how.signal == "fit" and how.search > 0:
        offsets = centroid.fitted_offsets(images, position, how.fwhm, how.search)
    elif how.signal == "peak" and how.search > 0:
        offsets = centroid.peak_offsets(images, position, how.radius, how.search)
    x, y = (position + offsets).T
    signal = photometry.fluxes(images, x, y, how.radius)
    if (strayed := np.isnan(signal)).any():  # the search ran into invalid pixels
        x[strayed], y[strayed] = position
        signal = photometry.fluxes(images, x, y, how.radius)
    return signal, x, y


def source_test(
    images: Images, separation: float, position_angle: float, how: Measurement, avoid: Sequence[Point] = ()
) -> SourceTest:
    """T of the source at (px, degrees) in each residual (image, y, x), for each turn of the ring.

    Steps 2 to 4 and 6 of Section 6.1 of Bonse et al. 2023. The turns are those of its Appendix A.
    No noise is taken near the sources at ``avoid``, or on the dark lobes that they have beside them.
    """
    side = images.shape[-1]
    x0, y0 = locate(side, separation, position_angle)
    position = (x0 + how.off_middle[0], y0 + how.off_middle[1])
    signal, x, y = signal_near(images, position, how)
    noise = ring(side, separation, how)
    clear = noise.clear_of(*position, how.fwhm)
    for place in avoid:
        clear &= noise.clear_of(*place, _LOBES * how.fwhm)
    mean, spread, n = moments(np.where(clear, noise.values(images), np.nan))
    return SourceTest(t_statistic(signal[:, None], mean, spread, n), n, x, y)
