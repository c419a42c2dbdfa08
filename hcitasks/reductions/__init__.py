"""Reductions by name. A new one is a file with a ``prepare`` function, listed in `ALGORITHMS`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..types import Array
from . import annular, cadi, pca, plugin, rdi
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


def oldest_revision(reduction: Reduction, count: int) -> int:
    """The first revision whose residuals are right. Revision 1 tried its polar grid for low counts only."""
    on_grid = (reduction.algorithm, reduction.engine, reduction.combine) == ("pca", "fast", "mean")
    return 2 if on_grid and count > 20 else 1
