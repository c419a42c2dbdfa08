"""Full-frame PCA of a cube with a planet in it, without ever forming that cube.

With the mean-subtracted cube ``Y`` and a planet's track ``A B`` (``A`` orthonormal time series, ``B``
images), the data are ``Y + f A B``. In the `TimeBasis` their Gram matrix is a diagonal plus a term of
low rank, whose leading eigenvectors ``X`` come from `leading_vectors`. Harmonic ``m`` of the derotated
mean of the residual frames is then ``e_m (1 - X X') (Y_m + f A B_m)``, where ``e_m`` holds the phases
``exp(-i m angle) / frames`` and ``Y_m`` and ``B_m`` are that harmonic on the `PolarGrid`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..polar import PolarGrid
from ..types import Array
from .eigen import leading_vectors
from .scene import Reducer, Scene
from .timebasis import TimeBasis

_TRACK_FREQUENCY = 4.2  # radians per px of track, at first; `TimeBasis.expand` checks it
_BATCH_BYTES = 2**26


@dataclass(frozen=True)
class _Track:
    series: Array  # A, (coordinate, term)
    singular: Array  # the norms of the images B, descending
    overlap: Array  # Y B'
    spectra: list[Array]  # of B


class FastPca(Reducer):
    def __init__(self, scene: Scene, cube: Array, counts: Sequence[int], grid: PolarGrid) -> None:
        self.scene, self.grid = scene, grid
        # Every planet is solved for all of the run's counts, so chunking cannot change a number.
        self.cuts = np.array(sorted(counts))
        self.basis = TimeBasis(scene, cube, self.grid.harmonics)
        self.spectra = self.grid.spectra(self.basis.images)
        columns, values = self.basis.expand(self._phases, self.grid.harmonics)
        #: e, as rows ordered by band, then real and imaginary part, then harmonic.
        self.phases = np.ascontiguousarray((columns @ values).T)
        #: The noise of one pixel in one frame, from the middle of the spectrum.
        self.noise = np.sqrt(np.median(self.basis.power) / max(len(cube), scene.side**2))

    def _phases(self, angles: Array) -> Array:
        phase = np.outer(np.radians(angles), np.arange(self.grid.harmonics)).reshape(len(angles), -1, 1, self.grid.band)
        return np.concatenate([np.cos(phase), -np.sin(phase)], axis=2).reshape(len(angles), -1) / self.basis.frames

    def _rank(self, singular: Array, flux: float) -> int:
        """Track terms that matter: those above 1e-4 of the planet, or a hundredth of a pixel's noise."""
        if flux == 0 or not len(singular):
            return 0
        least = max(min(1e-4 * singular[0], 0.01 * self.noise / abs(flux)), 3e-8 * singular[0])
        return int(np.count_nonzero(singular > least))

    def _track(self, separation: float, position_angle: float, brightest: float) -> _Track:
        columns, values = self.basis.expand(
            lambda angles: self.scene.planet(separation, position_angle, angles),
            _TRACK_FREQUENCY * separation,
        )
        touched = np.flatnonzero(values.any(axis=0))
        support: Array | slice = touched
        if len(touched) and len(touched) > 0.7 * (touched[-1] - touched[0]):
            support = slice(touched[0], touched[-1] + 1)  # cheaper than gathering
        values = values[:, support]
        power, turn = np.linalg.eigh(values @ values.T)
        singular = np.sqrt(np.maximum(power[::-1], 0))
        rank = max(self._rank(singular, brightest), 1)
        turn = np.ascontiguousarray(turn[:, ::-1][:, :rank])
        terms = values.T @ turn
        images = np.zeros((self.scene.side**2, rank), np.float32)
        images[support] = terms
        overlap = self.basis.images[support].T @ terms
        return _Track(columns @ turn, singular[:rank], overlap, self.grid.spectra(images))

    def _components(self, track: _Track | None, flux: float) -> Array:
        """``X'``, as rows."""
        rank = self._rank(track.singular, flux) if track else 0
        if track is None or rank == 0:
            return np.eye(self.cuts[-1], len(self.basis.power))
        a, strength = track.series[:, :rank], abs(flux) * track.singular[:rank]
        w = flux * track.overlap[:, :rank] + 0.5 * strength**2 * a
        return leading_vectors(self.basis.power, a, w, strength, self.cuts).T

    def _combine(self, track: _Track | None, fluxes: Sequence[float], counts: Sequence[int]) -> Array:
        """Valid pixels (count, flux, pixel), for ascending counts."""
        size, band = len(self.basis.power), self.grid.band
        series = track.series if track else np.empty((size, 0))
        # The track's terms follow the cube's coordinates as further columns of X' and e.
        rows = np.empty((len(fluxes), counts[-1], size + series.shape[1]))
        scale = np.zeros((len(fluxes), 1, series.shape[1]))
        for i, flux in enumerate(fluxes):
            rows[i, :, :size] = self._components(track, flux)[: counts[-1]]
            scale[i, :, : self._rank(track.singular, flux) if track else 0] = flux
        rows[..., size:] = (rows[..., :size] @ series) * scale
        short_rows = rows.astype(np.float32)
        all_loads = rows[..., :size] @ self.phases.T
        track_phases = self.phases @ series

        # The last count is the only one that subtracts, and it does so in float64. The others add
        # components back, so float32 never has to cancel bright speckles.
        weights = np.empty((len(counts), len(fluxes), 2 * band, rows.shape[2]), np.float32)
        bands = []
        for b, spectra in enumerate(self.spectra):
            here = slice(2 * band * b, 2 * band * (b + 1))
            loads = all_loads[..., here].transpose(0, 2, 1)
            fitted = loads @ rows
            np.subtract(self.phases[here], fitted[..., :size], out=weights[-1, ..., :size], casting="same_kind")
            weights[-1, ..., size:] = track_phases[here] * scale - fitted[..., size:]
            short_loads = loads.astype(np.float32)
            for c in range(len(counts) - 1):
                between = slice(counts[c], counts[c + 1])
                np.matmul(short_loads[..., between], short_rows[:, between], out=weights[c])
            by_harmonic = weights.reshape(-1, band, rows.shape[2]).transpose(1, 2, 0)
            sums = spectra @ by_harmonic[:, :size]
            if track:
                sums += track.spectra[b] @ by_harmonic[:, size:]
            sums = sums.view(np.complex64).reshape(band, 2, -1, len(counts) * len(fluxes))
            bands.append(sums[:, 0] + 1j * sums[:, 1])
        pixels = self.grid.pixels(bands).T.reshape(len(counts), len(fluxes), -1)
        return np.cumsum(pixels[::-1], axis=0, dtype=float)[::-1]

    def reduce(self, separation: float, position_angle: float, fluxes: Sequence[float], counts: Sequence[int]) -> Array:
        brightest = max(abs(flux) for flux in fluxes)
        track = self._track(separation, position_angle, brightest) if brightest else None
        per_planet = 20 * len(counts) * self.grid.samples + 12 * max(counts) * len(self.basis.power)
        step = min(max(_BATCH_BYTES // per_planet, 1), 8)
        parts = np.array_split(np.asarray(fluxes, float), -(-len(fluxes) // step))
        return self.scene.images(np.concatenate([self._combine(track, p.tolist(), counts) for p in parts], axis=1))

    def residual_frames(self, cube: Array, chosen: Array, counts: Sequence[int]) -> Iterator[Array]:
        data = self.scene.matrix(cube[chosen]) - self.basis.mean
        for count in counts:
            images = self.basis.images[:, :count]
            yield data - (data @ images / np.maximum(self.basis.power[:count], 1e-300)) @ images.T
