"""Any algorithm can take the route in this module: inject, subtract, derotate every frame, and combine."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..types import Array
from .algorithm import Reducer
from .scene import Scene

#: Takes frames (frame, pixel) and ascending numbers of components, and yields the residual frames for each number.
Subtract = Callable[[Array, Sequence[int]], Iterator[Array]]


class FramewiseReducer(Reducer):
    """A FramewiseReducer holds a cube, and subtracts the star from all of it anew for each fake planet."""

    def __init__(self, scene: Scene, cube: Array, subtract: Subtract) -> None:
        self.scene = scene
        self.subtract = subtract
        self.data = scene.filter.matrix(cube)

    def planet_frames(
        self, separation: float, position_angle: float, fluxes: Sequence[float], components: Sequence[int]
    ) -> Iterator[Array]:
        """Yield the residual frames with a fake planet for each flux, and within a flux for each of ``components``."""
        planet = self.scene.injector.planet(separation, position_angle)
        for flux in fluxes:
            yield from self.subtract(self.data + flux * planet, components)

    def residual_frames(self, cube: Array, chosen: Array, components: Sequence[int]) -> Iterator[Array]:
        return (frames[chosen] for frames in self.subtract(self.data, components))


class Direct(FramewiseReducer):
    """Direct is the textbook computation, one residual at a time, against which the fast engine is tested."""

    def reduce(
        self, separation: float, position_angle: float, fluxes: Sequence[float], components: Sequence[int]
    ) -> Array:
        side = self.scene.side
        source = self.planet_frames(separation, position_angle, fluxes, components)
        residuals = np.array([self.combiner.combine(frames) for frames in source])
        return residuals.reshape(len(fluxes), -1, side, side).swapaxes(0, 1)


class Batched(FramewiseReducer):
    """Batched gives the numbers of `Direct`, but computes each frame's derotation weights once for many residuals."""

    def reduce(
        self, separation: float, position_angle: float, fluxes: Sequence[float], components: Sequence[int]
    ) -> Array:
        source = self.planet_frames(separation, position_angle, fluxes, components)
        return self.combiner.combine_planets(source, fluxes, components)
