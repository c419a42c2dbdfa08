"""PynPoint keeps each stack under a tag of one HDF5 file, with its angles in header_<tag>. So does applefy."""

import re

from ..stored import Stored
from .instrument import Instrument, Role, Unused


class PynPoint(Instrument):
    name = "PynPoint"
    centre_offset = 0.5

    def recognises(self, array: Stored) -> bool:
        return any(name.startswith("header_") and "/" in name for name in array.names_in_file)

    def name_patterns(self, cube: Stored, key: str) -> list[str]:
        if key != "angles":
            return super().name_patterns(cube, key)
        tag = re.escape(cube.name.lower())
        return [f":header_{tag}/parang$", f":header_{tag}/new_para$"]


class Applefy(PynPoint):
    name = "applefy"

    def recognises(self, array: Stored) -> bool:
        return "science_no_planet" in array.names_in_file

    def role(self, array: Stored) -> Role:
        if array.name == "science_no_planet":
            return "cube"
        if "psf_template" in array.names_in_file:
            return "psf" if array.name == "psf_template" else Unused()
        return "psf" if super().role(array) == "psf" else Unused()
