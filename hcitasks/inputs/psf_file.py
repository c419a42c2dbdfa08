"""This module reads the file of the unsaturated PSF."""

import numpy as np

from ..errors import InputError
from ..types import Array, ArraySource
from .arrays import label, opened
from .frames import Frames
from .stored import Index

#: The names that pipelines give to the PSF, for a file that holds several arrays.
_USUAL_NAMES = ("psf", "psf_template", "psfn", "sci")


def _starts_with_channels(shape: tuple[int, ...], channel: int | None, cube: Frames | None) -> bool:
    """Say whether the first axis of a PSF of this shape is the wavelength. With three axes, it needs a ``channel``."""
    if len(shape) != 3:
        return len(shape) == 4
    n_images = shape[0]
    if cube and cube.channels and n_images == cube.count and n_images != cube.channels:
        return False  # there is a PSF for each frame
    return channel is not None


def _channel_index(name: str, shape: tuple[int, ...], channel: int | None, cube: Frames | None) -> Index:
    """Return the index of a channel in the PSF file ``name``, or refuse a PSF that lacks it or does not fit the cube.

    ``shape`` has the channels first, even if the file has the time first.
    """
    n_channels = shape[0]
    if cube and cube.channels not in (0, n_channels):
        raise InputError(
            f"{name}: the PSF's shape {shape} has {n_channels} wavelength channels, "
            f"but the cube has {cube.channels}. Give a PSF for each of the cube's channels, or one image."
        )
    if channel is None or channel >= n_channels:
        raise InputError(
            f"{name}: the PSF's shape {shape} has {n_channels} wavelength channels. "
            f"Choose one with channel = 0 to {n_channels - 1} under [data]."
        )
    if cube and cube.time_first and len(shape) == 4:
        return slice(None), channel
    return (channel,)


def read_psf(
    source: ArraySource, channel: int | None, cube: Frames | None, quality_bits: int, *, each: bool = False
) -> Array:
    """Return the chosen channel's PSF stack (image, y, x), mirrored like the cube, with NaN for invalid values.

    ``cube`` describes the science frames, if there are any. ``quality_bits`` are the bits of the file's DQ array that
    mark a value as invalid. With ``each``, the file has to hold a PSF for each of the cube's channels.
    """
    name = label(source, "psf")
    with opened(source, "psf", ranks=(2, 3, 4), usual=_USUAL_NAMES) as array:
        shape = array.channel_first(time_first=bool(cube and cube.time_first))
        has_channels = _starts_with_channels(shape, channel, cube)
        if each and cube:
            if not cube.channels:
                has_channels = False
            elif len(shape) == 2 or shape[0] != cube.channels:
                raise InputError(
                    f"{name}: the PSF's shape is {shape}, but the cube has {cube.channels} wavelength channels. "
                    "Give a PSF for each, as (channel, y, x) or (channel, image, y, x)."
                )
        index: Index = ()
        if has_channels:
            index = _channel_index(name, shape, channel, cube)
            shape = shape[1:]  # of one channel
        array.check_size(shape)
        stack = array.read(*index, quality_bits=quality_bits).astype(float)
        stack[np.isinf(stack)] = np.nan
    stack = stack.reshape(-1, *stack.shape[-2:])  # a single image gets its first axis
    if cube and cube.mirror:
        return stack[..., ::-1]
    return stack
