"""LMIRCam, at the Large Binocular Telescope, is known by its keyword for the parallactic angle."""

from ..stored import Stored
from .instrument import Instrument


class LmirCam(Instrument):
    name = "LMIRCam"
    angle_keywords = "LBT_PARA"

    def recognises(self, array: Stored) -> bool:
        return bool(array.text("LBT_PARA"))
