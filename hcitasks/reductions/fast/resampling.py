"""This module takes magnified frames to some pixels of a residual, with the cubic spline itself.

Frames are summed into groups: one for the mean, one for each time for the median, or one for each channel.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from ...imaging.interpolation import Spline, whole_field
from ...imaging.magnification import magnifier, turned_offsets
from ...imaging.medians import median_of_rows
from ...types import Array
from ..band_scene import MagnifiedScene

_SAMPLE_BYTES = 2**22  # of one step's samples, which should stay in the cache


class Resampling:
    """A Resampling shrinks and derotates magnified frames onto some flat pixels of a residual, and sums them."""

    def __init__(self, scene: MagnifiedScene, pixels: Array, *, by_channel: bool = False) -> None:
        self.scene = scene
        self.pixels = pixels
        self.by_channel = by_channel
        self.factors = scene.band.magnifications
        channels, times = len(self.factors), len(scene.angles)
        within = np.eye(times) if scene.reduction.combine == "median" and not by_channel else np.ones((times, 1))
        #: The weight (channel, time, group) of each frame in each group's sum.
        self.mix = (np.eye(channels) if by_channel else scene.band.weights[:, None])[:, None] * within

    @cached_property
    def offsets(self) -> Array:
        """Return the complex offset (time, pixel) from the star at which each pixel lies in an unmagnified frame."""
        return turned_offsets(self.scene.side, self.pixels, self.scene.angles)

    @cached_property
    def _seen(self) -> Array:
        """Return the summed weight (group, pixel) of the frames that have data at each pixel."""
        if self.mix.shape[2] == 1 and not self.by_channel:
            return self.scene.coverage.ravel()[None, self.pixels] * len(self.scene.angles)
        return np.sum([mix.T @ self.scene.places(c, self.offsets)[2] for c, mix in enumerate(self.mix)], axis=0)

    def finished(self, sums: Array) -> Array:
        """Turn sums (group, pixel, ...) into residuals (..., pixel), or by channel into (..., channel, pixel)."""
        means = np.moveaxis(sums, (0, 1), (-2, -1)) / np.where(self._seen > 0, self._seen, np.nan)
        # The mean has one group, which the median leaves as it is.
        return means if self.by_channel else median_of_rows(np.ascontiguousarray(means.swapaxes(-1, -2)))

    def of_frames(self, channels: Iterable[Array]) -> Array:
        """Return the sums (group, pixel, cube) of some cubes, given for each channel as float32 (time, cube, y, x)."""
        scene, total = self.scene, None
        for c, frames in enumerate(channels):
            total = np.zeros((self.mix.shape[2], len(self.pixels), frames.shape[1])) if total is None else total
            for images, offsets, mix in zip(frames, self.offsets, self.mix[c], strict=True):
                x, y, seen = scene.places(c, offsets)
                values = Spline(images.reshape(len(images), -1), whole_field(scene.side)).at(x[seen] + 1j * y[seen])
                # A frame belongs to one group. Shrinking it keeps a source's flux, hence the factor squared.
                total[mix.argmax(), seen] += mix.max() * self.factors[c] ** 2 * values
        assert total is not None
        return total

    def of_mixture(self, parts: Sequence[tuple[Spline, Array]]) -> Array:
        """Return the sums (group, pixel, cube) of cubes whose frames are weighted sums of a few images.

        Each of ``parts`` is the spline of some images, and their weights (channel, time, image, cube).
        """
        times, images, cubes = parts[0][1].shape[1:]
        total = np.zeros((self.mix.shape[2], len(self.pixels), cubes))
        step = max(_SAMPLE_BYTES // (4 * times * images), 32)
        for c in np.flatnonzero(self.mix.any(axis=(1, 2))).tolist():
            x, y, seen = (values.T for values in self.scene.places(c, self.offsets))
            mix = (self.mix[c].T * self.factors[c] ** 2).astype(np.float32)
            for start in range(0, len(self.pixels), step):
                places = x[start : start + step] + 1j * y[start : start + step]
                for spline, weights in parts:
                    reached, samples = spline.near(places)
                    samples *= seen[start + reached, :, None]
                    total[:, start + reached] += np.tensordot(mix, samples.swapaxes(0, 1) @ weights[c], 1)
        return total


def shrunk(scene: MagnifiedScene, channels: Iterable[Array]) -> Array:
    """Shrink magnified channels (time, y, x) back, and return their weighted sum (time, pixel), not derotated."""
    total = np.zeros(())
    for frames, factor, weight, good in zip(
        channels, scene.band.magnifications, scene.band.weights, scene.good, strict=True
    ):
        x, y = (magnifier(scene.side, centre, 1 / factor) for centre in scene.star)
        total = total + weight * good * (y @ frames @ x.T)
    return total.reshape(len(total), -1)
