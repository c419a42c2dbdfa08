"""This module reduces each wavelength channel by itself, and averages the residuals."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..types import Array
from .algorithm import ChannelResiduals, Prepare, Reducer
from .band_scene import BandScene


class ByChannel(Reducer):
    """ByChannel merges the residuals of ``parts``, which has a reducer for each channel with a weight."""

    scene: BandScene

    def __init__(self, scene: BandScene, parts: dict[int, Reducer]) -> None:
        self.scene = scene
        self.parts = parts

    def reduce(self, separation: float, position_angle: float, fluxes: Sequence[float], counts: Sequence[int]) -> Array:
        return self.scene.merged(
            part.reduce(separation, position_angle, fluxes, counts) for part in self.parts.values()
        )

    def reduce_on(
        self, pixels: Array, separation: float, angles: Sequence[float], fluxes: Sequence[float], counts: Sequence[int]
    ) -> Array:
        residuals = (part.reduce_on(pixels, separation, angles, fluxes, counts) for part in self.parts.values())
        return self.scene.merged(residuals, pixels)

    def by_channel(self, pixels: Array, count: int) -> ChannelResiduals:
        def residuals(separation: float, position_angle: float, fluxes: Array) -> Array:
            out = np.full((*fluxes.shape, len(pixels)), np.nan)
            for c, part in self.parts.items():
                distinct, index = np.unique(fluxes[:, c], return_inverse=True)
                reduced = part.reduce_on(pixels, separation, [position_angle], distinct.tolist(), [count])
                out[:, c] = reduced[0, 0, index]
            return out

        return residuals

    def residuals_for_angles(self, cube: Array, angle_sets: Array, counts: Sequence[int]) -> Array:
        parts = self.parts.items()
        return self.scene.merged(part.residuals_for_angles(cube[c], angle_sets, counts) for c, part in parts)

    def flux_exponent(self, count: int) -> float:
        return next(iter(self.parts.values())).flux_exponent(count)

    def residual_frames(self, cube: Array, chosen: Array, counts: Sequence[int]) -> Iterator[Array]:
        totals: dict[int, Array] = {}
        for c, part in self.parts.items():
            for i, frames in enumerate(part.residual_frames(cube[c], chosen, counts)):
                totals[i] = totals.get(i, 0) + self.scene.band.weights[c] * frames
        return iter(totals.values())


def each_channel(
    prepare: Prepare, scene: BandScene, cube: Array, counts: Sequence[int], reference: Array | None
) -> Reducer:
    """Prepare an algorithm for each channel in which the planets have light."""
    if not scene.is_spectral:
        return prepare(scene.channels[0], cube, counts, reference)
    parts = {
        c: prepare(scene.channels[c], cube[c], counts, None if reference is None else reference[c])
        for c in np.flatnonzero(scene.band.weights).tolist()
    }
    return ByChannel(scene, parts)
