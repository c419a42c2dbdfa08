"""Names for residuals, and what a graph asks of a place that keeps them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

from ...types import Array

#: (separation in px, position angle, count, contrast)
Cell = tuple[float, float, int, float]


class Group(NamedTuple):
    """The residuals at one position, for every pair of some counts and contrasts."""

    separation: float  # px
    position_angle: float
    counts: tuple[int, ...]
    contrasts: tuple[float, ...]

    def cells(self) -> Iterator[Cell]:
        return ((self.separation, self.position_angle, k, c) for k in self.counts for c in self.contrasts)

    @property
    def size(self) -> int:
        return len(self.counts) * len(self.contrasts)


def planet_free(counts: Sequence[int]) -> Group:
    return Group(0.0, 0.0, tuple(counts), (float("inf"),))


class Slot(Protocol):
    """One task's share of a cache."""

    @property
    def missing(self) -> Sequence[Group]:
        """What the task has to compute."""

    def load(self) -> dict[Cell, Array]:
        """The rest, and those too if an earlier attempt at the task has saved them."""

    def save(self, computed: Sequence[Array]) -> None:
        """Keep the missing items, given in the order of their cells."""


class Cache(Protocol):
    def has(self, kind: str) -> bool:
        """Whether it holds any item of this kind."""

    def slots(self, kind: str, shape: tuple[int, ...], tasks: Sequence[Sequence[Group]]) -> Sequence[Slot]:
        """A slot for each task, which wants items of this kind and shape for its groups."""


class Uncached(NamedTuple):
    """The slot of a task that computes everything and keeps nothing."""

    missing: Sequence[Group]

    def load(self) -> dict[Cell, Array]:
        return {}

    def save(self, computed: Sequence[Array]) -> None:
        pass
