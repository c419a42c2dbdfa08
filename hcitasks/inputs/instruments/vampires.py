"""VAMPIRES, at Subaru, is read as vampires_dpp leaves it. The facts are from its pipeline.py and coadd.py."""

import re

from ..stored import Stored
from .instrument import Instrument


class Vampires(Instrument):
    """Its files are a whole sequence, *_adi_cube.fits, or one exposure each, *_coll.fits."""

    name = "VAMPIRES"
    setup = ("OBS-MOD", "FILTER01", "FILTER02")
    target = "OBJECT"
    angle_keywords = "DEROTANG"
    angle_doubt = ""
    below_half = 0.5

    def recognises(self, array: Stored) -> bool:
        return array.text("INSTRUME").upper() == "VAMPIRES" or bool(array.text("DEROTANG"))

    def setting(self, array: Stored) -> tuple[str, ...]:
        camera = array.number("U_CAMERA")
        kind = "adi_cube" if "_adi_cube" in array.path.name else f"cam{camera:g}" if camera else ""
        return (*super().setting(array), kind)

    def goes_with(self, cube: Stored, key: str) -> list[str]:
        return [re.escape(cube.path.name.lower().replace("_adi_cube", "_adi_angles"))] * (key == "angles")

    def pixel_scale(self, array: Stored) -> float | None:
        return (mas := array.number("PXSCALE")) and round(mas / 1000, 9)

    def wavelengths(self, array: Stored) -> list[float] | None:
        """Return those in the empty extensions, of which an exposure has one for each channel."""
        fields = [header for header in array.file_headers[1:] if "WAVEAVE" in header and not header["NAXIS"]]
        found = [float(str(header["WAVEAVE"])) / 1000 for header in fields]
        return found if array.shape[:-2] == (len(found),) else None

    def has_time_first(self, array: Stored) -> bool:
        return len(array.shape) == 4
