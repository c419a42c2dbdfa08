"""This module finds the principal components of a cube with a planet in it, without ever forming that cube.

``Y`` is the mean-subtracted cube, with the coordinates of the `TimeBasis` as rows in place of frames. A unit-flux
planet's frames, its track, are ``A B``: orthonormal time series ``A`` times orthogonal images ``B``, whose norms are
the diagonal of ``S``. A prime transposes. With a planet of flux ``f`` the data are ``Y + f A B``, with the Gram matrix

    Y Y' + A W' + W A',  where  W = f Y B' + f^2 A S^2 / 2      (1)

``Y Y'`` is diagonal in this basis and the rest has low rank, so `leading_vectors` is quick to find the leading
eigenvectors ``X``. They are the time series of the components.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...imaging.patches import Patch
from ...types import Array
from ..scene import Scene
from .eigen import leading_vectors
from .timebasis import TimeBasis

#: How fast a pixel varies as a planet passes, in radians per px. It is a first guess, which `TimeBasis.expand` checks.
_TRACK_FREQUENCY = 4.2
_SIGNIFICANT = 1e-4  # of a track's strongest term: a term above it is kept
_NOISE_FRACTION = 0.01  # of a pixel's noise: a term above it is kept too
_ROUNDING = 3e-8  # of the strongest term: float64 rounding, since the norms are square roots of eigenvalues
_DENSE = 0.7  # the fraction of a range of pixels that a track touches, above which slicing is cheaper than indexing


@dataclass(frozen=True)
class Track:
    """A Track holds a unit-flux planet's mean-subtracted frames as a few terms, each a time series times an image."""

    series: Array  # A: the orthonormal time series (coordinate, term)
    images: Patch  # B: an image for each term
    singular: Array  # S: the norms of those images, descending
    overlap: Array  # Y B': the cube's products with those images (coordinate, term)


class Components:
    """Components decomposes the planet-free cube once, and updates its leading components for each planet."""

    def __init__(self, scene: Scene, cube: Array, components: Sequence[int]) -> None:
        """Decompose a cube (frame, y, x), for all the numbers of ``components`` that will be asked for."""
        self.scene = scene
        self.basis = TimeBasis(scene, cube)
        # Every planet is solved for all of the run's numbers of components, so chunking cannot change a result.
        self.cuts = np.array(sorted(components))
        #: The noise of one pixel in one frame, from the median eigenvalue.
        self.noise = np.sqrt(np.median(self.basis.power) / max(len(cube), scene.side**2))

    def rank(self, singular: Array, flux: float) -> int:
        """Return how many terms of a track matter at this flux, given their descending norms ``singular``."""
        if flux == 0 or not len(singular):
            return 0
        strongest = singular[0]
        least = min(_SIGNIFICANT * strongest, _NOISE_FRACTION * self.noise / abs(flux))
        least = max(least, _ROUNDING * strongest)
        return int(np.count_nonzero(singular > least))

    def track(self, separation: float, position_angle: float, fluxes: Sequence[float]) -> Track:
        """Return the track of a planet at (px, degrees), with the terms that the brightest of ``fluxes`` needs.

        It has no terms if all fluxes are zero.
        """
        side = self.scene.side
        brightest = max(map(abs, fluxes))
        if not brightest:
            no_series = np.empty((len(self.basis.power), 0))
            no_images = Patch(side, np.empty(0, int), np.empty((0, 0)))
            return Track(series=no_series, images=no_images, singular=np.empty(0), overlap=no_series)
        # A coronagraph's map may have edges, so nothing is assumed of how smoothly a planet crosses it.
        frequency = _TRACK_FREQUENCY * separation if self.scene.dimming.map is None else math.inf
        frames_at_angles = partial(self.scene.injector.planet, separation, position_angle)
        series, images = self.basis.expand(frames_at_angles, frequency, dimmed=True)
        return self.factored(series, _without_empty_pixels(side, images), brightest)

    def factored(self, series: Array, planet: Patch, brightest: float) -> Track:
        """Cut a planet's frames to a Track of the rank that the flux ``brightest`` needs.

        The frames are the orthonormal time ``series`` (coordinate, image) times the images of ``planet``. The
        eigenvectors of those images' Gram matrix rotate both factors, so that the images become orthogonal.
        """
        eigenvalues, eigenvectors = np.linalg.eigh(planet.values @ planet.values.T)
        singular = np.sqrt(np.maximum(eigenvalues[::-1], 0))
        rank = self.rank(singular, brightest)
        descending = eigenvectors[:, ::-1]
        rotation = np.ascontiguousarray(descending[:, :rank])
        images = rotation.T @ planet.values
        pixels = planet.pixels
        is_one_range = len(pixels) and pixels[-1] - pixels[0] < len(pixels)
        rows = slice(pixels[0], pixels[-1] + 1) if is_one_range else pixels  # a slice needs no copy
        overlap = images @ self.basis.images[rows]
        return Track(
            series=series @ rotation, images=replace(planet, values=images), singular=singular[:rank], overlap=overlap.T
        )

    def leading(self, track: Track, flux: float) -> Array:
        """Return the components' time series ``X'`` (component, coordinate) with a planet of this flux, from (1)."""
        rank = self.rank(track.singular, flux)
        if not rank:  # the planet-free components are the first coordinates themselves
            return np.eye(self.cuts.max(), len(self.basis.power))
        a = track.series[:, :rank]  # A of (1)
        strength = abs(flux) * track.singular[:rank]  # f S
        w = flux * track.overlap[:, :rank] + 0.5 * strength**2 * a  # W of (1)
        return leading_vectors(self.basis.power, a, w, strength, self.cuts).T


def _without_empty_pixels(side: int, images: Array) -> Patch:
    """Return images (image, pixel of the field) as a Patch, without the pixels that are zero in all of them."""
    touched = np.flatnonzero(images.any(axis=0))
    if len(touched):
        first, last = touched[0], touched[-1]
        if len(touched) > _DENSE * (last - first):  # the few empty pixels in between are kept
            return Patch(side, np.arange(first, last + 1), images[:, first : last + 1])
    return Patch(side, touched, images[:, touched])
