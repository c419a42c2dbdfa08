"""This module evaluates a formula of header keywords, and compares the headers of several files."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from ..errors import InputError, did_you_mean
from ..types import Point
from .stored import Stored

PREFIX = "header:"  # in a run file, it marks the angles as a formula of header keywords

#: The operands of a formula. A number has to end at an operator, since a keyword may start with digits too.
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)(e[-+]?\d+)?(?=\s*([-+*]|$))", re.IGNORECASE)
_KEYWORD = re.compile(r"[\w.]+(?:(?: +|-)[\w.]+)*")  # it may hold hyphens, and spaces if it is hierarchical

#: Patterns for the keywords that are named like an angle of the field, and for those that are known to be none.
_ANGLE_NAME = re.compile(r"(?<!R)(?<!CH)ANG|PARA(?!M)|ROT|ROLL|ORIENT|THETA|NORTH|(^|[ _-])PA($|[ _\d-])")
_OTHER_NAME = re.compile(
    r"^(NAXIS|BITPIX|BSCALE|BZERO|CRPIX|CRVAL|CDELT|CD\d|PC\d|DATA)|TIME|DATE|MJD|AIRM|SEEING|FWHM|TEMP|CHECKSUM"
    r"|(^|[ _-])(RA|DEC|UTC?|LST|N?DIT)$"
)
_FULL_TURN = 360.0  # degrees
_COMPARED_FILES = 20  # at most; headers can have thousands of keywords


def formula_of(source: object) -> str | None:
    """Return the formula in a source such as "header:PARANG", or None for any other kind of source."""
    if isinstance(source, str) and source.strip().lower().startswith(PREFIX):
        return source.strip()[len(PREFIX) :].strip()
    return None


def _unreadable(formula: str) -> InputError:
    return InputError(
        f"Cannot read angles = {PREFIX + formula!r}. "
        'Join keywords and numbers by +, - and *, as in "header:PARANG + ROTATOR - 0.25".'
    )


def _operand(text: str, formula: str, array: Stored, file: str) -> tuple[float, str]:
    """Return the value of the number or keyword that ``text`` starts with, and the rest of the text.

    A hyphen is a minus, unless the header has a keyword that contains it.
    """
    if number := _NUMBER.match(text):
        return float(number[0]), text[number.end() :]
    if not (word := _KEYWORD.match(text)):
        raise _unreadable(formula)
    pieces = word[0].split("-")
    for keyword in ("-".join(pieces[:count]) for count in range(len(pieces), 0, -1)):
        if (value := array.number(keyword.upper())) is not None:
            return value, text[len(keyword) :]
    known = [name for header in array.headers for name in header]
    hint = did_you_mean(pieces[0], known, 0.7)
    raise InputError(f"{file}: its headers give no number for {pieces[0]}.{hint} Mend angles, or leave that file out.")


def evaluate(formula: str, array: Stored, file: str) -> float:
    """Evaluate a sum of products of header keywords and numbers. The formula is parsed, and never run as code."""
    if re.search(r"[^\w\s.+*-]", formula):
        raise _unreadable(formula)
    total, term = 0.0, 1.0
    rest = formula
    while True:
        signs = rest[: len(rest) - len(rest.lstrip("+- "))]
        value, rest = _operand(rest[len(signs) :], formula, array, file)
        term *= value * (-1) ** signs.count("-")
        rest = rest.strip()
        if rest.startswith("*"):
            rest = rest[1:]
            continue
        total, term = total + term, 1.0
        if not rest:
            return total
        if rest[0] not in "+-":
            raise _unreadable(formula)


def is_named_like_angle(keyword: str) -> bool:
    """Say whether a keyword's name suggests an angle."""
    return bool(_ANGLE_NAME.search(keyword))


def angle_like_keywords(arrays: Sequence[Stored]) -> list[str]:
    """Return the keywords that vary from file to file as an angle could. Those named like one come first."""
    if len(arrays) < 2:
        return []
    compared = arrays[:: math.ceil(len(arrays) / _COMPARED_FILES)]
    found = []
    for keyword in dict.fromkeys(name for header in compared[0].headers for name in header):
        numbers = [array.number(keyword) for array in compared]
        values = np.array(numbers, dtype=float)  # NaN where a file lacks the keyword
        if not (np.ptp(values) > 0 and np.abs(values).max() <= 2 * _FULL_TURN):  # unwrapped angles pass one turn
            continue
        is_counter = all(array.text(keyword).isdigit() for array in compared)
        if is_named_like_angle(keyword) or not (is_counter or _OTHER_NAME.search(keyword)):
            found.append(keyword)
    return sorted(found, key=is_named_like_angle, reverse=True)


def differing_centres(centres: Sequence[Point]) -> Iterator[str]:
    """Yield a warning if the files of one observation put the star at different places."""
    if len(centres) and (spread := np.ptp(centres, axis=0).max()) > 0.02:  # px; less is not worth a warning
        yield (
            f"The star's places in the headers differ between the files by up to {spread:.2g} px, but one star_center "
            "serves all. Align the frames first."
        )
