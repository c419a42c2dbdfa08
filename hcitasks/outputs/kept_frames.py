"""This module keeps the frames and their scene where only rings are stored, so whole residuals can be made again.

The scene is all that a reduction needs besides the frames: the angles, the star's position, the PSF and the settings.
For a wide field, the store keeps only the ring of each residual that holds its fake planet.
"""

import json
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, fields
from functools import partial
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..graphs.residual_graph import Source, source_of
from ..graphs.variables import Graph
from ..imaging.band import Band
from ..imaging.dimming import Dimming
from ..reductions import make_scene
from ..reductions.band_scene import BandScene
from ..reductions.scene import Reduction
from ..types import Array
from .files import with_retries, write_whole
from .lock import Lease

_NAME = "frames.npz"
_CUBES = ("cube", "reference")
#: What reading a missing, cut or corrupt archive may raise.
_DAMAGE = (FileNotFoundError, ValueError, KeyError, EOFError, zipfile.BadZipFile)


def is_whole(folder: Path) -> bool:
    """Say whether the kept frames are there, and pass their checksums."""

    def passes() -> bool:
        with zipfile.ZipFile(folder / _NAME) as archive:
            return archive.testzip() is None

    try:
        return with_retries(folder / _NAME, passes)
    except _DAMAGE:
        return False


def save(lease: Lease, folder: Path, scene: BandScene, *cubes: Array) -> None:
    """Write the scene, the cube and any reference library into one archive in ``folder``."""
    dimming = scene.dimming
    settings = {
        "star": scene.star,
        "fwhm": scene.fwhm,
        "map_star": dimming.map_star,
        "reduction": asdict(scene.reduction),
    }
    good = scene.good  # the mask of usable pixels, for each wavelength channel
    if not scene.is_spectral:
        good = good[0]  # a single channel is stored without that axis
    arrays = {"angles": scene.angles, "good": good, "psf": scene.psf}
    arrays.update(zip(_CUBES, cubes, strict=False))
    optional = {"frame_flux": dimming.frame_flux, "profile": dimming.profile, "map": dimming.map}
    if scene.is_spectral:
        optional |= vars(scene.band)
    for name, value in optional.items():
        if value is not None:
            arrays[name] = np.asarray(value)

    def write(path: Path) -> None:
        with path.open("wb") as file:
            np.savez(file, settings=json.dumps(settings), **arrays)  # type: ignore[arg-type]

    lease.check()
    write_whole(folder / _NAME, write)


@contextmanager
def _opened(folder: Path) -> Iterator[np.lib.npyio.NpzFile]:
    """Open the archive in ``folder``, and report one that is missing or damaged as an `InputError`."""
    try:
        with with_retries(folder, lambda: (folder / _NAME).open("rb")) as file, np.load(file) as archive:
            yield archive
    except _DAMAGE as error:
        raise InputError(
            f"{folder / _NAME}: cannot read the stored frames ({error}). Run again to repair them."
        ) from error


def _cube(folder: Path, name: str) -> Array:
    """Read the "cube" or the "reference" from the archive in ``folder``."""
    with _opened(folder) as archive:
        return archive[name]


def _band(archive: np.lib.npyio.NpzFile) -> Band | None:
    """Return the band that an archive holds, or None if its cube has a single wavelength channel."""
    if "spectrum" not in archive:
        return None
    values = [archive[field.name] for field in fields(Band)]
    return Band(*values)


def _scene(archive: np.lib.npyio.NpzFile) -> BandScene:
    """Rebuild the scene that `save` wrote into an archive."""
    settings = json.loads(str(archive["settings"]))
    profile = tuple(archive["profile"]) if "profile" in archive else None
    return make_scene(
        angles=archive["angles"],
        star=tuple(settings["star"]),
        good=archive["good"],
        psf=archive["psf"],
        fwhm=settings["fwhm"],
        reduction=Reduction(**settings["reduction"]),
        dimming=Dimming(archive.get("frame_flux"), profile, archive.get("map"), tuple(settings["map_star"])),
        by_rings=True,
        band=_band(archive),
    )


def source(folder: Path, components: Sequence[int]) -> Source:
    """Return the tasks that load and decompose the kept frames, which are not read until a residual is asked for.

    ``components`` lists the numbers of components that residuals are wanted for.
    """
    identity = folder.name  # the digest of the data and settings, which makes the tasks' keys unique
    graph: Graph = {}
    with _opened(folder) as archive:
        scene = _scene(archive)
        for name in _CUBES:
            if name in archive:
                graph[f"load-{name}-{identity}"] = (partial(_cube, folder, name),)
    return source_of(scene, components, identity, graph, list(graph))
