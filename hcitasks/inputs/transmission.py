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
from .number_table import read_numbers
from .sizes import MOST_VALUES, check_count
from .tables import key

#: The units that a table's separations may have, in order of preference, and the names of the columns that are read.
_UNITS = ("fwhm", "px", "arcsec", "mas")
_COLUMNS = {"transmission", *(f"separation_{unit}" for unit in _UNITS)}
#: The range of values. Its slack lets through the noise of a measured or simulated transmission, but not percentages.
_LOWEST_TRANSMISSION = -1e-3
_HIGHEST_TRANSMISSION = 1.2
_NARROWEST_MAP = 4  # px; a narrower array is surely a table


@dataclass(frozen=True)
class TransmissionTable:
    """A TransmissionTable holds the fraction of a planet's light that the coronagraph passes at each separation."""

    separations: Array  # ascending
    unit: str  # of the separations
    values: Array


def _check_range(values: Array, name: str) -> None:
    """Refuse values that cannot be a transmission. ``name`` is for messages."""
    is_in_range = (values >= _LOWEST_TRANSMISSION) & (values <= _HIGHEST_TRANSMISSION)
    if not is_in_range.all():
        raise InputError(
            f"{name}: the transmission must lie between 0 and 1. Divide percentages by 100, and fill in any NaN."
        )


def _table(given: Mapping[str, ArrayLike], name: str) -> TransmissionTable:
    """Check named columns and return them as a table sorted by separation. ``name`` is for messages."""
    columns = {key(column): np.asarray(values, float).ravel() for column, values in given.items()}
    unit = next((unit for unit in _UNITS if f"separation_{unit}" in columns), None)
    separations = columns[f"separation_{unit}"] if unit else None
    values = columns.get("transmission")
    if not unit or separations is None or values is None or len(values) != len(separations):
        raise InputError(
            f"{name}: the table needs the numeric columns separation_fwhm (or _px, _arcsec, _mas) and transmission, "
            f"of one length, but has {', '.join(filter(None, columns)) or 'no header'}. Name them so in its first row."
        )
    separations, values = np.unique([separations, values], axis=1)  # sorts the rows, and drops repeated ones
    if not ((separations >= 0) & np.isfinite(separations)).all():
        raise InputError(f"{name}: separations must be finite and not negative. Correct or remove that row.")
    _check_range(values, name)
    if (np.diff(separations) == 0).any():
        raise InputError(f"{name}: a separation is listed with two transmissions. Keep one row for each.")
    return TransmissionTable(separations, unit, values.clip(0))


def _binary_columns(path: Path) -> dict[str, Array]:
    """Return the vectors of a FITS, HDF5 or NumPy file by name, or {} if none is named transmission.

    A column named just "separation" gets its FITS unit appended, as in separation_mas.
    """
    with contents(path, "transmission") as arrays:
        vectors = []
        for full_name, array in arrays.items():
            if len(array.shape) <= 1:
                _, _, without_group = full_name.rpartition("/")
                vectors.append((key(without_group), array))
        if not any(name == "transmission" for name, _ in vectors):
            return {}
        n_values = sum(math.prod(array.shape) for _, array in vectors)
        check_count(f"{path}: the transmission's table", n_values, "values", MOST_VALUES, "Keep fewer rows or columns.")
        columns = {}
        for name, array in vectors:
            if name == "separation":
                unit = re.sub(r"^pix(els?)?$", "px", key(array.unit))
                name = f"separation_{unit}"
            columns[name] = array.read()
        return columns


def read_transmission(source: str | Array | Mapping[str, list[float]]) -> TransmissionTable | Array:
    """Return a table, from a file or from named columns, or a map (y, x), from a file or an array."""
    if isinstance(source, Mapping):
        return _table(source, "transmission")
    if isinstance(source, str):
        path, _ = split_source(source)
        if not reader_of(path):
            table = read_numbers(path, "file given as transmission", needed=lambda name: name in _COLUMNS)
            return _table(dict(table), source)
        columns = _binary_columns(path)
        if columns:
            return _table(columns, source)
    name = label(source, "transmission")
    with opened(source, "transmission", ranks=(2,), usual=("sci", "transmission", "mask")) as array:
        image = array.read().astype(float)
        if instrument_of(array).blocks_where_blank(array):
            image = np.nan_to_num(image).clip(0)  # a mask that was shifted also rings below zero
    if min(image.shape) < _NARROWEST_MAP:
        raise InputError(
            f"{name}: the shape {image.shape} is no map, and a table needs names for its columns. "
            "Save it with the columns separation_fwhm (or _px, _arcsec, _mas) and transmission."
        )
    _check_range(image, name)
    return image.clip(0)
