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
    angle_warning = ""
    centre_offset = 0.5

    def recognises(self, array: Stored) -> bool:
        return array.text("INSTRUME").upper() == "VAMPIRES" or bool(array.text("DEROTANG"))

    def setting(self, array: Stored) -> tuple[str, ...]:
        """Return the instrument's setting, and a word that tells whole sequences and each camera's exposures apart."""
        camera = array.number("U_CAMERA")
        if "_adi_cube" in array.path.name:
            kind = "adi_cube"
        elif camera:
            kind = f"cam{camera:g}"
        else:
            kind = ""
        return (*super().setting(array), kind)

    def name_patterns(self, cube: Stored, key: str) -> list[str]:
        if key != "angles":
            return []
        name = cube.path.name.lower().replace("_adi_cube", "_adi_angles")
        return [re.escape(name)]

    def pixel_scale(self, array: Stored) -> float | None:
        mas = array.number("PXSCALE")
        return None if mas is None else round(mas / 1000, 9)

    def wavelengths(self, array: Stored) -> list[float] | None:
        """Return an exposure's wavelengths in micrometres. Each channel has an empty extension with WAVEAVE in nm."""
        extension_headers = array.file_headers[1:]
        channel_headers = [header for header in extension_headers if "WAVEAVE" in header and not header["NAXIS"]]
        wavelengths = [float(str(header["WAVEAVE"])) / 1000 for header in channel_headers]
        leading_axes = array.shape[:-2]  # before (y, x)
        return wavelengths if leading_axes == (len(wavelengths),) else None

    def has_time_first(self, array: Stored) -> bool:
        return len(array.shape) == 4
