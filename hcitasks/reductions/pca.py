"""Full-frame PCA of the science frames themselves."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..imaging.derotation import spread_over_angles
from ..types import Array
from .fast.components import Components
from .fast.pca import FastPca
from .fast.polar import accurate_grid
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

    def __init__(self, scene: Scene, cube: Array, counts: Sequence[int]) -> None:
        super().__init__(scene, cube, subtract_by_gram)
        self.data -= self.data.mean(axis=0)
        self.components = Components(scene, cube, counts)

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


def prepare(scene: Scene, cube: Array, counts: Sequence[int], reference: Array | None) -> Reducer:
    if scene.reduction.engine == "direct":
        return Direct(scene, cube, subtract)
    # With more components than half the frames, what is left varies from pixel to pixel and all but
    # cancels in the mean. Only the cubic spline itself then agrees with the cubic spline.
    few = [count for count in counts if count <= len(cube) / 2]
    grid = None
    if few and scene.reduction.combine == "mean":
        # 1.1% leaves room within the promised 2%. Few frames need more room, since a bright planet takes
        # over most of their components; a finer grid costs little then.
        tolerance = 0.004 if len(cube) < 120 and cube.size < 2e6 else 0.011
        probe = spread_over_angles(scene.angles, 48)
        grid = accurate_grid(
            scene.matrix(cube[probe]), scene.angles[probe], scene.star, scene.valid, scene.fwhm, tolerance
        )
    if grid is None:
        return (
            FramewisePca(scene, cube, counts) if len(cube) <= scene.side**2 else Batched(scene, cube, subtract_by_gram)
        )
    fast = FastPca(scene, cube, few, grid)
    return fast if len(few) == len(counts) else ByCount(fast, Batched(scene, cube, subtract_by_gram), max(few))
