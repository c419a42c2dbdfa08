"""This module reads one band of an evolutionary model. It converts the units, and drops placeholders and bad rows."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError, did_you_mean, listing
from ..planets.isochrones import Isochrones
from ..types import Array
from .instruments.jwst import check_band_not_attenuated
from .model_formats import Axis, ModelTable, read_model_table
from .quantities import AGE, MASS, Quantity, conversion_notes, possible_units, unit_of_column

#: Tables write these for "no value", and also numbers of `_NO_MAGNITUDE` or more in size, such as 99.99 and -999.
_PLACEHOLDERS = (0, -9, -9.9, -9.99, -9.999, -9.9999)
_NO_MAGNITUDE = 90  # the faintest real entry of the published tables is 68
_ROWS_PER_BAD_ROW = 20  # a table with more bad rows than one in so many is refused, since it was probably misread
_OUTLIER = 2.0  # mag from both neighbours in mass; burning deuterium gives up to 0.35 in the published tables
#: In the published tables, no body below 5 Jupiters is brighter than 8 mag, and none above 150 is fainter than 15.
_PLANET = 5  # Jupiters
_BRIGHTEST_PLANET = 7  # mag
_STAR = 150  # Jupiters
_FAINTEST_STAR = 17  # mag
#: The masses of giant planets and brown dwarfs, in Jupiters, with a wide margin.
_LIGHTEST_GIANT = 0.2
_HEAVIEST_DWARF = 200


class ModelBand(NamedTuple):
    """A ModelBand is one band of a model, with its name as the table spells it, and warnings about the table."""

    isochrones: Isochrones
    band: str
    warnings: list[str]


def _spelling(band: str) -> str:
    return re.sub("[\u2019\u2032]", "'", band.strip())  # word processors change a prime


def _band_index(path: Path, bands: list[str], band: str) -> int:
    """Return the column of a band. Its case counts only if two names differ in nothing else."""
    wanted = _spelling(band)
    found = [index for index, name in enumerate(bands) if _spelling(name) == wanted]
    if not found:
        found = [index for index, name in enumerate(bands) if _spelling(name).lower() == wanted.lower()]
    if len(found) == 1:
        return found[0]
    problem = f"no band {band!r}.{did_you_mean(band, bands)}"
    if found:
        problem = f"{len(found)} columns for band {band!r}."
    raise InputError(f"{path} has {problem} Set band under [planets] to one of: {', '.join(bands)}.")


def _is_placeholder(magnitudes: Array) -> Array:
    """Say which magnitudes stand for "no value". So does any negative number that comes three times or more."""
    finite = np.isfinite(magnitudes)
    negative, repeats = np.unique(magnitudes[finite & (magnitudes < 0)], return_counts=True)
    is_listed = np.isin(magnitudes, [*_PLACEHOLDERS, *negative[repeats >= 3]])
    return finite & (is_listed | (np.abs(magnitudes) >= _NO_MAGNITUDE))


def _are_ages_of_a_model(ages: Array) -> bool:
    """Say whether some ages in Myr span more than 1 Myr. A single isochrone has to be at least that old."""
    span = np.ptp(ages)
    if span == 0:
        return bool(ages[0] >= 1)
    return bool(span > 1)


def _are_masses_of_a_model(masses: Array) -> bool:
    """Say whether some masses in Jupiters reach into those of giant planets and brown dwarfs."""
    return bool(masses.max() > _LIGHTEST_GIANT and masses.min() < _HEAVIEST_DWARF)


def _suit_magnitudes(magnitudes: Array, masses: Array) -> bool:
    """Say whether bodies of these masses in Jupiters can have these absolute magnitudes."""
    is_too_bright = (masses < _PLANET) & (magnitudes < _BRIGHTEST_PLANET)
    is_too_faint = (masses > _STAR) & (magnitudes > _FAINTEST_STAR)
    return _are_masses_of_a_model(masses) and not (is_too_bright | is_too_faint).any()


def _converted(
    path: Path, axis: Axis, quantity: Quantity, rows: Array, is_plausible: Callable[[Array], bool]
) -> tuple[Array, list[str]]:
    """Return all rows' ages or masses in the package's unit, with warnings.

    Only the rows of the mask ``rows`` decide the unit. ``is_plausible`` tests their values in the package's unit.
    """
    if not axis.heading:
        assert axis.unit
        return axis.values * axis.unit.size, []
    subject = f"{path}: the column {axis.heading!r}"
    values = axis.values[rows]
    unit = unit_of_column(quantity, values, axis.unit, subject, is_plausible)
    notes = conversion_notes(quantity, unit, axis.unit, subject)
    possible = [each for each in possible_units(quantity, values, axis.unit) if is_plausible(values * each.size)]
    if len(possible) > 1:
        ambiguity = f"{subject} has no unit, and may be in {' or '.join(each.name for each in possible)}."
        remedy = "State its unit in brackets in the heading."
        if quantity is AGE and values.min() < 1:  # such a table is rare in Myr, and common in Gyr
            raise InputError(f"{ambiguity} {remedy}")
        notes.append(f"{ambiguity} It was read in {unit.name}. {remedy}")
    return axis.values * unit.size, notes


def _ages_and_masses(path: Path, table: ModelTable, magnitudes: Array, rows: Array) -> tuple[Array, Array, list[str]]:
    """Return the ages in Myr and the masses in Jupiters, with warnings about their units."""
    ages, age_notes = _converted(path, table.ages, AGE, rows, _are_ages_of_a_model)
    is_plausible: Callable[[Array], bool] = _are_masses_of_a_model
    # The magnitudes decide between units that the masses alone allow, as for 0.01 to 1.4 Jupiters or Suns.
    suit_magnitudes = partial(_suit_magnitudes, magnitudes[rows])
    values = table.masses.values[rows]
    if any(suit_magnitudes(values * unit.size) for unit in possible_units(MASS, values, table.masses.unit)):
        is_plausible = suit_magnitudes
    masses, mass_notes = _converted(path, table.masses, MASS, rows, is_plausible)
    return ages.round(9), masses, age_notes + mass_notes


def _inconsistent(ages: Array, masses: Array, magnitudes: Array) -> tuple[Array, Array]:
    """Say which rows give their age and mass a second magnitude, and which lie far from both neighbours in mass.

    The arguments and both masks have a value for each row of the table. The rows are compared in order of age, and
    then of mass.
    """
    order = np.lexsort((masses, ages))
    same_age = np.diff(ages[order]) == 0
    step = np.where(same_age, np.diff(magnitudes[order]), np.nan)  # in mag, to the next row of the isochrone
    contradicts_next = same_age & (np.diff(masses[order]) == 0) & (step != 0)
    is_double = np.append(contradicts_next, False) | np.append(False, contradicts_next)
    # A heavier planet is brighter. So a row is out of line if the magnitude rises on one side of it and falls back on
    # the other, or if it rises at an end of the isochrone.
    before = np.append(np.nan, step)
    after = np.append(step, np.nan)
    smaller_step = np.minimum(np.abs(before), np.abs(after))
    neighbours_agree = np.abs(before + after) < smaller_step
    is_spike = (before * after < 0) & (smaller_step > _OUTLIER) & neighbours_agree
    beside_spike = np.roll(is_spike, 1) | np.roll(is_spike, -1)
    is_bad_first = np.isnan(before) & (after > _OUTLIER)
    is_bad_last = np.isnan(after) & (before > _OUTLIER)
    is_bad_end = (is_bad_first | is_bad_last) & ~beside_spike  # beside a spike, the step is that row's fault
    is_outlier = is_spike | is_bad_end
    table_order = np.argsort(order)
    return is_double[table_order], is_outlier[table_order]


def _bad_row_notes(path: Path, table: ModelTable, faults: dict[str, Array], most: int) -> list[str]:
    """Return a warning for each kind of bad row, or refuse a table that has more than ``most`` of one kind.

    ``faults`` maps the description of each kind to a mask of the rows that have it.
    """
    numbers = np.arange(1, len(table.ages.values) + 1) if table.lines is None else table.lines
    where = "row" if table.lines is None else "line"
    found = {"the values do not fit the headings": table.unread_lines}
    found |= {fault: numbers[is_bad].tolist() for fault, is_bad in faults.items()}
    notes = []
    for fault, lines in found.items():
        text = f"{path}, {where} {listing(lines)}: {fault}."
        if len(lines) > most:
            raise InputError(f"{text} Correct those rows, or fetch the table again.")
        if lines:
            notes.append(f"{text} {len(lines)} row(s) were left out.")
    return notes


def read_model(path: Path, band: str) -> ModelBand:
    """Read one band of an evolutionary model, with ages in Myr and masses in Jupiters."""
    table = read_model_table(path)
    index = _band_index(path, table.bands, band)
    band = table.bands[index]
    check_band_not_attenuated(path, band, table.bands, table.magnitudes)
    magnitudes = table.magnitudes(index)
    is_placeholder = _is_placeholder(magnitudes)
    has_magnitude = np.isfinite(magnitudes) & ~is_placeholder
    is_positive = (table.ages.values > 0) & (table.masses.values > 0)
    good = has_magnitude & is_positive
    faults = {
        f"the magnitude in {band} is not a number": np.isinf(magnitudes),
        "there is no positive age and mass": has_magnitude & ~is_positive,
    }
    most = max(len(magnitudes) // _ROWS_PER_BAD_ROW, 2)  # two, since both rows of a contradiction go
    if good.sum() < 2:
        problem = f"{path}: {band!r} needs two or more magnitudes, each with a positive age and mass."
        raise InputError(" ".join([*_bad_row_notes(path, table, faults, most), problem, "Check the table."]))

    ages, masses, notes = _ages_and_masses(path, table, magnitudes, good)
    is_impossible = good & ~(AGE.is_possible(ages) & MASS.is_possible(masses))
    good &= ~is_impossible
    is_double = np.zeros(len(good), bool)
    is_outlier = np.zeros(len(good), bool)
    is_double[good], is_outlier[good] = _inconsistent(ages[good], masses[good], magnitudes[good])
    is_outlier &= ~is_double
    if is_outlier.sum() > most:  # that is the model's own shape, which is checked at the star's ages
        is_outlier[:] = False
    good &= ~is_double & ~is_outlier
    faults["the age or the mass is not possible"] = is_impossible
    faults[f"one age and mass have two magnitudes in {band}"] = is_double
    faults[f"the magnitude in {band} is over {_OUTLIER:g} mag out of line"] = is_outlier
    notes += _bad_row_notes(path, table, faults, most)
    if is_placeholder.any():
        values = listing(np.unique(magnitudes[is_placeholder]))
        notes.append(f"{path}: {is_placeholder.sum():,} row(s) have {values} in {band}, which was read as no value.")
    if good.sum() < 2:
        raise InputError(" ".join([*notes, "Too few rows are left. Check the table."]))
    return ModelBand(Isochrones.of_rows(ages[good], masses[good], magnitudes[good]), band, notes)
