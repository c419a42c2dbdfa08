"""This module sums what a planet changes in ASDI's model of the star onto pixels of the residual.

That change is ``(P - P0) Y + f P Z``, from equation (2) of fast_asdi.py. ``Y`` is the magnified cube, ``Z`` the frames
of a planet and ``f`` its flux ratio to the star. ``P`` and ``P0`` project on the mean frame and the components, with
the planet and without. A "sum" adds up shrunk and derotated frames, and is not yet divided by their number. A "group"
is the frames of one sum: all of them for a mean residual, or those of one time for a median, or those of one channel.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...imaging.geometry import locate, polar_pixels
from ...imaging.interpolation import Spline
from ...types import Array, Point
from .logpolar import LogPolarGrid
from .resampling import Resampling

_NEAREST = 2.0  # px from the star, within which the logarithm's grid would be endless
_SPAN = 3.0  # the ratio of the radii that one grid serves; a wider grid samples its inner rings needlessly finely
_PROBES = 10  # pixels at the planet, and as many around its ring, at which the grids are checked
_TOLERANCE = 0.005  # the grids' error, as a share of the ring's rms or the planet's peak; a quarter of the promised 2%
_WEIGHT_BYTES = 2**28  # for the weights of the fluxes that are summed together, which bounds the memory
_TOGETHER = 6  # fluxes in one product with a grid's spectra; more are quicker, and take more memory


@dataclass(frozen=True)
class Change:
    """A Change holds ``(P - P0) Y + f P Z`` for some fluxes, as terms that are each a time series times an image.

    Term 0 is the mean frame and the rest are the components, so a count k takes k + 1 terms. Their series are
    combinations of the vectors of ``basis``, whose first vectors are the planet-free terms themselves.
    """

    basis: Array  # (channel, time, vector): vector 0 is all ones, and the rest are the series that the solver searched
    shared: Spline  # each vector's image in the cube Y: the frames' sum weighted by it, or for vector 0 their mean
    own: Spline  # each vector's image in the planet's frames Z
    fluxes: Array
    turns: Array  # (flux, vector, term): each term's time series, as a combination of the vectors

    def exact(self, onto: Resampling, chosen: Array, counts: Sequence[int]) -> Array:
        """Return the sums (group, pixel, flux, count) by the cubic spline, for the fluxes with indices ``chosen``."""
        basis = self.basis.reshape(-1, self.basis.shape[-1])
        free = np.eye(*self.turns.shape[1:])
        sums = []
        batches = min(-(-len(chosen) * len(counts) * basis.nbytes // _WEIGHT_BYTES), len(chosen))
        for some in np.array_split(chosen, batches):
            # P - P0 for the cube and f P for the planet, as (vector, flux, count, vector).
            # The difference is taken before float32 can round it away.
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
        """Approximate the sums (pixel, flux, count) of a mean residual, by convolutions on a log-polar grid."""
        spectra = np.vstack([grid.spectra(self.shared), grid.spectra(self.own)])
        # The planet-free terms P0 Y go first, as a flux of zero, and are subtracted from all others at the end.
        turns = np.array([np.eye(*self.turns.shape[1:]), *self.turns], np.float32)
        # A term's image is that in the cube Y, plus the flux times that in the planet's frames Z.
        both = np.hstack([turns, turns * np.array([0, *self.fluxes], np.float32)[:, None, None]]).swapaxes(1, 2)
        basis = self.basis.astype(np.float32)
        sums = []
        for some in (slice(start, start + _TOGETHER) for start in range(0, len(both), _TOGETHER)):
            images = (both[some].reshape(-1, len(spectra)) @ spectra).reshape(*both[some].shape[:2], -1)
            sums += [grid.sums(basis @ turn, own, counts) for turn, own in zip(turns[some], images, strict=True)]
        return np.stack(sums[1:], axis=1) - sums[0][:, None]


class Shortcut:
    """A Shortcut sums a `Change` for a mean residual on log-polar grids, and checks that against the cubic spline.

    The grids cannot leave out frame pixels without data, so ``served`` (y, x) marks the residual pixels that lose no
    frame to those. Pixels outside it, or near the star, always take the spline.
    """

    def __init__(self, onto: Resampling, served: Array) -> None:
        self.onto = onto
        self.radius = polar_pixels(onto.scene.side)[0].ravel()[onto.pixels]
        self.served = served.ravel()[onto.pixels] & (self.radius >= _NEAREST)
        outermost = self.radius.max(initial=_NEAREST)
        number = np.log(outermost / np.maximum(self.radius, _NEAREST)) // np.log(_SPAN)
        parts = [np.flatnonzero(self.served & (number == n)) for n in np.unique(number[self.served])]
        self.grids = [(part, LogPolarGrid(onto.scene, onto.pixels[part])) for part in parts]

    def taken(self, change: Change, free: Array, added: Array, place: Point, counts: Sequence[int]) -> Array:
        """Return the change's sums (pixel, flux, count), by the cubic spline for any flux at which the grids fail.

        The residual's sums are ``free + added - taken``. ``free`` (pixel, flux, count) is the planet-free residual,
        and ``added`` (pixel, flux, 1) the planet alone at each flux. Here they only set the error that is allowed.
        ``place`` is the planet's separation (px) and position angle (degrees).
        """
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
        # The error has to be small beside both the ring's rms and the peak of what is left of the planet.
        scale = np.minimum(
            np.mean((free + added - taken)[ring] ** 2, axis=0), np.max((added - taken)[ring] ** 2, axis=0)
        )
        wrong = np.mean((taken[probes] - exact) ** 2, axis=0)
        if len(failed := every[(wrong > _TOLERANCE**2 * scale).any(axis=1)]):
            taken[:, failed] = change.exact(self.onto, failed, counts)[0]
        return taken
