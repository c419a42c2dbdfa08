"""This module tells from the units of the frames and the PSF whether their exposures belong in the PSF's scale."""

import re

from ..types import ArraySource
from .arrays import contents, split_source
from .instruments import instrument_of

#: Counts or energy for each second, in the ways that FITS headers write them. A jansky is a power.
_RATE = r"(?i:/\s*s(ec(ond)?)?\b|\bs(ec)?\s*(\^|\*\*)?\(?-1|\bcps\b|jy\b)|\bW\b"


def unit_of(source: ArraySource, what: str) -> str:
    """Return the first unit that a file states for its images, or "" if it states none or is no file."""
    if not isinstance(source, str):
        return ""
    path, _ = split_source(source)
    with contents(path, what) as arrays:
        for array in arrays.values():
            unit = instrument_of(array).unit(array)
            if unit:
                return unit
    return ""


def is_rate(unit: str) -> bool:
    """Say whether a unit is per second, so that the exposure time has been divided out."""
    return bool(re.search(_RATE, unit))


def scale_advice(cube: str, psf: str) -> str:
    """Return what `init` says of ``psf_scale``, given the units of the cube and the PSF, or "" where unknown."""
    filters = "divided by the transmission of any filter that only the PSF saw"
    if is_rate(cube) and cube.lower() == psf.lower():
        return f"frames and PSF are both in {cube}, so their exposures drop out. It is 1, {filters}"
    if is_rate(cube) or is_rate(psf):
        return (
            f"the frames are in {cube or 'an unknown unit'} and the PSF in {psf or 'an unknown unit'}. If both are one "
            "rate, exposures drop out and it is 1, else it takes the PSF to the frames' unit. "
            f"Either way it is {filters}"
        )
    return (
        f"no file records it, and a guess would shift every limit. It is the science exposure over the PSF's, {filters}"
    )
