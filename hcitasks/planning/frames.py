"""The frames: which there are, and the one pass over them that finds the bad ones and their digest."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError, listing
from ..imaging import cleaning
from ..imaging.cleaning import Census
from ..imaging.geometry import Field
from ..inputs.frames import Frames, Reader
from ..runfile.keys import DataTable
from ..types import Array

_FEWEST_FRAMES = 2


@dataclass(frozen=True)
class Scan:
    reader: Reader  # of the usable frames
    census: Census


def chosen_frames(data: DataTable, frames: Frames) -> Array:
    if data.frames and data.frames[-1] >= frames.count:
        raise InputError(
            f"frames goes up to {data.frames[-1]}, but {frames.label} has frames 0 to {frames.count - 1}. Lower it."
        )
    return np.array(data.frames or range(frames.count))


def reference_frames(data: DataTable, frames: Frames) -> Frames | None:
    if data.reference is None:
        return None
    others = Frames.find(data.reference, "reference", data.channel)
    if others.shape != frames.shape:
        raise InputError(
            f"{others.label}: the reference frames are {others.shape}, but the cube's are {frames.shape}. "
            "Crop and centre them alike."
        )
    return others


def _repairs(scan: Scan, dropped: list[int]) -> Iterator[str]:
    census = scan.census
    what = scan.reader.frames.what
    if dropped:
        yield f"Dropped {len(dropped)} blank or largely NaN frame(s) of {what}, with their angles: {listing(dropped)}."
    if not census.good.all():
        yield f"Masked {np.count_nonzero(~census.good)} pixel(s) of {what} that are NaN, or always zero."
    if census.patchy.any():
        yield (
            f"NaN regions that only some frames of {what} have ({listing(scan.reader.chosen[census.patchy])}) "
            "were masked in all, which costs depth. Fill them, or leave those frames out with frames."
        )
    if census.lone:
        yield f"Filled {census.lone} lone NaN value(s) of {what} from their neighbours."


def scan_frames(frames: Frames, chosen: Array, field: Field) -> tuple[Scan, list[str]]:
    """Drop the unusable frames, and find the bad pixels and the digest of the rest."""
    dtype = np.float64 if frames.precise and len(chosen) * field.side**2 < 2**26 else np.float32
    reader = Reader(frames, chosen, field.window, dtype)
    while True:
        if len(reader.chosen) < (_FEWEST_FRAMES if frames.what == "cube" else 1):
            raise InputError(
                f"{frames.label}: only {len(reader.chosen)} of its frames can be used. "
                "Check the data, star_center and frames."
            )
        sha = hashlib.sha256()
        census = cleaning.take_census(reader.hashed(sha))
        if census.usable.all():
            break
        reader = replace(reader, chosen=reader.chosen[census.usable])
    if census.good.mean() < 0.05:
        raise InputError(
            f"{frames.label}: nearly every pixel of the field is NaN or zero in some frame. "
            "Leave out the bad frames with frames."
        )
    scan = Scan(replace(reader, digest=sha.hexdigest()), census)
    return scan, list(_repairs(scan, np.setdiff1d(chosen, reader.chosen).tolist()))
