"""These are the keys of a run file's tables [star] and [planets]. The docstring below each gives its meaning."""

from typing import Annotated, Literal

from pydantic import Field, field_validator, model_validator

from ..schema.table import Table
from ..schema.values import (
    MOST_MODELS,
    AsGiven,
    CheckedModels,
    Distinct,
    Error,
    Listed,
    Number,
    Positive,
    Word,
    at_most,
    check_error,
)

MOST_MAP_SIDE = 10_000  # masses, and semi-major axes; far above any use. docs/sizes.md lists it


class StarTable(Table):
    name: str | None = None
    """In a survey, targets with the same name are epochs of one star, and count once."""
    distance: Positive | None = None
    """The star's distance in pc."""
    magnitude: Annotated[Number, Field(ge=-30, le=40)] | None = None
    """Its apparent magnitude, in the observation's band."""
    magnitude_error: Error | None = None
    """The error of that magnitude."""
    distance_error: Error | None = None
    """The error of the distance, in pc."""
    age: Positive | None = None
    """Its age in Myr."""
    age_range: tuple[Positive, Positive] | None = None
    """The 16th and 84th percentiles of that age, which is taken as normal in its logarithm on each side."""

    @field_validator("name", mode="before")
    @classmethod
    def _number_as_name(cls, value: object) -> object:
        return str(value) if isinstance(value, int) else value

    @model_validator(mode="after")
    def _error_is_small(self) -> "StarTable":
        check_error("distance", self.distance, self.distance_error)
        return self


class PlanetsTable(Table):
    models: Annotated[CheckedModels, at_most(MOST_MODELS)] | None = None
    """Tables of [evolutionary models](planets.md#models): a list of files, or a table of `name = file`."""
    band: Annotated[str | dict[str, str], AsGiven] | None = None
    """The tables' column for the observation's band, or a table of `name = column`."""
    eccentricity: Annotated[Literal["halfnormal", "circular", "uniform", "thermal", "beta"], Word] = "halfnormal"
    """The orbits' prior: `"halfnormal"` with a sigma of 0.3, `"circular"`, `"uniform"`, `"thermal"`, or `"beta"` with
    0.867 and 3.03."""
    masses: Annotated[list[Positive], Listed, Distinct, at_most(MOST_MAP_SIDE)] | None = None
    """The map's masses in Jupiters. By default there are 100 from 0.1 to 100, even in the logarithm."""
    semi_major_axes: Annotated[list[Positive], Listed, Distinct, at_most(MOST_MAP_SIDE)] | None = None
    """The map's semi-major axes in au. By default there are 100 from 0.5 to 1000, even in the logarithm."""

    @field_validator("band")
    @classmethod
    def _band(cls, value: object) -> object:
        columns = value.values() if isinstance(value, dict) else [value]
        if not all(isinstance(column, str | None) for column in columns):
            raise ValueError("must be the name of a column, or a table of such names")
        return value
