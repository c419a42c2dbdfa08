"""This module reads the numeric columns of a text file, with or without a title, a header and a row of units."""

import csv
import math
import re
from collections import Counter
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..types import Array
from . import tables

#: A number in which any comma could be the decimal mark.
_COMMA_DECIMAL = re.compile(r"[+-]?\d+(,\d+)?(e[+-]?\d+)?", re.IGNORECASE)
#: Two letters in a row, which mark a title or a header. The letter e is left out, since exponents have it.
_WORD = re.compile(r"[a-df-z]{2}")
_DIGIT = re.compile(r"\d")
#: The most characters of a bad cell, and of a bad line, that an error shows.
_QUOTED_CELL = 40
_QUOTED_LINE = 80

#: A line's number, from 1, and its cells.
_Row = tuple[int, list[str]]
#: The positions in a row of the cells that are numbers.
_Positions = tuple[int, ...]


class Column(NamedTuple):
    """A Column holds the numbers under one heading."""

    name: str  # as `tables.key` spells it; "" for a column without a heading
    values: Array


def counts_up(values: Array) -> bool:
    """Say whether a column is a row index, which counts up from 0 or 1."""
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def _check_not_index_and_value(path: Path, lines: list[str]) -> None:
    """Refuse lines such as "0,5", "1,7" and "2,9", in which the numbers before the commas could be an index."""
    are_pairs = len(lines) > 2 and all(re.fullmatch(r"\d+,\d+", line.strip()) for line in lines)
    if not are_pairs:
        return
    before_commas = np.array([float(line.split(",")[0]) for line in lines])
    if counts_up(before_commas):
        example = lines[1].strip()
        raise InputError(
            f"{path}: a row such as {example!r} is either an index and a value, "
            "or one number with a decimal comma. Add a header that names the columns."
        )


def _delimiter(path: Path, lines: list[str]) -> str:
    """Return the delimiter of a table of numbers, or " " for any gap.

    If every comma could be a decimal mark, commas delimit only if the header has one too.
    """
    numeric_lines = []
    worded_lines = []
    for line in lines:
        if _WORD.search(line.lower()):
            worded_lines.append(line)
        elif _DIGIT.search(line):
            numeric_lines.append(line.replace("\N{MINUS SIGN}", "-"))
    delimiter = tables.delimiter_of(numeric_lines or lines) or " "
    if delimiter != "," or not numeric_lines:
        return delimiter
    commas_may_be_decimal = all(_COMMA_DECIMAL.fullmatch(word) for line in numeric_lines for word in line.split())
    if not commas_may_be_decimal:
        return ","
    if worded_lines:
        header = worded_lines[-1].rstrip(", ")
        return "," if "," in header else " "
    _check_not_index_and_value(path, numeric_lines)
    return " "


@cache
def _all_positions(width: int) -> _Positions:
    """Return the positions of all cells in a row, as one tuple that the rows of a large table share."""
    return tuple(range(width))


def _numeric_positions(cells: list[str]) -> _Positions:
    """Return the positions of the cells that are numbers."""
    if tables.are_plain_numbers(cells):
        return _all_positions(len(cells))
    return tuple(position for position, cell in enumerate(cells) if tables.number(cell) is not None)


def _values(cells: list[str]) -> Array:
    """Return the values of cells that are all numbers."""
    try:
        return np.array([float(cell) for cell in cells])
    except ValueError:  # a decimal comma, say
        return np.array([tables.number(cell) for cell in cells], float)


def _needed_headings(cells: list[str], needed: Callable[[str], bool]) -> dict[int, str]:
    """Return the cells of a row that are names of ``needed`` columns, by position."""
    if len(_numeric_positions(cells)) == len(cells):  # a quick test, which most rows pass
        return {}
    names = map(tables.key, cells)
    return {position: name for position, name in enumerate(names) if needed(name)}


def _check_needed_columns(path: Path, rows: list[_Row], needed: Callable[[str], bool]) -> None:
    """Below a header that names ``needed`` columns, refuse any of their cells that is not a finite number."""
    _, last_cells = rows[-1]
    columns: dict[int, str] = {}  # the needed names in the latest header, by position
    for line_number, cells in rows:
        headings = _needed_headings(cells, needed)
        if headings:
            # A single such name is a word of a title, unless it heads a table of one column.
            heads_only_column = len(cells) == 1 and len(last_cells) <= 1
            if len(headings) > 1 or heads_only_column:
                columns = headings
            continue
        if not columns:
            continue
        # Both "" and "1" may be units, but a row of just these is a number beside an empty cell.
        if tables.is_units(cells) and set(cells) != {"", "1"}:
            continue
        for position, name in columns.items():
            cell = cells[position] if position < len(cells) else ""
            value = tables.number(cell)
            if value is None or not math.isfinite(value):
                raise InputError(
                    f"{path}, line {line_number}: the {name} {cell[:_QUOTED_CELL]!r} is not a number. "
                    "Correct or remove it."
                )


def _first_data_row(rows: list[_Row], positions: list[_Positions], usual: _Positions) -> int:
    """Return the index of the row at which the data start.

    ``positions`` are those of the numbers in each row, and ``usual`` those in most rows. The data start at the first
    usual row. But a row just above that starts like data is a faulty row of data, and no header.
    """
    first = positions.index(usual)
    first_numeric_column = usual[0]
    while first > 0:
        _, cells = rows[first]
        _, cells_above = rows[first - 1]
        starts_like_data = first_numeric_column in positions[first - 1]
        # With only one numeric column, a title that starts with a number is told by its different width.
        may_be_title = len(usual) == 1 and len(cells_above) != len(cells)
        if not starts_like_data or may_be_title:
            break
        first -= 1
    return first


def _header(lines: list[tables.Line], first_data_line: int, delimiter: str) -> list[str]:
    """Return the cells of the line above the data, or above their row of units. It may be a comment, or missing."""
    above = [line.lstrip("#%/ ") for line_number, line in lines if line_number < first_data_line]
    rows = [tables.split(line, delimiter) for line in above]
    if len(rows) > 1 and tables.is_units(rows[-1]):
        rows.pop()
    return rows[-1] if rows else []


def read_numbers(path: Path, what: str, needed: Callable[[str], bool] | None = None) -> list[Column]:
    """Read the numeric columns of a text file, of which there is at least one. ``what`` names the file in errors.

    The data start at the first row that looks like most rows. ``needed`` picks, by name, the columns in which every
    cell has to be a finite number.
    """
    all_lines = tables.lines_of(path, what)
    lines = [(number, tables.without_comment(line)) for number, line in all_lines if not tables.is_comment(line)]
    delimiter = _delimiter(path, [line for _, line in lines])
    try:
        rows = [(number, tables.split(line, delimiter)) for number, line in lines]
    except csv.Error as error:
        raise InputError(f"{path}: cannot read the {what} ({error}). Save it as CSV.") from None
    if needed:
        _check_needed_columns(path, rows, needed)

    positions = [_numeric_positions(cells) for _, cells in rows]
    if not any(positions):
        raise InputError(f"{path}: the {what} holds no numbers. Write plain numbers, one row to a line.")
    # Rows are counted from the end, so that data win a tie against a title.
    frequencies = Counter(in_row for in_row in reversed(positions) if in_row)
    usual, _ = frequencies.most_common(1)[0]
    first = _first_data_row(rows, positions, usual)
    for (number, line), in_row in zip(lines[first:], positions[first:], strict=True):
        if in_row != usual:
            raise InputError(
                f"{path}, line {number}: {line.strip()[:_QUOTED_LINE]!r} lacks the numbers that the other rows have. "
                "Correct or remove it."
            )
    data_rows = rows[first:]
    tables.check_marks(path, data_rows)

    first_data_line, _ = data_rows[0]
    header = _header(all_lines, first_data_line, delimiter)
    columns = []
    for position in usual:
        name = tables.key(header[position]) if position < len(header) else ""
        values = _values([cells[position] for _, cells in data_rows])
        columns.append(Column(name, values))
    return columns
