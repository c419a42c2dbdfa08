"""This module finds frames that are copies of each other: those that differ by far less than their noise.

Different exposures can share all of their speckles, but never their noise. So frames are compared by the part that
alternates from pixel to pixel, which is noise, since the optics pass no such light. A copy keeps that part when it is
scaled, given another background, or shifted by a few hundredths of a pixel.
"""

import math

import numpy as np

from ..types import Array

_DIFFERENCE = np.array([1.0, -4.0, 6.0, -4.0, 1.0])  # the fourth difference, which removes all that is smooth
_PATCHES = 12  # along each axis; two frames never agree in the noise of 144 patches by chance
_MARGIN = 3  # px at the frame's edge that are left out, since a shift brings in other values there
_FEWEST_PATCHES = 6  # that must hold a signal for a frame to be compared at all
_FEWEST_FOR_NOISE = 16  # patches; in fewer, frames come close by chance, so only exact copies are reported
_CLIP = 3.0  # times a patch's usual size, so that two frames do not agree by one cosmic ray alone
_STATIC_PATTERNS = 3  # patterns that frames without any noise still show: the mean, and its shifts along x and y
#: Distances are between signatures of length 1, so frames of pure noise are 1.4 apart and a shift of 0.01 px is 0.03.
_COPY_FRACTION = 0.1  # of the distance that the noise makes, within which a frame is a copy
_LOW_NOISE = 0.5  # the noise's distance below which a static pattern dominates the signatures
_COPY_FRACTION_LOW_NOISE = 0.01  # stricter, since two such frames can come close by chance, as when they jitter alike
_ROUNDING = 1e-5  # the distance that saving a frame as float32 can make
_STRIDE = 7  # every seventh patch is enough to rule out nearly all pairs of frames
_SLACK = 1e-5  # in a squared distance, which covers its rounding in float32
_BLOCK = 128  # frames that are compared with all others at once, which bounds the memory


def _patch_pixels(size: int) -> Array:
    """Return the indices (patch, pixel) of patches that are spread evenly along an axis of ``size`` px."""
    width = len(_DIFFERENCE)
    margin = min(_MARGIN, size // 8)
    starts = np.linspace(margin, size - margin - width, _PATCHES)
    starts = np.unique(starts.round().astype(int))
    return np.clip(starts[:, None] + np.arange(width), 0, size - 1)


def _usual_size(values: Array, axis: int) -> Array:
    """Return a positive scale for the absolute values along an axis, which is kept with length 1.

    It is the upper quartile, since the star's core or a spike would dominate a mean. If that is zero it is the
    maximum, and if that is zero too it is 1.
    """
    sizes = np.abs(values)
    usual = np.quantile(sizes, 0.75, axis=axis, keepdims=True)
    usual = np.where(usual > 0, usual, sizes.max(axis=axis, keepdims=True))
    return np.where(usual > 0, usual, 1)


def signatures(frames: Array) -> Array:
    """Return the signature (frame, patch) of each frame: its pixel-to-pixel noise in small patches, in no unit."""
    n_frames, ny, nx = frames.shape
    # These index (patch row, patch column, y within the patch, x within the patch).
    rows = _patch_pixels(ny)[:, None, :, None]
    columns = _patch_pixels(nx)[None, :, None, :]
    weights = np.outer(_DIFFERENCE, _DIFFERENCE).ravel()
    patches = frames[:, rows, columns].reshape(n_frames, -1, len(weights)).astype(float)
    known = np.isfinite(patches)
    if not known.all():
        # A missing value takes its patch's mean, which depends on no other frame and so is the same in a copy.
        means = np.sum(patches, axis=2, where=known) / np.maximum(known.sum(axis=2), 1)
        patches = np.where(known, patches, means[..., None])
    # With its first value subtracted, a flat patch gives exactly zero, and not a rounding error.
    first_values = patches[..., :1]
    noise = (patches - first_values) @ weights
    return (noise / _usual_size(noise, axis=1)).astype(np.float32)


def _unit_vectors(rows: Array) -> Array:
    """Clip signatures (frame, patch) and scale each to length 1. That of a nearly empty frame becomes zero."""
    clipped = np.clip(rows, -_CLIP, _CLIP).astype(float)
    lengths = np.linalg.norm(clipped, axis=1, keepdims=True)
    nearly_empty = np.count_nonzero(clipped, axis=1) < _FEWEST_PATCHES
    lengths[nearly_empty] = np.inf
    return clipped / lengths


def _noise_distance(vectors: Array) -> float:
    """Return roughly how far apart their noise alone puts two of these signatures (frame, patch) of length 1.

    Static patterns, jitter, dithers and bad frames fill the first singular values, and copies leave the last ones
    empty. So the noise is read a quarter of the way along them, which still works if every frame comes four times.
    """
    n_frames, n_patches = vectors.shape
    if n_frames < 2 or n_patches < _FEWEST_FOR_NOISE:
        return 0.0
    last = n_frames - 1
    after_static = min(_STATIC_PATTERNS, max(last // 2, 1))
    index = max(last // 4, after_static)
    index = min(index, n_patches // 2)
    singular_values = np.linalg.svd(vectors, compute_uv=False)
    # The singular values of noise grow once there are more frames than patches.
    growth = math.sqrt(max(n_frames / n_patches, 1))
    # Two independent vectors of noise are sqrt(2) times their length apart.
    return math.sqrt(2) * float(singular_values[index]) / growth


def _first_within(distance: float, frames: Array, candidates: Array, stops: Array) -> Array:
    """Return for each of ``candidates`` the index of the first of ``frames`` within ``distance``, or -1.

    Both are signatures (frame, patch) of length 1. Candidate i is compared only with ``frames[: stops[i]]``.
    Squared distances come from matrix products, as |a - b|^2 = |a|^2 + |b|^2 - 2 a.b.
    """
    # A distance in some patches is never more than that in all, so a first test on those loses no copy.
    short_frames = frames[:, ::_STRIDE].astype(np.float32)
    short_candidates = candidates[:, ::_STRIDE].astype(np.float32)
    frame_squares = np.vecdot(short_frames, short_frames)
    candidate_squares = np.vecdot(short_candidates, short_candidates)
    found = np.full(len(candidates), -1)
    for start in range(0, len(candidates), _BLOCK):
        block = np.arange(start, min(start + _BLOCK, len(candidates)))
        first_stop = stops[block].min()
        last_stop = stops[block].max()
        squares = -2 * short_candidates[block] @ short_frames[:last_stop].T  # (candidate, frame)
        squares += frame_squares[:last_stop]
        beyond_stop = np.arange(first_stop, last_stop) >= stops[block, None]
        squares[:, first_stop:][beyond_stop] = np.inf
        nearest = squares.min(axis=1, initial=np.inf) + candidate_squares[block]
        suspects = block[nearest < distance**2 + _SLACK]
        if len(suspects):
            cosines = candidates[suspects] @ frames[:last_stop].T
            matches = cosines > 1 - distance**2 / 2
            matches &= np.arange(last_stop) < stops[suspects, None]
            found[suspects] = np.where(matches.any(axis=1), matches.argmax(axis=1), -1)
    return found


def originals(frames: Array, candidates: Array | None = None) -> Array:
    """Return for each of ``candidates`` the index of the first of ``frames`` that it copies, or -1 if there is none.

    Both are `signatures`, and ``frames`` set the noise. Without candidates, each frame is compared with earlier ones.
    """
    if candidates is None:
        candidates = frames
        stops = np.arange(len(frames))
    else:
        stops = np.full(len(candidates), len(frames))
    used = frames.any(axis=0) & candidates.any(axis=0)  # the other patches are masked in one of the two
    sizes = _usual_size(frames, axis=0)  # so that all patches have the same weight
    frame_vectors = _unit_vectors((frames / sizes)[:, used])
    candidate_vectors = _unit_vectors((candidates / sizes)[:, used])
    noise = _noise_distance(frame_vectors)
    fraction = _COPY_FRACTION if noise > _LOW_NOISE else _COPY_FRACTION_LOW_NOISE
    distance = max(fraction * noise, _ROUNDING)
    return _first_within(distance, frame_vectors, candidate_vectors, stops)
