"""This module makes residuals on one ring, at a cost that follows the ring and not the field.

In every built-in algorithm, each residual frame is a weighted sum of a few images: some that all planets share, and
some of the planet's own. Only the weights depend on the flux and the count. So each image is sampled once, where each
frame's derotation reads it, and all residuals are matrix products of those samples. The spline is the direct engine's.
A ``band`` is here the flat mask of the frame pixels that the ring reads, and has nothing to do with wavelengths.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...imaging.derotation import offsets_of, sources
from ...imaging.interpolation import REACH, Spline
from ...imaging.medians import median_of_rows
from ...imaging.patches import Patch
from ...types import Array
from ..algorithm import Reducer

_SAMPLE_BYTES = 2**22  # of one step's samples, which should stay in the cache
_WEIGHT_BYTES = 2**27  # for the weights of the planets that share one sampling of the images, which bounds the memory
_BAND_PIXELS = 50_000  # of a planet-free image that are made together; their splines should stay in the cache
_FEW_FRAMES = 200  # up to which mixing each of its frames from all images is judged quicker than derotating the cube
_ADVANTAGE = 100  # about how many multiplications of a matrix product take as long as derotating one pixel


class Mixture(NamedTuple):
    """A Mixture gives one planet's residual frames as weights (count, flux, frame, image) on a few images."""

    shared: list[Array]  # the weights on each Patch of `RingReducer.shared`
    own: list[tuple[Patch, Array]]  # the planet's own images, each Patch with its weights


class _Term:
    """A _Term holds the spline of some images, and their weights in the residuals from number ``first`` on."""

    def __init__(self, images: Patch, weights: Array, first: int) -> None:
        """``weights`` is (..., flux, frame, image)."""
        self.spline = Spline.of_patch(images)
        self.residuals = slice(first, first + math.prod(weights.shape[:-2]))
        #: As (frame, image, residual), which is the order that products are quickest with.
        self.weights = np.ascontiguousarray(np.moveaxis(weights.reshape(-1, *weights.shape[-2:]), 0, -1), np.float32)


def _mean(terms: list[_Term], places: Array, count: int) -> Array:
    """Return the mean (pixel, residual) of ``count`` residuals' frames at some places (pixel, frame)."""
    total = np.zeros((len(places), count), np.float32)
    for term in terms:
        reached, samples = term.spline.near(places)
        if len(reached):
            sums = samples.reshape(len(reached), -1) @ term.weights.reshape(-1, term.weights.shape[-1])
            total[reached, term.residuals] += sums
    return total / places.shape[1]


def _median(terms: list[_Term], places: Array, count: int, holes: Spline | None) -> Array:
    """Return the median over derotated frames (pixel, residual), without samples that lie mostly on ``holes``."""
    frames = np.zeros((*places.shape[::-1], count), np.float32)
    for term in terms:
        reached, samples = term.spline.near(places)
        where = slice(None) if len(reached) == frames.shape[1] else reached
        frames[:, where, term.residuals] += samples.swapaxes(0, 1) @ term.weights
    if holes:
        frames[holes.at(places.T)[..., 0] > 0.5] = np.nan
    return median_of_rows(np.ascontiguousarray(frames.transpose(1, 2, 0)))


class RingReducer(Reducer):
    """A Mixing reducer gives its residual frames as a `Mixture`, and so can make a ring without the whole image."""

    @abstractmethod
    def shared(self, band: Array) -> list[Patch]:
        """Return the images that no planet changes, on the frame pixels of ``band``."""

    @abstractmethod
    def mixture(self, band: Array, track: Patch, fluxes: Sequence[float], counts: Sequence[int]) -> Mixture:
        """Return the residual frames with the planet of an `Injector.track`. They need be right only on ``band``."""

    def _terms(self, band: Array, shared: list[Patch], mixtures: list[Mixture], each: int) -> list[_Term]:
        """Pair images with their weights, for several planets that have ``each`` residuals apiece."""
        terms = [_Term(part, np.array([m.shared[i] for m in mixtures]), 0) for i, part in enumerate(shared)]
        for i, mixture in enumerate(mixtures):
            own = ((images.within(band), weights) for images, weights in mixture.own)
            terms += [_Term(images, weights, i * each) for images, weights in own if images.values.size]
        return terms

    def _combined(self, band: Array, offsets: Array, terms: list[_Term], count: int) -> Array:
        """Return the mean or median (pixel, residual) at the pixels with these complex offsets from the star."""
        scene = self.scene
        frames = len(self.scene.angles)
        holes = None
        if scene.reduction.combine == "median" and len(bad := np.flatnonzero(band & ~scene.good.ravel())):
            holes = Spline.of_patch(Patch(scene.side, bad, np.ones((1, len(bad)))))
        step = max(_SAMPLE_BYTES // (4 * frames * max(frames, 16)), 32)
        steps = (
            sources(scene.star, scene.angles, offsets[start : start + step]) for start in range(0, len(offsets), step)
        )
        if scene.reduction.combine == "median":
            return np.concatenate([_median(terms, places, count, holes) for places in steps])
        return np.concatenate([_mean(terms, places, count) for places in steps])

    @property
    def _takes_strips(self) -> bool:
        scene = self.scene
        return scene.by_rings and scene.reduction.combine == "mean" and len(scene.angles) <= _FEW_FRAMES

    def planet_free_residual(self, counts: Sequence[int]) -> Array:
        if self._takes_strips:
            return self._by_strips(self.scene.angles[None], counts)[0]
        return super().planet_free_residual(counts)

    def residuals_for_angles(self, cube: Array, angle_sets: Array, counts: Sequence[int]) -> Array:
        if self._takes_strips:
            return self._by_strips(angle_sets, counts)
        return super().residuals_for_angles(cube, angle_sets, counts)

    def _by_strips(self, angles: Array, counts: Sequence[int]) -> Array:
        """Make a wide field's images band by band, which needs no copy of the cube, and one spline for all angles."""
        scene = self.scene
        sums = np.zeros((scene.side**2, len(angles), len(counts)), np.float32)
        pixels = np.flatnonzero(scene.annulus)
        pixels = pixels[np.argsort(scene.radius[pixels], kind="stable")]
        for some in map(np.sort, np.array_split(pixels, -(-len(pixels) // _BAND_PIXELS))):
            offsets = offsets_of(some, scene.side)
            band, total = self._band(offsets), np.zeros((len(angles), len(some), len(counts)), np.float32)
            mixture = self.mixture(band, scene.injector.track(np.abs(offsets).mean(), 0), [0.0], counts)
            for images, weights in zip(self.shared(band), mixture.shared, strict=True):
                frames = Spline.of_patch(images).mixed(weights[:, 0].swapaxes(0, 1))
                for frame, turns in zip(frames, angles.T, strict=True):
                    for own, turn in zip(total, turns, strict=True):
                        own += frame.at(sources(scene.star, turn, offsets))
            sums[some] = total.swapaxes(0, 1) / len(scene.angles)
        scenes = (replace(scene, angles=own) for own in angles)
        return np.array([own.images(sums[own.valid.ravel(), i].T) for i, own in enumerate(scenes)])

    def _band(self, offsets: Array) -> Array:
        """Return the flat mask of the frame pixels that the spline reads, for a residual's pixels at these offsets."""
        radii, reach = np.abs(offsets), REACH + 2
        return (self.scene.radius > radii.min() - reach) & (self.scene.radius < radii.max() + reach)

    def reduce_on(
        self, pixels: Array, separation: float, angles: Sequence[float], fluxes: Sequence[float], counts: Sequence[int]
    ) -> Array:
        scene = self.scene
        frames = len(self.scene.angles)
        valid = np.flatnonzero(scene.valid.ravel()[pixels])
        if not len(valid) or frames * len(pixels) > _ADVANTAGE * scene.side**2:
            return super().reduce_on(pixels, separation, angles, fluxes, counts)
        offsets = offsets_of(pixels[valid], scene.side)
        order = np.argsort(np.angle(offsets))  # so that a step reads one part of the band, and meets few planets
        valid, offsets = valid[order], offsets[order]
        band = self._band(offsets)
        shared = self.shared(band)
        each = len(counts) * len(fluxes)
        share = scene.coverage.ravel()[pixels[valid]] if scene.reduction.combine == "mean" else 1
        out = np.full((len(angles) * each, len(pixels)), np.nan, np.float32)
        together = max(_WEIGHT_BYTES // (8 * each * frames**2 * max(len(shared), 1)), 1)
        for start in range(0, len(angles), together):
            some = angles[start : start + together]
            mixtures = [self.mixture(band, scene.injector.track(separation, angle), fluxes, counts) for angle in some]
            values = self._combined(band, offsets, self._terms(band, shared, mixtures, each), len(some) * each)
            out[start * each : (start + len(some)) * each, valid] = values.T / share
        return out.reshape(len(angles), len(counts), len(fluxes), -1)


def diagonal(fluxes: Sequence[float] | Array, counts: Sequence[int], frames: int) -> Array:
    """Return the weights (count, flux, frame, image) with which each frame takes its own image, times the flux."""
    return np.ones((len(counts), 1, 1, 1)) * np.asarray(fluxes)[:, None, None] * np.eye(frames)
