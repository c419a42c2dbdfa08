"""These tasks load a cube, decompose it, and make its residuals with and without fake planets."""

import itertools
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
from ...imaging.patches import Patch
from ...reductions import cadi, prepare
from ...reductions.algorithm import Reducer
from ...reductions.band_scene import BandScene
from ...reductions.nulls import null_residuals
from ...statistics import correlation, footprint
from ...types import Array, Point
from .cells import Cell, Group, Slot

_STATISTICS_FRAMES = 200  # enough for the scatter over time to 5%, which is 1 / sqrt(2 x 200)
_STATISTICS_BYTES = 2**28  # of those frames for all counts; wide fields use fewer, trading precision for memory


@dataclass(frozen=True, kw_only=True)
class Loading:
    """A Loading says how to read and clean one channel's frames. It holds none of them, so it is light in a graph."""

    read: Callable[[int], Iterable[Array]]  # batches of frames, in multiples of the number given
    angles: Array  # of those frames
    good: Array  # (y, x): the pixels that are used
    filled: Array  # the good pixels whose values come from their neighbours
    spikes: Array  # rows of (frame, y, x) to replace
    mean: Array  # the mean frame, from which bad values are mended
    dtype: DTypeLike
    star: Point
    psf: Array
    companions: tuple[tuple[float, float, float], ...] = ()  # px, degrees, flux relative to the star
    dimming: Dimming = field(default_factory=Dimming)
    bin: int = 1

    @property
    def shape(self) -> tuple[int, ...]:
        return (-(-len(self.angles) // self.bin), *self.good.shape)


@one_thread()
def load(loadings: Sequence[Loading], shape: tuple[int, ...]) -> Array:
    """Read and clean every channel's frames, and return them as one cube of ``shape``."""
    cube = np.empty((len(loadings), *loadings[0].shape), loadings[0].dtype)
    for loading, frames in zip(loadings, cube, strict=True):
        _load_into(frames, loading)
    return cube.reshape(shape)


def _load_into(cube: Array, loading: Loading) -> None:
    """Fill ``cube`` a batch at a time: mend bad values, subtract the known companions, and bin."""
    start = 0
    for frames in loading.read(loading.bin):
        here = slice(start, start + len(frames))
        t, y, x = loading.spikes[slice(*np.searchsorted(loading.spikes[:, 0], [here.start, here.stop]))].T
        frames[t - start, y, x] = frames[:, loading.filled] = np.nan
        cleaning.mend(frames, loading.good, loading.mean)
        angles = loading.angles[here]
        for separation, position_angle, flux in loading.companions:
            shares = loading.dimming.of_frames(here).in_frames(separation, position_angle, angles)
            add_psf(frames, loading.psf, track(loading.star, separation, position_angle, angles), -flux * shares)
        frames = cleaning.binned(frames, loading.bin)
        cube[start // loading.bin :][: len(frames)] = frames
        start += len(angles)


def decompose(
    scene: BandScene, counts: Sequence[int], cube: Array, reference: Array | None = None, *, cores: int = 1
) -> Reducer:
    """Do the work that all planets share, such as the PCA of the cube, on ``cores`` threads."""
    with threads(cores):
        return prepare(scene, cube, counts, reference)


def _array_bytes(value: object) -> int:
    """Return the bytes of all the arrays that an object holds, however deeply."""
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return sum(map(_array_bytes, value))
    return _array_bytes(vars(value)) if hasattr(value, "__dict__") and not callable(value) else 0


sizeof.register(Reducer)(_array_bytes)  # the scheduler weighs this before it moves one


def _items(slot: Slot, compute: Callable[[Sequence[Group]], Iterable[Array]]) -> dict[Cell, Array]:
    """Return a task's items by cell: those that the slot has, and the rest computed and saved."""
    items = slot.load()
    cells = [cell for group in slot.missing for cell in group.cells()]
    if any(cell not in items for cell in cells):
        fresh = list(compute(slot.missing))
        slot.save(fresh)
        items.update(zip(cells, fresh, strict=True))
    return items


def _through(slot: Slot, groups: Sequence[Group], compute: Callable[[Group], Iterable[Array]]) -> Array:
    """Return the items of ``groups`` stacked in the order of their cells, computing only what the slot lacks."""
    items = _items(slot, lambda missing: (item for group in missing for item in compute(group)))
    return np.array([items[cell] for group in groups for cell in group.cells()], np.float32)


@one_thread()
def reduce(
    slot: Slot,
    groups: Sequence[Group],
    shape: tuple[int, ...],
    reducer: Reducer | None = None,
) -> Array:
    """Return a block of residuals (count, contrast, separation, position angle, y, x) with one fake planet each.

    The ``reducer`` is needed only if the slot lacks some of them.
    """

    def compute(group: Group) -> Array:
        assert reducer is not None
        fluxes = flux_ratio(np.array(group.contrasts))
        residuals = reducer.reduce(group.separation, group.position_angle, fluxes.tolist(), group.counts)
        return residuals.reshape(-1, *shape[-2:])

    stack = _through(slot, groups, compute).reshape(len(groups), groups[0].size, -1)
    return np.ascontiguousarray(stack.swapaxes(0, 1)).reshape(shape)


@one_thread()
def reduce_rings(
    slot: Slot, groups: Sequence[Group], side: int, fwhm: float, reducer: Reducer | None = None
) -> list[Patch]:
    """Return a patch for each group, with its residuals on the planet's ring and stamp, in its cells' order."""
    pixels = {group[:2]: footprint.pixels(side, fwhm, *group[:2]) for group in groups}

    def compute(missing: Sequence[Group]) -> Iterable[Array]:
        assert reducer is not None
        for (separation, counts, contrasts), alike in itertools.groupby(missing, lambda g: (g.separation, *g[2:])):
            angles = [group.position_angle for group in alike]
            union = np.unique(np.concatenate([pixels[separation, angle] for angle in angles]))
            values = reducer.reduce_on(union, separation, angles, flux_ratio(np.array(contrasts)).tolist(), counts)
            for angle, own in zip(angles, values, strict=True):
                yield from own.reshape(-1, 1, len(union))[..., np.searchsorted(union, pixels[separation, angle])]

    items = _items(slot, compute)

    def patch(group: Group, where: Array) -> Patch:
        # An item is one padded row, or a whole residual from a run that kept those.
        rows = (items[cell] for cell in group.cells())
        return Patch(side, where, np.array([r[0, : len(where)] if len(r) == 1 else r.ravel()[where] for r in rows]))

    return [patch(group, pixels[group[:2]]) for group in groups]


#: Takes the reducer or the scene, perhaps the cube, and the keyword ``counts``. Gives an item (y, x) for each count.
Maker = Callable[..., Array]


@one_thread()
def planet_free(slot: Slot, group: Group, shape: tuple[int, ...], make: Maker | None = None, *inputs: object) -> Array:
    """Return a planet-free array of ``shape``: from the slot where it has it, and else made from ``inputs``."""

    def compute(missing: Group) -> Array:
        assert make is not None
        return make(*inputs, counts=missing.counts)

    return _through(slot, [group], compute).reshape(shape)


def residual(reducer: Reducer, *, counts: Sequence[int]) -> Array:
    """Return the planet-free residual (count, y, x)."""
    return reducer.planet_free_residual(counts)


def frame_statistics(width: int, reducer: Reducer, cube: Array, *, counts: Sequence[int]) -> Array:
    """Return each count's scatter over time and correlation sums in one row, NaN if the algorithm hides its frames."""
    scene = reducer.scene
    affordable = max(_STATISTICS_BYTES // (4 * len(counts) * scene.side**2), 32)
    chosen = spread_over_angles(scene.angles, min(_STATISTICS_FRAMES, affordable))
    frames, shown = np.empty((len(chosen), len(counts), scene.side**2), np.float32), 0
    for shown, part in enumerate(reducer.residual_frames(cube, chosen, counts), 1):
        frames[:, shown - 1] = part
    if not shown:
        return np.full((len(counts), 1, width), np.nan)
    parts = correlation.frame_statistics(scene, frames, scene.angles[chosen])
    return np.hstack([part.reshape(len(counts), -1) for part in parts])[:, None]


def plain_residual(scene: BandScene, cube: Array, *, counts: Sequence[int]) -> Array:
    """Return the residual of classical ADI, or NaN if the field stands still, so that the median holds every source."""
    if rotation(scene.angles) < 1:
        return np.full((1, scene.side, scene.side), np.nan)
    return residual(cadi.of_some_frames(*scene.collapsed(cube)), counts=counts)


def nulls(reducer: Reducer, cube: Array, *, counts: Sequence[int]) -> Array:
    """Return each count's null images, one above the other."""
    return null_residuals(reducer, cube, counts).reshape(len(counts), -1, reducer.scene.side)


def flux_exponent(reducer: Reducer, *, counts: Sequence[int]) -> Array:
    """Return the power of the frames' flux that a plug-in's result grows with, as an item of one pixel."""
    return np.full((1, 1, 1), reducer.flux_exponent(counts[0]))
