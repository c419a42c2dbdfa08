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

Separations are in px, angles in degrees and fluxes relative to the star. ``components`` are ascending numbers of
components, and the axis ``k`` runs over them. ``pixels`` are indices into a flattened image, and ``onto`` is the
`Resampling` that shrinks, derotates and sums frames onto such pixels.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from ...imaging import splines
from ...imaging.geometry import locate, middle, polar_pixels
from ...imaging.interpolation import Spline
from ...imaging.magnification import hole_fractions, magnifier
from ...imaging.patches import Patch
from ...types import Array
from ..algorithm import ChannelResiduals, Reducer, reduce_for_angles
from ..band_scene import MagnifiedScene
from .change import Change, LogPolarSummation
from .resampling import Resampling, shrunk
from .subspace import leading_for_fluxes

_STRIP = 2**12  # pixels of the cube that are copied at once, which bounds the memory
_BRIGHT = 1e3  # a planet's power over the last component's, from which float32 is too coarse for its eigenvectors
_REACH = 13  # px that a planet's spline is followed; more than usual, since its terms may cancel it to a millionth
_WORTH_A_GRID = 10**5  # frames times residual pixels; a judgement of where a log-polar grid repays its setting up
_HALF_DIAGONAL = 0.71  # of a square's side, rounded up: how far a stamp reaches from its centre at any rotation
_FLOAT32_ROUNDING = 1e-7  # relative


#: A planet's image in one frame: the rows and columns that it covers, and its values there.
_Stamp = tuple[slice, slice, Array]


class FastAsdi(Reducer):
    """FastAsdi decomposes the magnified planet-free cube once, and solves only for what each planet changes."""

    scene: MagnifiedScene

    def __init__(self, scene: MagnifiedScene, cube: Array, components: Sequence[int]) -> None:
        """Decompose a cube (channel, time, y, x), for all the numbers of components that will be asked for."""
        self.scene = scene
        self.cuts = np.array(sorted(components))
        self.n_channels, self.n_times, _, _ = cube.shape
        star_x, star_y = scene.star
        #: For each channel, the matrices that magnify it along x and along y.
        self.magnifiers = [
            (magnifier(scene.side, star_x, factor), magnifier(scene.side, star_y, factor))
            for factor in scene.band.magnifications
        ]
        means = self._magnified_means(cube)
        #: A hole is a masked or missing pixel. It is filled with this fraction (channel, pixel) of the summed means.
        self.holes = self._hole_fractions(means)
        self.unit = float(np.abs(scene.psf).max())
        #: The magnified cube Y, transposed to (pixel, frame), in units of the PSF's peak so that float32 can square it.
        self.data = self._magnified_cube(cube, means)

        # The eigenvectors of Y Y' are the cube's principal time series, in which the first term of (1) is diagonal.
        power, series = np.linalg.eigh(_gram_matrix(self.data))
        self.power = np.maximum(power[::-1], 0)
        series = series[:, ::-1]
        # With no mean of their own, the series take the planet's mean out of every product with it.
        self.series = np.ascontiguousarray(series - series.mean(axis=0))
        #: The images (pixel, component) of the planet-free components.
        self.images = self.data @ self.series[:, : self.cuts.max()].astype(np.float32)

    def _magnified(self, channel: int, frames: Array) -> Array:
        """Filter and magnify a channel's frames (time, y, x), and return them as (time, pixel)."""
        along_x, along_y = self.magnifiers[channel]
        frame_filter = self.scene.channels[channel].filter
        return (along_y @ frame_filter.box(frames) @ along_x.T).reshape(len(frames), -1)

    def _magnified_means(self, cube: Array) -> Array:
        """Return the magnified mean frame (channel, pixel) of each channel."""
        means = []
        for channel, frames in enumerate(cube):
            mean_frame = frames.mean(axis=0, dtype=float)
            means.append(self._magnified(channel, mean_frame[None]))
        return np.vstack(means)

    def _hole_fractions(self, means: Array) -> Array | None:
        """Return the fractions (channel, pixel) of the summed ``means`` that fill the holes, or None without holes."""
        scene = self.scene
        if scene.used.all():
            return None
        masks = []
        for channel_scene, (along_x, along_y) in zip(scene.channels, self.magnifiers, strict=True):
            masks.append((along_y @ channel_scene.used @ along_x.T).ravel())
        # Magnifying keeps the flux and so dims a mask. This brings it back to 1 where there is data.
        present = np.array(masks) * scene.band.magnifications[:, None] ** 2
        return hole_fractions(means, present).astype(np.float32)

    def _magnified_cube(self, cube: Array, means: Array) -> Array:
        """Return ``Y`` as float32 (pixel, frame), given the cube and its channels' magnified mean frames."""
        fills = np.zeros((self.n_channels, 1)) if self.holes is None else self.holes * means.sum(axis=0)
        # Added to a channel's frames, this fills its holes and subtracts the mean of all frames.
        offsets = fills - (means + fills).mean(axis=0)
        data = np.empty((self.scene.side**2, self.n_channels * self.n_times), np.float32)
        for channel, frames in enumerate(cube):
            columns = slice(channel * self.n_times, (channel + 1) * self.n_times)
            data[:, columns] = (self._magnified(channel, frames) + offsets[channel]).T / self.unit
        return data

    def _free_frames(self, channel: int, times: Array, components: Sequence[int]) -> Array:
        """Return a channel's planet-free residual frames ``(1 - P0) Y``, still magnified, as (time, k, y, x)."""
        indices = channel * self.n_times + times
        is_one_range = (np.diff(indices) == 1).all()
        columns = slice(indices[0], indices[-1] + 1) if is_one_range else indices  # a slice needs no copy
        data = self.data[:, columns].T
        frames = []
        for n_components in components:
            series = self.series[indices, :n_components].astype(np.float32)
            frames.append(data - series @ self.images[:, :n_components].T)
        return np.stack(frames, axis=1).reshape(len(times), len(components), self.scene.side, -1)

    def _free_sums(self, onto: Resampling, components: Sequence[int]) -> Array:
        """Return the sums (group, pixel, k) of the planet-free part of (2)."""
        times = np.arange(self.n_times)
        return onto.of_frames(self._free_frames(channel, times, components) for channel in range(self.n_channels))

    @cached_property
    def planet_free(self) -> Array:
        """Return the planet-free sums (group, valid pixel, k), for all of the run's numbers of components."""
        onto = Resampling(self.scene, np.flatnonzero(self.scene.valid))
        return self._free_sums(onto, self.cuts.tolist())

    @cached_property
    def _unmasked(self) -> Array:
        """Return the mask of the valid residual pixels that lose no frame to pixels without data."""
        scene = self.scene
        unmasked = scene.valid.copy()
        if not scene.good.all():
            without_holes = replace(scene, good=np.ones_like(scene.good))
            unmasked &= scene.coverage >= without_holes.coverage - 1e-9
        return unmasked

    def _magnified_stamps(self, channel: int, stamps: list[_Stamp]) -> list[_Stamp]:
        """Magnify a channel's stamps, each given as (rows, columns, values), and return them in the same form."""
        scene = self.scene
        star_x, star_y = scene.star
        factor = scene.band.magnifications[channel]
        along_x, along_y = (matrix.astype(np.float32) for matrix in self.magnifiers[channel])
        # Where each magnified column and row comes from, which tells those that a stamp reaches.
        source_x = (np.arange(scene.side) - star_x) / factor + star_x
        source_y = (np.arange(scene.side) - star_y) / factor + star_y
        magnified = []
        for rows, columns, stamp in stamps:
            new_rows = slice(*source_y.searchsorted([rows.start - 0.5, rows.stop - 0.5]))
            new_columns = slice(*source_x.searchsorted([columns.start - 0.5, columns.stop - 0.5]))
            values = (stamp / self.unit).astype(np.float32)
            values = along_y[new_rows, rows] @ values @ along_x[new_columns, columns].T
            magnified.append((new_rows, new_columns, values))
        return magnified

    def _planet(self, separation: float, position_angle: float, onto: Resampling) -> tuple[Patch, Array]:
        """Return ``Z``, a unit-flux planet's magnified stamp in every frame, and its sums (group, pixel) on ``onto``.

        Times the flux, the sums are the ``added`` part of (2): the planet before anything is subtracted from it.
        """
        scene = self.scene
        distance, _ = polar_pixels(scene.side, locate(scene.side, separation, position_angle))
        distance = distance.ravel()[onto.pixels]
        sums = np.zeros((onto.n_groups, len(onto.pixels)))
        all_stamps = []
        for channel, channel_scene in enumerate(scene.channels):
            stamps = list(channel_scene.injector.stamps(separation, position_angle))
            longest_side = max(max(stamp.shape) for _, _, stamp in stamps)
            near = np.flatnonzero(distance <= _HALF_DIAGONAL * longest_side)
            x, y, has_data = scene.places(channel, onto.offsets[:, near])  # each (time, near pixel)
            magnified = self._magnified_stamps(channel, stamps)
            values = np.zeros(x.shape)
            for time, (rows, columns, stamp) in enumerate(magnified):
                if stamp.size:
                    values[time] = _interpolate_stamp(stamp, x[time] - columns.start, y[time] - rows.start)
            sums[:, near] += _channel_sums(onto, channel, values * has_data)
            all_stamps += magnified
        return Patch.of_boxes(scene.side, all_stamps, np.float32), sums

    def _with_holes_filled(self, planet: Patch, sums: Array, onto: Resampling) -> tuple[Patch, Array]:
        """Return a planet's frames ``Z`` and their sums, with the light that filling the channels' holes adds."""
        if self.holes is None:
            return planet, sums
        side = planet.side
        frames = planet.values.reshape(self.n_channels, self.n_times, -1)
        summed_means = frames.mean(axis=1).sum(axis=0)
        fills = self.holes[:, planet.pixels] * summed_means  # (channel, pixel)
        # A fill that is only rounding beside the planet's peak is not worth resampling.
        matters = np.abs(fills).max(axis=1, initial=0) > _FLOAT32_ROUNDING * frames.max(initial=0)
        for channel in np.flatnonzero(matters).tolist():
            image = np.zeros((side, side))
            image.flat[planet.pixels] = fills[channel]
            x, y, has_data = self.scene.places(channel, onto.offsets)
            values = ndimage.map_coordinates(image, [y, x], order=3, mode="mirror")
            sums = sums + _channel_sums(onto, channel, values * has_data)
        filled = frames + fills[:, None]
        return replace(planet, values=filled.reshape(planet.values.shape)), sums

    def _region_read_by(self, onto: Resampling) -> Array:
        """Return the flat mask of the ring of magnified pixels that ``onto`` reads, with room for the spline."""
        radius = np.abs(onto.offsets[0])  # it is the same at all times
        reach = _REACH + 2  # a cubic spline reads 2 px further
        inner = radius.min() - reach
        outer = radius.max() * onto.factors.max() + reach
        return (self.scene.radius > inner) & (self.scene.radius < outer)

    def _change(self, planet: Patch, fluxes: Sequence[float], region: Array) -> Change:
        """Solve (1) for each flux of the planet's frames ``Z``, and return the ``taken`` part of (2).

        Its images are right only on the flat mask ``region``.
        """
        n_components = int(self.cuts.max())
        brightest = max(map(abs, fluxes))
        planet_power = brightest**2 * float(np.vdot(planet.values, planet.values))
        dtype = float if planet_power > _BRIGHT * self.power[n_components] else np.float32
        # Z is zero off the planet's pixels, so the products in (1) need Y only there.
        cube = self.data[planet.pixels].astype(dtype, copy=False)  # Y' (pixel, frame)
        track = planet.values.astype(dtype, copy=False)  # Z (frame, pixel)
        # These gather the images (pixel, vector) of the time series that the solver tries. The constant series comes
        # first, and its images are the mean frames: zero for the cube Y, and the planet's for Z.
        cube_images = [np.zeros((len(cube), 1))]
        planet_images = [planet.values.mean(axis=0)[:, None]]

        def apply(vectors: Array) -> tuple[Array, Array]:
            """Multiply vectors by the f and f^2 terms of (1), and keep their images in the cube and the planet.

            The vectors and both products are (series, vector): amounts of the cube's principal time series.
            """
            series = (self.series @ vectors).astype(dtype)  # s (frame, vector)
            in_cube = cube @ series  # Y' s
            in_planet = track.T @ series  # Z' s
            cube_images.append(in_cube)
            planet_images.append(in_planet)
            both = track @ np.hstack([in_cube, in_planet])  # one pass over Z
            mixed, square = np.hsplit(both, 2)  # Z Y' s and Z Z' s
            linear = mixed + cube.T @ in_planet  # (Z Y' + Y Z') s
            return self.series.T @ linear, self.series.T @ square

        searched, eigenvectors = leading_for_fluxes(self.power, apply, fluxes, self.cuts)
        constant = np.ones(len(searched))
        basis = np.column_stack([constant, self.series @ searched])  # (frame, vector)
        images = np.zeros((len(region), basis.shape[1]), np.float32)
        images[planet.pixels] = np.hstack(cube_images)
        # The solver needed the cube's images only on the planet's pixels, so the rest of the region is still to make.
        region_pixels = np.flatnonzero(region)
        rest = np.setdiff1d(region_pixels, planet.pixels, assume_unique=True)
        searched_series = basis[:, 1:].astype(np.float32)
        for start in range(0, len(rest), _STRIP):
            strip = rest[start : start + _STRIP]
            images[strip, 1:] = self.data[strip] @ searched_series
        # Each flux's eigenvectors as combinations of ``basis``, (flux, vector, term), with the constant series first.
        terms = np.pad(np.array(eigenvectors), ((0, 0), (1, 0), (1, 0)))
        terms[:, 0, 0] = 1
        of_cube = Patch(planet.side, region_pixels, images[region].T)
        of_planet = replace(planet, values=np.hstack(planet_images).T).within(region)
        return Change(
            basis=basis.reshape(self.n_channels, self.n_times, -1),
            cube_images=Spline.of_patch(of_cube),
            planet_images=Spline.of_patch(of_planet, _REACH),
            fluxes=np.array(fluxes),
            terms=terms,
        )

    def reduce(
        self, separation: float, position_angle: float, fluxes: Sequence[float], components: Sequence[int]
    ) -> Array:
        """Return residuals (k, flux, y, x), each with one planet at this position."""
        side = self.scene.side
        residuals = self.reduce_on(np.arange(side**2), separation, [position_angle], fluxes, components)
        return residuals.reshape(len(components), len(fluxes), side, side)

    def reduce_on(
        self,
        pixels: Array,
        separation: float,
        angles: Sequence[float],
        fluxes: Sequence[float],
        components: Sequence[int],
    ) -> Array:
        """Return residuals (angle, k, flux, pixel) for a planet at each of the position angles ``angles``."""
        scene = self.scene
        valid = scene.valid.ravel()[pixels]
        out = np.full((len(angles), len(components), len(fluxes), len(pixels)), np.nan, np.float32)
        if not valid.any():
            return out
        onto = Resampling(scene, pixels[valid])
        among_valid = np.searchsorted(np.flatnonzero(scene.valid), onto.pixels)
        among_cuts = np.searchsorted(self.cuts, components)
        free = self.planet_free[:, among_valid, None][..., among_cuts]  # (group, pixel, 1, k)

        # A large mean residual has ``taken`` approximated on log-polar grids, and made exactly where their check fails.
        is_large = len(self.power) * valid.sum() > _WORTH_A_GRID
        on_grids = None
        if any(fluxes) and scene.reduction.combine == "mean" and is_large:
            on_grids = LogPolarSummation(onto, self._unmasked)

        for residuals, angle in zip(out, angles, strict=True):
            sums = np.repeat(free, len(fluxes), axis=2)  # (group, pixel, flux, k)
            if any(fluxes):
                planet, planet_sums = self._planet(separation, angle, onto)
                planet, planet_sums = self._with_holes_filled(planet, planet_sums, onto)
                added = planet_sums[..., None, None] * np.array(fluxes)[:, None]
                change = self._change(planet, fluxes, self._region_read_by(onto))
                if on_grids:  # a mean has only group 0
                    taken = on_grids.taken(change, sums[0], added[0], (separation, angle), components)
                else:
                    taken = change.exact(onto, np.arange(len(fluxes)), components)
                sums += added - taken
            residuals[..., valid] = onto.finished(sums).swapaxes(0, 1) * self.unit
        return out

    def by_channel(self, pixels: Array, n_components: int) -> ChannelResiduals:
        """Return a function that gives each channel's own residual at ``pixels``, for fitting a planet's spectrum.

        ``n_components`` is the number of components.
        """
        onto = Resampling(self.scene, pixels, by_channel=True)
        free = self._free_sums(onto, [n_components]).squeeze(axis=-1)
        region = self._region_read_by(onto)

        def residuals(separation: float, position_angle: float, fluxes: Array) -> Array:
            """Return residuals (spectrum, channel, pixel) for a planet with each of ``fluxes`` (spectrum, channel)."""
            unit_planet, unit_sums = self._planet(separation, position_angle, onto)
            out = []
            for spectrum in fluxes:
                # The spectrum goes into the planet's frames, which then have the single flux of 1.
                frame_fluxes = np.repeat(spectrum, self.n_times).astype(np.float32)
                planet = replace(unit_planet, values=unit_planet.values * frame_fluxes[:, None])
                planet, added = self._with_holes_filled(planet, spectrum[:, None] * unit_sums, onto)
                change = self._change(planet, [1.0], region)
                taken = change.exact(onto, np.arange(1), [n_components]).squeeze(axis=(2, 3))
                out.append(onto.finished(free + added - taken))
            return np.array(out) * self.unit

        return residuals

    def residuals_for_angles(self, cube: Array, angle_sets: Array, components: Sequence[int]) -> Array:
        """Return the planet-free residuals (set, k, y, x), each derotated by one of ``angle_sets`` (set, time)."""
        return reduce_for_angles(self, angle_sets, components)

    def residual_frames(self, cube: Array, chosen: Array, components: Sequence[int]) -> Iterator[Array]:
        """Yield for each of ``components`` the planet-free residual frames (time, pixel) at the times ``chosen``.

        The channels are shrunk back and summed with their weights, but not derotated. ``cube`` is not needed.
        """
        for n_components in components:
            channels = (
                self._free_frames(channel, chosen, [n_components]).squeeze(axis=1) for channel in range(self.n_channels)
            )
            yield self.unit * shrunk(self.scene, channels)


def _gram_matrix(data: Array) -> Array:
    """Return the float64 Gram matrix (frame, frame) of float32 ``data`` (pixel, frame), a strip of pixels at a time."""
    _, n_frames = data.shape
    gram = np.zeros((n_frames, n_frames))
    for start in range(0, len(data), _STRIP):
        strip = data[start : start + _STRIP].astype(float)
        gram += strip.T @ strip
    return gram


def _channel_sums(onto: Resampling, channel: int, values: Array) -> Array:
    """Return the sums (group, pixel) of samples (time, pixel) of a channel's magnified frames.

    Shrinking keeps a source's flux, which gives the square of the magnification.
    """
    return onto.mix[channel].T @ values * onto.factors[channel] ** 2


def _interpolate_stamp(stamp: Array, x: Array, y: Array) -> Array:
    """Interpolate a stamp at (x, y) with the cubic spline, and give zero outside it.

    Mirroring at its rim is right, since a stamp either fades to nothing there or ends at the field's edge.
    """
    ny, nx = stamp.shape
    inside_x = np.abs(x - middle(nx)) <= nx / 2
    inside_y = np.abs(y - middle(ny)) <= ny / 2
    inside = inside_x & inside_y
    coefficients = splines.prefilter(ny, 3) @ stamp @ splines.prefilter(nx, 3).T
    out = np.zeros(len(x))
    out[inside] = ndimage.map_coordinates(coefficients, [y[inside], x[inside]], order=3, mode="mirror", prefilter=False)
    return out
