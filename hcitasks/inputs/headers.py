"""What FITS headers tell: angles by a formula, the star's centre, the size of a pixel and the wavelengths."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from ..errors import InputError, did_you_mean
from ..types import Point
from .stored import Stored

PREFIX = "header:"

#: Per instrument: its angle, and whether that has our sign. JWST's is the position angle of the frames' +y axis.
INSTRUMENTS = {
    "JWST": ("ROLL_REF - V3I_YANG * VPARITY", True),
    "Keck/NIRC2": ("PARANG + ROTPOSN - INSTANGL", False),
    "Roman": ("NORTHANG", False),
    "VAMPIRES": ("DEROTANG", False),
    "LMIRCam": ("LBT_PARA", False),
    "GPI": ("AVPARANG - 66.5", False),
    "CHARIS": ("PARANG + 113.5", False),
    "plain files": ("PARANG", False),
}

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)(e[-+]?\d+)?(?=\s*([-+*]|$))", re.IGNORECASE)
_KEYWORD = re.compile(r"[\w.]+(?:(?: +|-)[\w.]+)*")  # it may hold hyphens, and spaces if it is hierarchical


def formula_of(source: object) -> str | None:
    """The formula of "header:PARANG", and None for any other source."""
    if isinstance(source, str) and source.strip().lower().startswith(PREFIX):
        return source.strip()[len(PREFIX) :].strip()
    return None


def number_in(array: Stored, keyword: str) -> float | None:
    """None if the keyword is missing, or is no finite number. Some instruments write numbers as text."""
    try:
        value = float(str(array.keyword(keyword)))
    except Exception:  # astropy raises its own kind for a card that it cannot parse
        return None
    return value if math.isfinite(value) else None


def _unreadable(formula: str) -> InputError:
    return InputError(
        f"Cannot read angles = {PREFIX + formula!r}. "
        'Join keywords and numbers by +, - and *, as in "header:PARANG + ROTPOSN - 0.262".'
    )


def _operand(text: str, formula: str, array: Stored, file: str) -> tuple[float, str]:
    """The value that ``text`` starts with, and the rest. A hyphen is a minus, unless a keyword has it."""
    if number := _NUMBER.match(text):
        return float(number[0]), text[number.end() :]
    if not (word := _KEYWORD.match(text)):
        raise _unreadable(formula)
    pieces = word[0].split("-")
    for keyword in ("-".join(pieces[:count]) for count in range(len(pieces), 0, -1)):
        if (value := number_in(array, keyword.upper())) is not None:
            return value, text[len(keyword) :]
    known = [name for header in array.headers for name in header]
    hint = did_you_mean(pieces[0], map(str.lower, known), 0.7).upper().replace("DID YOU MEAN", "Did you mean")
    raise InputError(f"{file}: its headers give no number for {pieces[0]}.{hint} Mend angles, or leave that file out.")


def evaluate(formula: str, array: Stored, file: str) -> float:
    """A sum of products of keywords and numbers. It is parsed, and never run as code."""
    if re.search(r"[^\w\s.+*-]", formula):
        raise _unreadable(formula)
    total = 0.0
    term = 1.0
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


def holds_still(array: Stored) -> bool:
    """Whether the telescope is one in space, whose field does not turn within a file."""
    named = str(array.keyword("TELESCOP")).strip().upper() in ("JWST", "HST", "ROMAN")
    return named or any(array.keyword(name) is not None for name in ("ROLL_REF", "NORTHANG"))


def instrument_of(array: Stored) -> str | None:
    """The first of `INSTRUMENTS` whose keywords are all there."""
    for name, (formula, _) in INSTRUMENTS.items():
        keywords = re.findall(r"[A-Z]\w*", formula) + ["DLOGLAM"] * (name == "CHARIS")
        if all(number_in(array, keyword) is not None for keyword in keywords):
            return name
    return None


def proposed_formula(array: Stored, instrument: str) -> str:
    """NIRC2's narrow camera has been turned a little since its service of April 2015."""
    narrow = instrument == "Keck/NIRC2" and str(array.keyword("CAMNAME")).strip().lower() == "narrow"
    return INSTRUMENTS[instrument][0] + " - 0.262" * (narrow and str(array.keyword("DATE-OBS") or "") >= "2015-04-13")


def stated_centre(array: Stored) -> Point | None:
    """Zero-based, from spaceKLIP's keywords, which count from 1."""
    x, y = (number_in(array, keyword) for keyword in ("STARCENX", "STARCENY"))
    return None if x is None or y is None else (round(x - 1, 9), round(y - 1, 9))


def stated_pixel_scale(array: Stored) -> float | None:
    """In arcsec, from JWST's area of a pixel or PynPoint's attribute."""
    area = number_in(array, "PIXAR_A2")
    return round(math.sqrt(area), 6) if area and area > 0 else number_in(array, "PIXSCALE")


def stated_wavelengths(array: Stored) -> list[float] | None:
    """In micrometres, of a cube (channel, y, x) from GPI or CHARIS."""
    channels, instrument = np.arange(array.shape[0]), instrument_of(array)
    keywords = {"GPI": ("CRVAL3", "CD3_3"), "CHARIS": ("LAM_MIN", "DLOGLAM")}.get(instrument or "", ("", ""))
    first, step = (number_in(array, keyword) if keyword else None for keyword in keywords)
    if len(array.shape) != 3 or not first or not step:
        return None
    if instrument == "CHARIS":
        return (first / 1000 * np.exp(step * channels)).round(6).tolist()
    return (first + step * (channels + 1 - (number_in(array, "CRPIX3") or 1))).round(6).tolist()


def differing_centres(centres: Sequence[Point]) -> Iterator[str]:
    """A warning if the files of one observation put the star at different places."""
    if len(centres) and (spread := np.ptp(centres, axis=0).max()) > 0.02:
        yield (
            f"STARCENX and STARCENY differ between the files by up to {spread:.2g} px, but one star_center serves all. "
            "Align the frames first."
        )
