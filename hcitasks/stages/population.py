"""This module turns the tables [star] and [planets] into a `Population`, and checks the models where they are used."""

import hashlib
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..errors import InputError, did_you_mean
from ..inputs.models import read_model
from ..inputs.sizes import check_count
from ..planets.passbands import wavelength_ranges
from ..planets.star import Model, Population, Star
from ..types import Array
from .mass_keys import PlanetsTable, StarTable

_NEEDED = {"distance": "in pc", "magnitude": "apparent, in the observation's band", "age": "in Myr"}
_DEFAULT_MASSES = np.geomspace(0.1, 100, 100)  # Jupiters
_DEFAULT_AXES = np.geomspace(0.5, 1000, 100)  # au
#: By how many mag a heavier planet is fainter than a lighter one in a suspect table, and in a faulty one. Burning
#: deuterium gives up to 0.35 in the published ones, and the faults in AMES-Dusty's L' are over 4.
_SUSPECT_REVERSAL, _FAULTY_REVERSAL = 0.4, 2.0
_FAINT = 26.0  # absolute mag; every correct published column has a brighter entry, and NaCo's M' has none below 30
MOST_MAP_CELLS = 50_000_000  # of all maps together; chosen so that they are made in about 2 GB


def missing_star_keys(star: StarTable) -> list[str]:
    """Return the keys of [star] that masses need, and that are not given."""
    return [key for key in _NEEDED if getattr(star, key) is None]


def _star(table: StarTable) -> Star:
    missing = missing_star_keys(table)
    if missing:
        keys = ", ".join(f"{key} ({_NEEDED[key]})" for key in missing)
        raise InputError(f"Masses need the star's {keys}. Give that under [star], or remove [planets].")
    assert table.distance and table.magnitude is not None and table.age
    young, old = table.age_range or (table.age, table.age)
    if not young <= table.age <= old:
        raise InputError(f"age_range must hold the age of {table.age:g} Myr. Give its two ends, the younger first.")
    return Star(table.distance, table.magnitude, (table.age, young, old))


def _model(name: str, path: Path, table: PlanetsTable) -> tuple[Model, list[str]]:
    """Read the band of one model, and return it with the warnings about its table."""
    band = table.band.get(name) if isinstance(table.band, dict) else table.band
    if isinstance(table.band, dict) and band is None:
        raise InputError(f"band has no column for the model {name!r}.{did_you_mean(name, table.band)} Add one.")
    isochrones, column, warnings = read_model(path, band or "")
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return Model(isochrones, column, digest), warnings


def _largest_reversal(model: Model, star: Star, heaviest: float) -> tuple[float, float, float]:
    """Return the most mag by which a planet is fainter than a lighter one, with its mass and its age.

    Only the isochrones next to the star's ages are read, up to the first mass that reaches ``heaviest`` Jupiters.
    """
    table = model.isochrones
    used = {index for age in (*star.ages, *star.likely_ages) for index in table.around(age)}
    reversals = []
    for index in used:
        masses = table.masses[index]
        magnitudes = table.magnitudes[index]
        brightest_so_far = np.minimum.accumulate(magnitudes)
        n_masses = np.searchsorted(masses, heaviest) + 1
        fainter_by = (magnitudes - brightest_so_far)[:n_masses]
        reversals.append((fainter_by.max(), masses[fainter_by.argmax()], table.ages[index]))
    return max(reversals)


def _model_warnings(name: str, model: Model, star: Star, heaviest: float) -> Iterator[str]:
    """Refuse a model that cannot be used for a star, and yield warnings of one that is suspect at its ages."""
    table = model.isochrones
    column = f"The band {model.band!r} of the model {name!r}"
    brightest = min(magnitudes.min() for magnitudes in table.magnitudes)
    if brightest > _FAINT:
        raise InputError(
            f"{column} has no absolute magnitude brighter than {brightest:.0f}, so that column is wrong. "
            "Use a table in which it is right."
        )
    for age in star.ages:
        masses, _ = table.at(age)
        if len(masses) < 2:
            raise InputError(
                f"{column} has no isochrone for {age:g} Myr. Its ages run from {table.ages[0]:.4g} to "
                f"{table.ages[-1]:.4g} Myr, and none is extrapolated. Check the ages, or use another model."
            )
    size, mass, age = _largest_reversal(model, star, heaviest)
    text = f"{column} is {size:.1f} mag fainter at {mass:.3g} Jupiters than at a lower mass, at {age:g} Myr."
    if size > _FAULTY_REVERSAL:
        raise InputError(f"{text} That is a fault of the table. Use another model for so young or old a star.")
    if size > _SUSPECT_REVERSAL:
        yield f"{text} That is more than burning deuterium explains, so compare its masses with another model's."
    beyond = np.mean([not table.around(age) for age in star.likely_ages])
    if beyond:
        yield (
            f"{beyond:.0%} of the star's likely ages lie off the model {name!r}. No planet counts as found at those, "
            "which lowers detection_probability by up to that fraction."
        )


def check_map_size(population: Population, noises: int, sigmas: int) -> None:
    """Refuse maps of the detection probability that are too large, for so many noise models and thresholds."""
    sizes = (len(population.models), noises, sigmas, len(population.masses), len(population.semi_major_axes))
    subject = "The map of {:,} models x {:,} noise x {:,} sigma x {:,} masses x {:,} semi_major_axes".format(*sizes)
    check_count(subject, math.prod(sizes), "cells", MOST_MAP_CELLS, "Give fewer values of one of those keys.")


def band_warnings(population: Population, wavelengths: Array) -> Iterator[str]:
    """Yield a warning for each model whose band is well known, and lies outside an observation's wavelengths in µm."""
    shortest, longest = wavelengths.min(), wavelengths.max()
    for name, model in population.models.items():
        ranges = wavelength_ranges(model.band)
        if ranges and not any(low <= longest and high >= shortest for low, high in ranges):
            start, end = ranges[0]  # a name may stand for several bands, and the message gives the first
            yield (
                f"The band {model.band!r} of the model {name!r} lies at {start:.3g} to {end:.3g} µm, "
                f"and the data at {shortest:.3g} to {longest:.3g} µm. Set band to the one that was observed."
            )


def population_of(star_table: StarTable, table: PlanetsTable) -> tuple[Population, list[str]]:
    """Read the models, and return the population with any warnings."""
    if table.models is None:
        raise InputError(
            "models is missing under [planets]. There is no default: give the table of an evolutionary model."
        )
    star = _star(star_table)
    masses = np.array(table.masses or _DEFAULT_MASSES)
    axes = np.array(table.semi_major_axes or _DEFAULT_AXES)
    models = {}
    warnings = []
    for name, path in table.models.items():
        models[name], table_warnings = _model(name, Path(path), table)
        try:
            warnings += [*table_warnings, *_model_warnings(name, models[name], star, heaviest=masses[-1])]
        except InputError as error:  # how the table was read may be the cause
            raise InputError(" ".join([str(error), *table_warnings])) from None
    return Population(star, models, table.eccentricity, masses, axes), warnings
