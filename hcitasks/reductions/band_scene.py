"""The scene of a whole observation is that of a band of channels. A cube without wavelengths is a band of one."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..imaging.band import Band
from ..imaging.geometry import rotation
from ..imaging.magnification import magnified_positions, rotated_offsets
from ..types import Array
from .filtering import FrameFilter
from .injector import Injector
from .scene import Scene


def band_of_one(psf: Array) -> Band:
    """Return the band of a cube that has no wavelengths."""
    return Band(np.full(1, np.nan), psf[None], np.ones(1))


@dataclass(frozen=True, kw_only=True)
class BandScene(Scene):
    """A BandScene's masks and planets have the channel as their first axis, and its ``psf`` is the whole band's."""

    band: Band

    @property
    def is_spectral(self) -> bool:
        """Say whether the channels have wavelengths. Only then does the cube have a channel axis."""
        return not np.isnan(self.band.wavelengths).any()

    @cached_property
    def channels(self) -> list[Scene]:
        """Return each channel as a scene of its own, whose planets have their part of the spectrum."""
        wavelengths = self.band.wavelengths if self.is_spectral else [None]
        channels = zip(self.good, self.band.planet_psfs, wavelengths, strict=True)
        return [Scene.like(self, good=good, psf=psf, wavelength=wavelength) for good, psf, wavelength in channels]

    @cached_property
    def filter(self) -> FrameFilter:
        return FrameFilter(self.used[:, None], self.reduction.high_pass)

    @cached_property
    def injector(self) -> Injector:
        return Injector(self.band.planet_psfs, self.star, self.angles, self.dimming, self.filter)

    @cached_property
    def coverage(self) -> Array:
        """Return the fraction of the frames that have data at each residual pixel, averaged over the channels."""
        coverages = [channel.coverage * channel.valid for channel in self.channels]
        return np.tensordot(self.band.weights, coverages, 1)

    @property
    def stretch(self) -> float:
        """Return how far a source moves outwards against the speckles, as a fraction of its separation."""
        return 0.0

    @property
    def motion(self) -> float:
        """Return how far a source moves against the speckles in all, as a fraction of its separation."""
        return math.hypot(math.radians(rotation(self.angles)), self.stretch)

    def collapsed(self, cube: Array) -> tuple["BandScene", Array]:
        """Return the scene and frames (time, y, x) of the channels' weighted mean."""
        weights = self.band.weights
        good = np.logical_and.reduce(self.good[weights > 0], keepdims=True)
        frames = np.tensordot(weights.astype(cube.dtype), cube, 1) if self.is_spectral else cube
        return BandScene.like(self, good=good, band=band_of_one(self.psf)), frames

    def merged(self, residuals: Iterable[Array], pixels: Array | None = None) -> Array:
        """Average the residuals of the channels that have a weight: whole images, or their flat ``pixels``.

        At each pixel, a channel counts by its weight in the band times the fraction of its frames with data there.
        """

        def at_pixels(image: Array) -> Array:
            return image if pixels is None else image.ravel()[pixels]

        total: Array | int = 0
        for index, residual in zip(np.flatnonzero(self.band.weights), residuals, strict=True):
            channel = self.channels[index]
            weight = self.band.weights[index] * at_pixels(channel.coverage * channel.valid)
            total = total + np.where(weight > 0, residual * weight, 0)  # a residual is NaN where it has no weight
        total_weight = at_pixels(np.where(self.valid, self.coverage, np.nan))
        return (total / total_weight).astype(np.float32)


class MagnifiedScene(BandScene):
    """In a MagnifiedScene each channel is enlarged until its speckles lie on those of the longest wavelength."""

    def places(self, channel: int, offsets: Array) -> tuple[Array, Array, Array]:
        """Return x and y in a channel's magnified frames of some complex offsets from the star, and which have data."""
        return magnified_positions(offsets, self.star, self.band.magnifications[channel], self.good[channel])

    @cached_property
    def coverage(self) -> Array:
        """Return the fraction of the magnified frames with data at each residual pixel, averaged over the channels."""
        inside = self.annulus
        offsets = rotated_offsets(self.side, np.flatnonzero(inside), self.angles)  # (frame, pixel)
        by_channel = []
        for channel in range(len(self.good)):
            _, _, has_data = self.places(channel, offsets)
            by_channel.append(has_data.mean(axis=0))
        coverage = inside.astype(float)
        coverage[inside] = self.band.weights @ by_channel
        return coverage

    @property
    def stretch(self) -> float:
        return float(np.ptp(np.log(self.band.wavelengths)))
