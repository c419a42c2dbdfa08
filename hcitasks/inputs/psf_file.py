"""This module reads the file of the unsaturated PSF."""

import numpy as np

from ..errors import InputError
from ..types import Array, ArraySource
from .arrays import label, opened
from .frames import Frames


def _channel_axis(shape: tuple[int, ...], channel: int | None, cube: Frames | None) -> bool:
    """Say whether a PSF's first axis is the wavelength. A stack as long as the sequence has a PSF for each frame."""
    if len(shape) != 3:
        return len(shape) == 4
    if cube and cube.channels and shape[0] == cube.count != cube.channels:
        return False
    return channel is not None


def read_psf(
    source: ArraySource, channel: int | None, cube: Frames | None, quality_bits: int, *, each: bool = False
) -> Array:
    """Return the chosen channel's PSF stack (image, y, x), mirrored like the cube, with NaN for invalid values.

    With ``each``, the file has to hold a PSF for each of the cube's channels.
    """
    name = label(source, "psf")
    with opened(source, "psf", (2, 3, 4), ("psf", "psf_template", "psfn", "sci")) as array:
        index: list[int | slice] = []
        shape = array.channel_first(bool(cube and cube.time_first))
        if each and cube and cube.channels and (len(shape) == 2 or shape[0] != cube.channels):
            raise InputError(
                f"{name}: the PSF's shape is {shape}, but the cube has {cube.channels} wavelength channels. "
                "Give a PSF for each, as (channel, y, x) or (channel, image, y, x)."
            )
        if _channel_axis(shape, channel, cube) and not (each and cube and not cube.channels):
            if cube and cube.channels not in (0, shape[0]):
                raise InputError(
                    f"{name}: the PSF's shape {shape} has {shape[0]} wavelength channels, "
                    f"but the cube has {cube.channels}. Give a PSF for each of the cube's channels, or one image."
                )
            if channel is None or channel >= shape[0]:
                raise InputError(
                    f"{name}: the PSF's shape {shape} has {shape[0]} wavelength channels. "
                    f"Choose one with channel = 0 to {shape[0] - 1} under [data]."
                )
            index = [slice(None), channel] if cube and cube.time_first and len(shape) == 4 else [channel]
        array.check_size(shape[1:] if index else shape)
        stack = array.read(*index, quality_bits=quality_bits).astype(float)
        stack[np.isinf(stack)] = np.nan
    stack = stack.reshape(-1, *stack.shape[-2:])
    return stack[..., ::-1] if cube and cube.mirror else stack
