"""This module builds the lazy Dataset of residuals, with one reduction for each fake planet and component count."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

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


@dataclass(frozen=True, eq=False)
class Blocks:
    """Blocks are the tasks that give the planets' residuals, keyed as a Dask array whose images are in one piece."""

    graph: Graph
    name: str
    chunks: tuple[tuple[int, ...], ...]  # along `DIMS`

    def __deepcopy__(self, memo: object) -> "Blocks":
        return self  # xarray copies a variable's encoding, where this travels

    def array(self, side: int) -> da.Array:
        return da.Array(self.graph, self.name, (*self.chunks, (side,), (side,)), np.float32)


def _planets(
    layout: Layout,
    grid: Grid,
    chunks: Mapping[str, int],
    token: str,
    start: Source | None,
    cache: Cache | None,
    *,
    rings: bool = False,
) -> Blocks:
    """Build a task for each block of the grid, which reads what the cache has and reduces the rest.

    ``chunks`` gives a block's length along each of `DIMS`. A task gives an array (*DIMS, y, x), or with ``rings`` a
    list that has a `Patch` of the ring and stamp for each position, so that those blocks make no Dask array.
    """
    side, fwhm = layout.side, layout.attrs["fwhm"]
    pixels = tuple(round(s * fwhm, 9) for s in grid.separation)
    axes: tuple[Any, ...] = (grid.n_components, grid.contrast, pixels, grid.position_angle)
    pieces = [
        [axis[i : i + chunks[dim]] for i in range(0, len(axis), chunks[dim])]
        for dim, axis in zip(DIMS, axes, strict=True)
    ]
    blocks = list(itertools.product(*pieces))
    wanted = [[Group(r, angle, k, c) for r in radii for angle in angles] for k, c, radii, angles in blocks]
    if rings:
        slots = _slots(cache, "ring", (1, max(footprint.most_pixels(side, fwhm, r) for r in pixels)), wanted)
    else:
        slots = _slots(cache, "residual", (side, side), wanted)
    name = f"{'reduce' if any(slot.missing for slot in slots) else 'read'}-{token}"
    graph = dict(start.graph) if start else {}
    for index, block, groups, slot in zip(np.ndindex(*map(len, pieces)), blocks, wanted, slots, strict=True):
        task: Callable[..., object] = partial(residual_tasks.reduce, slot, groups, (*map(len, block), side, side))
        if rings:
            task = partial(residual_tasks.reduce_rings, slot, groups, side, fwhm)
        graph[(name, *index, 0, 0)] = (task, start.reducer) if start and slot.missing else (task,)
    return Blocks(graph, name, tuple(tuple(map(len, piece)) for piece in pieces))


def rings_of(residuals: xr.Dataset) -> Blocks | None:
    """Return the tasks that read the stored rings behind ``planet_residual``, if it has any and is as it was made.

    `residuals` leaves them in the variable's ``encoding``, with the name of its Dask array. Selecting from that array
    or changing it gives it another name, and then the rings no longer stand for it.
    """
    planets = residuals["planet_residual"]
    name, rings = planets.encoding.get("rings", ("", None))
    return rings if getattr(planets.data, "name", None) == name else None


def _planet_free(
    layout: Layout, counts: Sequence[int], token: str, start: Source | None, cache: Cache | None, *, nulls: bool
) -> Record:
    """Return the lazy variables that no fake planet enters. variables.py gives their dimensions and meanings.

    The ``frame-statistics`` item of a count is one row: the residual frames' scatter over time at each pixel, and then
    the sums from which their correlation is found. A count's null images are stored one above the other.
    """

    def stored(
        kind: str, make: residual_tasks.Maker, counts: Sequence[int], item: tuple[int, int], shape: tuple[int, ...]
    ) -> da.Array:
        """Return the array of ``shape`` that the cache holds as an ``item`` for each count, or that ``make`` gives.

        ``item`` is the shape in which one count is stored. ``make`` gives such items for the counts that are missing.
        """
        group = planet_free(counts)
        [slot] = _slots(cache, kind, item, [[group]])
        task: tuple[object, ...] = (partial(residual_tasks.planet_free, slot, group, shape),)
        if start and slot.missing:
            # The plain residual needs no decomposition, and the residual itself no cube, so they do not wait for one.
            inputs = [start.reducer, *start.inputs[: kind not in ("residual", "flux-exponent")]]
            make, inputs = (partial(make, start.scene), inputs[1:]) if kind == "plain" else (make, inputs)
            task = (partial(residual_tasks.planet_free, slot, group, shape, make), *inputs)
        name = f"{ {'residual': 'planet-free', 'null': 'nulls'}.get(kind, kind) }-{token}"
        return single_chunk(start.graph if start else {}, name, task, shape, np.float32)

    side, count = layout.side, len(counts)
    sums = (2, correlation.rings(side), len(correlation.lags(layout.attrs["fwhm"], side)))
    width = side**2 + math.prod(sums)
    both = stored(
        "frame-statistics", partial(residual_tasks.frame_statistics, width), counts, (1, width), (count, width)
    )
    values = {
        "residual": stored("residual", residual_tasks.residual, counts, (side, side), (count, side, side)),
        "frame_scatter": both[:, : side**2].reshape(count, side, side),
        "correlation_sums": both[:, side**2 :].reshape(count, *sums),
    }
    if start or (cache and cache.has("plain")):
        values["plain_residual"] = stored("plain", residual_tasks.plain_residual, [0], (side, side), (side, side))
    if nulls:
        values["null_residual"] = stored(
            "null", residual_tasks.nulls, counts, (NULLS * side, side), (count, NULLS, side, side)
        )
    # Only a plug-in's result may be something other than a flux.
    if not algorithm_of(start.scene.reduction).built_in if start else cache and cache.has("flux-exponent"):
        values["flux_exponent"] = stored("flux-exponent", residual_tasks.flux_exponent, counts[:1], (1, 1), ())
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
) -> xr.Dataset:
    """Build the lazy residuals Dataset. Without a ``start``, the cache has to hold everything.

    With a ``start`` that goes by rings, only those are cached, and whole images are reduced when they are asked for. A
    graph with a cache stands for one state of it, so ``salt`` has to tell such graphs apart.

    ``chunks`` gives the length of a task's block along each of `DIMS`. ``nulls`` adds the null images: the planet-free
    residual frames combined with wrong angles, which keeps the noise and smears sources.
    """
    token = digest(start and start.reducer, grid, sorted(chunks.items()), salt)
    values: Record = {}
    rings = None
    if grid.planets and start and start.scene.by_rings:
        rings = _planets(layout, grid, chunks, token, start, cache, rings=True)
        few = {**dict.fromkeys(DIMS, 1), "n_components": len(grid.n_components), "contrast": _few(layout.side, grid)}
        values["planet_residual"] = _planets(layout, grid, few, f"whole-{token}", start, None).array(layout.side)
    elif grid.planets:
        values["planet_residual"] = _planets(layout, grid, chunks, token, start, cache).array(layout.side)
    values |= _planet_free(layout, grid.n_components, token, start, cache, nulls=nulls)
    coords = {dim: getattr(grid, dim) for dim in DIMS} | {"lag": correlation.lags(layout.attrs["fwhm"], layout.side)}
    out = dataset({**values, "psf": layout.psf}, coords, layout.attrs)
    # As a coordinate, it stays with the residuals when some of the variables are selected.
    out = with_offsets(out.set_coords({"flux_exponent"} & set(values)))
    if rings:
        # A second graph for the same variable has no place in a Dataset: as a variable it would be computed along with
        # the rest, and as an attribute it would be written to files. So it rides here, where `rings_of` finds it.
        out["planet_residual"].encoding["rings"] = values["planet_residual"].name, rings
    return out
