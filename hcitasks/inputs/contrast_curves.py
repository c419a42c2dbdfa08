"""This module reads a published contrast curve, from a text file or from a table in memory."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, listing
from ..types import Array
from . import tables
from .headed_table import numbers_in, read_headed_table
from .quantities import MAGNITUDE, SEPARATION, Unit, unit_of_column
from .sizes import check_count

MOST_CURVE_POINTS = 100_000  # a curve with a point for each pixel of a large detector has a twentieth of these
_WHAT = "contrast curve"
_SEPARATION_NAMES = "(angular)?(separation|sep)"
_CONTRAST_NAMES = "contrast|d(elta)?mag"
_FAINTEST_RATIO = 0.2  # a "contrast" that stays below this is no magnitude, since the run file refuses those too
_FAINTEST = 35.0  # mag; an Earth in reflected light has 25
_LARGEST_INNER_EDGE = 20.0  # arcsec; a curve that starts further out has its mas under the heading of arcsec
_SMALLEST_OUTER_EDGE = 0.02  # arcsec; one that ends further in has the opposite fault


class ContrastCurve(NamedTuple):
    """A ContrastCurve holds limits in mag at ascending separations in arcsec, with warnings about its table."""

    separations: Array
    contrasts: Array
    warnings: list[str]


def _separation_column(headings: list[str]) -> int | None:
    """Return the column of the separations. One whose heading states the unit comes first."""
    found = {column: SEPARATION.heading(text, _SEPARATION_NAMES) for column, text in enumerate(headings)}
    named = {column: heading for column, heading in found.items() if heading and not heading.is_logarithm}
    return min(named, key=lambda column: named[column].unit is None, default=None)


def _limit_column(headings: list[str]) -> int | None:
    """Return the column of the contrasts, or else that of the flux ratios."""
    for column, text in enumerate(headings):
        heading = MAGNITUDE.heading(text, _CONTRAST_NAMES)
        if heading and not heading.is_logarithm:
            return column
    return next((column for column, text in enumerate(headings) if _is_flux_ratio(text)), None)


def _is_flux_ratio(heading: str) -> bool:
    return tables.key(heading) in ("flux_ratio", "fluxratio")


def _score(headings: list[str]) -> int:
    """Count how many of the separation and the limit a line of headings names."""
    return (_separation_column(headings) is not None) + (_limit_column(headings) is not None)


def _columns(origin: str, headings: list[str]) -> tuple[int, int]:
    """Return the columns of the separations and of the limits, or refuse a table that lacks one."""
    separation, limit = _separation_column(headings), _limit_column(headings)
    if separation is None or limit is None:
        raise InputError(
            f"{origin}: a {_WHAT} needs the columns separation_arcsec (or separation_mas) and contrast in mag (or "
            f"flux_ratio), but has {', '.join(filter(None, headings)) or 'neither'}. Name them so in its first row."
        )
    return separation, limit


def _magnitudes(origin: str, heading: str, values: Array) -> tuple[Array, list[str]]:
    """Return the limits in mag, with a warning if a column named contrast holds flux ratios."""
    subject = f"{origin}: the column {heading!r}"
    finite = values[np.isfinite(values)]
    median = np.median(finite) if len(finite) else np.nan
    notes = []
    if _is_flux_ratio(heading) or 0 < median < _FAINTEST_RATIO:
        if not median < 1:
            raise InputError(f"{subject} is no planet's flux over its star's. Give that, or a contrast in mag.")
        if not _is_flux_ratio(heading):
            notes.append(f"{subject} was read as flux ratios, since its numbers are not possible in mag.")
        return -2.5 * np.log10(np.where(values > 0, values, np.nan)), notes
    if not 0 < median < _FAINTEST:
        raise InputError(f"{subject} is not possible in mag. Give magnitudes, in which fainter is larger.")
    return values, notes


def _is_plausible(arcsec: Array) -> bool:
    """Say whether separations in arcsec can be those of a contrast curve."""
    return bool(arcsec.min() < _LARGEST_INNER_EDGE and arcsec.max() > _SMALLEST_OUTER_EDGE)


def _curve(origin: str, headings: list[str], unit: Unit | None, read: Callable[[int], Array]) -> ContrastCurve:
    """Check and sort a table's points. ``origin`` names the table in messages.

    ``unit`` is the stated unit of its separations, and ``read`` gives the numbers of the column with an index.
    """
    separation_column, limit_column = _columns(origin, headings)
    subject = f"{origin}: the column {headings[separation_column]!r}"
    if unit is None:
        raise InputError(f"{subject} has no unit. Name it separation_arcsec or separation_mas.")
    separations = read(separation_column)
    check_count(f"{origin}: the {_WHAT}", len(separations), "points", MOST_CURVE_POINTS, "Keep fewer rows.")
    if not len(separations) or not (np.isfinite(separations) & (separations >= 0)).all():
        raise InputError(f"{subject} needs a number from 0 in each row. Correct or remove those that have none.")
    unit = unit_of_column(SEPARATION, separations, unit, subject, _is_plausible)
    separations = separations * unit.size
    contrasts, notes = _magnitudes(origin, headings[limit_column], read(limit_column))
    has_limit = (contrasts > 0) & (contrasts < _FAINTEST)
    if not has_limit.all():
        notes.append(
            f"{origin}: there is no limit at {listing(separations[~has_limit])} arcsec, so those were left out."
        )
    separations, contrasts = np.unique([separations[has_limit], contrasts[has_limit]], axis=1)  # sorted, no repeats
    if (np.diff(separations) == 0).any():
        raise InputError(f"{origin}: a separation has two limits. Give one curve at a time.")
    if len(separations) < 2:
        raise InputError(f"{origin}: a {_WHAT} needs limits at two or more separations. Give the whole curve.")
    return ContrastCurve(separations, contrasts, notes)


def _unit_in_heading(heading: str) -> Unit | None:
    found = SEPARATION.heading(heading, _SEPARATION_NAMES)
    return found.unit if found else None


def curve_of_file(path: Path) -> ContrastCurve:
    """Read a contrast curve from a text table."""
    table = read_headed_table(path, _WHAT, _score)
    column, _ = _columns(str(path), table.headings)
    rows, unread = table.fitting_rows()
    if unread:
        raise InputError(f"{path}, line {listing(unread)}: the values do not fit the headings. Correct those rows.")
    tables.check_marks(path, rows)
    unit = table.stated_unit(column, SEPARATION, _unit_in_heading(table.headings[column]))
    return _curve(str(path), table.headings, unit, lambda index: numbers_in(rows, index))


def curve_of_columns(columns: Mapping[str, Any]) -> ContrastCurve:
    """Read a contrast curve from columns by name, as a DataFrame, an astropy Table or a dict holds them."""
    origin = "The table"
    names = list(columns.keys())
    headings = [str(name) for name in names]
    separation_column, limit_column = _columns(origin, headings)
    separations = columns[names[separation_column]]
    if np.ndim(separations) != 1 or np.shape(separations) != np.shape(columns[names[limit_column]]):
        raise InputError(f"{origin}: its columns have to be lists of one length. Give one curve at a time.")

    def read(column: int) -> Array:
        given = columns[names[column]]
        try:
            return np.where(np.ma.getmaskarray(given), np.nan, np.asarray(given, float))
        except (TypeError, ValueError):
            raise InputError(f"{origin}: the column {headings[column]!r} holds text. Give plain numbers.") from None

    own_unit = SEPARATION.unit_named(str(getattr(separations, "unit", "")))
    return _curve(origin, headings, own_unit or _unit_in_heading(headings[separation_column]), read)
