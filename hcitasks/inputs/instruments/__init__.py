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
    SphereDataCentre(),
    VltSphere(),
    Vip(),
    Applefy(),
    PynPoint(),
    DataChallenge(),
    Jwst(),
    Roman(),
    Hubble(),
    Nirc2(),
    Vampires(),
    LmirCam(),
    Gpi(),
    SphereIfs(),
    Charis(),
]


def instrument_of(array: Stored) -> Instrument:
    """Return the instrument or pipeline that wrote an array, or `PLAIN` if none recognises it."""
    return next((instrument for instrument in INSTRUMENTS if instrument.recognises(array)), PLAIN)


def centre_conventions(shape: tuple[int, ...]) -> str:
    """Return a clause that says where the known pipelines put the star in frames of this shape."""
    names_by_centre: dict[tuple[float, float], list[str]] = {}
    for instrument in INSTRUMENTS:
        centre = instrument.usual_centre(shape)
        if centre:
            names_by_centre.setdefault(centre, []).append(instrument.name)
    clauses = []
    for (x, y), names in names_by_centre.items():
        pipelines = ", ".join(names)
        clauses.append(f"({x:g}, {y:g}) in {pipelines}")
    return "; ".join(clauses)
