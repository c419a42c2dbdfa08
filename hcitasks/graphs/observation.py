"""The observation Dataset, whose cube is loaded by a task."""

import hashlib
from collections.abc import Sequence
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from ..reductions.scene import Reduction, Scene
from ..types import Array
from .tasks.residuals import Loading, load
from .variables import Data, as_task, single_chunk


def digest(*parts: object) -> str:
    """A hash of arrays and plain values that, unlike Dask's tokens, is the same in every version."""
    sha = hashlib.sha256()
    for part in parts:
        sha.update(repr(part.shape if isinstance(part, np.ndarray) else part).encode())
        if isinstance(part, np.ndarray):
            sha.update(np.ascontiguousarray(part, "<f8").data)
    return sha.hexdigest()[:32]


def lazy_cube(loading: Loading, content: str, place: str) -> da.Array:
    """The frames that ``loading`` describes. ``content`` is a digest of those it reads.

    ``place`` tells where they are read from. It keeps apart the tasks of copies, without changing `content_name`.
    """
    sources = (loading.angles, loading.psf, loading.star, loading.companions) if loading.companions else ()
    name = f"load-{digest(content, loading.good, loading.bin, *sources)}-{digest(place)}"
    return single_chunk({}, name, (partial(load, loading),), loading.shape, loading.dtype)


def content_name(cube: Data) -> str:
    """A name that stands for a cube's values."""
    name = as_task(cube)[1][0]
    return name.rsplit("-", 1)[0] if name.startswith("load-") else name


def scene_of(observation: xr.Dataset, reduction: Reduction) -> Scene:
    x, y = observation.attrs["star_center"]
    angles, good, psf = (observation[name].values for name in ("angles", "good", "psf"))
    return Scene(angles, (float(x), float(y)), good, psf, float(observation.attrs["fwhm"]), reduction)


def transmission_at(observation: xr.Dataset, separations: Sequence[float] | Array) -> Array:
    """The coronagraph's transmission at separations in px."""
    if "transmission" not in observation:
        return np.ones(len(separations))
    return np.interp(separations, observation["transmission_separation"].values, observation["transmission"].values)
