"""This module wraps arrays in files so that only the parts that are indexed are read."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Protocol

import numpy as np
from numpy.typing import DTypeLike

from ..types import Array
from .sizes import MOST_STACK_VALUES, MOST_VALUES, MOST_WHOLE_BYTES, check_bytes, check_count

Index = tuple[int | slice, ...]

#: Above this size (128 x 128 px), a read for each frame is judged worth it, to skip the rows that are not wanted.
_LARGE_FRAME_PIXELS = 2**14


class Sliceable(Protocol):
    """A Sliceable is anything with a shape and a dtype that gives a NumPy array when indexed."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> DTypeLike: ...

    def __getitem__(self, index: Index, /) -> Array: ...


@dataclass(frozen=True)
class Stored:
    """A Stored presents an array without its axes of length one, along with what its file says about it."""

    array: Sliceable
    unit: str = ""
    headers: tuple[Mapping[str, object], ...] = ()  # the array's own header, then any of the whole file
    identity: Hashable = None  # the same for all names of one array; a FITS image's is its extension's number
    flags: "Stored | None" = None  # the DQ array that goes with it
    path: Path = Path()  # of its file; empty for an array in memory
    name: str = ""  # in that file
    names_in_file: tuple[str, ...] = ()  # the names of all arrays of that file
    file_headers: tuple[Mapping[str, object], ...] = ()  # of all extensions of a FITS file, also those without data
    what: str = "an input"  # the run-file key that it was given as, for messages

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(length for length in self.array.shape if length != 1)

    def channel_first(self, time_first: bool) -> tuple[int, ...]:
        """Return the shape as (channel, time, y, x), if it has four axes and is stored with ``time_first``."""
        if not time_first or len(self.shape) != 4:
            return self.shape
        n_frames, n_channels, ny, nx = self.shape
        return n_channels, n_frames, ny, nx

    @property
    def precise(self) -> bool:
        """Say whether the values are floats of more than single precision."""
        dtype = np.dtype(self.array.dtype)
        return dtype.kind == "f" and dtype.itemsize > 4

    def keyword(self, name: str) -> object:
        """Return a keyword's value from the first header that has it, or None."""
        return next((header[name] for header in self.headers if name in header), None)

    def text(self, name: str) -> str:
        """Return a keyword's value as text without padding, or "" if it is missing or cannot be parsed."""
        try:
            value = self.keyword(name)
        except Exception:  # astropy raises its own kind for a card that it cannot parse
            return ""
        return "" if value is None else str(value).strip()

    def number(self, name: str) -> float | None:
        """Return a keyword's value, even if written as text, or None if it is missing or is no finite number."""
        try:
            value = float(self.text(name))
        except ValueError:
            return None
        return value if math.isfinite(value) else None

    def first_nonzero(self, *names: str) -> float | None:
        """Return the value of the first of these keywords that is a number other than 0, or None."""
        for name in names:
            value = self.number(name)
            if value:
                return value
        return None

    def is_set(self, name: str) -> bool:
        """Say whether a flag is true, be it written as a logical, a number or text."""
        return self.text(name).upper() in ("TRUE", "T", "1", "1.0")

    def check_size(self, shape: tuple[int, ...]) -> None:
        """Refuse to read a part of this shape if it is too large for a list, an image or a stack of images."""
        subject = f"The array given as {self.what}"
        if self.path.name:
            subject = f"{self.path}: the array given as {self.what}"
        remedy = f"Its shape is {self.shape}. Check that it is the right array, or cut it down."
        if len(shape) <= 2:
            check_count(subject, math.prod(shape), "values", MOST_VALUES, remedy)
        else:
            check_count(subject, math.prod(shape[-2:]), "values in each image", MOST_VALUES, remedy)
            check_count(subject, math.prod(shape), "values", MOST_STACK_VALUES, remedy)

    def _index_in_file(self, index: Index) -> Index:
        """Complete an index for the array as it is stored, with 0 for each axis of length one."""
        remaining = iter(index)
        complete: list[int | slice] = []
        for length in self.array.shape:
            if length == 1:
                complete.append(0)
            else:
                complete.append(next(remaining, slice(None)))
        return tuple(complete)

    def read(self, *index: int | slice, quality_bits: int = 0) -> Array:
        """Read the indexed part of the array, with NaN where the DQ flags have any of ``quality_bits``.

        ``index`` is for the leading axes of `shape`. Without one the whole array is read, unless that is too large.
        """
        if not index:
            self.check_size(self.shape)
        values = np.asarray(self.array[self._index_in_file(index)])
        if self.flags is None or not quality_bits:
            return values
        n_missing_axes = len(self.shape) - len(self.flags.shape)  # one image of flags may serve all frames
        flags = self.flags.read(*index[n_missing_axes:])
        flags = np.nan_to_num(flags, nan=-1).astype(np.int64)  # a blank flag becomes -1, which has every bit set
        return np.where(flags & quality_bits, np.nan, values)


#: The arrays of one file, by name.
Arrays = dict[str, Stored]


def check_whole(subject: str, array: Sliceable, remedy: str) -> None:
    """Refuse an array that cannot be read in parts, if it is too large to be read whole."""
    size = math.prod(array.shape) * np.dtype(array.dtype).itemsize
    check_bytes(f"{subject} has to be read whole, and", size, MOST_WHOLE_BYTES, remedy)


@dataclass
class RawArray:
    """A RawArray reads a C-ordered array from a stream, which needs no memory map and works through gzip."""

    stream: IO[bytes]
    offset: int  # in bytes, of the first element
    shape: tuple[int, ...]
    dtype: np.dtype[np.generic]

    def _values(self, start: int, n_values: int) -> Array:
        """Read so many consecutive elements, from element ``start`` of the flattened array."""
        n_bytes = n_values * self.dtype.itemsize
        self.stream.seek(self.offset + start * self.dtype.itemsize)
        raw = self.stream.read(n_bytes)
        if len(raw) < n_bytes:
            raise EOFError("the file ends early")
        return np.frombuffer(raw, self.dtype)

    def _read(self, start: int, shape: tuple[int, ...], index: Index) -> Array:
        """Read ``index`` of the sub-array with this shape that begins at element ``start``, one axis at a time."""
        if not index:
            return self._values(start, math.prod(shape)).reshape(shape)
        outer_index, inner_index = index[0], index[1:]
        outer_length, inner_shape = shape[0], shape[1:]
        stride = math.prod(inner_shape)  # elements from one step along the outer axis to the next
        if not isinstance(outer_index, slice):
            return self._read(start + outer_index * stride, inner_shape, inner_index)
        low, high, _ = outer_index.indices(outer_length)
        if len(inner_shape) >= 2 and stride > _LARGE_FRAME_PIXELS:
            return np.array([self._read(start + step * stride, inner_shape, inner_index) for step in range(low, high)])
        block = self._values(start + low * stride, (high - low) * stride)
        return block.reshape(-1, *inner_shape)[:, *inner_index]

    def __getitem__(self, index: Index) -> Array:
        return self._read(0, self.shape, index)


@dataclass
class LazyArray:
    """A LazyArray is read whole when it is first indexed."""

    shape: tuple[int, ...]
    dtype: DTypeLike
    read: Callable[[], Array]
    values: Array | None = None

    def __getitem__(self, index: Index) -> Array:
        if self.values is None:
            self.values = np.asarray(self.read())
        return self.values[index]
