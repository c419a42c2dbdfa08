"""Full-frame PCA of the science frames themselves."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..derotation import spread_over_angles
from ..polar import accurate_grid
from ..types import Array
from .fast_pca import FastPca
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
    loads = vectors.T @ tall
    for start, stop in zip([0, *counts], counts, strict=False):
        tall -= vectors[:, start:stop] @ loads[start:stop]
        yield data


def prepare(scene: Scene, cube: Array, counts: Sequence[int], reference: Array | None) -> Reducer:
    if scene.reduction.engine == "direct":
        return Direct(scene, cube, subtract)
    if scene.reduction.combine == "mean":
        probe = spread_over_angles(scene.angles, 48)
        grid = accurate_grid(scene.matrix(cube[probe]), scene.angles[probe], scene.star, scene.valid, scene.fwhm)
        if grid:
            return FastPca(scene, cube, counts, grid)
    return Batched(scene, cube, subtract_by_gram)
