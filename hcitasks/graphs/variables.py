"""This module lists the variables of the package's Datasets, apart from the stages' own, and labels tasks' results."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import DTypeLike

from ..types import Array

#: The name of a task, with a block's indices if it is part of an array.
Key = str | tuple[Any, ...]
Graph = dict[Key, object]

#: An array that may be lazy.
Data = Array | da.Array

#: The labels along each dimension.
Coords = Mapping[str, Any]
#: By name, each variable's dimensions with spaces between them, its unit and its meaning.
Registry = dict[str, tuple[str, str, str]]

# The dimensions that several variables have in common.
_CELL = "noise n_components contrast separation"
_CURVE = "noise sigma n_components separation"
_SHARE = "noise sigma n_components share separation"
_MEASURED = "sigma n_components separation"
_TEST = "noise n_components"
#: The table of the cube's frames and that of the reference's, each measured against its own median frame.
FRAME_TABLES: Registry = {
    f"{prefix}_{column}": (dim, unit, f"{meaning}, in each {dim.replace('_', ' ')}")
    for prefix, dim in (("frame", "frame"), ("reference", "reference_frame"))
    for column, unit, meaning in (
        ("shift_x", "px", "star's shift along x from the median frame"),
        ("shift_y", "px", "star's shift along y from the median frame"),
        ("brightness", "1", "rms of the speckles over that of the median frame"),
        ("likeness", "1", "correlation of the speckles with the median frame's"),
        ("noise", "flux", "rms at the PSF's scale that the median frame does not explain"),
    )
}
#: The variables that have the channel as their first dimension in a spectral observation.
BY_CHANNEL = ("cube", "reference", "good", *FRAME_TABLES)

VARIABLES: Registry = {
    # Coordinates
    "noise": ("noise", "1", "noise model"),
    "sigma": ("sigma", "sigma", "detection threshold"),
    "n_components": ("n_components", "1", "number of principal components"),
    "contrast": ("contrast", "mag", "contrast of the fake planet"),
    "separation": ("separation", "FWHM", "separation from the star"),
    "position_angle": ("position_angle", "deg", "position angle, east of north"),
    "share": ("share", "1", "fraction of planets found"),
    "lag": ("lag", "px", "distance between two pixels"),
    "transmission_separation": ("transmission_separation", "px", "separation from the star"),
    "ring": ("ring", "px", "radius of a ring of pixels"),
    "term": ("term", "1", "0 for the sum of correlations, 1 for the number of pixel pairs"),
    "level": ("level", "sigma", "significance above which null tests are counted"),
    "null_level": ("null_level", "sigma", "Gaussian significance above which null tests are counted"),
    "channel": ("channel", "1", "wavelength channel, from 0"),
    "frame": ("frame", "1", "number of a frame in the cube's files, from 0"),
    "reference_frame": ("reference_frame", "1", "number of a frame in the reference's files, from 0"),
    "target": ("target", "1", "target"),
    "run": ("run", "1", "run"),
    # Observation
    "cube": ("time y x", "flux", "frames, cut to the field, with known companions removed"),
    "reference": ("reference_time y x", "flux", "reference star's frames"),
    "angles": ("time", "deg", "frame angle, with sign and offset applied"),
    "good": ("y x", "1", "frame pixels that hold data"),
    "psf": ("psf_y psf_x", "flux", "PSF, centred and scaled to the star's flux in a frame"),
    "wavelength": ("channel", "um", "wavelength"),
    "channel_psf": (
        "channel psf_y psf_x",
        "flux",
        "PSF of each channel, centred and scaled; psf is a planet's, combined",
    ),
    "spectrum": ("channel", "1", "fake planets' flux ratio in each channel, over that of the whole band"),
    "transmission": ("transmission_separation", "1", "coronagraph's transmission"),
    "transmission_map": ("map_y map_x", "1", "coronagraph's transmission, in the frames' orientation"),
    "frame_flux": ("time", "1", "star's flux in each frame, relative to the scaled PSF, as planets are given it"),
    "halo_flux": ("time", "1", "star's light as each frame shows it, over its median"),
    "mean_frame": ("y x", "flux", "mean of the frames as they were read; NaN where masked"),
    **FRAME_TABLES,
    # Residuals
    "planet_residual": ("n_components contrast separation position_angle y x", "flux", "residual with one fake planet"),
    "planet_ring": (
        "n_components contrast separation position_angle ring_pixel",
        "flux",
        "planet_residual on the planet's ring and stamp, as a wide field stores it; padded with NaN",
    ),
    "residual": ("n_components y x", "flux", "planet-free residual, north up and east left"),
    "plain_residual": ("y x", "flux", "planet-free residual of some frames, with only their median subtracted"),
    "null_residual": ("n_components null y x", "flux", "planet-free residual frames, combined with wrong angles"),
    "frame_scatter": ("n_components y x", "flux", "standard deviation over time of the derotated residual frames"),
    "correlation_sums": ("n_components term ring lag", "1", "sum of correlations, and of pixel pairs, per 1 px ring"),
    "model": ("model", "1", "evolutionary model"),
    "mass": ("mass", "Mjup", "mass of a planet"),
    "semi_major_axis": ("semi_major_axis", "au", "semi-major axis of its orbit"),
    "flux_exponent": ("", "1", "power of the frames' flux that a plug-in's result grows with; 1 if it is a flux"),
    # Limits
    "significance": (_CELL, "sigma", "significance of the median FPF over position angles"),
    "fpf": (_CELL, "1", "false-positive fraction, median over position angles"),
    "planet_significance": (f"{_CELL} position_angle", "sigma", "significance of each fake planet"),
    "throughput": ("n_components contrast separation", "1", "fraction of a planet's flux left in the residual"),
    "completeness": (
        "noise sigma n_components contrast separation",
        "1",
        "fraction of planets that reach the threshold",
    ),
    "grid_limit": (_CURVE, "mag", "faintest contrast at which the grid crosses the threshold"),
    "grid_status": (_CURVE, "1", "found, never_detected, always_detected or undefined"),
    "analytic_limit": (_CURVE, "mag", "limit from the planet-free noise and the throughput"),
    "analytic_limit_mad": (_CURVE, "mag", "spread of the analytic limit over noise placements"),
    "best_limit": ("noise sigma separation", "mag", "deepest grid limit over the numbers of components"),
    "best_n_components": ("noise sigma separation", "1", "number of components of the best limit"),
    "held_out_limit": ("noise sigma separation", "mag", "best limit, cross-validated over position angles"),
    "measured_limit_bright": (_MEASURED, "mag", "bright end of the 90% interval of the measured grid_limit"),
    "measured_limit_faint": (_MEASURED, "mag", "faint end of the 90% interval of the measured grid_limit"),
    "grid_share_limit": (_SHARE, "mag", "contrast at which a fraction of the grid's planets is found"),
    "grid_share_limit_bright": (_SHARE, "mag", "bright end of the 95% binomial interval of grid_share_limit"),
    "grid_share_limit_faint": (_SHARE, "mag", "faint end of the 95% binomial interval of grid_share_limit"),
    "analytic_share_limit": (_SHARE, "mag", "contrast at which a fraction of planets is found, by the analytic curve"),
}

#: The result of testing one candidate. It shares names with the grid, but not dimensions.
DETECTION: Registry = {
    **{
        f"{name}{suffix}": (_TEST, unit, f"{meaning}, {statistic} over noise placements")
        for name, unit, meaning in (
            ("t", "1", "test statistic"),
            ("fpf", "1", "false-positive fraction"),
            ("significance", "sigma", "significance"),
        )
        for suffix, statistic in (
            ("", "median"),
            ("_mad", "median absolute deviation"),
            ("_min", "minimum"),
            ("_max", "maximum"),
        )
    },
    "placement_t": ("n_components placement", "1", "test statistic for each rotation of the noise ring"),
    "placement_significance": (f"{_TEST} placement", "sigma", "significance for each rotation of the noise ring"),
    "n_noise": ("n_components", "1", "number of noise values, median over placements"),
    "fitted_separation": ("n_components", "FWHM", "separation at which the signal was measured"),
    "fitted_position_angle": ("n_components", "deg", "position angle at which the signal was measured"),
}


def dataset(
    values: Mapping[str, Data | float],
    coords: Coords,
    attrs: Mapping[str, object],
    registry: Registry = VARIABLES,
) -> xr.Dataset:
    """Build a Dataset whose dimensions, units and meanings come from ``registry``, or else from `VARIABLES`.

    Coordinates that no variable uses, and attributes of None, are left out.
    """

    def variable(name: str, data: Data | float) -> xr.Variable:
        dims, units, meaning = registry.get(name) or VARIABLES[name]
        axes = dims.split()
        if name in BY_CHANNEL and np.ndim(data) > len(axes):
            axes = ["channel", *axes]
        return xr.Variable(axes, data, {"units": units, "long_name": meaning})

    variables = {name: variable(name, data) for name, data in values.items()}
    used_dims = {dim for built in variables.values() for dim in built.dims}
    labels = {name: variable(name, np.asarray(data)) for name, data in coords.items() if name in used_dims}
    given_attrs = {name: value for name, value in attrs.items() if value is not None}
    return xr.Dataset(variables, labels, given_attrs)


@dataclass(frozen=True)
class ResultTask:
    """A ResultTask is one task that gives a dict of variables, with its graph and the labels for its result."""

    graph: Graph
    key: str
    coords: Coords
    attrs: Mapping[str, object]
    variables: Registry = field(default_factory=dict)  # those that later tasks may read, and that `VARIABLES` lacks

    def dataset(self, values: Mapping[str, Data]) -> xr.Dataset:
        """Label the task's result."""
        return dataset(values, self.coords, self.attrs, self.variables)

    def lazy(self, names: tuple[str, ...]) -> xr.Dataset:
        """Return a Dataset of some of the task's variables, not yet computed."""
        _, token = self.key.rsplit("-", 1)
        values = {}
        for name in names:
            dims, _, _ = VARIABLES[name]
            shape = tuple(len(self.coords[dim]) for dim in dims.split())
            dtype = "U15" if name == "grid_status" else float  # the longest status has 15 letters
            task_name = f"{name.replace('_', '-')}-{token}"
            values[name] = single_chunk(self.graph, task_name, (getitem, self.key, name), shape, dtype)
        return self.dataset(values)


def block_key(name: str, ndim: int, index: tuple[int, ...] = ()) -> Key:
    """Return the key of a block of a lazy array. Along the axes that ``index`` does not reach, it is the first."""
    zeros = (0,) * (ndim - len(index))
    return (name, *index, *zeros)


def as_task(array: Data) -> tuple[Graph, Key]:
    """Return a graph and a key that give a whole array in one piece, whether it is lazy or not."""
    if isinstance(array, da.Array):
        return _only_block(array.rechunk(-1))
    return _only_block(da.from_array(np.asarray(array), chunks=-1))


def _only_block(lazy: da.Array) -> tuple[Graph, Key]:
    return dict(lazy.dask), block_key(lazy.name, lazy.ndim)


def task_of(dataset: xr.Dataset, name: str) -> tuple[Graph, Key | None]:
    """Return a graph and a key that give one of a Dataset's variables, or None if it has no such variable."""
    return as_task(dataset[name].data) if name in dataset.variables else ({}, None)


def task_on(name: str, function: Callable[..., object], inputs: Iterable[tuple[Graph, Any]]) -> tuple[Graph, str]:
    """Return a graph and a key that call a function on the results of other tasks. Equal calls get equal keys."""
    graph, keys = gathered(inputs)
    key = f"{name}-{tokenize(function, keys)}"
    return {**graph, key: (function, *keys)}, key


def gathered(tasks: Iterable[tuple[Graph, Any]]) -> tuple[Graph, list[Key]]:
    """Join the graphs of several tasks, and list their keys."""
    joined: Graph = {}
    keys = []
    for graph, key in tasks:
        joined.update(graph)
        keys.append(key)
    return joined, keys


def single_chunk(
    graph: Graph, name: str, task: tuple[object, ...], shape: tuple[int, ...], dtype: DTypeLike
) -> da.Array:
    """Return the lazy array that one task gives, on top of ``graph``."""
    key = block_key(name, len(shape))
    chunks = tuple((length,) for length in shape)
    return da.Array({**graph, key: task}, name, chunks, dtype)
