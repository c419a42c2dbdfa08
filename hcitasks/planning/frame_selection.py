"""This module selects the cube's frames, and finds those of the reference library."""

from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..inputs.frames import Frames
from ..runfile.data_keys import DataTable
from ..schema.values import check_mask
from ..types import Array


def _check_frame_indices(indices: list[int] | None, key: str, frames: Frames) -> None:
    """Refuse the indices or the mask under ``key`` if they do not fit the number of frames."""
    check_mask(indices, key, frames.count, f"{frames.label} has {frames.count} frames")
    if indices and max(indices) >= frames.count:
        raise InputError(
            f"{key} goes up to {max(indices)}, but {frames.label} has frames 0 to {frames.count - 1}. Lower it."
        )


def chosen_frames(data: DataTable, frames: Frames) -> Array:
    """Return the ascending indices of the frames that the run file asks for, less those that it drops."""
    _check_frame_indices(data.frames, "frames", frames)
    _check_frame_indices(data.drop_frames, "drop_frames", frames)
    requested = data.frames or range(frames.count)
    chosen = np.setdiff1d(requested, data.drop_frames or []).astype(int)
    if not len(chosen):
        raise InputError("drop_frames leaves no frame. List only the frames to leave out.")
    return chosen


def reference_frames(data: DataTable, cube: Frames) -> Frames | None:
    """Find the files of the reference library, if there is one, and refuse frames unlike the cube's."""
    if data.reference is None:
        return None
    # The number of angles tells a file of channels from one of frames. The library has no angles, so this stands in
    # for that number, and has its files read as the cube's are.
    n_angles = None if cube.per_exposure else 0
    reference = Frames.find(
        data.reference,
        "reference",
        data.first_channel,
        quality_bits=data.quality_bits,
        angles=n_angles,
        time_first=data.time_first,
    )
    if reference.shape != cube.shape:
        raise InputError(
            f"{reference.label}: the reference frames are {reference.shape}, but the cube's are {cube.shape}. "
            "Crop and centre them alike."
        )
    if data.wavelengths is not None and reference.channels != cube.channels:
        raise InputError(
            f"{reference.label}: the reference has {reference.channels or 1} wavelength channel(s), "
            f"but the cube has {cube.channels or 1}. Give the same ones."
        )
    return replace(reference, mirror=cube.mirror)
