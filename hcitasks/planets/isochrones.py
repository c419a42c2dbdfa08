"""This module converts between a planet's mass and its absolute magnitude, by an evolutionary model.

Masses are in Jupiters and ages in Myr. Magnitudes are linear in the logarithms of both, and are never extrapolated.
"""

from dataclasses import dataclass

import numpy as np

from ..types import Array

#: The outcomes of converting a magnitude to a mass, as results name it. The codes below are the indices.
STATUSES = np.array(["found", "above_table", "below_table", "no_limit"])
FOUND, ABOVE, BELOW, NO_LIMIT = range(4)

_AGE_TOLERANCE = 1e-9  # relative; an age that differs from the table's only by rounding counts as equal


@dataclass(frozen=True)
class Isochrones:
    """Isochrones hold one band of a model: for each of some ascending ages, magnitudes at its own ascending masses."""

    ages: Array
    masses: tuple[Array, ...]
    magnitudes: tuple[Array, ...]

    @classmethod
    def of_rows(cls, ages: Array, masses: Array, magnitudes: Array) -> "Isochrones":
        """Sort a table's rows by age and mass, leaving out those without a magnitude."""
        table = np.column_stack([ages, masses, magnitudes])[np.isfinite(magnitudes)]
        sorted_ages, sorted_masses, sorted_magnitudes = np.unique(table, axis=0).T
        distinct_ages, starts = np.unique(sorted_ages, return_index=True)
        cuts = starts[1:]
        return cls(distinct_ages, tuple(np.split(sorted_masses, cuts)), tuple(np.split(sorted_magnitudes, cuts)))

    def around(self, age: float) -> dict[int, float]:
        """Return the index and weight of each isochrone that an age is interpolated from. Off the table it is empty."""
        if not self.ages.min() * (1 - _AGE_TOLERANCE) <= age <= self.ages.max() * (1 + _AGE_TOLERANCE):
            return {}
        position = float(np.interp(np.log(age), np.log(self.ages), np.arange(len(self.ages))))
        position = round(position, 9)  # so that an age of the table uses its own isochrone alone
        younger = int(position)
        fraction = position % 1
        if not fraction:
            return {younger: 1.0}
        return {younger: 1 - fraction, younger + 1: fraction}

    def magnitude(self, masses: Array, age: float) -> Array:
        """Return the absolute magnitudes of some masses at an age, which are NaN off the table."""
        weighted = []
        for i, weight in self.around(age).items():
            on_isochrone = np.interp(np.log(masses), np.log(self.masses[i]), self.magnitudes[i], np.nan, np.nan)
            weighted.append(weight * on_isochrone)
        if not weighted:
            return np.full(np.shape(masses), np.nan)
        return np.sum(weighted, axis=0)

    def at(self, age: float) -> tuple[Array, Array]:
        """Return the isochrone of an age: the masses of the tabulated ones on either side, and their magnitudes."""
        neighbours = [self.masses[i] for i in self.around(age)]
        masses = np.unique(np.concatenate(neighbours)) if neighbours else np.empty(0)
        magnitudes = self.magnitude(masses, age)
        is_known = np.isfinite(magnitudes)
        return masses[is_known], magnitudes[is_known]

    def mass(self, magnitudes: Array, age: float) -> tuple[Array, Array]:
        """Return the masses that have some absolute magnitudes, which are NaN off the table, and their status codes.

        Burning deuterium gives a magnitude up to three masses. This is the highest, so all heavier ones are brighter.
        """
        table_masses, table_magnitudes = self.at(age)
        # The mass lies between the heaviest row that is at least as faint, and the next row.
        is_as_faint = table_magnitudes >= magnitudes[..., None]
        row = np.where(is_as_faint, np.arange(len(table_masses)), -1).max(axis=-1)
        is_fainter_than_all = row < 0
        is_brighter_than_heaviest = magnitudes < table_magnitudes[-1]
        status = np.select(
            [np.isnan(magnitudes), is_fainter_than_all, is_brighter_than_heaviest], [NO_LIMIT, BELOW, ABOVE], FOUND
        )
        row = row.clip(0, len(table_masses) - 2)
        with np.errstate(all="ignore"):  # values off the table may overflow, and are not used
            fraction = (magnitudes - table_magnitudes[row]) / (table_magnitudes[row + 1] - table_magnitudes[row])
            fraction = np.nan_to_num(fraction, nan=1)  # of two rows with the same magnitude, take the heavier
            masses = table_masses[row] * (table_masses[row + 1] / table_masses[row]) ** fraction
        return np.where(status == FOUND, masses, np.nan), status
