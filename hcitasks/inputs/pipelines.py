"""Which pipeline wrote a cube."""

import re

from .arrays import FORMATS, contents, split_source


def pipeline_of(cube: object) -> tuple[str, float] | None:
    """The pipeline that wrote a cube, if that shows, and how far below N / 2 it puts the star in even frames."""
    if not isinstance(cube, str):
        return None
    path, selector = split_source(cube)
    if re.search("REDUCED_(SPECTRAL_)?MASTER_CUBE", path.name):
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
