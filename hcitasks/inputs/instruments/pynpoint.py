"""PynPoint keeps each stack under a tag of one HDF5 file, with its angles in header_<tag>. So does applefy."""

import re

from ..stored import Stored
from .instrument import Aside, Instrument, Role


class PynPoint(Instrument):
    name = "PynPoint"
    below_half = 0.5

    def recognises(self, array: Stored) -> bool:
        return any(name.startswith("header_") and "/" in name for name in array.beside)

    def goes_with(self, cube: Stored, key: str) -> list[str]:
        own = [f":header_{re.escape(cube.name.lower())}/{name}$" for name in ("parang", "new_para")]
        return own if key == "angles" else super().goes_with(cube, key)


class Applefy(PynPoint):
    name = "applefy"

    def recognises(self, array: Stored) -> bool:
        return "science_no_planet" in array.beside

    def role(self, array: Stored) -> Role:
        if array.name == "science_no_planet":
            return "cube"
        is_psf = array.name == "psf_template" if "psf_template" in array.beside else super().role(array) == "psf"
        return "psf" if is_psf else Aside()
