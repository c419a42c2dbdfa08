"""This module reads a planet's spectrum: a value for each channel, or a table against wavelength."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..types import Array
from .arrays import contents, reader_of, split_source
from .series import WAVELENGTH_NAMES, in_micrometres
from .sizes import MOST_VALUES, check_count
from .tables import counts_up, key, read_numbers

#: Columns as (name, values), with "" for one that has no name.
Columns = list[tuple[str, Array]]

#: The names that mark the column of values in a table of several.
_VALUE_NAMES = ("spectrum", "flux_ratio", "ratio", "flux", "brightness", "contrast")


def _of_array(values: Array) -> Columns:
    """Split an array into unnamed columns: its own columns if it has at most two, and else its rows."""
    rows = np.atleast_2d(values.T if values.ndim == 2 and values.shape[1] <= 2 else values)
    return [("", row) for row in rows]


def _columns(source: str | list[Any] | Mapping[str, list[float]]) -> Columns:
    """Return the columns of a spectrum that is given as a mapping, as values, or as a file."""
    if isinstance(source, Mapping):
        return [(key(name), np.asarray(values, float)) for name, values in source.items()]
    if not isinstance(source, str):
        return _of_array(np.array(source))
    path, selector = split_source(source)

    def is_selected(name: str) -> bool:
        return not selector or name == key(selector) or _is_wavelength(name)

    if reader_of(path):
        with contents(path, "spectrum") as arrays:
            named = [(key(name.rsplit("/", 1)[-1]), array) for name, array in arrays.items()]
            selected = [(name, array) for name, array in named if is_selected(name)]
            total = sum(math.prod(array.shape) for _, array in selected)
            remedy = f'Check the file, or pick one array with spectrum = "{path.name}:NAME".'
            check_count(f"{path}: the spectrum", total, "values", MOST_VALUES, remedy)
            found = [(name, array.read().astype(float)) for name, array in selected]
    else:
        table = read_numbers(path, "file given as spectrum", _is_needed)
        found = list(zip(table.names, table.columns, strict=True))
        found = [("", np.concatenate(table.columns))] if len(table.columns[0]) == 1 else found
        found = [(name, values) for name, values in found if is_selected(name)]
    return _of_array(found[0][1]) if len(found) == 1 and found[0][1].ndim == 2 else found


def _is_wavelength(name: str) -> bool:
    return name.split("_")[0] in WAVELENGTH_NAMES


def _is_needed(name: str) -> bool:
    """Say whether a column's name, with or without a unit, is that of the wavelengths or of the values."""
    return bool(re.fullmatch(rf"({'|'.join(WAVELENGTH_NAMES)})(_([uµμn]m|microns?))?", name)) or name in _VALUE_NAMES


def read_spectrum(source: str | list[Any] | Mapping[str, list[float]]) -> tuple[Array | None, Array]:
    """Return a spectrum's ascending wavelengths in micrometres, and its flux ratios.

    The wavelengths are None if the spectrum is given as a value for each channel.
    """
    name = source if isinstance(source, str) else "spectrum"
    columns = _columns(source)
    along = next((i for i, (title, _) in enumerate(columns) if _is_wavelength(title)), None)
    if along is None and len(columns) == 2 and columns[0][1].ndim == 1 and not any(title for title, _ in columns):
        # Of two unnamed columns the first is the wavelength, unless it numbers the channels from 0 and is dropped.
        along = None if counts_up(columns[0][1]) and columns[0][1][0] == 0 else 0
        columns = columns[along is None :]
    others = [column for i, column in enumerate(columns) if i != along and column[0] not in ("channel", "index")]
    others = [column for column in others if column[0] in _VALUE_NAMES] or others
    if (
        len(others) != 1
        or others[0][1].ndim != 1
        or (along is not None and columns[along][1].shape != others[0][1].shape)
    ):
        raise InputError(
            f"{name}: cannot tell the spectrum. Give a number for each channel, "
            "or two columns of one length, named wavelength and flux_ratio."
        )
    title, values = others[0]
    if "mag" in title.split("_") or (title == "contrast" and values.min() > 1):
        raise InputError(f"{name}: the column {title} looks like magnitudes. Give flux ratios, 10 ** (-0.4 * mag).")
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"{name}: the spectrum must be finite and not negative. Mend or remove those values.")
    if along is None:
        return None, values
    wavelengths, values = np.unique([in_micrometres(columns[along][1], name), values], axis=1)
    if (np.diff(wavelengths) == 0).any():
        raise InputError(f"{name}: a wavelength is listed with two values. Keep one row for each.")
    return wavelengths, values
