"""VIP saves a data set as one .npz file, with the arrays cube, angles, psf, fwhm and px_scale."""

from ..stored import Stored
from .instrument import Instrument


class Vip(Instrument):
    name = "VIP"
    file_patterns = (("psf", ":psf$"), ("fwhm", ":fwhm$"))
    centre_offset = 0.0

    def recognises(self, array: Stored) -> bool:
        names = set(array.names_in_file)
        return array.path.suffix.lower() == ".npz" and "cube" in names and bool({"fwhm", "px_scale"} & names)
