"""This module computes the derotated mean of PCA's residual frames, without ever forming those frames.

As in fast/components.py, ``Y`` is the mean-subtracted cube, ``f A B`` a planet's frames (its flux, time series and
images), and ``X`` the time series of the leading components. A prime transposes. Derotating a frame multiplies its
harmonic ``m`` on the `PolarGrid` by a phase, so that harmonic of the residual is

    e_m (1 - X X') (Y_m + f A B_m)      (1)

The row ``e_m`` holds each frame's ``exp(-i m angle) / frames``, and ``Y_m`` and ``B_m`` are that harmonic of the cube's
and the planet's images. Multiplied out from the left, (1) is one weight for each of those images.

Time series are held as coordinates in the `TimeBasis`, the cube's principal time series, so the cube has one image for
each coordinate. A band is a run of ``grid.band`` consecutive harmonics, and a spectrum has one array for each band.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ...types import Array
from ..algorithm import Reducer
from .components import Components, Track
from .polar import PolarGrid
from .timebasis import TimeBasis

_BATCH_BYTES = 2**26  # for the fluxes that are combined together; more share each pass over the spectra


class FastPca(Reducer):
    """FastPca makes mean residuals as weighted sums of the spectra of the cube's and the planet's images."""

    frames_alone = True  # `residual_frames` needs only the chosen frames, so a long cube can be taken in batches

    def __init__(self, components: Components, grid: PolarGrid) -> None:
        self.scene = components.scene
        self.components = components
        self.grid = grid
        self.spectra = grid.spectra(self.basis.images.T)
        columns, values = self.basis.expand(self._phases, grid.harmonics)
        #: The phases e (row, coordinate), with rows ordered by band, then real and imaginary part, then harmonic.
        self.phases = np.ascontiguousarray((columns @ values).T)

    @property
    def basis(self) -> TimeBasis:
        return self.components.basis

    def _phases(self, angles: Array) -> Array:
        """Return the derotation phases ``e`` of (1) at some parallactic angles, as (angle, row of `phases`)."""
        phase = np.outer(np.radians(angles), np.arange(self.grid.harmonics)).reshape(len(angles), -1, 1, self.grid.band)
        return np.concatenate([np.cos(phase), -np.sin(phase)], axis=2).reshape(len(angles), -1) / self.basis.frames

    def _combine(
        self, track: Track, track_spectra: list[Array], fluxes: Sequence[float], counts: Sequence[int]
    ) -> Array:
        """Evaluate (1) for ascending counts, and return the residuals' valid pixels as (count, flux, pixel).

        ``track_spectra`` are those of the planet's images ``B``, and empty without a planet.
        """
        size = len(self.basis.power)
        band = self.grid.band
        series = track.series
        # A row holds a component's weights on the cube's images (X'), and then those on the planet's (f X' A).
        rows = np.empty((len(fluxes), counts[-1], size + series.shape[1]))
        scale = np.zeros((len(fluxes), 1, series.shape[1]))
        for i, flux in enumerate(fluxes):
            rows[i, :, :size] = self.components.leading(track, flux)[: counts[-1]]
            scale[i, :, : self.components.rank(track.singular, flux)] = flux
        rows[..., size:] = (rows[..., :size] @ series) * scale
        short_rows = rows.astype(np.float32)
        all_loads = rows[..., :size] @ self.phases.T  # e X, transposed: each component's derotated mean
        track_phases = self.phases @ series  # e A: the same for each of the planet's time series

        # The last count is the only one that subtracts, and it does so in float64. The others add
        # components back, so float32 never has to cancel bright speckles.
        weights = np.empty((len(counts), len(fluxes), 2 * band, rows.shape[2]), np.float32)
        bands = []
        for b, spectra in enumerate(self.spectra):
            here = slice(2 * band * b, 2 * band * (b + 1))
            loads = all_loads[..., here].transpose(0, 2, 1)
            fitted = loads @ rows  # e X X' and f e X X' A: what the components take from the cube and the planet
            np.subtract(self.phases[here], fitted[..., :size], out=weights[-1, ..., :size], casting="same_kind")
            weights[-1, ..., size:] = track_phases[here] * scale - fitted[..., size:]
            short_loads = loads.astype(np.float32)
            for c in range(len(counts) - 1):
                between = slice(counts[c], counts[c + 1])
                np.matmul(short_loads[..., between], short_rows[:, between], out=weights[c])
            # Each harmonic's weights meet its spectra: Y_m of the cube, and then B_m of the planet.
            by_harmonic = weights.reshape(-1, band, rows.shape[2]).transpose(1, 2, 0)
            sums = spectra @ by_harmonic[:, :size]
            if track_spectra:
                sums += track_spectra[b] @ by_harmonic[:, size:]
            sums = sums.view(np.complex64).reshape(band, 2, -1, len(counts) * len(fluxes))
            bands.append(sums[:, 0] + 1j * sums[:, 1])
        pixels = self.grid.pixels(bands).T.reshape(len(counts), len(fluxes), -1)
        # A count's residual is that of the next higher count, plus the components between them.
        return np.cumsum(pixels[::-1], axis=0, dtype=float)[::-1]

    def reduce(self, separation: float, position_angle: float, fluxes: Sequence[float], counts: Sequence[int]) -> Array:
        """Return residuals (count, flux, y, x) with a planet at this place (px, degrees), for its flux ratios."""
        track = self.components.track(separation, position_angle, fluxes)
        spectra = self.grid.spectra(track.images.whole(np.float32)) if len(track.images) else []
        # Roughly the bytes that one flux takes: its residuals on the grid, and its components in both precisions.
        per_planet = 20 * len(counts) * self.grid.samples + 12 * max(counts) * len(self.basis.power)
        step = min(max(_BATCH_BYTES // per_planet, 1), 8)
        parts = np.array_split(np.asarray(fluxes, float), -(-len(fluxes) // step))
        return self.scene.images(
            np.concatenate([self._combine(track, spectra, p.tolist(), counts) for p in parts], axis=1)
        )

    def residual_frames(self, cube: Array, chosen: Array, counts: Sequence[int]) -> Iterator[Array]:
        """Yield for each count the planet-free residual frames (frame, pixel) at indices ``chosen``, not derotated."""
        data = self.scene.filter.matrix(cube[chosen]) - self.basis.mean
        return (self.basis.without_leading(data, count) for count in counts)
