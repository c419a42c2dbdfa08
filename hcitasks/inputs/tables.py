"""This module reads tables in text files, whatever their delimiter, decimal mark, title or comments."""

import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..types import Array
from .sizes import MOST_CELLS, MOST_ROWS, check_count
from .text import read_text

#: A number with either decimal mark, and an exponent with e or Fortran's d.
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|nan|inf)", re.IGNORECASE)
#: A number as Python writes it. Most cells are such, and take a quicker path.
_PLAIN_NUMBER = re.compile(r"[+-]?[0-9]+(?:\.[0-9]*)?(?:[eE][+-]?[0-9]+)?")
#: A number whose mark could be the decimal one or a thousands separator.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
#: A number in which any comma could be the decimal mark.
_COMMA_DECIMAL = re.compile(r"[+-]?\d+(,\d+)?(e[+-]?\d+)?", re.IGNORECASE)
#: A cell of a row of units: empty, anything in brackets, or a unit's name.
_UNIT = re.compile(
    r"|[\[(].*[\])]|deg(rees?)?|rad|mas|arcsec|px|fwhm|[uµμn]m|microns?|s|%|-|1|units?|[mg]?yrs?|m_?(j|jup|sun|earth)|mag",
    re.IGNORECASE,
)
#: The # that starts a comment, as opposed to that of a spreadsheet's failed cell.
_COMMENT = re.compile(r"#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?)")
#: The line in which a spreadsheet names its delimiter.
_DELIMITER_HINT = re.compile(r'"?sep=."?', re.IGNORECASE)
#: Two letters in a row, which mark a title or a header. The letter e is left out, since exponents have it.
_WORD = re.compile(r"[a-df-z]{2}")
_DIGIT = re.compile(r"\d")
_QUOTED = re.compile(r'"[^"]*"')

#: A line's number, from 1, and its text.
Line = tuple[int, str]


def number(cell: str) -> float | None:
    """Return a cell's value, written with a decimal point or comma, or None if it is not a number."""
    if _PLAIN_NUMBER.fullmatch(cell):
        return float(cell)
    cell = unicodedata.normalize("NFKC", cell).strip().lstrip("'").replace("\u2212", "-").removesuffix("°")
    return float(cell.lower().replace(",", ".").replace("d", "e")) if _NUMBER.fullmatch(cell) else None


def check_marks(path: Path, rows: Sequence[tuple[int, list[str]]], *, strict: bool = False) -> None:
    """Refuse a number such as 1,200 or 1.200 if the table's other numbers use only the other mark for decimals.

    With ``strict``, 1,200 is also refused if no other number shows which mark is the decimal one.
    """
    # The marks that some number shows to be decimal. Once a mark is found, no more cells are parsed for it.
    decimal = set()
    for mark in ".,":
        marked = (cell for _, cells in rows for cell in cells if mark in cell)
        if any(not _AMBIGUOUS.fullmatch(cell) and number(cell) is not None for cell in marked):
            decimal.add(mark)
    suspect = {mark for mark in ".," if mark not in decimal and (decimal or (strict and mark == ","))}
    for n, cell in ((n, cell) for n, cells in rows for cell in cells if cell[-4:-3] in suspect):
        if _AMBIGUOUS.fullmatch(cell):
            raise InputError(
                f"{path}, line {n}: {cell!r} may have a decimal mark or a thousands separator. "
                "Write it without separators, and with a decimal point."
            )


def is_units(cells: list[str]) -> bool:
    """Say whether a row under a header holds nothing but units."""
    return all(_UNIT.fullmatch(cell) for cell in cells)


def key(name: str) -> str:
    """Normalise a column's name by dropping its case and punctuation: "Separation (mas)" becomes separation_mas."""
    return re.sub(r"[^\w.]+", "_", name.lower()).strip("_")


def _count_cells(text: str) -> int:
    """Count the words between gaps and delimiters, without making a string of each."""
    is_gap = np.isin(np.arange(256), list(b" \t\n,;|"))
    gaps = is_gap[np.frombuffer(b" " + text.encode(), np.uint8)]
    return int(np.count_nonzero(gaps[:-1] > gaps[1:]))


def table_text(path: Path, what: str) -> str:
    """Return the text of a table, unless it has too many bytes, lines or cells."""
    text = read_text(path, what)
    subject = f"{path}: the {what}"
    check_count(subject, text.count("\n"), "lines", MOST_ROWS, "Check the file, or keep fewer rows.")
    check_count(subject, _count_cells(text), "cells", MOST_CELLS, "Keep only the rows and columns that you need.")
    return text


def lines_of(path: Path, what: str) -> list[Line]:
    """Return a file's numbered lines, less empty ones and a spreadsheet's "sep=" hint. Refuse a file without data."""
    lines = [(n, line) for n, line in enumerate(table_text(path, what).split("\n"), 1) if line.strip(' \t,;|"')]
    lines = [(n, line) for n, line in lines if not _DELIMITER_HINT.fullmatch(line.strip(" "))]
    if all(is_comment(line) for _, line in lines):
        raise InputError(f"{path}: the {what} is empty. Check the path.")
    return lines


def is_comment(line: str) -> bool:
    return line.lstrip(' "\t').startswith(("%", "//")) or bool(_COMMENT.match(line.lstrip(' "\t')))


def without_comment(line: str) -> str:
    """Return a line up to any # that starts a comment."""
    return _COMMENT.split(line)[0]


def delimiter_of(lines: list[str]) -> str | None:
    """Return the first of semicolon, tab, bar and comma that most lines have outside quotes, or None."""
    bare = [_QUOTED.sub("", line).strip(" ") for line in lines]
    return next((mark for mark in ";\t|," if 2 * sum(mark in line.rstrip("\t") for line in bare) > len(bare)), None)


def split(line: str, delimiter: str) -> list[str]:
    """Split a line into cells, less the empty ones at its end. A space as the delimiter stands for any gap."""
    line = line.strip().replace("\t", " ") if delimiter == " " else line
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    while cells and not cells[-1]:
        cells.pop()
    return cells


@dataclass(frozen=True)
class NumberTable:
    """A NumberTable holds the numeric columns of a text file, and their names."""

    names: list[str]  # as `key` spells them; "" for a column without a header
    columns: list[Array]


def counts_up(column: Array) -> bool:
    """Say whether a column is a row index, which counts up from 0 or 1."""
    return bool(column[0] in (0, 1) and (np.diff(column) == 1).all())


def _numeric_delimiter(path: Path, rows: list[str]) -> str:
    """Return the delimiter of a table of numbers, or " " for any gap.

    If every comma could be a decimal mark, commas delimit only if the header has one too.
    """
    body = [row.replace("\u2212", "-") for row in rows if _DIGIT.search(row) and not _WORD.search(row.lower())]
    delimiter = delimiter_of(body or rows) or " "
    if delimiter != "," or not body or not all(_COMMA_DECIMAL.fullmatch(word) for row in body for word in row.split()):
        return delimiter
    headers = [row for row in rows if _WORD.search(row.lower())]
    if headers:
        return "," if "," in headers[-1].rstrip(", ") else " "
    pairs = len(body) > 2 and all(re.fullmatch(r"\d+,\d+", row.strip()) for row in body)
    if pairs and counts_up(np.array([float(row.split(",")[0]) for row in body])):
        raise InputError(
            f"{path}: a row such as {body[1].strip()!r} is either an index and a value, "
            "or one number with a decimal comma. Add a header that names the columns."
        )
    return " "


@cache
def _all_positions(width: int) -> tuple[int, ...]:
    """Return the positions of all cells in a row, as one tuple that the rows of a large table share."""
    return tuple(range(width))


def are_plain_numbers(cells: list[str]) -> bool:
    """Say whether all cells are numbers as Python writes them."""
    return all(map(_PLAIN_NUMBER.fullmatch, cells))


def _numeric_positions(cells: list[str]) -> tuple[int, ...]:
    """Return the positions of the cells that are numbers."""
    if are_plain_numbers(cells):
        return _all_positions(len(cells))
    return tuple(i for i, cell in enumerate(cells) if number(cell) is not None)


def _values(cells: list[str]) -> Array:
    """Return the values of cells that are all numbers."""
    try:
        return np.array([float(cell) for cell in cells])
    except ValueError:  # a decimal comma, say
        return np.array([number(cell) for cell in cells], float)


def _check_named(path: Path, rows: list[tuple[int, list[str]]], needed: Callable[[str], bool]) -> None:
    """Below a header that names ``needed`` columns, refuse any of their cells that is not a finite number."""
    columns: dict[int, str] = {}
    for n, cells in rows:
        named = {}
        if len(_numeric_positions(cells)) < len(cells):  # a number is no name
            named = {i: key(cell) for i, cell in enumerate(cells) if needed(key(cell))}
        if named:
            # One such name is a word of a title, unless it heads a table of one column.
            alone = len(cells) == 1 and len(rows[-1][1]) <= 1
            columns = named if len(named) > 1 or alone else columns
        elif columns and (not is_units(cells) or set(cells) == {"", "1"}):  # that is a number beside an empty cell
            for i, name in columns.items():
                cell = "".join(cells[i : i + 1])
                value = number(cell)
                if value is None or not math.isfinite(value):
                    raise InputError(f"{path}, line {n}: the {name} {cell[:40]!r} is not a number. Mend or remove it.")


def read_numbers(path: Path, what: str, needed: Callable[[str], bool] | None = None) -> NumberTable:
    """Read the numeric columns of a text file. The data start at the first row that looks like most rows.

    ``needed`` picks, by name, the columns in which every cell has to be a finite number.
    """
    lines = lines_of(path, what)
    rows = [(n, without_comment(line)) for n, line in lines if not is_comment(line)]
    delimiter = _numeric_delimiter(path, [line for _, line in rows])
    try:
        cells = [(n, split(line, delimiter)) for n, line in rows]
    except csv.Error as error:
        raise InputError(f"{path}: cannot read the {what} ({error}). Save it as CSV.") from None
    if needed:
        _check_named(path, cells, needed)
    # A row's shape is which of its cells are numbers. Of equally common shapes, the one nearest the end wins.
    shapes = [_numeric_positions(row) for _, row in cells]
    if not any(shapes):
        raise InputError(f"{path}: the {what} holds no numbers. Write plain numbers, one row to a line.")
    usual = Counter(shape for shape in reversed(shapes) if shape).most_common(1)[0][0]
    first = shapes.index(usual)
    # A row just above that starts like data is data with a fault, and no header.
    while (
        first and usual[0] in shapes[first - 1] and (len(usual) > 1 or len(cells[first - 1][1]) == len(cells[first][1]))
    ):
        first -= 1
    for (n, line), shape in zip(rows[first:], shapes[first:], strict=True):
        if shape != usual:
            raise InputError(
                f"{path}, line {n}: {line.strip()[:80]!r} lacks the numbers that the other rows have. "
                "Mend or remove it."
            )
    check_marks(path, cells[first:])
    above = [split(line.lstrip("#%/ "), delimiter) for n, line in lines if n < rows[first][0]]
    if len(above) > 1 and is_units(above[-1]):
        above.pop()
    header = above[-1] if above else []
    names = [key(header[i]) if i < len(header) else "" for i in usual]
    columns = [_values([row[i] for _, row in cells[first:]]) for i in usual]
    return NumberTable(names, columns)
