"""Of Hubble's files, nothing is read but that the field stands still in them."""

from ..stored import Stored
from .instrument import Instrument


class Hubble(Instrument):
    name = "Hubble"
    in_space = True

    def recognises(self, array: Stored) -> bool:
        return array.text("TELESCOP").upper() == "HST"
