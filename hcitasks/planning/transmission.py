"""The coronagraph's transmission."""

from ..inputs import readers
from ..runfile.keys import DataTable
from ..types import Array
from .scales import Scales

#: Ascending separations in px, and the transmission at each.
Profile = tuple[Array, Array]


def transmission_of(data: DataTable, scales: Scales) -> Profile | None:
    if data.transmission is None:
        return None
    separations, unit, values = readers.read_transmission(data.transmission)
    return separations * scales.pixels_per(unit, "The transmission's separation"), values
