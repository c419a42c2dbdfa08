"""This engine gives the matched filter of ../matched.py, in whose symbols it is written, but for rounding.

Nothing is frozen: a planet changes ``M``, ``R`` and every tile. The time is saved in three ways. Only the tiles that
the wanted pixels read are filtered. ``K`` is corrected on the planet's track alone. And with fewer frames than a patch
has pixels, each tile's equations are solved among its frames: if ``W`` whitens the part of ``C`` that a ring shares,
``Q = W P``, ``g = W h`` and ``a = (1 - ring_share) / frames``, then Woodbury's identity gives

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


def _solved(matrices: Array, sides: Array) -> Array:
    """Solve positive definite equations (tile, n, n), whose right-hand sides are the rows of (tile, side, n)."""
    posv = lapack.get_lapack_funcs("posv", dtype=matrices.dtype)
    solutions = []
    for matrix, side in zip(matrices, sides, strict=True):
        _, solution, info = posv(matrix.T, side.T, lower=1, overwrite_a=1)
        _require_success(info)
        solutions.append(solution.T)
    return np.array(solutions)


def _by_pixels(p: Array, h: Array, prior: Array, a: float) -> tuple[Array, Array]:
    """Return ``P' u`` (tile, own pixel, frame) and ``h' u`` from ``P`` (pixel, tile, frame) and ``h``."""
    p, h = p.swapaxes(0, 1), np.ascontiguousarray(h.transpose(1, 2, 0))
    u = _solved(p.dtype.type(a) * (p @ p.mT) + prior, h)
    return u @ p, np.vecdot(u, h)


def _by_frames(p: Array, h: Array, w: Array, a: float) -> tuple[Array, Array]:
    """Return what `_by_pixels` does, by Woodbury's identity. It overwrites ``P`` and ``h``."""
    trmm = blas.get_blas_funcs("trmm", dtype=p.dtype)
    q, g = (
        trmm(1, w, v.reshape(len(w), -1).T, side=1, lower=1, trans_a=1, overwrite_b=1).T.reshape(v.shape).swapaxes(0, 1)
        for v in (p, h)
    )
    gram, loads = q.mT @ q, g.mT @ q
    gram *= p.dtype.type(a)
    gram.reshape(len(gram), -1)[:, :: q.shape[2] + 1] += 1
    frames = _solved(gram, loads)
    return frames, np.einsum("tpo,tpo->to", g, g) - p.dtype.type(a) * np.vecdot(loads, frames)


class FastMatched(TiledReducer):
    """FastMatched keeps ``X`` (pixel, frame) in units of its typical scatter, and filters it in floats of ``dtype``."""

    def __init__(self, scene: Scene, cube: Array, dtype: type[np.floating]) -> None:
        self.dtype = dtype
        super().__init__(scene, cube)
        del self.data

    def filtered(self, data: Array) -> tuple[Array, Array]:
        self.unit = float(np.median(data.std(axis=0)[self.live]))
        self.x = np.ascontiguousarray(((data - data.mean(axis=0)) * (self.live / self.unit)).T, self.dtype)
        parts = np.array_split(np.flatnonzero(self.inner), 16)  # which spares a float64 copy of the cube
        self.products = np.sum([self._products(self.x[some]) for some in parts], axis=0)
        frames, weight = self._filtered(self.tiles.rings, np.arange(len(self.x)), None, 0)
        return frames / np.float32(self.unit), weight.astype(float) / self.unit**2

    @staticmethod
    def _products(x: Array) -> Array:
        """Return what some pixels (pixel, frame) add to ``K``, before it is divided by the number of pixels."""
        standard = x / np.sqrt(np.vecdot(x, x, dtype=float) / x.shape[1])[:, None]
        return standard.T @ standard

    def _whitened(self, read: Array, track: Patch | None, flux: float) -> tuple[Array, Array, Array]:
        """Return ``M``, and ``Z`` and ``1 / s`` at the pixels to ``read``, with a last row of zeros (steps 1 and 2)."""
        x, products = np.zeros((len(read) + 1, self.x.shape[1]), self.dtype), self.products
        np.take(self.x, read, axis=0, out=x[:-1], mode="clip")
        if track is not None:
            changed, inner = self.x[track.pixels] + flux * track.values.T, self.inner[track.pixels]
            products = products + self._products(changed[inner]) - self._products(self.x[track.pixels[inner]])
            rows = np.searchsorted(read, track.pixels).clip(None, len(read) - 1)
            kept = read[rows] == track.pixels
            x[rows[kept]] = changed[kept]
        m = whitening(products / np.count_nonzero(self.inner), self.scene.reduction.options["time_floor"])
        z = x @ m.astype(self.dtype)
        s = np.sqrt(np.vecdot(z, z) / z.shape[1])
        over_s = np.divide(1, s, out=np.zeros_like(s), where=s > 0)
        z *= over_s[:, None]
        return m.astype(self.dtype), z, over_s

    def _filtered(
        self, rings: dict[int, Array], pixels: Array, track: Patch | None, flux: float
    ) -> tuple[Array, Array]:
        """Return the filtered frames and weights at ascending flat ``pixels``, which the tiles of ``rings`` cover."""
        tiles, options, frames = self.tiles, self.scene.reduction.options, self.x.shape[1]
        size, share = len(tiles.templates), options["ring_share"]
        neighbours = {ring: tiles.neighbours(ring) for ring in rings}
        pooled = {other: tiles.patches(tiles.pooled[other]) for other in set().union(*neighbours.values())}
        patches = {ring: tiles.patches(members) for ring, members in rings.items()}
        needed = np.zeros(len(self.x) + 1, bool)
        for each in (*pooled.values(), *patches.values()):
            needed[each] = True
        read = np.flatnonzero(needed[:-1])
        row, place = np.full(len(needed), len(read)), np.full(len(needed), len(pixels))
        row[read], place[pixels] = np.arange(len(read)), np.arange(len(pixels))
        m, z, over_s = self._whitened(read, track, flux)
        step = max(_STEP_BYTES // (z.itemsize * size * frames), 4)

        def gathered(some: Array) -> Array:
            return z.take(row[some.T], axis=0)  # P (pixel, tile, frame)

        sums = {}
        for ring, each in pooled.items():
            parts = (gathered(each[i : i + step]).reshape(size, -1) for i in range(0, len(each), step))
            sums[ring] = sum((p @ p.T for p in parts), np.zeros(1))
        out, weight = np.zeros((len(pixels) + 1, frames), self.dtype), np.zeros(len(pixels) + 1, self.dtype)
        templates = tiles.templates.astype(self.dtype)[:, None]
        for ring, members in rings.items():
            r = sum(factor * sums[other] for other, factor in neighbours[ring].items()) / frames
            shared = share * r + options["patch_floor"] * np.eye(size)
            solve = _by_frames if frames < size else _by_pixels
            shared = _inverse_factor(shared) if frames < size else shared
            shared = np.asfortranarray(shared, self.dtype)
            for i in range(0, len(members), step):
                some, own = patches[ring][i : i + step], place[tiles.pixels(members[i : i + step])]
                h = over_s[row[some.T], None] * templates
                out[own], weight[own] = solve(gathered(some), np.ascontiguousarray(h), shared, (1 - share) / frames)
        # What follows only interpolates and averages, for which float32 is enough.
        return (m @ out[:-1].T).astype(np.float32, copy=False), weight[:-1].astype(np.float32, copy=False)

    def _combined(self, band: Array, filtered: list[tuple[Array, Array]], pixels: Array) -> Array:
        """Return residuals (planet, pixel) at flat ``pixels``, from frames and weights filtered on ``band``."""
        scene, offsets = self.scene, offsets_of(pixels, self.scene.side)
        support, median = Support(scene.side, band, 2), scene.reduction.combine == "median"
        weights = Spline(np.array([weight for _, weight in filtered]), support, linear=True)
        holes = None if scene.good.all() or not median else Spline(1.0 - scene.good.reshape(1, -1)[:, band], support)
        a = np.zeros((len(pixels), len(filtered)), np.float32)
        b = np.zeros((len(scene.angles) if median else 1, *a.shape), np.float32)
        for t, angle in enumerate(scene.angles):
            places = sources(scene.star, angle, offsets)
            b[t * median] += Spline(np.array([frames[t] for frames, _ in filtered]), support).at(places)
            a += weights.at(places)
            if holes:
                b[t, holes.at(places)[:, 0] > 0.5] = np.nan
        if median:
            b = median_of_rows(np.moveaxis(b, 0, -1).copy()) * scene.coverage.ravel()[pixels, None]
        means = zip((b if median else b[0] / len(scene.angles)).T, a.T / len(scene.angles), strict=True)
        return np.array([self.levelled(*pair, pixels) for pair in means]) * self.unit

    def reduce_on(
        self, pixels: Array, separation: float, angles: Sequence[float], fluxes: Sequence[float], counts: Sequence[int]
    ) -> Array:
        scene, tiles = self.scene, self.tiles
        radii = np.abs(offsets_of(pixels, scene.side))
        # Step 7 needs whole rings, and interpolates between those on either side of a pixel.
        low, high = np.floor(radii.min()) - 0.5, np.ceil(radii.max()) + 0.5
        wanted = np.flatnonzero(scene.valid)
        radii = np.abs(offsets_of(wanted, scene.side))
        wanted, high = wanted[(radii >= low) & (radii <= high)], min(high, radii.max(initial=0))
        out = np.full((len(angles), len(fluxes), len(pixels)), np.nan, np.float32)
        if not len(wanted):
            return out[:, None]
        centre, reach = (low + high) / 2, (high - low) / 2 + _SPLINE_REACH
        band = np.flatnonzero(np.abs(scene.radius - centre) <= reach)
        rings = tiles.within(centre, reach)
        free = self.planet_free[0][:, band] * np.float32(self.unit), self.planet_free[1][band] * self.unit**2
        step = max(_BATCH_BYTES // free[0].nbytes, 1)
        for i, angle in enumerate(angles):
            track = self._track(separation, angle) if any(fluxes) else None
            for j in range(0, len(fluxes), step):
                filtered = [self._filtered(rings, band, track, f) if f else free for f in fluxes[j : j + step]]
                made = Patch(scene.side, wanted, self._combined(band, filtered, wanted))
                out[i, j : j + step] = np.where((at := made.columns(pixels)) >= 0, made.values[:, at], np.nan)
        return out[:, None]

    def _track(self, separation: float, position_angle: float) -> Patch:
        """Return a planet's frames less their mean, on the pixels that vary, in the units of ``X``."""
        track = self.scene.injector.track(separation, position_angle).within(self.live)
        return Patch(track.side, track.pixels, (track.values - track.values.mean(axis=0)) / self.unit)

    def reduce(self, separation: float, position_angle: float, fluxes: Sequence[float], counts: Sequence[int]) -> Array:
        side = self.scene.side
        return self.reduce_on(np.arange(side**2), separation, [position_angle], fluxes, counts).reshape(
            1, -1, side, side
        )
