"""This module makes residuals on one ring, at a cost that follows the ring and not the field.

In PCA, annular PCA, RDI and classical ADI, each residual frame is a weighted sum of a few images: some that are common
to all fake planets, and some of the planet's own. Only the weights depend on the flux and the number of components.
So each image is sampled once, where each frame's derotation reads it, and all residuals are matrix products of those
samples. The spline is the direct engine's.

A ``region`` is the flat mask of the frame pixels that the ring reads. ``offsets`` are a residual's pixels as x + iy
from the star, and ``positions`` (pixel, frame) are the x + iy in each frame that derotation takes them from.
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
_LEAST_IMAGES = 16  # that are assumed in sizing a step, which keeps the steps of a very short cube small
_LEAST_STEP = 32  # pixels; fewer would leave the matrix products too thin to be quick
_WEIGHT_BYTES = 2**27  # for the weights of the planets that use one sampling of the images, which bounds the memory
_STRIP_PIXELS = 50_000  # of a planet-free image that are made together; their splines should stay in the cache
_FEW_FRAMES = 200  # up to which mixing each of its frames from all images is judged quicker than derotating the cube
_DEROTATION_COST = 100  # about how many multiplications of a matrix product take as long as derotating one pixel


class Mixture(NamedTuple):
    """A Mixture gives one planet's residual frames as weights (n_components, flux, frame, image) on a few images."""

    shared: list[Array]  # the weights on each Patch of `RingReducer.shared_images`
    own: list[tuple[Patch, Array]]  # the planet's own images, each Patch with its weights


def diagonal_weights(fluxes: Sequence[float] | Array, components: Sequence[int], n_frames: int) -> Array:
    """Return the weights (n_components, flux, frame, image) by which each frame takes its own image, times the flux."""
    by_residual = np.ones((len(components), 1)) * np.asarray(fluxes)
    return by_residual[..., None, None] * np.eye(n_frames)


class _Term:
    """A _Term holds the spline of some images, and their weights in a run of consecutive residuals."""

    def __init__(self, images: Patch, weights: Array, first: int) -> None:
        """Take ``weights`` (..., frame, image), whose leading axes are the residuals from number ``first`` on."""
        self.spline = Spline.of_patch(images)
        by_residual = weights.reshape(-1, *weights.shape[-2:])
        self.residuals = slice(first, first + len(by_residual))
        #: As (frame, image, residual), which is the order that products are quickest with.
        self.weights = np.ascontiguousarray(np.moveaxis(by_residual, 0, -1), np.float32)


def _terms(region: Array, shared: list[Patch], mixtures: list[Mixture], per_planet: int) -> list[_Term]:
    """Pair images with their weights, for several planets that have one Mixture and ``per_planet`` residuals each."""
    terms = []
    for i, images in enumerate(shared):
        weights = np.array([mixture.shared[i] for mixture in mixtures])
        terms.append(_Term(images, weights, first=0))
    for planet, mixture in enumerate(mixtures):
        for images, weights in mixture.own:
            in_region = images.within(region)
            if in_region.values.size:
                terms.append(_Term(in_region, weights, first=planet * per_planet))
    return terms


def _mean(terms: list[_Term], positions: Array, n_residuals: int) -> Array:
    """Return the mean over derotated frames (pixel, residual)."""
    n_pixels, n_frames = positions.shape
    total = np.zeros((n_pixels, n_residuals), np.float32)
    for term in terms:
        reached, samples = term.spline.near(positions)  # the pixels near its images, and (pixel, frame, image) there
        if len(reached):
            weights = term.weights.reshape(-1, term.weights.shape[-1])  # one product sums over frames and images
            total[reached, term.residuals] += samples.reshape(len(reached), -1) @ weights
    return total / n_frames


def _median(terms: list[_Term], positions: Array, n_residuals: int, holes: Spline | None) -> Array:
    """Return the median over derotated frames (pixel, residual), without the samples that lie mostly on ``holes``.

    ``holes`` interpolates an image that is 1 on the frame pixels without data.
    """
    n_pixels, n_frames = positions.shape
    frames = np.zeros((n_frames, n_pixels, n_residuals), np.float32)
    for term in terms:
        reached, samples = term.spline.near(positions)  # the pixels near its images, and (pixel, frame, image) there
        pixels = slice(None) if len(reached) == n_pixels else reached  # a slice spares a copy
        frames[:, pixels, term.residuals] += samples.swapaxes(0, 1) @ term.weights
    if holes:
        hole_fraction = holes.at(positions.T).squeeze(-1)
        frames[hole_fraction > 0.5] = np.nan
    return median_of_rows(np.ascontiguousarray(frames.transpose(1, 2, 0)))


class RingReducer(Reducer):
    """A RingReducer gives its residual frames as a `Mixture`, and so can make a ring without the whole image."""

    @abstractmethod
    def shared_images(self, region: Array) -> list[Patch]:
        """Return the images that no planet changes, on the frame pixels of ``region``."""

    @abstractmethod
    def mixture(self, region: Array, track: Patch, fluxes: Sequence[float], components: Sequence[int]) -> Mixture:
        """Return the residual frames with the planet of an `Injector.track`. They need be right only on ``region``."""

    def reduce_on(
        self,
        pixels: Array,
        separation: float,
        angles: Sequence[float],
        fluxes: Sequence[float],
        components: Sequence[int],
    ) -> Array:
        """Return residuals (angle, n_components, flux, pixel) at some flat pixels, for several position angles."""
        scene = self.scene
        n_frames = len(scene.angles)
        valid = np.flatnonzero(scene.valid.ravel()[pixels])  # indices into ``pixels``
        whole_is_quicker = n_frames * len(pixels) > _DEROTATION_COST * scene.side**2
        if not len(valid) or whole_is_quicker:
            return super().reduce_on(pixels, separation, angles, fluxes, components)
        offsets = offsets_of(pixels[valid], scene.side)
        order = np.argsort(np.angle(offsets))  # so that a step reads one part of the region, and meets few planets
        valid = valid[order]
        offsets = offsets[order]
        region = self._region(offsets)
        shared = self.shared_images(region)
        # A mean has lost the frames in which a pixel has no data.
        coverage = scene.coverage.ravel()[pixels[valid]] if scene.reduction.combine == "mean" else 1

        per_planet = len(components) * len(fluxes)
        planet_bytes = 8 * per_planet * n_frames**2 * max(len(shared), 1)
        batch_size = max(_WEIGHT_BYTES // planet_bytes, 1)
        residuals = np.full((len(angles) * per_planet, len(pixels)), np.nan, np.float32)
        for start in range(0, len(angles), batch_size):
            tracks = (scene.injector.track(separation, angle) for angle in angles[start : start + batch_size])
            mixtures = [self.mixture(region, track, fluxes, components) for track in tracks]
            n_residuals = len(mixtures) * per_planet
            values = self._combined(region, offsets, _terms(region, shared, mixtures, per_planet), n_residuals)
            first = start * per_planet
            residuals[first : first + n_residuals, valid] = values.T / coverage
        return residuals.reshape(len(angles), len(components), len(fluxes), -1)

    def _region(self, offsets: Array) -> Array:
        """Return the flat mask of the frame pixels that the spline reads, for a residual's pixels at these offsets."""
        radii = np.abs(offsets)
        reach = REACH + 2  # px: that of the spline's prefilter, and that of its four coefficients
        return (self.scene.radius > radii.min() - reach) & (self.scene.radius < radii.max() + reach)

    def _combined(self, region: Array, offsets: Array, terms: list[_Term], n_residuals: int) -> Array:
        """Return the mean or median (pixel, residual) of the terms' derotated sums, a few ``offsets`` at a time."""
        scene = self.scene
        n_frames = len(scene.angles)
        pixel_bytes = 4 * n_frames * max(n_frames, _LEAST_IMAGES)  # each image is sampled for each frame
        step = max(_SAMPLE_BYTES // pixel_bytes, _LEAST_STEP)
        starts = range(0, len(offsets), step)
        steps = (sources(scene.star, scene.angles, offsets[start : start + step]) for start in starts)
        if scene.reduction.combine == "mean":
            return np.concatenate([_mean(terms, positions, n_residuals) for positions in steps])
        without_data = np.flatnonzero(region & ~scene.good.ravel())
        holes = None
        if len(without_data):
            holes = Spline.of_patch(Patch(scene.side, without_data, np.ones((1, len(without_data)))))
        return np.concatenate([_median(terms, positions, n_residuals, holes) for positions in steps])

    @property
    def _takes_strips(self) -> bool:
        """Say whether planet-free images are made by `_by_strips`: for the mean of a wide field with few frames."""
        scene = self.scene
        return scene.by_rings and scene.reduction.combine == "mean" and len(scene.angles) <= _FEW_FRAMES

    def planet_free_residual(self, components: Sequence[int]) -> Array:
        if not self._takes_strips:
            return super().planet_free_residual(components)
        (residual,) = self._by_strips(self.scene.angles[None], components)
        return residual

    def residuals_for_angles(self, cube: Array, angle_sets: Array, components: Sequence[int]) -> Array:
        if not self._takes_strips:
            return super().residuals_for_angles(cube, angle_sets, components)
        return self._by_strips(angle_sets, components)

    def _by_strips(self, angle_sets: Array, components: Sequence[int]) -> Array:
        """Return planet-free mean residuals (set, n_components, y, x) for sets of parallactic angles (set, frame).

        They are made in circular strips, which needs no copy of the cube, and one spline for all sets.
        """
        scene = self.scene
        means = np.zeros((scene.side**2, len(angle_sets), len(components)), np.float32)
        pixels = np.flatnonzero(scene.annulus)
        outwards = pixels[np.argsort(scene.radius[pixels], kind="stable")]
        for strip in np.array_split(outwards, math.ceil(len(pixels) / _STRIP_PIXELS)):
            strip = np.sort(strip)
            means[strip] = self._strip_means(offsets_of(strip, scene.side), angle_sets, components)
        residuals = []
        for i, angles in enumerate(angle_sets):
            rotated = replace(scene, angles=angles)  # the valid pixels depend on the angles
            residuals.append(rotated.images(means[rotated.valid.ravel(), i].T))
        return np.array(residuals)

    def _strip_means(self, offsets: Array, angle_sets: Array, components: Sequence[int]) -> Array:
        """Return the mean (pixel, set, n_components) of the planet-free residual frames, derotated by each set."""
        scene = self.scene
        region = self._region(offsets)
        any_track = scene.injector.track(np.abs(offsets).mean(), 0)  # its flux is zero
        mixture = self.mixture(region, any_track, [0.0], components)
        totals = np.zeros((len(angle_sets), len(offsets), len(components)), np.float32)
        for images, weights in zip(self.shared_images(region), mixture.shared, strict=True):
            by_frame = weights.squeeze(1).swapaxes(0, 1)  # (frame, n_components, image)
            frame_splines = Spline.of_patch(images).mixed(by_frame)
            for spline, frame_angles in zip(frame_splines, angle_sets.T, strict=True):
                for total, angle in zip(totals, frame_angles, strict=True):
                    total += spline.at(sources(scene.star, angle, offsets))
        return totals.swapaxes(0, 1) / len(scene.angles)
