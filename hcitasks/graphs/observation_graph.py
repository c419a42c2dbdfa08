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


def _seen(loading: Loading) -> tuple[tuple[float, float, float], ...]:
    """Return the companions with their fluxes dimmed by the coronagraph's profile.

    Stored residuals are named by a digest of this form, so it has to stay as it is.
    """
    profile = loading.dimming.profile
    return tuple(
        (r, angle, float(flux * (np.interp(r, *profile) if profile else 1))) for r, angle, flux in loading.companions
    )


def _repairs(loading: Loading) -> list[object]:
    """List everything that changes the frames between the files and the cube, for the cube's digest."""
    repairs: list[object] = [loading.good, loading.bin, *([loading.spikes] if len(loading.spikes) else [])]
    repairs += [loading.filled] if loading.filled.any() else []
    if loading.companions:
        repairs += [loading.angles, loading.psf, loading.star, _seen(loading)]
        repairs += replace(loading.dimming, profile=None).parts
    return repairs


def lazy_cube(loadings: list[Loading], content: str, place: str, *, stacked: bool) -> da.Array:
    """Return the lazy cube that the channels' loadings describe, with a channel axis if ``stacked``.

    ``content`` is a digest of the frames that they read, and ``place`` tells where from. The place keeps apart the
    tasks of copies, without changing `content_name`.
    """
    shape = (*[len(loadings)] * stacked, *loadings[0].shape)
    repairs = (part for loading in loadings for part in _repairs(loading))
    name = f"load-{digest(content, *repairs)}-{digest(place, stacked)}"
    return single_chunk({}, name, (partial(load, loadings, shape),), shape, loadings[0].dtype)


def content_name(cube: Data) -> str:
    """Return a name that depends on a cube's values, and not on where its files are."""
    name = as_task(cube)[1][0]
    return name.rsplit("-", 1)[0] if name.startswith("load-") else name


def dimming_of(observation: xr.Dataset) -> Dimming:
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
