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
_WAVELENGTH_ROUNDING = 1e-4  # the fraction by which a channel may lie beyond the ends of a tabulated spectrum


def _check_spectrum_covers(tabulated: Array, used: Array, name: str) -> None:
    """Refuse a spectrum whose ascending wavelengths, ``tabulated``, do not span those that are ``used``."""
    shortest = tabulated[0] * (1 - _WAVELENGTH_ROUNDING)
    longest = tabulated[-1] * (1 + _WAVELENGTH_ROUNDING)
    if not shortest <= used.min() <= used.max() <= longest:
        raise InputError(
            f"{name}: the spectrum covers {tabulated[0]:.4g} to {tabulated[-1]:.4g} µm, but the channels "
            f"{used.min():.4g} to {used.max():.4g} µm. Extend it, or leave some out with channels."
        )


def _only_letters(warning: str) -> str:
    """Return the letters of a warning, without the "e" of numbers such as 1e-05."""
    return re.sub(r"[^a-zA-Z]|e[-+]\d", "", warning)


@dataclass(frozen=True)
class Channels:
    """Channels says which of the files' wavelength channels are used."""

    numbers: tuple[int, ...]  # of the channels that are used, counted from 0 in the files
    count: int  # of all channels in the files
    wavelengths: Array | None = None  # of all channels, in micrometres; None if one is taken by itself

    def without(self, dropped: Sequence[int]) -> "Channels":
        """Return the channels without those whose numbers are in ``dropped``."""
        remaining = tuple(number for number in self.numbers if number not in dropped)
        if not remaining:
            raise InputError("Every channel of the cube is blank or largely NaN. Check the data and star_center.")
        return replace(self, numbers=remaining)

    def frames(self, frames: Frames) -> list[Frames]:
        """Return the frames of each channel that is used."""
        if not frames.channels:  # the files have no channel axis
            return [frames for _ in self.numbers]
        return [replace(frames, channel=number) for number in self.numbers]

    def per_channel(self, value: float | Sequence[float] | Array, name: str) -> Array:
        """Return a value for each channel that is used, given one for all or one for each channel in the files.

        ``name`` says in an error message what the value is.
        """
        values = np.asarray(value, float)
        if values.ndim == 0:
            return np.full(len(self.numbers), values)
        if len(values) != self.count:
            raise InputError(
                f"{name} has {len(values)} values, but the cube has {self.count} wavelength channel(s). "
                "Give one for each in its files, whether it is used or not."
            )
        return values[list(self.numbers)]

    def spectrum(self, source: CheckedNumbers | None) -> Array:
        """Return the fake planets' spectrum in the channels that are used, with a peak of 1. By default it is flat.

        ``source`` is the key ``spectrum``. A table of wavelengths and values is interpolated linearly.
        """
        if source is None:
            return np.ones(len(self.numbers))
        if self.wavelengths is None:
            raise InputError("spectrum is for channels that are reduced together. Give wavelengths, or remove it.")
        name = source if isinstance(source, str) else "spectrum"
        tabulated_wavelengths, values = read_spectrum(source)
        if tabulated_wavelengths is None:
            values = self.per_channel(values, name)
        else:
            used_wavelengths = self.wavelengths[list(self.numbers)]
            _check_spectrum_covers(tabulated_wavelengths, used_wavelengths, name)
            values = np.interp(used_wavelengths, tabulated_wavelengths, values)
        if not values.any():
            raise InputError(f"{name}: the spectrum is zero in every channel that is used. Give the planet some light.")
        return values / values.max()

    def merged_warnings(self, by_channel: Mapping[int, Sequence[str]]) -> list[str]:
        """Merge the warnings of each channel number into one of each kind, which lists the channels that have it."""
        if self.wavelengths is None:
            return [warning for warnings in by_channel.values() for warning in warnings]

        # Warnings are of one kind if they differ only in their numbers.
        by_kind: dict[str, dict[int, str]] = {}
        for number, warnings in by_channel.items():
            for warning in warnings:
                same_kind = by_kind.setdefault(_only_letters(warning), {})
                same_kind[number] = warning

        merged = []
        for same_kind in by_kind.values():
            first_channel, *other_channels = same_kind
            likewise = f" (and likewise {listing(other_channels)})" if other_channels else ""
            merged.append(f"Channel {first_channel}{likewise}: {same_kind[first_channel]}")
        return merged


def dropped_channel_warnings(dropped: Sequence[int]) -> list[str]:
    """Return one warning that lists the numbers of the dropped channels, if there are any."""
    if not dropped:
        return []
    numbers = ", ".join(str(number) for number in sorted(dropped))
    return [f"Dropped {len(dropped)} wavelength channel(s), starless, blank or largely NaN: {numbers}."]


def channels_of(data: DataTable, frames: Frames) -> Channels:
    """Return the channels that the run file asks for, after checking them and the wavelengths against the cube."""
    n_channels = frames.channels or 1
    if data.wavelengths is None:
        number = data.channel if frames.channels and data.channel else 0
        return Channels((number,), n_channels)

    if isinstance(data.wavelengths, Mapping):
        raise InputError("wavelengths is a table. Give a file, or a list with one for each channel.")
    source = data.wavelengths if isinstance(data.wavelengths, str) else np.array(data.wavelengths)
    wavelengths = read_wavelengths(source)
    if len(wavelengths) != n_channels:
        raise InputError(
            f"{label(source, 'wavelengths')}: there are {len(wavelengths)} wavelengths, but {frames.label} has "
            f"{n_channels} channel(s). Give one for each, and a cube with the axes (channel, time, y, x), "
            "or a file of (channel, y, x) and an angle for each exposure."
        )

    check_mask(data.channels, "channels", n_channels, f"{frames.label} has {n_channels} channels")
    if data.channels:
        numbers = tuple(data.channels)
    elif data.channel is not None:
        numbers = (data.channel,)
    else:
        numbers = tuple(range(n_channels))
    highest = max(numbers)
    if highest >= n_channels:
        raise InputError(f"The channel {highest} is asked for, but the cube has 0 to {n_channels - 1}. Lower it.")
    check_count("The run", len(numbers), "wavelength channels", MOST_CHANNELS, "Pick fewer with channels, or bin them.")
    return Channels(numbers, n_channels, wavelengths)
