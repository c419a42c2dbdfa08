"""This module keeps the frames and their scene where only rings are stored, so whole residuals can be made again."""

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
from .files import patiently, write_whole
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
        return patiently(folder / _NAME, passes)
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
    good = scene.good if scene.is_spectral else scene.good[0]
    arrays = {"angles": scene.angles, "good": good, "psf": scene.psf, **dict(zip(_CUBES, cubes, strict=False))}
    optional = {"frame_flux": dimming.frame_flux, "profile": dimming.profile, "map": dimming.map}
    optional |= vars(scene.band) if scene.is_spectral else {}
    arrays |= {name: np.asarray(value) for name, value in optional.items() if value is not None}

    def write(path: Path) -> None:
        with path.open("wb") as file:
            np.savez(file, settings=json.dumps(settings), **arrays)  # type: ignore[arg-type]

    lease.check()
    write_whole(folder / _NAME, write)


@contextmanager
def _opened(folder: Path) -> Iterator[np.lib.npyio.NpzFile]:
    try:
        with patiently(folder, lambda: (folder / _NAME).open("rb")) as file, np.load(file) as archive:
            yield archive
    except _DAMAGE as error:
        raise InputError(
            f"{folder / _NAME}: cannot read the stored frames ({error}). Run again to mend them."
        ) from error


def _cube(folder: Path, name: str) -> Array:
    with _opened(folder) as archive:
        return archive[name]


def source(folder: Path, counts: Sequence[int]) -> Source:
    """Return the tasks that load and decompose the kept frames, which are not read until a residual is asked for."""
    with _opened(folder) as archive:
        settings = json.loads(str(archive["settings"]))
        profile = tuple(archive["profile"]) if "profile" in archive else None
        scene = make_scene(
            angles=archive["angles"],
            star=tuple(settings["star"]),
            good=archive["good"],
            psf=archive["psf"],
            fwhm=settings["fwhm"],
            reduction=Reduction(**settings["reduction"]),
            dimming=Dimming(archive.get("frame_flux"), profile, archive.get("map"), tuple(settings["map_star"])),
            by_rings=True,
            band=Band(*(archive[field.name] for field in fields(Band))) if "spectrum" in archive else None,
        )
        graph: Graph = {f"load-{n}-{folder.name}": (partial(_cube, folder, n),) for n in _CUBES if n in archive}
    return source_of(scene, counts, folder.name, graph, list(graph))
