"""This module builds the lazy Dataset of residuals, with one reduction for each fake planet and component count."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from ..reductions import algorithm_of
from ..reductions.band_scene import BandScene
from ..reductions.nulls import NULLS
from ..reductions.scene import Reduction
from ..statistics import correlation, footprint
from ..types import Array, Record
from .observation_graph import content_name, digest, scene_of
from .run_cost import DIMS
from .selections import with_offsets
from .tasks import residual_tasks, ring_tasks
from .tasks.cells import Cache, Group, Slot, Uncached, planet_free
from .variables import Graph, Key, as_task, dataset, gathered, single_chunk

_IDENTITY_VERSION = 1  # part of every `identity`, so raising it leaves all stored residuals unused

#: The attributes that travel from an observation to its residuals and results.
SHARED_ATTRS = ("name", "fwhm", "pixel_scale", "sector")


@dataclass(frozen=True)
class Grid:
    """A Grid lists the component counts and the fake planets of a run. Each axis ascends."""

    n_components: tuple[int, ...]
    contrast: tuple[float, ...]  # mag
    separation: tuple[float, ...]  # FWHM
    position_angle: tuple[float, ...]  # degrees

    @property
    def sizes(self) -> dict[str, int]:
        return {dim: len(getattr(self, dim)) for dim in DIMS}

    @property
    def planets(self) -> int:
        return len(self.contrast) * len(self.separation) * len(self.position_angle)


def identity(observation: xr.Dataset, reduction: Reduction) -> str:
    """Return a digest of everything that decides a residual, other than its planet and component count."""
    scene = scene_of(observation, reduction)
    cubes = [content_name(observation[name].data) for name in ("cube", "reference") if name in observation]
    algorithm = getattr(reduction.algorithm, "fingerprint", reduction.algorithm)
    settings = (algorithm, reduction.engine, reduction.combine, reduction.mask_radius, reduction.high_pass)
    # A plug-in's options are in its fingerprint.
    options = sorted(reduction.options.items()) if algorithm_of(reduction).built_in else None
    return digest(
        _IDENTITY_VERSION,
        cubes,
        scene.angles,
        scene.star,
        observation["good"].values,
        scene.psf,
        scene.fwhm,
        *scene.dimming.parts,
        settings,
        options,
        *((reduction.spectral, *vars(scene.band).values()) if scene.is_spectral else ()),
    )


@dataclass(frozen=True)
class Source:
    """A Source holds the tasks that every reduction starts from: loading the cubes, and decomposing them."""

    graph: Graph
    reducer: str  # the key of the `decompose` task
    inputs: tuple[Key, ...]  # the keys of the cube, and of any reference library
    scene: BandScene


def source_of(
    scene: BandScene, counts: Sequence[int], name: str, graph: Graph, inputs: Sequence[Key], cores: int = 1
) -> Source:
    """Add the `decompose` task to a graph that loads the cubes.

    ``inputs`` are the keys in ``graph`` of the cube and of any reference library, and ``name`` is their `identity`.
    The task runs on ``cores`` threads, and gives the `Reducer` that all planets share.
    """
    key = f"decompose-{digest(name, tuple(counts), list(inputs), scene.by_rings)}"
    task = partial(residual_tasks.decompose, scene, tuple(counts), cores=cores)
    return Source({**graph, key: (task, *inputs)}, key, tuple(inputs), scene)


def cubes_of(observation: xr.Dataset) -> tuple[Graph, list[Key]]:
    """Return the graph and the keys that give an observation's cube, and its reference library if it has one."""
    return gathered(as_task(observation[name].data) for name in ("cube", "reference") if name in observation)


def source(
    observation: xr.Dataset, reduction: Reduction, counts: Sequence[int], *, by_rings: bool = False, cores: int = 1
) -> Source:
    """Return the tasks that load an observation, and decompose it on ``cores`` threads.

    With ``by_rings``, each fake planet is reduced and cached only on its noise ring and its stamp.
    """
    scene = replace(scene_of(observation, reduction), by_rings=by_rings)
    return source_of(scene, counts, identity(observation, reduction), *cubes_of(observation), cores)


@dataclass(frozen=True)
class Layout:
    """A Layout is the little that residuals keep of their observation, so that they can be opened without it."""

    side: int  # px of a square residual
    psf: Array  # (y, x), centred and scaled to the star's flux in a frame
    attrs: Record  # the `SHARED_ATTRS`, with ``fwhm`` in px

    @classmethod
    def of(cls, observation: xr.Dataset) -> "Layout":
        attrs = {name: observation.attrs[name] for name in SHARED_ATTRS if name in observation.attrs}
        return cls(observation.sizes["x"], observation["psf"].values, attrs)


def _slots(cache: Cache | None, kind: str, shape: tuple[int, ...], wanted: list[list[Group]]) -> Sequence[Slot]:
    """Return a slot for each task's ``wanted`` groups. ``shape`` is that of one cached item, such as a residual."""
    return cache.slots(kind, shape, wanted) if cache else [Uncached(groups) for groups in wanted]


def _planets(
    layout: Layout,
    grid: Grid,
    chunks: Mapping[str, int],
    token: str,
    start: Source | None,
    cache: Cache | None,
    *,
    rings: bool = False,
) -> da.Array:
    """Build a task for each block of the grid, which reads what the cache has and reduces the rest.

    ``chunks`` gives a block's length along each of `DIMS`. The array is (*DIMS, y, x), or with ``rings`` it is
    (*DIMS, pixel) and holds only each planet's ring and stamp.
    """
    side, fwhm = layout.side, layout.attrs["fwhm"]
    radii = tuple(round(separation * fwhm, 9) for separation in grid.separation)
    axes: tuple[Any, ...] = (grid.n_components, grid.contrast, radii, grid.position_angle)
    pieces = [
        [axis[i : i + chunks[dim]] for i in range(0, len(axis), chunks[dim])]
        for dim, axis in zip(DIMS, axes, strict=True)
    ]
    blocks = list(itertools.product(*pieces))
    wanted = [
        [Group(radius, angle, components, contrasts) for radius in own_radii for angle in angles]
        for components, contrasts, own_radii, angles in blocks
    ]
    pixels: tuple[int, ...] = (side, side)
    if rings:
        pixels = (max(footprint.most_pixels(side, fwhm, radius) for radius in radii),)
        slots = _slots(cache, "ring", (1, *pixels), wanted)
    else:
        slots = _slots(cache, "residual", pixels, wanted)
    name = f"{'reduce' if any(slot.missing for slot in slots) else 'read'}-{token}"
    graph = dict(start.graph) if start else {}
    for index, block, groups, slot in zip(np.ndindex(*map(len, pieces)), blocks, wanted, slots, strict=True):
        shape = (*map(len, block), *pixels)
        task = partial(residual_tasks.reduce, slot, groups, shape)
        if rings:
            task = partial(ring_tasks.reduce_rings, slot, groups, shape, side, fwhm)
        key = (name, *index, *[0] * len(pixels))
        graph[key] = (task, start.reducer) if start and slot.missing else (task,)
    lengths = [tuple(map(len, piece)) for piece in pieces]
    return da.Array(graph, name, (*lengths, *((length,) for length in pixels)), np.float32)


class _Product(NamedTuple):
    """A _Product is an array that no fake planet enters."""

    task_name: str  # on the dashboard
    make: residual_tasks.Maker
    #: What ``make`` takes. Each product waits only for its own: the cube's loading, its decomposition, or both.
    inputs: tuple[Literal["scene", "reducer", "cube"], ...]


def _planet_free(
    layout: Layout, components: Sequence[int], token: str, start: Source | None, cache: Cache | None, *, nulls: bool
) -> Record:
    """Return the lazy variables that no fake planet enters. variables.py gives their dimensions and meanings.

    A ``frame-statistics`` item is one row: the residual frames' scatter over time at each pixel, and then the sums
    from which their correlation is found. A ``null`` item holds the null images one above the other.
    """
    side, length = layout.side, len(components)
    sums = (2, correlation.rings(side), len(correlation.lags(layout.attrs["fwhm"], side)))
    width = side**2 + math.prod(sums)
    products = {  # by their kind in the cache
        "residual": _Product("planet-free", residual_tasks.residual, ("reducer",)),
        "plain": _Product("plain", residual_tasks.plain_residual, ("scene", "cube")),
        "null": _Product("nulls", residual_tasks.nulls, ("reducer", "cube")),
        "frame-statistics": _Product(
            "frame-statistics", partial(residual_tasks.frame_statistics, width), ("reducer", "cube")
        ),
        "flux-exponent": _Product("flux-exponent", residual_tasks.flux_exponent, ("reducer",)),
    }

    def stored(kind: str, components: Sequence[int], item: tuple[int, int], shape: tuple[int, ...]) -> da.Array:
        """Return a product of ``shape``, which the cache holds as an ``item`` for each number of components."""
        product = products[kind]
        group = planet_free(components)
        [slot] = _slots(cache, kind, item, [[group]])
        task: tuple[object, ...] = (partial(residual_tasks.planet_free, slot, group, shape),)
        if start and slot.missing:
            make = partial(product.make, start.scene) if "scene" in product.inputs else product.make
            keys = {"reducer": start.reducer, "cube": start.inputs[0]}
            inputs = [keys[name] for name in product.inputs if name in keys]
            task = (partial(residual_tasks.planet_free, slot, group, shape, make), *inputs)
        return single_chunk(start.graph if start else {}, f"{product.task_name}-{token}", task, shape, np.float32)

    both = stored("frame-statistics", components, (1, width), (length, width))
    values = {
        "residual": stored("residual", components, (side, side), (length, side, side)),
        "frame_scatter": both[:, : side**2].reshape(length, side, side),
        "correlation_sums": both[:, side**2 :].reshape(length, *sums),
    }
    if start or (cache and cache.has("plain")):
        values["plain_residual"] = stored("plain", [0], (side, side), (side, side))
    if nulls:
        values["null_residual"] = stored("null", components, (NULLS * side, side), (length, NULLS, side, side))
    # Only a plug-in's result may be something other than a flux.
    is_plugin = not algorithm_of(start.scene.reduction).built_in if start else cache and cache.has("flux-exponent")
    if is_plugin:
        values["flux_exponent"] = stored("flux-exponent", components[:1], (1, 1), ())
    return values


def _few(side: int, grid: Grid) -> int:
    """Return how many contrasts a block of whole images may have, to stay near a million pixels and be quick."""
    return max(2**20 // (len(grid.n_components) * side**2), 1)


def residuals(
    layout: Layout,
    grid: Grid,
    chunks: Mapping[str, int],
    start: Source | None,
    cache: Cache | None = None,
    salt: str = "",
    *,
    nulls: bool = False,
    with_planet_free: bool = True,
) -> xr.Dataset:
    """Build the lazy residuals Dataset. Without a ``start``, the cache has to hold everything.

    With a ``start`` that goes by rings, only ``planet_ring`` is cached, and whole images are reduced on demand. A
    graph with a cache stands for one state of it, so ``salt`` has to tell such graphs apart.

    ``chunks`` gives the length of a task's block along each of `DIMS`. ``nulls`` adds the null images: the planet-free
    residual frames combined with wrong angles, which keeps the noise and smears sources.
    """
    token = digest(start and start.reducer, grid, sorted(chunks.items()), salt)
    values: Record = {}
    if grid.planets and start and start.scene.by_rings:
        few = {**dict.fromkeys(DIMS, 1), "n_components": len(grid.n_components), "contrast": _few(layout.side, grid)}
        values["planet_residual"] = _planets(layout, grid, few, f"whole-{token}", start, None)
        values["planet_ring"] = _planets(layout, grid, chunks, token, start, cache, rings=True)
    elif grid.planets:
        values["planet_residual"] = _planets(layout, grid, chunks, token, start, cache)
    if with_planet_free:
        values |= _planet_free(layout, grid.n_components, token, start, cache, nulls=nulls)
    coords = {dim: getattr(grid, dim) for dim in DIMS} | {"lag": correlation.lags(layout.attrs["fwhm"], layout.side)}
    out = dataset({**values, "psf": layout.psf}, coords, layout.attrs)
    # As a coordinate, it stays with the residuals when some of the variables are selected.
    return with_offsets(out.set_coords({"flux_exponent"} & set(values)))
