"""These are the run file's tables and keys, apart from [data] and those that a stage owns.

The docstring below a key is the one source of its meaning. `help` reads it from there, and `make reference` writes it
into docs/run-file.md and api/keywords.py.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field, TypeAdapter, create_model, field_validator, model_validator

from ..reductions import ALGORITHMS
from ..schema.table import Table, describe_keys, tables_in
from ..schema.values import (
    MOST_MODELS,
    AsGiven,
    CheckedLength,
    CheckedNumbers,
    Count,
    Distinct,
    Listed,
    Magnitude,
    Number,
    Positive,
    Whole,
    Word,
    at_most,
    word_or,
)
from ..stages import STAGE_TABLES
from ..types import Noise, Record
from .data_keys import DataTable

LOST = "<given in Python> "  # marks a value that a resolved run file could not hold

# These limits are far above any use, and refuse a typo before it takes hours or all memory. docs/sizes.md lists them.
MOST_CURVES = 100_000  # noise models times thresholds times completeness levels
MOST_ROTATIONS = 3600
MOST_SEARCH = 20  # px

_MIN_SIGMA = 0.1  # a lower threshold is taken for a false-positive fraction


class InjectionTable(Table):
    separations: Annotated[list[CheckedLength], Listed] | None = None
    """The separations of the fake planets, as a list of lengths. By default there is one every half FWHM, from 1 FWHM
    to one FWHM inside the edge of the field."""
    contrasts: Annotated[Literal["auto"] | list[float], AsGiven] = "auto"
    """The contrasts of the fake planets, as a list in mag, or `"auto"` for [steps of half a magnitude that bracket
    every limit](method.md#automatic-contrasts)."""
    position_angles: Annotated[int | list[float], AsGiven] = 6
    """The number of position angles, spread evenly from 0 or over the sector, or a list in degrees east of north."""
    spectrum: CheckedNumbers | None = None
    """With `wavelengths`, the [flux ratio of the fake planets to the star](spectral.md#the-planets-spectrum): a table
    against wavelength, or a list. By default it is flat."""

    @field_validator("contrasts")
    @classmethod
    def _contrasts(cls, value: object) -> object:
        return word_or(value, ("auto",), Annotated[list[Magnitude], Listed, Distinct])

    @field_validator("position_angles")
    @classmethod
    def _angles(cls, value: Any) -> Any:
        """Return a list of distinct angles from 0 to 360 in ascending order, or a number of angles."""
        if isinstance(value, dict | range) or np.ndim(value):
            angles = TypeAdapter(Annotated[list[Number], Listed]).validate_python(value)
            # Rounding can give 360, so the angle is wrapped again.
            return sorted({round(angle % 360, 9) % 360 for angle in angles})
        if isinstance(value, int | np.integer) and not isinstance(value, bool) and value >= 1:
            return int(value)
        raise ValueError(f"must be a count from 1, such as 6, or a list of angles, such as [{value}]")


class _SharedReductionKeys(Table):
    algorithm: Annotated[str | Callable[..., object], AsGiven] = "pca"
    """The name of a built-in [reduction](reductions.md), or your own as `"module:function"` or as a function."""
    components: Annotated[list[Whole], Listed, Distinct] = Field(default_factory=lambda: [5, 10, 20])
    """The numbers of principal components, each below the number of frames minus one. Under ASDI, that includes the
    frames of all channels."""
    engine: Annotated[Literal["fast", "direct"], Word] = "fast"
    """`"fast"`, or `"direct"`, the textbook computation that the fast one is tested against."""
    combine: Annotated[Literal["mean", "median"], Word] = "mean"
    """How the derotated frames are combined: `"mean"` or `"median"`."""
    spectral: Annotated[Literal["asdi", "adi"], Word] = "asdi"
    """With `wavelengths`: `"asdi"` for PCA of all channels together, or `"adi"` to reduce each one separately."""
    mask_radius: CheckedLength = 0.0
    """Pixels closer to the star than this length are masked."""
    field_radius: CheckedLength | None = None
    """Crops the field to this length around the star. By default the field is the largest square around the star."""
    high_pass: CheckedLength | None = None
    """Applies a high-pass filter after injection, by subtracting a Gaussian blur with this length as its FWHM."""
    options: Annotated[Record, Field(default_factory=dict)]
    """A table of keyword arguments for your own algorithm."""
    detection_map: bool = False
    """`true` if your own algorithm returns a [detection map](reductions.md#detection-maps) instead of a flux."""

    @field_validator("options")
    @classmethod
    def _not_lost(cls, options: Record) -> Record:
        """Refuse options from a resolved run file that could not hold their values."""
        for name, value in options.items():
            if LOST in repr(value):
                raise ValueError(f"{name} was a Python value that TOML cannot hold. Run it from Python again")
        return options


def _algorithm_keys() -> Record:
    """Return the fields of the keys that the algorithms define for themselves."""
    kinds: Record = {"length": CheckedLength, "count": Whole, "number": Number}
    fields = {}
    for name, algorithm in ALGORITHMS.items():
        for key, setting in algorithm.settings.items():
            # A length is compared with its minimum later, once it is in px.
            minimum = None if setting.kind == "length" else setting.least
            description = f'For `"{name}"`. {setting.meaning}'
            field = Field(setting.default, description=description, ge=minimum, le=setting.most)
            fields[key] = (kinds[setting.kind], field)
    return fields


if TYPE_CHECKING:  # type checkers cannot follow a class that is made while the program runs
    ReductionTable = _SharedReductionKeys
else:
    ReductionTable = create_model("ReductionTable", __base__=_SharedReductionKeys, **_algorithm_keys())


class StatisticsTable(Table):
    noise: Annotated[list[Annotated[Noise, AsGiven]], Listed, at_most(MOST_MODELS)] = Field(
        default_factory=lambda: ["gaussian", "laplace"]
    )
    """The noise models: `"gaussian"`, `"laplace"`, [`"measured"`](measured-noise.md), and any continuous scipy.stats
    distribution, with any shape parameters: `"logistic"`, `"t(5)"`."""
    sigma: Annotated[list[Annotated[Positive, Field(le=30)]], Listed, Distinct] = Field(
        default_factory=lambda: [3.0, 5.0]
    )
    """Detection thresholds, in sigma."""
    shares: Annotated[list[Annotated[Positive, Field(lt=1)]], Listed, Distinct] = Field(
        default_factory=lambda: [0.5, 0.95]
    )
    """The fractions of the fake planets that must be detected, between 0 and 1, for the [limits at a
    completeness](method.md#limits-at-a-completeness)."""
    photometry: Annotated[Literal["pixel", "aperture"], Word] = "pixel"
    """How flux is measured: `"pixel"`, or `"aperture"` for a circle one FWHM in diameter."""
    signal: Annotated[Literal["fixed", "fit", "peak"], Word] = "fit"
    """Where the signal is measured: at a fitted position (`"fit"`), at the given one (`"fixed"`), or at the
    `"peak"`."""
    search: Annotated[Number, Field(ge=0, le=MOST_SEARCH)] = 0.5
    """How far the position of the signal may be from the given one, in px along x and y."""
    rotations: Annotated[Count, Field(le=MOST_ROTATIONS)] = 20
    """The number of rotated placements of the ring of noise samples."""

    @field_validator("sigma")
    @classmethod
    def _not_false_positive_fractions(cls, values: list[float]) -> list[float]:
        lowest = min(values)
        if lowest < _MIN_SIGMA:
            raise ValueError(f"{lowest:g} looks like a false-positive fraction. Give it in sigma: 2.87e-7 is 5")
        return values

    @model_validator(mode="after")
    def _not_too_many_curves(self) -> "StatisticsTable":
        curves = len(self.noise) * len(self.sigma) * len(self.shares)
        if curves > MOST_CURVES:
            raise ValueError(
                f"the values of noise, sigma and shares make {curves:,} combinations, "
                f"above the limit of {MOST_CURVES:,}. Give fewer"
            )
        return self


class ChunksTable(Table):
    """A ChunksTable is the value of the key ``chunks``, which explains its keys."""

    n_components: Count | None = None
    contrast: Count | None = None
    separation: Count | None = None
    position_angle: Count | None = None


class ComputeTable(Table):
    chunks: Annotated[ChunksTable, Field(default_factory=ChunksTable)]
    """How many values of `separation`, `position_angle`, `contrast` and `n_components` are computed in one task. By
    default that depends on the data and the workers."""
    keep_residuals: bool = True
    """`false` deletes the stored residuals once the results are written."""


if TYPE_CHECKING:

    class Settings(Table):
        """Settings are all tables of a run file. Type checkers know those that no stage owns."""

        data: DataTable
        injection: InjectionTable
        reduction: ReductionTable
        statistics: StatisticsTable
        compute: ComputeTable

else:
    _optional = {
        "injection": InjectionTable,
        "reduction": ReductionTable,
        "statistics": StatisticsTable,
        **STAGE_TABLES,
        "compute": ComputeTable,
    }
    _tables = {name: (table, Field(default_factory=table)) for name, table in _optional.items()}
    Settings = create_model("Settings", __base__=Table, data=(DataTable, ...), **_tables)

TABLES = tables_in(Settings)
describe_keys(TABLES.values())
