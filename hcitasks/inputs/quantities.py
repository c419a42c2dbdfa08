"""This module finds the unit of a table's column, and checks it against what is physically possible.

Model tables, manifests and contrast curves all use it. A unit is stated in a heading, as in "distance (kpc)", or in a
row of units. A column without one has the package's unit if its numbers are possible in that, and otherwise the only
unit in which they are.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..types import Array

#: One in so many values at each end of a column may be a typing error, and does not decide the column's unit.
_VALUES_PER_OUTLIER = 50
_FEWEST_WITH_OUTLIER = 10  # values; in a shorter column, all of them decide


def _letters(text: str) -> str:
    """Reduce a heading or a unit to its lower-case letters and digits: "Age [Gyr]" becomes "agegyr"."""
    text = text.lower().replace("\u2299", "sun").replace("\u2609", "sun").replace("\u2295", "earth")
    text = text.replace("°", "deg")
    return re.sub(r"[\W_]", "", text)


@dataclass(frozen=True)
class Unit:
    """A Unit has a name for messages, a pattern for its spellings without punctuation, and a size."""

    name: str
    spellings: str
    size: float = 1.0  # in the package's unit of its quantity
    is_inferred: bool = True  # whether numbers without a unit may be taken to be in this one


@dataclass(frozen=True)
class Heading:
    """A Heading is what a column's name says besides its quantity."""

    unit: Unit | None = None
    is_logarithm: bool = False


@dataclass(frozen=True)
class Quantity:
    """A Quantity is what a column holds. Its ranges are in the first of its ``units``, which is the package's."""

    units: tuple[Unit, ...]
    #: Numbers with a stated unit have to lie in this range.
    possible: tuple[float, float] = (-math.inf, math.inf)
    #: Numbers without a stated unit have to lie in this narrower one.
    usual: tuple[float, float] = (-math.inf, math.inf)

    @property
    def package_unit(self) -> Unit:
        return self.units[0]

    def unit_named(self, text: str) -> Unit | None:
        """Return the unit that a text such as "(Gyr)" names, or None if it is no unit of this quantity."""
        return next((unit for unit in self.units if re.fullmatch(unit.spellings, _letters(text))), None)

    def heading(self, text: str, names: str) -> Heading | None:
        """Read a heading that is one of the ``names`` (a pattern), perhaps with a unit or "log". Else return None."""
        letters = _letters(text)
        for unit in (None, *self.units):
            spellings = f"(in)?({unit.spellings})" if unit else ""
            match = re.fullmatch(f"(log10|log|lg)?({names}){spellings}", letters)
            if match:
                return Heading(unit, is_logarithm=bool(match[1]))
        return None

    def is_possible(self, values: Array) -> Array:
        """Say which values, in the package's unit, are physically possible."""
        low, high = self.possible
        return (values >= low) & (values <= high)


# The ages run from the first of the MIST tracks to a little more than the last. The Universe is 13,800 Myr old.
AGE = Quantity(
    units=(
        Unit("Myr", "myrs?|ma|megayears?|millionyears"),
        Unit("Gyr", "gyrs?|ga|gigayears?|billionyears", 1e3),
        Unit("yr", "yrs?|years?", 1e-6),
    ),
    possible=(0.09, 21_000),
    usual=(0.4, 15_000),
)
# The masses are those of IAU 2015 Resolution B3. Published tables run from 5 Earths (BEX) to 1.4 Suns (PHOENIX).
JUPITERS = Unit("Jupiter masses", "m?jup(iters?)?(mass(es)?)?|mj")
SUNS = Unit("solar masses", "m?(suns?|sol(ar)?)(mass(es)?)?|ms|mo|modot", 1047.57)
EARTHS = Unit("Earth masses", "m?earths?(mass(es)?)?|me", 1 / 317.83)
MASS = Quantity(units=(JUPITERS, SUNS, EARTHS), possible=(1e-3, 4e5), usual=(0.01, 3000))
# The nearest star is 1.3 pc away, and the Galaxy's centre 8,200 pc.
DISTANCE = Quantity(
    units=(
        Unit("pc", "pc|parsecs?"),
        Unit("kpc", "kpc", 1e3),
        Unit("light years", "lyr?|lightyears?", 0.306601, is_inferred=False),
    ),
    possible=(1, 10_000),
    usual=(1, 10_000),
)
PARALLAX = Quantity(
    units=(Unit("mas", "mas|milliarcsec(onds?)?"), Unit("arcsec", "arcsec(onds?|s)?|as", 1e3)),
    possible=(0.1, 1000),
    usual=(0.8, 1000),
)
MAGNITUDE = Quantity(units=(Unit("mag", "(vega)?mags?|vega|magnitudes?"),))
_ARCSEC = Unit("arcsec", "(arcsec(onds?|s)?|as)((per)?(px|pix(el)?))?")
_MAS = Unit("mas", "mas((per)?(px|pix(el)?))?", 1e-3)
# No imager has pixels finer than the ELT's 1.5 mas, or a field of view wider than a few arcmin.
PIXEL_SCALE = Quantity(
    units=(_ARCSEC, _MAS, Unit("degrees", "deg(rees?)?((per)?(px|pix(el)?))?", 3600)),
    possible=(1e-4, 2),
    usual=(1e-4, 2),
)
SEPARATION = Quantity(units=(_ARCSEC, _MAS), possible=(0, 300))
ANGLE = Quantity(units=(Unit("degrees", "deg(rees?)?"), Unit("radians", "rad(ians?)?", 180 / math.pi)))
EXPOSURE = Quantity(units=(Unit("s", "s|sec(onds?)?"), Unit("ms", "ms|msec", 1e-3), Unit("minutes", "min(utes?)?", 60)))


def names_a_unit(text: str) -> bool:
    """Say whether a text is a unit of any of this module's quantities."""
    quantities = (AGE, MASS, DISTANCE, PARALLAX, MAGNITUDE, PIXEL_SCALE, ANGLE, EXPOSURE)
    return any(quantity.unit_named(text) for quantity in quantities)


def _without_outliers(values: Array) -> Array:
    """Return a column's finite values in order, less the few at each end that may be typing errors."""
    ordered = np.sort(values[np.isfinite(values)])
    if len(ordered) < _FEWEST_WITH_OUTLIER:
        return ordered
    cut = max(len(ordered) // _VALUES_PER_OUTLIER, 1)
    return ordered[cut:-cut]


def possible_units(quantity: Quantity, values: Array, stated: Unit | None) -> list[Unit]:
    """Return the units in which a column's numbers are possible. With a ``stated`` unit, no other is tried."""
    bulk = _without_outliers(values)
    low, high = quantity.possible if stated else quantity.usual
    tried = [stated] if stated else [unit for unit in quantity.units if unit.is_inferred]
    possible = []
    for unit in tried:
        converted = bulk * unit.size
        if np.all((converted >= low) & (converted <= high)):
            possible.append(unit)
    return possible


def unit_of_column(
    quantity: Quantity,
    values: Array,
    stated: Unit | None,
    subject: str,
    is_plausible: Callable[[Array], bool] = lambda converted: True,
) -> Unit:
    """Return the unit of a column's numbers, or raise an `InputError` that says how to state it.

    ``subject`` names the column in messages. ``is_plausible`` is a further test of the numbers in the package's unit.
    """
    own = quantity.package_unit
    units = [unit for unit in possible_units(quantity, values, stated) if is_plausible(values * unit.size)]
    if own in units:
        return own
    if len(units) == 1:
        return units[0]
    finite = values[np.isfinite(values)]
    numbers = f"{subject} runs from {finite.min():.4g} to {finite.max():.4g}"
    remedy = f"Check the numbers, and state their unit in brackets in the heading: {list_of_units(quantity)}."
    if stated:
        raise InputError(f"{numbers}, which is not possible in {stated.name}. {remedy}")
    if units:
        raise InputError(f"{numbers}, which may be in {' or '.join(unit.name for unit in units)}. {remedy}")
    raise InputError(f"{numbers}, which is not possible in {own.name}. {remedy}")


def list_of_units(quantity: Quantity) -> str:
    """Return a quantity's units as text for a message."""
    return ", ".join(unit.name for unit in quantity.units)


def conversion_notes(quantity: Quantity, unit: Unit, stated: Unit | None, subject: str) -> list[str]:
    """Return the warning that a column was converted from ``unit``, or none if that is the package's."""
    own = quantity.package_unit
    if unit == own:
        return []
    if stated:
        return [f"{subject} is in {unit.name}, and was converted to {own.name}."]
    return [f"{subject} has no unit. It was read in {unit.name}, since its numbers are possible in no other."]
