"""A sequence of frames, from one array or from a file for each."""

import hashlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..errors import InputError, RunError
from ..types import Array, ArraySource
from .arrays import opened, reader_of, split_source

_USUAL = ("cube", "sci", "data", "science", "science_no_planet")
_BATCH_PIXELS = 2**22


def natural(path: Path) -> list[int | str]:
    """A sort key that puts frame_2 before frame_10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(path)))]


def _expand(source: ArraySource, what: str) -> list[str | Array]:
    if isinstance(source, list):
        return [part for item in source for part in _expand(item, what)]
    if not isinstance(source, str):
        return [source]
    path, selector = split_source(source)
    if not path.is_dir() and (path.exists() or not re.search(r"[*?[]", path.name)):
        return [source]
    matches = path.iterdir() if path.is_dir() else path.parent.glob(path.name)
    files = sorted((p for p in matches if reader_of(p) and not p.name.startswith(".")), key=natural)
    if not files:
        raise InputError(f"{path}: no FITS, HDF5 or NumPy file matches {what}. Check the path or pattern.")
    return [f"{file}:{selector}" if selector else str(file) for file in files]


@dataclass(frozen=True)
class Frames:
    """Where the frames are. It holds no open file, so it can be sent to a worker."""

    what: str
    parts: tuple[str | Array, ...]
    lengths: tuple[int, ...]
    shape: tuple[int, int]  # (ny, nx)
    precise: bool  # stored as float64
    spectral: bool  # has a wavelength axis
    channel: int | None

    @classmethod
    def find(cls, source: ArraySource, what: str, channel: int | None) -> "Frames":
        """Read the headers only."""
        parts = _expand(source, what)
        lengths = []
        shapes = []
        precise = False
        for part in parts:
            label = part if isinstance(part, str) else f"The array given as {what}"
            with opened(part, what, (3, 4) if len(parts) == 1 and what == "cube" else (2, 3, 4), _USUAL) as array:
                shape, precise = array.shape, precise or array.precise
            if len(shape) == 4 and (channel is None or channel >= shape[0]):
                raise InputError(
                    f"{label}: the shape {shape} has {shape[0]} wavelength channels. "
                    f"Choose one with channel = 0 to {shape[0] - 1} under [data]."
                )
            lengths.append(shape[-3] if len(shape) > 2 else 1)
            shapes.append(shape[-2:])
            if shapes[-1] != shapes[0]:
                raise InputError(
                    f"{label}: its frames are {shapes[-1]}, but those of {parts[0]} are {shapes[0]}. "
                    f"Make {what} name frames only."
                )
        return cls(what, tuple(parts), tuple(lengths), (shapes[0][0], shapes[0][1]), precise, len(shape) == 4, channel)

    @property
    def count(self) -> int:
        return sum(self.lengths)

    @property
    def label(self) -> str:
        return self.parts[0] if isinstance(self.parts[0], str) else f"the array given as {self.what}"

    def _runs(self, chosen: Array, window: tuple[slice, slice], longest: int) -> Iterator[Array]:
        """The chosen frames, in runs that follow each other in a file."""
        for part, first, length in zip(self.parts, np.cumsum([0, *self.lengths]), self.lengths, strict=False):
            own = chosen[np.searchsorted(chosen, first) : np.searchsorted(chosen, first + length)] - first
            if not len(own):
                continue
            with opened(part, self.what, (3, 4) if length > 1 else (2,), _USUAL) as array:
                for run in np.split(own, np.flatnonzero(np.diff(own) != 1) + 1):
                    for start in range(run[0], run[-1] + 1, longest):
                        frames = slice(start, min(start + longest, int(run[-1]) + 1))
                        leading: Sequence[Any] = (self.channel, frames)[4 - len(array.shape) :]
                        values = array.read(*leading, *window)
                        yield values.reshape(-1, *values.shape[-2:])

    def batches(
        self, chosen: Array, window: tuple[slice, slice], dtype: DTypeLike, multiple: int = 1
    ) -> Iterator[Array]:
        """The ascending ``chosen`` frames cut to ``window``, as new arrays whose length is a ``multiple``."""
        shape = tuple(side.stop - side.start for side in window)
        size = max(_BATCH_PIXELS // (shape[0] * shape[1] * multiple), 1) * multiple
        left = len(chosen)
        filled = 0
        batch = np.empty((min(size, left), *shape), dtype)
        for run in self._runs(chosen, window, max(_BATCH_PIXELS // (shape[0] * self.shape[1]), 1)):
            while len(run):
                taken = min(len(run), len(batch) - filled)
                batch[filled : filled + taken] = run[:taken]
                run = run[taken:]
                filled = filled + taken
                if filled == len(batch):
                    yield batch
                    left, filled = left - filled, 0
                    batch = np.empty((min(size, left), *shape), dtype)


@dataclass(frozen=True)
class Reader:
    """Some frames, cut to a window. Calling it reads them, and checks that they are still those scanned."""

    frames: Frames
    chosen: Array
    window: tuple[slice, slice]
    dtype: DTypeLike
    digest: str = ""

    def hashed(self, sha: "hashlib._Hash", multiple: int = 1) -> Iterator[Array]:
        """The batches, each fed to ``sha`` on its way."""
        for batch in self.frames.batches(self.chosen, self.window, self.dtype, multiple):
            sha.update(batch.data)
            yield batch

    def __call__(self, multiple: int) -> Iterator[Array]:
        sha = hashlib.sha256()
        yield from self.hashed(sha, multiple)
        if sha.hexdigest() != self.digest:
            raise RunError(f"{self.frames.label} has changed since the run began, or differs on a worker. Run again.")
