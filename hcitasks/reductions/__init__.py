"""This folder holds the algorithms. A new one is a file with an `Algorithm`, and a line in `ALGORITHMS`."""

from collections.abc import Sequence
from typing import Any

from ..imaging.band import Band
from ..types import Array
from . import annular, cadi, matched, pca, plugin, rdi
from .algorithm import Algorithm, MultiChannel, Reducer
from .band_scene import BandScene, MagnifiedScene, band_of_one
from .by_channel import each_channel
from .scene import Plugin, Reduction

#: By their names in a run file. `hcitasks init` proposes the first that suits the data.
ALGORITHMS = {
    "pca": pca.ALGORITHM,
    "cadi": cadi.ALGORITHM,
    "annular": annular.ALGORITHM,
    "rdi": rdi.ALGORITHM,
    "matched": matched.ALGORITHM,
}


def algorithm_of(reduction: Reduction) -> Algorithm:
    """Return the description of a reduction's algorithm, which is built in or a user's plug-in."""
    if isinstance(reduction.algorithm, Plugin):
        return plugin.algorithm(reduction.algorithm)
    return ALGORITHMS[reduction.algorithm]


def multi_channel_of(reduction: Reduction, n_channels: int) -> MultiChannel | None:
    """Return how so many channels are reduced at once, or None if each is reduced by itself."""
    if reduction.spectral != "asdi":
        return None
    multi_channel = algorithm_of(reduction).multi_channel
    if multi_channel and multi_channel.magnifies and n_channels < 2:  # there is no other wavelength to scale to
        return None
    return multi_channel


def make_scene(reduction: Reduction, band: Band | None, good: Array, psf: Array, **fields: Any) -> BandScene:
    """Return the kind of scene that a reduction needs. ``fields`` are the other fields of a `Scene`.

    ``good`` (channel, y, x) is the mask of the pixels with data. Without a ``band``, it has no channel axis.
    """
    if band is None:
        band = band_of_one(psf)
        good = good[None]
    multi_channel = multi_channel_of(reduction, len(good))
    kind = MagnifiedScene if multi_channel and multi_channel.magnifies else BandScene
    return kind(reduction=reduction, band=band, good=good, psf=psf, **fields)


def prepare(scene: BandScene, cube: Array, components: Sequence[int], reference: Array | None) -> Reducer:
    """Make the scene's algorithm ready for a cube ([channel,] frame, y, x) and any ``reference`` star's frames."""
    multi_channel = multi_channel_of(scene.reduction, len(cube)) if scene.is_spectral else None
    if multi_channel:
        return multi_channel.prepare(scene, cube, components, reference)
    return each_channel(algorithm_of(scene.reduction).prepare, scene, cube, components, reference)
