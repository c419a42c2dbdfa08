"""This module computes ASDI with a planet as the planet-free residual plus what the planet changes.

``Y`` is the magnified, mean-subtracted cube, with a row for each frame of each channel. ``Z`` holds the magnified
frames of a planet as bright as the star, and ``f`` is its flux. A prime transposes. The components' time series are
the leading eigenvectors of the Gram matrix, in which ``Z`` is taken less its mean:

    Y Y' + f (Y Z' + Z Y') + f^2 Z Z'                                (1)

``P`` projects on those series and on the constant one, and ``P0`` does so without a planet. The residual frames are

    (1 - P) (Y + f Z) = (1 - P0) Y + f Z - [(P - P0) Y + f P Z]      (2)

The code calls the three parts ``free``, ``added`` and ``taken``. The first is the same for every planet, the second
is a stamp in each frame, and the third is a `Change`: a few terms that are each a time series times an image.
Each is shrunk, derotated and summed by itself. The first axis of such "sums" is the group of frames that are added
up: one group for the mean, one for each time for the median, or one for each channel in `by_channel`.

Separations are in px, angles in degrees and fluxes relative to the star. A count is a number of components, and
``pixels`` are indices into a flattened image.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from ...imaging import splines
from ...imaging.geometry import locate, polar_pixels
from ...imaging.interpolation import Spline
from ...imaging.magnification import hole_shares, magnifier
from ...imaging.patches import Patch
from ...types import Array
from ..algorithm import ChannelResiduals, Reducer, reduce_for_angles
from ..band_scene import MagnifiedScene
from ..scene import Scene
from .change import Change, Shortcut
from .resampling import Resampling, shrunk
from .subspace import leading_for_fluxes

_STRIP = 2**12  # pixels of the cube that are copied at once, which bounds the memory
_BRIGHT = 1e3  # a planet's power over the last component's, from which float32 is too coarse for its eigenvectors
_REACH = 13  # px that a planet's spline is followed; more than usual, since its terms may cancel it to a millionth
_WORTH_A_GRID = 10**5  # frames times residual pixels; a judgement of where a log-polar grid repays its setting up


class FastAsdi(Reducer):
    """FastAsdi decomposes the magnified planet-free cube once, and solves only for what each planet changes."""

    scene: MagnifiedScene

    def __init__(self, scene: MagnifiedScene, cube: Array, counts: Sequence[int]) -> None:
        """Decompose a cube (channel, time, y, x), for all the component counts that will be asked for."""
        self.scene = scene
        self.cuts = np.array(sorted(counts))
        self.shape = cube.shape[:2]
        self.magnifiers = [[magnifier(scene.side, c, s) for c in scene.star] for s in scene.band.magnifications]
        pairs = list(zip(scene.channels, self.magnifiers, cube, strict=True))

        def magnified(channel: Scene, matrices: list[Array], frames: Array) -> Array:
            return (matrices[1] @ channel.filter.box(frames) @ matrices[0].T).reshape(len(frames), -1)

        means = np.vstack([magnified(part, m, frames.mean(axis=0, dtype=float)[None]) for part, m, frames in pairs])
        #: A hole is a masked or missing pixel. It is filled with this share (channel, pixel) of the summed ``means``.
        self.holes = None
        if not scene.used.all():
            present = np.array([(m[1] @ part.used @ m[0].T).ravel() for part, m, _ in pairs])
            self.holes = hole_shares(means, present * scene.band.magnifications[:, None] ** 2).astype(np.float32)
        fills = np.zeros((len(pairs), 1)) if self.holes is None else self.holes * means.sum(axis=0)
        # Added to a channel's frames, this fills its holes and subtracts the mean of all frames.
        offsets = fills - (means + fills).mean(axis=0)
        #: The magnified cube Y, transposed to (pixel, frame), in units of the PSF's peak so that float32 can square it.
        self.data = np.empty((scene.side**2, cube[..., 0, 0].size), np.float32)
        self.unit = float(np.abs(scene.psf).max())
        for c, pair in enumerate(pairs):
            self.data[:, c * self.shape[1] : (c + 1) * self.shape[1]] = (magnified(*pair) + offsets[c]).T / self.unit
        strips = (self.data[start : start + _STRIP].astype(float) for start in range(0, len(self.data), _STRIP))
        # The eigenvectors of Y Y' are the cube's principal time series, in which the first term of (1) is diagonal.
        power, series = np.linalg.eigh(sum(strip.T @ strip for strip in strips))
        self.power = np.maximum(power[::-1], 0)
        # With no mean of their own, the series take the planet's mean out of every product with it.
        self.series = np.ascontiguousarray(series[:, ::-1] - series[:, ::-1].mean(axis=0))
        self.images = self.data @ self.series[:, : self.cuts[-1]].astype(np.float32)

    def _frames(self, channel: int, chosen: Array, counts: Sequence[int]) -> Array:
        """Return a channel's planet-free residual frames ``(1 - P0) Y``, still magnified, as (time, count, y, x)."""
        index = channel * self.shape[1] + chosen
        data = self.data[:, index[0] : index[-1] + 1].T if (np.diff(index) == 1).all() else self.data[:, index].T
        frames = [data - self.series[index, :k].astype(np.float32) @ self.images[:, :k].T for k in counts]
        return np.stack(frames, axis=1).reshape(len(chosen), len(counts), self.scene.side, -1)

    def _planet_free(self, onto: Resampling, counts: Sequence[int]) -> Array:
        return onto.of_frames(self._frames(c, np.arange(self.shape[1]), counts) for c in range(self.shape[0]))

    @cached_property
    def planet_free(self) -> Array:
        """Return the sums (group, valid pixel, count) of the planet-free part of (2), for all of the run's counts."""
        return self._planet_free(Resampling(self.scene, np.flatnonzero(self.scene.valid)), self.cuts.tolist())

    @cached_property
    def _unmasked(self) -> Array:
        """Return the mask of the valid residual pixels that lose no frame to pixels without data."""
        scene = self.scene
        out = scene.valid.copy()
        if not scene.good.all():
            everywhere = replace(scene, good=np.ones_like(scene.good))
            out &= scene.coverage >= everywhere.coverage - 1e-9
        return out

    def _planet(self, separation: float, position_angle: float, onto: Resampling) -> tuple[Patch, Array]:
        """Return ``Z``, a unit-flux planet's magnified stamp in every frame, and its sums (group, pixel) on ``onto``.

        Times the flux, the sums are the ``added`` part of (2): the planet before anything is subtracted from it.
        """
        scene = self.scene
        sums = np.zeros((onto.mix.shape[2], len(onto.pixels)))
        distance = polar_pixels(scene.side, locate(scene.side, separation, position_angle))[0].ravel()[onto.pixels]
        boxes = []
        for c, (channel, matrices) in enumerate(zip(scene.channels, self.magnifiers, strict=True)):
            along_x, along_y = (matrix.astype(np.float32) for matrix in matrices)
            # The source of each magnified row and column, which tells those that a stamp reaches.
            from_x, from_y = ((np.arange(scene.side) - centre) / onto.factors[c] + centre for centre in scene.star)
            stamps = list(channel.injector.stamps(separation, position_angle))
            # However a stamp is turned, it ends within half of its diagonal: 0.71 of its side.
            near = np.flatnonzero(distance <= 0.71 * max(max(box.shape) for *_, box in stamps))
            x, y, seen = scene.places(c, onto.offsets[:, near])
            values = np.zeros(x.shape)
            for t, (rows, columns, box) in enumerate(stamps):
                high = slice(*from_y.searchsorted([rows.start - 0.5, rows.stop - 0.5]))
                wide = slice(*from_x.searchsorted([columns.start - 0.5, columns.stop - 0.5]))
                box = along_y[high, rows] @ (box / self.unit).astype(np.float32) @ along_x[wide, columns].T
                boxes.append((high, wide, box))
                if box.size:
                    values[t] = _read(box, x[t] - wide.start, y[t] - high.start)
            sums[:, near] += onto.mix[c].T @ (values * seen) * onto.factors[c] ** 2
        return Patch.of_boxes(scene.side, boxes, np.float32), sums

    def _filled(self, planet: Patch, sums: Array, onto: Resampling) -> tuple[Patch, Array]:
        """Return a planet's frames ``Z`` and their sums, with the light that filling the channels' holes adds."""
        if self.holes is None:
            return planet, sums
        frames, side = planet.values.reshape(*self.shape, -1), planet.side
        fills = self.holes[:, planet.pixels] * frames.mean(axis=1).sum(axis=0)
        # A fill below 1e-7 of the planet's peak is float32 rounding, and not worth resampling.
        for c in np.flatnonzero(np.abs(fills).max(axis=1, initial=0) > 1e-7 * frames.max(initial=0)).tolist():
            image = np.zeros(side**2)
            image[planet.pixels] = fills[c]
            x, y, seen = self.scene.places(c, onto.offsets)
            values = ndimage.map_coordinates(image.reshape(side, side), [y, x], order=3, mode="mirror")
            sums = sums + onto.mix[c].T @ (values * seen) * onto.factors[c] ** 2
        return replace(planet, values=(frames + fills[:, None]).reshape(planet.values.shape)), sums

    def _band(self, onto: Resampling) -> Array:
        """Return the flat mask of the ring of magnified pixels that ``onto`` reads, with room for the spline."""
        radius = np.abs(onto.offsets[0])
        reach = _REACH + 2
        inner, outer = radius.min() - reach, radius.max() * onto.factors.max() + reach
        return (self.scene.radius > inner) & (self.scene.radius < outer)

    def _change(self, planet: Patch, fluxes: Sequence[float], band: Array) -> Change:
        """Solve (1) for each flux of the planet's frames ``Z``, and return the ``taken`` part of (2).

        Its images are right only on the flat mask ``band``.
        """
        count = int(self.cuts[-1])
        power = max(map(abs, fluxes)) ** 2 * float(np.vdot(planet.values, planet.values))
        dtype = float if power > _BRIGHT * self.power[count] else np.float32
        cube, track = self.data[planet.pixels].astype(dtype, copy=False), planet.values.astype(dtype, copy=False)
        # The constant series comes first. Its images are the mean frames: zero for the cube Y, and the planet's for Z.
        shared, own = [np.zeros((len(cube), 1))], [planet.values.mean(axis=0)[:, None]]

        def apply(vectors: Array) -> tuple[Array, Array]:
            """Multiply vectors by the f and f^2 terms of (1), and keep their images in the cube and the planet.

            The vectors and both products are (series, vector): amounts of the cube's principal time series.
            """
            series = (self.series @ vectors).astype(dtype)
            shared.append(cube @ series)
            own.append(track.T @ series)
            linear, square = np.hsplit(track @ np.hstack([shared[-1], own[-1]]), 2)
            return self.series.T @ (linear + cube.T @ own[-1]), self.series.T @ square

        basis, vectors = leading_for_fluxes(self.power, apply, fluxes, self.cuts)
        basis = np.column_stack([np.ones(len(basis)), self.series @ basis])
        images = np.zeros((len(band), basis.shape[1]), np.float32)
        images[planet.pixels] = np.hstack(shared)
        # The solver needed the cube's images only on the planet's pixels, so the rest of the band is still to make.
        rest = np.setdiff1d(np.flatnonzero(band), planet.pixels, assume_unique=True)
        for start in range(0, len(rest), _STRIP):
            strip = rest[start : start + _STRIP]
            images[strip, 1:] = self.data[strip] @ basis[:, 1:].astype(np.float32)
        # Each flux's eigenvectors as combinations of ``basis``, (flux, vector, term), with the constant series first.
        turns = np.pad(np.array(vectors), ((0, 0), (1, 0), (1, 0)))
        turns[:, 0, 0] = 1
        return Change(
            basis=basis.reshape(*self.shape, -1),
            shared=Spline.of_patch(Patch(planet.side, np.flatnonzero(band), images[band].T)),
            own=Spline.of_patch(replace(planet, values=np.hstack(own).T).within(band), _REACH),
            fluxes=np.array(fluxes),
            turns=turns,
        )

    def reduce(self, separation: float, position_angle: float, fluxes: Sequence[float], counts: Sequence[int]) -> Array:
        """Return residuals (count, flux, y, x), each with one planet at this place."""
        side = self.scene.side
        residuals = self.reduce_on(np.arange(side**2), separation, [position_angle], fluxes, counts)
        return residuals.reshape(len(counts), len(fluxes), side, side)

    def reduce_on(
        self, pixels: Array, separation: float, angles: Sequence[float], fluxes: Sequence[float], counts: Sequence[int]
    ) -> Array:
        """Return residuals (angle, count, flux, pixel) for a planet at each of the position angles ``angles``."""
        scene = self.scene
        valid = scene.valid.ravel()[pixels]
        out = np.full((len(angles), len(counts), len(fluxes), len(pixels)), np.nan, np.float32)
        if not valid.any():
            return out
        onto = Resampling(scene, pixels[valid])
        free = self.planet_free[:, np.searchsorted(np.flatnonzero(scene.valid), onto.pixels), None]
        quick = any(fluxes) and scene.reduction.combine == "mean" and len(self.power) * valid.sum() > _WORTH_A_GRID
        # The shortcut approximates ``taken`` on log-polar grids, and takes the exact route where its check fails.
        shortcut = Shortcut(onto, self._unmasked) if quick else None
        for residuals, angle in zip(out, angles, strict=True):
            sums = np.repeat(free[..., np.searchsorted(self.cuts, counts)], len(fluxes), axis=2)
            if any(fluxes):
                planet, alone = self._filled(*self._planet(separation, angle, onto), onto)
                added = alone[..., None, None] * np.array(fluxes)[:, None]
                change = self._change(planet, fluxes, self._band(onto))
                if shortcut:
                    sums += added - shortcut.taken(change, sums[0], added[0], (separation, angle), counts)
                else:
                    sums += added - change.exact(onto, np.arange(len(fluxes)), counts)
            residuals[..., valid] = onto.finished(sums).swapaxes(0, 1) * self.unit
        return out

    def by_channel(self, pixels: Array, count: int) -> ChannelResiduals:
        """Return a function that gives each channel's own residual at ``pixels``, for fitting a planet's spectrum."""
        onto = Resampling(self.scene, pixels, by_channel=True)
        free = self._planet_free(onto, [count])
        band = self._band(onto)

        def residuals(separation: float, position_angle: float, fluxes: Array) -> Array:
            """Return residuals (spectrum, channel, pixel) for a planet with each of ``fluxes`` (spectrum, channel)."""
            planet, alone = self._planet(separation, position_angle, onto)
            out = []
            for spectrum in fluxes:
                scales = np.repeat(spectrum, self.shape[1]).astype(np.float32)[:, None]
                scaled, added = self._filled(
                    replace(planet, values=planet.values * scales), spectrum[:, None] * alone, onto
                )
                taken = self._change(scaled, [1.0], band).exact(onto, np.zeros(1, int), [count])[..., 0, 0]
                out.append(onto.finished(free[..., 0] + added - taken))
            return np.array(out) * self.unit

        return residuals

    def residuals_for_angles(self, cube: Array, angle_sets: Array, counts: Sequence[int]) -> Array:
        return reduce_for_angles(self, angle_sets, counts)

    def residual_frames(self, cube: Array, chosen: Array, counts: Sequence[int]) -> Iterator[Array]:
        """Yield for each count the planet-free residual frames (time, pixel) at the time indices ``chosen``.

        The channels are shrunk back and summed with their weights, but not derotated. ``cube`` is not needed.
        """
        for count in counts:
            yield self.unit * shrunk(self.scene, (self._frames(c, chosen, [count])[:, 0] for c in range(self.shape[0])))


def _read(box: Array, x: Array, y: Array) -> Array:
    """Interpolate a stamp at (x, y) with the cubic spline, and give zero outside it.

    Mirroring at its rim is right, since a stamp either fades to nothing there or ends at the field's edge.
    """
    inside = (np.abs(x - (box.shape[1] - 1) / 2) <= box.shape[1] / 2) & (np.abs(y - (len(box) - 1) / 2) <= len(box) / 2)
    coefficients = splines.prefilter(len(box), 3) @ box @ splines.prefilter(box.shape[1], 3).T
    out = np.zeros(len(x))
    out[inside] = ndimage.map_coordinates(coefficients, [y[inside], x[inside]], order=3, mode="mirror", prefilter=False)
    return out
