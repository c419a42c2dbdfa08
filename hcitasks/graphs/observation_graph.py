"""This module makes an observation's lazy cube, and reads a scene out of an observation Dataset."""

import hashlib
from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from ..imaging.band import Band
from ..imaging.dimming import Dimming
from ..reductions import make_scene
from ..reductions.band_scene import BandScene
from ..reductions.scene import Reduction
from .tasks.residual_tasks import Loading, load
from .variables import Data, as_task, single_chunk


def digest(*parts: object) -> str:
    """Return a hash of arrays and plain values that, unlike Dask's tokens, is the same in every version."""
    sha = hashlib.sha256()
    for part in parts:
        sha.update(repr(part.shape if isinstance(part, np.ndarray) else part).encode())
        if isinstance(part, np.ndarray):
            sha.update(np.ascontiguousarray(part, "<f8").data)
    return sha.hexdigest()[:32]


def _dimmed_companions(loading: Loading) -> tuple[tuple[float, float, float], ...]:
    """Return the companions with their fluxes dimmed by the coronagraph's profile.

    Stored residuals are named by a digest of this form, so it has to stay as it is.
    """
    profile = loading.dimming.profile
    companions = []
    for separation, angle, flux in loading.companions:
        transmission = np.interp(separation, *profile) if profile else 1
        companions.append((separation, angle, float(flux * transmission)))
    return tuple(companions)


def _repairs(loading: Loading) -> list[object]:
    """List everything that changes the frames between the files and the cube, for the cube's digest."""
    repairs: list[object] = [loading.good, loading.bin]
    if len(loading.spikes):
        repairs.append(loading.spikes)
    if loading.filled.any():
        repairs.append(loading.filled)
    if loading.companions:
        repairs += [loading.angles, loading.psf, loading.star, _dimmed_companions(loading)]
        repairs += replace(loading.dimming, profile=None).parts
    return repairs


def lazy_cube(loadings: list[Loading], content: str, location: str, *, stacked: bool) -> da.Array:
    """Return the lazy cube that the channels' loadings describe, with a channel axis if ``stacked``.

    ``content`` is a digest of the frames that they read, and ``location`` tells where from. The location keeps apart
    the tasks of copies, without changing `content_name`.
    """
    first = loadings[0]  # all channels have one shape and type
    shape = (len(loadings), *first.shape) if stacked else tuple(first.shape)
    repairs = [part for loading in loadings for part in _repairs(loading)]
    name = f"load-{digest(content, *repairs)}-{digest(location, stacked)}"
    task = (partial(load, loadings, shape),)
    return single_chunk({}, name, task, shape, first.dtype)


def content_name(cube: Data) -> str:
    """Return a name that depends on a cube's values, and not on where its files are."""
    _, key = as_task(cube)
    name = key[0]  # the block's indices follow it
    if not name.startswith("load-"):
        return name
    without_location, _ = name.rsplit("-", 1)  # `lazy_cube` puts the location's digest last
    return without_location


def dimming_of(observation: xr.Dataset) -> Dimming:
    """Return what dims a planet in an observation: the star's flux in each frame, and the coronagraph."""
    found = {name: observation[name].values for name in ("frame_flux", "transmission_map") if name in observation}
    profile = None
    if "transmission" in observation:
        profile = observation["transmission_separation"].values, observation["transmission"].values
    x, y = observation.attrs.get("transmission_center", (0, 0))
    return Dimming(
        frame_flux=found.get("frame_flux"),
        profile=profile,
        map=found.get("transmission_map"),
        map_star=(float(x), float(y)),
    )


def scene_of(observation: xr.Dataset, reduction: Reduction) -> BandScene:
    """Return what a reduction needs to know of an observation besides its frames: geometry, masks and PSF."""
    x, y = observation.attrs["star_center"]
    band = [observation[name].values for name in ("wavelength", "channel_psf", "spectrum") if name in observation]
    return make_scene(
        angles=observation["angles"].values,
        star=(float(x), float(y)),
        good=observation["good"].values,
        psf=observation["psf"].values,
        fwhm=float(observation.attrs["fwhm"]),
        reduction=reduction,
        dimming=dimming_of(observation),
        band=Band(*band) if band else None,
    )
