"""Any algorithm can take the route in this module: inject, subtract, derotate every frame, and combine."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..types import Array
from .algorithm import Reducer
from .scene import Scene

#: Takes frames as (frame, pixel) and ascending counts, and yields the residual frames for each count.
Subtract = Callable[[Array, Sequence[int]], Iterator[Array]]


class Framewise(Reducer):
    """Framewise subtracts the star from the whole cube anew for each planet, and derotates every frame."""

    def __init__(self, scene: Scene, cube: Array, subtract: Subtract) -> None:
        self.scene = scene
        self.subtract = subtract
        self.data = scene.filter.matrix(cube)

    def residual_frames(self, cube: Array, chosen: Array, counts: Sequence[int]) -> Iterator[Array]:
        return (frames[chosen] for frames in self.subtract(self.data, counts))


class Direct(Framewise):
    """Direct is the textbook computation, one planet and count at a time, to which the fast engine is held."""

    def reduce(self, separation: float, position_angle: float, fluxes: Sequence[float], counts: Sequence[int]) -> Array:
        planet = self.scene.injector.planet(separation, position_angle)
        residuals = [[self.combiner.combine(r) for r in self.subtract(self.data + f * planet, counts)] for f in fluxes]
        return np.array(residuals).swapaxes(0, 1)


class Batched(Framewise):
    """Batched gives the direct numbers, but shares each frame's derotation weights between planets and counts."""

    def reduce(self, separation: float, position_angle: float, fluxes: Sequence[float], counts: Sequence[int]) -> Array:
        planet = self.scene.injector.planet(separation, position_angle)
        source = (frames for flux in fluxes for frames in self.subtract(self.data + flux * planet, counts))
        return self.combiner.combine_planets(source, fluxes, counts)
