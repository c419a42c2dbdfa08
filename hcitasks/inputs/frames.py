"""This module reads a sequence of frames, from one array or from many files."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from ..errors import InputError, MissingFile, RunError
from ..types import Array, ArraySource, Point
from .arrays import label, opened, reader_of, split_source
from .instruments import Instrument, instrument_of
from .sizes import MOST_VALUES, check_count
from .stored import Index, Stored

#: The names that pipelines give to the array of frames, for a file that holds several arrays.
_USUAL_NAMES = ("cube", "sci", "data", "science", "science_no_planet")
_BATCH_PIXELS = 2**22  # pixels read at once (16 MiB of float32); it trades memory against the number of reads


def natural_sort_key(path: Path) -> list[int | str]:
    """Return a sort key that puts frame_2 before frame_10."""
    parts = re.split(r"(\d+)", str(path))  # text and numbers alternate, starting with text
    return [int(part) if position % 2 else part for position, part in enumerate(parts)]


def expand(source: ArraySource, what: str) -> list[str | Array]:
    """Expand lists, folders and wildcard patterns into single sources, with matching files in natural order."""
    if isinstance(source, list):
        return [part for item in source for part in expand(item, what)]
    if not isinstance(source, str):
        return [source]
    path, selector = split_source(source)
    has_wildcard = re.search(r"[*?[]", path.name)
    if path.is_dir():
        matches = list(path.iterdir())
    elif has_wildcard and not path.exists():
        matches = list(path.parent.glob(path.name))
    else:
        return [source]
    files = [match for match in matches if reader_of(match) and not match.name.startswith(".")]
    files.sort(key=natural_sort_key)
    if not files:
        raise MissingFile(f"{path}: no FITS, HDF5 or NumPy file matches {what}. Check the path or pattern.", path)
    return [f"{file}:{selector}" if selector else str(file) for file in files]


def _is_one_exposure_per_file(shapes: list[tuple[int, ...]], n_angles: int | None, channel: int | None) -> bool:
    """Say whether files of these shapes are each (channel, y, x), rather than (time, y, x).

    They are if there is an angle for each file. If the number of angles is unknown, they are if a channel is chosen.
    """
    are_alike_stacks = len(shapes) > 1 and len(set(shapes)) == 1 and len(shapes[0]) == 3
    if not are_alike_stacks:
        return False
    if n_angles is None:
        return channel is not None
    return n_angles == len(shapes)


def _check_channel(name: str, shape: tuple[int, ...], channel: int | None, per_exposure: bool) -> None:
    """Refuse the array ``name``, whose first axis is the wavelength, unless one of its channels is chosen."""
    n_channels = shape[0]
    if channel is not None and channel < n_channels:
        return
    message = (
        f"{name}: the shape {shape} has {n_channels} wavelength channels. "
        f"Choose one with channel = 0 to {n_channels - 1} under [data], or give wavelengths to use them together."
    )
    if per_exposure:
        message += " If those are frames, give an angle for each, not one for each file."
    raise InputError(message)


def _consecutive_slices(indices: Array, longest: int) -> Iterator[slice]:
    """Cover some ascending indices with slices of consecutive ones, each of at most ``longest``."""
    after_gaps = np.flatnonzero(np.diff(indices) != 1) + 1
    for consecutive in np.split(indices, after_gaps):
        stop = int(consecutive[-1]) + 1
        for start in range(consecutive[0], stop, longest):
            yield slice(start, min(start + longest, stop))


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
        exposure if there is an angle for each file, and otherwise several frames. The other arguments are described
        with the fields of the same names.
        """
        parts = expand(source, what)
        is_whole_cube = len(parts) == 1 and what == "cube"
        ranks = (3, 4) if is_whole_cube else (2, 3, 4)  # one image is no sequence
        shapes: list[tuple[int, ...]] = []  # of each part, with any channels first
        centres: list[Point] = []
        precise = False
        for part in parts:
            with opened(part, what, ranks, _USUAL_NAMES) as array:
                shape = array.channel_first(time_first)
                precise |= array.precise
                centre = instrument_of(array).stated_centre(array)
            shapes.append(shape)
            if centre:
                centres.append(centre)
            ny, nx = shapes[0][-2:]
            if shape[-2:] != (ny, nx):
                raise InputError(
                    f"{label(part, what)}: its frames are {shape[-2:]}, "
                    f"but those of {parts[0]} are {(ny, nx)}. Make {what} name frames only."
                )

        per_exposure = _is_one_exposure_per_file(shapes, angles, channel)
        n_channels = 0  # of the first part that has any
        lengths = []
        for part, shape in zip(parts, shapes, strict=True):
            if len(shape) == 4 or per_exposure:
                _check_channel(label(part, what), shape, channel, per_exposure)
                n_channels = n_channels or shape[0]
            is_one_frame = len(shape) == 2 or per_exposure
            lengths.append(1 if is_one_frame else shape[-3])  # of ([channel,] time, y, x)
        subject = f"{label(parts[0], what)}: the {what}"
        check_count(subject, sum(lengths), "frames", MOST_VALUES, "Check its axes, or average frames beforehand.")
        return cls(
            what=what,
            parts=tuple(parts),
            lengths=tuple(lengths),
            shape=(ny, nx),
            precise=precise,
            channels=n_channels,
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
        """Open one part, which holds ``length`` frames."""
        ranks = (3, 4) if length > 1 or self.per_exposure else (2,)
        return opened(part, self.what, ranks, _USUAL_NAMES)

    @property
    def instrument(self) -> Instrument:
        with self._opened(self.parts[0], self.lengths[0]) as array:
            return instrument_of(array)

    @property
    def count(self) -> int:
        """Return the number of frames in all parts."""
        return sum(self.lengths)

    def flipped(self, point: Point) -> Point:
        """Convert a position in the files to one in the frames as they are read, or back, by mirroring x if needed."""
        if not self.mirror:
            return point
        x, y = point
        _, nx = self.shape
        return nx - 1 - x, y

    @property
    def label(self) -> str:
        return self.parts[0] if isinstance(self.parts[0], str) else f"the array given as {self.what}"

    def _leading_index(self, n_axes: int, frames: slice) -> Index:
        """Return the index of some frames in the chosen channel, for the axes that an array has before (y, x)."""
        if n_axes == 2:
            return ()
        if n_axes == 3 and not self.per_exposure:
            return (frames,)
        assert self.channel is not None  # `find` refuses an array with channels unless one is chosen
        if self.per_exposure:
            return (self.channel,)
        return (frames, self.channel) if self.time_first else (self.channel, frames)

    def _blocks(self, chosen: Array, window: tuple[slice, slice], longest: int) -> Iterator[Array]:
        """Yield the frames with the ascending indices ``chosen``, cut to the (rows, columns) of ``window``.

        Each block (frame, y, x) is one read of at most ``longest`` frames that are consecutive in a file.
        """
        rows, columns = window
        if self.mirror:
            _, nx = self.shape
            columns = slice(nx - columns.stop, nx - columns.start)
        first_frames = np.cumsum([0, *self.lengths[:-1]])  # of each part, in the whole sequence
        for part, first, length in zip(self.parts, first_frames, self.lengths, strict=True):
            low = np.searchsorted(chosen, first)
            high = np.searchsorted(chosen, first + length)
            chosen_in_part = chosen[low:high] - first
            if not len(chosen_in_part):
                continue
            with self._opened(part, length) as array:
                for frames in _consecutive_slices(chosen_in_part, longest):
                    leading = self._leading_index(len(array.shape), frames)
                    values = array.read(*leading, rows, columns, quality_bits=self.quality_bits)
                    block = values.reshape(-1, *values.shape[-2:])  # a single frame gets its first axis
                    yield block[..., ::-1] if self.mirror else block

    def batches(
        self, chosen: Array, window: tuple[slice, slice], dtype: DTypeLike, multiple: int = 1
    ) -> Iterator[Array]:
        """Yield the frames with the ascending indices ``chosen`` as new arrays (frame, y, x).

        They are cut to the (rows, columns) of ``window``. The length of every batch but the last is a multiple of
        ``multiple``.
        """
        rows, columns = window
        height = rows.stop - rows.start
        width = columns.stop - columns.start
        batch_length = max(_BATCH_PIXELS // (height * width * multiple), 1) * multiple
        _, full_width = self.shape  # a file is read in whole rows
        longest_block = max(_BATCH_PIXELS // (height * full_width), 1)

        remaining = len(chosen)
        filled = 0
        batch = np.empty((min(batch_length, remaining), height, width), dtype)
        for block in self._blocks(chosen, window, longest_block):
            while len(block):  # a block may reach into the next batch
                taken = min(len(block), len(batch) - filled)
                batch[filled : filled + taken] = block[:taken]
                block = block[taken:]
                filled += taken
                if filled == len(batch):
                    yield batch
                    remaining -= filled
                    filled = 0
                    batch = np.empty((min(batch_length, remaining), height, width), dtype)


@dataclass(frozen=True)
class Reader:
    """A Reader reads the chosen frames, cut to a window, and checks that they have not changed since the scan."""

    frames: Frames
    chosen: Array  # the ascending indices of the frames
    window: tuple[slice, slice]  # (rows, columns)
    dtype: DTypeLike
    digest: str = ""  # SHA-256 of the frames when they were scanned

    def hashed(self, sha: "hashlib._Hash", multiple: int = 1) -> Iterator[Array]:
        """Yield the frames in batches of a ``multiple`` of so many, and add each batch to the hash ``sha``."""
        for batch in self.frames.batches(self.chosen, self.window, self.dtype, multiple):
            sha.update(batch.data)
            yield batch

    def __call__(self, multiple: int) -> Iterator[Array]:
        """Yield the batches of frames, and raise after the last if their digest is not the expected one."""
        sha = hashlib.sha256()
        yield from self.hashed(sha, multiple)
        if sha.hexdigest() != self.digest:
            raise RunError(f"{self.frames.label} has changed since the run began, or differs on a worker. Run again.")
