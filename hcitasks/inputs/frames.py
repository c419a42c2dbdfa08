"""This module reads a sequence of frames, from one array or from many files."""

import hashlib
import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..errors import InputError, MissingFile, RunError
from ..types import Array, ArraySource, Point
from .arrays import label, opened, reader_of, split_source
from .instruments import Instrument, instrument_of
from .sizes import MOST_VALUES, check_count
from .stored import Stored

#: The names that pipelines give to the array of frames, for a file that holds several arrays.
_USUAL = ("cube", "sci", "data", "science", "science_no_planet")
_BATCH_PIXELS = 2**22  # pixels read at once (16 MiB of float32); it trades memory against the number of reads


def natural(path: Path) -> list[int | str]:
    """Return a sort key that puts frame_2 before frame_10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(path)))]


def expand(source: ArraySource, what: str) -> list[str | Array]:
    """Expand lists, folders and wildcard patterns into single sources, with matching files in natural order."""
    if isinstance(source, list):
        return [part for item in source for part in expand(item, what)]
    if not isinstance(source, str):
        return [source]
    path, selector = split_source(source)
    if not path.is_dir() and (path.exists() or not re.search(r"[*?[]", path.name)):
        return [source]
    matches = path.iterdir() if path.is_dir() else path.parent.glob(path.name)
    files = sorted((p for p in matches if reader_of(p) and not p.name.startswith(".")), key=natural)
    if not files:
        raise MissingFile(f"{path}: no FITS, HDF5 or NumPy file matches {what}. Check the path or pattern.", path)
    return [f"{file}:{selector}" if selector else str(file) for file in files]


@dataclass(frozen=True, kw_only=True)
class Frames:
    """A Frames object says where a sequence's frames are. It holds no open file, so it can be sent to a worker."""

    what: str  # the run-file key, for messages
    parts: tuple[str | Array, ...]  # each "file[:name]" or array, in order
    lengths: tuple[int, ...]  # the number of frames in each part
    shape: tuple[int, int]  # (ny, nx)
    precise: bool  # stored as float64
    channels: int  # the length of the wavelength axis; 0 without one
    channel: int | None  # the one that is read
    per_exposure: bool  # each file is one frame in all channels
    quality_bits: int  # the bits of DQ that mark a value as bad
    centres: tuple[Point, ...]  # of the star, zero-based, in those files whose header has it
    time_first: bool = False  # arrays of four axes are (time, channel, y, x)
    mirror: bool = False  # they are read flipped in x, and windows are of the flipped frames

    @classmethod
    def find(
        cls,
        source: ArraySource,
        what: str,
        channel: int | None,
        *,
        quality_bits: int = 0,
        angles: int | None = None,
        time_first: bool = False,
    ) -> "Frames":
        """Describe the frames of a source from its headers alone.

        ``angles`` is the number of parallactic angles, if known. Files with three axes each hold the channels of one
        exposure if there is an angle for each file, and otherwise several frames.
        """
        parts = expand(source, what)
        shapes = []
        centres: list[Point] = []
        precise = False
        for part in parts:
            with opened(part, what, (3, 4) if len(parts) == 1 and what == "cube" else (2, 3, 4), _USUAL) as array:
                shapes.append(array.channel_first(time_first))
                precise |= array.precise
                centres += filter(None, [instrument_of(array).stated_centre(array)])
            if shapes[-1][-2:] != shapes[0][-2:]:
                raise InputError(
                    f"{label(part, what)}: its frames are {shapes[-1][-2:]}, "
                    f"but those of {parts[0]} are {shapes[0][-2:]}. Make {what} name frames only."
                )
        alike = len(parts) > 1 and len(set(shapes)) == 1 and len(shapes[0]) == 3
        per_exposure = alike and (angles == len(parts) or (angles is None and channel is not None))
        spectral = [(part, shape) for part, shape in zip(parts, shapes, strict=True) if len(shape) == 4 or per_exposure]
        for part, shape in spectral:
            if channel is None or channel >= shape[0]:
                raise InputError(
                    f"{label(part, what)}: the shape {shape} has {shape[0]} wavelength channels. "
                    f"Choose one with channel = 0 to {shape[0] - 1} under [data], "
                    "or give wavelengths to use them together."
                    + " If those are frames, give an angle for each, not one for each file."
                    * per_exposure
                )
        lengths = tuple(1 if len(shape) == 2 or per_exposure else shape[-3] for shape in shapes)
        subject = f"{label(parts[0], what)}: the {what}"
        check_count(subject, sum(lengths), "frames", MOST_VALUES, "Check its axes, or average frames beforehand.")
        return cls(
            what=what,
            parts=tuple(parts),
            lengths=lengths,
            shape=(shapes[0][-2], shapes[0][-1]),
            precise=precise,
            channels=spectral[0][1][0] if spectral else 0,
            channel=channel,
            per_exposure=per_exposure,
            quality_bits=quality_bits,
            centres=tuple(centres),
            time_first=time_first,
        )

    def each(self) -> Iterator[tuple[str, Stored]]:
        """Yield each file's name and array. The file stays open only until the next is asked for."""
        for part, length in zip(self.parts, self.lengths, strict=True):
            with self._opened(part, length) as array:
                yield label(part, self.what), array

    def _opened(self, part: str | Array, length: int) -> AbstractContextManager[Stored]:
        return opened(part, self.what, (3, 4) if length > 1 or self.per_exposure else (2,), _USUAL)

    @property
    def instrument(self) -> Instrument:
        with self._opened(self.parts[0], self.lengths[0]) as array:
            return instrument_of(array)

    @property
    def count(self) -> int:
        return sum(self.lengths)

    def flipped(self, point: Point) -> Point:
        """Convert a position in the files to one in the frames as they are read, or back, by mirroring x if needed."""
        return (self.shape[1] - 1 - point[0], point[1]) if self.mirror else point

    @property
    def label(self) -> str:
        return self.parts[0] if isinstance(self.parts[0], str) else f"the array given as {self.what}"

    def _runs(self, chosen: Array, window: tuple[slice, slice], longest: int) -> Iterator[Array]:
        """Yield the chosen frames as (frame, y, x), in runs of at most ``longest`` that are consecutive in a file."""
        if self.mirror:
            window = window[0], slice(self.shape[1] - window[1].stop, self.shape[1] - window[1].start)
        for part, first, length in zip(self.parts, np.cumsum([0, *self.lengths]), self.lengths, strict=False):
            own = chosen[np.searchsorted(chosen, first) : np.searchsorted(chosen, first + length)] - first
            if not len(own):
                continue
            with self._opened(part, length) as array:
                for run in np.split(own, np.flatnonzero(np.diff(own) != 1) + 1):
                    for start in range(run[0], run[-1] + 1, longest):
                        frames = slice(start, min(start + longest, int(run[-1]) + 1))
                        # An array is (channel, time, y, x), (time, y, x) or (y, x), or per exposure (channel, y, x).
                        leading: Sequence[Any] = (self.channel, frames)[4 - len(array.shape) :]
                        leading = leading[::-1] if self.time_first else leading
                        leading = (self.channel,) if self.per_exposure else leading
                        values = array.read(*leading, *window, quality_bits=self.quality_bits)
                        yield values.reshape(-1, *values.shape[-2:])[..., :: -1 if self.mirror else 1]

    def batches(
        self, chosen: Array, window: tuple[slice, slice], dtype: DTypeLike, multiple: int = 1
    ) -> Iterator[Array]:
        """Yield the frames with the ascending indices ``chosen``, cut to ``window``, as new arrays (frame, y, x).

        The length of every batch but the last is a multiple of ``multiple``.
        """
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
                filled += taken
                if filled == len(batch):
                    yield batch
                    left, filled = left - filled, 0
                    batch = np.empty((min(size, left), *shape), dtype)


@dataclass(frozen=True)
class Reader:
    """A Reader reads the chosen frames, cut to a window, and checks that they have not changed since the scan."""

    frames: Frames
    chosen: Array
    window: tuple[slice, slice]
    dtype: DTypeLike
    digest: str = ""  # SHA-256 of the frames when they were scanned

    def hashed(self, sha: "hashlib._Hash", multiple: int = 1) -> Iterator[Array]:
        """Yield the batches of frames, and feed each to ``sha`` on its way."""
        for batch in self.frames.batches(self.chosen, self.window, self.dtype, multiple):
            sha.update(batch.data)
            yield batch

    def __call__(self, multiple: int) -> Iterator[Array]:
        """Yield the batches of frames, and raise after the last if their digest is not the expected one."""
        sha = hashlib.sha256()
        yield from self.hashed(sha, multiple)
        if sha.hexdigest() != self.digest:
            raise RunError(f"{self.frames.label} has changed since the run began, or differs on a worker. Run again.")
