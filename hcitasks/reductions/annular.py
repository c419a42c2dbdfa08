"""Annular PCA models each annulus of each frame from a reference library: the frames in which a planet has moved on.

Lengths are in px, the settings' too, and angles in degrees. A planet's flux is its ratio to the star's, and a count is
a number of components. Residual frames are (frame, flat pixel), and not yet derotated.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..imaging.geometry import middle, polar_pixels, unwrap
from ..imaging.patches import Patch
from ..types import Array, Setting
from .algorithm import Algorithm, Reducer
from .cost import Size, Work, framewise
from .fast.rings import Mixture, RingReducer
from .framewise import Direct
from .scene import Reduction, Scene

_NULL = 1e-13  # eigenvalues below this share of the largest are float64 rounding
#: Radians that an eigenvector may turn before its library is decomposed again. More is quicker, and less accurate.
_MIXING = 0.15
_CACHE_BYTES = 2**30  # for the planet-free decompositions; those that do not fit are made again for each planet
#: Seconds for each frame, px of the side and squared member of a library, fitted as cost.py says.
_LIBRARY_SECONDS = {"fast": 5e-9, "direct": 1e-7}
_USUAL_LIBRARY = 200  # frames; VIP's default for max_frames_lib
_ANNULI_ON_RING = 8  # about how many annuli a planet's ring and its spline reach, each with its own images to mix


@dataclass(frozen=True)
class Annulus:
    """An Annulus holds its flat frame pixels, and the reference library of each frame there."""

    pixels: Array
    libraries: Array  # (frame, member), nearest in angle first, padded with the number of frames


def annuli(scene: Scene) -> list[Annulus]:
    """Divide the field into annuli from the mask outwards, and choose each frame's reference library in each."""
    options, start = scene.reduction.options, scene.reduction.mask_radius
    width = options["annulus_width"]
    angles = unwrap(scene.angles)
    count = max(int((middle(scene.side) - start) / width), 1)
    # The last annulus reaches 4 px past the residual's circle, since the spline of derotation reads there.
    radius = polar_pixels(scene.side, scene.star)[0]
    inside = scene.used & (radius < middle(scene.side) + 4)
    number = np.where(inside, (radius - start) // width, -1).clip(None, count - 1)
    # Rounding, and breaking ties by angle, keep the libraries independent of the order of the frames.
    apart = np.abs(angles[:, None] - angles).round(9)
    out = []
    for i in range(count):
        # The parallactic angle over which a planet in the middle of the annulus moves by the threshold.
        turn = 2 * math.degrees(math.atan(options["rotation_threshold"] / (2 * (start + (i + 0.5) * width))))
        # Close to the star the threshold would leave the middle frames no library, so it stays below half the rotation.
        eligible = apart >= min(turn, 0.45 * np.ptp(angles))
        order = np.lexsort((np.broadcast_to(angles.round(9), apart.shape), np.where(eligible, apart, np.inf)))
        order = order[:, : min(options["library_size"], eligible.sum(axis=1).max())]
        if (number == i).any():
            libraries = np.where(np.take_along_axis(eligible, order, axis=1), order, len(angles))
            out.append(Annulus(np.flatnonzero(number == i), libraries))
    return out


def subtract(rings: list[Annulus], data: Array, counts: Sequence[int]) -> Iterator[Array]:
    """Yield the residual frames of each count by the definition, with one SVD for each annulus of each frame.

    A library smaller than a count gives all the components it has.
    """
    data = data - data.mean(axis=0)
    out = np.zeros((len(counts), *data.shape))
    for ring in rings:
        part = data[:, ring.pixels]
        for t, library in enumerate(ring.libraries):
            _, singular, components = np.linalg.svd(part[library[library < len(data)]], full_matrices=False)
            components = components[singular**2 > _NULL * singular[0] ** 2]
            for c, count in enumerate(counts):
                out[c, t, ring.pixels] = part[t] - (components[:count] @ part[t]) @ components[:count]
    yield from out


def _blocks(gram: Array, libraries: Array, frames: Array) -> tuple[Array, Array]:
    """Return, for each of ``frames``, its library's Gram matrix and its own products with that library.

    The shapes are (frame, member, member) and (frame, member). A library's padding gives zeros.
    """
    padded = np.pad(gram, (0, 1))
    members = libraries[frames]
    return padded[members[:, :, None], members[:, None, :]], padded[frames[:, None], members]


@dataclass(frozen=True)
class _Solution:
    """A _Solution holds the eigendecompositions of some frames' libraries. Each array has the frame first."""

    values: Array  # (frame, component), descending
    vectors: Array  # (frame, member, component)
    loads: Array  # (frame, component): the frame's products with its library, along each vector

    @classmethod
    def of(cls, gram: Array, libraries: Array, frames: Array) -> "_Solution":
        matrices, products = _blocks(gram, libraries, frames)
        values, vectors = np.linalg.eigh(matrices)
        vectors = np.ascontiguousarray(vectors[..., ::-1])
        return cls(values[:, ::-1], vectors, (products[:, None] @ vectors)[:, 0])

    @property
    def inverse(self) -> Array:
        """Return one over each eigenvalue, or zero where the eigenvalue is only rounding."""
        real = self.values > _NULL * self.values[:, :1]
        return real / np.where(real, self.values, 1)

    def weights(self, counts: Sequence[int]) -> Array:
        """Return the weights (frame, member, count) with which its library's frames sum to each frame's model."""
        kept = np.arange(self.values.shape[1])[:, None] < np.array(counts)
        return self.vectors @ ((self.loads * self.inverse)[..., None] * kept)

    def response(
        self, matrices: Array, products: Array, counts: Sequence[int], cuts: Sequence[int]
    ) -> tuple[Array, Array]:
        """Return the first-order change of `weights` when the `_blocks` change by ``matrices`` and ``products``.

        The second result says for each frame how far first order is strained: the largest turn of an eigenvector
        across any of ``cuts``, or relative change of an eigenvalue. The cuts are all of the run's counts.
        """
        top = max(cuts)
        size = self.values.shape[1]
        change = self.vectors[..., :top].transpose(0, 2, 1) @ matrices @ self.vectors
        moved = (products[:, None] @ self.vectors)[:, 0]
        inverse = self.inverse
        out = np.zeros((len(moved), size, len(counts)))
        turning = np.zeros(len(moved))
        for cut in cuts:
            k = min(cut, size)
            gaps = self.values[:, :k, None] - self.values[:, None, k:] + _NULL * self.values[:, :1, None] + 1e-300
            # Only mixing between kept and dropped eigenvectors changes the model: their coupling over their gap.
            mixing = change[:, :k, k:] / gaps
            stretching = np.abs(np.einsum("tii->ti", change[:, :k, :k])) * inverse[:, :k]
            turning = np.max([turning, np.abs(mixing).max(axis=(1, 2), initial=0), stretching.max(axis=1)], axis=0)
            if cut in counts:
                fitted = (self.loads * inverse)[:, :k]
                inner = (mixing @ self.loads[:, k:, None] - change[:, :k, :k] @ fitted[..., None])[..., 0]
                out[:, :k, counts.index(cut)] = inverse[:, :k] * (moved[:, :k] + inner)
                out[:, k:, counts.index(cut)] = (fitted[:, None] @ mixing)[:, 0]
        return self.vectors @ out, turning


class FastAnnular(RingReducer):
    """FastAnnular works on Gram matrices, and decomposes a library again only where the planet really changes it.

    Elsewhere the planet-free weights are corrected to first order in the change of the Gram matrix. Its base classes
    derotate and combine: whole images from `planet_frames`, or only a planet's ring from `shared` and `mixture`.
    """

    def __init__(self, scene: Scene, cube: Array, counts: Sequence[int]) -> None:
        self.rings = annuli(scene)
        self.cuts = sorted(counts)
        self.scene = scene
        data = scene.filter.matrix(cube)
        data -= data.mean(axis=0)
        self.parts = [data[:, ring.pixels] for ring in self.rings]
        self.grams = [part @ part.T for part in self.parts]
        self.cache: dict[tuple[int, int], _Solution] = {}
        room = _CACHE_BYTES
        for i, ring in enumerate(self.rings):
            for frames in self._batches(ring):
                if (room := room - 8 * len(frames) * ring.libraries.shape[1] ** 2) > 0:
                    self.cache[i, frames[0]] = _Solution.of(self.grams[i], ring.libraries, frames)

    @staticmethod
    def _batches(ring: Annulus) -> list[Array]:
        """Split the frames into batches whose libraries' Gram matrices hold about 2**18 values in all."""
        frames, size = ring.libraries.shape
        return np.array_split(np.arange(frames), min(-(-frames * size**2 // 2**18), frames))

    def _share(self, i: int, track: Patch) -> tuple[Array, Patch]:
        """Return which pixels of annulus ``i`` a planet's track touches, and the track on them less its mean."""
        columns = track.columns(self.rings[i].pixels)
        touched = np.flatnonzero(columns >= 0)
        values = track.values[:, columns[touched]]
        return touched, Patch(track.side, self.rings[i].pixels[touched], values - values.mean(axis=0))

    def _weights(self, i: int, touched: Array, planet: Array, fluxes: Sequence[float], counts: Sequence[int]) -> Array:
        """Return the library weights (flux, frame, member, count) of annulus ``i`` with a planet in it.

        ``touched`` and ``planet`` (frame, pixel) come from `_share`. At flux f, the planet adds
        ``f cross + f^2 own`` to the annulus's Gram matrix.
        """
        libraries = self.rings[i].libraries
        cross = self.parts[i][:, touched] @ planet.T
        own = planet @ planet.T
        cross += cross.T
        out = np.empty((len(fluxes), *libraries.shape, len(counts)))
        for frames in self._batches(self.rings[i]):
            free = self.cache.get((i, frames[0])) or _Solution.of(self.grams[i], libraries, frames)
            out[:, frames] = free.weights(counts)
            if not (own.any() and any(fluxes)):
                continue
            linear, turn = free.response(*_blocks(cross, libraries, frames), counts, self.cuts)
            square, more_turn = free.response(*_blocks(own, libraries, frames), counts, self.cuts)
            # A planet with the power of the last component could become one without turning any.
            power = np.append(np.diag(own), 0)[libraries[frames]].sum(axis=1)
            rivalry = power * free.inverse[:, : self.cuts[-1]].max(axis=1)
            for weights, f in zip(out, fluxes, strict=True):
                weights[frames] += f * linear + f * f * square
                exact = frames[(abs(f) * turn + f * f * more_turn > _MIXING) | (f * f * rivalry > _MIXING)]
                if len(exact):
                    gram = self.grams[i] + f * cross + f * f * own
                    weights[exact] = _Solution.of(gram, libraries, exact).weights(counts)
        return out

    def _subtraction(self, i: int, weights: Array) -> Array:
        """Turn one flux's `_weights` into matrices (count, frame, frame) that take frames to residual frames."""
        size = len(weights)
        mix = np.zeros((weights.shape[-1], size, size + 1))
        mix[:, np.arange(size)[:, None], self.rings[i].libraries] = np.moveaxis(weights, -1, 0)
        return np.eye(size) - mix[..., :size]

    def reduce(self, separation: float, position_angle: float, fluxes: Sequence[float], counts: Sequence[int]) -> Array:
        source = self.planet_frames(separation, position_angle, fluxes, counts)
        return self.combiner.combine_planets(source, fluxes, counts)

    def planet_frames(
        self, separation: float, position_angle: float, fluxes: Sequence[float], counts: Sequence[int]
    ) -> Iterator[Array]:
        """Yield the residual frames with a planet for each flux, and within a flux for each count."""
        track = self.scene.injector.track(separation, position_angle)
        shares = [self._share(i, track) for i in range(len(self.rings))]
        weights = [self._weights(i, where, part.values, fluxes, counts) for i, (where, part) in enumerate(shares)]
        # Annuli are laid side by side, with one empty column for the pixels in none, then put in order.
        edges = np.cumsum([0, *(len(ring.pixels) for ring in self.rings)])
        place = np.full(track.side**2, edges[-1])
        place[np.concatenate([ring.pixels for ring in self.rings])] = np.arange(edges[-1])
        for j, flux in enumerate(fluxes):
            out = np.zeros((len(counts), len(track), edges[-1] + 1), np.float32)
            for i, (touched, planet) in enumerate(shares):
                data = self.parts[i].copy()
                data[:, touched] += flux * planet.values
                out[..., edges[i] : edges[i + 1]] = self._subtraction(i, weights[i][j]) @ data
            yield from (frames.take(place, axis=1) for frames in out)

    def _reaching(self, band: Array) -> Iterator[tuple[int, Array]]:
        """Yield the index and the principal time series of each annulus that overlaps the flat mask ``band``."""
        return ((i, np.linalg.eigh(self.grams[i])[1]) for i, ring in enumerate(self.rings) if band[ring.pixels].any())

    def shared(self, band: Array) -> list[Patch]:
        """Return each annulus's planet-free principal images on ``band``, the flat mask of pixels that a ring reads."""
        # As principal images, bright speckles get small weights, and float32 never has to cancel them.
        return [
            Patch(self.scene.side, self.rings[i].pixels, series.T @ self.parts[i]).within(band)
            for i, series in self._reaching(band)
        ]

    def mixture(self, band: Array, track: Patch, fluxes: Sequence[float], counts: Sequence[int]) -> Mixture:
        """Return the weights (count, flux, frame, image) that sum images to the residual frames on ``band``.

        Each annulus has weights on its `shared` images, and on its part of ``track``, the planet's frames at unit flux.
        """
        mixture = Mixture([], [])
        for i, series in self._reaching(band):
            touched, planet = self._share(i, track)
            weights = self._weights(i, touched, planet.values, fluxes, counts)
            matrices = np.stack([self._subtraction(i, each) for each in weights], axis=1)
            mixture.shared.append((matrices @ series).astype(np.float32))
            mixture.own.append((planet, (matrices * np.array(fluxes)[:, None, None]).astype(np.float32)))
        return mixture

    def residual_frames(self, cube: Array, chosen: Array, counts: Sequence[int]) -> Iterator[Array]:
        """Yield for each count the planet-free residual frames with indices ``chosen``, from the cube that it holds."""
        return (frames[chosen] for frames in self.planet_frames(0, 0, [0.0], counts))


def prepare(scene: Scene, cube: Array, counts: Sequence[int], reference: Array | None) -> Reducer:
    """Return the engine's reducer for a cube (frame, y, x). It ignores ``reference``, another star's frames."""
    if scene.reduction.engine == "direct":
        return Direct(scene, cube, partial(subtract, annuli(scene)))
    return FastAnnular(scene, cube, counts)


def cost(size: Size, reduction: Reduction) -> Work:
    """Estimate the work of annular PCA, whose time goes into decomposing a library for each annulus and frame."""
    frames = size.frames
    annuli = max((size.side / 2 - reduction.mask_radius) // reduction.options["annulus_width"], 1)
    # Matrices of frame by frame: a Gram matrix for each annulus, two that subtract for each count, and the planet's.
    matrices = 8 * frames**2 * (annuli + 2 * size.counts + 3)
    cached = min(8 * annuli * frames * min(reduction.options["library_size"], frames) ** 2, _CACHE_BYTES)
    libraries = _LIBRARY_SECONDS[reduction.engine] * frames * size.side * min(frames, _USUAL_LIBRARY) ** 2
    more_bytes = matrices + cached - 32 * size.rank**2  # it has no decomposition of the whole cube
    return framewise(size, reduction, libraries, more_bytes=more_bytes, on_ring=_ANNULI_ON_RING)


ALGORITHM = Algorithm(
    prepare=prepare,
    cost=cost,
    settings={
        "annulus_width": Setting("length", 1.0, "The width of an annulus, as a length.", least=1),
        "rotation_threshold": Setting("length", 0.5, "The length that a planet must have moved in a library frame."),
        "library_size": Setting("count", _USUAL_LIBRARY, "The most frames in a library.", least=2),
    },
)
