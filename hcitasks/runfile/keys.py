"""These are the run file's tables and keys.

The docstring below a key is the one source of its meaning. `help` reads it from here, and `make reference` writes it
into docs/run-file.md and api/keywords.py.
"""

import ast
import inspect
import itertools
from collections import ChainMap
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar, cast

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    create_model,
    field_validator,
    model_validator,
)

from ..errors import InputError, did_you_mean
from ..reductions import ALGORITHMS
from ..stages import STAGES
from ..types import Noise, Record, Setting
from .values import (
    AsGiven,
    CheckedAngles,
    CheckedFlux,
    CheckedLength,
    CheckedModels,
    CheckedNumbers,
    CheckedSource,
    CheckedTable,
    Contrast,
    Count,
    Distinct,
    Dropped,
    Listed,
    Magnitude,
    Number,
    Positive,
    Scale,
    Selection,
    Whole,
    Word,
    at_most,
)

LOST = "<given in Python> "  # marks a value that a resolved run file could not hold

# These limits are far above any use, and refuse a slip before it takes hours or all memory. docs/sizes.md lists them.
MOST_COMPANIONS = 1000
MOST_MODELS = 100  # of noise, and of evolution
MOST_MAP_SIDE = 10_000  # masses, and semi-major axes
MOST_CURVES = 100_000  # noise models times thresholds times shares
MOST_ROTATIONS = 3600
MOST_SEARCH = 20  # px


class Table(BaseModel):
    """A Table is a checked, frozen table of a run file, in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


def _word_or(value: object, words: tuple[str, ...], kind: Any) -> object:
    """Return a value as one of some ``words``, or else check it against the type ``kind``."""
    if isinstance(value, str) and value.strip().lower() in words:
        return value.strip().lower()
    if isinstance(value, str) and not any(letter.isdigit() for letter in value):
        raise ValueError(f"must be {' or '.join(map(repr, words))}, or a number, not {value!r}")
    return TypeAdapter(kind).validate_python(value)


class CompanionTable(Table):
    separation: CheckedLength
    position_angle: Number
    contrast: Contrast


class DataTable(Table):
    name: str | None = None
    """The report's title. By default it is the name of the run file's folder."""
    cube: CheckedSource
    """The frames (time, y, x): a file, several, or an array. See [input files](inputs.md)."""
    angles: CheckedAngles
    """The parallactic angle of each frame in degrees: a file, an array, or a formula of header keywords."""
    psf: CheckedSource
    """An unsaturated image of the star, or a stack of such: a file or an array."""
    reference: CheckedSource | None = None
    """Another star's frames, cropped and centred like the cube's, for `"rdi"`."""
    psf_scale: Scale | None = None
    """The factor that takes the PSF to the star's flux in one science frame, or a list with one for each channel.
    Either it or `dit_science` and `dit_psf` are required."""
    dit_science: Positive | None = None
    """The exposure of a science frame, in seconds. `psf_scale` is then `dit_science / dit_psf / nd_transmission`."""
    dit_psf: Positive | None = None
    """The exposure of the PSF, in seconds."""
    nd_transmission: Annotated[Positive, Field(le=1)] | None = None
    """The transmission, from 0 to 1, of a filter that only the PSF was taken through."""
    psf_background: Annotated[Literal["subtract"] | float | None, AsGiven] = None
    """`"subtract"` removes the level of the PSF's outskirts, and a number removes that. 0 silences the warning."""
    fwhm: Annotated[str | float, AsGiven] = "gaussian"
    """The width of the PSF in px, or `"gaussian"` or `"moffat"` to fit it."""
    pixel_scale: Positive | None = None
    """The size of a pixel in arcsec."""
    star_center: tuple[Number, Number] | None = None
    """The star's zero-based `[x, y]` in px. By default it is the middle of the frames."""
    angle_offset: Number = 0.0
    """Degrees to add: a frame's angle is `angle_sign * angle + angle_offset`."""
    angle_sign: Literal[1, -1] = 1
    """1, or -1 to negate the angles."""
    angle_unit: Annotated[Literal["deg", "rad"], Word] | None = None
    """`"deg"` or `"rad"`, for the given angles. By default it is the file's unit, or else degrees."""
    mirror: bool = False
    """Flips the frames, the PSF and any map in x, for instruments that have east on the right. `star_center` stays that
    of the files."""
    time_first: bool = False
    """`true` if arrays of four axes, in the cube, the reference and the PSF, are (time, channel, y, x)."""
    channel: Whole | None = None
    """One wavelength channel to take by itself, from 0."""
    wavelengths: CheckedNumbers | None = None
    """A file or a list, in µm or nm. It makes the cube [spectral](spectral.md), with the channel as the first axis of
    the cube and the PSF."""
    channels: Selection | None = None
    """With `wavelengths`, a list of the channels to use, from 0, or a boolean mask. By default all are used."""
    frames: Selection | None = None
    """A list of the frames to use, from 0, or a boolean mask with a value for each. By default all are used."""
    drop_frames: Dropped | None = None
    """A list of the frames to leave out, from 0, or a boolean mask. They are counted in the files, as `frames` are."""
    bin: Count = 1
    """Averages so many consecutive frames, after `frames`. The last bin may hold fewer. It warns if that smears the
    outermost planets by half a FWHM."""
    sector: tuple[Number, Number] | None = None
    """`[first, last]` position angles in degrees, through east. Planets and noise stay inside."""
    saturation: Positive | None = None
    """The level, in the frames' unit, from which a pixel is clipped. By default clipped pixels are looked for."""
    quality_bits: Annotated[Whole, Field(lt=2**63)] = 1
    """The sum of the bits of a `DQ` extension that make a value invalid. 0 ignores `DQ`."""
    frame_flux: CheckedFlux | None = None
    """The star's flux in each frame relative to the scaled PSF, as a file or a list. By default it is 1. See
    [dimming](your-data.md#clouds-and-coronagraphs)."""
    transmission: CheckedTable | None = None
    """The coronagraph's: a map, or a table with `separation_fwhm` (or `_px`, `_arcsec`, `_mas`) and `transmission`, as
    a file or inline."""
    transmission_center: tuple[Number, Number] | None = None
    """The star's `[x, y]` in that map, in px. By default it is `star_center`, if the map is of the frames' size."""
    companions: Annotated[list[CompanionTable], at_most(MOST_COMPANIONS), Field(default_factory=list)]
    """Sources to remove, each with a `separation` as a length, a `position_angle` in degrees and a `contrast` in mag.
    That may be a list, with one for each channel."""

    @field_validator("fwhm")
    @classmethod
    def _fwhm(cls, value: object) -> object:
        return _word_or(
            value.removesuffix("px") if isinstance(value, str) else value,
            ("gaussian", "moffat"),
            Annotated[Number, Field(ge=1)],
        )

    @field_validator("psf_background")
    @classmethod
    def _background(cls, value: object) -> object:
        return None if value is None else _word_or(value, ("subtract",), Number)

    @field_validator("companions", mode="before")
    @classmethod
    def _one_companion(cls, value: object) -> object:
        return [value] if isinstance(value, dict) else value

    @field_validator("pixel_scale")
    @classmethod
    def _arcsec(cls, value: float | None) -> float | None:
        if value and value > 2:
            raise ValueError(
                f"{value:g} arcsec per px is too coarse to be true. If that is in mas, write {value / 1000:g}"
            )
        return value

    @model_validator(mode="after")
    def _one_scale(self) -> "DataTable":
        exposures = (self.dit_science, self.dit_psf)
        if self.psf_scale is None and None in exposures:
            raise ValueError(
                "the PSF's scale is missing, and a guess would shift every limit. "
                "Give psf_scale, "
                "or dit_science and dit_psf (and nd_transmission if the PSF was taken through a filter)"
            )
        if self.psf_scale is not None and any((*exposures, self.nd_transmission)):
            raise ValueError(
                "the PSF's scale is given twice. Keep either psf_scale, or dit_science, dit_psf and nd_transmission"
            )
        return self

    @model_validator(mode="after")
    def _one_choice_of_channels(self) -> "DataTable":
        if self.channels is not None and self.channel is not None:
            raise ValueError("channel and channels are both given. Keep one")
        if self.channels is not None and self.wavelengths is None:
            raise ValueError("channels needs wavelengths. Give those, or pick one with channel")
        return self

    @property
    def first_channel(self) -> int | None:
        """Return the channel with which files are opened, or None unless they may have that axis."""
        return 0 if self.channel is None and self.wavelengths is not None else self.channel

    @property
    def scale(self) -> float | list[float]:
        """Return the PSF's scale, however it was given."""
        return self.psf_scale or (self.dit_science or 1) / (self.dit_psf or 1) / (self.nd_transmission or 1)


class InjectionTable(Table):
    separations: Annotated[list[CheckedLength], Listed] | None = None
    """A list of lengths. By default there is one every half FWHM, from 1 to one FWHM inside the edge."""
    contrasts: Annotated[Literal["auto"] | list[float], AsGiven] = "auto"
    """A list in mag, or `"auto"` for [half magnitudes that bracket every limit](method.md#automatic-contrasts)."""
    position_angles: Annotated[int | list[float], AsGiven] = 6
    """How many, spread evenly from 0 or over the sector, or a list in degrees east of north."""
    spectrum: CheckedNumbers | None = None
    """With `wavelengths`, the [planets' brightness over the star's](spectral.md#the-planets-spectrum): a table against
    wavelength, or a list. By default it is flat."""

    @field_validator("contrasts")
    @classmethod
    def _contrasts(cls, value: object) -> object:
        return _word_or(value, ("auto",), Annotated[list[Magnitude], Listed, Distinct])

    @field_validator("position_angles")
    @classmethod
    def _angles(cls, value: Any) -> Any:
        if isinstance(value, dict | range) or np.ndim(value):
            return sorted(
                {
                    round(angle % 360, 9) % 360
                    for angle in TypeAdapter(Annotated[list[Number], Listed]).validate_python(value)
                }
            )
        if isinstance(value, int | np.integer) and not isinstance(value, bool) and value >= 1:
            return int(value)
        raise ValueError(f"must be a count from 1, such as 6, or a list of angles, such as [{value}]")


class _SharedReductionKeys(Table):
    algorithm: Annotated[str | Callable[..., object], AsGiven] = "pca"
    """The name of a built-in [reduction](reductions.md), or your own as `"module:function"` or as a function."""
    components: Annotated[list[Whole], Listed, Distinct] = Field(default_factory=lambda: [5, 10, 20])
    """The numbers of principal components, each below the number of frames minus one. Under ASDI, the frames of all
    channels count."""
    engine: Annotated[Literal["fast", "direct"], Word] = "fast"
    """`"fast"`, or `"direct"`, the textbook computation that the fast one is tested against."""
    combine: Annotated[Literal["mean", "median"], Word] = "mean"
    """`"mean"` or `"median"`, over the derotated frames."""
    spectral: Annotated[Literal["asdi", "adi"], Word] = "asdi"
    """With `wavelengths`: `"asdi"` for PCA of all channels together, or `"adi"` to reduce each by itself."""
    mask_radius: CheckedLength = 0.0
    """Pixels inside this length take no part."""
    field_radius: CheckedLength | None = None
    """Cuts the field down to this length. By default it is the largest square around the star."""
    high_pass: CheckedLength | None = None
    """Subtracts a Gaussian blur with this length as its FWHM, after injection."""
    options: Annotated[Record, Field(default_factory=dict)]
    """A table of keywords for your own algorithm."""
    detection_map: bool = False
    """`true` if your own algorithm returns a [detection map](reductions.md#detection-maps), and no flux."""

    @field_validator("options")
    @classmethod
    def _not_lost(cls, options: Record) -> Record:
        if lost := [name for name, value in options.items() if LOST in repr(value)]:
            raise ValueError(f"{lost[0]} was a Python value that TOML cannot hold. Run it from Python again")
        return options


def _extended(base: type[Table], name: str, fields: Mapping[str, Any]) -> type[Table]:
    """Make a table with more fields, each a type and a `Field`. It is bound to ``name`` here, where pickle looks."""
    globals()[name] = create_model(name, __base__=base, __module__=__name__, **fields)
    return globals()[name]


def _fields(settings: Mapping[str, Setting], note: str = "") -> Record:
    """Turn an algorithm's or a stage's own settings into fields, with ``note`` before each meaning."""
    kinds: Record = {"length": CheckedLength, "count": Whole, "number": Number}
    return {  # a length is compared with its least once it is in px
        key: (kinds[kind], Field(default, description=note + meaning, ge=None if kind == "length" else least, le=most))
        for key, (kind, default, meaning, least, most) in settings.items()
    }


if TYPE_CHECKING:  # type checkers cannot follow a class that is made while the program runs
    ReductionTable = _SharedReductionKeys
else:
    _own = (_fields(algorithm.settings, f'For `"{name}"`. ') for name, algorithm in ALGORITHMS.items())
    ReductionTable = _extended(_SharedReductionKeys, "ReductionTable", dict(ChainMap(*_own)))


class StatisticsTable(Table):
    noise: Annotated[list[Annotated[Noise, AsGiven]], Listed, at_most(MOST_MODELS)] = Field(
        default_factory=lambda: ["gaussian", "laplace"]
    )
    """The noise models: `"gaussian"`, `"laplace"`, [`"measured"`](measured-noise.md), and any continuous scipy.stats
    distribution, with its shape: `"logistic"`, `"t(5)"`."""
    sigma: Annotated[list[Annotated[Positive, Field(le=30)]], Listed, Distinct] = Field(
        default_factory=lambda: [3.0, 5.0]
    )
    """Detection thresholds, in sigma."""
    shares: Annotated[list[Annotated[Positive, Field(lt=1)]], Listed, Distinct] = Field(
        default_factory=lambda: [0.5, 0.95]
    )
    """Shares of planets found, between 0 and 1, for the [limits at a
    completeness](method.md#limits-at-a-completeness)."""
    photometry: Annotated[Literal["pixel", "aperture"], Word] = "pixel"
    """`"pixel"`, or `"aperture"` for a circle one FWHM across."""
    signal: Annotated[Literal["fixed", "fit", "peak"], Word] = "fit"
    """Where the signal is measured: at a fitted position (`"fit"`), at the given one (`"fixed"`), or at the
    `"peak"`."""
    search: Annotated[Number, Field(ge=0, le=MOST_SEARCH)] = 0.5
    """How far that may be from the given position, in px along x and y."""
    rotations: Annotated[Count, Field(le=MOST_ROTATIONS)] = 20
    """The number of placements of the noise ring."""

    @field_validator("sigma")
    @classmethod
    def _not_an_fpf(cls, values: list[float]) -> list[float]:
        if values[0] < 0.1:
            raise ValueError(f"{values[0]:g} looks like a false-positive fraction. Give it in sigma: 2.87e-7 is 5")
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


class StarTable(Table):
    name: str | None = None
    """In a survey, targets with the same name are epochs of one star, and count once."""
    distance: Positive | None = None
    """The star's distance in pc."""
    magnitude: Annotated[Number, Field(ge=-30, le=40)] | None = None
    """Its apparent magnitude, in the observation's band."""
    age: Positive | None = None
    """Its age in Myr."""
    age_range: tuple[Positive, Positive] | None = None
    """The 16th and 84th percentiles of that age, which is taken as normal in its logarithm on each side."""

    @field_validator("name", mode="before")
    @classmethod
    def _number_as_name(cls, value: object) -> object:
        return str(value) if isinstance(value, int) else value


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
        if not all(isinstance(each, str | None) for each in (value.values() if isinstance(value, dict) else [value])):
            raise ValueError("must be the name of a column, or a table of such names")
        return value


class ChunksTable(Table):
    n_components: Count | None = None
    contrast: Count | None = None
    separation: Count | None = None
    position_angle: Count | None = None


class ComputeTable(Table):
    chunks: Annotated[ChunksTable, Field(default_factory=ChunksTable)]
    """How many of `separation`, `position_angle`, `contrast` and `n_components` share a task. By default that follows
    from the data and the workers."""
    keep_residuals: bool = True
    """`false` deletes the store once the results are written."""


class _SharedTables(Table):
    data: DataTable
    injection: Annotated[InjectionTable, Field(default_factory=InjectionTable)]
    reduction: Annotated[ReductionTable, Field(default_factory=ReductionTable)]
    statistics: Annotated[StatisticsTable, Field(default_factory=StatisticsTable)]
    star: Annotated[StarTable, Field(default_factory=StarTable)]
    planets: Annotated[PlanetsTable, Field(default_factory=PlanetsTable)]
    compute: Annotated[ComputeTable, Field(default_factory=ComputeTable)]


if TYPE_CHECKING:
    Settings = _SharedTables
else:
    _own = {s.name: _extended(Table, f"{s.name.title()}Table", _fields(s.settings)) for s in STAGES if s.settings}
    Settings = _extended(_SharedTables, "Settings", {n: (t, Field(default_factory=t)) for n, t in _own.items()})

TABLES = {name: cast(type[Table], field.annotation) for name, field in Settings.model_fields.items()}
_NESTED: dict[str, type[Table]] = {**TABLES, "companions": CompanionTable, "chunks": ChunksTable}

T = TypeVar("T", bound=Table)


def _describe_keys() -> None:
    """Make the docstring below each key its description. pydantic can, but parses this file anew for each table."""
    for table in ast.parse(Path(__file__).read_text(encoding="utf-8")).body:
        owners = [model for model in TABLES.values() if getattr(table, "name", "") in (c.__name__ for c in model.mro())]
        for model, (key, text) in itertools.product(owners, itertools.pairwise(getattr(table, "body", []))):
            if isinstance(key, ast.AnnAssign) and isinstance(text, ast.Expr):
                meaning = inspect.cleandoc(ast.literal_eval(text.value))
                model.model_fields[ast.unparse(key.target)].description = meaning


_describe_keys()


def table_of(name: str) -> str | None:
    """Return the name of the table that a key belongs in."""
    return next((table for table, model in TABLES.items() if name in model.model_fields), None)


def _unknown(model: type[Table], place: list[str]) -> str:
    """Return the message for an unknown key, whose ``place`` is its tables and then its name."""
    *tables, name = place
    known = (_NESTED[tables[-1]] if tables else model).model_fields
    hint = did_you_mean(name, known) or f" The known ones are {', '.join(known)}."
    if model is Settings and len(tables) < 2 and (home := table_of(name)) and [home] != tables[:1]:
        hint = f" Move it under [{home}]."
    return f"unknown key {name!r}{f' in [{chr(46).join(tables)}]' if tables else ''}.{hint}"


def validated(model: type[T], values: object, origin: str = "", folder: Path = Path()) -> T:
    """Check ``values`` against a ``model``, with paths relative to ``folder``. Errors start with ``origin``."""
    try:
        return model.model_validate(values, context={"folder": folder})
    except ValidationError as failure:
        error = min(failure.errors(), key=lambda e: e["type"] != "extra_forbidden")  # a typo explains the rest
    place = [part for part in error["loc"] if isinstance(part, str)]
    if error["type"] == "extra_forbidden":
        text = _unknown(model, place)
    elif error["type"] == "missing" and isinstance(error["loc"][-1], str):
        text = f"{'.'.join(place)} is missing. Add it."
    else:
        text = error["msg"].removeprefix("Value error, ").replace("Input should", "must")
        if error["type"] in ("missing", "too_long", "tuple_type"):
            text = "must be a list of two numbers"
        elif error["type"] == "model_type":
            text = "must be a table of keys"
        elif error["type"] != "value_error":
            text += f", not {error['input']!r:.60}"
        text = f"{'.'.join(place)}: {text}." if place else f"{text[0].upper()}{text[1:]}."
    raise InputError(f"{origin}: {text}" if origin else text)
