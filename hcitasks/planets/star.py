"""This module describes a star and the planets that it might have, and converts between their masses and contrasts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..types import Array
from .isochrones import Isochrones

_AGES = 32  # quantiles of the age that a map is averaged over; the outermost lie 2.15 sigma out


@dataclass(frozen=True)
class Star:
    """A Star holds what is needed to convert a contrast to an absolute magnitude, and that to a mass."""

    distance: float  # pc
    magnitude: float  # apparent, in the observation's band
    ages: tuple[float, float, float]  # Myr: the age, and its 16th and 84th percentiles

    @property
    def absolute_magnitude(self) -> float:
        return self.magnitude - 5 * math.log10(self.distance / 10)

    @property
    def likely_ages(self) -> Array:
        """Return equally likely ages, from a distribution that is normal in log age on each side of the median."""
        age, young, old = self.ages
        quantiles = (np.arange(_AGES) + 0.5) / _AGES
        sigmas = special.ndtri(quantiles) if young < old else np.zeros(1)
        factor_per_sigma = np.where(sigmas < 0, age / young, old / age)
        return age * factor_per_sigma**sigmas


class Model(NamedTuple):
    """A Model is one band of an evolutionary model, with where it was read from."""

    isochrones: Isochrones
    band: str
    digest: str  # SHA-256 of its file


@dataclass(frozen=True)
class Population:
    """A Population is the planets that a star might have: their models, masses in Jupiters, and orbits in au."""

    star: Star
    models: Mapping[str, Model]  # by name
    eccentricity: str  # the name of a prior in `orbits.ECCENTRICITIES`
    masses: Array
    semi_major_axes: Array

    def masses_of(self, contrasts: Array) -> tuple[Array, Array]:
        """Return the masses and status codes (age, model, ...) of some contrasts, for each of the star's `ages`."""
        magnitudes = self.star.absolute_magnitude + np.asarray(contrasts)
        shape = (len(self.star.ages), len(self.models), *magnitudes.shape)
        masses = np.empty(shape)
        statuses = np.empty(shape, int)
        for i, age in enumerate(self.star.ages):
            for j, model in enumerate(self.models.values()):
                masses[i, j], statuses[i, j] = model.isochrones.mass(magnitudes, age)
        return masses, statuses

    def contrasts(self) -> Array:
        """Return the contrast (model, likely age, mass) of each planet.

        A planet above a model's table counts as its heaviest. One below it, or at an age off the table, is NaN.
        """
        ages = self.star.likely_ages
        magnitudes = np.full((len(self.models), len(ages), len(self.masses)), np.nan)
        for i, model in enumerate(self.models.values()):
            for j, age in enumerate(ages):
                table_masses, table_magnitudes = model.isochrones.at(age)
                if len(table_masses):
                    log_masses = np.log(self.masses)
                    magnitudes[i, j] = np.interp(log_masses, np.log(table_masses), table_magnitudes, left=np.nan)
        return magnitudes - self.star.absolute_magnitude

    def mass_ranges(self) -> Array:
        """Return the lightest and the heaviest mass (end, model) of each table, at the star's age."""
        age, _, _ = self.star.ages
        lightest = []
        heaviest = []
        for model in self.models.values():
            masses, _ = model.isochrones.at(age)
            lightest.append(masses.min())
            heaviest.append(masses.max())
        return np.array([lightest, heaviest])
