"""Frames and their planets are masked, and high-pass filtered if asked, before an algorithm sees them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..imaging.psf import SIGMA_TO_FWHM
from ..types import Array

_BLUR_REACH = 2.6  # times a Gaussian's FWHM, where it has fallen below 1e-8
_NEGLIGIBLE = 1e-12  # of the blur's peak; smaller weights are dropped, and never divided by


@dataclass(frozen=True)
class FrameFilter:
    """A FrameFilter zeroes the pixels that take no part, and subtracts a Gaussian blur of the rest."""

    used: Array  # (y, x), or (channel, 1, y, x) for the frames of several channels
    high_pass: float | None  # the blur's FWHM in px

    @property
    def reach(self) -> int:
        """Return how far the filter spreads a source, in px."""
        return math.ceil(_BLUR_REACH * (self.high_pass or 0))

    @cached_property
    def _blur(self) -> tuple[Array, Array]:
        """Return the blur as a symmetric matrix ``G`` along one axis, and the weight of each blurred pixel.

        An image's blur is ``weight * (G image G)``, where ``weight = used / (G used G)``. Dividing by the blurred mask
        keeps edges and holes from being read as dark sky.
        """
        assert self.high_pass
        pixels = np.arange(self.used.shape[-1])
        sigmas = np.subtract.outer(pixels, pixels) * SIGMA_TO_FWHM / self.high_pass
        blur = np.exp(-0.5 * sigmas**2)
        blur[blur < _NEGLIGIBLE] = 0
        return blur, self.used / np.maximum(blur @ self.used @ blur, _NEGLIGIBLE)

    def box(self, frames: Array, rows: slice = slice(None), columns: slice = slice(None)) -> Array:
        """Filter frames that are given within some rows and columns, and are zero outside them."""
        frames = frames * self.used[..., rows, columns].astype(float)
        if self.high_pass:
            blur, weight = self._blur
            along_y = blur[rows, rows]
            along_x = blur[columns, columns]
            frames -= (along_y @ frames @ along_x) * weight[..., rows, columns]
        return frames

    def matrix(self, frames: Array) -> Array:
        """Filter whole frames (..., y, x), and return them as float64 (..., pixel)."""
        return self.box(frames).reshape(*frames.shape[:-2], -1)
