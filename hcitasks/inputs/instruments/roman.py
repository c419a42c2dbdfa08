"""Roman's coronagraph is read as corgidrp leaves it at level 3. The facts are from its data.py and l3_to_l4.py."""

from ...types import Point
from ..layout import Layout
from ..stored import Stored
from .instrument import Instrument, Role, Unused

_EVERY_BIT = 2**32 - 1  # of a DQ array of 32 bits


class Roman(Instrument):
    name = "Roman CGI"
    setup = ("DATALVL", "CFAMNAME", "FPAMNAME", "DPAMNAME")
    target = "TARGET"
    angle_keywords = "NORTHANG"
    angle_warning = ""
    centre_warning = "the headers lack STARLOCX and STARLOCY. Run corgidrp's find_star, or give the star's position"
    in_space = True

    def recognises(self, array: Stored) -> bool:
        named = array.text("INSTRUME").upper() == "CGI" or array.text("TELESCOP").upper() == "ROMAN"
        return named or bool(array.text("NORTHANG"))

    def main_arrays(self, names: list[str]) -> list[str]:
        return ["1"] if "1" in names else super().main_arrays(names)  # the image has no name

    def role(self, array: Stored) -> Role:
        if array.is_set("SATSPOTS"):  # these frames only serve to find the star
            return Unused()
        return "reference" if array.is_set("PSFREF") else super().role(array)

    def stated_centre(self, array: Stored) -> Point | None:
        x, y = array.number("STARLOCX"), array.number("STARLOCY")
        return None if x is None or y is None else (x, y)

    def pixel_scale(self, array: Stored) -> float | None:
        mas = array.number("PLTSCALE")
        return None if mas is None else round(mas / 1000, 9)

    def has_coronagraph(self, array: Stored) -> bool:
        return not array.text("FPAMNAME").upper().startswith("OPEN")

    def finish(self, layout: Layout, files: list[Stored]) -> None:
        layout.data["quality_bits"] = _EVERY_BIT
        layout.notes["quality_bits"] = "any bit of DQ marks a bad pixel"
