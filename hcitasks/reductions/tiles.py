"""This module holds what both engines of the matched filter share. matched.py defines it, and numbers its steps."""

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
_STILL = 1e-9  # of the typical pixel's scatter; a pixel that varies less is constant but for rounding


def whitening(correlation: Array, floor: float) -> Array:
    """Return the matrix ``M`` of step 2, from the correlation between frames."""
    values, vectors = np.linalg.eigh(correlation)
    return vectors / np.sqrt(values + floor) @ vectors.T


class Tiles:
    """Tiles cuts a field into small squares, each with a round patch about it, and groups them in rings a FWHM wide.

    A tile is the (y, x) of its first pixel. The flat index ``side ** 2`` stands for every pixel off the field.
    """

    def __init__(self, scene: Scene, live: Array) -> None:
        radius, width = scene.reduction.options["patch_radius"], round(scene.reduction.options["tile_width"])
        self.side, self.width, self.star = scene.side, width, scene.star
        self.margin = reach = int(radius) + width + 1
        self.index = np.pad(np.arange(self.side**2).reshape(self.side, -1), reach, constant_values=self.side**2)
        steps = np.arange(-reach, reach + 1) - (width - 1) / 2
        self.in_patch = np.array(np.nonzero(np.hypot(steps[:, None], steps) <= radius)) - reach
        self.in_tile = np.indices((width, width)).reshape(2, -1)
        psf = np.pad(scene.psf / scene.psf.max(), 2 * reach)
        psf = FrameFilter(np.ones(psf.shape, bool), scene.reduction.high_pass).box(psf)
        #: The PSF on a patch (pixel of the patch, pixel of the tile), for a planet at each pixel of the tile.
        self.templates = psf[tuple(len(psf) // 2 + self.in_patch[:, :, None] - self.in_tile[:, None])]

        alive = np.append(live, False)
        tiles = np.indices((-(-self.side // width),) * 2).reshape(2, -1).T * width
        tiles = tiles[alive[self.pixels(tiles)].any(axis=1)]
        ring = np.round(self.radii(tiles) / scene.fwhm).astype(int)
        # Neighbours overlap, so every other tile tells as much of a ring. Only the most complete patches are pooled.
        filled = np.concatenate([alive[self.patches(some)].sum(axis=1) for some in np.array_split(tiles, 64)])
        pooled = tiles.sum(axis=1) // width % 2 == (tiles[0].sum() // width % 2 if len(tiles) < 8 else 0)
        pooled &= filled >= np.quantile(filled[pooled], 0.75)
        #: The tiles of each ring, and those of them that make its mean covariance.
        self.rings = {r: tiles[ring == r] for r in np.unique(ring).tolist()}
        self.pooled = {r: tiles[pooled & (ring == r)] for r in np.unique(ring[pooled]).tolist()}

    def radii(self, tiles: Array) -> Array:
        """Return the distance in px from the star to the middle of each tile."""
        return np.hypot(*(tiles + (self.width - 1) / 2 - self.star[::-1]).T)

    def within(self, radius: float, reach: float) -> dict[int, Array]:
        """Return, by ring, the tiles that may have a pixel within ``reach`` px of a circle around the star."""
        reach += (self.width - 1) / 2**0.5
        near = {ring: tiles[np.abs(self.radii(tiles) - radius) <= reach] for ring, tiles in self.rings.items()}
        return {ring: tiles for ring, tiles in near.items() if len(tiles)}

    def _around(self, tiles: Array, steps: Array) -> Array:
        strides = np.array([len(self.index), 1])
        return self.index.ravel()[((tiles + self.margin) @ strides)[:, None] + strides @ steps]

    def patches(self, tiles: Array) -> Array:
        """Return the flat pixels (tile, pixel) of some tiles' patches."""
        return self._around(tiles, self.in_patch)

    def pixels(self, tiles: Array) -> Array:
        """Return some tiles' own flat pixels (tile, pixel)."""
        return self._around(tiles, self.in_tile)

    def neighbours(self, ring: int) -> dict[int, float]:
        """Return the factor with which each ring's summed ``S`` enters the ``R`` of this ring (step 4)."""
        nearest = min(abs(other - ring) for other in self.pooled)
        near = [other for other in self.pooled if abs(other - ring) <= max(_NEIGHBOURS, nearest)]
        weights = np.exp(-0.5 * ((np.array(near) - ring) ** 2 - nearest**2))
        return dict(
            zip(near, (weights / (weights @ [len(self.pooled[other]) for other in near])).tolist(), strict=True)
        )


class TiledReducer(Reducer):
    """A TiledReducer holds the tiles, and the planet-free filtered frames, which any angles can then combine."""

    def __init__(self, scene: Scene, cube: Array) -> None:
        self.scene = scene
        self.data = scene.filter.matrix(cube)
        scatter = self.data.std(axis=0)
        #: The flat masks of the pixels that vary, and of those inside the circle, which give the frames' correlation.
        self.live = scatter > _STILL * np.median(scatter[scatter > 0]) if scatter.any() else scatter > 0
        self.inner = self.live & (scene.radius < scene.side // 2)
        if not self.inner.any():
            raise InputError("No pixel varies from frame to frame, so there is no noise to whiten. Check the cube.")
        self.tiles = Tiles(scene, self.live)
        self.planet_free = self.filtered(self.data)

    @abstractmethod
    def filtered(self, data: Array) -> tuple[Array, Array]:
        """Return the filtered frames (frame, pixel) of some frames, and each pixel's weight (steps 1 to 6)."""

    def levelled(self, b: Array, a: Array, pixels: Array) -> Array:
        """Return the residual of step 7 from ``B`` and ``A`` at some flat pixels, which must fill whole rings."""
        radius = np.abs(offsets_of(pixels, self.scene.side))
        rings, ring = np.unique(radius.round(), return_inverse=True)
        logs = np.log(np.maximum(a, 1e-30, dtype=float))
        typical = np.interp(radius, rings, np.bincount(ring, logs) / np.bincount(ring))
        return b * np.exp(-0.5 * (logs + typical))

    def residuals_for_angles(self, cube: Array, angle_sets: Array, counts: Sequence[int]) -> Array:
        return reduce_for_angles(self, angle_sets, counts)

    def residual_frames(self, cube: Array, chosen: Array, counts: Sequence[int]) -> Iterator[Array]:
        frames, weight = self.planet_free
        yield frames[chosen] / np.where(weight > 0, weight, np.inf)
