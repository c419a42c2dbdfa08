"""The Gemini Planet Imager is read from its pipeline's cubes. The facts are from pyKLIP's GPI.py and GPI.ini."""

import numpy as np

from ..layout import Layout
from ..stored import Stored
from .instrument import Instrument

_ROTATION = 23.5  # degrees, of the spectrograph; the pipeline writes a better value since its version 1.6
_PIXEL = 0.014161  # arcsec


class Gpi(Instrument):
    name = "GPI"
    setup = ("IFSFILT", "OCCULTER", "DISPERSR")
    target = "OBJECT"
    angle_keywords = "AVPARANG"
    angle_warning = ""
    centre_warning = "the pipeline does not centre its cubes; every frame must have the star here"

    def recognises(self, array: Stored) -> bool:
        return bool(array.text("AVPARANG"))

    def angle_formula(self, array: Stored) -> str | None:
        """Return the formula for the angle that turns a frame north up, or None if AVPARANG is not a number.

        That is the position angle of the frame's y axis. With the spectrograph's rotation as GPI states it, this is
        the mean parallactic angle, plus that rotation, less a quarter turn.
        """
        parallactic = super().angle_formula(array)
        if not parallactic:
            return None
        if array.number("IFSROTAT") is None:
            return f"{parallactic} - {90 - _ROTATION}"
        return f"{parallactic} + IFSROTAT - 90"

    def pixel_scale(self, array: Stored) -> float | None:
        return _PIXEL

    def wavelengths(self, array: Stored) -> list[float] | None:
        """Return the wavelengths in micrometres of an exposure (channel, y, x), from its linear FITS axis."""
        reference_wavelength = array.number("CRVAL3")
        step = array.number("CD3_3")
        if len(array.shape) != 3 or not reference_wavelength or not step:
            return None
        reference_channel = array.number("CRPIX3") or 1
        channels = np.arange(array.shape[0]) + 1  # FITS counts from 1
        wavelengths = reference_wavelength + step * (channels - reference_channel)
        return wavelengths.round(6).tolist()

    def has_coronagraph(self, array: Stored) -> bool:
        return array.text("OCCULTER").upper().startswith(("FPM_Y", "FPM_J", "FPM_H", "FPM_K"))

    def finish(self, layout: Layout, files: list[Stored]) -> None:
        layout.data["mirror"] = True  # east is on the right
