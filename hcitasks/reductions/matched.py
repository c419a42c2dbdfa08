"""A whitened matched filter weighs each patch of each frame by the inverse of the speckles' covariance there.

It is of the family of PACO (Flasseur et al. 2018). This is its definition, which is also the direct engine:

1. ``X`` is the frames less each pixel's mean, and ``K`` the correlation between frames of ``X`` over each pixel's
   standard deviation.
2. ``M = (K + time_floor) ** -1/2`` whitens softly in time. With ``s`` each pixel's standard deviation in ``M X``,
   ``Z = M X / s``.
3. The field is cut into tiles. ``P`` (pixel, frame) is ``Z`` on the patch around one, and ``S = P P' / frames``.
4. ``R`` is the mean ``S`` of the tile's ring and its neighbours. Without it, a bright planet would hide in its own S.
5. ``C = (1 - ring_share) S + ring_share R + patch_floor``. For a pixel of the tile, ``h`` is the PSF there over ``s``,
   and ``u = C^-1 h``.
6. That pixel's filtered frames are ``M P' u``, and its weight is ``h' u``. Neither depends on the angles.
7. ``B`` and ``A`` are their derotated means, and the residual is ``B / sqrt(A * the geometric mean of A on its ring)``.

``B / A`` would be the flux, but its noise would vary along a ring, which loses nearly all of the gain.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..imaging.derotation import derotate
from ..types import Array, Setting
from .algorithm import Algorithm, Reducer
from .cost import Size, Work
from .fast.fast_matched import FastMatched
from .scene import Reduction, Scene
from .tiles import TiledReducer, whitening

_FILTERED_OVER_RING = 5  # the pixels that are filtered for a planet, over those of its ring; its stamp is 4 FWHM wide
_REGULARIZERS = ("time_floor", "patch_floor", "ring_share")  # the lower these settings, the more rounding matters


class DirectMatched(TiledReducer):
    """DirectMatched follows the definition step by step, for each planet anew."""

    def filtered(self, data: Array) -> tuple[Array, Array]:
        """Return the filtered frames (frame, pixel) of ``data`` (frame, pixel), and each pixel's weight."""
        tiles = self.tiles
        options = self.scene.reduction.options
        ring_fraction = options["ring_share"]
        n_frames = len(data)

        # Steps 1 and 2. One more pixel, with zeros, stands for all those off the field.
        x = (data - data.mean(axis=0)) * self.varying
        standardized = x[:, self.inner] / x[:, self.inner].std(axis=0)
        k = standardized @ standardized.T / np.count_nonzero(self.inner)
        m = whitening(k, options["time_floor"])
        over_s = self.varying / np.where(self.varying, (m @ x).std(axis=0), 1)
        z = np.vstack([(m @ x * over_s).T, np.zeros(n_frames)])  # (pixel, frame)
        over_s = np.append(over_s, 0)

        # Step 3, for the patches that are pooled.
        summed_s = {}
        for ring, pooled in tiles.pooled.items():
            summed_s[ring] = sum(z[patch] @ z[patch].T / n_frames for patch in tiles.patches(pooled))

        # Steps 4 to 6.
        filtered = np.zeros_like(z)
        weight = np.zeros_like(over_s)
        for ring, members in tiles.rings.items():
            r = sum(factor * summed_s[other] for other, factor in tiles.neighbours(ring).items())
            prior = ring_fraction * r + options["patch_floor"] * np.eye(len(tiles.templates))
            for patch, tile_pixels in zip(tiles.patches(members), tiles.pixels(members), strict=True):
                p = z[patch]
                h = tiles.templates * over_s[patch, None]  # (pixel of the patch, pixel of the tile)
                c = (1 - ring_fraction) * p @ p.T / n_frames + prior
                u = np.linalg.solve(c, h)
                filtered[tile_pixels] = u.T @ p
                weight[tile_pixels] = np.sum(u * h, axis=0)
        on_field = slice(None, -1)
        return m @ filtered[on_field].T, weight[on_field]

    def _combined(self, frames: Array, weight: Array) -> Array:
        """Return the residual (y, x) of step 7, from the results of `filtered`."""
        scene = self.scene
        # The combiner divides by the coverage. That is undone, since A loses the same frames as B.
        b = self.combiner.combine(frames)[scene.valid] * scene.coverage[scene.valid]
        weight_image = weight.reshape(scene.side, scene.side)
        weight_frames = np.broadcast_to(weight_image, (len(frames), scene.side, scene.side))
        a = derotate(weight_frames, scene.angles, scene.star, scene.valid, order=1).mean(axis=0)
        return scene.images(self.normalized(b, a, np.flatnonzero(scene.valid)), rescale=False)

    def reduce(
        self, separation: float, position_angle: float, fluxes: Sequence[float], components: Sequence[int]
    ) -> Array:
        planet = self.scene.injector.planet(separation, position_angle)
        residuals = []
        for flux in fluxes:
            frames, weight = self.filtered(self.data + flux * planet) if flux else self.planet_free
            residuals.append(self._combined(frames, weight))
        return np.array([residuals])  # there are no components, so that axis has one entry


def _needs_float64(reduction: Reduction) -> bool:
    """Say whether the fast engine is used with less regularization than the defaults give.

    With the defaults, float32 changes a residual by about 1e-4 of its rms. At the lowest settings it can be all of it.
    """
    is_weak = any(reduction.options[key] < ALGORITHM.settings[key].default for key in _REGULARIZERS)
    return reduction.engine == "fast" and is_weak


def _oldest_revision(reduction: Reduction, n_components: int) -> int:
    """Refuse the residuals that revisions before 3 computed in float32 although they need float64."""
    return 3 if _needs_float64(reduction) else 1


def prepare(scene: Scene, cube: Array, components: Sequence[int], reference: Array | None) -> Reducer:
    if scene.reduction.engine == "direct":
        return DirectMatched(scene, cube)
    return FastMatched(scene, cube, np.float64 if _needs_float64(scene.reduction) else np.float32)


def cost(size: Size, reduction: Reduction) -> Work:
    """Estimate the work from the tiles' matrix products. The factors are fitted as cost.py says."""
    is_direct = reduction.engine == "direct"
    patch_pixels = math.pi * reduction.options["patch_radius"] ** 2
    n_unknowns = patch_pixels if is_direct else min(patch_pixels, size.frames)
    n_tiles = size.pixels / round(reduction.options["tile_width"]) ** 2
    product_seconds = 4e-11 * patch_pixels * size.frames * (patch_pixels + n_unknowns)
    tile_seconds = 2e-5 + product_seconds + 2e-11 * n_unknowns**3
    whitening_seconds = 2e-10 * size.frames**3  # for the matrix M
    sample_seconds = 2e-8 + 4e-11 * size.frames  # for applying it
    field_seconds = n_tiles * tile_seconds + sample_seconds * size.samples
    if is_direct:
        field_seconds *= 3
    filtered_fraction = min(_FILTERED_OVER_RING * size.ring / size.pixels, 1) if size.ring else 1
    patch_bytes = 100 * patch_pixels * (patch_pixels + 64 * size.frames)
    return Work(
        memory=70 * size.samples + 40 * size.frames**2 + patch_bytes,
        kept=16 * size.samples,
        setup=whitening_seconds + field_seconds,
        per_planet=whitening_seconds + filtered_fraction * field_seconds,
        planet_free=3e-8 * size.samples,
    )


# The defaults were chosen on beta Pic with mirrored angles, which holds no planet.
ALGORITHM = Algorithm(
    prepare=prepare,
    cost=cost,
    has_components=False,
    revision=3,
    oldest_revision=_oldest_revision,
    settings={
        "patch_radius": Setting("length", 1.4, "The radius of a patch whose covariance is used, as a length.", least=1),
        "tile_width": Setting("length", 0.7, "The width of a tile whose pixels share a patch, as a length.", least=0.6),
        "time_floor": Setting(
            "number", 0.3, "What is added to the frames' correlation; more whitens less.", least=1e-3
        ),
        "patch_floor": Setting("number", 0.02, "What is added to the diagonal of a patch's covariance.", least=1e-3),
        "ring_share": Setting("number", 0.5, "The share of that covariance which is its ring's mean.", most=1),
    },
)
