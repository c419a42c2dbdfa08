"""This module splits text tables into lines, cells and numbers, whatever their delimiter, decimal mark or comments."""

import csv
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from .sizes import MOST_CELLS, MOST_ROWS, check_count
from .text import read_text

#: A number with either decimal mark, and an exponent with e or Fortran's d.
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|nan|inf)", re.IGNORECASE)
#: A number as Python writes it. Most cells are such, and take a quicker path.
_PLAIN_NUMBER = re.compile(r"[+-]?[0-9]+(?:\.[0-9]*)?(?:[eE][+-]?[0-9]+)?")
#: A number whose mark could be the decimal one or a thousands separator.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
#: A cell of a row of units: empty, anything in brackets, or a unit's name.
_UNIT = re.compile(
    r"|[\[(].*[\])]|deg(rees?)?|rad|mas|arcsec|px|fwhm|[uµμn]m|microns?|s|%|-|1|units?|[mg]?yrs?|m_?(j|jup|sun|earth)|mag",
    re.IGNORECASE,
)
#: The # that starts a comment, as opposed to that of a spreadsheet's failed cell.
_COMMENT = re.compile(r"#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?)")
#: The line in which a spreadsheet names its delimiter.
_DELIMITER_HINT = re.compile(r'"?sep=."?', re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')

#: A line's number, from 1, and its text.
Line = tuple[int, str]


def number(cell: str) -> float | None:
    """Return a cell's value, written with a decimal point or comma, or None if it is not a number."""
    if _PLAIN_NUMBER.fullmatch(cell):
        return float(cell)
    cell = unicodedata.normalize("NFKC", cell).strip()
    cell = cell.lstrip("'")  # with which a spreadsheet marks a number as text
    cell = cell.replace("\N{MINUS SIGN}", "-").removesuffix("°")
    if not _NUMBER.fullmatch(cell):
        return None
    return float(cell.lower().replace(",", ".").replace("d", "e"))


def _is_decimal_mark(mark: str, rows: Sequence[tuple[int, list[str]]]) -> bool:
    """Say whether some number of a table has this mark where it cannot be a thousands separator."""
    for _, cells in rows:
        for cell in cells:
            if mark in cell and not _AMBIGUOUS.fullmatch(cell) and number(cell) is not None:
                return True
    return False


def check_marks(path: Path, rows: Sequence[tuple[int, list[str]]], *, strict: bool = False) -> None:
    """Refuse a number such as 1,200 or 1.200 if the table's other numbers use only the other mark for decimals.

    ``rows`` are (line number, cells). With ``strict``, 1,200 is also refused if no other number shows which mark is
    the decimal one.
    """
    decimal_marks = {mark for mark in ".," if _is_decimal_mark(mark, rows)}
    if decimal_marks:
        suspect_marks = {".", ","} - decimal_marks
    elif strict:
        suspect_marks = {","}
    else:
        return
    for line_number, cells in rows:
        for cell in cells:
            before_last_three = cell[-4:-3]  # a quick test, which spares most cells the pattern
            if before_last_three in suspect_marks and _AMBIGUOUS.fullmatch(cell):
                raise InputError(
                    f"{path}, line {line_number}: {cell!r} may have a decimal mark or a thousands separator. "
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
    is_gap_by_byte = np.isin(np.arange(256), list(b" \t\n,;|"))
    is_gap = is_gap_by_byte[np.frombuffer(b" " + text.encode(), np.uint8)]
    starts_word = is_gap[:-1] > is_gap[1:]  # a gap, followed by a byte that is none
    return int(np.count_nonzero(starts_word))


def table_text(path: Path, what: str) -> str:
    """Return the text of a table, unless it has too many bytes, lines or cells."""
    text = read_text(path, what)
    subject = f"{path}: the {what}"
    check_count(subject, text.count("\n"), "lines", MOST_ROWS, "Check the file, or keep fewer rows.")
    check_count(subject, _count_cells(text), "cells", MOST_CELLS, "Keep only the rows and columns that you need.")
    return text


def lines_of(path: Path, what: str) -> list[Line]:
    """Return a file's numbered lines, less empty ones and a spreadsheet's "sep=" hint. Refuse a file without data."""
    lines = []
    for line_number, line in enumerate(table_text(path, what).split("\n"), 1):
        has_content = line.strip(' \t,;|"')
        if has_content and not _DELIMITER_HINT.fullmatch(line.strip(" ")):
            lines.append((line_number, line))
    if all(is_comment(line) for _, line in lines):
        raise InputError(f"{path}: the {what} is empty. Check the path.")
    return lines


def is_comment(line: str) -> bool:
    """Say whether a line starts with %, // or #, even inside a spreadsheet's quotes."""
    text = line.lstrip(' "\t')
    return text.startswith(("%", "//")) or bool(_COMMENT.match(text))


def without_comment(line: str) -> str:
    """Return a line up to any # that starts a comment."""
    return _COMMENT.split(line)[0]


def delimiter_of(lines: list[str]) -> str | None:
    """Return the first of semicolon, tab, bar and comma that most lines have outside quotes, or None."""
    unquoted = [_QUOTED.sub("", line).strip(" ") for line in lines]
    for delimiter in ";\t|,":
        n_lines_with_it = sum(delimiter in line.rstrip("\t") for line in unquoted)
        if n_lines_with_it > len(lines) / 2:
            return delimiter
    return None


def split(line: str, delimiter: str) -> list[str]:
    """Split a line into cells, less the empty ones at its end. A space as the delimiter stands for any gap."""
    if delimiter == " ":
        line = line.strip().replace("\t", " ")
    reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    cells = [cell.strip() for cell in next(reader, [])]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def are_plain_numbers(cells: list[str]) -> bool:
    """Say whether all cells are numbers as Python writes them."""
    return all(map(_PLAIN_NUMBER.fullmatch, cells))
