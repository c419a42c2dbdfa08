"""ASDI is PCA of all channels together, once each is magnified so that their speckles lie on each other.

A hole is a masked or missing pixel. Magnified, it lies elsewhere in each channel, so it is filled from the others.
Separations are in px and angles in degrees. ``components`` lists numbers of components.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..imaging.derotation import spread_over_angles
from ..imaging.magnification import hole_fractions, magnify, rotated_offsets
from ..types import Array
from .algorithm import ChannelResiduals, Reducer, reduce_for_angles
from .band_scene import MagnifiedScene
from .cost import GRAM_SECONDS, Size, Work, as_textbook_pca
from .fast.fast_asdi import FastAsdi
from .fast.resampling import Resampling, shrunk
from .framewise import Subtract
from .scene import Reduction

_QUICK_FRAMES = 8  # of each channel in `of_some_frames`; a judgement of what is quick


class DirectAsdi(Reducer):
    """DirectAsdi computes ASDI by its definition, one residual at a time."""

    scene: MagnifiedScene

    def __init__(self, scene: MagnifiedScene, cube: Array, subtract: Subtract) -> None:
        """Magnify a cube (channel, time, y, x). ``subtract`` is the definition of PCA."""
        self.scene = scene
        self.subtract = subtract
        self.magnifications = scene.band.magnifications
        n_channels = len(cube)
        data = self._magnified(scene.filter.matrix(cube))
        # Magnifying conserves flux, so the mask is scaled by the area to give the fraction of a pixel that has data.
        areas = self.magnifications[:, None, None, None] ** 2
        present = self._magnified(scene.used[:, None] * areas)
        mean_frames = data.mean(axis=1).reshape(n_channels, -1)
        present_fractions = present.mean(axis=1).reshape(n_channels, -1)
        #: The fraction (channel, 1, y, x) of the summed mean frames with which each pixel is filled.
        self.fill_fractions = hole_fractions(mean_frames, present_fractions).reshape(present.shape)
        self.data = self._filled(data)

    def _filled(self, frames: Array) -> Array:
        """Fill the holes of magnified frames (channel, time, y, x) from the channels' mean frames."""
        return frames + self.fill_fractions * frames.mean(axis=1).sum(axis=0)

    def _magnified(self, matrix: Array) -> Array:
        """Magnify frames (channel, time, pixel) about the star, and return them as (channel, time, y, x)."""
        n_channels, n_times, *_ = matrix.shape
        cube = matrix.reshape(n_channels, n_times, self.scene.side, self.scene.side)
        channels = zip(cube, self.magnifications, strict=True)
        return np.array([magnify(frames, self.scene.star, magnification) for frames, magnification in channels])

    def _subtracted(self, cube: Array, components: Sequence[int]) -> Iterator[Array]:
        """Yield the residual frames of a magnified cube (channel, time, y, x), by one PCA of all its frames."""
        for frames in self.subtract(cube.reshape(-1, self.scene.side**2), components):
            yield frames.reshape(cube.shape)

    def _combined(self, cube: Array, resampling: Resampling) -> Array:
        """Shrink and derotate frames (channel, time, y, x) in one step, and combine them as ``resampling`` says."""
        offsets = rotated_offsets(self.scene.side, resampling.pixels, self.scene.angles)
        total = np.zeros(())
        for channel, magnification in enumerate(self.magnifications):
            x, y, has_data = self.scene.places(channel, offsets)  # each (time, pixel)
            derotated = [
                ndimage.map_coordinates(frame, [y[t], x[t]], order=3, mode="mirror")
                for t, frame in enumerate(cube[channel])
            ]
            shrunk_fluxes = np.array(derotated) * magnification**2 * has_data
            total = total + resampling.mix[channel].T @ shrunk_fluxes
        return resampling.finished(total)

    def reduce(
        self, separation: float, position_angle: float, fluxes: Sequence[float], components: Sequence[int]
    ) -> Array:
        planet = self._filled(self._magnified(self.scene.injector.planet(separation, position_angle)))
        resampling = Resampling(self.scene, np.flatnonzero(self.scene.valid))
        residuals = []
        for flux in fluxes:
            cubes = self._subtracted(self.data + flux * planet, components)
            residuals.append([self._combined(cube, resampling) for cube in cubes])
        return self.scene.images(np.array(residuals).swapaxes(0, 1), rescale=False)

    def by_channel(self, pixels: Array, n_components: int) -> ChannelResiduals:
        resampling = Resampling(self.scene, pixels, by_channel=True)

        def residuals(separation: float, position_angle: float, fluxes: Array) -> Array:
            """Return residuals (planet, channel, pixel) for fake planets with ``fluxes`` (planet, channel)."""
            unit_planet = self._magnified(self.scene.injector.planet(separation, position_angle))
            by_planet = []
            for spectrum in fluxes:
                cube = self.data + self._filled(spectrum[:, None, None, None] * unit_planet)
                (residual_frames,) = self._subtracted(cube, [n_components])
                by_planet.append(self._combined(residual_frames, resampling))
            return np.array(by_planet)

        return residuals

    def residuals_for_angles(self, cube: Array, angle_sets: Array, components: Sequence[int]) -> Array:
        return reduce_for_angles(self, angle_sets, components)

    def residual_frames(self, cube: Array, chosen: Array, components: Sequence[int]) -> Iterator[Array]:
        return (shrunk(self.scene, frames[:, chosen]) for frames in self._subtracted(self.data, components))


def prepare(
    subtract: Subtract, scene: MagnifiedScene, cube: Array, components: Sequence[int], reference: Array | None
) -> Reducer:
    """Make either engine ready. ``subtract`` is the definition of PCA, which the direct one applies."""
    if scene.reduction.engine == "direct":
        return DirectAsdi(scene, cube, subtract)
    return FastAsdi(scene, cube, components)


def cost(size: Size, reduction: Reduction) -> Work:
    """Estimate the work on the frames of all channels. Times are in seconds, with factors fitted as cost.py says."""
    if reduction.engine == "direct":
        return as_textbook_pca(size, reduction)
    magnifying = 8e-8 * size.samples
    decomposing = GRAM_SECONDS * size.samples * size.frames + 3e-10 * size.frames**3
    stamps = 5e-5 * size.frames  # for a planet's own frames
    passes = 1.1e-9 * size.samples  # of the solver over the cube
    whole_image_factor = 1 if size.ring else 1.5
    median = 0.0
    if reduction.combine == "median":
        median = 1e-7 * size.frames * (size.ring or size.pixels)
    return Work(
        memory=1e8 + 16 * size.samples + 32 * size.frames**2,  # grids; four float32 cubes; the Gram matrix's vectors
        setup=magnifying + decomposing,
        per_planet=5e-3 + (stamps + passes) * whole_image_factor + median,
        planet_free=5e-7 * size.samples,  # every frame is shrunk and derotated
    )


def of_some_frames(scene: MagnifiedScene, cube: Array) -> Reducer:
    """Return a quick reducer of a few frames, in which even the brightest source keeps its shape.

    It has no components, and so subtracts the mean frame alone. It needs no field rotation, since a source moves
    against the speckles with wavelength.
    """
    chosen = spread_over_angles(scene.angles, _QUICK_FRAMES)
    short_scene = replace(scene.of_frames(chosen), reduction=replace(scene.reduction, combine="mean"))
    return FastAsdi(short_scene, cube[:, chosen], [0])
