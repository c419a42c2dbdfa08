"""Full-frame PCA models the star with the principal components of the science frames themselves."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import blas

from ..imaging.patches import Patch
from ..types import Array
from . import asdi
from .algorithm import Algorithm, AllChannels, Reducer
from .cost import Size, Work, as_textbook_pca, decomposition_seconds, framewise
from .fast import polar
from .fast.accuracy import Trial
from .fast.components import Components, Track
from .fast.fast_pca import FastPca
from .fast.rings import Mixture, RingReducer
from .framewise import Batched, Direct
from .scene import Reduction, Scene

_STRIP = 2**14  # columns at a time, which spares a second copy of a wide cube


def subtract(data: Array, counts: Sequence[int]) -> Iterator[Array]:
    """Yield each count's residual frames by the definition: less the mean frame, then less the leading components."""
    data = data - data.mean(axis=0)
    components = np.linalg.svd(data, full_matrices=False)[2]
    for count in counts:
        yield data - (data @ components[:count].T) @ components[:count]


def subtract_by_gram(data: Array, counts: Sequence[int]) -> Iterator[Array]:
    """Yield PCA's residual frames from the smaller of the two Gram matrices, which is several times quicker than SVD.

    Every count yields the same array, changed in place, so use each before asking for the next.
    """
    data = data - data.mean(axis=0)
    tall = data if len(data) <= data.shape[1] else data.T
    vectors = np.ascontiguousarray(np.linalg.eigh(tall @ tall.T)[1][:, ::-1][:, : counts[-1]])
    for _ in _peel(tall, vectors, counts):
        yield data


def _less_product(data: Array, left: Array, right: Array) -> None:
    """Subtract ``left @ right`` from a contiguous float64 matrix in place, without a second matrix of its size."""
    if not data.flags.f_contiguous:  # BLAS writes in place only in Fortran's order
        data, left, right = data.T, right.T, left.T
    assert data.flags.f_contiguous and data.dtype == float
    if left.size and right.size:
        blas.dgemm(-1.0, left, right, 1.0, data, overwrite_c=True)


def _peel(data: Array, vectors: Array, counts: Sequence[int]) -> Iterator[Array]:
    """Take the projections on ever more columns of ``vectors`` out of ``data``, in place."""
    loads = vectors.T @ data
    for start, stop in zip([0, *counts], counts, strict=False):
        _less_product(data, vectors[:, start:stop], loads[start:stop])
        yield data


class FramewisePca(RingReducer):
    """FramewisePca derotates every frame, but takes its components from the fast engine's `Components`.

    It needs no more frames than pixels. In the symbols of fast/components.py, the residual frames are
    ``(1 - X X') (Y + f A B)``: the cube with the planet's track, less its projection on the leading time series ``X``.
    """

    def __init__(self, components: Components) -> None:
        assert components.basis.from_frames is not None
        self.scene = components.scene
        self.components = components
        self.to_frames = components.basis.from_frames.T

    def _track(self, planet: Patch, fluxes: Sequence[float]) -> Track:
        """Subtract the mean from a planet's frames, and factor them into time series ``A`` and images ``B``."""
        centred = replace(planet, values=planet.values - planet.values.mean(axis=0))
        return self.components.factored(self.to_frames.T, centred, max(map(abs, fluxes)))

    def reduce(self, separation: float, position_angle: float, fluxes: Sequence[float], counts: Sequence[int]) -> Array:
        source = self.planet_frames(separation, position_angle, fluxes, counts)
        return self.combiner.combine_planets(source, fluxes, counts)

    def planet_frames(
        self, separation: float, position_angle: float, fluxes: Sequence[float], counts: Sequence[int]
    ) -> Iterator[Array]:
        track, images = self.components.track(separation, position_angle, fluxes), self.components.basis.images.T
        free, planet = self.to_frames @ images, track.images.whole()
        data = np.empty_like(free) if len(fluxes) > 1 else free
        for flux in fluxes:
            data[:] = free
            _less_product(data, -flux * self.to_frames @ track.series, planet)
            vectors = self.to_frames @ self.components.leading(track, flux)[: counts[-1]].T
            yield from _peel(data, vectors, counts)

    def shared(self, band: Array) -> list[Patch]:
        # As principal images, bright speckles get small weights, and float32 never has to cancel them.
        return [Patch(self.scene.side, np.flatnonzero(band), self.components.basis.images[band].T)]

    def mixture(self, band: Array, track: Patch, fluxes: Sequence[float], counts: Sequence[int]) -> Mixture:
        terms = self._track(track, fluxes)
        weights = np.empty((len(counts), len(fluxes), *self.to_frames.shape))
        for i, flux in enumerate(fluxes):
            rows = self.components.leading(terms, flux)
            series = self.to_frames @ rows.T
            weights[:, i] = [self.to_frames - series[:, :count] @ rows[:count] for count in counts]
        # ``weights`` is 1 - X X', taken to frames. It mixes the cube's images Y, and times f A the planet's images B.
        return Mixture([weights], [(terms.images, weights @ terms.series * np.array(fluxes)[:, None, None])])

    def residual_frames(self, cube: Array, chosen: Array, counts: Sequence[int]) -> Iterator[Array]:
        images = self.components.basis.images
        for count in counts:
            frames = np.empty((len(chosen), len(images)), np.float32)  # half the memory of a wide field's float64
            for part in range(0, len(images), _STRIP):
                frames[:, part : part + _STRIP] = (
                    self.to_frames[chosen, count:] @ images[part : part + _STRIP, count:].T
                )
            yield frames


class ByCount(Reducer):
    """ByCount uses the reducer ``few`` for the counts up to ``last``, and ``many`` for the rest."""

    def __init__(self, few: Reducer, many: Reducer, last: int) -> None:
        self.scene = few.scene
        self.few = few
        self.many = many
        self.last = last

    def reduce(self, separation: float, position_angle: float, fluxes: Sequence[float], counts: Sequence[int]) -> Array:
        shares = (self.few, [k for k in counts if k <= self.last]), (self.many, [k for k in counts if k > self.last])
        return np.concatenate(
            [reducer.reduce(separation, position_angle, fluxes, own) for reducer, own in shares if own]
        )

    def residual_frames(self, cube: Array, chosen: Array, counts: Sequence[int]) -> Iterator[Array]:
        return self.few.residual_frames(cube, chosen, counts)


def _on_polar_grid(components: Components, cube: Array, counts: Sequence[int]) -> tuple[FastPca | None, int]:
    """Return a reducer on a polar grid and the highest count for which it is accurate, or (None, 0).

    Counts are tried from the highest down, and for each the grids from the coarsest.
    """
    scene = components.scene
    # With more components than half the frames, only the cubic spline itself agrees with the cubic spline.
    for count in sorted((count for count in counts if count <= len(cube) / 2), reverse=True):
        trial = Trial(components, cube, count)
        for step in polar.RING_STEPS:
            fast = FastPca(components, polar.PolarGrid(scene.star, scene.valid, step))
            if trial.passed_by(fast):
                return fast, count
    return None, 0


def rings_are_quicker(frames: int, side: int) -> bool:
    """Say whether sampling each planet's ring is estimated to beat derotating whole images on the polar grid.

    Both costs are in multiplications, fitted as cost.py says. A ring has about 9 pixels for each px of the side.
    """
    on_ring = frames**2 * (9 * side + 280)  # every frame is mixed from all, on the ring and on a stamp of 280 pixels
    on_grid = side**2 * (1300 + 5 * frames)  # each pixel goes to the grid and back, and meets each frame there
    return on_ring < on_grid


def _takes_polar_grid(reduction: Reduction, frames: int, side: int, *, by_rings: bool) -> bool:
    return (reduction.engine, reduction.combine) == ("fast", "mean") and not (
        by_rings and rings_are_quicker(frames, side)
    )


def prepare(scene: Scene, cube: Array, counts: Sequence[int], reference: Array | None) -> Reducer:
    """Choose the quickest route that is accurate for each count: the polar grid, or derotating every frame."""
    if scene.reduction.engine == "direct":
        return Direct(scene, cube, subtract)
    few_frames = len(cube) <= scene.side**2
    if scene.reduction.combine == "median" and not few_frames:
        return Batched(scene, cube, subtract_by_gram)
    components = Components(scene, cube, counts)
    polar_route = _takes_polar_grid(scene.reduction, len(cube), scene.side, by_rings=scene.by_rings)
    fast, last = _on_polar_grid(components, cube, counts) if polar_route else (None, 0)
    if fast and last == max(counts):
        return fast
    rest = FramewisePca(components) if few_frames else Batched(scene, cube, subtract_by_gram)
    return ByCount(fast, rest, last) if fast else rest


def cost(size: Size, reduction: Reduction) -> Work:
    """Estimate the work of the route that `prepare` takes. Each price is in seconds, and fitted as cost.py says."""
    if reduction.engine == "direct":
        return as_textbook_pca(size, reduction)
    if not _takes_polar_grid(reduction, size.frames, size.side, by_rings=bool(size.ring)):
        return framewise(size, reduction, decomposition_seconds(size, reduction), copies=3.5)
    images = size.rank * size.pixels  # the values of the principal images
    # In bytes: with the images' spectra on the grid, and while the Gram matrix of the frames or the pixels is solved.
    with_spectra = 36 * images
    while_solving = 21 * images + 32 * size.rank**2 if size.frames <= size.pixels else 44 * images
    decomposing = 4e-11 * size.samples * size.rank + 1.6e-10 * size.rank**3
    to_grid = 0.1 + 5e-8 * images
    track, products = 1e-3 + 8e-7 * size.pixels, 6e-10 * images * (2 + size.counts)
    return Work(
        memory=4 * size.samples + max(with_spectra, while_solving),
        kept=40 * size.samples,
        setup=decomposing + to_grid,
        per_planet=track + products,
        planet_free=track + products,
    )


def _oldest_revision(reduction: Reduction, count: int) -> int:
    """Refuse revision 1 above 20 components on the polar grid, which it tried only for low counts."""
    return 2 if (reduction.engine, reduction.combine) == ("fast", "mean") and count > 20 else 1


ALGORITHM = Algorithm(
    prepare=prepare,
    cost=cost,
    together=AllChannels(partial(asdi.prepare, subtract), asdi.cost, magnifies=True),
    oldest_revision=_oldest_revision,
)
