"""This module reads a planet's spectrum: a value for each channel, or a table against wavelength."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..types import Array
from .arrays import contents, reader_of, split_source
from .number_table import Column, counts_up, read_numbers
from .series import WAVELENGTH_NAMES, in_micrometres
from .sizes import MOST_VALUES, check_count
from .tables import key

#: The names that mark the column of values in a table of several.
_VALUE_NAMES = ("spectrum", "flux_ratio", "ratio", "flux", "brightness", "contrast")
_WAVELENGTH_HEADING = re.compile(rf"({'|'.join(WAVELENGTH_NAMES)})(_([uµμn]m|microns?))?")  # with or without a unit


def _is_wavelength(name: str) -> bool:
    """Say whether a column's name starts with a word for the wavelength."""
    first_word, _, _ = name.partition("_")
    return first_word in WAVELENGTH_NAMES


def _is_needed(name: str) -> bool:
    """Say whether a column's name, with or without a unit, is that of the wavelengths or of the values."""
    return bool(_WAVELENGTH_HEADING.fullmatch(name)) or name in _VALUE_NAMES


def _is_selected(name: str, selector: str | None) -> bool:
    """Say whether a column is read from "file[:selector]". The wavelengths always are."""
    return not selector or name == key(selector) or _is_wavelength(name)


def _columns_of_array(values: Array) -> list[Column]:
    """Split an array into unnamed columns: its own columns if it has at most two, and else its rows."""
    if values.ndim == 2 and values.shape[1] <= 2:
        values = values.T
    return [Column("", row) for row in np.atleast_2d(values)]


def _columns_of_binary_file(path: Path, selector: str | None) -> list[Column]:
    """Read the selected arrays of a FITS, HDF5 or NumPy file. A lone array with two axes is split into columns."""
    with contents(path, "spectrum") as arrays:
        selected = []
        for full_name, array in arrays.items():
            _, _, without_group = full_name.rpartition("/")
            name = key(without_group)
            if _is_selected(name, selector):
                selected.append((name, array))
        n_values = sum(math.prod(array.shape) for _, array in selected)
        remedy = f'Check the file, or pick one array with spectrum = "{path.name}:NAME".'
        check_count(f"{path}: the spectrum", n_values, "values", MOST_VALUES, remedy)
        columns = [Column(name, array.read().astype(float)) for name, array in selected]
    if len(columns) == 1 and columns[0].values.ndim == 2:
        return _columns_of_array(columns[0].values)
    return columns


def _columns_of_text_file(path: Path, selector: str | None) -> list[Column]:
    """Read the selected columns of a text table. A file of one row is taken as one unnamed column."""
    columns = read_numbers(path, "file given as spectrum", _is_needed)
    n_rows = len(columns[0].values)
    if n_rows == 1:
        row = np.concatenate([column.values for column in columns])
        columns = [Column("", row)]
    return [column for column in columns if _is_selected(column.name, selector)]


def _columns(source: str | list[Any] | Mapping[str, list[float]]) -> list[Column]:
    """Return the columns of a spectrum that is given as a mapping, as values, or as a file."""
    if isinstance(source, Mapping):
        return [Column(key(name), np.asarray(values, float)) for name, values in source.items()]
    if not isinstance(source, str):
        return _columns_of_array(np.array(source))
    path, selector = split_source(source)
    if reader_of(path):
        return _columns_of_binary_file(path, selector)
    return _columns_of_text_file(path, selector)


def _split_off_wavelengths(columns: list[Column]) -> tuple[Array | None, list[Column]]:
    """Return the wavelengths, or None if no column holds them, and the other columns."""
    for column in columns:
        if _is_wavelength(column.name):
            return column.values, [other for other in columns if other is not column]
    are_unnamed = not any(column.name for column in columns)
    if len(columns) != 2 or not are_unnamed or columns[0].values.ndim != 1:
        return None, columns
    # Of two unnamed columns the first is the wavelength, unless it numbers the channels from 0 and is dropped.
    first, second = columns
    is_channel_index = counts_up(first.values) and first.values[0] == 0
    if is_channel_index:
        return None, [second]
    return first.values, [second]


def _value_column(name: str, columns: list[Column], wavelengths: Array | None) -> Column:
    """Return the one column that holds the values of the spectrum ``name``. It has to be as long as any wavelengths."""
    candidates = [column for column in columns if column.name in _VALUE_NAMES]
    if not candidates:
        candidates = [column for column in columns if column.name not in ("channel", "index")]
    if len(candidates) == 1:
        column = candidates[0]
        fits_wavelengths = wavelengths is None or wavelengths.shape == column.values.shape
        if column.values.ndim == 1 and fits_wavelengths:
            return column
    raise InputError(
        f"{name}: cannot tell the spectrum. Give a number for each channel, "
        "or two columns of one length, named wavelength and flux_ratio."
    )


def read_spectrum(source: str | list[Any] | Mapping[str, list[float]]) -> tuple[Array | None, Array]:
    """Return a spectrum's ascending wavelengths in micrometres, and its flux ratios.

    The wavelengths are None if the spectrum is given as a value for each channel.
    """
    name = source if isinstance(source, str) else "spectrum"
    wavelengths, other_columns = _split_off_wavelengths(_columns(source))
    heading, values = _value_column(name, other_columns, wavelengths)
    if "mag" in heading.split("_") or (heading == "contrast" and values.min() > 1):
        raise InputError(f"{name}: the column {heading} looks like magnitudes. Give flux ratios, 10 ** (-0.4 * mag).")
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"{name}: the spectrum must be finite and not negative. Correct or remove those values.")
    if wavelengths is None:
        return None, values
    micrometres = in_micrometres(wavelengths, name)
    micrometres, values = np.unique([micrometres, values], axis=1)  # sorts the rows, and drops repeated ones
    if (np.diff(micrometres) == 0).any():
        raise InputError(f"{name}: a wavelength is listed with two values. Keep one row for each.")
    return micrometres, values
