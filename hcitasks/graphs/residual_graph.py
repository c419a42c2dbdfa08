"""This module builds the lazy Dataset of residuals: one for each fake planet and number of components."""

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
from .tasks import residual_tasks
from .tasks.cells import Cache, Group, Slot, Uncached, planet_free
from .variables import Graph, Key, as_task, block_key, dataset, gathered, single_chunk

_IDENTITY_VERSION = 1  # part of every `identity`, so raising it leaves all stored residuals unused
_WHOLE_BLOCK_PIXELS = 2**20  # in a block of whole images that is reduced on demand, which has to be quick
#: The attributes that travel from an observation to its residuals and results.
SHARED_ATTRS = ("name", "fwhm", "pixel_scale", "sector")


@dataclass(frozen=True)
class Grid:
    """A Grid lists the numbers of components and the fake planets of a run. Each axis ascends."""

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
    """Return a digest of everything that decides a residual, other than its planet and number of components."""
    scene = scene_of(observation, reduction)
    cubes = [content_name(observation[name].data) for name in ("cube", "reference") if name in observation]
    algorithm = getattr(reduction.algorithm, "fingerprint", reduction.algorithm)
    settings = (algorithm, reduction.engine, reduction.combine, reduction.mask_radius, reduction.high_pass)
    # A plug-in's options are in its fingerprint.
    options = sorted(reduction.options.items()) if algorithm_of(reduction).built_in else None
    spectral = (reduction.spectral, *vars(scene.band).values()) if scene.is_spectral else ()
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
        *spectral,
    )


@dataclass(frozen=True)
class Source:
    """A Source holds the tasks that every reduction starts from: loading the cubes, and decomposing them."""

    graph: Graph
    reducer: str  # the key of the `decompose` task
    inputs: tuple[Key, ...]  # the keys of the cube, and of any reference library
    scene: BandScene


def source_of(
    scene: BandScene, components: Sequence[int], name: str, graph: Graph, inputs: Sequence[Key], cores: int = 1
) -> Source:
    """Add the `decompose` task to a graph that loads the cubes.

    ``inputs`` are the keys in ``graph`` of the cube and of any reference library, and ``name`` is their `identity`.
    The task runs on ``cores`` threads, and gives the `Reducer` that all planets share.
    """
    key = f"decompose-{digest(name, tuple(components), list(inputs), scene.by_rings)}"
    task = partial(residual_tasks.decompose, scene, tuple(components), cores=cores)
    return Source({**graph, key: (task, *inputs)}, key, tuple(inputs), scene)


def cubes_of(observation: xr.Dataset) -> tuple[Graph, list[Key]]:
    """Return the graph and the keys that give an observation's cube, and its reference library if it has one."""
    return gathered(as_task(observation[name].data) for name in ("cube", "reference") if name in observation)


def source(
    observation: xr.Dataset, reduction: Reduction, components: Sequence[int], *, by_rings: bool = False, cores: int = 1
) -> Source:
    """Return the tasks that load an observation, and decompose it on ``cores`` threads.

    With ``by_rings``, each fake planet is reduced and cached only on its noise ring and its stamp.
    """
    scene = replace(scene_of(observation, reduction), by_rings=by_rings)
    graph, inputs = cubes_of(observation)
    return source_of(scene, components, identity(observation, reduction), graph, inputs, cores)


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


def _pieces(labels: tuple[Any, ...], length: int) -> list[tuple[Any, ...]]:
    """Cut the labels of one axis into pieces of at most this length."""
    return [labels[first : first + length] for first in range(0, len(labels), length)]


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
    side = layout.side
    fwhm = layout.attrs["fwhm"]
    # In px. The cache knows a planet by its radius, so the last bits of the product must not matter.
    radii = tuple(round(separation * fwhm, 9) for separation in grid.separation)
    axes = (grid.n_components, grid.contrast, radii, grid.position_angle)
    pieces_by_axis = [_pieces(labels, chunks[dim]) for dim, labels in zip(DIMS, axes, strict=True)]
    blocks = list(itertools.product(*pieces_by_axis))
    groups_by_block = []
    for components, contrasts, block_radii, angles in blocks:
        positions = itertools.product(block_radii, angles)
        groups_by_block.append([Group(radius, angle, components, contrasts) for radius, angle in positions])

    pixel_shape: tuple[int, ...]
    if rings:
        most_pixels = max(footprint.most_pixels(side, fwhm, radius) for radius in radii)
        pixel_shape = (most_pixels,)
        slots = _slots(cache, "ring", (1, most_pixels), groups_by_block)
    else:
        pixel_shape = (side, side)
        slots = _slots(cache, "residual", pixel_shape, groups_by_block)

    is_incomplete = any(slot.missing for slot in slots)
    name = f"reduce-{token}" if is_incomplete else f"read-{token}"
    graph = dict(start.graph) if start else {}
    indices = np.ndindex(*map(len, pieces_by_axis))
    for index, block, groups, slot in zip(indices, blocks, groups_by_block, slots, strict=True):
        shape = (*map(len, block), *pixel_shape)
        if rings:
            task = partial(residual_tasks.reduce_rings, slot, groups, shape, side, fwhm)
        else:
            task = partial(residual_tasks.reduce, slot, groups, shape)
        key = block_key(name, len(shape), index)
        # A block that the cache holds does not wait for the decomposition.
        graph[key] = (task, start.reducer) if start and slot.missing else (task,)
    grid_chunks = [tuple(map(len, pieces)) for pieces in pieces_by_axis]
    pixel_chunks = [(length,) for length in pixel_shape]
    return da.Array(graph, name, (*grid_chunks, *pixel_chunks), np.float32)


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
    side = layout.side
    n_images = len(components)
    n_pixels = side**2
    lags = correlation.lags(layout.attrs["fwhm"], side)
    sums_shape = (2, correlation.rings(side), len(lags))  # (term, ring, lag)
    width = n_pixels + math.prod(sums_shape)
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
            cube, *_ = start.inputs
            keys = {"reducer": start.reducer, "cube": cube}
            inputs = [keys[name] for name in product.inputs if name in keys]
            task = (partial(residual_tasks.planet_free, slot, group, shape, make), *inputs)
        graph = start.graph if start else {}
        return single_chunk(graph, f"{product.task_name}-{token}", task, shape, np.float32)

    frame_statistics = stored("frame-statistics", components, (1, width), (n_images, width))
    values = {
        "residual": stored("residual", components, (side, side), (n_images, side, side)),
        "frame_scatter": frame_statistics[:, :n_pixels].reshape(n_images, side, side),
        "correlation_sums": frame_statistics[:, n_pixels:].reshape(n_images, *sums_shape),
    }
    if start or (cache and cache.has("plain")):
        values["plain_residual"] = stored("plain", [0], (side, side), (side, side))
    if nulls:
        values["null_residual"] = stored("null", components, (NULLS * side, side), (n_images, NULLS, side, side))
    # Only a plug-in's result may be something other than a flux. That is tried with the fewest components.
    if start:
        is_plugin = not algorithm_of(start.scene.reduction).built_in
    else:
        is_plugin = bool(cache and cache.has("flux-exponent"))
    if is_plugin:
        values["flux_exponent"] = stored("flux-exponent", components[:1], (1, 1), ())
    return values


def _on_demand_chunks(side: int, grid: Grid) -> dict[str, int]:
    """Return the chunks of whole images that are not cached: one position, with as many contrasts as stay quick."""
    n_images = len(grid.n_components)
    n_contrasts = max(_WHOLE_BLOCK_PIXELS // (n_images * side**2), 1)
    return {"n_components": n_images, "contrast": n_contrasts, "separation": 1, "position_angle": 1}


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
        whole_chunks = _on_demand_chunks(layout.side, grid)
        values["planet_residual"] = _planets(layout, grid, whole_chunks, f"whole-{token}", start, None)
        values["planet_ring"] = _planets(layout, grid, chunks, token, start, cache, rings=True)
    elif grid.planets:
        values["planet_residual"] = _planets(layout, grid, chunks, token, start, cache)
    if with_planet_free:
        values |= _planet_free(layout, grid.n_components, token, start, cache, nulls=nulls)
    coords = {dim: getattr(grid, dim) for dim in DIMS}
    coords["lag"] = correlation.lags(layout.attrs["fwhm"], layout.side)
    result = dataset({**values, "psf": layout.psf}, coords, layout.attrs)
    if "flux_exponent" in values:
        # As a coordinate, it stays with the residuals when some of the variables are selected.
        result = result.set_coords("flux_exponent")
    return with_offsets(result)
