"""Arrays in files, which are read only where they are indexed."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO, Any, Protocol

import numpy as np
from numpy.typing import DTypeLike

from ..types import Array

Index = tuple[int | slice, ...]


class Stored(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> DTypeLike: ...

    def __getitem__(self, index: Index, /) -> Array: ...


Arrays = dict[str, Stored]


@dataclass
class RawArray:
    """A C-ordered array in a stream. Reading it this way needs no memory map, and works through gzip."""

    stream: IO[bytes]
    offset: int
    shape: tuple[int, ...]
    stored: np.dtype[Any]
    scaling: tuple[float, float, int | None] = (1, 0, None)  # FITS: BSCALE, BZERO, BLANK

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.stored

    def _values(self, start: int, count: int) -> Array:
        self.stream.seek(self.offset + start * self.stored.itemsize)
        raw = self.stream.read(count * self.stored.itemsize)
        if len(raw) < count * self.stored.itemsize:
            raise EOFError("the file ends early")
        return np.frombuffer(raw, self.stored)

    def _read(self, start: int, shape: tuple[int, ...], index: Index) -> Array:
        if not index:
            return self._values(start, math.prod(shape)).reshape(shape)
        first = index[0]
        rest = index[1:]
        stride = math.prod(shape[1:])
        if not isinstance(first, slice):
            return self._read(start + first * stride, shape[1:], rest)
        low, high, _ = first.indices(shape[0])
        if len(shape) > 2 and stride > 2**14:  # large frames: only the rows that are wanted
            return np.array([self._read(start + i * stride, shape[1:], rest) for i in range(low, high)])
        return self._values(start + low * stride, (high - low) * stride).reshape(-1, *shape[1:])[:, *rest]

    def __getitem__(self, index: Index) -> Array:
        values = self._read(0, self.shape, index)
        (scale, zero, blank) = self.scaling
        if (scale, zero, blank) == (1, 0, None):
            return values
        return np.where(values == blank, np.nan, values * float(scale) + float(zero))


@dataclass
class LazyArray:
    """An array that is read whole, when it is first indexed."""

    shape: tuple[int, ...]
    dtype: DTypeLike
    read: Callable[[], Array]
    values: Array | None = None

    def __getitem__(self, index: Index) -> Array:
        if self.values is None:
            self.values = np.asarray(self.read())
        return self.values[index]
