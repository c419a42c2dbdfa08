"""This module sums what a planet changes in ASDI's model of the star onto pixels of the residual.

That change is ``(P - P0) Y + f P Z``, from equation (2) of fast_asdi.py. ``Y`` is the magnified cube, ``Z`` the frames
of a planet and ``f`` its flux ratio to the star. ``P`` and ``P0`` project on the mean frame and the components, with
the planet and without. A "sum" adds up shrunk and derotated frames, and is not yet divided by their number. A "group"
is the frames of one sum: all of them for a mean residual, or those of one time for a median, or those of one channel.
``components`` are ascending numbers of components, and the axis ``k`` runs over them.
"""

import math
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
_TOLERANCE = 0.005  # the grids' error, as a fraction of the ring's rms or the planet's peak; a quarter of the stated 2%
_WEIGHT_BYTES = 2**28  # for the weights of the fluxes that are summed together, which bounds the memory
_FLUXES_AT_ONCE = 6  # in one product with a grid's spectra; more are quicker, and take more memory


@dataclass(frozen=True)
class Change:
    """A Change holds ``(P - P0) Y + f P Z`` for some fluxes, as terms that are each a time series times an image.

    Term 0 is the mean frame and the rest are the components, so k components take k + 1 terms. Their series are
    combinations of the vectors of ``basis``, whose first vectors are the planet-free terms themselves.
    """

    basis: Array  # (channel, time, vector): vector 0 is all ones, and the rest are the series that the solver searched
    cube_images: Spline  # each vector's image in the cube Y: the frames' sum weighted by it, or for vector 0 their mean
    planet_images: Spline  # each vector's image in the planet's frames Z
    fluxes: Array
    terms: Array  # (flux, vector, term): each term's time series, as a combination of the vectors

    @property
    def _planet_free_terms(self) -> Array:
        """Return the terms (vector, term) without a planet, which are the first vectors themselves."""
        _, n_vectors, n_terms = self.terms.shape
        return np.eye(n_vectors, n_terms)

    def _projectors(self, chosen: Array, components: Sequence[int]) -> tuple[Array, Array]:
        """Return ``P - P0`` and ``f P`` as float32 (vector, flux, k, vector), for the fluxes of indices ``chosen``."""
        planet_free = self._planet_free_terms
        n_vectors = len(planet_free)
        shape = (n_vectors, len(chosen), len(components), n_vectors)
        for_cube = np.empty(shape, np.float32)
        for_planet = np.empty(shape, np.float32)
        for i, flux_index in enumerate(chosen):
            for k, n_components in enumerate(components):
                terms = self.terms[flux_index, :, : n_components + 1]
                free_terms = planet_free[:, : n_components + 1]
                projector = terms @ terms.T
                # The difference is taken before float32 can round it away.
                for_cube[:, i, k] = projector - free_terms @ free_terms.T
                for_planet[:, i, k] = projector * self.fluxes[flux_index]
        return for_cube, for_planet

    def _frame_weights(self, projectors: Array) -> Array:
        """Convert projectors (vector, flux, k, vector) to each frame's weights (channel, time, image, flux x k)."""
        n_channels, n_times, n_vectors = self.basis.shape
        basis = self.basis.reshape(-1, n_vectors).astype(np.float32)
        weights = basis @ projectors.reshape(n_vectors, -1)
        return weights.reshape(n_channels, n_times, -1, n_vectors).swapaxes(2, 3)

    def exact(self, onto: Resampling, chosen: Array, components: Sequence[int]) -> Array:
        """Return the sums (group, pixel, flux, k) by the cubic spline, for the fluxes with indices ``chosen``."""
        weight_bytes = len(chosen) * len(components) * self.basis.nbytes
        n_batches = min(math.ceil(weight_bytes / _WEIGHT_BYTES), len(chosen))
        sums = []
        for batch in np.array_split(chosen, n_batches):
            for_cube, for_planet = self._projectors(batch, components)
            cube_part = (self.cube_images, self._frame_weights(for_cube))
            planet_part = (self.planet_images, self._frame_weights(for_planet))
            sums.append(onto.of_mixture([cube_part, planet_part]))
        return np.concatenate(sums, axis=-1).reshape(onto.n_groups, len(onto.pixels), len(chosen), len(components))

    def on_grid(self, grid: LogPolarGrid, components: Sequence[int]) -> Array:
        """Approximate the sums (pixel, flux, k) of a mean residual, by convolutions on a log-polar grid."""
        spectra = np.vstack([grid.spectra(self.cube_images), grid.spectra(self.planet_images)])
        # The planet-free terms P0 Y go first, as a flux of zero, and are subtracted from all others at the end.
        terms = np.array([self._planet_free_terms, *self.terms], np.float32)
        fluxes = np.array([0, *self.fluxes], np.float32)
        # A term's image is that in the cube Y, plus the flux times that in the planet's frames Z.
        image_weights = np.hstack([terms, terms * fluxes[:, None, None]]).swapaxes(1, 2)  # (flux, term, spectrum)
        basis = self.basis.astype(np.float32)
        sums = []
        for start in range(0, len(fluxes), _FLUXES_AT_ONCE):
            batch = slice(start, start + _FLUXES_AT_ONCE)
            n_fluxes, n_terms, n_spectra = image_weights[batch].shape
            term_spectra = image_weights[batch].reshape(-1, n_spectra) @ spectra
            term_spectra = term_spectra.reshape(n_fluxes, n_terms, -1)
            for terms_of_flux, spectra_of_flux in zip(terms[batch], term_spectra, strict=True):
                sums.append(grid.sums(basis @ terms_of_flux, spectra_of_flux, components))
        planet_free, *with_planet = sums
        return np.stack(with_planet, axis=1) - planet_free[:, None]


class LogPolarSummation:
    """A LogPolarSummation sums a `Change` for a mean residual on log-polar grids, and checks it by the cubic spline.

    The grids cannot leave out frame pixels without data, so ``unmasked`` (y, x) marks the residual pixels that lose no
    frame to those. Pixels outside it, or near the star, always take the spline.
    """

    def __init__(self, onto: Resampling, unmasked: Array) -> None:
        self.onto = onto
        radius, _ = polar_pixels(onto.scene.side)
        # These have an entry for each pixel of ``onto``.
        self.radius = radius.ravel()[onto.pixels]
        self.on_grids = unmasked.ravel()[onto.pixels] & (self.radius >= _NEAREST)
        outermost = self.radius.max(initial=_NEAREST)
        grid_number = np.log(outermost / np.maximum(self.radius, _NEAREST)) // np.log(_SPAN)  # from the outside in
        #: Each grid, with the indices of its pixels among those of ``onto``.
        self.grids = []
        for number in np.unique(grid_number[self.on_grids]):
            indices = np.flatnonzero(self.on_grids & (grid_number == number))
            self.grids.append((indices, LogPolarGrid(onto.scene, onto.pixels[indices])))

    def _nearest_first(self, indices: Array, position: Point) -> Array:
        """Sort indices into the pixels of ``onto`` by their distance from a planet at (px, degrees)."""
        side = self.onto.scene.side
        distance, _ = polar_pixels(side, locate(side, *position))
        distance = distance.ravel()[self.onto.pixels[indices]]
        return indices[np.argsort(distance.round(9), kind="stable")]  # rounded, so that ties keep their order

    def taken(self, change: Change, free: Array, added: Array, position: Point, components: Sequence[int]) -> Array:
        """Return the change's sums (pixel, flux, k), by the cubic spline for any flux at which the grids fail.

        The residual's sums are ``free + added - taken``. ``free`` (pixel, flux, k) is the planet-free residual,
        and ``added`` (pixel, flux, 1) the planet alone at each flux. Here they only set the error that is allowed.
        ``position`` is the planet's separation (px) and position angle (degrees).
        """
        scene = self.onto.scene
        separation, _ = position
        all_fluxes = np.arange(len(change.fluxes))

        def by_spline(onto: Resampling, chosen: Array) -> Array:
            return change.exact(onto, chosen, components).squeeze(axis=0)  # a mean has one group

        ring = np.flatnonzero(self.on_grids & (np.abs(self.radius - separation) <= scene.fwhm / 2))
        if not len(ring):  # there is nothing to check the grids on
            return by_spline(self.onto, all_fluxes)
        ring = self._nearest_first(ring, position)
        at_planet = ring[: 2 * _PROBES : 2]
        around_ring = ring[:: max(len(ring) // _PROBES, 1)]
        probes = np.union1d(at_planet, around_ring)

        taken = np.empty(free.shape)
        need_spline = np.union1d(np.flatnonzero(~self.on_grids), probes)
        taken[need_spline] = by_spline(Resampling(scene, self.onto.pixels[need_spline]), all_fluxes)
        exact = taken[probes]
        for indices, grid in self.grids:
            taken[indices] = change.on_grid(grid, components)

        # The error has to be small beside both the ring's rms and the peak of what is left of the planet.
        ring_power = np.mean((free + added - taken)[ring] ** 2, axis=0)
        planet_power = np.max((added - taken)[ring] ** 2, axis=0)
        error_power = np.mean((taken[probes] - exact) ** 2, axis=0)
        too_large = error_power > _TOLERANCE**2 * np.minimum(ring_power, planet_power)  # (flux, k)
        failed = all_fluxes[too_large.any(axis=1)]
        if len(failed):
            taken[:, failed] = by_spline(self.onto, failed)
        return taken
