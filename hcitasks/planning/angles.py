"""This module finds each frame's parallactic angle, in a list or in the headers, and warns of likely mistakes."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..errors import InputError
from ..imaging import geometry
from ..inputs.arrays import label, split_source
from ..inputs.frames import Frames
from ..inputs.headers import evaluate, formula_of
from ..inputs.instruments import instrument_of
from ..inputs.series import read_angles
from ..inputs.stored import Stored
from ..runfile.data_keys import DataTable
from ..types import Array


def _from_headers(formula: str, frames: Frames) -> tuple[Array, bool]:
    """Return the angle in each file's header, and whether the field stands still within a file, as in space."""
    if not isinstance(frames.parts[0], str):
        raise InputError("angles are to come from headers, but the cube is an array. Give its files, or the angles.")
    readings = [
        (evaluate(formula, array, name), instrument_of(array).holds_still(array)) for name, array in frames.each()
    ]
    return np.array([angle for angle, _ in readings]), readings[0][1]


def _hidden_rotation(per_file: Array, frames: Frames) -> Iterator[str]:
    """Warn if one angle for all frames of a file hides more than a pixel of rotation at the frames' edge."""
    step = float(np.median(np.abs(np.diff(geometry.unwrap(per_file))))) if len(per_file) > 1 else math.inf
    if max(frames.lengths) > 1 and math.radians(step) * min(frames.shape) / 2 > 1:  # px at the edge
        turn = f", though the field turns by {step:.3g} degrees from file to file" if len(per_file) > 1 else ""
        yield (
            f"All frames of a file get the angle in its header{turn}. Rotation within a file is then ignored, "
            "and smears real planets but not fake ones. Give an angle for each frame."
        )


def _doubts(values: Array, unit: str | None, data: DataTable) -> Iterator[str]:
    """Warn of angles that look like radians, or that come from a pipeline whose sign is usually the opposite."""
    known = values[np.isfinite(values)]
    if unit is None and len(known) and np.ptp(known) > 0 and np.abs(known).max() <= 2 * np.pi + 1e-6:
        yield (
            f"The angles run from {known.min():.3g} to {known.max():.3g}, so they may be in radians, "
            'but were read as degrees. Set angle_unit = "rad" or "deg".'
        )
    if isinstance(data.angles, str) and "angle_sign" not in data.model_fields_set:
        yield from filter(None, [instrument_of(Stored(values, path=split_source(data.angles)[0])).sign_warning])


def frames_and_angles(data: DataTable) -> tuple[Frames, Array, list[str]]:
    """Return the cube's files, each frame's angle in degrees with sign and offset applied, and warnings.

    Files and angles are found together, since the number of angles tells a file of channels from one of frames.
    """
    find = partial(
        Frames.find, data.cube, "cube", data.first_channel, quality_bits=data.quality_bits, time_first=data.time_first
    )
    warnings: list[str] = []
    if (formula := formula_of(data.angles)) is None:
        values, unit = read_angles(data.angles)
        frames = find(angles=len(values))
    else:
        frames = find()
        per_file, still = _from_headers(formula, frames)
        values = np.repeat(per_file, frames.lengths)
        unit = "deg" if still else None
        warnings += (
            () if still else _hidden_rotation(np.degrees(per_file) if data.angle_unit == "rad" else per_file, frames)
        )
    if len(values) != frames.count:
        axes = "time, y, x" if data.wavelengths is None else "channel, time, y, x"
        raise InputError(
            f"{label(data.angles, 'angles')}: there are {len(values)} angles, "
            f"but {frames.label} has {frames.count} frames. "
            f"Give one angle for each frame, and a cube with the axes ({axes})."
            + " If its first axis is the time, set time_first = true."
            * (len(values) == frames.channels)
        )
    unit = data.angle_unit or unit
    degrees = np.degrees(values) if unit == "rad" else values
    frames = replace(frames, mirror=data.mirror)
    return frames, data.angle_sign * degrees + data.angle_offset, [*warnings, *_doubts(values, unit, data)]


def check_known(angles: Array, used: Array, data: DataTable) -> None:
    """Refuse the data if a frame that is used has no finite angle."""
    if len(unknown := used[~np.isfinite(angles[used])]):
        raise InputError(
            f"{label(data.angles, 'angles')}: the angle of frame {unknown[0]} is not a finite number. "
            "Mend it, or list that frame under drop_frames."
        )
