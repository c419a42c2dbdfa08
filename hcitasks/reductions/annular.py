"""Annular PCA models each annulus of each frame from a reference library: the frames in which a planet has moved on.

Lengths are in px, the settings' too, and angles in degrees. A planet's flux is its ratio to the star's.
``components`` lists numbers of components. Residual frames are (frame, flat pixel), and not yet derotated.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ..imaging.patches import Patch
from ..types import Array, Setting
from .algorithm import Algorithm, Reducer
from .annular_libraries import ROUNDING, Annulus, LibraryModes, annuli_of, library_products
from .cost import Size, Work, framewise
from .fast.rings import Mixture, RingReducer
from .framewise import Direct
from .scene import Reduction, Scene

#: The size of the first-order perturbation from which a library is decomposed again. More is quicker and less accurate.
_MOST_PERTURBATION = 0.15
_CACHE_BYTES = 2**30  # for the planet-free decompositions; those that do not fit are made again for each planet
_BATCH_VALUES = 2**18  # of the libraries' Gram matrices that are decomposed together, which bounds the memory
#: Seconds for each frame, px of the side and squared member of a library, fitted as cost.py says.
_LIBRARY_SECONDS = {"fast": 5e-9, "direct": 1e-7}
_USUAL_LIBRARY = 200  # frames; VIP's default for max_frames_lib
_ANNULI_ON_RING = 8  # about how many annuli a planet's ring and its spline reach, each with its own images to mix


def subtract(annuli: list[Annulus], data: Array, components: Sequence[int]) -> Iterator[Array]:
    """Yield the residual frames for each of ``components`` by the definition: one SVD for each annulus of each frame.

    A library that is too small for a number of components gives all that it has.
    """
    data = data - data.mean(axis=0)
    residual_frames = np.zeros((len(components), *data.shape))
    for annulus in annuli:
        frames = data[:, annulus.pixels]
        for t, padded_library in enumerate(annulus.libraries):
            library = padded_library[padded_library < len(data)]
            _, singular_values, modes = np.linalg.svd(frames[library], full_matrices=False)
            eigenvalues = singular_values**2
            modes = modes[eigenvalues > ROUNDING * eigenvalues.max()]
            for i, n_components in enumerate(components):
                leading = modes[:n_components]
                residual_frames[i, t, annulus.pixels] = frames[t] - (leading @ frames[t]) @ leading
    yield from residual_frames


def _frame_batches(annulus: Annulus) -> list[Array]:
    """Split the frame indices into the batches whose libraries are decomposed together."""
    n_frames, n_members = annulus.libraries.shape
    n_batches = math.ceil(n_frames * n_members**2 / _BATCH_VALUES)
    return np.array_split(np.arange(n_frames), min(n_batches, n_frames))


def _track_in(annulus: Annulus, track: Patch) -> tuple[Array, Patch]:
    """Return which of an annulus's pixels a planet's frames touch, and those frames there, less their mean."""
    columns = track.columns(annulus.pixels)
    touched = np.flatnonzero(columns >= 0)
    values = track.values[:, columns[touched]]
    return touched, Patch(track.side, annulus.pixels[touched], values - values.mean(axis=0))


def _subtraction_matrices(annulus: Annulus, weights: Array) -> Array:
    """Return the matrices (n_components, frame, frame) that take an annulus's frames to its residual frames.

    ``weights`` (frame, member, n_components) are those with which its library's frames sum to each frame's model.
    """
    n_frames, _, n_matrices = weights.shape
    models = np.zeros((n_matrices, n_frames, n_frames + 1))  # the last column takes the libraries' padding
    rows = np.arange(n_frames)[:, None]
    models[:, rows, annulus.libraries] = np.moveaxis(weights, -1, 0)
    return np.eye(n_frames) - models[..., :n_frames]


class FastAnnular(RingReducer):
    """FastAnnular works on Gram matrices, and decomposes a library again only where the planet really changes it.

    Elsewhere the planet-free weights are corrected to first order in the change of the Gram matrix. Whole images are
    made by `reduce`, and a planet's ring by the base class, from `shared_images` and `mixture`.
    """

    def __init__(self, scene: Scene, cube: Array, components: Sequence[int]) -> None:
        self.scene = scene
        self.annuli = annuli_of(scene)
        self.all_components = sorted(components)
        data = scene.filter.matrix(cube)
        data -= data.mean(axis=0)
        #: For each annulus, its mean-subtracted frames (frame, pixel) and their Gram matrix (frame, frame).
        self.frames = [data[:, annulus.pixels] for annulus in self.annuli]
        self.grams = [frames @ frames.T for frames in self.frames]
        #: The planet-free decompositions, by the index of the annulus and the first frame of a batch.
        self.cache: dict[tuple[int, int], LibraryModes] = {}
        cached_bytes = 0
        for index, annulus in enumerate(self.annuli):
            n_members = annulus.libraries.shape[1]
            for batch in _frame_batches(annulus):
                cached_bytes += 8 * len(batch) * n_members**2
                if cached_bytes < _CACHE_BYTES:
                    self.cache[index, batch[0]] = LibraryModes.of(self.grams[index], annulus.libraries, batch)

    def _weights(
        self, index: int, touched: Array, planet: Array, fluxes: Sequence[float], components: Sequence[int]
    ) -> Array:
        """Return the library weights (flux, frame, member, n_components) of annulus ``index`` with a planet in it.

        ``planet`` (frame, pixel) holds the frames ``Z`` of a planet of unit flux, on the annulus's pixels with the
        indices ``touched``. At flux ``f``, the Gram matrix of the annulus's frames ``Y`` is

            Y Y' + f (Y Z' + Z Y') + f^2 Z Z'

        The code calls the last two matrices ``cross_gram`` and ``planet_gram``.
        """
        annulus = self.annuli[index]
        libraries = annulus.libraries
        cross_gram = self.frames[index][:, touched] @ planet.T
        cross_gram += cross_gram.T
        planet_gram = planet @ planet.T
        has_planet = planet_gram.any() and any(fluxes)
        weights = np.empty((len(fluxes), *libraries.shape, len(components)))
        for batch in _frame_batches(annulus):
            modes = self.cache.get((index, batch[0])) or LibraryModes.of(self.grams[index], libraries, batch)
            weights[:, batch] = modes.weights(components)
            if not has_planet:
                continue
            response = partial(modes.response, components=components, all_components=self.all_components)
            linear, linear_size = response(*library_products(cross_gram, libraries, batch))
            quadratic, quadratic_size = response(*library_products(planet_gram, libraries, batch))
            # A planet with the power of the last component could become one, without rotating any eigenvector.
            frame_power = np.append(np.diag(planet_gram), 0)  # the zero is for the libraries' padding
            library_power = frame_power[libraries[batch]].sum(axis=1)
            relative_power = library_power * modes.inverse[:, : max(self.all_components)].max(axis=1)
            for flux_weights, flux in zip(weights, fluxes, strict=True):
                squared = flux * flux
                flux_weights[batch] += flux * linear + squared * quadratic
                perturbation = abs(flux) * linear_size + squared * quadratic_size
                is_too_large = (perturbation > _MOST_PERTURBATION) | (squared * relative_power > _MOST_PERTURBATION)
                inexact = batch[is_too_large]
                if len(inexact):
                    gram = self.grams[index] + flux * cross_gram + squared * planet_gram
                    flux_weights[inexact] = LibraryModes.of(gram, libraries, inexact).weights(components)
        return weights

    def reduce(
        self, separation: float, position_angle: float, fluxes: Sequence[float], components: Sequence[int]
    ) -> Array:
        source = self._planet_frames(separation, position_angle, fluxes, components)
        return self.combiner.combine_planets(source, fluxes, components)

    def _planet_frames(
        self, separation: float, position_angle: float, fluxes: Sequence[float], components: Sequence[int]
    ) -> Iterator[Array]:
        """Yield the residual frames with a fake planet for each flux, and within a flux for each of ``components``."""
        track = self.scene.injector.track(separation, position_angle)
        planets = [_track_in(annulus, track) for annulus in self.annuli]
        weights = []
        for index, (touched, planet) in enumerate(planets):
            weights.append(self._weights(index, touched, planet.values, fluxes, components))
        # The annuli are laid side by side, with one last column of zeros for the pixels in none, and then put in order.
        edges = np.cumsum([0] + [len(annulus.pixels) for annulus in self.annuli])
        n_columns = edges[-1]
        column_of_pixel = np.full(track.side**2, n_columns)
        column_of_pixel[np.concatenate([annulus.pixels for annulus in self.annuli])] = np.arange(n_columns)
        for i, flux in enumerate(fluxes):
            side_by_side = np.zeros((len(components), len(track), n_columns + 1), np.float32)
            for index, (touched, planet) in enumerate(planets):
                frames = self.frames[index].copy()
                frames[:, touched] += flux * planet.values
                matrices = _subtraction_matrices(self.annuli[index], weights[index][i])
                side_by_side[..., edges[index] : edges[index + 1]] = matrices @ frames
            for residual_frames in side_by_side:
                yield residual_frames.take(column_of_pixel, axis=1)

    def _overlapping(self, region: Array) -> Iterator[tuple[int, Array]]:
        """Yield the index and principal time series (frame, series) of each annulus that overlaps a flat mask."""
        for index, annulus in enumerate(self.annuli):
            if region[annulus.pixels].any():
                yield index, np.linalg.eigh(self.grams[index]).eigenvectors

    def shared_images(self, region: Array) -> list[Patch]:
        """Return each annulus's planet-free principal images on ``region``, the flat mask of what a ring reads."""
        # As principal images, bright speckles get small weights, and float32 never has to cancel them.
        patches = []
        for index, series in self._overlapping(region):
            images = Patch(self.scene.side, self.annuli[index].pixels, series.T @ self.frames[index])
            patches.append(images.within(region))
        return patches

    def mixture(self, region: Array, track: Patch, fluxes: Sequence[float], components: Sequence[int]) -> Mixture:
        """Return the weights (n_components, flux, frame, image) that sum images to the residual frames on ``region``.

        Each annulus has weights on its `shared_images`, and on its part of ``track``, the planet's frames at unit flux.
        """
        mixture = Mixture(shared=[], own=[])
        for index, series in self._overlapping(region):
            annulus = self.annuli[index]
            touched, planet = _track_in(annulus, track)
            by_flux = self._weights(index, touched, planet.values, fluxes, components)
            matrices = np.stack([_subtraction_matrices(annulus, weights) for weights in by_flux], axis=1)
            mixture.shared.append((matrices @ series).astype(np.float32))
            on_planet = (matrices * np.array(fluxes)[:, None, None]).astype(np.float32)
            mixture.own.append((planet, on_planet))
        return mixture

    def residual_frames(self, cube: Array, chosen: Array, components: Sequence[int]) -> Iterator[Array]:
        """Yield the planet-free residual frames with the indices ``chosen``, from the cube that it holds."""
        return (frames[chosen] for frames in self._planet_frames(0, 0, [0.0], components))


def prepare(scene: Scene, cube: Array, components: Sequence[int], reference: Array | None) -> Reducer:
    """Return the engine's reducer for a cube (frame, y, x). It ignores ``reference``, another star's frames."""
    if scene.reduction.engine == "direct":
        return Direct(scene, cube, partial(subtract, annuli_of(scene)))
    return FastAnnular(scene, cube, components)


def cost(size: Size, reduction: Reduction) -> Work:
    """Estimate the work of annular PCA, whose time goes into decomposing a library for each annulus and frame."""
    n_frames = size.frames
    n_annuli = max((size.side / 2 - reduction.mask_radius) // reduction.options["annulus_width"], 1)
    n_members = min(reduction.options["library_size"], n_frames)
    # Matrices (frame, frame): a Gram matrix for each annulus, two that subtract for each residual, and the planet's.
    matrix_bytes = 8 * n_frames**2 * (n_annuli + 2 * size.n_residuals + 3)
    cache_bytes = min(8 * n_annuli * n_frames * n_members**2, _CACHE_BYTES)
    more_bytes = matrix_bytes + cache_bytes - 32 * size.rank**2  # it has no decomposition of the whole cube
    seconds = _LIBRARY_SECONDS[reduction.engine] * n_frames * size.side * min(n_frames, _USUAL_LIBRARY) ** 2
    return framewise(size, reduction, seconds, more_bytes=more_bytes, sets_on_ring=_ANNULI_ON_RING)


ALGORITHM = Algorithm(
    prepare=prepare,
    cost=cost,
    settings={
        "annulus_width": Setting("length", 1.0, "The width of an annulus, as a length.", least=1),
        "rotation_threshold": Setting("length", 0.5, "The length that a planet must have moved in a library frame."),
        "library_size": Setting("count", _USUAL_LIBRARY, "The most frames in a library.", least=2),
    },
)
