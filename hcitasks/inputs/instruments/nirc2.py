"""Keck's NIRC2 is read from calibrated frames with the camera's headers. The facts are from pyKLIP's NIRC2.py."""

import numpy as np

from ..layout import Layout
from ..stored import Stored
from .instrument import Instrument

_LATITUDE = np.radians(19.82525)
_READ = 0.18  # seconds for one read of all 1024 x 1024 px
_SERVICE = "2015-04-13"  # on which the narrow camera was turned a little
#: The narrow camera's offset in degrees and pixel in arcsec, before that day (Yelda+ 2010) and since (Service+ 2016).
_NARROW = (0.252, 0.009952), (0.262, 0.009971)
_OTHER_PIXELS = {"medium": 0.019829, "wide": 0.039686}  # arcsec


def _narrow(array: Stored) -> tuple[float, float] | None:
    return _NARROW[array.text("DATE-OBS") >= _SERVICE] if array.text("CAMNAME").lower() == "narrow" else None


def _mean_turn(array: Stored) -> float | None:
    """Return the degrees from the parallactic angle at an exposure's start to its mean, if the headers tell."""
    hour_angle, declination, single = map(array.number, ("HA", "DEC", "ITIME"))
    if hour_angle is None or declination is None or single is None:
        return None
    reads = (array.number("MULTISAM") or 1) - 1 if array.number("SAMPMODE") == 3 else 1
    seconds = (array.number("COADDS") or 1) * (single + reads * _READ * (array.shape[-1] / 1024) ** 2)
    moments = np.r_[0, np.arange(0.5, 64) / 64]  # the start, and the middles of equal parts
    hours = np.radians(hour_angle + moments * seconds / 240)  # the sky turns by a degree in 240 s
    dec = np.radians(declination + (array.number("DECOFF") or 0))
    angles = np.unwrap(np.arctan2(np.sin(hours), np.tan(_LATITUDE) * np.cos(dec) - np.sin(dec) * np.cos(hours)))
    return float(np.degrees(angles[1:].mean() - angles[0]))


class Nirc2(Instrument):
    name = "Keck/NIRC2"
    setup = ("CAMNAME", "FILTER", "SLITNAME")
    target = "TARGNAME"
    angle_doubt = ""

    def recognises(self, array: Stored) -> bool:
        named = "NIRC2" in (array.text("CURRINST").upper(), array.text("INSTRUME").upper())
        return named or all(map(array.text, ("ROTPOSN", "INSTANGL")))

    def holds_still(self, array: Stored) -> bool:
        return array.text("ROTMODE").lower() == "position angle"

    def formula(self, array: Stored) -> str | None:
        if array.number("ROTNORTH") is not None:  # pyKLIP has been here, and left its result
            return "ROTNORTH"
        keywords = ["PARANG"] * (not self.holds_still(array)) + ["ROTPOSN"]
        known_mode = array.text("ROTMODE").lower() in ("vertical angle", "position angle", "")
        if not known_mode or None in map(array.number, [*keywords, "INSTANGL"]):
            return None
        return " + ".join(keywords) + " - INSTANGL" + (f" - {narrow[0]}" if (narrow := _narrow(array)) else "")

    def angle(self, array: Stored) -> float:
        at_start = "PARANG" in (self.formula(array) or "")
        return super().angle(array) + ((at_start and _mean_turn(array)) or 0)

    def pixel_scale(self, array: Stored) -> float | None:
        return narrow[1] if (narrow := _narrow(array)) else _OTHER_PIXELS.get(array.text("CAMNAME").lower())

    def has_coronagraph(self, array: Stored) -> bool:
        return array.text("SLITNAME").lower().startswith(("corona", "vortex"))

    def finish(self, layout: Layout, files: list[Stored]) -> None:
        turning = [array for array in files if "PARANG" in (self.formula(array) or "")]
        if not all(array.text("ROTMODE") for array in turning):
            layout.todo["angle_sign"] = "without ROTMODE, vertical angle mode was assumed; check it on a known source"
        if any(_mean_turn(array) is None for array in turning):
            layout.notes["angles"] = "without HA, DEC and ITIME, these are the angles at each exposure's start"
        if len(exposures := {self.exposure(array) or 0 for array in files}) > 1:
            seconds = ", ".join(f"{each:g}" for each in sorted(exposures))
            layout.todo["cube"] = f"the files have exposures of {seconds} s. Scale them alike, or keep one kind"
