"""The frames' angles."""

import numpy as np

from ..errors import InputError
from ..inputs import readers
from ..inputs.frames import Frames
from ..runfile.keys import DataTable
from ..types import Array


def frame_angles(data: DataTable, frames: Frames) -> tuple[Array, list[str]]:
    """In degrees, one for each frame of the files, with sign and offset applied."""
    angles = readers.read_angles(data.angles, data.angle_unit)
    label = readers.label(data.angles, "angles")
    if len(angles) != frames.count:
        raise InputError(
            f"{label}: there are {len(angles)} angles, but {frames.label} has {frames.count} frames. "
            "Give one angle for each frame, and a cube with the axes (time, y, x)."
        )
    warnings = []
    known = angles[np.isfinite(angles)]
    if data.angle_unit is None and len(known) and np.ptp(known) > 0 and np.abs(known).max() <= 2 * np.pi + 1e-6:
        warnings.append(
            f"The angles run from {known.min():.3g} to {known.max():.3g}, so they may be in radians, "
            'but were read as degrees. Set angle_unit = "rad" or "deg".'
        )
    if "PARA_ROTATION_CUBE" in label and "angle_sign" not in data.model_fields_set:
        warnings.append(
            "Angles from the SPHERE data centre usually have to be negated. "
            "Set angle_sign to -1, or to 1 if they already are."
        )
    return data.angle_sign * angles + data.angle_offset, warnings


def check_known(angles: Array, used: Array, data: DataTable) -> None:
    """Refuse a frame that is used, and has no angle."""
    if len(unknown := used[~np.isfinite(angles[used])]):
        raise InputError(
            f"{readers.label(data.angles, 'angles')}: the angle of frame {unknown[0]} is not a finite number. "
            "Mend it, or leave that frame out with frames."
        )
