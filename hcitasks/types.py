"""This module names the types that every folder uses."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]

#: (x, y) in zero-based px.
Point = tuple[float, float]

#: The first and last position angle in degrees, through east.
Sector = tuple[float, float]

#: A name such as "laplace" or "t(5)", or a continuous scipy.stats distribution. SciPy's classes share no base.
Noise: TypeAlias = str | Any

#: A frozen scipy.stats distribution.
Distribution: TypeAlias = Any

#: The path of a file or folder, as users may give it.
PathName = str | os.PathLike[str]

#: "file[:name]", several of those, or the values themselves.
ArraySource = str | list[str] | Array

#: A number in FWHM, or text with a unit such as "453 mas".
Length = float | str

#: Values of mixed types by name: a table of a TOML or JSON file, keywords, or a Dataset's attributes.
Record = dict[str, Any]

#: A path, several, or values, as users may give an input.
Given: TypeAlias = PathName | Sequence[PathName] | ArrayLike

#: A run file, or its tables as nested dicts.
RunFileSource = PathName | Mapping[str, Any]


class Setting(NamedTuple):
    """A Setting is a run-file key that an algorithm or a stage defines for itself."""

    kind: Literal["length", "count", "number"]  # a length may carry a unit, and reaches its owner in px
    default: float  # a length's is in FWHM
    meaning: str  # with its unit, for the manual and for `help`
    least: float = 0  # the minimum; a length's is in px
    most: float | None = None  # the maximum, for the kinds "count" and "number"
