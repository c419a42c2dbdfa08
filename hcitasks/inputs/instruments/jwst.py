"""JWST's NIRCam and MIRI are read as spaceKLIP leaves them. The facts are from its database.py and imagetools.py."""

import math
import re
from collections.abc import Callable
from pathlib import Path

from ...errors import InputError
from ...types import Array, Point
from ..stored import Stored
from .instrument import Instrument, Role, Unused

_BACKGROUND = Unused(
    "are exposures of the background, so that has not been subtracted from the frames yet. "
    "Do that first, with spaceKLIP's subtract_background"
)
#: The FWHM of the blur that spaceKLIP's hpf subtracts, over HPFSIZE. It follows from the filter that pyKLIP applies,
#: 1 - exp(-(k / width)^2), with width = side / HPFSIZE / sqrt(8 ln 2) in cycles per frame.
_HIGH_PASS_FWHM = 8 * math.log(2) / (math.pi * math.sqrt(2))
#: MIRI's coronagraphic filters, each with the imaging filter that webbpsf_ext uses in its place.
_MIRI_FILTERS = {"F1065C": "F1000W", "F1140C": "F1130W", "F1550C": "F1500W", "F2300C": "F2100W"}


def check_band_not_attenuated(path: Path, band: str, bands: list[str], magnitudes: Callable[[int], Array]) -> None:
    """Refuse a ``band`` of the evolutionary model at ``path`` if its magnitudes include the attenuation of a mask.

    PHOENIX's tables have that for MIRI's coronagraphic filters, and are known by those filters' identical columns.
    ``bands`` are all of the model's bands, and ``magnitudes`` reads the one with an index.
    """
    if band.upper() not in _MIRI_FILTERS:
        return
    indices = [index for index, name in enumerate(bands) if name.upper() in _MIRI_FILTERS]
    columns = [magnitudes(index).tobytes() for index in indices]
    if len(set(columns)) < len(columns):
        pairs = ", ".join(f"{imaging} for {masked}" for masked, imaging in _MIRI_FILTERS.items())
        raise InputError(
            f"{path}: its column {band} includes the attenuation of MIRI's mask, so its masses would be far too high. "
            f"Set band to the nearest imaging filter, as webbpsf_ext does: {pairs}."
        )


def _is_mask(array: Stored) -> bool:
    return "psfmask" in array.path.name.lower()


class Jwst(Instrument):
    name = "JWST"
    setup = ("INSTRUME", "DETECTOR", "FILTER", "PUPIL", "CORONMSK", "SUBARRAY")
    target = "TARGPROP"
    angle_keywords = "ROLL_REF - V3I_YANG * VPARITY"
    angle_warning = ""
    centre_warning = "the headers lack STARCENX and STARCENY. Align the frames, and give the star's position"
    in_space = True
    transmission_file = "_psfmask file"

    def recognises(self, array: Stored) -> bool:
        keywords = ("ROLL_REF", "STARCENX", "PIXAR_A2", "IS_PSF")
        return array.text("TELESCOP").upper() == "JWST" or any(map(array.text, keywords)) or _is_mask(array)

    def main_arrays(self, names: list[str]) -> list[str]:
        """Take the first SCI, since of the ten in a mask of MIRI only that is cropped and shifted with the frames."""
        if "SCI" in names:
            return ["SCI"]
        if "SCI,1" in names and "DQ,2" not in names:  # with flags of its own, a second SCI is an exposure
            return ["SCI,1"]
        return super().main_arrays(names)

    def role(self, array: Stored) -> Role:
        """Return what an array is for. Its headers decide, unless it is named as a mask or a PSF."""
        if _is_mask(array):
            return "transmission"
        role_by_name = super().role(array)
        if role_by_name == "psf":
            return "psf"
        if "TA" in array.text("EXP_TYPE"):  # a target acquisition
            return Unused()
        if array.is_set("BKGDTARG"):
            return _BACKGROUND
        if not array.text("IS_PSF"):
            return role_by_name
        return "reference" if array.is_set("IS_PSF") else "cube"  # IS_PSF marks the reference star

    def setting(self, array: Stored) -> tuple[str, ...]:
        """Return the instrument's setting, and the stage of calibration that the file's name ends in."""
        stage = re.search(r"_(uncal|rate|rateints|cal|calints|crfints)\.", array.path.name)
        return (*super().setting(array), stage[1] if stage else "")

    def name_patterns(self, cube: Stored, key: str) -> list[str]:
        if key != "transmission":
            return []
        stem, _, _ = cube.path.name.lower().partition(".fits")
        return [re.escape(stem) + "_psfmask"]

    def stated_centre(self, array: Stored) -> Point | None:
        x, y = array.number("STARCENX"), array.number("STARCENY")
        if x is None or y is None:
            return None
        return round(x - 1, 9), round(y - 1, 9)  # the keywords count from 1

    def pixel_scale(self, array: Stored) -> float | None:
        area = array.number("PIXAR_A2")  # of a pixel, in square arcsec
        return round(math.sqrt(area), 6) if area and area > 0 else None

    def blocks_where_blank(self, mask: Stored) -> bool:
        return _is_mask(mask)

    def has_coronagraph(self, array: Stored) -> bool:
        return bool(array.text("CORONMSK"))

    def filters(self, array: Stored) -> dict[str, str]:
        """Return spaceKLIP's blur and high-pass filter, if applied, each with advice on how to filter a PSF alike."""
        applied = {}
        blur = array.number("BLURFWHM")
        if blur:
            applied[f"BLURFWHM = {blur:.3g}"] = (
                f"Blur the PSF with a Gaussian of FWHM {blur:.3g} px and keep its sum, "
                "or use the frames from before spaceKLIP's blur_frames."
            )
        size = array.number("HPFSIZE")
        if size:
            fwhm = f"{_HIGH_PASS_FWHM * size:.3g} px"
            applied[f"HPFSIZE = {size:.3g}"] = (
                f"Subtract from the PSF its Gaussian blur of FWHM {fwhm}, or use the frames from before "
                f'spaceKLIP\'s high-pass filter hpf and set high_pass = "{fwhm}" under [reduction].'
            )
        return applied
