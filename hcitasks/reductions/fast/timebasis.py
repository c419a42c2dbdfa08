"""This module decomposes the planet-free cube, and expresses functions of the parallactic angle in its coordinates.

The fast engine never handles frames. It works in an orthonormal basis of time series: the cube's
principal ones, where its Gram matrix is diagonal. A planet's track and the phases of derotation are
both smooth functions of the angle, so each is known from its values at a few Chebyshev nodes, however
many frames there are. With more frames than pixels, the basis is the principal time series plus the
parts of the Chebyshev polynomials that lie outside them. Where the star's flux varies, a track is a sum of those
polynomials times that flux, so they are kept in that form too.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from ...imaging.geometry import unwrap
from ...types import Array
from ..scene import Scene
from .polar import most_harmonics

_BATCH = 2048  # frames converted to float64 at once, which bounds the memory
_IN_CACHE = 2**20  # values that are filtered at once, so that no second copy of a wide cube has to be allocated
_ROUNDING = 1e-13  # eigenvalues below this fraction of the largest are float64 rounding
_HIGHEST_FREQUENCY = 7.0  # radians per px of a planet's track: the highest frequency that a shifted PSF can hold
_CONVERGED = 1e-7  # a Chebyshev term below this fraction of the function is float32 rounding
_NODE_GROWTH = 1.3  # the factor by which the number of nodes grows until the series has converged


def _nodes_for(phase: float) -> int:
    """Return how many Chebyshev terms resolve ``exp(i phase x)`` on [-1, 1] to about 1e-8.

    Term n is the Bessel function J_n(phase), which falls steeply once n exceeds ``phase`` by a few times its cube root.
    """
    return math.ceil(phase + 6 * phase ** (1 / 3)) + 4


class TimeBasis:
    """A TimeBasis is an orthonormal basis of time series in which the planet-free cube's Gram matrix is diagonal.

    A coordinate is the amount of one of those series. ``power`` is that diagonal, descending, and ``images`` is the
    mean-subtracted cube as (pixel, coordinate): its principal images, each with the norm ``sqrt(power)``.
    """

    def __init__(self, scene: Scene, cube: Array) -> None:
        """Decompose a cube (frame, y, x), after passing its frames through the scene's filter."""
        self.angles = unwrap(scene.angles)
        self.frames = len(cube)
        self.centre = (self.angles.max() + self.angles.min()) / 2
        self.half_span = max(np.ptp(self.angles) / 2, 1e-6)  # degrees; the floor is for a field that does not rotate
        # In radians of phase per radian of rotation, for derotation and for a planet at the field's edge.
        highest_frequency = max(most_harmonics(scene.side), _HIGHEST_FREQUENCY * scene.side / 2)
        #: The number of Chebyshev polynomials that are kept.
        self.n_terms = _nodes_for(highest_frequency * math.radians(self.half_span))
        self.frame_flux = scene.dimming.frame_flux  # the star's in each frame, relative to the PSF; None if constant
        mean_frame = cube.mean(axis=0, dtype=float)
        #: The filtered mean frame (pixel).
        self.mean = scene.filter.matrix(mean_frame[None]).squeeze(axis=0)
        #: The matrix (coordinate, frame) that takes a time series to this basis. None with more frames than pixels.
        self.from_frames: Array | None = None
        if self.frames <= scene.side**2:
            self.n_terms = min(self.n_terms, self.frames)
            polynomials = self._by_frames(scene, cube)
        else:
            polynomials = self._by_pixels(scene, cube)
        #: The QR factors of the plain polynomials, and of those times the star's flux.
        self.plain_factors = np.linalg.qr(polynomials[:, : self.n_terms])
        self.dimmed_factors = self.plain_factors
        if self.frame_flux is not None:
            self.dimmed_factors = np.linalg.qr(polynomials[:, self.n_terms :])

    def _polynomials(self) -> Array:
        """Return the Chebyshev polynomials T_n(x) = cos(n arccos x) of the angle, as (frame, term), minus their means.

        If the star's flux varies, as many columns follow with the polynomials times that flux.
        """
        x = np.clip((self.angles - self.centre) / self.half_span, -1, 1)
        values = np.cos(np.outer(np.arccos(x), np.arange(self.n_terms)))
        if self.frame_flux is not None:
            values = np.hstack([values, values * self.frame_flux[:, None]])
        return values - values.mean(axis=0)

    def _by_frames(self, scene: Scene, cube: Array) -> Array:
        """Set the basis from the frames' Gram matrix, and return the polynomials in it as (coordinate, term)."""
        data = np.empty((self.frames, scene.side**2))
        step = max(_IN_CACHE // scene.side**2, 1)
        for start in range(0, self.frames, step):
            batch = slice(start, start + step)
            np.subtract(scene.filter.matrix(cube[batch]), self.mean, out=data[batch])
        power, series = np.linalg.eigh(data @ data.T)
        self.power = np.maximum(power[::-1], 0)
        series = np.ascontiguousarray(series[:, ::-1])
        self.from_frames = series.T
        self.images = data.T @ series
        return series.T @ self._polynomials()

    def _by_pixels(self, scene: Scene, cube: Array) -> Array:
        """Set the basis from the pixels' covariance, and return the polynomials in it as (coordinate, term).

        For the cube Y (frame, pixel), an eigenvector v of Y'Y gives the principal time series Y v / sqrt(power). Those
        are never formed: their products with the polynomials T are v' (Y'T) / sqrt(power).
        """
        polynomials = self._polynomials()
        n_pixels = scene.side**2
        covariance = np.zeros((n_pixels, n_pixels))  # Y'Y
        overlap = np.zeros((n_pixels, polynomials.shape[1]))  # Y'T
        for start in range(0, self.frames, _BATCH):
            batch = slice(start, start + _BATCH)
            data = scene.filter.matrix(cube[batch])
            data -= self.mean
            covariance += data.T @ data
            overlap += data.T @ polynomials[batch]
        power, images = np.linalg.eigh(covariance)
        del covariance
        power = power[::-1]
        images = images[:, ::-1]
        rank = int(np.count_nonzero(power > _ROUNDING * power.max()))
        power = power[:rank]
        images = np.ascontiguousarray(images[:, :rank])
        inside = images.T @ overlap / np.sqrt(power)[:, None]
        # What the principal series miss of the polynomials gets further coordinates, in which the cube is zero.
        # Any square root of that remainder's Gram matrix serves as those coordinates.
        remainder_gram = polynomials.T @ polynomials - inside.T @ inside
        eigenvalues, eigenvectors = np.linalg.eigh(remainder_gram)
        outside = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))).T
        self.power = np.concatenate([power, np.zeros(len(outside))])
        self.images = np.zeros((n_pixels, rank + len(outside)))
        np.multiply(images, np.sqrt(power), out=self.images[:, :rank])
        return np.vstack([inside, outside])

    def without_leading(self, data: Array, n_components: int) -> Array:
        """Return frames (frame, pixel) minus their projection on the first ``n_components`` planet-free components.

        The caller has to filter them and subtract ``mean`` first.
        """
        images = self.images[:, :n_components]
        squared_norms = np.maximum(self.power[:n_components], 1e-300)  # a cube of low rank has empty components
        amounts = data @ images / squared_norms
        return data - amounts @ images.T

    def expand(
        self, function: Callable[[Array], Array], frequency: float, *, dimmed: bool = False
    ) -> tuple[Array, Array]:
        """Express a function of the parallactic angle, minus its mean over frames, in this basis.

        The result is orthonormal columns (coordinate, term) and values (term, output), whose product is the function.
        ``function`` maps angles in degrees to rows (angle, output), and should vary by at most ``frequency`` radians
        of phase per radian, which may be infinite. If the series shows that it varies faster, more nodes are
        taken. With ``dimmed``, each frame's row is multiplied by the star's flux in it.
        """
        orthonormal, triangle = self.dimmed_factors if dimmed else self.plain_factors
        n_nodes = _nodes_for(frequency * math.radians(self.half_span)) if frequency < math.inf else self.frames
        while True:
            if self.from_frames is not None and n_nodes >= self.frames:  # nodes would save nothing
                values = function(self.angles)
                if dimmed and self.frame_flux is not None:
                    values = values * self.frame_flux[:, None]
                return self.from_frames, values - values.mean(axis=0)
            n_nodes = min(n_nodes, self.n_terms)
            nodes, to_coefficients = _chebyshev_transform(n_nodes)
            values = function(self.centre + self.half_span * nodes)
            # The series has converged once its last two terms, one even and one odd, are down to float32 rounding.
            last_terms = linalg.norm(to_coefficients[-2:] @ values, axis=1).max()
            middle_row = values[n_nodes // 2]
            if n_nodes == self.n_terms or last_terms <= _CONVERGED * linalg.norm(middle_row):
                to_terms = triangle[:n_nodes, :n_nodes] @ to_coefficients
                return orthonormal[:, :n_nodes], to_terms @ values
            n_nodes = math.ceil(_NODE_GROWTH * n_nodes)


def _chebyshev_transform(n_nodes: int) -> tuple[Array, Array]:
    """Return the Chebyshev nodes on [-1, 1], and the matrix (term, node) from a function's values to its series."""
    phases = (np.arange(n_nodes) + 0.5) * (np.pi / n_nodes)
    to_coefficients = np.cos(np.outer(np.arange(n_nodes), phases)) * (2 / n_nodes)
    to_coefficients[0] /= 2  # the constant term is the plain mean
    return np.cos(phases), to_coefficients
