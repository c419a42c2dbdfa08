"""This module finds the few frames that are unlike the rest, from the table of frames. Its thresholds are empirical.

In that table, ``correlation`` is that of a frame with the median frame.
"""

from dataclasses import fields

import numpy as np

from ..imaging.frame_table import FrameTable
from ..statistics.limits import quantile
from ..types import Array
from .frame_scan import Scan

NOISY_FRAME = 4.0  # times the usual noise, from which a frame is bad; beta Pic's worst, in poor seeing, have up to 3.2
_MIN_FRAMES = 5  # among which one can be told to be unlike the rest

_STABLE_CORRELATION = 0.7  # the median correlation above which the speckles are stable enough to be missed
_LOW_CORRELATION = 0.3  # times the median, below which a frame lacks the speckles
_HIGH_CORRELATION = 0.8  # times the median, above which a frame's shift is trusted

_LARGE_SHIFT = 0.75  # FWHM
_MAX_SHIFTED_FRACTION = 0.1  # of the frames
_SMALL_SHIFT = 0.25  # FWHM
_STEADY_FRACTION = 0.85  # of the frames, whose shifts have to be small

_SAME_ANGLE = 0.01  # degrees
_MAX_ROLLS = 3  # distinct angles, up to which even a single frame counts as a telescope roll
_GRADUAL_FACTOR = 1.6  # by which the noise changes at most from frame to frame, if it changes gradually
_RAISED_NOISE = 2  # times the usual noise


def median_table(scans: list[Scan]) -> FrameTable:
    """Return the median of the channels' tables, with brightness and noise in units of their own median."""
    columns = {}
    for column in fields(FrameTable):
        values = np.array([getattr(scan.table, column.name) for scan in scans])  # (channel, frame)
        if column.name in ("brightness", "noise"):
            usual = np.median(values, axis=1, keepdims=True)
            values /= np.maximum(usual, 1e-300)  # it is zero in frames without noise
        columns[column.name] = quantile(values.T)  # the median over the channels, without NaN
    return FrameTable(**columns)


def _displaced_frames(table: FrameTable, fwhm: float) -> Array:
    """Return the mask of the frames whose star is far from its position in the rest.

    It is empty if the star moves in many frames, which has a check of its own.
    """
    shifts = np.hypot(table.shift_x, table.shift_y)  # px; NaN without speckles
    shift_is_trusted = table.correlation > _HIGH_CORRELATION * np.median(table.correlation)
    displaced = (shifts > _LARGE_SHIFT * fwhm) & shift_is_trusted
    are_few = displaced.mean() < _MAX_SHIFTED_FRACTION
    if are_few and np.nan_to_num(quantile(shifts, _STEADY_FRACTION)) < _SMALL_SHIFT * fwhm:
        return displaced
    return np.zeros_like(displaced)


def _unmark_whole_rolls(outliers: Array, angles: Array) -> None:
    """Clear the mask ``outliers`` in place for each telescope roll, or set of frames at one angle, that it covers.

    A bright companion makes all frames of a second roll unlike the median frame.
    """
    if not np.ptp(angles) > 0:
        return
    rounded = angles.round(2)
    has_few_angles = len(np.unique(rounded)) <= _MAX_ROLLS
    for angle in np.unique(rounded[outliers]):
        at_angle = np.abs(angles - angle) < _SAME_ANGLE
        is_roll = at_angle.sum() > 1 or has_few_angles
        if is_roll and outliers[at_angle].all():
            outliers[at_angle] = False


def _unmark_gradual_runs(outliers: Array, noise: Array) -> None:
    """Clear the mask ``outliers`` in place for each run of frames in which raised ``noise`` rises smoothly further.

    A bright companion does that to the frames at both ends of a sequence with little rotation.
    """
    if outliers.all() or not outliers.any():
        return
    neighbours_noise = np.interp(np.arange(len(outliers)), np.flatnonzero(~outliers), noise[~outliers])
    is_first = np.diff(outliers, prepend=False) & outliers
    is_last = np.diff(outliers, append=False) & outliers
    for start, stop in zip(np.flatnonzero(is_first), np.flatnonzero(is_last) + 1, strict=True):
        with_neighbours = noise[max(start - 1, 0) : stop + 1]
        log_steps = np.diff(np.log(with_neighbours + 1e-9))  # the noise may be zero
        is_gradual = np.max(np.abs(log_steps)) < np.log(_GRADUAL_FACTOR)
        if is_gradual and neighbours_noise[start] > _RAISED_NOISE:
            outliers[start:stop] = False


def outlier_frames(table: FrameTable, angles: Array, fwhm: float) -> Array:
    """Return the mask of the few frames that are far noisier than the rest, lack their speckles, or are displaced.

    ``table`` comes from `median_table`, ``angles`` has each frame's in degrees, and ``fwhm`` is in px.
    """
    if len(angles) < _MIN_FRAMES:
        return np.zeros(len(angles), bool)
    outliers = table.noise > NOISY_FRAME
    usual_correlation = np.median(table.correlation)
    if usual_correlation > _STABLE_CORRELATION:
        outliers |= table.correlation < _LOW_CORRELATION * usual_correlation
    outliers |= _displaced_frames(table, fwhm)
    _unmark_whole_rolls(outliers, angles)
    _unmark_gradual_runs(outliers, table.noise)
    return outliers
