"""This module reads a CSV manifest: which key each column sets, in which unit, and the values of each row."""

import itertools
import re
import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, did_you_mean, warn
from ..inputs import quantities, tables
from ..inputs.headed_table import HeadedTable, read_headed_table
from ..inputs.quantities import Quantity, Unit
from ..runfile.keys import TABLES, Settings
from ..schema.table import table_of
from ..types import Record

#: The keys that may name a file, which is then relative to the manifest.
PATH_KEYS = ("cube", "angles", "psf", "reference", "transmission", "frame_flux", "wavelengths", "spectrum")
MASS_TABLES = ("star", "planets")  # the tables that only masses need
#: The headings that people give to the columns of a target's name, of its star's name and of its run file.
_TARGET_HEADINGS = ("target", "name", "star", "object", "target_name", "data.name")
_STAR_HEADINGS = ("star.name", "star_name", "starname", "star", "host", "name")
_FILE_HEADINGS = ("run_file", "runfile", "run", "file", "path", "config")
_CUBE_HEADINGS = ("cube", "data.cube")
#: For each (table, key) that has a unit, its quantity and a pattern for its usual headings without punctuation. The
#: parallax and the two ends of the age are no run-file keys, and become `distance` and `age_range`.
_QUANTITY_KEYS = {
    ("star", "distance"): (quantities.DISTANCE, "distance|dist"),
    ("star", "parallax"): (quantities.PARALLAX, "parallax|plx"),
    ("star", "magnitude"): (quantities.MAGNITUDE, "magnitude|mag"),
    ("star", "age"): (quantities.AGE, "age"),
    ("star", "age_range"): (quantities.AGE, "agerange"),
    ("star", "age_min"): (quantities.AGE, "age(min|lo|low|lower|young)|minage"),
    ("star", "age_max"): (quantities.AGE, "age(max|hi|high|upper|old)|maxage"),
    ("data", "pixel_scale"): (quantities.PIXEL_SCALE, "pixelscale"),
    ("data", "angle_offset"): (quantities.ANGLE, "angleoffset"),
    ("data", "dit_science"): (quantities.EXPOSURE, "ditscience"),
    ("data", "dit_psf"): (quantities.EXPOSURE, "ditpsf"),
}
_LENGTH_UNITS = ("px", "mas", "arcsec")  # a run file takes these after a number
_OWN_UNITS = {"star_center": "px", "search": "px", "contrasts": "mag", "position_angles": "deg", "sector": "deg"}
_NUMBER_WITH_UNIT = re.compile(r"([-+.,\deE]*\d\.?)\s*([^\W\d]+)")
#: A heading such as "separations (mas)" or "contrasts [mag]".
_HEADING_WITH_UNIT = re.compile(rf"(.+?)\s*[\[(]({'|'.join(_LENGTH_UNITS)}|fwhm|deg|mag)[\])]", re.IGNORECASE)
_HINT_SIMILARITY = 0.7  # from 0 to 1, that a key needs to be suggested for a heading, since many columns are remarks
_MAS_PER_ARCSEC = 1000
_PARALLAX_TOLERANCE = 0.1  # the relative difference from the distance that is warned of; it makes 0.2 mag


@dataclass
class ManifestRow:
    """A ManifestRow is what one line of a CSV manifest says of a target. A fault fails that target, and no other."""

    origin: str  # the file and the line, for messages
    name: str
    run_file: str
    overrides: Record = field(default_factory=dict)
    fault: str = ""
    fault_for_masses: str = ""  # in a key of `MASS_TABLES`

    def add_fault(self, table: str, message: str) -> None:
        """Record the first thing that is wrong with a key of some table."""
        if table in MASS_TABLES:
            self.fault_for_masses = self.fault_for_masses or message
        else:
            self.fault = self.fault or message


@dataclass(frozen=True)
class _Column:
    """A _Column sets one key for each row."""

    index: int
    table: str
    key: str
    unit: str = ""  # as its heading states it, for a key that is not in `_QUANTITY_KEYS`
    heading: quantities.Heading = field(default_factory=quantities.Heading)  # for a key that is


def _header_score(headings: list[str]) -> int:
    """Count the headings of names, run files and cubes in a line. One that names a run file is no header."""
    if any(heading.lower().endswith(".toml") for heading in headings):
        return 0
    known = {*_TARGET_HEADINGS, *_STAR_HEADINGS, *_FILE_HEADINGS, *_CUBE_HEADINGS}
    return len(known & set(map(tables.key, headings)))


def _cells(table: HeadedTable, column: int | None) -> list[str]:
    """Return a column's cell in each row, which is "" where there is none."""
    if column is None:
        return ["" for _ in table.rows]
    return [row.cells[column] if column < len(row.cells) else "" for row in table.rows]


def _column_headed(table: HeadedTable, headings: tuple[str, ...], taken: set[int | None]) -> int | None:
    """Return the column with the first of some headings that the table has, apart from the columns already taken."""
    names = [tables.key(heading) for heading in table.headings]
    for heading in headings:
        for column, name in enumerate(names):
            if name == heading and column not in taken:
                return column
    return None


def _file_column(table: HeadedTable) -> int | None:
    """Return the column that holds .toml names, or else the one that is headed like it."""
    for column in range(max(len(row.cells) for row in table.rows)):
        if any(cell.lower().endswith(".toml") for cell in _cells(table, column)):
            return column
    return _column_headed(table, _FILE_HEADINGS, set())


def _column_of(index: int, heading: str) -> _Column | None:
    """Return the key that a heading such as "fwhm", "data.fwhm" or "Distance (kpc)" sets, or None if it sets none."""
    for (table, key), (quantity, names) in _QUANTITY_KEYS.items():
        found = quantity.heading(heading, f"({table})?({names})")
        if found:
            return _Column(index, table, key, heading=found)
    with_unit = _HEADING_WITH_UNIT.fullmatch(heading)
    name, unit = with_unit.groups() if with_unit else (heading, "")
    table, _, key = tables.key(name).rpartition(".")
    table = table or table_of(Settings, key) or ""
    if table in TABLES and key in TABLES[table].model_fields and key != "name":
        return _Column(index, table, key, unit)
    return None


def _ignored_column_warning(table: HeadedTable, index: int) -> str:
    """Return the warning for a column that sets no key, which suggests a key if one is similar."""
    heading = table.headings[index]
    name = tables.key(heading)
    _, _, without_table = name.rpartition(".")
    all_keys = [key for keys in TABLES.values() for key in keys.model_fields]
    hint = did_you_mean(without_table, all_keys, _HINT_SIMILARITY)
    subject = f"the column {name!r} is no run-file key" if heading else f"column {index + 1} has no heading"
    return f"{table.path}: {subject}, and was ignored.{hint}"


def _key_columns(table: HeadedTable, taken: set[int | None]) -> list[_Column]:
    """Return the columns that set keys, and warn of every other that is not already ``taken``."""
    columns: dict[tuple[str, str], _Column] = {}
    notes = []
    for index, heading in enumerate(table.headings):
        if index in taken or not (heading or any(_cells(table, index))):
            continue
        column = _column_of(index, heading)
        if column is None:
            notes.append(_ignored_column_warning(table, index))
            continue
        other = columns.setdefault((column.table, column.key), column)
        if other is not column:
            # The later one is used, unless only the earlier one is headed with the key itself.
            used, ignored = column, other
            if not tables.key(heading).endswith(column.key):
                used, ignored = other, column
            columns[column.table, column.key] = used
            pair = f"{table.headings[used.index]!r} and {table.headings[ignored.index]!r}"
            notes.append(f"{table.path}: the columns {pair} both set {column.key}. The second of these was ignored.")
    warn(notes)
    return list(columns.values())


def _value(cell: str) -> object:
    """Read a cell as a number, else as a TOML value, and else as text."""
    if re.fullmatch(r"[+-]?\d+", cell):
        return int(cell)
    number = tables.number(cell)
    if number is not None:
        return number
    text = cell.lower() if cell.isalpha() else cell  # spreadsheets write TRUE, and TOML needs true
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return cell


def _is_text(key: str, cell: str) -> bool:
    """Say whether a key takes a cell as it is written, as a path or a name."""
    if key in ("wavelengths", "spectrum", "models", "band") and cell.startswith(("[", "{")):
        return False
    if key == "frame_flux" and tables.number(cell) is not None:
        return False
    return key in (*PATH_KEYS, "name", "models", "band")


def _with_unit(value: object, unit: str) -> object:
    """Return a number, or a list or range of them, as text with a unit of length."""
    if isinstance(value, dict):
        return {name: _with_unit(each, unit) for name, each in value.items()}
    if isinstance(value, list):
        return [_with_unit(each, unit) for each in value]
    return f"{value} {unit}" if isinstance(value, int | float) else value


def _set_plain(table: HeadedTable, column: _Column, rows: list[ManifestRow]) -> None:
    """Set a key that is not in `_QUANTITY_KEYS`. A unit of length goes into its value, and any other is warned of."""
    unit = (column.unit or table.unit_text(column.index)).lower()
    if unit == "fwhm" or _OWN_UNITS.get(column.key) == unit:
        unit = ""
    if unit and unit not in _LENGTH_UNITS:
        warn([f"{table.path}: the unit {unit!r} of {column.key} was not applied. Check that it is the key's own."])
    for row, cell in zip(rows, _cells(table, column.index), strict=True):
        if cell:
            value = cell if _is_text(column.key, cell) else _value(cell)
            if unit in _LENGTH_UNITS:
                value = _with_unit(value, unit)
            row.overrides.setdefault(column.table, {})[column.key] = value


def _numbers(value: object) -> list[float]:
    """Return the finite numbers in a cell's value, which may be a list. Anything else has none."""
    items: list[Any] = value if isinstance(value, list) else [value]
    are_numbers = all(type(item) in (int, float) and np.isfinite(item) for item in items)  # a bool is none
    return items if are_numbers else []


def _unit_of(table: HeadedTable, columns: list[_Column], quantity: Quantity, stated: Unit | None) -> Unit:
    """Return the one unit of some columns. If none suits all rows, it is the expected one as long as it suits most."""
    numbers = []
    for column in columns:
        cell_values = [_value(cell) for cell in _cells(table, column.index)]
        own = np.array([number for value in cell_values for number in _numbers(value)], float)
        numbers.append(10**own if column.heading.is_logarithm else own)
    values = np.concatenate(numbers)
    headings = " and ".join(repr(table.headings[column.index]) for column in columns)
    subject = f"{table.path}: the column {headings}"
    usual_unit = quantity.units[0]
    expected = stated or usual_unit
    try:
        unit = quantities.unit_of_column(quantity, values, stated, subject)
    except InputError:
        if np.mean(quantity.is_possible(values * expected.size)) < 0.5:
            raise
        unit = expected
    warn(quantities.conversion_notes(quantity, unit, stated, subject))
    return unit


def _units(table: HeadedTable, columns: list[_Column], quantity: Quantity) -> Iterator[tuple[_Column, Unit]]:
    """Yield the columns of one quantity with their units. The ends of an age take its unit unless they state one."""
    stated = {column: table.stated_unit(column.index, quantity, column.heading.unit) for column in columns}
    age_unit = next((unit for column, unit in stated.items() if column.key == "age"), None)
    groups: dict[Unit | None, list[_Column]] = {}
    for column, unit in stated.items():
        groups.setdefault(unit or age_unit, []).append(column)
    for stated_unit, group in groups.items():
        unit = _unit_of(table, group, quantity, stated_unit)
        for column in group:
            yield column, unit


def _quantity_value(cell: str, column: _Column, quantity: Quantity, unit: Unit, origin: str) -> object:
    """Return a cell's value in the package's unit. A cell that is no number is left for the run file's own checks."""
    with_unit = _NUMBER_WITH_UNIT.fullmatch(cell)
    if with_unit:  # a cell's own unit overrides that of its column
        number_text, unit_name = with_unit.groups()
        own_unit = quantity.unit_named(unit_name)
        if own_unit:
            cell = number_text
            unit = own_unit
    value = _value(cell)
    numbers = np.array(_numbers(value), float)
    if not len(numbers):
        return value
    if column.heading.is_logarithm:
        numbers = 10**numbers
    converted = numbers * unit.size
    if not quantity.is_possible(converted).all():
        raise InputError(f"{origin}: {column.key} is {cell}, which is not possible in {unit.name}. Correct it.")
    rounded = [float(f"{number:.12g}") for number in converted]  # so that 0.024 Gyr is exactly 24 Myr
    return rounded if isinstance(value, list) else rounded[0]


def _set_quantity(table: HeadedTable, columns: list[_Column], quantity: Quantity, rows: list[ManifestRow]) -> None:
    """Set the keys of one quantity, in the package's unit."""
    try:
        units = list(_units(table, columns, quantity))
    except InputError as error:
        for row in rows:
            row.add_fault(columns[0].table, str(error))
        return
    for column, unit in units:
        for row, cell in zip(rows, _cells(table, column.index), strict=True):
            try:
                if cell:
                    value = _quantity_value(cell, column, quantity, unit, row.origin)
                    row.overrides.setdefault(column.table, {})[column.key] = value
            except InputError as error:
                row.add_fault(column.table, str(error))


def _derive_star_keys(row: ManifestRow) -> None:
    """Turn a row's parallax into its distance, and the ends of its age into its age_range."""
    star = row.overrides.get("star", {})
    parallax = star.pop("parallax", None)
    if isinstance(parallax, float):
        distance = star.setdefault("distance", _MAS_PER_ARCSEC / parallax)
        if isinstance(distance, float) and abs(distance * parallax / _MAS_PER_ARCSEC - 1) > _PARALLAX_TOLERANCE:
            warn([f"{row.origin}: the distance and the parallax disagree. The distance was used."])
    elif parallax is not None and "distance" not in star:
        row.add_fault("star", f"{row.origin}: the parallax {parallax!r} is not a number. Correct it.")
    ends = [star.pop(key) for key in ("age_min", "age_max") if key in star]
    if len(ends) == 2 and "age_range" not in star:
        star["age_range"] = ends
    elif ends:
        warn([f"{row.origin}: an end of the age's range was ignored. Give either both ends, or age_range."])


def _check_decimal_marks(table: HeadedTable, columns: list[_Column], rows: list[ManifestRow]) -> None:
    """Refuse numbers such as 1,200. In the columns that only masses need, they fail the targets that have masses."""

    def check(chosen: list[_Column]) -> None:
        indices = {column.index for column in chosen}
        cells = [(line, [cell for i, cell in enumerate(row) if i in indices]) for line, row in table.rows]
        tables.check_marks(table.path, cells, strict=True)

    check([column for column in columns if column.table not in MASS_TABLES])
    try:
        check(columns)
    except InputError as error:
        for row in rows:
            row.add_fault("star", str(error))


def _is_lone_run_file(cells: Sequence[str]) -> bool:
    return len(cells) == 1 and cells[0].lower().endswith(".toml")


def _table(path: Path) -> HeadedTable:
    """Read a manifest's text, and refuse it unless each row's cells can be matched to its headings."""
    table = read_headed_table(path, "manifest", _header_score, holds_text=True)
    if not table.headings:  # a plain list of run files, perhaps under a title
        rows = list(itertools.dropwhile(lambda row: not _is_lone_run_file(row.cells), table.rows))
        table = replace(table, headings=["run_file"], rows=rows)
    if not table.rows or (_file_column(table) is None and _column_headed(table, _CUBE_HEADINGS, set()) is None):
        raise InputError(
            f"{path}: found no targets under a header. Write the header target,run_file and a row for each."
        )
    _, unfit = table.fitting_rows()
    if unfit and table.is_aligned:
        raise InputError(f"{path}, line {unfit[0]}: it has not one cell for each heading. Separate cells with commas.")
    if unfit:
        raise InputError(
            f"{path}, line {unfit[0]}: it has more cells than the header. Put quotes around cells that hold commas."
        )
    return table


def read_rows(path: Path) -> list[ManifestRow]:
    """Read the rows of a CSV manifest. Its run files are in the column that holds .toml names."""
    table = _table(path)
    file_column = _file_column(table)
    name_column = _column_headed(table, _TARGET_HEADINGS, {file_column})
    star_column = _column_headed(table, _STAR_HEADINGS, {file_column, name_column})
    columns = _key_columns(table, {file_column, name_column, star_column})
    names = _cells(table, name_column)
    if star_column is not None:
        columns.append(_Column(star_column, "star", "name"))
        stars = _cells(table, star_column)
        if name_column is None and len(set(stars)) == len(stars):  # epochs of one star need names of their own
            names = stars
    cells = zip(table.rows, names, _cells(table, file_column), strict=True)
    rows = [ManifestRow(f"{path}, line {row.line}", name, run_file) for row, name, run_file in cells]
    _check_decimal_marks(table, columns, rows)
    by_quantity: dict[Quantity, list[_Column]] = {}
    for column in columns:
        if (column.table, column.key) in _QUANTITY_KEYS:
            quantity, _ = _QUANTITY_KEYS[column.table, column.key]
            by_quantity.setdefault(quantity, []).append(column)
        else:
            _set_plain(table, column, rows)
    for quantity, own_columns in by_quantity.items():
        _set_quantity(table, own_columns, quantity, rows)
    for row in rows:
        _derive_star_keys(row)
        if not row.run_file and not (row.name and "cube" in row.overrides.get("data", {})):
            raise InputError(
                f"{row.origin}: the row has neither a run file, nor a name and a cube. Fill it in or remove it."
            )
    return rows
