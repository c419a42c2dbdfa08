"""This module computes the derotated mean of PCA's residual frames, without ever forming those frames.

As in fast/components.py, ``Y`` is the mean-subtracted cube, ``f A B`` a planet's frames (its flux, time series and
images), and ``X`` the time series of the leading components. A prime transposes. Derotating a frame multiplies its
harmonic ``m`` on the `PolarGrid` by a phase, so that harmonic of the residual is

    e_m (1 - X X') (Y_m + f A B_m)      (1)

The row ``e_m`` holds each frame's ``exp(-i m angle) / frames``, and ``Y_m`` and ``B_m`` are that harmonic of the cube's
and the planet's images. Multiplied out from the left, (1) is one weight for each of those images.

Time series are held as coordinates in the `TimeBasis`, the cube's principal time series, so the cube has one image for
each coordinate. The harmonics come in blocks of equal length. Spectra are a list with one array (harmonic, ring, image)
for each block, whose ring axis holds the real parts and then the imaginary parts.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from ...types import Array
from ..algorithm import Reducer
from .components import Components, Track
from .polar import PolarGrid
from .timebasis import TimeBasis

_BATCH_BYTES = 2**26  # for the fluxes that are combined together; more of them then use each pass over the spectra
_MOST_FLUXES = 8  # in one batch, however small the field


class FastPca(Reducer):
    """FastPca makes mean residuals as weighted sums of the spectra of the cube's and the planet's images."""

    frames_alone = True  # `residual_frames` needs only the chosen frames, so a long cube can be taken in batches

    def __init__(self, components: Components, grid: PolarGrid) -> None:
        self.scene = components.scene
        self.components = components
        self.grid = grid
        self.block_length = grid.band  # harmonics
        self.spectra = grid.spectra(self.basis.images.T)
        series, coefficients = self.basis.expand(self._phases, grid.harmonics)
        #: The phases e (row, coordinate), with rows ordered by block, then real and imaginary part, then harmonic.
        self.phases = np.ascontiguousarray((series @ coefficients).T)

    @property
    def basis(self) -> TimeBasis:
        return self.components.basis

    def _phases(self, angles: Array) -> Array:
        """Return the derotation phases ``e`` of (1) at some parallactic angles, as (angle, row of `phases`)."""
        phase = np.outer(np.radians(angles), np.arange(self.grid.harmonics))
        by_block = phase.reshape(len(angles), -1, 1, self.block_length)
        real_and_imaginary = np.concatenate([np.cos(by_block), -np.sin(by_block)], axis=2)
        return real_and_imaginary.reshape(len(angles), -1) / self.basis.frames

    def _component_weights(self, track: Track, fluxes: Sequence[float], n_components: int) -> tuple[Array, Array]:
        """Return each component's weights (flux, component, image), and ``f`` for each planet image (flux, 1, image).

        The weights are ``X'`` on the cube's images, followed by ``f X' A`` on the planet's. ``f`` is zero for the
        planet's images that are too faint to matter at that flux.
        """
        n_coordinates, n_terms = track.series.shape
        weights = np.empty((len(fluxes), n_components, n_coordinates + n_terms))
        term_fluxes = np.zeros((len(fluxes), 1, n_terms))
        for i, flux in enumerate(fluxes):
            weights[i, :, :n_coordinates] = self.components.leading(track, flux)[:n_components]
            term_fluxes[i, :, : self.components.rank(track.singular, flux)] = flux
        weights[..., n_coordinates:] = (weights[..., :n_coordinates] @ track.series) * term_fluxes
        return weights, term_fluxes

    def _combine(
        self, track: Track, track_spectra: list[Array], fluxes: Sequence[float], components: Sequence[int]
    ) -> Array:
        """Evaluate (1), and return the residuals' valid pixels as (n_components, flux, pixel).

        ``components`` are ascending numbers of components. ``track_spectra`` are those of the planet's images ``B``,
        and empty without a planet.

        Only the residual with the most components is made by subtraction, and that in float64. Each other one is the
        next higher one plus the components between them, so float32 never has to cancel bright speckles.
        """
        of_cube = slice(None, len(self.basis.power))  # the two parts of an image axis
        of_planet = slice(len(self.basis.power), None)
        component_weights, term_fluxes = self._component_weights(track, fluxes, max(components))
        component_weights32 = component_weights.astype(np.float32)
        component_phases = component_weights[..., of_cube] @ self.phases.T  # (e X)': each component's derotated mean
        track_phases = self.phases @ track.series  # e A: the same for each of the planet's time series

        n_images = component_weights.shape[-1]
        n_rows = 2 * self.block_length  # of the phases of one block
        n_residuals = len(components) * len(fluxes)
        weights = np.empty((len(components), len(fluxes), n_rows, n_images), np.float32)
        highest = weights[-1]
        residual_spectra = []
        for block, cube_spectra in enumerate(self.spectra):
            rows = slice(n_rows * block, n_rows * (block + 1))
            block_phases = component_phases[..., rows].transpose(0, 2, 1)  # e X (flux, row, component)
            model = block_phases @ component_weights  # e X X' and f e X X' A: what the components take away
            np.subtract(self.phases[rows], model[..., of_cube], out=highest[..., of_cube], casting="same_kind")
            highest[..., of_planet] = track_phases[rows] * term_fluxes - model[..., of_planet]
            block_phases32 = block_phases.astype(np.float32)
            for i, (low, high) in enumerate(pairwise(components)):
                np.matmul(block_phases32[..., low:high], component_weights32[:, low:high], out=weights[i])

            # Each harmonic's weights (image, residual x real and imaginary) multiply its spectra Y_m and B_m.
            by_harmonic = weights.reshape(-1, self.block_length, n_images).transpose(1, 2, 0)
            sums = cube_spectra @ by_harmonic[:, of_cube]
            if track_spectra:
                sums += track_spectra[block] @ by_harmonic[:, of_planet]
            complex_sums = sums.view(np.complex64).reshape(self.block_length, 2, -1, n_residuals)
            of_real_parts, of_imaginary_parts = complex_sums.swapaxes(0, 1)
            residual_spectra.append(of_real_parts + 1j * of_imaginary_parts)
        increments = self.grid.pixels(residual_spectra).T.reshape(len(components), len(fluxes), -1)
        return np.cumsum(increments[::-1], axis=0, dtype=float)[::-1]

    def reduce(
        self, separation: float, position_angle: float, fluxes: Sequence[float], components: Sequence[int]
    ) -> Array:
        """Return residuals (n_components, flux, y, x) with a fake planet at this position (px, degrees)."""
        track = self.components.track(separation, position_angle, fluxes)
        track_spectra = self.grid.spectra(track.images.whole(np.float32)) if len(track.images) else []
        # Each flux takes roughly this memory: its residuals on the grid, and its components in both precisions.
        grid_bytes = 20 * len(components) * self.grid.samples
        component_bytes = 12 * max(components) * len(self.basis.power)
        batch_size = np.clip(_BATCH_BYTES // (grid_bytes + component_bytes), 1, _MOST_FLUXES)
        batches = np.array_split(np.asarray(fluxes, float), math.ceil(len(fluxes) / batch_size))
        residuals = [self._combine(track, track_spectra, batch.tolist(), components) for batch in batches]
        return self.scene.images(np.concatenate(residuals, axis=1))

    def residual_frames(self, cube: Array, chosen: Array, components: Sequence[int]) -> Iterator[Array]:
        """Yield the planet-free residual frames (frame, pixel) at indices ``chosen``, for each of ``components``."""
        data = self.scene.filter.matrix(cube[chosen]) - self.basis.mean
        return (self.basis.without_leading(data, n_components) for n_components in components)
