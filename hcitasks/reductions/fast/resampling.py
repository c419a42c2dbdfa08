"""This module takes magnified frames to some pixels of a residual, with the cubic spline itself.

Frames are summed into groups: one for the mean, one for each time for the median, or one for each channel.
Shrinking a frame keeps each source's flux, so its values are multiplied by the square of its magnification.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from ...imaging.interpolation import Spline, whole_field
from ...imaging.magnification import magnifier, rotated_offsets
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
        n_channels = len(self.factors)
        n_times = len(scene.angles)
        #: The weight (channel, time, group) of each frame in each group's sum.
        self.mix: Array
        if by_channel:
            self.mix = np.eye(n_channels)[:, None] * np.ones((n_times, 1))
        elif scene.reduction.combine == "median":
            self.mix = scene.band.weights[:, None, None] * np.eye(n_times)
        else:
            self.mix = scene.band.weights[:, None, None] * np.ones((n_times, 1))
        self.n_groups = self.mix.shape[-1]

    @cached_property
    def offsets(self) -> Array:
        """Return the complex offset (time, pixel) from the star at which each pixel lies in an unmagnified frame."""
        return rotated_offsets(self.scene.side, self.pixels, self.scene.angles)

    @cached_property
    def _total_weights(self) -> Array:
        """Return the summed weight (group, pixel) of the frames that have data at each pixel."""
        if self.n_groups == 1 and not self.by_channel:
            return self.scene.coverage.ravel()[None, self.pixels] * len(self.scene.angles)
        of_channels = []
        for channel, mix in enumerate(self.mix):
            _, _, has_data = self.scene.places(channel, self.offsets)
            of_channels.append(mix.T @ has_data)
        return np.sum(of_channels, axis=0)

    def finished(self, sums: Array) -> Array:
        """Convert sums (group, pixel, ...) to residuals (..., pixel), or by channel to (..., channel, pixel)."""
        weights = np.where(self._total_weights > 0, self._total_weights, np.nan)
        means = np.moveaxis(sums, (0, 1), (-2, -1)) / weights  # (..., group, pixel)
        if self.by_channel:
            return means
        # The median is over the groups. The mean has one group, which the median leaves as it is.
        return median_of_rows(np.ascontiguousarray(means.swapaxes(-1, -2)))

    def of_frames(self, channels: Iterable[Array]) -> Array:
        """Return the sums (group, pixel, cube) of some cubes, given for each channel as float32 (time, cube, y, x)."""
        scene = self.scene
        total = None
        for channel, frames in enumerate(channels):
            n_cubes = frames.shape[1]
            if total is None:
                total = np.zeros((self.n_groups, len(self.pixels), n_cubes))
            for images, offsets, mix in zip(frames, self.offsets, self.mix[channel], strict=True):
                x, y, has_data = scene.places(channel, offsets)
                spline = Spline(images.reshape(n_cubes, -1), whole_field(scene.side))
                values = spline.at(x[has_data] + 1j * y[has_data])
                group = mix.argmax()  # a frame has weight in only one group
                total[group, has_data] += mix[group] * self.factors[channel] ** 2 * values
        assert total is not None
        return total

    def of_mixture(self, parts: Sequence[tuple[Spline, Array]]) -> Array:
        """Return the sums (group, pixel, cube) of cubes whose frames are weighted sums of a few images.

        Each of ``parts`` is the spline of some images, and their weights (channel, time, image, cube). The frames are
        never formed: the images are sampled where each frame is read, and the samples are weighted.
        """
        _, first_weights = parts[0]
        _, n_times, n_images, n_cubes = first_weights.shape
        total = np.zeros((self.n_groups, len(self.pixels), n_cubes))
        bytes_per_pixel = 4 * n_times * n_images
        step = max(_SAMPLE_BYTES // bytes_per_pixel, 32)
        weighted_channels = np.flatnonzero(self.mix.any(axis=(1, 2)))
        for channel in weighted_channels.tolist():
            x, y, has_data = self.scene.places(channel, self.offsets)  # each (time, pixel)
            mix = (self.mix[channel].T * self.factors[channel] ** 2).astype(np.float32)  # (group, time)
            for start in range(0, len(self.pixels), step):
                batch = slice(start, start + step)
                positions = x.T[batch] + 1j * y.T[batch]
                for spline, weights in parts:
                    reached, samples = spline.near(positions)  # the samples are (pixel, time, image)
                    pixels = start + reached
                    samples *= has_data.T[pixels, :, None]
                    frames = samples.swapaxes(0, 1) @ weights[channel]  # (time, pixel, cube)
                    total[:, pixels] += np.tensordot(mix, frames, 1)
        return total


def shrunk(scene: MagnifiedScene, channels: Iterable[Array]) -> Array:
    """Shrink magnified channels (time, y, x) back, and return their weighted sum (time, pixel), not derotated."""
    band = scene.band
    star_x, star_y = scene.star
    total = np.zeros(())
    for frames, factor, weight, good in zip(channels, band.magnifications, band.weights, scene.good, strict=True):
        along_x = magnifier(scene.side, star_x, 1 / factor)
        along_y = magnifier(scene.side, star_y, 1 / factor)
        total = total + weight * good * (along_y @ frames @ along_x.T)
    return total.reshape(len(total), -1)
