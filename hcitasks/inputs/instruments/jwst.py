"""JWST's NIRCam and MIRI are read as spaceKLIP leaves them. The facts are from its database.py and imagetools.py."""

import math
import re

from ...types import Point
from ..stored import Stored
from .instrument import Aside, Instrument, Role

_BACKGROUND = Aside(
    "are exposures of the background, so that has not been subtracted from the frames yet. "
    "Do that first, with spaceKLIP's subtract_background"
)
#: The FWHM of the blur that spaceKLIP's hpf subtracts, over HPFSIZE. It follows from the filter that pyKLIP applies,
#: 1 - exp(-(k / width)^2), with width = side / HPFSIZE / sqrt(8 ln 2) in cycles per frame.
_HIGH_PASS_FWHM = 8 * math.log(2) / (math.pi * math.sqrt(2))


def _is_mask(array: Stored) -> bool:
    return "psfmask" in array.path.name.lower()


class Jwst(Instrument):
    name = "JWST"
    setup = ("INSTRUME", "DETECTOR", "FILTER", "PUPIL", "CORONMSK", "SUBARRAY")
    target = "TARGPROP"
    angle_keywords = "ROLL_REF - V3I_YANG * VPARITY"
    angle_doubt = ""
    centre_doubt = "the headers lack STARCENX and STARCENY. Align the frames, and give the star's place"
    in_space = True
    transmission_file = "_psfmask file"

    def recognises(self, array: Stored) -> bool:
        keywords = ("ROLL_REF", "STARCENX", "PIXAR_A2", "IS_PSF")
        return array.text("TELESCOP").upper() == "JWST" or any(map(array.text, keywords)) or _is_mask(array)

    def main_arrays(self, names: list[str]) -> list[str]:
        """Take the first SCI, since of the ten in a mask of MIRI only that is cropped and shifted with the frames."""
        if "SCI" in names:
            return ["SCI"]
        return ["SCI,1"] if "SCI,1" in names and "DQ,2" not in names else super().main_arrays(names)

    def role(self, array: Stored) -> Role:
        if _is_mask(array):
            return "transmission"
        if (named := super().role(array)) == "psf":
            return named
        if "TA" in array.text("EXP_TYPE"):  # an acquisition
            return Aside()
        if array.is_set("BKGDTARG"):
            return _BACKGROUND
        return named if not array.text("IS_PSF") else "reference" if array.is_set("IS_PSF") else "cube"

    def setting(self, array: Stored) -> tuple[str, ...]:
        stage = re.search(r"_(uncal|rate|rateints|cal|calints|crfints)\.", array.path.name)
        return (*super().setting(array), stage[1] if stage else "")

    def goes_with(self, cube: Stored, key: str) -> list[str]:
        return [re.escape(cube.path.name.lower().split(".fits")[0]) + "_psfmask"] * (key == "transmission")

    def stated_centre(self, array: Stored) -> Point | None:
        x, y = array.number("STARCENX"), array.number("STARCENY")
        return None if x is None or y is None else (round(x - 1, 9), round(y - 1, 9))  # they count from 1

    def pixel_scale(self, array: Stored) -> float | None:
        area = array.number("PIXAR_A2")
        return round(math.sqrt(area), 6) if area and area > 0 else None

    def blocks_where_blank(self, mask: Stored) -> bool:
        return _is_mask(mask)

    def has_coronagraph(self, array: Stored) -> bool:
        return bool(array.text("CORONMSK"))

    def filters(self, array: Stored) -> dict[str, str]:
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
