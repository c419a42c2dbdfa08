"""The pipeline charis-dep extracts cubes for CHARIS, at Subaru, and for SPHERE's spectrograph.

The facts are from its calc_metadata.py, extractcube.py and fit_psflets.py, and from pyKLIP's CHARIS.py.
"""

import math
from dataclasses import replace

import numpy as np

from ..layout import Layout
from ..stored import Stored
from .instrument import Instrument, Role, Unused
from .sphere import IFS_PIXEL

_PIXEL = 0.01615  # arcsec, of CHARIS
_HEXAGONS = Unused("are on the lenslets' hexagonal grid, and need charis-dep's resampling")
_CENTRING = Unused(
    "have CENTER in their DPR TYPE. Their satellite spots serve to find the star",
    science_note=(
        "all have CENTER in their DPR TYPE, so the satellite spots were on throughout. They may show as sources"
    ),
)
_CALIBRATION = Unused("are calibrations, according to their DPR TYPE")
_CALIBRATION_TYPES = {"SKY", "DARK", "FLAT", "LAMP", "WAVE", "SPECPOS"}
_END_TOLERANCE = 0.01  # of LAM_MAX, which allows for a DLOGLAM that was rounded to three digits


def _eso_text(array: Stored, keyword: str) -> str:
    """Return an ESO keyword from the pipeline's header, or else from the raw file's, which is the last extension."""
    everywhere = replace(array, headers=(*array.headers, *array.file_headers))
    return (everywhere.text(keyword) or everywhere.text(f"ESO {keyword}")).upper()


class Charis(Instrument):
    name = "CHARIS"
    setup = ("LAM_MIN", "DLOGLAM")
    target = "OBJECT"
    angle_keywords = "PARANG + 113.5"
    angle_warning = ""
    centre_warning = "the pipeline does not centre its cubes; every frame must have the star here"

    def recognises(self, array: Stored) -> bool:
        return bool(array.text("DLOGLAM"))

    def main_arrays(self, names: list[str]) -> list[str]:
        return names[:1]  # no extension has a name, and the inverse variance follows the cube

    def pixel_scale(self, array: Stored) -> float | None:
        return _PIXEL

    def wavelengths(self, array: Stored) -> list[float] | None:
        """Return the wavelengths in micrometres of an exposure (channel, y, x), or None if its header does not fit it.

        The header has LAM_MIN and LAM_MAX in nm. DLOGLAM is the logarithm of the first two channels' ratio, whatever
        the spacing. So channel i is at one of these, and the one that ends at LAM_MAX is taken::

            logarithmic: LAM_MIN exp(i DLOGLAM)
            linear:      LAM_MIN (1 + i (exp(DLOGLAM) - 1))
        """
        first_nm = array.number("LAM_MIN")
        last_nm = array.number("LAM_MAX")
        log_step = array.number("DLOGLAM")
        if len(array.shape) != 3 or not first_nm or not log_step:
            return None
        n_channels = array.shape[0]
        if array.number("NLAM") not in (None, n_channels):  # some were cut off, and the header does not say which
            return None
        index = np.arange(n_channels)
        first = first_nm / 1000
        logarithmic = first * np.exp(log_step * index)
        if not last_nm:
            return logarithmic.round(6).tolist()
        last = last_nm / 1000
        linear = first * (1 + math.expm1(log_step) * index)
        nearest = min(logarithmic, linear, key=lambda wavelengths: abs(wavelengths[-1] - last))
        if not math.isclose(nearest[-1], last, rel_tol=_END_TOLERANCE):
            return None
        return nearest.round(6).tolist()

    def holds_channels(self, array: Stored) -> bool:
        return len(array.shape) == 3

    def finish(self, layout: Layout, files: list[Stored]) -> None:
        if "channel" in layout.todo:  # `init` asks for a channel if it has found no wavelengths
            layout.todo["wavelengths"] = "LAM_MIN, LAM_MAX, DLOGLAM and NLAM do not fit the cubes' channels. Give them"


class SphereIfs(Charis):
    name = "SPHERE IFS, by charis-dep"
    angle_keywords = "DEROT ANGLE"
    repeats_psf = True

    def recognises(self, array: Stored) -> bool:
        return super().recognises(array) and array.text("SEQ ARM") == "IFS"

    def role(self, array: Stored) -> Role:
        """Return what a cube is for, by its DPR TYPE. Only cubes that were resampled to square pixels can be used."""
        name = array.path.name
        if "_cube" in name and "_cube_resampled" not in name:
            resampled = array.path.with_name(name.replace("_cube", "_cube_resampled"))
            return Unused() if resampled.exists() else _HEXAGONS
        types = {word.strip() for word in _eso_text(array, "DPR TYPE").split(",")}
        if "FLUX" in types:
            return "psf"
        if "CENTER" in types:
            return _CENTRING
        if types & _CALIBRATION_TYPES:
            return _CALIBRATION
        return super().role(array)

    def has_coronagraph(self, array: Stored) -> bool:
        mask = _eso_text(array, "INS COMB ICOR")
        return bool(mask) and "CLEAR" not in mask

    def pixel_scale(self, array: Stored) -> float | None:
        return IFS_PIXEL

    def finish(self, layout: Layout, files: list[Stored]) -> None:
        super().finish(layout, files)
        layout.notes["angles"] = "the sign of this keyword is inferred; check it on a known source"
