"""This module defines the kinds of value in a run file, and validates the forms that each may take.

The functions are pydantic validators: a ValueError holds the end of a message, to which the key's name is prefixed.
Values from Python may be astropy Quantities or xarray DataArrays. These are recognised by their attributes ``unit`` and
``dims``.
"""

import math
import os
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from numbers import Real
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, GetPydanticSchema, TypeAdapter, ValidationInfo

from ..errors import InputError
from ..inputs.headers import PREFIX, formula_of
from ..inputs.sizes import MOST_VALUES
from ..types import Array, ArraySource, Length, PathName, Record

MOST_PLANETS = 1_000_000  # in a grid, and values in a list; chosen so that a mistyped step is refused and not run
MOST_MODELS = 100  # of noise, and of evolution; far above any use

# A contrast below the first or from the second on is no plausible magnitude, and is taken for a flux ratio.
_MIN_MAGNITUDE = 0.2
_MAX_MAGNITUDE = 1000
_MAX_PIXEL_SCALE = 2  # arcsec per px; a larger number is taken to be in mas

_LENGTH_PATTERN = r'\s*(?P<number>[-+]?[\d.]+(?:e[-+]?\d+)?)\s*(?P<unit>[a-z"]*)\s*'
_MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)
_EARLIEST_MJD, _LATEST_MJD = 15_020, 99_000  # a year or a full Julian Date lies outside these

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
    match = re.fullmatch(_LENGTH_PATTERN, value.lower())
    if match:
        with suppress(ValueError, KeyError):  # a number such as "1.2.3", or an unknown unit
            return float(match["number"]), _UNITS[match["unit"] or "fwhm"]
    raise ValueError(f'{value!r} is not a length. Write a number in FWHM, or "453 mas", "0.45 arcsec" or "16.6 px"')


def _number(value: object) -> object:
    """Unwrap a NumPy scalar, and refuse a boolean, which pydantic would take for 0 or 1."""
    is_numpy_scalar = getattr(value, "shape", None) == ()
    if is_numpy_scalar and not hasattr(value, "unit"):  # a Quantity must not lose its unit silently
        value = np.asarray(value).item()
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
    if not all(isinstance(part, str | Real) for part in table.values()):
        raise ValueError("start, stop and step must be numbers")
    start, unit = split_length(table["start"])
    stop, stop_unit = split_length(table["stop"])
    step, step_unit = split_length(table.get("step", 1))
    if not unit == stop_unit == step_unit:
        raise ValueError("start, stop and step must be in one unit")
    if not (step and 0 <= (stop - start) / step < math.inf):
        raise ValueError("the step never leads from start to stop. Check its sign")
    count = math.floor((stop - start) / step + 1e-9) + 1  # rounding must not lose the stop
    if count > MOST_PLANETS:
        raise ValueError(f"the range has {count:,} values, above the limit of {MOST_PLANETS:,}. Take a larger step")
    values = [round(start + i * step, 10) for i in range(count)]
    return values if unit == "fwhm" else [f"{value!r} {unit}" for value in values]


def _check_size(value: Any, limit: int) -> None:
    """Refuse a sequence or an array of more than ``limit`` values, before it is copied or expanded."""
    if isinstance(value, range):
        count = -((value.start - value.stop) // value.step)  # rounded up; len() overflows on a huge range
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
    if hasattr(value, "dims"):
        value = value.values  # a DataArray's items would be DataArrays again
    is_sequence = isinstance(value, list | tuple | range) or np.ndim(value) > 0
    values = list(value) if is_sequence else [value]
    if not values:
        raise ValueError("is empty. Give at least one value")
    return values


class MaskIndices(list[int]):
    """MaskIndices lists the indices that a boolean mask picks, and keeps that mask's length for `check_mask`."""

    length: int


def _selection(value: Any, *, may_be_empty: bool = False) -> list[int]:
    """Return ascending indices, given one index, several, a range or a boolean mask."""
    _check_size(value, MOST_VALUES)
    if may_be_empty and not isinstance(value, dict) and not np.size(value):
        return []
    if np.ma.isMaskedArray(value) and value.dtype == bool:
        value = np.ma.filled(value, False)
    values = _list(value, MOST_VALUES)
    if all(isinstance(item, bool | np.bool_) for item in values):
        mask = MaskIndices(np.flatnonzero(np.array(values)).tolist())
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
    if 0 < value < _MIN_MAGNITUDE or _MAX_MAGNITUDE <= value < math.inf:
        magnitude = 2.5 * abs(math.log10(value))
        raise ValueError(f"{value:g} looks like a flux ratio. Give magnitudes: that ratio is {magnitude:.2f}")
    if value < 0:
        raise ValueError(f"{value:g} is brighter than the star. Give magnitudes, in which fainter is larger")
    return value


def _is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def _is_quantity_of(value: Any, physical_type: str) -> bool:
    return hasattr(value, "unit") and getattr(value.unit, "physical_type", "") == physical_type


def _absolute_path(value: PathName, info: ValidationInfo) -> str:
    """Return a path as an absolute one. A relative one starts from the run file's folder, which ``info`` holds."""
    text = os.path.expanduser(os.fspath(value).strip())
    if not text or "\0" in text:
        raise ValueError("is not a path. Give the name of a file")
    context = info.context or {}
    folder = Path(context.get("folder", "."))
    if not (folder / text).exists():
        text = text.replace("\\", "/")  # it may have been written on Windows
    # Links are resolved only in the folder, so that the file keeps its name, or its pattern.
    parent, name = os.path.split(text)
    return os.path.join(os.path.realpath(folder / parent), name)


def _array(value: Any) -> Array:
    """Return an array of numbers, with angles in degrees, named axes in order, and NaN for masked values."""
    if isinstance(value, range):  # an array is in memory already, and is checked when it is read
        _check_size(value, MOST_VALUES)
    if _is_quantity_of(value, "angle"):
        value = value.to_value("deg")
    if {"x", "y"} <= set(getattr(value, "dims", ())):
        value = value.transpose("channel", ..., "y", "x", missing_dims="ignore")
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        value = np.ma.stack(value)
    array = np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.asarray(value)
    holds_numbers = array.dtype.kind in "fiu"  # floats, integers or unsigned integers
    if not holds_numbers or array.ndim == 0:
        raise ValueError("must be a path or an array of numbers")
    return array


def _source(value: Any, info: ValidationInfo) -> ArraySource:
    """Return a source of data as an absolute path, a list of them, or an array."""
    if _is_path(value):
        return _absolute_path(value, info)
    if isinstance(value, list | tuple) and value and all(map(_is_path, value)):
        return [_absolute_path(item, info) for item in value]
    return _array(value)


def _angle_source(value: object, info: ValidationInfo) -> ArraySource:
    """Return a source of angles, which may also be a formula of header keywords."""
    formula = formula_of(value)
    return _source(value, info) if formula is None else PREFIX + formula


def _flux_source(value: object, info: ValidationInfo) -> ArraySource | float:
    """Return a source of the star's flux in each frame, which may also be one number for all."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return float(value)
    return _source(value, info)


def _numbers_source(value: Any, info: ValidationInfo) -> object:
    """Return a source of wavelengths or of a spectrum: a path, numbers as nested lists, or columns by name."""
    _check_size(value, MOST_VALUES)
    if _is_quantity_of(value, "length"):
        value = value.to_value("um")
    if _is_path(value) or hasattr(value, "keys"):
        return _table_source(value, info)
    try:
        array: Array = np.ma.filled(np.ma.asarray(value, float), np.nan)
        return np.atleast_1d(array).tolist()
    except (TypeError, ValueError):
        raise ValueError("must be a path, or a list of numbers") from None


def word_or(value: object, words: tuple[str, ...], kind: Any) -> object:
    """Return a value as one of some ``words``, or else check it against the type ``kind``."""
    if isinstance(value, str):
        word = value.strip().lower()
        if word in words:
            return word
        if not any(character.isdigit() for character in value):
            choices = " or ".join(map(repr, words))
            raise ValueError(f"must be {choices}, or a number, not {value!r}")
    return TypeAdapter(kind).validate_python(value)


def _epoch(value: Any) -> float:
    """Return a Modified Julian Date, from one, or from a date or time in UTC as ISO 8601 writes it."""
    value = getattr(value, "mjd", value)  # an astropy Time
    if (isinstance(value, Real) and not isinstance(value, bool)) or re.fullmatch(r"\s*\d{1,7}(\.\d*)?\s*", str(value)):
        days = float(value)
    else:
        try:
            moment = datetime.fromisoformat(str(value).strip())
        except ValueError:
            raise ValueError(f'{value!r} is no date. Write the year first, as in "2013-02-01", or an MJD') from None
        days = (moment.replace(tzinfo=moment.tzinfo or UTC) - _MJD_ZERO) / timedelta(days=1)
    if not _EARLIEST_MJD <= days <= _LATEST_MJD:
        raise ValueError(
            f'{value} is no date from 1900 to 2130. Write "2013-02-01", or an MJD, which is JD - 2400000.5'
        )
    return days


def check_error(key: str, value: float | None, error: float | None) -> None:
    """Refuse an error that is as large as its key's value, as when it is given in another unit."""
    if value and error and error >= value:
        raise ValueError(f"{key}_error is {error:g}, and {key} only {value:g}. Give both in the same unit")


def _pixel_scale(arcsec: float) -> float:
    if arcsec > _MAX_PIXEL_SCALE:
        raise ValueError(
            f"{arcsec:g} arcsec per px is too coarse to be true. If that is in mas, write {arcsec / 1000:g}"
        )
    return arcsec


def _one_or_per_channel(single_type: Any, item_type: Any) -> AfterValidator:
    """Return a validator that takes one value of ``single_type``, or a list with an ``item_type`` for each channel."""

    def check(value: Any) -> Any:
        _check_size(value, MOST_PLANETS)
        kind: Any = Annotated[list[item_type], Listed] if np.ndim(value) else single_type
        return TypeAdapter(kind).validate_python(value)

    return AfterValidator(check)


def _table_source(value: Any, info: ValidationInfo) -> object:
    """Return a source of a table or map: a path, an array of two dimensions, or columns by name."""
    if _is_path(value):
        return _absolute_path(value, info)
    if not hasattr(value, "keys"):
        _check_size(value, MOST_VALUES)
        if np.ndim(value) != 2:
            raise ValueError("must be a path, an image, or columns by name")
        return _source(value, info)
    columns = list(value.keys())  # iterating over an astropy Table would give its rows
    for name in columns:
        _check_size(value[name], MOST_VALUES)
    return {str(name): np.asarray(value[name], float).tolist() for name in columns}


def _models(value: Any, info: ValidationInfo) -> dict[str, str]:
    """Return the absolute paths of evolutionary models by name. One that is given without a name has its file's."""
    has_names = isinstance(value, Mapping)
    files: list[Any] = list(value.values() if has_names else _list(value))
    if not files or not all(map(_is_path, files)):
        raise ValueError("must be a list of files, or a table of name = file")
    paths = [_absolute_path(file, info) for file in files]
    names = [str(name) for name in value] if has_names else [os.path.basename(path) for path in paths]
    models = dict(zip(names, paths, strict=True))
    if len(models) < len(paths):
        raise ValueError('has two files of one name. Name them, as in { cond = "a/table.dat", dusty = "b/table.dat" }')
    return models


# These annotate the fields of the tables. A lambda hides a function's further parameters, which pydantic would fill.
Listed = BeforeValidator(lambda value: _list(value))
Distinct = AfterValidator(lambda values: sorted(set(values)))
Word = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_number)]
Positive = Annotated[Number, Field(gt=0)]
Error = Annotated[Number, Field(ge=0)]
PixelScale = Annotated[Positive, AfterValidator(_pixel_scale)]
Whole = Annotated[int, Field(ge=0), BeforeValidator(_number)]
Count = Annotated[Whole, Field(ge=1)]
Magnitude = Annotated[Number, AfterValidator(_magnitude)]
#: Leaves a value to the validators that follow, whose messages are clearer than those of a union.
AsGiven = GetPydanticSchema(lambda _, handler: handler(Any))
Selection = Annotated[list[int], AsGiven, AfterValidator(lambda value: _selection(value))]
Dropped = Annotated[list[int], AsGiven, AfterValidator(lambda value: _selection(value, may_be_empty=True))]
Epoch = Annotated[float, AsGiven, AfterValidator(_epoch)]
CheckedLength = Annotated[Length, AsGiven, AfterValidator(_length)]
CheckedSource = Annotated[ArraySource, AsGiven, AfterValidator(_source)]
CheckedAngles = Annotated[ArraySource, AsGiven, AfterValidator(_angle_source)]
CheckedModels = Annotated[dict[str, str], AsGiven, AfterValidator(_models)]
CheckedFlux = Annotated[ArraySource | float, AsGiven, AfterValidator(_flux_source)]
CheckedTable = Annotated[str | Array | Mapping[str, list[float]], AsGiven, AfterValidator(_table_source)]
CheckedNumbers = Annotated[str | list[Any] | Mapping[str, list[float]], AsGiven, AfterValidator(_numbers_source)]
Scale = Annotated[float | list[float], AsGiven, _one_or_per_channel(Positive, Positive)]
#: In a list, inf is a channel without light, and nan one that is not used.
Contrast = Annotated[
    float | list[float], AsGiven, _one_or_per_channel(Magnitude, Annotated[float, AfterValidator(_magnitude)])
]


def check_mask(selection: list[int] | None, key: str, count: int, reason: str) -> None:
    """Refuse the ``selection`` under ``key`` if it was a boolean mask that did not have ``count`` values.

    ``reason`` says why there have to be so many, as in "cube.fits has 24 frames".
    """
    if isinstance(selection, MaskIndices) and selection.length != count:
        raise InputError(f"{key} is a mask of {selection.length} values, but {reason}. Give one value for each.")
