"""This module reduces each wavelength channel by itself, and averages the residuals."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..types import Array
from .algorithm import ChannelResiduals, Prepare, Reducer
from .band_scene import BandScene


class ByChannel(Reducer):
    """ByChannel merges the residuals of ``reducers``, which has one for each channel with a weight, by its index."""

    scene: BandScene

    def __init__(self, scene: BandScene, reducers: dict[int, Reducer]) -> None:
        self.scene = scene
        self.reducers = reducers

    def reduce(
        self, separation: float, position_angle: float, fluxes: Sequence[float], components: Sequence[int]
    ) -> Array:
        reducers = self.reducers.values()
        residuals = (reducer.reduce(separation, position_angle, fluxes, components) for reducer in reducers)
        return self.scene.merged(residuals)

    def reduce_on(
        self,
        pixels: Array,
        separation: float,
        angles: Sequence[float],
        fluxes: Sequence[float],
        components: Sequence[int],
    ) -> Array:
        reducers = self.reducers.values()
        residuals = (reducer.reduce_on(pixels, separation, angles, fluxes, components) for reducer in reducers)
        return self.scene.merged(residuals, pixels)

    def residuals_for_angles(self, cube: Array, angle_sets: Array, components: Sequence[int]) -> Array:
        residuals = (
            reducer.residuals_for_angles(cube[channel], angle_sets, components)
            for channel, reducer in self.reducers.items()
        )
        return self.scene.merged(residuals)

    def by_channel(self, pixels: Array, n_components: int) -> ChannelResiduals:
        def residuals(separation: float, position_angle: float, fluxes: Array) -> Array:
            """Return residuals (planet, channel, pixel) for fake planets with ``fluxes`` (planet, channel)."""
            by_planet = np.full((*fluxes.shape, len(pixels)), np.nan)
            for channel, reducer in self.reducers.items():
                # Planets often differ in one channel only, so each distinct flux is reduced once.
                distinct, flux_of_planet = np.unique(fluxes[:, channel], return_inverse=True)
                reduced = reducer.reduce_on(pixels, separation, [position_angle], distinct.tolist(), [n_components])
                by_planet[:, channel] = reduced.reshape(len(distinct), -1)[flux_of_planet]
            return by_planet

        return residuals

    def flux_exponent(self, n_components: int) -> float:
        any_reducer = next(iter(self.reducers.values()))  # all channels have the same algorithm
        return any_reducer.flux_exponent(n_components)

    def residual_frames(self, cube: Array, chosen: Array, components: Sequence[int]) -> Iterator[Array]:
        """Yield the weighted mean over the channels of their residual frames, for each of ``components``."""
        totals: dict[int, Array] = {}  # it stays empty if the algorithm does not show its frames
        for channel, reducer in self.reducers.items():
            weight = self.scene.band.weights[channel]
            for i, frames in enumerate(reducer.residual_frames(cube[channel], chosen, components)):
                totals[i] = totals.get(i, 0) + weight * frames
        return iter(totals.values())


def each_channel(
    prepare: Prepare, scene: BandScene, cube: Array, components: Sequence[int], reference: Array | None
) -> Reducer:
    """Prepare an algorithm for each channel in which the planets have light."""
    if not scene.is_spectral:
        (only_channel,) = scene.channels
        return prepare(only_channel, cube, components, reference)
    reducers = {}
    for channel in np.flatnonzero(scene.band.weights).tolist():
        channel_reference = None if reference is None else reference[channel]
        reducers[channel] = prepare(scene.channels[channel], cube[channel], components, channel_reference)
    return ByChannel(scene, reducers)
