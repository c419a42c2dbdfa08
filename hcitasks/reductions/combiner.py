"""A combiner derotates residual frames, and takes their mean or median. Frames are given as (frame, flat pixel)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..imaging.derotation import derotate, derotate_many
from ..imaging.medians import median_of_rows
from ..types import Array
from .scene import Scene

_BATCH_BYTES = 2**29  # of residual frames derotated together; more reuses the weights further, and takes more memory


@dataclass
class Combiner:
    """A Combiner derotates residual frames by the angles of its scene, and combines them into residuals."""

    scene: Scene

    def combine(self, frames: Array) -> Array:
        """Derotate one cube of residual frames with SciPy's spline, and return their mean or median (y, x)."""
        scene = self.scene
        images = frames.reshape(-1, scene.side, scene.side)
        derotated = derotate(images, scene.angles, scene.star, scene.valid)
        if scene.reduction.combine == "mean":
            return scene.images(derotated.mean(axis=0))
        return self._median(np.ascontiguousarray(derotated.T))

    def combine_all(self, source: Iterator[Array], n_cubes: int) -> Array:
        """Derotate and combine the next ``n_cubes`` cubes of residual frames from ``source``, into (cube, y, x).

        It uses the compiled spline, and computes each frame's weights once for a whole batch of cubes.
        """
        n_frames = len(self.scene.angles)
        n_pixels = self.scene.side**2
        total_bytes = 4 * n_cubes * n_frames * n_pixels
        n_batches = min(math.ceil(total_bytes / _BATCH_BYTES), n_cubes)
        residuals = []
        for batch in np.array_split(np.arange(n_cubes), n_batches):
            cubes = np.empty((n_frames, len(batch), n_pixels), np.float32)
            for i in range(len(batch)):
                cubes[:, i] = next(source)
            residuals.append(self._combine_batch(cubes))
        return np.concatenate(residuals)

    def combine_planets(self, source: Iterator[Array], fluxes: Sequence[float], components: Sequence[int]) -> Array:
        """Return residuals (n_components, flux, y, x). ``source`` yields all ``components`` of each flux in turn."""
        side = self.scene.side
        residuals = self.combine_all(source, len(fluxes) * len(components))
        return residuals.reshape(len(fluxes), len(components), side, side).swapaxes(0, 1)

    def _combine_batch(self, cubes: Array) -> Array:
        """Derotate and combine float32 cubes (frame, cube, pixel) into (cube, y, x). The median overwrites them."""
        scene = self.scene
        n_frames, n_cubes, _ = cubes.shape
        n_valid = int(np.count_nonzero(scene.valid))
        derotated = derotate_many(cubes, scene.angles, scene.star, scene.valid)  # yields (valid pixel, cube)
        if scene.reduction.combine == "mean":
            total = sum(derotated, np.zeros((n_valid, n_cubes)))
            return scene.images(total.T / n_frames)
        for t, frame in enumerate(derotated):
            cubes[t, :, :n_valid] = frame.T  # a frame's memory is free once it is derotated
        medians = [self._median(np.ascontiguousarray(cubes[:, i, :n_valid].T)) for i in range(n_cubes)]
        return np.array(medians)

    def _median(self, derotated: Array) -> Array:
        """Return the median image of derotated frames (valid pixel, frame), without the samples that hold no data."""
        if not self.scene.good.all():
            derotated[..., self._without_data] = np.nan
        return self.scene.images(median_of_rows(derotated), rescale=False)

    @cached_property
    def _without_data(self) -> Array:
        """Return the mask (valid pixel, frame) of the derotated samples that come mostly from pixels without data."""
        scene = self.scene
        good = np.broadcast_to(scene.good.astype(float), (len(scene.angles), *scene.good.shape))
        good_fraction = derotate(good, scene.angles, scene.star, scene.valid)
        return good_fraction.T < 0.5
