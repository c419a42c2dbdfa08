"""ASDI is PCA of all channels together, once each is magnified so that their speckles lie on each other."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..imaging.derotation import spread_over_angles
from ..imaging.magnification import hole_shares, magnify, turned_offsets
from ..types import Array
from .algorithm import ChannelResiduals, Reducer, reduce_for_angles
from .band_scene import MagnifiedScene
from .cost import GRAM_SECONDS, Size, Work, as_textbook_pca
from .fast.fast_asdi import FastAsdi
from .fast.resampling import Resampling, shrunk
from .framewise import Subtract
from .scene import Reduction


class DirectAsdi(Reducer):
    """DirectAsdi computes ASDI by its definition, one planet and count at a time."""

    scene: MagnifiedScene

    def __init__(self, scene: MagnifiedScene, cube: Array, subtract: Subtract) -> None:
        self.scene, self.subtract = scene, subtract
        self.factors = scene.band.magnifications
        data = self._magnified(scene.filter.matrix(cube))
        present = self._magnified(scene.used[:, None] * self.factors[:, None, None, None] ** 2)
        self.holes = hole_shares(*(a.mean(axis=1).reshape(len(a), -1) for a in (data, present))).reshape(present.shape)
        self.data = self._filled(data)

    def _filled(self, frames: Array) -> Array:
        """Fill the masked pixels of magnified frames (channel, time, y, x) from the channels' mean frames."""
        return frames + self.holes * frames.mean(axis=1).sum(axis=0)

    def _magnified(self, matrix: Array) -> Array:
        """Magnify frames (channel, time, pixel) about the star, and return them as (channel, time, y, x)."""
        frames = matrix.reshape(*matrix.shape[:2], self.scene.side, self.scene.side)
        return np.array([magnify(own, self.scene.star, s) for own, s in zip(frames, self.factors, strict=True)])

    def _subtracted(self, data: Array, counts: Sequence[int]) -> Iterator[Array]:
        return (frames.reshape(data.shape) for frames in self.subtract(data.reshape(-1, data[0, 0].size), counts))

    def _combined(self, frames: Array, onto: Resampling) -> Array:
        """Shrink and derotate frames (channel, time, y, x) in one step, and combine them on the pixels of ``onto``."""
        offsets = turned_offsets(self.scene.side, onto.pixels, self.scene.angles)
        total = np.zeros(())
        for c, factor in enumerate(self.factors):
            x, y, seen = self.scene.places(c, offsets)
            turned = [ndimage.map_coordinates(f, [y[t], x[t]], order=3, mode="mirror") for t, f in enumerate(frames[c])]
            total = total + onto.mix[c].T @ (np.array(turned) * factor**2 * seen)
        return onto.finished(total)

    def reduce(self, separation: float, position_angle: float, fluxes: Sequence[float], counts: Sequence[int]) -> Array:
        planet = self._filled(self._magnified(self.scene.injector.planet(separation, position_angle)))
        onto = Resampling(self.scene, np.flatnonzero(self.scene.valid))
        residuals = [
            [self._combined(r, onto) for r in self._subtracted(self.data + f * planet, counts)] for f in fluxes
        ]
        return self.scene.images(np.array(residuals).swapaxes(0, 1), rescale=False)

    def by_channel(self, pixels: Array, count: int) -> ChannelResiduals:
        onto = Resampling(self.scene, pixels, by_channel=True)

        def residuals(separation: float, position_angle: float, fluxes: Array) -> Array:
            planet = self._magnified(self.scene.injector.planet(separation, position_angle))
            cubes = (self.data + self._filled(spectrum[:, None, None, None] * planet) for spectrum in fluxes)
            return np.array([self._combined(next(self._subtracted(cube, [count])), onto) for cube in cubes])

        return residuals

    def residuals_for_angles(self, cube: Array, angle_sets: Array, counts: Sequence[int]) -> Array:
        return reduce_for_angles(self, angle_sets, counts)

    def residual_frames(self, cube: Array, chosen: Array, counts: Sequence[int]) -> Iterator[Array]:
        return (shrunk(self.scene, frames[:, chosen]) for frames in self._subtracted(self.data, counts))


def prepare(
    subtract: Subtract, scene: MagnifiedScene, cube: Array, counts: Sequence[int], reference: Array | None
) -> Reducer:
    """Make either engine ready. ``subtract`` is the definition of PCA, which the direct one applies."""
    return DirectAsdi(scene, cube, subtract) if scene.reduction.engine == "direct" else FastAsdi(scene, cube, counts)


def cost(size: Size, reduction: Reduction) -> Work:
    """Estimate the work on the frames of all channels. Each price is in seconds, and fitted as cost.py says."""
    if reduction.engine == "direct":
        return as_textbook_pca(size, reduction)
    magnifying = 8e-8 * size.samples
    decomposing = GRAM_SECONDS * size.samples * size.frames + 3e-10 * size.frames**3
    stamps, passes = 5e-5 * size.frames, 1.1e-9 * size.samples  # a planet's own frames, and the solver's over the cube
    median = 1e-7 * size.frames * (size.ring or size.pixels) * (reduction.combine == "median")
    return Work(
        memory=1e8 + 16 * size.samples + 32 * size.frames**2,  # grids; four float32 cubes; the Gram matrix's vectors
        setup=magnifying + decomposing,
        per_planet=5e-3 + (stamps + passes) * (1 if size.ring else 1.5) + median,
        planet_free=5e-7 * size.samples,  # every frame is shrunk and derotated
    )


def of_some_frames(scene: MagnifiedScene, cube: Array) -> Reducer:
    """Return a quick reduction of 8 frames in which even the brightest source keeps its shape.

    Its one count is 0, which subtracts the mean frame alone. It needs no field rotation, since a source moves
    against the speckles with wavelength.
    """
    chosen = spread_over_angles(scene.angles, 8)
    plain = replace(scene.of_frames(chosen), reduction=replace(scene.reduction, combine="mean"))
    return FastAsdi(plain, cube[:, chosen], [0])
