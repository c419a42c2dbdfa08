"""A `Star` turns contrasts into absolute magnitudes, and a `Population` says which planets are asked about."""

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
        sigmas = special.ndtri((np.arange(_AGES) + 0.5) / _AGES) if young < old else np.zeros(1)
        return age * np.where(sigmas < 0, age / young, old / age) ** sigmas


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
    eccentricity: str
    masses: Array
    semi_major_axes: Array

    def masses_of(self, contrasts: Array) -> tuple[Array, Array]:
        """Return the masses and status codes (age, model, ...) of some contrasts, for each of the star's `ages`."""
        magnitudes = self.star.absolute_magnitude + np.asarray(contrasts)
        pairs = [[model.isochrones.mass(magnitudes, age) for model in self.models.values()] for age in self.star.ages]
        return np.array([[mass for mass, _ in row] for row in pairs]), np.array([[s for _, s in row] for row in pairs])

    def contrasts(self) -> Array:
        """Return the contrast (model, likely age, mass) of each planet.

        A planet above a model's table counts as its heaviest. One below it, or at an age off the table, is NaN.
        """
        ages = self.star.likely_ages
        magnitudes = np.full((len(self.models), len(ages), len(self.masses)), np.nan)
        for row, model in zip(magnitudes, self.models.values(), strict=True):
            for i, age in enumerate(ages):
                masses, known = model.isochrones.at(age)
                if len(masses):
                    row[i] = np.interp(np.log(self.masses), np.log(masses), known, left=np.nan)
        return magnitudes - self.star.absolute_magnitude

    def mass_ranges(self) -> Array:
        """Return the lightest and the heaviest mass (end, model) of each table, at the star's age."""
        tables = [model.isochrones.at(self.star.ages[0])[0] for model in self.models.values()]
        return np.array([[masses[0] for masses in tables], [masses[-1] for masses in tables]])
