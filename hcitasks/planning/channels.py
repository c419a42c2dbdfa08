"""This module selects the wavelength channels that are used. A cube without that axis counts as one channel."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError, listing
from ..inputs.arrays import label
from ..inputs.frames import Frames
from ..inputs.series import read_wavelengths
from ..inputs.sizes import check_count
from ..inputs.spectrum import read_spectrum
from ..runfile.data_keys import DataTable
from ..schema.values import CheckedNumbers, check_mask
from ..types import Array

MOST_CHANNELS = 10_000  # that are used together; the PSF of each is fitted before the run is sized


@dataclass(frozen=True)
class Channels:
    """Channels says which of the files' wavelength channels are used."""

    numbers: tuple[int, ...]  # of the channels that are used, counted from 0 in the files
    count: int  # of all channels in the files
    wavelengths: Array | None = None  # of all channels, in micrometres; None if one is taken by itself

    def without(self, dropped: Sequence[int]) -> "Channels":
        if not (left := tuple(number for number in self.numbers if number not in dropped)):
            raise InputError("Every channel of the cube is blank or largely NaN. Check the data and star_center.")
        return replace(self, numbers=left)

    def frames(self, frames: Frames) -> list[Frames]:
        """Return the frames of each channel that is used."""
        return [replace(frames, channel=number) if frames.channels else frames for number in self.numbers]

    def each(self, value: float | Sequence[float] | Array, name: str) -> Array:
        """Return a value for each channel that is used, given one for all or one for each channel in the files."""
        values = np.asarray(value, float)
        if not values.ndim:
            return np.full(len(self.numbers), values)
        if len(values) != self.count:
            raise InputError(
                f"{name} has {len(values)} values, but the cube has {self.count} wavelength channel(s). "
                "Give one for each in its files, whether it is used or not."
            )
        return values[list(self.numbers)]

    def spectrum(self, source: CheckedNumbers | None) -> Array:
        """Return the planets' spectrum in the channels that are used, with a peak of 1, or flat if none is given.

        A table of wavelengths and values is interpolated linearly.
        """
        if source is None:
            return np.ones(len(self.numbers))
        if self.wavelengths is None:
            raise InputError("spectrum is for channels that are reduced together. Give wavelengths, or remove it.")
        name = source if isinstance(source, str) else "spectrum"
        table, values = read_spectrum(source)
        here = self.wavelengths[list(self.numbers)]
        if table is not None and not table[0] * (1 - 1e-4) <= here.min() <= here.max() <= table[-1] * (1 + 1e-4):
            raise InputError(
                f"{name}: the spectrum covers {table[0]:.4g} to {table[-1]:.4g} µm, but the channels "
                f"{here.min():.4g} to {here.max():.4g} µm. Extend it, or leave some out with channels."
            )
        values = self.each(values, name) if table is None else np.interp(here, table, values)
        if not values.any():
            raise InputError(f"{name}: the spectrum is zero in every channel that is used. Give the planet some light.")
        return values / values.max()

    def summary(self, notes: Mapping[int, Sequence[str]]) -> list[str]:
        """Merge the channels' warnings into one of each kind, which lists the channels that have it."""
        if self.wavelengths is None:
            return [note for own in notes.values() for note in own]
        kinds: dict[str, dict[int, str]] = {}
        for number, own in notes.items():
            for note in own:
                # Warnings are of one kind if they differ only in their numbers.
                kinds.setdefault(re.sub(r"[^a-zA-Z]|e[-+]\d", "", note), {})[number] = note
        return [
            f"Channel {first}{f' (and likewise {listing(rest)})' * bool(rest)}: {kind[first]}"
            for kind in kinds.values()
            for first, *rest in [list(kind)]
        ]


def dropped_warning(dropped: Sequence[int]) -> list[str]:
    numbers = ", ".join(map(str, sorted(dropped)))
    return (
        [f"Dropped {len(dropped)} wavelength channel(s), starless, blank or largely NaN: {numbers}."] if dropped else []
    )


def channels_of(data: DataTable, frames: Frames) -> Channels:
    """Return the channels that the run file asks for, after checking them and the wavelengths against the cube."""
    count = frames.channels or 1
    if data.wavelengths is None:
        return Channels((data.channel or 0,) if frames.channels else (0,), count)
    if isinstance(data.wavelengths, Mapping):
        raise InputError("wavelengths is a table. Give a file, or a list with one for each channel.")
    source = data.wavelengths if isinstance(data.wavelengths, str) else np.array(data.wavelengths)
    wavelengths = read_wavelengths(source)
    if len(wavelengths) != count:
        raise InputError(
            f"{label(source, 'wavelengths')}: there are {len(wavelengths)} wavelengths, but {frames.label} has "
            f"{count} channel(s). Give one for each, and a cube with the axes (channel, time, y, x), "
            "or a file of (channel, y, x) and an angle for each exposure."
        )
    check_mask(data.channels, "channels", count, f"{frames.label} has {count} channels")
    numbers = data.channels or (range(count) if data.channel is None else [data.channel])
    if numbers[-1] >= count:
        raise InputError(f"The channel {numbers[-1]} is asked for, but the cube has 0 to {count - 1}. Lower it.")
    check_count("The run", len(numbers), "wavelength channels", MOST_CHANNELS, "Pick fewer with channels, or bin them.")
    return Channels(tuple(numbers), count, wavelengths)
