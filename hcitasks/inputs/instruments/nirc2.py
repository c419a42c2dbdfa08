"""Keck's NIRC2 is read from calibrated frames with the camera's headers. The facts are from pyKLIP's NIRC2.py."""

from typing import NamedTuple

import numpy as np

from ..layout import Layout
from ..stored import Stored
from .instrument import Instrument


class _Calibration(NamedTuple):
    """A _Calibration is the astrometric solution of the narrow camera."""

    north_offset: float  # degrees
    pixel_scale: float  # arcsec


_SERVICE_DATE = "2015-04-13"  # on which the narrow camera was rotated a little
_BEFORE_SERVICE = _Calibration(0.252, 0.009952)  # Yelda et al. 2010
_SINCE_SERVICE = _Calibration(0.262, 0.009971)  # Service et al. 2016
_OTHER_PIXEL_SCALES = {"medium": 0.019829, "wide": 0.039686}  # arcsec, by camera

_LATITUDE = np.radians(19.82525)  # of the telescope
_DETECTOR_SIDE = 1024  # px
_READ_TIME = 0.18  # seconds for one read of the whole detector
_MULTIPLE_SAMPLING = 3  # the SAMPMODE in which the detector is read MULTISAM times
_SECONDS_PER_DEGREE = 240  # of hour angle
_TIME_STEPS = 64  # over which the parallactic angle of an exposure is averaged


def _narrow_calibration(array: Stored) -> _Calibration | None:
    """Return the narrow camera's calibration on the date of a frame, or None if the frame is another camera's."""
    if array.text("CAMNAME").lower() != "narrow":
        return None
    return _SINCE_SERVICE if array.text("DATE-OBS") >= _SERVICE_DATE else _BEFORE_SERVICE


def _duration(array: Stored, coadd_time: float) -> float:
    """Return the seconds that a frame took. Each of its coadds is exposed for ``coadd_time`` seconds, and read out."""
    n_reads = 1.0
    if array.number("SAMPMODE") == _MULTIPLE_SAMPLING:
        n_reads = (array.number("MULTISAM") or 1) - 1
    detector_fraction = (array.shape[-1] / _DETECTOR_SIDE) ** 2
    readout_time = n_reads * _READ_TIME * detector_fraction
    n_coadds = array.number("COADDS") or 1
    return n_coadds * (coadd_time + readout_time)


def _mean_rotation(array: Stored) -> float | None:
    """Return the degrees from the parallactic angle at an exposure's start to its mean, or None without the keywords.

    At the hour angle H and the declination dec, the parallactic angle q is given by::

        tan q = sin H / (tan(latitude) cos(dec) - sin(dec) cos H)
    """
    start_hour_angle = array.number("HA")  # degrees
    declination = array.number("DEC")  # degrees
    coadd_time = array.number("ITIME")  # seconds
    if start_hour_angle is None or declination is None or coadd_time is None:
        return None
    # The times are the start, and then the middles of equal parts of the exposure.
    middles = np.arange(0.5, _TIME_STEPS) / _TIME_STEPS
    seconds = np.append(0, middles) * _duration(array, coadd_time)
    hour_angles = np.radians(start_hour_angle + seconds / _SECONDS_PER_DEGREE)
    dec = np.radians(declination + (array.number("DECOFF") or 0))
    denominator = np.tan(_LATITUDE) * np.cos(dec) - np.sin(dec) * np.cos(hour_angles)
    angles = np.unwrap(np.arctan2(np.sin(hour_angles), denominator))  # q may pass 180 degrees at transit
    at_start, during = angles[0], angles[1:]
    return float(np.degrees(during.mean() - at_start))


class Nirc2(Instrument):
    name = "Keck/NIRC2"
    setup = ("CAMNAME", "FILTER", "SLITNAME")
    target = "TARGNAME"
    angle_warning = ""

    def recognises(self, array: Stored) -> bool:
        named = "NIRC2" in (array.text("CURRINST").upper(), array.text("INSTRUME").upper())
        return named or all(map(array.text, ("ROTPOSN", "INSTANGL")))

    def holds_still(self, array: Stored) -> bool:
        return array.text("ROTMODE").lower() == "position angle"

    def angle_formula(self, array: Stored) -> str | None:
        """Return the formula for a frame's angle, which depends on the rotator's mode, or None if it cannot be told."""
        if array.number("ROTNORTH") is not None:  # pyKLIP has computed the angle, and saved it there
            return "ROTNORTH"
        if array.text("ROTMODE").lower() not in ("vertical angle", "position angle", ""):
            return None
        summed = ["ROTPOSN"] if self.holds_still(array) else ["PARANG", "ROTPOSN"]
        if any(array.number(keyword) is None for keyword in [*summed, "INSTANGL"]):
            return None
        formula = " + ".join(summed) + " - INSTANGL"
        calibration = _narrow_calibration(array)
        if calibration:
            formula += f" - {calibration.north_offset}"
        return formula

    def _uses_parang(self, array: Stored) -> bool:
        """Say whether a frame's angle comes from PARANG, which is the value at the start of the exposure."""
        formula = self.angle_formula(array)
        return formula is not None and "PARANG" in formula

    def angle(self, array: Stored) -> float:
        """Return a frame's angle in degrees, as the mean over its exposure if the headers allow that."""
        correction = _mean_rotation(array) if self._uses_parang(array) else None
        return super().angle(array) + (correction or 0)

    def pixel_scale(self, array: Stored) -> float | None:
        calibration = _narrow_calibration(array)
        if calibration:
            return calibration.pixel_scale
        return _OTHER_PIXEL_SCALES.get(array.text("CAMNAME").lower())

    def has_coronagraph(self, array: Stored) -> bool:
        return array.text("SLITNAME").lower().startswith(("corona", "vortex"))

    def finish(self, layout: Layout, files: list[Stored]) -> None:
        """Tell the user of assumptions about the angles, and of exposure times that differ between the cube's files."""
        rotating = [array for array in files if self._uses_parang(array)]
        if not all(array.text("ROTMODE") for array in rotating):
            layout.todo["angle_sign"] = "without ROTMODE, vertical angle mode was assumed; check it on a known source"
        if any(_mean_rotation(array) is None for array in rotating):
            layout.notes["angles"] = "without HA, DEC and ITIME, these are the angles at each exposure's start"
        exposures = {self.exposure(array) or 0 for array in files}
        if len(exposures) > 1:
            seconds = ", ".join(f"{exposure:g}" for exposure in sorted(exposures))
            layout.todo["cube"] = f"the files have exposures of {seconds} s. Scale them alike, or keep one kind"
