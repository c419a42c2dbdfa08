"""This module reads a text table whose columns have names: its headings, its row of units, and its rows of cells.

The headings may stand under a title or behind a comment mark. The columns may be delimited, or aligned with runs of
tabs or spaces. What the cells mean is left to the caller.
"""

import csv
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..types import Array
from . import tables
from .quantities import Quantity, Unit, list_of_units, names_a_unit

_SEARCHED_LINES = 1000  # at the top of a file, for its headings; a catalogue's description is shorter
_NO_DELIMITER = "\x1f"  # no text holds this character, so it leaves a line in one cell
_COMMENT_MARKS = "#%!;/ \t"
_RULE = re.compile(r"[\s,;|\"+:]*[-=_*]{3}[-=_*\s,;|\"+:]*")  # a line that is drawn across a table
_OPEN_CELL = re.compile(r'(^|[,;|\t]) *"([^"]|"")*$')  # a quoted cell that its line does not close
_GAP_OF_COLUMNS = re.compile(r" *\t\s*|  +")  # between aligned columns, whose cells may hold single spaces
#: Units of the columns that model tables have besides ages, masses and magnitudes.
_OTHER_UNITS = re.compile(r"(?i)k|dex|cgs|cm.*|(log\W*)?[lr]\W?(sun|sol|jup|s|j)\W*")
#: What people write for a missing value, and Fortran's asterisks for an overflow.
_NO_VALUE = re.compile(r"(?i)|n/?a|null|none|[-.\u2013\u2014\u2026]+|.*\*.*")


class Row(NamedTuple):
    """A Row has its line's number, from 1, and its cells without the empty ones at the end."""

    line: int
    cells: list[str]


def _number(cell: str) -> float:
    """Return a cell's value, with NaN for a missing one and inf for any other text."""
    value = tables.number(cell)
    if value is not None:
        return value
    return np.nan if _NO_VALUE.fullmatch(cell) else np.inf


def numbers_in(rows: list[Row], column: int) -> Array:
    """Return a column's values, with NaN for a missing one and inf for any other text."""
    values = [_number(cells[column]) if column < len(cells) else np.nan for _, cells in rows]
    return np.array(values)


@dataclass(frozen=True)
class HeadedTable:
    """A HeadedTable holds a table's text. It has no ``headings`` if none were found."""

    path: Path
    headings: list[str]
    units: list[str]  # the cells of the row of units, if there is one
    rows: list[Row]
    #: Whether gaps separate the columns. An empty cell then leaves no trace, so a short row cannot be read.
    is_aligned: bool = False

    def fitting_rows(self) -> tuple[list[Row], list[int]]:
        """Return the rows whose cells can be matched to the headings, and the lines of the others."""
        most = len(self.headings)
        least = most if self.is_aligned else 0
        fitting = [row for row in self.rows if least <= len(row.cells) <= most]
        return fitting, [row.line for row in self.rows if not least <= len(row.cells) <= most]

    def unit_text(self, column: int) -> str:
        """Return what the row of units has under a heading, without brackets. That is "" if it cannot be told."""
        if column >= len(self.units) or not self._units_match_columns():
            return ""
        text = self.units[column].strip("()[] ")
        return "" if text in ("-", "--", "1") or text.lower() in ("unit", "units") else text

    def _units_match_columns(self) -> bool:
        return not self.is_aligned or len(self.units) == len(self.headings)

    def stated_unit(self, column: int, quantity: Quantity, in_heading: Unit | None) -> Unit | None:
        """Return the unit that a column's heading or the row of units states, and refuse two that differ."""
        subject = f"{self.path}: the column {self.headings[column]!r}"
        text = self.unit_text(column)
        if text and not quantity.unit_named(text):
            raise InputError(f"{subject} has the unknown unit {text!r}. Use one of: {list_of_units(quantity)}.")
        # Units that cannot be matched to columns by their position are matched by their kind.
        texts = [text] if self._units_match_columns() else self.units
        stated = {in_heading, *map(quantity.unit_named, texts)} - {None}
        if len(stated) > 1:
            raise InputError(f"{subject} has more than one unit. State it once, in brackets in the heading.")
        return stated.pop() if stated else None


def _is_comment(line: str, delimiter: str) -> bool:
    """Say whether a line is a comment. IDL starts one with a semicolon, and Fortran with an exclamation mark."""
    marks = "!" if delimiter == ";" else ("!", ";")
    return tables.is_comment(line) or line.lstrip().startswith(marks)


def _is_row_of_units(cells: list[str]) -> bool:
    """Say whether a row holds units: all of its cells, or most of them if the others are no numbers."""
    if tables.is_units(cells):
        return any(cell not in ("", "1") for cell in cells)
    filled = [cell for cell in cells if cell]
    if any(cell != "1" and tables.number(cell) is not None for cell in filled):
        return False
    known = [cell for cell in filled if names_a_unit(cell) or _OTHER_UNITS.fullmatch(cell)]
    return 2 * len(known) > len(filled)


def _split_heading(line: str, delimiter: str) -> list[str]:
    """Split a line of headings. Where spaces delimit, a unit in brackets stays with the name before it."""
    if delimiter != " ":
        return tables.split(line, delimiter)
    line = re.sub(r"(?<=M/Ms)(?=Teff)", " ", line)  # PHOENIX prints these two headings without a gap
    headings: list[str] = []
    for word in tables.split(line, delimiter):
        if headings and word.startswith(("(", "[")):
            headings[-1] += f" {word}"
        else:
            headings.append(word)
    return headings


class _Header(NamedTuple):
    """A _Header is a line that may hold the headings. Of several, the one with the highest ``rank`` does."""

    #: In order of importance: whether it is a delimited line and no comment, whether it is as wide as most rows,
    #: whether it is no comment, how many known headings it has, and minus its position.
    rank: tuple[bool, bool, bool, int, int]
    position: int  # among the lines
    text: str  # without a comment mark
    headings: list[str]


def _find_header(lines: list[tables.Line], delimiter: str, score: Callable[[list[str]], int]) -> _Header | None:
    """Return the line that most likely holds the headings, or None if no line has a known one.

    ``score`` gives the number of known headings among some cells.
    """
    body = [line for _, line in lines[-_SEARCHED_LINES:] if not _is_comment(line, delimiter)]
    widths = Counter(len(tables.split(line, delimiter)) for line in reversed(body))
    usual_width = max(widths, key=lambda width: widths[width], default=0)
    headers = []
    for index, (_, line) in enumerate(lines[:_SEARCHED_LINES]):
        is_comment = _is_comment(line, delimiter)
        text = line.lstrip(_COMMENT_MARKS) if is_comment else line
        # A heading in a comment need not be delimited like the rows.
        for own_delimiter in (delimiter, ",", " ") if is_comment else (delimiter,):
            headings = _split_heading(text, own_delimiter)
            known = score(headings)
            is_as_wide = len(headings) == usual_width
            if known and (is_as_wide or own_delimiter == delimiter):
                # A title that is split at its spaces may hold the same words as a header, so its width counts first.
                is_sure = not is_comment and delimiter != " "
                rank = (is_sure, is_as_wide, not is_comment, known, -index)
                headers.append(_Header(rank, index, text, headings))
    return max(headers, default=None)


def _delimiters(lines: list[tables.Line]) -> list[str]:
    """Return the delimiters to try, the likeliest first."""
    texts = [line for _, line in lines if not tables.is_comment(line) and not _RULE.fullmatch(line)]
    found = tables.delimiter_of(texts[len(texts) // 3 :])  # the first third may be a title
    if found is None:
        return [_NO_DELIMITER, " "]
    return [found, " "] if found in ",\t" else [found]  # the commas may be decimal marks, and the tabs mere gaps


def _split_at_gaps(line: str) -> list[str]:
    return [cell.strip('"') for cell in _GAP_OF_COLUMNS.split(line.strip())]


def _is_out_of_line(headings: list[str], rows: list[Row]) -> bool:
    """Say whether a row has a cell under no heading. The first column may be an index, which needs none."""
    unnamed = [column for column, heading in enumerate(headings) if column and not heading]
    for _, cells in rows:
        if len(cells) > len(headings) or any(cells[column] for column in unnamed if column < len(cells)):
            return True
    return False


def _rows(lines: list[tables.Line], header: _Header, delimiter: str) -> tuple[list[str], list[Row], bool]:
    """Split the lines under a header. Return the headings, the rows, and whether gaps separate the columns."""
    rows = [Row(number, tables.split(line, delimiter)) for number, line in lines]
    if delimiter in " \t" and _is_out_of_line(header.headings, rows):
        headings = _split_at_gaps(header.text)
        aligned = [Row(number, _split_at_gaps(line)) for number, line in lines]
        if len(headings) > 1 and not _is_out_of_line(headings, aligned):
            return headings, aligned, True
    return header.headings, rows, delimiter == " "


def _below(path: Path, lines: list[tables.Line], header: _Header, delimiter: str) -> HeadedTable:
    """Read the table under a header, without comments, rules and repeats of that header."""
    below = [(number, line) for number, line in lines[header.position + 1 :] if not _RULE.fullmatch(line)]
    if below:
        # The row of units may be written as a comment, and is then kept.
        number, line = below[0]
        if _is_comment(line, delimiter) and _is_row_of_units(tables.split(line.lstrip(_COMMENT_MARKS), delimiter)):
            below[0] = number, line.lstrip("#%!/")
    below = [(number, line) for number, line in below if not _is_comment(line, delimiter)]
    below = [(number, line) for number, line in below if line.split() != header.text.split()]
    headings, rows, is_aligned = _rows(below, header, delimiter)
    names = [tables.key(heading) for heading in headings]
    units: list[str] = []
    data = []
    for row in rows:
        if tables.are_plain_numbers(row.cells):  # most rows of a large table are, and need no other test
            data.append(row)
            continue
        own_names = [tables.key(cell) for cell in row.cells]
        is_reordered = own_names != names and sorted(own_names) == sorted(names)
        is_units = _is_row_of_units(row.cells)
        if is_reordered or (is_units and units and row.cells != units):
            raise InputError(f"{path}, line {row.line}: the columns or their units change here. Make them one table.")
        if is_units:
            units = row.cells
        elif own_names != names:
            data.append(row)
    return HeadedTable(path, headings, units, data, is_aligned)


def _with_cells_joined(lines: list[tables.Line]) -> list[tables.Line]:
    """Join the lines of each quoted cell that holds a line break, as a spreadsheet writes it, with a space."""
    joined: list[tables.Line] = []
    for number, line in lines:
        previous = joined[-1][1] if joined else ""
        has_open_quote = previous.count('"') % 2 == 1
        if has_open_quote and _OPEN_CELL.search(previous) and not tables.is_comment(previous):
            first_number, _ = joined.pop()
            joined.append((first_number, f"{previous} {line}"))
        else:
            joined.append((number, line))
    return joined


def read_headed_table(
    path: Path, what: str, score: Callable[[list[str]], int], *, holds_text: bool = False
) -> HeadedTable:
    """Read a table whose header is the line in which ``score`` knows most headings. ``what`` names it in errors.

    Unless it ``holds_text``, a # after a row's values starts a comment.
    """
    lines = tables.lines_of(path, what)
    if holds_text:
        lines = _with_cells_joined(lines)
    else:
        lines = [(number, line if tables.is_comment(line) else tables.without_comment(line)) for number, line in lines]
    delimiters = _delimiters(lines)
    try:
        for delimiter in delimiters:
            header = _find_header(lines, delimiter, score)
            if header:
                return _below(path, lines, header, delimiter)
        body = [(number, line) for number, line in lines if not tables.is_comment(line)]
        return HeadedTable(path, [], [], [Row(number, tables.split(line, delimiters[0])) for number, line in body])
    except csv.Error as error:
        raise InputError(f"{path}: cannot read the {what} ({error}). Save it as CSV.") from None
