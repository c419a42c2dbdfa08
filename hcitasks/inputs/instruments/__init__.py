"""This package has a file for each instrument or pipeline. A new one is an `Instrument`, listed in `INSTRUMENTS`."""

from ..stored import Stored
from .challenge import DataChallenge
from .charis import Charis, SphereIfs
from .gpi import Gpi
from .hubble import Hubble
from .instrument import Instrument
from .jwst import Jwst
from .lmircam import LmirCam
from .nirc2 import Nirc2
from .pynpoint import Applefy, PynPoint
from .roman import Roman
from .sphere import SphereDataCentre, VltSphere
from .vampires import Vampires
from .vip import Vip

PLAIN = Instrument()
#: The first that recognises an array takes it. So pipelines, which may pass on an instrument's headers, come first.
INSTRUMENTS: list[Instrument] = [
    *(SphereDataCentre(), VltSphere(), Vip(), Applefy(), PynPoint(), DataChallenge()),
    *(Jwst(), Roman(), Hubble(), Nirc2(), Vampires(), LmirCam(), Gpi(), SphereIfs(), Charis()),
]


def instrument_of(array: Stored) -> Instrument:
    return next((instrument for instrument in INSTRUMENTS if instrument.recognises(array)), PLAIN)


def centre_conventions(shape: tuple[int, ...]) -> str:
    """Return a clause that says where the known pipelines put the star in frames of this shape."""
    names: dict[tuple[float, float], list[str]] = {}
    for instrument in INSTRUMENTS:
        if centre := instrument.usual_centre(shape):
            names.setdefault(centre, []).append(instrument.name)
    return "; ".join(f"({x:g}, {y:g}) in {', '.join(each)}" for (x, y), each in names.items())
