"""What the common pipelines write, and what that tells about the data."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from ..errors import InputError
from ..types import Record
from .arrays import FORMATS, contents, reader_of, split_source
from .frames import natural

_TEXT = (".txt", ".csv", ".dat", ".tsv")
_ANGLE_WORDS = r"angle|parang|derot|rotation|(^|[_\W])(pa|para)([_\W]|$)"
_PSF_WORDS = r"psf|flux|unsat"


@dataclass
class Layout:
    """``data`` holds the [data] keys that could be told; ``doubts`` holds comments on some of them."""

    source: str
    data: Record = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)
    shape: tuple[int, ...] = ()


def pipeline_of(cube: object) -> tuple[str, float] | None:
    """The pipeline that wrote a cube, if that shows, and how far below N / 2 it puts the star in even frames."""
    if not isinstance(cube, str):
        return None
    path, selector = split_source(cube)
    if "REDUCED_MASTER_CUBE" in path.name:
        return "SPHERE data centre", 0.0
    if path.name.startswith("science_cube.fits"):
        return "vlt-sphere", 0.0
    if path.is_file() and not path.name.lower().endswith(next(iter(FORMATS))):
        with contents(path, "cube") as arrays:
            if path.suffix.lower() == ".npz" and "cube" in arrays and {"fwhm", "px_scale"} & set(arrays):
                return "VIP", 0.0
            if any(name.startswith(f"header_{(selector or '').strip('/')}") for name in arrays):
                return "applefy" if "science_no_planet" in arrays else "PynPoint", 0.5
    return None


def _choose(layout: Layout, key: str, candidates: list[str]) -> None:
    """Set a key if there is one candidate for it, and otherwise say what there is to choose from."""
    if len(candidates) == 1:
        layout.data[key] = candidates[0]
    else:
        names = ", ".join(Path(split_source(c)[0]).name + c[len(str(split_source(c)[0])) :] for c in candidates[:8])
        layout.doubts[key] = f"choose one of {names}" if candidates else "none was found"


def _number(source: str) -> float:
    path, name = split_source(source)
    with contents(path, "a value") as arrays:
        return float(arrays[name or next(iter(arrays))].read().ravel()[0])


def _pynpoint_scale(source: str) -> float | None:
    import h5py

    path, name = split_source(source)
    with h5py.File(path, "r", locking=False) as file:
        scale = file[name].attrs.get("PIXSCALE")
    return None if scale is None else float(scale)


def _inventory(paths: list[Path]) -> dict[str, tuple[int, ...]]:
    """Every array in the given files and folders, as "file[:name]", with its shape. Text counts as a vector."""
    found: dict[str, tuple[int, ...]] = {}
    for given in paths:
        if not given.exists():
            raise InputError(f"{given} does not exist. Give the files of one observation, or their folder.")
        for path in sorted(given.absolute().iterdir(), key=natural) if given.is_dir() else [given.absolute()]:
            if path.name.startswith(".") or not path.is_file():
                continue
            if reader_of(path):
                with contents(path, "an input") as arrays:
                    bare = len(arrays) == 1
                    found |= {str(path) if bare else f"{path}:{name}": array.shape for name, array in arrays.items()}
            elif path.suffix.lower() in _TEXT:
                found[str(path)] = (-1,)
    return found


def recognise(paths: list[Path]) -> Layout:
    """Tell the cube, angles and PSF apart by their names and shapes."""
    shapes = _inventory(paths)

    def named(pattern: str, among: Iterable[str]) -> list[str]:
        return [s for s in among if re.search(pattern, s[len(str(split_source(s)[0].parent)) :].lower())]

    images = [source for source, shape in shapes.items() if len(shape) >= 2]
    psfs = named(_PSF_WORDS, images)
    others = [source for source in images if source not in psfs]
    cubes = [source for source in others if len(shapes[source]) >= 3]
    cubes = named("science_no_planet|science_cube|reduced_master_cube", cubes) or cubes
    layout = Layout("plain files")
    flat = [source for source in others if len(shapes[source]) == 2]
    if not cubes and len(flat) > 3:
        usual = max({shapes[source] for source in flat}, key=[shapes[source] for source in flat].count)
        frames = [source for source in flat if shapes[source] == usual]
        pattern = {re.sub(r"\d+", "*", Path(source).name) for source in frames}
        matched = list(Path(frames[0]).parent.glob(next(iter(pattern))))
        exact = len(pattern) == 1 and set(map(str, matched)) == set(frames)
        layout.data["cube"] = str(Path(frames[0]).parent / pattern.pop()) if exact else frames
        layout.shape = (len(frames), *usual)
        flat = [source for source in flat if source not in frames]
    elif not cubes:
        raise InputError(
            f"Found no cube in {', '.join(map(str, paths))}. Give FITS, HDF5 or NumPy files that hold the frames."
        )
    else:
        _choose(layout, "cube", cubes)
        layout.shape = shapes[cubes[0]] if len(cubes) == 1 else ()
    cube = layout.data.get("cube")
    vectors = [
        s for s, shape in shapes.items() if len(shape) == 1 and (not layout.shape or shape[0] in (-1, layout.shape[-3]))
    ]
    vectors = [source for source in vectors if source not in named("transmission|lambda|wavelength", vectors)]
    own = [s for s in vectors if isinstance(cube, str) and f"header_{split_source(cube)[1]}/" in s]
    vectors = named("science_derot", vectors) or named("/parang$", own) or named("/new_para$", own) or vectors
    _choose(layout, "angles", named(_ANGLE_WORDS, vectors) or vectors)
    _choose(layout, "psf", named("psf_template$|:psf$", psfs) or psfs or flat)
    if tables := named("transmission", shapes):
        layout.data["transmission"] = tables[0]

    if pipeline := pipeline_of(cube):
        layout.source = pipeline[0]
        if layout.shape and not (layout.shape[-1] % 2 and layout.shape[-2] % 2):
            layout.data["star_center"] = [n // 2 if n % 2 else n / 2 - pipeline[1] for n in layout.shape[:-3:-1]]
    if scales := named("px_?scale", shapes):
        layout.source = layout.source if pipeline else "Exoplanet Imaging Data Challenge"
        layout.data["pixel_scale"] = _number(scales[0])
    elif pipeline and pipeline[1] and (scale := _pynpoint_scale(str(cube))):
        layout.data["pixel_scale"] = scale
    if (widths := named(":fwhm$", shapes)) and not shapes[widths[0]]:
        layout.data["fwhm"] = _number(widths[0])
    if layout.source == "SPHERE data centre":
        layout.data["angle_sign"] = -1
        layout.doubts["angle_sign"] = "the data centre's angles are usually negated; check it on a known source"
    return layout
