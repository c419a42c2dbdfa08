"""This module defines the kinds of value in a run file, and validates the forms that each may take."""

import math
import os
import re
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, GetPydanticSchema, TypeAdapter, ValidationInfo

from ..errors import InputError
from ..inputs.headers import PREFIX, formula_of
from ..inputs.sizes import MOST_VALUES
from ..types import Array, ArraySource, Length, Record

MOST_PLANETS = 1_000_000  # in a grid, and values in a list; chosen so that a mistyped step is refused and not run
MOST_MODELS = 100  # of noise, and of evolution; far above any use

#: Each spelling of a unit of length, and the one that the package uses.
_UNITS = {
    "fwhm": "fwhm",
    "px": "px",
    "pix": "px",
    "pixel": "px",
    "pixels": "px",
    "mas": "mas",
    "arcsec": "arcsec",
    '"': "arcsec",
}


def split_length(value: Length) -> tuple[float, str]:
    """Split a separation or radius into its number and unit. A bare number is in FWHM."""
    if not isinstance(value, str):
        return value, "fwhm"
    match = re.fullmatch(r'\s*([-+]?[\d.]+(?:e[-+]?\d+)?)\s*([a-z"]*)\s*', value.lower())
    try:
        if match:
            return float(match[1]), _UNITS[match[2] or "fwhm"]
    except (ValueError, KeyError):
        pass
    raise ValueError(f'{value!r} is not a length. Write a number in FWHM, or "453 mas", "0.45 arcsec" or "16.6 px"')


def _number(value: object) -> object:
    """Unwrap a NumPy scalar, and refuse a boolean, which pydantic would take for 0 or 1."""
    value = np.asarray(value).item() if getattr(value, "shape", None) == () and not hasattr(value, "unit") else value
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def _length(value: object) -> Length:
    """Return a length as a number in FWHM, or as text with one of the units px, mas and arcsec."""
    if hasattr(value, "unit") and hasattr(value, "value"):  # an astropy Quantity
        value = f"{float(value.value)!r} {value.unit}"
    if not isinstance(value, str | Real) or isinstance(value, bool):
        raise ValueError('must be a number in FWHM, or text such as "453 mas"')
    number, unit = split_length(value if isinstance(value, str) else float(value))
    if not 0 <= number < math.inf:
        raise ValueError("must be finite and not negative")
    return number if unit == "fwhm" else f"{number!r} {unit}"


def _range(table: Record) -> Sequence[Length]:
    """Expand a table of start, stop and step into its values, with the stop included."""
    if not {"start", "stop"} <= set(table) <= {"start", "stop", "step"}:
        raise ValueError(f"a range has the keys start, stop and step, not {', '.join(table)}")
    parts = [table["start"], table["stop"], table.get("step", 1)]
    if not all(isinstance(part, str | Real) for part in parts):
        raise ValueError("start, stop and step must be numbers")
    (start, stop, step), units = zip(*map(split_length, parts), strict=True)
    if len(set(units)) > 1:
        raise ValueError("start, stop and step must be in one unit")
    if not (step and 0 <= (stop - start) / step < math.inf):
        raise ValueError("the step never leads from start to stop. Check its sign")
    count = math.floor((stop - start) / step + 1e-9) + 1
    if count > MOST_PLANETS:
        raise ValueError(f"the range has {count:,} values, above the limit of {MOST_PLANETS:,}. Take a larger step")
    values = [round(start + i * step, 10) for i in range(count)]
    return values if units[0] == "fwhm" else [f"{value!r} {units[0]}" for value in values]


def _check_size(value: Any, limit: int) -> None:
    """Refuse a sequence or an array of more than ``limit`` values, before it is copied or expanded."""
    if isinstance(value, range):
        count = -((value.start - value.stop) // value.step)  # len() overflows on a huge range
    elif isinstance(value, list | tuple):
        count = len(value)
    else:
        count = math.prod(getattr(value, "shape", ()))
    if count > limit:
        raise ValueError(f"has {count:,} values, above the limit of {limit:,}. Give fewer")


def at_most(limit: int) -> AfterValidator:
    """Return a validator that refuses a list or a table with more than ``limit`` entries."""

    def check(values: Collection[object]) -> Collection[object]:
        _check_size(list(values), limit)
        return values

    return AfterValidator(check)


def _list(value: Any, limit: int = MOST_PLANETS) -> Sequence[object]:
    """Return a list of 1 to ``limit`` values, from one value, a sequence or a range."""
    if isinstance(value, dict):
        return _range(value)
    _check_size(value, limit)
    value = value.values if hasattr(value, "dims") else value  # a DataArray's items would be DataArrays again
    values = list(value) if isinstance(value, list | tuple | range) or np.ndim(value) else [value]
    if not values:
        raise ValueError("is empty. Give at least one value")
    return values


class Mask(list[int]):
    """A Mask lists the indices that a boolean mask picks, and keeps that mask's length for `check_mask`."""

    length: int


def _selection(value: Any, *, may_be_empty: bool = False) -> list[int]:
    """Return ascending indices, of one, several, a range or a boolean mask."""
    _check_size(value, MOST_VALUES)
    if may_be_empty and not isinstance(value, dict) and not np.size(value):
        return []
    if np.ma.isMaskedArray(value) and value.dtype == bool:
        value = np.ma.filled(value, False)
    values = _list(value, MOST_VALUES)
    if all(isinstance(item, bool | np.bool_) for item in values):
        mask = Mask(np.flatnonzero(np.array(values)).tolist())
        mask.length = len(values)
        if not mask and not may_be_empty:
            raise ValueError("is a mask that is false everywhere. Keep at least one")
        return mask
    indices = TypeAdapter(list[Whole]).validate_python(values)
    if len(indices) > 2 and max(indices) <= 1:
        raise ValueError("holds only 0 and 1, so it may be a mask or indices. Give true and false, or each index once")
    return sorted(set(indices))


def _magnitude(value: float) -> float:
    """Refuse a contrast that is negative, or that looks like a flux ratio or its inverse."""
    if 0 < value < 0.2 or 1000 <= value < math.inf:
        raise ValueError(
            f"{value:g} looks like a flux ratio. Give magnitudes: that ratio is {2.5 * abs(math.log10(value)):.2f}"
        )
    if value < 0:
        raise ValueError(f"{value:g} is brighter than the star. Give magnitudes, in which fainter is larger")
    return value


def _source(value: Any, info: ValidationInfo) -> ArraySource:
    """Return a source of data as an absolute path, a list of them, or an array with NaN for masked values."""
    if isinstance(value, str | os.PathLike):
        text = os.path.expanduser(os.fspath(value).strip())
        if not text or "\0" in text:
            raise ValueError("is not a path. Give the name of a file")
        folder = Path((info.context or {}).get("folder", "."))
        if not (folder / text).exists():
            text = text.replace("\\", "/")
        return os.path.join(os.path.realpath(folder / os.path.dirname(text)), os.path.basename(text))
    if isinstance(value, list | tuple) and value and all(isinstance(item, str | os.PathLike) for item in value):
        return [str(_source(item, info)) for item in value]
    if isinstance(value, range):  # an array is in memory already, and is checked when it is read
        _check_size(value, MOST_VALUES)
    if hasattr(value, "unit") and getattr(value.unit, "physical_type", "") == "angle":
        value = value.to_value("deg")
    if {"x", "y"} <= set(getattr(value, "dims", ())):  # a DataArray's axes are known by name
        value = value.transpose("channel", ..., "y", "x", missing_dims="ignore")
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        value = np.ma.stack(value)
    array = np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.asarray(value)
    if array.dtype.kind not in "fiu" or not array.ndim:
        raise ValueError("must be a path or an array of numbers")
    return array


def _angle_source(value: object, info: ValidationInfo) -> ArraySource:
    """Return a source of angles, which may also be a formula of header keywords."""
    formula = formula_of(value)
    return _source(value, info) if formula is None else PREFIX + formula


def _flux_source(value: object, info: ValidationInfo) -> ArraySource | float:
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else _source(value, info)


def _numbers_source(value: Any, info: ValidationInfo) -> object:
    """Return a source of wavelengths or of a spectrum: a path, numbers as nested lists, or columns by name."""
    _check_size(value, MOST_VALUES)
    if hasattr(value, "unit") and getattr(value.unit, "physical_type", "") == "length":
        value = value.to_value("um")
    if isinstance(value, str | os.PathLike) or hasattr(value, "keys"):
        return _table_source(value, info)
    try:
        return np.atleast_1d(np.ma.filled(np.ma.asarray(value, float), np.nan)).tolist()
    except (TypeError, ValueError):
        raise ValueError("must be a path, or a list of numbers") from None


def word_or(value: object, words: tuple[str, ...], kind: Any) -> object:
    """Return a value as one of some ``words``, or else check it against the type ``kind``."""
    if isinstance(value, str) and value.strip().lower() in words:
        return value.strip().lower()
    if isinstance(value, str) and not any(letter.isdigit() for letter in value):
        raise ValueError(f"must be {' or '.join(map(repr, words))}, or a number, not {value!r}")
    return TypeAdapter(kind).validate_python(value)


def _pixel_scale(arcsec: float) -> float:
    if arcsec > 2:
        raise ValueError(
            f"{arcsec:g} arcsec per px is too coarse to be true. If that is in mas, write {arcsec / 1000:g}"
        )
    return arcsec


def _one_or_each(one: Any, each: Any) -> AfterValidator:
    """Return a validator that takes a value of the type ``one``, or a list with an ``each`` for every channel."""

    def check(value: Any) -> Any:
        _check_size(value, MOST_PLANETS)
        return TypeAdapter(Annotated[list[each], Listed] if np.ndim(value) else one).validate_python(value)

    return AfterValidator(check)


def _table_source(value: Any, info: ValidationInfo) -> object:
    """Return a source of a table or map: a path, an array of two dimensions, or columns by name."""
    if isinstance(value, str | os.PathLike):
        return _source(value, info)
    if not hasattr(value, "keys"):
        _check_size(value, MOST_VALUES)
        if np.ndim(value) != 2:
            raise ValueError("must be a path, an image, or columns by name")
        return _source(value, info)
    for name in list(value.keys()):
        _check_size(value[name], MOST_VALUES)
    return {str(name): np.asarray(value[name], float).tolist() for name in list(value.keys())}


def _models(value: Any, info: ValidationInfo) -> dict[str, str]:
    """Return the absolute paths of evolutionary models by name. One that is given without a name has its file's."""
    given = list(value.values() if isinstance(value, Mapping) else _list(value))
    if not given or not all(isinstance(path, str | os.PathLike) for path in given):
        raise ValueError("must be a list of files, or a table of name = file")
    paths = [str(_source(path, info)) for path in given]
    models = dict(
        zip(map(str, value) if isinstance(value, Mapping) else map(os.path.basename, paths), paths, strict=True)
    )
    if len(models) < len(paths):
        raise ValueError('has two files of one name. Name them, as in { cond = "a/table.dat", dusty = "b/table.dat" }')
    return models


Listed = BeforeValidator(lambda value: _list(value))
Distinct = AfterValidator(lambda values: sorted(set(values)))
Word = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_number)]
Positive = Annotated[Number, Field(gt=0)]
PixelScale = Annotated[Positive, AfterValidator(_pixel_scale)]
Whole = Annotated[int, Field(ge=0), BeforeValidator(_number)]
Count = Annotated[Whole, Field(ge=1)]
Magnitude = Annotated[Number, AfterValidator(_magnitude)]
#: Leaves a value to the validators that follow, whose messages are clearer than those of a union.
AsGiven = GetPydanticSchema(lambda _, handler: handler(Any))
Selection = Annotated[list[int], AsGiven, AfterValidator(lambda value: _selection(value))]
Dropped = Annotated[list[int], AsGiven, AfterValidator(lambda value: _selection(value, may_be_empty=True))]
CheckedLength = Annotated[Length, AsGiven, AfterValidator(_length)]
CheckedSource = Annotated[ArraySource, AsGiven, AfterValidator(_source)]
CheckedAngles = Annotated[ArraySource, AsGiven, AfterValidator(_angle_source)]
CheckedModels = Annotated[dict[str, str], AsGiven, AfterValidator(_models)]
CheckedFlux = Annotated[ArraySource | float, AsGiven, AfterValidator(_flux_source)]
CheckedTable = Annotated[str | Array | Mapping[str, list[float]], AsGiven, AfterValidator(_table_source)]
CheckedNumbers = Annotated[str | list[Any] | Mapping[str, list[float]], AsGiven, AfterValidator(_numbers_source)]
Scale = Annotated[float | list[float], AsGiven, _one_or_each(Positive, Positive)]
#: In a list, inf is a channel without light, and nan one that is not used.
Contrast = Annotated[
    float | list[float], AsGiven, _one_or_each(Magnitude, Annotated[float, AfterValidator(_magnitude)])
]


def check_mask(selection: list[int] | None, key: str, count: int, whole: str) -> None:
    """Refuse a boolean mask that has not ``count`` values. ``whole`` is a clause that says what has so many."""
    if isinstance(selection, Mask) and selection.length != count:
        raise InputError(f"{key} is a mask of {selection.length} values, but {whole}. Give one value for each.")
