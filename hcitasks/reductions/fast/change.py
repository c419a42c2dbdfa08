"""What a planet changes in the terms that ASDI subtracts, summed onto pixels of the residual."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...imaging.geometry import locate, polar_pixels
from ...imaging.patches import Spline
from ...types import Array, Point
from .logpolar import LogPolarGrid
from .resampling import Resampling

_NEAREST = 2.0  # px from the star, within which the logarithm's grid would be endless
_SPAN = 3.0  # the ratio of the radii that one grid serves
_PROBES = 10  # pixels at the planet, and as many around its ring, at which the grids are checked
_TOLERANCE = 0.005  # of the ring's rms, where 2% is promised, and of what is left of the planet
_WEIGHT_BYTES = 2**28
_TOGETHER = 6  # fluxes in one product with a grid's spectra


@dataclass(frozen=True)
class Change:
    """A term is a series over frames times an image. The first is the planet's mean, and the rest are components."""

    basis: Array  # (channel, time, vector)
    shared: Spline  # the cube's image of each vector
    own: Spline  # the planet's
    fluxes: Array
    turns: Array  # (flux, vector, term)

    def exact(self, onto: Resampling, chosen: Array, counts: Sequence[int]) -> Array:
        """(group, pixel, flux, count), for the ``chosen`` fluxes."""
        basis = self.basis.reshape(-1, self.basis.shape[-1])
        free = np.eye(*self.turns.shape[1:])
        sums = []
        for some in np.array_split(
            chosen, min(-(-len(chosen) * len(counts) * basis.nbytes // _WEIGHT_BYTES), len(chosen))
        ):
            # As (vector, flux, count, vector). The difference is taken before float32 can round it away.
            shared, own = np.empty((2, len(free), len(some), len(counts), len(free)), np.float32)
            for (i, number), (j, k) in itertools.product(enumerate(some), enumerate(counts)):
                projector = self.turns[number, :, : k + 1] @ self.turns[number, :, : k + 1].T
                shared[:, i, j] = projector - free[:, : k + 1] @ free[:, : k + 1].T
                own[:, i, j] = projector * self.fluxes[number]
            weights = [
                (basis.astype(np.float32) @ part.reshape(len(free), -1)).reshape(*self.basis.shape[:2], -1, len(free))
                for part in (shared, own)
            ]
            sums.append(
                onto.of_mixture([(self.shared, weights[0].swapaxes(2, 3)), (self.own, weights[1].swapaxes(2, 3))])
            )
        return np.concatenate(sums, axis=-1).reshape(*sums[0].shape[:2], len(chosen), len(counts))

    def on_grid(self, grid: LogPolarGrid, counts: Sequence[int]) -> Array:
        """(pixel, flux, count)"""
        spectra = np.vstack([grid.spectra(self.shared), grid.spectra(self.own)])
        turns = np.array([np.eye(*self.turns.shape[1:]), *self.turns], np.float32)
        both = np.hstack([turns, turns * np.array([0, *self.fluxes], np.float32)[:, None, None]]).swapaxes(1, 2)
        basis = self.basis.astype(np.float32)
        sums = []
        for some in (slice(start, start + _TOGETHER) for start in range(0, len(both), _TOGETHER)):
            images = (both[some].reshape(-1, len(spectra)) @ spectra).reshape(*both[some].shape[:2], -1)
            sums += [grid.sums(basis @ turn, own, counts) for turn, own in zip(turns[some], images, strict=True)]
        return np.stack(sums[1:], axis=1) - sums[0][:, None]


class Shortcut:
    """A `Change` through grids, for the mean. Pixels near the star or outside ``served`` are made exactly."""

    def __init__(self, onto: Resampling, served: Array) -> None:
        self.onto = onto
        self.radius = polar_pixels(onto.scene.side)[0].ravel()[onto.pixels]
        self.served = served.ravel()[onto.pixels] & (self.radius >= _NEAREST)
        outermost = self.radius.max(initial=_NEAREST)
        number = np.log(outermost / np.maximum(self.radius, _NEAREST)) // np.log(_SPAN)
        parts = [np.flatnonzero(self.served & (number == n)) for n in np.unique(number[self.served])]
        self.grids = [(part, LogPolarGrid(onto.scene, onto.pixels[part])) for part in parts]

    def taken(self, change: Change, free: Array, added: Array, place: Point, counts: Sequence[int]) -> Array:
        """What `Change.exact` gives, as (pixel, flux, count). It is judged against the sums that it is taken from."""
        scene, pixels = self.onto.scene, self.onto.pixels
        every = np.arange(len(change.fluxes))
        ring = np.flatnonzero(self.served & (np.abs(self.radius - place[0]) <= scene.fwhm / 2))
        if not len(ring):
            return change.exact(self.onto, every, counts)[0]
        distance = polar_pixels(scene.side, locate(scene.side, *place))[0].ravel()[pixels]
        ring = ring[np.argsort(distance[ring].round(9), kind="stable")]
        probes = np.union1d(ring[: 2 * _PROBES : 2], ring[:: max(len(ring) // _PROBES, 1)])
        rest = np.union1d(np.flatnonzero(~self.served), probes)
        taken = np.empty(free.shape)
        taken[rest] = change.exact(Resampling(scene, pixels[rest]), every, counts)[0]
        exact = taken[probes]
        for part, grid in self.grids:
            taken[part] = change.on_grid(grid, counts)
        scale = np.minimum(
            np.mean((free + added - taken)[ring] ** 2, axis=0), np.max((added - taken)[ring] ** 2, axis=0)
        )
        wrong = np.mean((taken[probes] - exact) ** 2, axis=0)
        if len(failed := every[(wrong > _TOLERANCE**2 * scale).any(axis=1)]):
            taken[:, failed] = change.exact(self.onto, failed, counts)[0]
        return taken
