"""A combiner derotates residual frames, and takes their mean or median."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..imaging.derotation import derotate, derotate_many
from ..imaging.medians import median_of_rows
from ..types import Array
from .scene import Scene

_BATCH_BYTES = 2**29  # of residual frames derotated together; more shares the weights further, and takes more memory


@dataclass
class Combiner:
    """A Combiner derotates residual frames by the angles of its scene, and combines them into residuals."""

    scene: Scene

    def combine(self, frames: Array) -> Array:
        """Derotate residual frames (frame, pixel), and return their mean or median as a residual (y, x)."""
        scene = self.scene
        turned = derotate(frames.reshape(-1, scene.side, scene.side), scene.angles, scene.star, scene.valid)
        if scene.reduction.combine == "mean":
            return scene.images(turned.mean(axis=0))
        return self._median(np.ascontiguousarray(turned.T))

    def _median(self, turned: Array) -> Array:
        """Return the median image of derotated frames (..., pixel, frame), without the samples that hold no data."""
        scene = self.scene
        if not scene.good.all():
            turned[..., self._unseen] = np.nan
        return scene.images(median_of_rows(turned), rescale=False)

    @cached_property
    def _unseen(self) -> Array:
        """Return the mask (valid pixel, frame) of the derotated samples that come mostly from pixels without data."""
        scene = self.scene
        good = np.broadcast_to(scene.good.astype(float), (len(scene.angles), *scene.good.shape))
        return derotate(good, scene.angles, scene.star, scene.valid).T < 0.5

    def _combine_many(self, cubes: Array) -> Array:
        """Derotate and combine float32 cubes (frame, cube, pixel) into (cube, y, x). The median overwrites them."""
        scene = self.scene
        frames = derotate_many(cubes, scene.angles, scene.star, scene.valid)
        pixels = int(np.count_nonzero(scene.valid))
        if scene.reduction.combine == "mean":
            return scene.images(sum(frames, np.zeros((pixels, cubes.shape[1]))).T / len(cubes))
        for t, turned in enumerate(frames):
            cubes[t, :, :pixels] = turned.T  # its place is free once a frame is derotated
        return np.array([self._median(np.ascontiguousarray(cube.T)) for cube in cubes[..., :pixels].swapaxes(0, 1)])

    def combine_all(self, source: Iterator[Array], count: int) -> Array:
        """Derotate and combine the next ``count`` sets of residual frames from ``source``, into (set, y, x)."""
        frames = len(self.scene.angles)
        pixels = self.scene.side**2
        out = []
        for batch in np.array_split(np.arange(count), min(-(-4 * count * frames * pixels // _BATCH_BYTES), count)):
            cubes = np.empty((frames, len(batch), pixels), np.float32)
            for i in range(len(batch)):
                cubes[:, i] = next(source)
            out.append(self._combine_many(cubes))
        return np.concatenate(out)

    def combine_planets(self, source: Iterator[Array], fluxes: Sequence[float], counts: Sequence[int]) -> Array:
        """Combine residual frames, given for each flux and within it for each count, into (count, flux, y, x)."""
        residuals = self.combine_all(source, len(fluxes) * len(counts))
        return residuals.reshape(len(fluxes), len(counts), *residuals.shape[1:]).swapaxes(0, 1)
