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

_FULL_CIRCLE = 2 * np.pi + 1e-6  # radians, with a margin for rounding


def _angles_from_headers(formula: str, frames: Frames) -> tuple[Array, bool]:
    """Return the angle in each file's header, and whether the field is fixed within a file, as in space."""
    if not isinstance(frames.parts[0], str):
        raise InputError("angles are to come from headers, but the cube is an array. Give its files, or the angles.")
    angles = []
    is_fixed = []
    for name, array in frames.each():
        angles.append(evaluate(formula, array, name))
        is_fixed.append(instrument_of(array).holds_still(array))
    return np.array(angles), is_fixed[0]


def _ignored_rotation_warnings(file_angles: Array, frames: Frames) -> Iterator[str]:
    """Warn if one angle for all frames of a file ignores more than a pixel of rotation at the frames' edge.

    ``file_angles`` holds one angle in degrees for each file.
    """
    step = math.inf  # a single file does not tell how fast the field rotates
    detail = ""
    if len(file_angles) > 1:
        steps = np.abs(np.diff(geometry.unwrap(file_angles)))
        step = float(np.median(steps))
        detail = f", though the field rotates by {step:.3g} degrees from file to file"
    motion_at_edge = math.radians(step) * min(frames.shape) / 2  # px
    if max(frames.lengths) > 1 and motion_at_edge > 1:
        yield (
            f"All frames of a file get the angle in its header{detail}. Rotation within a file is then ignored, "
            "and smears real planets but not fake ones. Give an angle for each frame."
        )


def _unit_and_sign_warnings(angles: Array, unit: str | None, data: DataTable) -> Iterator[str]:
    """Warn of angles that look like radians, or that come from a pipeline whose sign is usually the opposite.

    ``angles`` are as they were read, and ``unit`` is None if neither their file nor the run file states one.
    """
    finite = angles[np.isfinite(angles)]
    angles_vary = len(finite) > 0 and np.ptp(finite) > 0
    if unit is None and angles_vary and np.abs(finite).max() <= _FULL_CIRCLE:
        yield (
            f"The angles run from {finite.min():.3g} to {finite.max():.3g}, so they may be in radians, "
            'but were read as degrees. Set angle_unit = "rad" or "deg".'
        )
    if isinstance(data.angles, str) and "angle_sign" not in data.model_fields_set:
        path, _ = split_source(data.angles)
        instrument = instrument_of(Stored(angles, path=path))
        if instrument.sign_warning:
            yield instrument.sign_warning


def _check_one_angle_per_frame(n_angles: int, frames: Frames, data: DataTable) -> None:
    if n_angles == frames.count:
        return
    axes = "time, y, x" if data.wavelengths is None else "channel, time, y, x"
    message = (
        f"{label(data.angles, 'angles')}: there are {n_angles} angles, "
        f"but {frames.label} has {frames.count} frames. "
        f"Give one angle for each frame, and a cube with the axes ({axes})."
    )
    if n_angles == frames.channels:
        message += " If its first axis is the time, set time_first = true."
    raise InputError(message)


def frames_and_angles(data: DataTable) -> tuple[Frames, Array, list[str]]:
    """Return the cube's files, each frame's angle in degrees with sign and offset applied, and warnings.

    Files and angles are found together, since the number of angles tells a file of channels from one of frames.
    """
    find_frames = partial(
        Frames.find, data.cube, "cube", data.first_channel, quality_bits=data.quality_bits, time_first=data.time_first
    )
    warnings: list[str] = []
    formula = formula_of(data.angles)
    if formula is None:
        angles, unit = read_angles(data.angles)
        frames = find_frames(angles=len(angles))
    else:
        frames = find_frames()
        file_angles, field_is_fixed = _angles_from_headers(formula, frames)
        angles = np.repeat(file_angles, frames.lengths)
        unit = "deg" if field_is_fixed else None
        if not field_is_fixed:
            file_degrees = np.degrees(file_angles) if data.angle_unit == "rad" else file_angles
            warnings += _ignored_rotation_warnings(file_degrees, frames)
    _check_one_angle_per_frame(len(angles), frames, data)

    unit = data.angle_unit or unit
    degrees = np.degrees(angles) if unit == "rad" else angles
    corrected = data.angle_sign * degrees + data.angle_offset
    warnings += _unit_and_sign_warnings(angles, unit, data)
    return replace(frames, mirror=data.mirror), corrected, warnings


def check_angles_are_finite(angles: Array, used_frames: Array, data: DataTable) -> None:
    """Refuse the data if a frame that is used has no finite angle. ``used_frames`` are indices into ``angles``."""
    without_angle = used_frames[~np.isfinite(angles[used_frames])]
    if len(without_angle):
        raise InputError(
            f"{label(data.angles, 'angles')}: the angle of frame {without_angle[0]} is not a finite number. "
            "Correct it, or list that frame under drop_frames."
        )
