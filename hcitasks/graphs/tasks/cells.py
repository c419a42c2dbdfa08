"""This module names single residuals and groups of them, and says what a graph asks of a cache that keeps them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

from ...types import Array

#: One residual's name: (separation in px, position angle in degrees, number of components, contrast in mag).
Cell = tuple[float, float, int, float]


class Group(NamedTuple):
    """A Group names the residuals at one position, for every pair of a number of components and a contrast."""

    separation: float  # px
    position_angle: float  # degrees
    components: tuple[int, ...]  # the numbers of components
    contrasts: tuple[float, ...]  # mag

    def cells(self) -> Iterator[Cell]:
        """Yield the cells in the order in which they are stored: the contrast changes fastest."""
        for n_components in self.components:
            for contrast in self.contrasts:
                yield self.separation, self.position_angle, n_components, contrast

    @property
    def size(self) -> int:
        """Return the number of cells."""
        return len(self.components) * len(self.contrasts)


def planet_free(components: Sequence[int]) -> Group:
    """Return the group that stands for no fake planet: one that is infinitely faint, at the star."""
    return Group(0.0, 0.0, tuple(components), (float("inf"),))


class Slot(Protocol):
    """A Slot is one task's access to a cache: what it can read there, and where it saves the rest.

    An item is the array that is kept for one cell, such as a residual image.
    """

    @property
    def missing(self) -> Sequence[Group]:
        """Return the groups that the task has to compute."""

    def load(self) -> dict[Cell, Array]:
        """Return the stored items, including the missing ones if an earlier attempt at the task has saved them."""

    def save(self, computed: Sequence[Array]) -> None:
        """Keep the missing items, given in the order of their cells."""


class Cache(Protocol):
    """A Cache keeps residuals between runs, as items of several kinds. `outputs.store.Store` is one."""

    def has(self, kind: str) -> bool:
        """Say whether the cache holds any item of this kind."""

    def slots(self, kind: str, shape: tuple[int, ...], tasks: Sequence[Sequence[Group]]) -> Sequence[Slot]:
        """Return a slot for each task, which wants items of this kind and shape for its groups."""


class Uncached(NamedTuple):
    """Uncached is the slot of a task that computes everything and keeps nothing."""

    missing: Sequence[Group]

    def load(self) -> dict[Cell, Array]:
        """Return no items, since none are kept."""
        return {}

    def save(self, computed: Sequence[Array]) -> None:
        """Discard the items."""
