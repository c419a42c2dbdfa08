"""Full-frame PCA of the science frames themselves."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..types import Array
from .fast import polar
from .fast.accuracy import Trial
from .fast.components import Components
from .fast.pca import FastPca
from .framewise import Batched, Direct
from .scene import Reducer, Scene


def subtract(data: Array, counts: Sequence[int]) -> Iterator[Array]:
    """The definition: remove each pixel's mean, then the projection on the first components."""
    data = data - data.mean(axis=0)
    components = np.linalg.svd(data, full_matrices=False)[2]
    for count in counts:
        yield data - (data @ components[:count].T) @ components[:count]


def subtract_by_gram(data: Array, counts: Sequence[int]) -> Iterator[Array]:
    """The same from the smaller of the two Gram matrices, which is several times quicker."""
    data = data - data.mean(axis=0)
    tall = data if len(data) <= data.shape[1] else data.T
    vectors = np.ascontiguousarray(np.linalg.eigh(tall @ tall.T)[1][:, ::-1][:, : counts[-1]])
    for _ in _peel(tall, vectors, counts):
        yield data


def _peel(data: Array, vectors: Array, counts: Sequence[int]) -> Iterator[Array]:
    """Take the projections on ever more columns of ``vectors`` out of ``data``, in place."""
    loads = vectors.T @ data
    for start, stop in zip([0, *counts], counts, strict=False):
        data -= vectors[:, start:stop] @ loads[start:stop]
        yield data


class FramewisePca(Batched):
    """For the median: every frame is derotated, but the components still come cheaply."""

    def __init__(self, components: Components, cube: Array) -> None:
        super().__init__(components.scene, cube, subtract_by_gram)
        self.data -= self.data.mean(axis=0)
        self.components = components

    def planet_frames(
        self, separation: float, position_angle: float, fluxes: Sequence[float], counts: Sequence[int]
    ) -> Iterator[Array]:
        track = self.components.track(separation, position_angle, fluxes)
        planet = self.scene.planet(separation, position_angle)
        planet -= planet.mean(axis=0)
        for flux in fluxes:
            series = self.components.leading(track, flux)[: counts[-1]] @ self.components.basis.from_frames
            yield from _peel(self.data + flux * planet, series.T, counts)


class ByCount(Reducer):
    """One reducer for the counts up to ``last``, and another for the rest."""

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
    """The coarsest grid that passes its trial for the most counts, and the highest of those."""
    scene = components.scene
    # With more components than half the frames, only the cubic spline itself agrees with the cubic spline.
    for count in sorted((count for count in counts if count <= len(cube) / 2), reverse=True):
        trial = Trial(components, cube, count)
        for step in polar.RING_STEPS:
            fast = FastPca(components, polar.PolarGrid(scene.star, scene.valid, step))
            if trial.passed_by(fast):
                return fast, count
    return None, 0


def prepare(scene: Scene, cube: Array, counts: Sequence[int], reference: Array | None) -> Reducer:
    if scene.reduction.engine == "direct":
        return Direct(scene, cube, subtract)
    few_frames = len(cube) <= scene.side**2
    if scene.reduction.combine == "median" and not few_frames:
        return Batched(scene, cube, subtract_by_gram)
    components = Components(scene, cube, counts)
    fast, last = _on_polar_grid(components, cube, counts) if scene.reduction.combine == "mean" else (None, 0)
    if fast and last == max(counts):
        return fast
    framewise = FramewisePca(components, cube) if few_frames else Batched(scene, cube, subtract_by_gram)
    return ByCount(fast, framewise, last) if fast else framewise
