"""VIP saves a data set as one .npz file, with the arrays cube, angles, psf, fwhm and px_scale."""

from ..stored import Stored
from .instrument import Instrument


class Vip(Instrument):
    name = "VIP"
    preferred = (("psf", ":psf$"), ("fwhm", ":fwhm$"))
    below_half = 0.0

    def recognises(self, array: Stored) -> bool:
        names = set(array.beside)
        return array.path.suffix.lower() == ".npz" and "cube" in names and bool({"fwhm", "px_scale"} & names)
