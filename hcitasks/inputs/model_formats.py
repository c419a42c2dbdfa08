"""This module reads the files of evolutionary models: PHOENIX, BHAC15, BEX, MADYS's grids, or a table of named columns.

It gives their rows as they are, with ages and masses in the file's own units. `models.py` checks and converts them.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import InputError
from ..types import Array
from . import tables
from .headed_table import HeadedTable, Row, numbers_in, read_headed_table
from .quantities import AGE, EARTHS, MASS, SUNS, Heading, Quantity, Unit, list_of_units
from .sizes import MOST_ROWS, check_count

if TYPE_CHECKING:
    import h5py

_WHAT = "evolutionary model"
_HDF5 = b"\x89HDF"  # how such a file starts
_MYR, _GYR, _YEARS = AGE.units
_BLOCK_AGE = re.compile(r"t\s*\(Gyr\)\s*=\s*([\d.]+(?:[eE][+-]?\d+)?)")  # opens each isochrone of PHOENIX and BHAC15
_BLOCK_HEADING = re.compile(r"(?im)^[!#; \t]*(M/M|mass)(?!.*\b(age|t ?\(Gyr\)))")  # that of a block has no age
#: The last heading before the bands: of the first of these that there is. An R that comes later is a band.
_BEFORE_BANDS = (r"Li(/Li0)?", r"radius|R/Rs|R")
_SEARCHED_HEADINGS = 10  # the bands of an isochrone start within so many columns
_SEARCHED_CHARACTERS = 200  # of a line, for the age of an isochrone
#: The columns before the bands of an isochrone are mass, Teff, L, g and radius, and perhaps D and Li.
_FEWEST_BEFORE_BANDS = 5
_MOST_BEFORE_BANDS = 7
_SAME_AXIS = 0.05  # the relative difference between two columns of ages or masses that rounding can explain
_BEX_HEADING = re.compile(r"(?m)^#\s*1:\s*log\(Age/yr\),\s*2:\s*Mass/Mearth.*")
_BEX_FIRST_BAND = 6  # the columns before it are age, mass, radius, luminosity, temperature and gravity
#: For a table of named columns: the names of the ages and masses, and their symbols, which need a unit beside them.
_NAMES = {AGE: ("(stellar|star|system)?(ages?|time)", "t"), MASS: ("(planet|companion|initial)?mass(es)?", "m")}
#: The columns that model tables have besides the bands.
_NOT_A_BAND = re.compile(r"(log_?)?(t_?eff|l_?bol|lum|l_ls|radius|r_(gm|gcm|rs|rj))\w*|(log|lg)_?g|d|li")


class Axis(NamedTuple):
    """An Axis holds each row's age or mass, in the file's unit."""

    values: Array
    unit: Unit | None  # None if the file does not state it
    heading: str = ""  # empty if the file's format fixes the unit


@dataclass(frozen=True)
class ModelTable:
    """A ModelTable has a row for each age and mass. A cell that is text reads as NaN in an axis, and inf in a band."""

    ages: Axis
    masses: Axis
    bands: list[str]
    magnitudes: Callable[[int], Array]  # reads the band with this index
    lines: Array | None = None  # each row's line in a text file
    unread_lines: list[int] = field(default_factory=list)  # whose cells do not fit the headings


def _axis_column(path: Path, rows: list[Row], column: int) -> Array:
    """Return a column of ages or masses, with NaN for any text. An infinite number is refused."""
    values = numbers_in(rows, column)
    for index in np.flatnonzero(np.isinf(values)):
        line, cells = rows[index]
        if tables.number(cells[column]) is not None:
            raise InputError(f"{path}, line {line}: an age or a mass is infinite. Correct or remove that row.")
    return np.where(np.isinf(values), np.nan, values)


def _of_width(rows: list[Row], width: int) -> tuple[list[Row], list[int]]:
    """Return the rows that have so many cells, and the lines of the others."""
    fitting = [row for row in rows if len(row.cells) == width]
    other_lines = [row.line for row in rows if len(row.cells) != width]
    return fitting, other_lines


def _lines(rows: list[Row]) -> Array:
    return np.array([row.line for row in rows], int)


def _bands_of_block(cells: list[str]) -> list[str]:
    """Return the bands among the headings of one isochrone."""
    for pattern in _BEFORE_BANDS:
        for index, cell in enumerate(cells[:_SEARCHED_HEADINGS]):
            if re.fullmatch(pattern, cell):
                return cells[index + 1 :]
    return []


def _blocks(path: Path, text: str) -> ModelTable:
    """Read isochrones that each start with their age. Headings may run together, so bands count from the right."""
    age = None
    ages: dict[int, float] = {}  # by line
    rows = []
    headings = []
    for number, line in enumerate(text.split("\n"), 1):
        cells = line.lstrip("!#; ").split()
        opening = _BLOCK_AGE.search(line[:_SEARCHED_CHARACTERS])
        if opening:
            age = float(opening[1])
        elif age and _BLOCK_HEADING.match(line):
            headings.append(_bands_of_block(cells))
        elif age and re.search(r"\d\.\d", line) and not line.lstrip().startswith(("!", "#", ";")):
            ages[number] = age
            rows.append(Row(number, cells))
    if not (rows and headings and headings[0]) or any(bands != headings[0] for bands in headings):
        raise InputError(f"{path}: its isochrones have no heading in common. Give a table as PHOENIX or BHAC15 do.")
    bands = headings[0]
    widths = Counter(len(row.cells) for row in rows)
    width, _ = widths.most_common(1)[0]
    first_band = width - len(bands)
    if not _FEWEST_BEFORE_BANDS <= first_band <= _MOST_BEFORE_BANDS:
        raise InputError(f"{path}: its rows of {width} values do not fit their heading. Fetch the table again.")
    rows, unread = _of_width(rows, width)
    return ModelTable(
        ages=Axis(np.array([ages[row.line] for row in rows]), _GYR),
        masses=Axis(_axis_column(path, rows, 0), SUNS),
        bands=bands,
        magnitudes=lambda band: numbers_in(rows, first_band + band),
        lines=_lines(rows),
        unread_lines=unread,
    )


def _bex(path: Path, text: str, heading: str) -> ModelTable:
    """Read a table of Linder et al. 2019, whose heading numbers its columns."""
    names = re.findall(r"\d+:\s*([^,\s]+)", heading)
    lines = enumerate(text.split("\n"), 1)
    rows = [Row(number, line.split()) for number, line in lines if line.strip() and not tables.is_comment(line)]
    rows, unread = _of_width(rows, len(names))
    return ModelTable(
        ages=Axis(10 ** _axis_column(path, rows, 0), _YEARS),
        masses=Axis(_axis_column(path, rows, 1), EARTHS),
        bands=names[_BEX_FIRST_BAND:],
        magnitudes=lambda band: numbers_in(rows, _BEX_FIRST_BAND + band),
        lines=_lines(rows),
        unread_lines=unread,
    )


@contextmanager
def _madys_file(path: Path) -> Iterator["h5py.File"]:
    """Open a grid of MADYS. A fault while it is read is reported as bad input."""
    import h5py

    try:
        with h5py.File(path) as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"{path} is no grid of MADYS ({error}). It needs masses, ages, filters and data[mass, age, filter]."
        ) from error


def _madys(path: Path) -> ModelTable:
    """Read the axes of a grid of MADYS. Of its magnitudes, only the band that is asked for is read."""
    with _madys_file(path) as file:
        axes = [file[name] for name in ("masses", "ages", "filters")]
        shape = file["data"].shape
        if [axis.shape for axis in axes] != [(length,) for length in shape] or 0 in shape:
            raise ValueError(f"data has the shape {shape}")
        n_masses, n_ages, n_bands = shape
        subject = f"{path}: the {_WHAT}"
        check_count(subject, n_masses * n_ages, "pairs of a mass and an age", MOST_ROWS, "Use a coarser grid.")
        check_count(subject, n_bands, "bands", MOST_ROWS, "Keep only those that you need.")
        masses, ages, filters = [axis[()] for axis in axes]
        masses, ages = np.meshgrid(masses.astype(float), ages.astype(float), indexing="ij")
        if np.isinf(masses).any() or np.isinf(ages).any():
            raise ValueError("an age or a mass is infinite")

    def magnitudes(band: int) -> Array:
        with _madys_file(path) as file:
            return file["data"][:, :, band].ravel().astype(float)

    bands = [name.decode(errors="replace") if isinstance(name, bytes) else str(name) for name in filters]
    return ModelTable(Axis(ages.ravel(), _MYR), Axis(masses.ravel(), SUNS), bands, magnitudes)


def _columns_of(quantity: Quantity, headings: list[str]) -> dict[int, Heading]:
    """Return the columns that hold the ages, or the masses, with what their headings state."""
    names, symbol = _NAMES[quantity]
    found = {}
    for column, text in enumerate(headings):
        named = quantity.heading(text, names)
        short = quantity.heading(text, symbol)
        if named:
            found[column] = named
        elif short and short.unit:
            found[column] = short
    return found


def _score(headings: list[str]) -> int:
    """Count how many of the age and the mass a line of headings names."""
    return sum(bool(_columns_of(quantity, headings)) for quantity in _NAMES)


def _named_axis(table: HeadedTable, rows: list[Row], quantity: Quantity, name: str) -> Axis:
    """Read the ages or the masses. Of several such columns, one that states its unit is taken."""
    axes = []
    for column, heading in _columns_of(quantity, table.headings).items():
        values = _axis_column(table.path, rows, column)
        if heading.is_logarithm:
            with np.errstate(over="ignore"):
                values = 10**values
        axes.append(Axis(values, table.stated_unit(column, quantity, heading.unit), table.headings[column]))
    if not axes:
        raise InputError(
            f"{table.path}: the {_WHAT} has no column {name} in a known unit ({list_of_units(quantity)}). Give "
            "isochrones of PHOENIX, BHAC15, BEX or MADYS, or a table with the columns age (Myr), mass (Mjup) and the "
            "absolute magnitudes of each band."
        )
    stated = [(axis, axis.values * axis.unit.size) for axis in axes if axis.unit]
    if not stated:
        return axes[0]
    chosen, chosen_values = stated[0]
    for axis, values in stated[1:]:
        relative_differences = np.abs(values - chosen_values) / chosen_values
        if np.nanmedian(relative_differences) > _SAME_AXIS:
            raise InputError(f"{table.path}: {chosen.heading!r} and {axis.heading!r} disagree. Remove one.")
    return chosen


def _named_columns(path: Path) -> ModelTable:
    """Read a table with a column for the age, one for the mass, and one for each band."""
    table = read_headed_table(path, _WHAT, _score)
    width = len(table.headings)
    rows, unread = table.fitting_rows()
    if width and not rows:
        raise InputError(f"{path}: no row has a value for each of its {width} headings. Give each column one heading.")
    tables.check_marks(path, rows)
    ages = _named_axis(table, rows, AGE, "age")
    masses = _named_axis(table, rows, MASS, "mass")
    taken = {*_columns_of(AGE, table.headings), *_columns_of(MASS, table.headings)}
    columns = [
        column
        for column, heading in enumerate(table.headings)
        if heading and column not in taken and not _NOT_A_BAND.fullmatch(tables.key(heading))
    ]
    headings = [table.headings[column] for column in columns]
    bands = [re.sub(r"(?i)[\s_]*[\[(]?mag[\])]?$", "", heading) or heading for heading in headings]
    return ModelTable(ages, masses, bands, lambda band: numbers_in(rows, columns[band]), _lines(rows), unread)


def read_model_table(path: Path) -> ModelTable:
    """Read the file of an evolutionary model, in whichever format it has."""
    if path.is_file():
        with path.open("rb") as file:
            if file.read(len(_HDF5)) == _HDF5:
                return _madys(path)
    text = tables.table_text(path, _WHAT)
    if _BLOCK_AGE.search(text) and _BLOCK_HEADING.search(text):
        return _blocks(path, text)
    heading = _BEX_HEADING.search(text)
    if heading:
        return _bex(path, text, heading[0])
    del text  # a large table is read again, and would be held twice
    return _named_columns(path)
