"""Reductions by name. A new one is a file with a ``prepare`` function, listed in `ALGORITHMS`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..types import Array
from . import annular, asdi, cadi, pca, plugin, rdi
from .channels import ByChannel
from .scene import Plugin, Reducer, Reduction, Scene

#: Stored with residuals. Raise it when a correction makes some wrong, and say which in `oldest_revision`.
REVISION = 2


@dataclass(frozen=True)
class Algorithm:
    prepare: Callable[[Scene, Array, Sequence[int], Array | None], Reducer]
    counted: bool = True  # has a number of components
    needs_rotation: bool = True
    needs_reference: bool = False


ALGORITHMS = {
    "pca": Algorithm(pca.prepare),
    "cadi": Algorithm(cadi.prepare, counted=False),
    "annular": Algorithm(annular.prepare),
    "rdi": Algorithm(rdi.prepare, needs_rotation=False, needs_reference=True),
}


def algorithm_of(reduction: Reduction) -> Algorithm:
    if isinstance(reduction.algorithm, Plugin):
        return Algorithm(plugin.prepare, counted=reduction.algorithm.counted, needs_rotation=False)
    return ALGORITHMS[reduction.algorithm]


def prepare(scene: Scene, cube: Array, counts: Sequence[int], reference: Array | None) -> Reducer:
    """The scene's algorithm, made ready for all of its channels."""
    if scene.magnified:
        return asdi.prepare(scene, cube, counts)
    if scene.together or not scene.band:
        return algorithm_of(scene.reduction).prepare(scene, cube, counts, reference)
    parts = {
        c: prepare(scene.channels[c], cube[c], counts, None if reference is None else reference[c])
        for c, weight in enumerate(scene.weights)
        if weight
    }
    return ByChannel(scene, parts)


def oldest_revision(reduction: Reduction, count: int) -> int:
    """The first revision whose residuals are right. Revision 1 tried its polar grid for low counts only."""
    on_grid = (reduction.algorithm, reduction.engine, reduction.combine) == ("pca", "fast", "mean")
    return 2 if on_grid and count > 20 else 1
