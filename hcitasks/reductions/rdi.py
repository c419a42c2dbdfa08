"""Reference-star PCA: the components come from another star's frames, so no rotation is needed.

Nothing is centred. The science frames' mean would hold the planet when the field stands still, and
the reference's mean would not follow a difference in brightness; the first component does.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ..types import Array
from .framewise import Batched, Direct
from .scene import Reducer, Scene


def subtract(components: Array, data: Array, counts: Sequence[int]) -> Iterator[Array]:
    for count in counts:
        yield data - (data @ components[:count].T) @ components[:count]


class Linear(Batched):
    """The components do not see the planet, so a mean residual is exactly linear in its flux."""

    def __init__(self, scene: Scene, cube: Array, components: Array, counts: Sequence[int]) -> None:
        super().__init__(scene, cube, partial(subtract, components))
        self.planet_free = dict(
            zip(counts, self.combine_all(self.subtract(self.data, counts), len(counts)), strict=True)
        )

    def reduce(self, separation: float, position_angle: float, fluxes: Sequence[float], counts: Sequence[int]) -> Array:
        unit = self.combine_all(self.subtract(self.scene.planet(separation, position_angle), counts), len(counts))
        free = np.array([self.planet_free[count] for count in counts])
        return free[:, None] + np.array(fluxes, np.float32)[:, None, None] * unit[:, None]


def prepare(scene: Scene, cube: Array, counts: Sequence[int], reference: Array | None) -> Reducer:
    assert reference is not None
    components = np.linalg.svd(scene.matrix(reference), full_matrices=False)[2][: max(counts)].copy()
    if scene.reduction.engine == "direct":
        return Direct(scene, cube, partial(subtract, components))
    if scene.reduction.combine == "median":
        return Batched(scene, cube, partial(subtract, components))
    return Linear(scene, cube, components, counts)
