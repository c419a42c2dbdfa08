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
_LARGEST_ANGLE = 720.0  # degrees; unwrapped angles may pass 360
_SAME_CENTRE = 0.02  # px; a smaller difference is not worth a warning
_COMPARED_FILES = 20  # at most; headers can have thousands of keywords


def formula_of(source: object) -> str | None:
    """Return the formula in a source such as "header:PARANG", or None for any other kind of source."""
    if not isinstance(source, str):
        return None
    text = source.strip()
    if not text.lower().startswith(PREFIX):
        return None
    return text[len(PREFIX) :].strip()


def _unreadable(formula: str) -> InputError:
    return InputError(
        f"Cannot read angles = {PREFIX + formula!r}. "
        'Join keywords and numbers by +, - and *, as in "header:PARANG + ROTATOR - 0.25".'
    )


def _operand(text: str, formula: str, array: Stored, file: str) -> tuple[float, str]:
    """Return the value of the number or keyword that ``text`` starts with, and the rest of the text.

    Keywords are looked up in the headers of ``array``. The whole ``formula`` and the ``file`` are for messages.
    """
    number = _NUMBER.match(text)
    if number:
        return float(number.group()), text[number.end() :]
    word = _KEYWORD.match(text)
    if not word:
        raise _unreadable(formula)
    # A hyphen is a minus, unless the header has a keyword that contains it. So the longest keyword is tried first.
    pieces = word.group().split("-")
    for n_pieces in range(len(pieces), 0, -1):
        keyword = "-".join(pieces[:n_pieces])
        value = array.number(keyword.upper())
        if value is not None:
            return value, text[len(keyword) :]
    missing = pieces[0]
    known = [name for header in array.headers for name in header]
    hint = did_you_mean(missing, known, 0.7)
    raise InputError(f"{file}: its headers give no number for {missing}.{hint} Correct angles, or leave that file out.")


def evaluate(formula: str, array: Stored, file: str) -> float:
    """Evaluate a sum of products of numbers and of keywords in the headers of ``array``, such as "A - 2 * B".

    The formula is parsed, and never run as code. ``file`` names the array in messages.
    """
    if re.search(r"[^\w\s.+*-]", formula):
        raise _unreadable(formula)
    total = 0.0
    product = 1.0
    rest = formula
    while True:
        # Each pass reads one factor with the signs before it. A minus between two terms is the second one's sign.
        unsigned = rest.lstrip("+- ")
        signs = rest.removesuffix(unsigned)
        value, rest = _operand(unsigned, formula, array, file)
        product *= value * (-1) ** signs.count("-")
        rest = rest.strip()
        if rest.startswith("*"):
            rest = rest.removeprefix("*")
            continue
        total += product
        product = 1.0
        if not rest:
            return total
        if not rest.startswith(("+", "-")):
            raise _unreadable(formula)


def is_named_like_angle(keyword: str) -> bool:
    """Say whether a keyword's name suggests an angle."""
    return bool(_ANGLE_NAME.search(keyword))


def angle_like_keywords(arrays: Sequence[Stored]) -> list[str]:
    """Return the keywords that vary from file to file as an angle could. Those named like one come first."""
    if len(arrays) < 2:
        return []
    step = math.ceil(len(arrays) / _COMPARED_FILES)
    compared = arrays[::step]
    keywords = dict.fromkeys(name for header in arrays[0].headers for name in header)  # each once, in order
    found = []
    for keyword in keywords:
        numbers = [array.number(keyword) for array in compared]
        values = np.array(numbers, dtype=float)  # NaN where a file lacks the keyword
        varies_like_angle = np.ptp(values) > 0 and np.abs(values).max() <= _LARGEST_ANGLE
        if not varies_like_angle:
            continue
        is_counter = all(array.text(keyword).isdigit() for array in compared)
        if is_named_like_angle(keyword) or not (is_counter or _OTHER_NAME.search(keyword)):
            found.append(keyword)
    return sorted(found, key=is_named_like_angle, reverse=True)


def differing_centres(centres: Sequence[Point]) -> Iterator[str]:
    """Yield a warning if the files of one observation put the star at different positions."""
    if not len(centres):
        return
    spread = np.ptp(centres, axis=0).max()  # the larger of those in x and in y
    if spread > _SAME_CENTRE:
        yield (
            f"The star's positions in the headers differ between the files by up to {spread:.2g} px, but one "
            "star_center serves all. Align the frames first."
        )
