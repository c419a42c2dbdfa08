"""These tasks load a cube, decompose it, and make its residuals with and without fake planets.

A task's ``slot`` is its part of the store: it loads the items that exist, and saves those that are missing. An item
is a 2-D array that is named by a cell, which is a position, a number of components and a contrast. A group holds the
cells of one position. ``components`` lists numbers of principal components.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from dask.sizeof import sizeof
from numpy.typing import DTypeLike

from ...imaging import cleaning
from ...imaging.blas import one_thread, threads
from ...imaging.derotation import spread_over_angles
from ...imaging.dimming import Dimming
from ...imaging.geometry import rotation
from ...imaging.injection import add_psf, flux_ratio, track
from ...reductions import cadi, prepare
from ...reductions.algorithm import Reducer
from ...reductions.band_scene import BandScene
from ...reductions.nulls import null_residuals
from ...statistics import correlation, footprint
from ...types import Array, Point
from .cells import Cell, Group, Slot

_STATISTICS_FRAMES = 200  # enough for the scatter over time to 5%, which is 1 / sqrt(2 x 200)
_STATISTICS_BYTES = 2**28  # of those frames for all residuals; wide fields use fewer, trading precision for memory
_FEWEST_STATISTICS_FRAMES = 32  # however wide the field; they give the scatter to 12%
_LEAST_ROTATION = 1.0  # degrees, below which the field counts as standing still


@dataclass(frozen=True, kw_only=True)
class Loading:
    """A Loading says how to read and clean one channel's frames. It holds none of them, so it is light in a graph."""

    read: Callable[[int], Iterable[Array]]  # batches of frames, in multiples of the number given
    angles: Array  # of those frames
    good: Array  # (y, x): the pixels that are used
    filled: Array  # the good pixels whose values come from their neighbours
    spikes: Array  # rows of (frame, y, x) to replace
    mean: Array  # the mean frame, from which bad values are repaired
    dtype: DTypeLike
    star: Point
    psf: Array
    companions: tuple[tuple[float, float, float], ...] = ()  # px, degrees, flux relative to the star
    dimming: Dimming = field(default_factory=Dimming)
    bin: int = 1

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the shape (frame, y, x) of the binned frames."""
        return (math.ceil(len(self.angles) / self.bin), *self.good.shape)


@one_thread()
def load(loadings: Sequence[Loading], shape: tuple[int, ...]) -> Array:
    """Read and clean every channel's frames, and return them as one cube of ``shape``."""
    first = loadings[0]
    cube = np.empty((len(loadings), *first.shape), first.dtype)
    for loading, frames in zip(loadings, cube, strict=True):
        _load_into(frames, loading)
    return cube.reshape(shape)


def _load_into(cube: Array, loading: Loading) -> None:
    """Fill ``cube`` (frame, y, x) a batch at a time: repair bad values, subtract the known companions, and bin."""
    spike_frames = loading.spikes[:, 0]  # ascending
    start = 0
    for frames in loading.read(loading.bin):
        stop = start + len(frames)
        first_spike, last_spike = np.searchsorted(spike_frames, [start, stop])
        t, y, x = loading.spikes[first_spike:last_spike].T
        frames[t - start, y, x] = np.nan
        frames[:, loading.filled] = np.nan
        cleaning.repair(frames, loading.good, loading.mean)
        angles = loading.angles[start:stop]
        for separation, position_angle, flux in loading.companions:
            dimming = loading.dimming.of_frames(slice(start, stop))
            transmissions = dimming.in_frames(separation, position_angle, angles)
            positions = track(loading.star, separation, position_angle, angles)
            add_psf(frames, loading.psf, positions, -flux * transmissions)
        frames = cleaning.binned(frames, loading.bin)
        first_bin = start // loading.bin
        cube[first_bin : first_bin + len(frames)] = frames
        start = stop


def decompose(
    scene: BandScene, components: Sequence[int], cube: Array, reference: Array | None = None, *, cores: int = 1
) -> Reducer:
    """Do the work that is common to all fake planets, such as the PCA of the cube, on ``cores`` threads."""
    with threads(cores):
        return prepare(scene, cube, components, reference)


def _array_bytes(value: object) -> int:
    """Return the bytes of all the arrays that an object holds, however deeply."""
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return sum(map(_array_bytes, value))
    if hasattr(value, "__dict__") and not callable(value):
        return _array_bytes(vars(value))
    return 0


sizeof.register(Reducer)(_array_bytes)  # the scheduler weighs this before it moves one


def _load_or_compute(slot: Slot, compute: Callable[[Sequence[Group]], Iterable[Array]]) -> dict[Cell, Array]:
    """Return a task's items by cell. ``compute`` gives those of the missing groups, which are then saved."""
    items = slot.load()
    missing_cells = [cell for group in slot.missing for cell in group.cells()]
    if any(cell not in items for cell in missing_cells):  # an earlier attempt at the task may have saved them
        computed = list(compute(slot.missing))
        slot.save(computed)
        items.update(zip(missing_cells, computed, strict=True))
    return items


def _stacked_items(slot: Slot, groups: Sequence[Group], compute: Callable[[Group], Iterable[Array]]) -> Array:
    """Return the items of ``groups`` stacked in the order of their cells, computing only what the slot lacks."""

    def compute_all(missing: Sequence[Group]) -> Iterable[Array]:
        for group in missing:
            yield from compute(group)

    items = _load_or_compute(slot, compute_all)
    return np.array([items[cell] for group in groups for cell in group.cells()], np.float32)


@one_thread()
def reduce(slot: Slot, groups: Sequence[Group], shape: tuple[int, ...], reducer: Reducer | None = None) -> Array:
    """Return residuals of ``shape`` (n_components, contrast, separation, position angle, y, x), with a planet each.

    The ``reducer`` is needed only if the slot lacks some of them.
    """
    image_shape = shape[-2:]

    def compute(group: Group) -> Array:
        assert reducer is not None
        fluxes = flux_ratio(np.array(group.contrasts)).tolist()
        residuals = reducer.reduce(group.separation, group.position_angle, fluxes, group.components)
        return residuals.reshape(-1, *image_shape)

    by_position = _stacked_items(slot, groups, compute).reshape(len(groups), -1, math.prod(image_shape))
    return np.ascontiguousarray(by_position.swapaxes(0, 1)).reshape(shape)


def _ring_values(item: Array, pixels: Array) -> Array:
    """Return an item's values at the flat ``pixels`` of its planet's ring and stamp."""
    if len(item) == 1:  # one row with those values, and padding
        return item[0, : len(pixels)]
    return item.ravel()[pixels]  # a whole residual, from a run that kept those


@one_thread()
def reduce_rings(
    slot: Slot, groups: Sequence[Group], shape: tuple[int, ...], side: int, fwhm: float, reducer: Reducer | None = None
) -> Array:
    """Return a block (n_components, contrast, separation, angle, pixel) of rings and stamps, padded with NaN.

    ``side`` and ``fwhm`` are in px. The ``reducer`` is needed only if the slot lacks some of the residuals.
    """
    positions = [(group.separation, group.position_angle) for group in groups]
    footprints = {position: footprint.pixels(side, fwhm, *position) for position in positions}

    def compute(missing: Sequence[Group]) -> Iterable[Array]:
        assert reducer is not None
        # Groups that differ only in their position angle lie on one ring, and are reduced in one call.
        by_ring = itertools.groupby(missing, lambda group: (group.separation, group.components, group.contrasts))
        for (separation, components, contrasts), ring_groups in by_ring:
            angles = [group.position_angle for group in ring_groups]
            fluxes = flux_ratio(np.array(contrasts)).tolist()
            pixels = np.unique(np.concatenate([footprints[separation, angle] for angle in angles]))
            by_angle = reducer.reduce_on(pixels, separation, angles, fluxes, components)
            for angle, residuals in zip(angles, by_angle, strict=True):
                columns = np.searchsorted(pixels, footprints[separation, angle])
                yield from residuals.reshape(-1, 1, len(pixels))[..., columns]

    items = _load_or_compute(slot, compute)
    block = np.full(shape, np.nan, np.float32)
    for (i, j), group, position in zip(np.ndindex(shape[2:4]), groups, positions, strict=True):
        pixels = footprints[position]
        values = [_ring_values(items[cell], pixels) for cell in group.cells()]
        block[:, :, i, j, : len(pixels)] = np.reshape(values, (*shape[:2], -1))
    return block


#: Takes the reducer or the scene, perhaps the cube, and last the numbers of components. Gives an item for each number.
Maker = Callable[..., Array]


@one_thread()
def planet_free(slot: Slot, group: Group, shape: tuple[int, ...], make: Maker | None = None, *inputs: object) -> Array:
    """Return a planet-free array of ``shape``: from the slot where it has it, and else by ``make`` from ``inputs``."""

    def compute(missing: Group) -> Array:
        assert make is not None
        return make(*inputs, missing.components)

    return _stacked_items(slot, [group], compute).reshape(shape)


def residual(reducer: Reducer, components: Sequence[int]) -> Array:
    """Return the planet-free residual (n_components, y, x)."""
    return reducer.planet_free_residual(components)


def frame_statistics(width: int, reducer: Reducer, cube: Array, components: Sequence[int]) -> Array:
    """Return the residual frames' scatter over time and correlation sums, joined as (n_components, 1, ``width``).

    They are NaN if the algorithm does not show its frames.
    """
    scene = reducer.scene
    frame_bytes = 4 * len(components) * scene.side**2
    affordable = max(_STATISTICS_BYTES // frame_bytes, _FEWEST_STATISTICS_FRAMES)
    chosen = spread_over_angles(scene.angles, min(_STATISTICS_FRAMES, affordable))
    frames = np.empty((len(chosen), len(components), scene.side**2), np.float32)
    has_frames = False
    for i, residual_frames in enumerate(reducer.residual_frames(cube, chosen, components)):
        frames[:, i] = residual_frames
        has_frames = True
    if not has_frames:
        return np.full((len(components), 1, width), np.nan)
    statistics = correlation.frame_statistics(scene, frames, scene.angles[chosen])
    rows = np.hstack([statistic.reshape(len(components), -1) for statistic in statistics])
    return rows[:, None]


def plain_residual(scene: BandScene, cube: Array, components: Sequence[int]) -> Array:
    """Return the residual of classical ADI, or NaN if the field stands still, so that the median holds every source."""
    if rotation(scene.angles) < _LEAST_ROTATION:
        return np.full((1, scene.side, scene.side), np.nan)
    broadband_scene, broadband_cube = scene.collapsed(cube)
    return cadi.of_some_frames(broadband_scene, broadband_cube).planet_free_residual(components)


def nulls(reducer: Reducer, cube: Array, components: Sequence[int]) -> Array:
    """Return the null images as (n_components, null x y, x), which is one above the other."""
    return null_residuals(reducer, cube, components).reshape(len(components), -1, reducer.scene.side)


def flux_exponent(reducer: Reducer, components: Sequence[int]) -> Array:
    """Return the power of the frames' flux that a plug-in's result grows with, as an item of one pixel."""
    return np.full((1, 1, 1), reducer.flux_exponent(components[0]))


def as_variable(residual: Array) -> dict[str, Array]:
    """Return the planet-free residuals under their name in the results."""
    return {"residual": residual}


def wait_for(*_: object) -> None:
    """Wait for some tasks, without bringing their results to the driver."""
