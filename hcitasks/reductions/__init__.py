"""This folder holds the algorithms. A new one is a file with an `Algorithm`, and a line in `ALGORITHMS`."""

from collections.abc import Sequence
from typing import Any

from ..imaging.band import Band
from ..types import Array
from . import annular, cadi, matched, pca, plugin, rdi
from .algorithm import Algorithm, AllChannels, Reducer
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
    chosen = reduction.algorithm
    return plugin.algorithm(chosen) if isinstance(chosen, Plugin) else ALGORITHMS[chosen]


def together_of(reduction: Reduction, channels: int) -> AllChannels | None:
    """Return how so many channels are reduced at once, or None if each is reduced by itself."""
    together = algorithm_of(reduction).together if reduction.spectral == "asdi" else None
    return None if together and together.magnifies and channels < 2 else together


def make_scene(reduction: Reduction, band: Band | None, good: Array, psf: Array, **fields: Any) -> BandScene:
    """Return the kind of scene that a reduction needs. Without a ``band``, ``good`` has no channel axis."""
    band, good = (band, good) if band else (band_of_one(psf), good[None])
    together = together_of(reduction, len(good))
    kind = MagnifiedScene if together and together.magnifies else BandScene
    return kind(reduction=reduction, band=band, good=good, psf=psf, **fields)


def prepare(scene: BandScene, cube: Array, counts: Sequence[int], reference: Array | None) -> Reducer:
    """Make the scene's algorithm ready for all of its channels."""
    if scene.is_spectral and (together := together_of(scene.reduction, len(cube))):
        return together.prepare(scene, cube, counts, reference)
    return each_channel(algorithm_of(scene.reduction).prepare, scene, cube, counts, reference)
