"""This module holds what both engines of the matched filter have in common. matched.py defines it in numbered steps.

The filter whitens the frames in time, and then in space with the covariance of the patch around each small tile.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from ..errors import InputError
from ..imaging.derotation import offsets_of
from ..types import Array
from .algorithm import Reducer, reduce_for_angles
from .filtering import FrameFilter
from .scene import Scene

_NEIGHBOURS = 2  # rings on each side that are pooled with a ring, with Gaussian weights one ring wide
_CONSTANT = 1e-9  # of the typical pixel's scatter; a pixel that varies less is constant but for rounding
_POOLED_QUANTILE = 0.75  # of the patches' numbers of varying pixels, below which a patch is not pooled
_FEW_TILES = 8  # below which the tiles might all lie on one colour of a chessboard
_BATCHES = 64  # in which the tiles' patches are listed, which bounds the memory


def whitening(correlation: Array, floor: float) -> Array:
    """Return the matrix ``M = (K + floor) ** -1/2`` that whitens in time, from the frames' correlation ``K``."""
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    return eigenvectors / np.sqrt(eigenvalues + floor) @ eigenvectors.T


class Tiles:
    """Tiles cuts a field into small squares, each with a round patch about it, and groups them in rings a FWHM wide.

    A tile is the (y, x) of its first pixel. The flat index ``side ** 2`` stands for every pixel off the field.
    """

    def __init__(self, scene: Scene, varying: Array) -> None:
        """Lay out the tiles that have a pixel in the flat mask ``varying``."""
        patch_radius = scene.reduction.options["patch_radius"]
        self.side = scene.side
        self.star = scene.star
        self.width = round(scene.reduction.options["tile_width"])
        self.margin = int(patch_radius) + self.width + 1  # px that a patch may reach from its tile's first pixel
        flat_indices = np.arange(self.side**2).reshape(self.side, self.side)
        self.padded_indices = np.pad(flat_indices, self.margin, constant_values=self.side**2)

        from_middle = np.arange(-self.margin, self.margin + 1) - (self.width - 1) / 2
        is_in_patch = np.hypot(from_middle[:, None], from_middle) <= patch_radius
        #: The steps (y and x, pixel) from a tile's first pixel to the pixels of its patch, and to its own.
        self.patch_steps = np.array(np.nonzero(is_in_patch)) - self.margin
        self.tile_steps = np.indices((self.width, self.width)).reshape(2, -1)
        #: The PSF on a patch (pixel of the patch, pixel of the tile), for a planet at each pixel of the tile.
        self.templates = self._templates(scene)

        varying = np.append(varying, False)  # for the pixels off the field
        per_side = math.ceil(self.side / self.width)
        tiles = np.indices((per_side, per_side)).reshape(2, -1).T * self.width
        tiles = tiles[varying[self.pixels(tiles)].any(axis=1)]
        ring_of_tile = np.round(self.radii(tiles) / scene.fwhm).astype(int)
        is_pooled = self._is_pooled(tiles, varying)
        #: The tiles of each ring, and those of them that make its mean covariance.
        self.rings = {ring: tiles[ring_of_tile == ring] for ring in np.unique(ring_of_tile).tolist()}
        pooled_rings = np.unique(ring_of_tile[is_pooled]).tolist()
        self.pooled = {ring: tiles[is_pooled & (ring_of_tile == ring)] for ring in pooled_rings}

    def _templates(self, scene: Scene) -> Array:
        """Return the `templates`, from a PSF that has a peak of 1 and is then high-pass filtered like the frames."""
        psf = np.pad(scene.psf / scene.psf.max(), 2 * self.margin)
        psf = FrameFilter(np.ones(psf.shape, bool), scene.reduction.high_pass).box(psf)
        centre = len(psf) // 2
        y, x = centre + self.patch_steps[:, :, None] - self.tile_steps[:, None]
        return psf[y, x]

    def _is_pooled(self, tiles: Array, varying: Array) -> Array:
        """Say for each tile whether its patch enters the mean covariance of its ring.

        Neighbouring patches overlap, so the tiles on one colour of a chessboard tell as much as all. Of those, only
        the patches with the most ``varying`` pixels are taken.
        """
        colours = tiles.sum(axis=1) // self.width % 2
        chosen_colour = colours[0] if len(tiles) < _FEW_TILES else 0
        on_colour = colours == chosen_colour
        batches = np.array_split(tiles, _BATCHES)
        n_varying = np.concatenate([varying[self.patches(batch)].sum(axis=1) for batch in batches])
        return on_colour & (n_varying >= np.quantile(n_varying[on_colour], _POOLED_QUANTILE))

    def radii(self, tiles: Array) -> Array:
        """Return the distance in px from the star to the middle of each tile."""
        star_x, star_y = self.star
        y, x = (tiles + (self.width - 1) / 2).T
        return np.hypot(y - star_y, x - star_x)

    def within(self, radius: float, reach: float) -> dict[int, Array]:
        """Return, by ring, the tiles that may have a pixel within ``reach`` px of a circle around the star."""
        half_diagonal = (self.width - 1) / 2**0.5
        by_ring = {}
        for ring, tiles in self.rings.items():
            is_near = np.abs(self.radii(tiles) - radius) <= reach + half_diagonal
            if is_near.any():
                by_ring[ring] = tiles[is_near]
        return by_ring

    def _around(self, tiles: Array, steps: Array) -> Array:
        """Return the flat pixels (tile, pixel) that lie some ``steps`` (y and x, pixel) from each tile's first."""
        strides = np.array([len(self.padded_indices), 1])
        first_pixels = (tiles + self.margin) @ strides
        return self.padded_indices.ravel()[first_pixels[:, None] + strides @ steps]

    def patches(self, tiles: Array) -> Array:
        """Return the flat pixels (tile, pixel) of some tiles' patches."""
        return self._around(tiles, self.patch_steps)

    def pixels(self, tiles: Array) -> Array:
        """Return some tiles' own flat pixels (tile, pixel)."""
        return self._around(tiles, self.tile_steps)

    def neighbours(self, ring: int) -> dict[int, float]:
        """Return, by ring, the factor of its patches' summed covariance in the mean covariance of ``ring`` (step 4).

        The factors are a Gaussian of the distance in rings, and sum to 1 over all pooled patches. If no ring nearby
        has pooled patches, the nearest that has is used.
        """
        nearest = min(abs(other - ring) for other in self.pooled)
        near = [other for other in self.pooled if abs(other - ring) <= max(_NEIGHBOURS, nearest)]
        squared_distances = (np.array(near) - ring) ** 2
        weights = np.exp(-0.5 * (squared_distances - nearest**2))  # relative to the nearest, so they cannot all vanish
        n_patches = [len(self.pooled[other]) for other in near]
        factors = weights / (weights @ n_patches)
        return dict(zip(near, factors.tolist(), strict=True))


class TiledReducer(Reducer):
    """A TiledReducer holds the tiles, and the planet-free filtered frames, which any angles can then combine."""

    def __init__(self, scene: Scene, cube: Array) -> None:
        self.scene = scene
        self.data = scene.filter.matrix(cube)
        scatter = self.data.std(axis=0)
        least_scatter = _CONSTANT * np.median(scatter[scatter > 0]) if scatter.any() else 0
        #: The flat masks of the pixels that vary, and of those inside the circle, which give the frames' correlation.
        self.varying = scatter > least_scatter
        self.inner = self.varying & (scene.radius < scene.side // 2)
        if not self.inner.any():
            raise InputError("No pixel varies from frame to frame, so there is no noise to whiten. Check the cube.")
        self.tiles = Tiles(scene, self.varying)
        self.planet_free = self.filtered(self.data)

    @abstractmethod
    def filtered(self, data: Array) -> tuple[Array, Array]:
        """Return the filtered frames (frame, pixel) of some frames, and each pixel's weight (steps 1 to 6)."""

    def normalized(self, signal: Array, weight: Array, pixels: Array) -> Array:
        """Return the residual ``B / sqrt(A * the geometric mean of A on its ring)`` of step 7.

        ``signal`` and ``weight`` are ``B`` and ``A``, the derotated means of the filtered frames and of their weights.
        They are given at some flat ``pixels``, which must fill whole rings 1 px wide.
        """
        radius = np.abs(offsets_of(pixels, self.scene.side))
        ring_radii, ring_of_pixel = np.unique(radius.round(), return_inverse=True)
        log_weight = np.log(np.maximum(weight, 1e-30, dtype=float))  # a pixel without data has no weight
        ring_means = np.bincount(ring_of_pixel, log_weight) / np.bincount(ring_of_pixel)
        log_typical = np.interp(radius, ring_radii, ring_means)
        return signal * np.exp(-0.5 * (log_weight + log_typical))

    def residuals_for_angles(self, cube: Array, angle_sets: Array, components: Sequence[int]) -> Array:
        return reduce_for_angles(self, angle_sets, components)

    def residual_frames(self, cube: Array, chosen: Array, components: Sequence[int]) -> Iterator[Array]:
        """Yield the filtered frames with the indices ``chosen`` as fluxes, which are zero where there is no weight."""
        frames, weight = self.planet_free
        yield frames[chosen] / np.where(weight > 0, weight, np.inf)
