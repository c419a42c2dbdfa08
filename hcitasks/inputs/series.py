"""This module reads files with a number for each frame or channel: angles, the star's flux, and wavelengths."""

import re

import numpy as np

from ..errors import InputError
from ..types import Array, ArraySource
from .arrays import label, opened, reader_of, split_source
from .number_table import Column, counts_up, read_numbers
from .tables import key

#: The names that pipelines and people give to the column or array of each quantity, as `tables.key` spells them.
_ANGLE_NAMES = (
    "angles",
    "angle",
    "parang",
    "new_para",
    "pa",
    "derot",
    "derot_angle",
    "parallactic_angle",
    "para",
    "rotation",
)
_FLUX_NAMES = ("frame_flux", "flux", "relative_flux", "star_flux")
WAVELENGTH_NAMES = ("wavelength", "wavelengths", "lambda", "lam", "wave", "wl", "wls")
#: The names of columns that only number the rows.
_INDEX_NAMES = ("index", "frame", "channel", "i", "n", "id", "number", "no")
_UNIT_SUFFIX = re.compile(r"_(deg|degrees?|rad|radians?|[uµμn]m|microns?)$")  # of a column's name
_LARGEST_AIRMASS = 4  # which is 15° above the horizon
#: The range of wavelengths in micrometres. No imager works near 50 nm or 50 µm, so larger numbers are in nm.
_SHORTEST_WAVELENGTH = 0.05
_LONGEST_WAVELENGTH = 50


def _is_text_file(source: str) -> bool:
    """Say whether "file[:name]" is to be read as text, since its name ends like no format of arrays."""
    path, _ = split_source(source)
    return reader_of(path) is None


def _likely_columns(columns: list[Column], usual: tuple[str, ...]) -> list[Column]:
    """Return the columns with a ``usual`` name, with or without a unit, or else all that do not number the rows."""
    named = [column for column in columns if _UNIT_SUFFIX.sub("", column.name) in usual]
    if named:
        return named
    return [column for column in columns if not counts_up(column.values) and column.name not in _INDEX_NAMES]


def _column(source: str, what: str, usual: tuple[str, ...]) -> Column:
    """Return the column of a text file that holds the run-file key ``what``.

    That is the column that the source selects, else the one with a ``usual`` name, else the only one that is no index.
    A file of one row is taken whole.
    """
    path, selector = split_source(source)
    columns = read_numbers(path, f"file given as {what}")
    first = columns[0]
    if selector:
        wanted = key(selector)
        candidates = [column for position, column in enumerate(columns) if wanted in (column.name, str(position))]
    elif len(first.values) == 1:
        return Column("", np.concatenate([column.values for column in columns]))
    elif len(columns) == 1 and first.name not in _INDEX_NAMES:
        return first
    else:
        candidates = _likely_columns(columns, usual)
    if len(candidates) != 1:
        choices = ", ".join(column.name or str(position) for position, column in enumerate(columns))
        raise InputError(
            f"{source}: cannot tell which column holds the {what}. Its numeric columns are: {choices}. "
            f'Write {what} = "{path.name}:COLUMN".'
        )
    return candidates[0]


def _unit_in(text: str) -> str | None:
    """Return "deg" or "rad" if a FITS unit or a column's name, such as angle_rad, ends in one, and else None."""
    word = re.search(r"(?:^|_)(deg|rad)(?:rees?|ians?)?$", text.strip().lower())
    return word[1] if word else None


def _may_be_airmass(values: Array) -> bool:
    return bool(((values >= 1) & (values < _LARGEST_AIRMASS)).all())


def _without_airmass(values: Array, name: str) -> Array:
    """Pick the angles out of an array (2, frame) or (frame, 2) that holds the airmass too. ``name`` is for messages.

    The Data Challenge's second phase has such files.
    """
    rows = values if len(values) == 2 else values.T
    others = [row for row in rows if not _may_be_airmass(row)]
    if len(rows) != 2 or len(others) != 1:
        raise InputError(
            f"{name}: the angles have the shape {values.shape}. "
            "Give one number for each frame, with at most the airmass beside it."
        )
    return others[0]


def read_angles(source: ArraySource) -> tuple[Array, str | None]:
    """Return the parallactic angles, NaN for frames that have none, and "deg" or "rad" if the file says which."""
    if isinstance(source, str) and _is_text_file(source):
        name, values = _column(source, "angles", _ANGLE_NAMES)
        return values, _unit_in(name)
    with opened(source, "angles", ranks=(1, 2), usual=_ANGLE_NAMES) as array:
        values = array.read().astype(float)
    if values.ndim == 2:
        values = _without_airmass(values, label(source, "angles"))
    return values, _unit_in(array.unit)


def _read_vector(source: ArraySource, what: str, usual: tuple[str, ...]) -> Array:
    """Read the numbers of the run-file key ``what``. ``usual`` are the names that their column or array may have."""
    if isinstance(source, str) and _is_text_file(source):
        return _column(source, what, usual).values
    with opened(source, what, ranks=(0, 1), usual=usual) as array:
        return array.read().astype(float).ravel()


def read_frame_flux(source: ArraySource) -> Array:
    """Return the star's flux in each frame."""
    return _read_vector(source, "frame_flux", _FLUX_NAMES)


def in_micrometres(values: Array, name: str) -> Array:
    """Convert wavelengths in micrometres or nm to micrometres, and refuse any that are implausible."""
    if np.median(values) > _LONGEST_WAVELENGTH:
        values = values / 1000
    is_plausible = (values >= _SHORTEST_WAVELENGTH) & (values <= _LONGEST_WAVELENGTH)
    if not is_plausible.all():
        raise InputError(
            f"{name}: the wavelengths must be positive numbers, and all in µm or all in nm, "
            f"between {_SHORTEST_WAVELENGTH} and {_LONGEST_WAVELENGTH} µm. Convert or correct them."
        )
    return values.round(12)


def read_wavelengths(source: ArraySource) -> Array:
    """Return the channels' wavelengths in micrometres."""
    values = _read_vector(source, "wavelengths", WAVELENGTH_NAMES)
    return in_micrometres(values, label(source, "wavelengths"))
