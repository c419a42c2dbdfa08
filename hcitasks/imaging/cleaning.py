"""This module finds unusable frames and bad pixels, repairs what it can, and bins frames.

A sample is one pixel's value in one frame. It is bad if it is NaN or infinite.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..types import Array

_HALO = 64  # px from the star within which its light is summed; chosen so that a wide field's sky does not swamp it
_RIM = 2  # px at the edge of that box, which give the background
_NEIGHBOURS = ((0, 1), (0, -1), (1, 0), (-1, 0))  # (dy, dx) in px to the four direct neighbours
_MOST_EXTRA_MISSING = 0.1  # fraction of the field that a usable frame may lack beyond the median frame; a judgement


def _clustered(bad: Array) -> Array:
    """Return the mask (frame, y, x) of the bad samples that have more than two bad direct neighbours."""
    _, ny, nx = bad.shape
    padded = np.pad(bad, ((0, 0), (1, 1), (1, 1)), mode="edge").astype(np.int8)
    bad_neighbours = np.zeros(bad.shape, np.int8)
    for dy, dx in _NEIGHBOURS:
        rows = slice(1 + dy, 1 + dy + ny)
        columns = slice(1 + dx, 1 + dx + nx)
        bad_neighbours += padded[:, rows, columns]
    return bad & (bad_neighbours > 2)


def _box_sums(frames: Array, bad: Array, margin: int) -> tuple[Array, Array]:
    """Return each frame's sum and its number of good samples, leaving out ``margin`` px on every side."""
    _, ny, nx = frames.shape
    box = np.s_[:, margin : ny - margin, margin : nx - margin]
    return frames[box].sum(axis=(1, 2)), np.sum(~bad[box], axis=(1, 2))


def _star_light(frames: Array, bad: Array) -> Array:
    """Measure the star's light in each frame (frame, y, x), as the mean of a central box minus the mean of its rim.

    The rim gives the background. Samples that are ``bad`` must be zero in ``frames``.
    """
    margin = max(frames.shape[1] // 2 - _HALO, 0)
    box_sum, box_samples = _box_sums(frames, bad, margin)
    core_sum, core_samples = _box_sums(frames, bad, margin + _RIM)
    core_mean = core_sum / np.maximum(core_samples, 1)
    rim_mean = (box_sum - core_sum) / np.maximum(box_samples - core_samples, 1)
    return core_mean - rim_mean


@dataclass(frozen=True)
class Census:
    """A Census records what one pass over a cube finds out about its frames and pixels."""

    usable: Array  # per frame
    good: Array  # per pixel
    mean: Array  # the mean frame
    light: Array  # per frame: the star's light
    n_isolated: int  # the number of bad samples in good pixels, which `repair` fills
    has_bad_region: Array  # per frame: whether it has a bad region that most frames lack


def take_census(batches: Iterable[Array]) -> Census:
    """Decide from the bad samples of a cube, given in batches (frame, y, x), which frames and pixels can be used.

    A frame is unusable if it is blank, or if it lacks a tenth of the field more than the typical frame does.
    A pixel is masked if it is bad in half of the frames, is ever part of a bad region, or is always zero.
    All frames that are not blank are used to judge the pixels, so take the census again without the unusable ones.
    """
    # These have an entry for each frame.
    bad_samples: list[int] = []
    clustered_samples: list[int] = []
    blank: list[bool] = []
    light: list[float] = []
    for batch in batches:
        if not blank:  # the first batch gives the shape of the sums over time
            frame_shape = batch.shape[1:]
            total = np.zeros(frame_shape)
            times_bad = np.zeros(frame_shape, int)
            ever_clustered = np.zeros(frame_shape, bool)
            ever_nonzero = np.zeros(frame_shape, bool)
        bad = ~np.isfinite(batch)
        filled = np.where(bad, 0, batch) if bad.any() else batch
        is_blank = ~filled.any(axis=(1, 2))
        bad_samples += np.count_nonzero(bad, axis=(1, 2)).tolist()
        blank += np.asarray(is_blank).tolist()
        light += _star_light(filled, bad).tolist()
        total += filled.sum(axis=0, dtype=float)
        ever_nonzero |= filled.any(axis=0)
        if bad.any():
            bad[is_blank] = False
            times_bad += bad.sum(axis=0)
            bad = _clustered(bad)
            ever_clustered |= bad.any(axis=0)
        clustered_samples += np.count_nonzero(bad, axis=(1, 2)).tolist()

    usable = ~np.array(blank)
    n_not_blank = int(usable.sum())
    if n_not_blank:
        missing = np.array(bad_samples)
        usable &= missing <= np.median(missing[usable]) + _MOST_EXTRA_MISSING * total.size
    mostly_bad = times_bad >= n_not_blank / 2
    good = ever_nonzero & ~ever_clustered & ~mostly_bad
    times_good = np.maximum(n_not_blank - times_bad, 1)
    mean = np.where(good, total / times_good, 0)

    # A bad region that most frames lack still masks its pixels in all, so the frames that cause it are recorded.
    has_temporary_region = (ever_clustered & ~mostly_bad).any()
    always_clustered = np.count_nonzero(_clustered(mostly_bad[None]))
    has_bad_region = has_temporary_region & (np.array(clustered_samples) > always_clustered)
    n_isolated = int(times_bad[good].sum())
    return Census(
        usable=usable, good=good, mean=mean, light=np.array(light), n_isolated=n_isolated, has_bad_region=has_bad_region
    )


def _sum_of_neighbours(image: Array) -> Array:
    """Return the sum of each pixel's four direct neighbours, with zeros beyond the edge."""
    padded = np.pad(image, 1)
    total = np.zeros_like(padded)
    for step in _NEIGHBOURS:
        total += np.roll(padded, step, axis=(0, 1))
    return total[1:-1, 1:-1]


def fillable(good: Array, allowed: Array, mean: Array) -> tuple[Array, Array]:
    """Return the mask of the bad pixels that can be filled, and the mean frame with them filled.

    Such a pixel is ``allowed`` and has three or four good direct neighbours, whose mean it takes.
    """
    good_neighbours = _sum_of_neighbours(good.astype(int))
    neighbours_mean = _sum_of_neighbours(good * mean) / np.maximum(good_neighbours, 1)
    isolated = ~good & allowed & (good_neighbours >= 3)
    return isolated, np.where(isolated, neighbours_mean, mean)


def repair(frames: Array, good: Array, mean: Array) -> None:
    """Zero the pixels that are not ``good``, and fill the isolated bad samples of the others, in place.

    ``frames`` (frame, y, x) are square, and ``mean`` is their mean over time. A sample becomes its pixel's mean plus
    its neighbours' average deviation from their means, which keeps both the static and the changing speckles.
    """
    frames[:, ~good] = 0
    if np.isfinite(frames).all():
        return
    time, y, x = np.nonzero(~np.isfinite(frames))
    last = len(good) - 1
    total = np.zeros(len(time))
    n_neighbours = np.zeros(len(time))
    for dy, dx in _NEIGHBOURS:
        row = (y + dy).clip(0, last)
        column = (x + dx).clip(0, last)
        deviation = frames[time, row, column] - mean[row, column]
        known = good[row, column] & np.isfinite(deviation)
        total += np.where(known, deviation, 0)
        n_neighbours += known
    frames[time, y, x] = mean[y, x] + total / np.maximum(n_neighbours, 1)


def binned(values: Array, size: int) -> Array:
    """Average every ``size`` consecutive entries along the first axis. The last bin may hold fewer."""
    if size == 1:
        return values
    bins = [values[start : start + size] for start in range(0, len(values), size)]
    return np.array([entries.mean(axis=0, dtype=float) for entries in bins])
