"""This engine gives the matched filter of ../matched.py, but for rounding. It uses the same symbols and steps.

``X`` is the mean-subtracted cube, and ``K`` the correlation between its frames. ``M`` whitens it in time, and
``Z = M X / s`` has unit variance in each pixel. ``P`` (pixel, frame) is ``Z`` on the patch around a tile, and ``h`` the
PSF there over ``s``. The patch's covariance is ``C = a P P' + prior``, where ``a = (1 - ring_share) / frames`` and the
prior comes from the mean covariance ``R`` of the tile's ring. With ``u = C^-1 h``, a pixel's filtered frames are
``M P' u``, and its weight is ``h' u``. A prime transposes.

Nothing is frozen: a planet changes ``M``, ``R`` and every tile. The time is saved in three ways. Only the tiles that
the wanted pixels read are filtered. ``K`` is corrected on the planet's track alone. And with fewer frames than a patch
has pixels, each tile's equations are solved among its frames: if ``W`` whitens the prior, ``Q = W P`` and
``g = W h``, then Woodbury's identity gives

    P' u = (1 + a Q' Q)^-1 Q' g      and      h' u = g' g - a g' Q P' u

That difference cancels, and ``M`` magnifies rounding, the more so the less the settings regularize. So the caller
chooses between float32 and float64.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import blas, lapack

from ...errors import InputError
from ...imaging.derotation import offsets_of, sources
from ...imaging.interpolation import Spline, Support
from ...imaging.medians import median_of_rows
from ...imaging.patches import Patch
from ...types import Array
from ..scene import Scene
from ..tiles import TiledReducer, whitening

_STEP_BYTES = 2**20  # of the patches that are solved together, which should stay in the cache
_LEAST_STEP = 4  # patches that are solved together, however large they are
_CORRELATION_BATCHES = 16  # in which the pixels are summed to K, which spares a float64 copy of the cube
_SUPPORT_REACH = 2  # px of zeros around the filtered pixels, for the spline; more is needless beyond `_SPLINE_REACH`
_BATCH_BYTES = 2**28  # of the filtered frames of the planets that are derotated together
_SPLINE_REACH = 6  # px beyond the wanted pixels that are filtered; a pixel further off enters the spline by 4e-4


def _require_success(info: int) -> None:
    """Raise an error if LAPACK's status ``info`` says that it failed, since its result is then meaningless."""
    if info != 0:
        raise InputError(
            f"The matched filter cannot invert the covariance of a patch (LAPACK's status is {info}). "
            'Raise patch_floor or ring_share, or set engine = "direct".'
        )


def _inverse_factor(matrix: Array) -> Array:
    """Return the inverse of a positive definite matrix's lower Cholesky factor, which whitens that matrix."""
    inverse, info = lapack.dtrtri(np.linalg.cholesky(matrix), lower=1)
    _require_success(info)
    return inverse


def _solved(matrices: Array, right_sides: Array) -> Array:
    """Solve positive definite equations (tile, n, n) for ``right_sides`` (tile, side, n). It overwrites the first."""
    posv = lapack.get_lapack_funcs("posv", dtype=matrices.dtype)
    solutions = []
    for matrix, right_side in zip(matrices, right_sides, strict=True):
        _, solution, info = posv(matrix.T, right_side.T, lower=1, overwrite_a=1)  # transposed to Fortran's order
        _require_success(info)
        solutions.append(solution.T)
    return np.array(solutions)


def _solve_by_pixels(p: Array, h: Array, prior: Array, a: float) -> tuple[Array, Array]:
    """Return ``P' u`` (tile, tile pixel, frame) and ``h' u`` (tile, tile pixel), by solving ``C u = h``.

    ``P`` is (patch pixel, tile, frame), and ``h`` is (patch pixel, tile, tile pixel).
    """
    p = p.swapaxes(0, 1)
    h = np.ascontiguousarray(h.transpose(1, 2, 0))
    c = p.dtype.type(a) * (p @ p.mT) + prior
    u = _solved(c, h)
    return u @ p, np.vecdot(u, h)


def _times_triangle(w: Array, stack: Array) -> Array:
    """Multiply a stack (patch pixel, tile, n) in place by a lower triangular matrix, and return (tile, pixel, n)."""
    trmm = blas.get_blas_funcs("trmm", dtype=stack.dtype)
    # BLAS works in place only in Fortran's order, so it computes the transposed product.
    transposed = stack.reshape(len(w), -1).T
    product = trmm(1, w, transposed, side=1, lower=1, trans_a=1, overwrite_b=1).T
    return product.reshape(stack.shape).swapaxes(0, 1)


def _solve_by_frames(p: Array, h: Array, w: Array, a: float) -> tuple[Array, Array]:
    """Return what `_solve_by_pixels` does, by Woodbury's identity with ``W``. It overwrites ``P`` and ``h``."""
    n_frames = p.shape[-1]
    q = _times_triangle(w, p)
    g = _times_triangle(w, h)
    matrices = q.mT @ q
    matrices *= p.dtype.type(a)
    diagonals = matrices.reshape(len(matrices), -1)[:, :: n_frames + 1]
    diagonals += 1  # the matrices are 1 + a Q' Q
    projections = g.mT @ q
    filtered = _solved(matrices, projections)
    weights = np.einsum("tpo,tpo->to", g, g) - p.dtype.type(a) * np.vecdot(projections, filtered)
    return filtered, weights


def _correlation_sum(x: Array) -> Array:
    """Return what some pixels of ``X`` (pixel, frame) add to ``K``, before it is divided by the number of pixels."""
    n_frames = x.shape[1]
    deviations = np.sqrt(np.vecdot(x, x, dtype=float) / n_frames)
    standardized = x / deviations[:, None]
    return standardized.T @ standardized


def _row_numbers(pixels: Array, n_pixels: int) -> Array:
    """Return each flat pixel's index in ``pixels``. All others, and the one off the field, get ``len(pixels)``."""
    rows = np.full(n_pixels + 1, len(pixels))
    rows[pixels] = np.arange(len(pixels))
    return rows


class FastMatched(TiledReducer):
    """FastMatched keeps ``X`` (pixel, frame) in units of its typical scatter, and filters it in floats of ``dtype``."""

    def __init__(self, scene: Scene, cube: Array, dtype: type[np.floating]) -> None:
        self.dtype = dtype
        super().__init__(scene, cube)
        del self.data

    def filtered(self, data: Array) -> tuple[Array, Array]:
        """Keep the planet-free ``data`` (frame, pixel) as ``X``, and return its filtered frames and their weights."""
        self.unit = float(np.median(data.std(axis=0)[self.varying]))
        scale = self.varying / self.unit
        self.x = np.ascontiguousarray(((data - data.mean(axis=0)) * scale).T, self.dtype)
        batches = np.array_split(np.flatnonzero(self.inner), _CORRELATION_BATCHES)
        self.correlation_sum = np.sum([_correlation_sum(self.x[batch]) for batch in batches], axis=0)
        frames, weight = self._filter_tiles(self.tiles.rings, np.arange(len(self.x)), track=None, flux=0)
        return frames / np.float32(self.unit), weight.astype(float) / self.unit**2

    def _whitened(self, pixels: Array, track: Patch | None, flux: float) -> tuple[Array, Array, Array]:
        """Return ``M``, and ``Z`` (pixel, frame) and ``1 / s`` at ascending flat ``pixels`` (steps 1 and 2).

        The cube has ``flux`` times a planet's `_track` added. A last row of zeros stands for all other pixels.
        """
        n_frames = self.x.shape[1]
        x = np.zeros((len(pixels) + 1, n_frames), self.dtype)
        np.take(self.x, pixels, axis=0, out=x[:-1], mode="clip")  # in this mode NumPy makes no copy
        correlation_sum = self.correlation_sum
        if track is not None:
            with_planet = self.x[track.pixels] + flux * track.values.T
            is_inner = self.inner[track.pixels]
            added = _correlation_sum(with_planet[is_inner])
            removed = _correlation_sum(self.x[track.pixels[is_inner]])
            correlation_sum = correlation_sum + added - removed
            rows = np.searchsorted(pixels, track.pixels).clip(None, len(pixels) - 1)
            is_wanted = pixels[rows] == track.pixels
            x[rows[is_wanted]] = with_planet[is_wanted]
        k = correlation_sum / np.count_nonzero(self.inner)
        m = whitening(k, self.scene.reduction.options["time_floor"]).astype(self.dtype)
        z = x @ m
        s = np.sqrt(np.vecdot(z, z) / n_frames)
        over_s = np.divide(1, s, out=np.zeros_like(s), where=s > 0)
        z *= over_s[:, None]
        return m, z, over_s

    def _filter_tiles(
        self, rings: dict[int, Array], pixels: Array, track: Patch | None, flux: float
    ) -> tuple[Array, Array]:
        """Return the filtered frames (frame, pixel) and the weights at ascending flat ``pixels`` (steps 1 to 6).

        ``rings`` holds, by ring, the tiles that cover those pixels. ``flux`` times a planet's `_track` is added first.
        """
        tiles = self.tiles
        options = self.scene.reduction.options
        n_pixels, n_frames = self.x.shape
        patch_size = len(tiles.templates)

        # Only the patches of these tiles are whitened, and those that make the mean covariances of their rings.
        neighbours = {ring: tiles.neighbours(ring) for ring in rings}
        pooled_rings = set().union(*neighbours.values())
        pooled_patches = {ring: tiles.patches(tiles.pooled[ring]) for ring in pooled_rings}
        patches = {ring: tiles.patches(members) for ring, members in rings.items()}
        is_read = np.zeros(n_pixels + 1, bool)  # the last stands for the pixels off the field
        for patch_pixels in (*pooled_patches.values(), *patches.values()):
            is_read[patch_pixels] = True
        read = np.flatnonzero(is_read[:n_pixels])
        m, z, over_s = self._whitened(read, track, flux)
        row_in_z = _row_numbers(read, n_pixels)
        step = max(_STEP_BYTES // (z.itemsize * patch_size * n_frames), _LEAST_STEP)

        summed_products = {}  # P P', summed over each ring's pooled patches
        for ring, patch_pixels in pooled_patches.items():
            total = np.zeros(1)
            for start in range(0, len(patch_pixels), step):
                rows = row_in_z[patch_pixels[start : start + step].T]
                p = z.take(rows, axis=0).reshape(patch_size, -1)
                total = total + p @ p.T
            summed_products[ring] = total

        # A last row takes the results of the tiles' other pixels.
        filtered = np.zeros((len(pixels) + 1, n_frames), self.dtype)
        weight = np.zeros(len(pixels) + 1, self.dtype)
        row_in_result = _row_numbers(pixels, n_pixels)
        templates = tiles.templates.astype(self.dtype)[:, None]
        a = (1 - options["ring_share"]) / n_frames
        by_frames = n_frames < patch_size
        solve = _solve_by_frames if by_frames else _solve_by_pixels
        for ring, members in rings.items():
            r = sum(factor * summed_products[other] for other, factor in neighbours[ring].items()) / n_frames
            prior = options["ring_share"] * r + options["patch_floor"] * np.eye(patch_size)
            prior_or_w = np.asfortranarray(_inverse_factor(prior) if by_frames else prior, self.dtype)
            for start in range(0, len(members), step):
                batch = slice(start, start + step)
                rows = row_in_z[patches[ring][batch].T]  # (patch pixel, tile)
                p = z.take(rows, axis=0)
                h = np.ascontiguousarray(over_s[rows, None] * templates)
                result_rows = row_in_result[tiles.pixels(members[batch])]
                filtered[result_rows], weight[result_rows] = solve(p, h, prior_or_w, a)
        frames = m @ filtered[:-1].T
        # What follows only interpolates and averages, for which float32 is enough.
        return frames.astype(np.float32, copy=False), weight[:-1].astype(np.float32, copy=False)

    def _combined(self, region: Array, planets: list[tuple[Array, Array]], pixels: Array) -> Array:
        """Return residuals (planet, pixel) at flat ``pixels``, which fill whole rings (step 7).

        ``planets`` holds each planet's filtered frames and weights, at the flat pixels ``region``.
        """
        scene = self.scene
        n_frames = len(scene.angles)
        is_median = scene.reduction.combine == "median"
        offsets = offsets_of(pixels, scene.side)
        support = Support(scene.side, region, _SUPPORT_REACH)
        weight_spline = Spline(np.array([weight for _, weight in planets]), support, linear=True)
        holes = None
        if is_median and not scene.good.all():
            holes = Spline(1.0 - scene.good.reshape(1, -1)[:, region], support)

        weight_sum = np.zeros((len(pixels), len(planets)), np.float32)
        # The median needs every derotated frame, and the mean only their sum.
        derotated = np.zeros((n_frames if is_median else 1, *weight_sum.shape), np.float32)
        for t, angle in enumerate(scene.angles):
            positions = sources(scene.star, angle, offsets)
            frame_spline = Spline(np.array([frames[t] for frames, _ in planets]), support)
            derotated[t if is_median else 0] += frame_spline.at(positions)
            weight_sum += weight_spline.at(positions)
            if holes:
                hole_fraction = holes.at(positions).squeeze(-1)
                derotated[t, hole_fraction > 0.5] = np.nan
        if is_median:
            # The mean weight loses the frames without data, so the median is scaled to lose as much.
            signals = median_of_rows(np.moveaxis(derotated, 0, -1).copy()) * scene.coverage.ravel()[pixels, None]
        else:
            signals = derotated.squeeze(0) / n_frames
        pairs = zip(signals.T, weight_sum.T / n_frames, strict=True)
        return np.array([self.normalized(signal, weight, pixels) for signal, weight in pairs]) * self.unit

    def reduce_on(
        self,
        pixels: Array,
        separation: float,
        angles: Sequence[float],
        fluxes: Sequence[float],
        components: Sequence[int],
    ) -> Array:
        """Return residuals (angle, 1, flux, pixel) at some flat pixels, for several position angles of a planet."""
        scene = self.scene
        residuals = np.full((len(angles), 1, len(fluxes), len(pixels)), np.nan, np.float32)
        # Step 7 needs whole rings, and interpolates between those on either side of a pixel.
        radii = np.abs(offsets_of(pixels, scene.side))
        inner = np.floor(radii.min()) - 0.5
        outer = np.ceil(radii.max()) + 0.5
        valid = np.flatnonzero(scene.valid)
        valid_radii = np.abs(offsets_of(valid, scene.side))
        whole_rings = valid[(valid_radii >= inner) & (valid_radii <= outer)]
        if not len(whole_rings):
            return residuals
        outer = min(outer, valid_radii.max())
        middle = (inner + outer) / 2
        reach = (outer - inner) / 2 + _SPLINE_REACH
        region = np.flatnonzero(np.abs(scene.radius - middle) <= reach)
        rings = self.tiles.within(middle, reach)

        all_frames, all_weights = self.planet_free
        free_frames = all_frames[:, region] * np.float32(self.unit)  # in the units of X
        planet_free = free_frames, all_weights[region] * self.unit**2
        batch_size = max(_BATCH_BYTES // free_frames.nbytes, 1)
        for i, angle in enumerate(angles):
            track = self._track(separation, angle) if any(fluxes) else None
            for start in range(0, len(fluxes), batch_size):
                batch = slice(start, start + batch_size)
                planets = [
                    self._filter_tiles(rings, region, track, flux) if flux else planet_free for flux in fluxes[batch]
                ]
                on_rings = Patch(scene.side, whole_rings, self._combined(region, planets, whole_rings))
                columns = on_rings.columns(pixels)
                residuals[i, :, batch] = np.where(columns >= 0, on_rings.values[:, columns], np.nan)
        return residuals

    def _track(self, separation: float, position_angle: float) -> Patch:
        """Return the frames of a planet at (px, degrees) that is as bright as the star, prepared as ``X`` is.

        So they are less their mean, on the pixels that vary, and in the units of ``X``.
        """
        track = self.scene.injector.track(separation, position_angle).within(self.varying)
        centred = track.values - track.values.mean(axis=0)
        return Patch(track.side, track.pixels, centred / self.unit)

    def reduce(
        self, separation: float, position_angle: float, fluxes: Sequence[float], components: Sequence[int]
    ) -> Array:
        side = self.scene.side
        residuals = self.reduce_on(np.arange(side**2), separation, [position_angle], fluxes, components)
        return residuals.reshape(1, len(fluxes), side, side)
