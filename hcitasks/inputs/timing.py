"""This module reads from FITS headers how much of the time between frames their exposures fill."""

import itertools
import math
from contextlib import suppress
from datetime import datetime

import numpy as np

from .frames import Frames
from .instruments import instrument_of
from .stored import Stored

_FILES = 6  # that are opened; their median interval is not upset by one pause
_DAY = 86400.0  # seconds
_UNIX_EPOCH_MJD = 40587  # the modified Julian date of 1 January 1970, from which timestamps count


def _timestamp(array: Stored, mjd_keywords: tuple[str, ...], date_keyword: str) -> float:
    """Return a time in seconds since 1970, or NaN if the headers of ``array`` lack it.

    It comes from the first keyword that gives a modified Julian date, or else from the one with an ISO date in UTC.
    """
    mjd = array.first_nonzero(*mjd_keywords)
    if mjd:
        return (mjd - _UNIX_EPOCH_MJD) * _DAY
    text = array.text(date_keyword)
    if "T" not in text:  # the time of day has a keyword of its own
        time_of_day = array.text("TIME-OBS") or array.text("UTC")
        text += f"T{time_of_day}"
    with suppress(ValueError):
        return datetime.fromisoformat(text.removesuffix("Z") + "+00:00").timestamp()
    return math.nan


def exposed_fraction(frames: Frames) -> float | None:
    """Return the fraction of the rotation from frame to frame that happens during an exposure.

    That is the exposure time over the time between frames, and at most 1. It is 0 if the field stands still in a file,
    and None if the headers do not tell.
    """
    # These are in seconds, with one value for each file.
    exposures = []
    starts = []
    durations = []
    for _, array in itertools.islice(frames.each(), _FILES):
        instrument = instrument_of(array)
        if instrument.holds_still(array):
            return 0.0
        start = _timestamp(array, ("MJD-OBS", "MJD", "MJD-BEG", "EXPSTART"), "DATE-OBS")
        duration = array.number("TELAPSE")
        if not duration:
            duration = _timestamp(array, ("MJD-END", "EXPEND"), "DATE-END") - start
        exposures.append(instrument.exposure(array) or math.nan)
        starts.append(start)
        durations.append(duration)
    file_intervals = np.abs(np.diff(starts)) if len(starts) > 1 else durations
    frames_per_file = frames.lengths[0]
    frame_interval = np.median(file_intervals) / frames_per_file
    if not frame_interval > 0:  # it is NaN if a time is missing
        return None
    fraction = np.median(exposures) / frame_interval
    return min(float(fraction), 1.0) if fraction > 0 else None
