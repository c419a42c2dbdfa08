"""This module reads a CSV manifest: which key each column sets, in which unit, and the values of each row."""

import re
import tomllib
from collections.abc import Iterator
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
_MEASURED = {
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
    unit: str = ""  # as its heading states it, for a key that is not in `_MEASURED`
    heading: quantities.Heading = field(default_factory=quantities.Heading)  # for a key that is


def _score(headings: list[str]) -> int:
    """Count the headings of names, run files and cubes in a line. One that names a run file is no header."""
    if any(heading.lower().endswith(".toml") for heading in headings):
        return 0
    known = {*_TARGET_HEADINGS, *_STAR_HEADINGS, *_FILE_HEADINGS, *_CUBE_HEADINGS}
    return len(known & set(map(tables.key, headings)))


def _cells(table: HeadedTable, column: int | None) -> list[str]:
    """Return a column's cell in each row, which is "" where there is none."""
    return [row.cells[column] if column is not None and column < len(row.cells) else "" for row in table.rows]


def _headed(table: HeadedTable, headings: tuple[str, ...], taken: set[int | None]) -> int | None:
    """Return the column with the first of some headings that the table has, apart from the columns already taken."""
    names = [tables.key(heading) for heading in table.headings]
    columns = (i for heading in headings for i, name in enumerate(names) if name == heading and i not in taken)
    return next(columns, None)


def _file_column(table: HeadedTable) -> int | None:
    """Return the column that holds .toml names, or else the one that is headed like it."""
    for column in range(max(len(row.cells) for row in table.rows)):
        if any(cell.lower().endswith(".toml") for cell in _cells(table, column)):
            return column
    return _headed(table, _FILE_HEADINGS, set())


def _column_of(index: int, heading: str) -> _Column | None:
    """Return the key that a heading such as "fwhm", "data.fwhm" or "Distance (kpc)" sets, or None if it sets none."""
    for (table, key), (quantity, names) in _MEASURED.items():
        found = quantity.heading(heading, f"({table})?({names})")
        if found:
            return _Column(index, table, key, heading=found)
    with_unit = re.fullmatch(rf"(.+?)\s*[\[(]({'|'.join(_LENGTH_UNITS)}|fwhm|deg|mag)[\])]", heading, re.IGNORECASE)
    name, unit = with_unit.groups() if with_unit else (heading, "")
    table, _, key = tables.key(name).rpartition(".")
    table = table or table_of(Settings, key) or ""
    if table in TABLES and key in TABLES[table].model_fields and key != "name":
        return _Column(index, table, key, unit)
    return None


def _key_columns(table: HeadedTable, taken: set[int | None]) -> list[_Column]:
    """Return the columns that set keys, and warn of every other that is not already ``taken``."""
    columns: dict[tuple[str, str], _Column] = {}
    notes = []
    for index, heading in enumerate(table.headings):
        if index in taken or not (heading or any(_cells(table, index))):
            continue
        column = _column_of(index, heading)
        if column is None:
            name = tables.key(heading)
            hint = did_you_mean(
                name.split(".")[-1], [key for keys in TABLES.values() for key in keys.model_fields], 0.7
            )
            subject = f"the column {name!r} is no run-file key" if heading else f"column {index + 1} has no heading"
            notes.append(f"{table.path}: {subject}, and was ignored.{hint}")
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
    try:
        return tomllib.loads(f"value = {cell.lower() if cell.isalpha() else cell}")["value"]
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
    """Set a key that is not in `_MEASURED`. A unit of length goes into its value, and any other is warned of."""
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
    return items if all(type(item) in (int, float) and np.isfinite(item) for item in items) else []


def _unit_of(table: HeadedTable, columns: list[_Column], quantity: Quantity, stated: Unit | None) -> Unit:
    """Return the one unit of some columns. If none suits all rows, it is the expected one as long as it suits most."""
    numbers = []
    for column in columns:
        own = np.array([number for cell in _cells(table, column.index) for number in _numbers(_value(cell))], float)
        numbers.append(10**own if column.heading.is_logarithm else own)
    values = np.concatenate(numbers)
    subject = f"{table.path}: the column {' and '.join(repr(table.headings[column.index]) for column in columns)}"
    expected = stated or quantity.units[0]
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
    shared = next((unit for column, unit in stated.items() if column.key == "age"), None)
    groups: dict[Unit | None, list[_Column]] = {}
    for column, unit in stated.items():
        groups.setdefault(unit or shared, []).append(column)
    for stated_unit, group in groups.items():
        unit = _unit_of(table, group, quantity, stated_unit)
        yield from ((column, unit) for column in group)


def _measured_value(cell: str, column: _Column, quantity: Quantity, unit: Unit, origin: str) -> object:
    """Return a cell's value in the package's unit. A cell that is no number is left for the run file's own checks."""
    own = _NUMBER_WITH_UNIT.fullmatch(cell)
    own_unit = quantity.unit_named(own[2]) if own else None
    if own and own_unit:
        cell, unit = own[1], own_unit
    value = _value(cell)
    numbers = np.array(_numbers(value), float)
    if not len(numbers):
        return value
    converted = (10**numbers if column.heading.is_logarithm else numbers) * unit.size
    if not quantity.is_possible(converted).all():
        raise InputError(f"{origin}: {column.key} is {cell}, which is not possible in {unit.name}. Correct it.")
    rounded = [float(f"{number:.12g}") for number in converted]  # so that 0.024 Gyr is exactly 24 Myr
    return rounded if isinstance(value, list) else rounded[0]


def _set_measured(table: HeadedTable, columns: list[_Column], quantity: Quantity, rows: list[ManifestRow]) -> None:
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
                    value = _measured_value(cell, column, quantity, unit, row.origin)
                    row.overrides.setdefault(column.table, {})[column.key] = value
            except InputError as error:
                row.add_fault(column.table, str(error))


def _derive_star_keys(row: ManifestRow) -> None:
    """Turn a row's parallax into its distance, and the ends of its age into its age_range."""
    star = row.overrides.get("star", {})
    parallax = star.pop("parallax", None)
    if isinstance(parallax, float):
        distance = star.setdefault("distance", 1000 / parallax)
        if isinstance(distance, float) and abs(distance * parallax / 1000 - 1) > 0.1:  # that is 0.2 mag
            warn([f"{row.origin}: the distance and the parallax disagree. The distance was used."])
    elif parallax is not None and "distance" not in star:
        row.add_fault("star", f"{row.origin}: the parallax {parallax!r} is not a number. Correct it.")
    ends = [star.pop(key) for key in ("age_min", "age_max") if key in star]
    if len(ends) == 2 and "age_range" not in star:
        star["age_range"] = ends
    elif ends:
        warn([f"{row.origin}: an end of the age's range was ignored. Give either both ends, or age_range."])


def _check_marks(table: HeadedTable, columns: list[_Column], rows: list[ManifestRow]) -> None:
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


def _table(path: Path) -> HeadedTable:
    """Read a manifest's text, and refuse it unless each row's cells can be matched to its headings."""
    table = read_headed_table(path, "manifest", _score, holds_text=True)
    if not table.headings:  # a plain list of run files, perhaps under a title
        is_file = [len(row.cells) == 1 and row.cells[0].lower().endswith(".toml") for row in table.rows]
        first = is_file.index(True) if any(is_file) else len(is_file)
        table = replace(table, headings=["run_file"], rows=table.rows[first:])
    if not table.rows or (_file_column(table) is None and _headed(table, _CUBE_HEADINGS, set()) is None):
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
    name_column = _headed(table, _TARGET_HEADINGS, {file_column})
    star_column = _headed(table, _STAR_HEADINGS, {file_column, name_column})
    columns = _key_columns(table, {file_column, name_column, star_column})
    names = _cells(table, name_column)
    if star_column is not None:
        columns.append(_Column(star_column, "star", "name"))
        stars = _cells(table, star_column)
        if name_column is None and len(set(stars)) == len(stars):  # epochs of one star need names of their own
            names = stars
    cells = zip(table.rows, names, _cells(table, file_column), strict=True)
    rows = [ManifestRow(f"{path}, line {row.line}", name, run_file) for row, name, run_file in cells]
    _check_marks(table, columns, rows)
    by_quantity: dict[Quantity, list[_Column]] = {}
    for column in columns:
        if (column.table, column.key) in _MEASURED:
            by_quantity.setdefault(_MEASURED[column.table, column.key][0], []).append(column)
        else:
            _set_plain(table, column, rows)
    for quantity, own_columns in by_quantity.items():
        _set_measured(table, own_columns, quantity, rows)
    for row in rows:
        _derive_star_keys(row)
        if not row.run_file and not (row.name and "cube" in row.overrides.get("data", {})):
            raise InputError(
                f"{row.origin}: the row has neither a run file, nor a name and a cube. Fill it in or remove it."
            )
    return rows
