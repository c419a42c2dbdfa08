"""This module reads the coronagraph's transmission, as a table against separation or as a map."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..types import Array
from .arrays import contents, label, opened, reader_of, split_source
from .instruments import instrument_of
from .sizes import MOST_VALUES, check_count
from .tables import key, read_numbers

#: The units that a table's separations may have, in order of preference, and the names of the columns that are read.
_UNITS = ("fwhm", "px", "arcsec", "mas")
_COLUMNS = {"transmission", *(f"separation_{unit}" for unit in _UNITS)}


@dataclass(frozen=True)
class TransmissionTable:
    """A TransmissionTable holds the share of a planet's light that the coronagraph passes at each separation."""

    separations: Array  # ascending
    unit: str  # of the separations
    values: Array


def _check_range(values: Array, name: str) -> None:
    # The slack lets through the noise of a measured or simulated transmission, but not percentages.
    if not ((values >= -1e-3) & (values <= 1.2)).all():
        raise InputError(
            f"{name}: the transmission must lie between 0 and 1. Divide percentages by 100, and fill in any NaN."
        )


def _table(given: Mapping[str, ArrayLike], name: str) -> TransmissionTable:
    """Check named columns and return them as a table sorted by separation. ``name`` is for messages."""
    columns = {key(column): np.asarray(values, float).ravel() for column, values in given.items()}
    unit = next((unit for unit in _UNITS if f"separation_{unit}" in columns), None)
    if not unit or "transmission" not in columns or len(columns["transmission"]) != len(columns[f"separation_{unit}"]):
        raise InputError(
            f"{name}: the table needs the numeric columns separation_fwhm (or _px, _arcsec, _mas) and transmission, "
            f"of one length, but has {', '.join(filter(None, columns)) or 'no header'}. Name them so in its first row."
        )
    separations, values = np.unique([columns[f"separation_{unit}"], columns["transmission"]], axis=1)
    if not ((separations >= 0) & np.isfinite(separations)).all():
        raise InputError(f"{name}: separations must be finite and not negative. Mend or remove that row.")
    _check_range(values, name)
    if (np.diff(separations) == 0).any():
        raise InputError(f"{name}: a separation is listed with two transmissions. Keep one row for each.")
    return TransmissionTable(separations, unit, values.clip(0))


def _binary_columns(path: Path) -> dict[str, Array]:
    """Return the vectors of a FITS, HDF5 or NumPy file by name, or {} if none is named transmission.

    A column named just "separation" gets its FITS unit appended, as in separation_mas.
    """
    with contents(path, "transmission") as arrays:
        names = {name: key(name.rsplit("/", 1)[-1]) for name, array in arrays.items() if len(array.shape) <= 1}
        if "transmission" not in names.values():
            return {}
        units = {name: re.sub(r"^pix(els?)?$", "px", key(arrays[name].unit)) for name in names}
        total = sum(math.prod(arrays[name].shape) for name in names)
        check_count(f"{path}: the transmission's table", total, "values", MOST_VALUES, "Keep fewer rows or columns.")
        return {
            f"{bare}_{units[name]}" if bare == "separation" else bare: arrays[name].read()
            for name, bare in names.items()
        }


def read_transmission(source: str | Array | Mapping[str, list[float]]) -> TransmissionTable | Array:
    """Return a table, from a file or from named columns, or a map (y, x), from a file or an array."""
    if isinstance(source, Mapping):
        return _table(source, "transmission")
    if isinstance(source, str):
        path = split_source(source)[0]
        if not reader_of(path):
            table = read_numbers(path, "file given as transmission", _COLUMNS.__contains__)
            return _table(dict(zip(table.names, table.columns, strict=True)), source)
        if columns := _binary_columns(path):
            return _table(columns, source)
    name = label(source, "transmission")
    with opened(source, "transmission", (2,), ("sci", "transmission", "mask")) as array:
        image = array.read().astype(float)
        if instrument_of(array).blocks_where_blank(array):
            image = np.nan_to_num(image).clip(0)  # a mask that was shifted also rings below zero
    if min(image.shape) < 4:  # so narrow an array is surely a table
        raise InputError(
            f"{name}: the shape {image.shape} is no map, and a table needs names for its columns. "
            "Save it with the columns separation_fwhm (or _px, _arcsec, _mas) and transmission."
        )
    _check_range(image, name)
    return image.clip(0)
