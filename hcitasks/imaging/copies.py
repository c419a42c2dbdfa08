"""This module finds frames that are copies of each other: those that differ by far less than their noise.

Different exposures can share all of their speckles, but never their noise. So frames are compared by the part that
alternates from pixel to pixel, which is noise, since the optics pass no such light. A copy keeps that part when it is
scaled, given another background, or shifted by a few hundredths of a pixel.
"""

import math

import numpy as np

from ..types import Array

_DIFFERENCE = np.array([1.0, -4.0, 6.0, -4.0, 1.0])  # the fourth difference, which takes out all that is smooth
_PATCHES = 12  # along each axis; two frames never agree in the noise of 144 patches by chance
_MARGIN = 3  # px at the frame's edge that are left out, since a shift brings in other values there
_FEWEST_PATCHES = 6  # that must hold a signal for a frame to be compared at all
_FEWEST_FOR_NOISE = 16  # patches; in fewer, frames come close by chance, so only exact copies count
_CLIP = 3.0  # times a patch's usual size, so that two frames do not agree by one cosmic ray alone
_STEADY = 3  # patterns that frames without any noise still show: the mean, and its shifts along x and y
#: Distances are between signatures of length 1, so frames of pure noise are 1.4 apart and a shift of 0.01 px is 0.03.
_FAR_LESS = 0.1  # of the distance that the noise makes
_QUIET = 0.5  # the noise's distance below which a steady pattern fills the signatures
_FAR_LESS_IF_QUIET = 0.01  # stricter, since two such frames can come close by chance, as when they jitter alike
_ROUNDING = 1e-5  # the distance that saving a frame as float32 can make
_STRIDE = 7  # every seventh patch is enough to rule out nearly all pairs of frames
_SLACK = 1e-5  # in a squared distance, which covers its rounding in float32
_BLOCK = 128  # frames that are compared with all others at once, which bounds the memory


def _patch_pixels(size: int) -> Array:
    """Return the indices (patch, pixel) of patches that are spread evenly along an axis of ``size`` px."""
    width = len(_DIFFERENCE)
    margin = min(_MARGIN, size // 8)
    starts = np.unique(np.linspace(margin, size - margin - width, _PATCHES).round().astype(int))
    return np.clip(starts[:, None] + np.arange(width), 0, size - 1)


def _usual_size(values: Array, axis: int) -> Array:
    """Return a positive size along an axis: the upper quartile, since the star's core or a spike would set a mean."""
    sizes = np.abs(values)
    usual = np.quantile(sizes, 0.75, axis=axis, keepdims=True)
    usual = np.where(usual > 0, usual, sizes.max(axis=axis, keepdims=True))
    return np.where(usual > 0, usual, 1)


def signatures(frames: Array) -> Array:
    """Return the signature (frame, patch) of each frame: its pixel-to-pixel noise in small patches, in no unit."""
    rows, columns = (_patch_pixels(size) for size in frames.shape[1:])
    weights = np.outer(_DIFFERENCE, _DIFFERENCE).ravel()
    patches = frames[:, rows[:, None, :, None], columns[None, :, None, :]]
    patches = patches.reshape(len(frames), -1, len(weights)).astype(float)
    known = np.isfinite(patches)
    if not known.all():
        # A missing value takes its patch's mean, which depends on no other frame and so is the same in a copy.
        means = np.sum(patches, axis=2, where=known) / np.maximum(known.sum(axis=2), 1)
        patches = np.where(known, patches, means[..., None])
    # Without its first value, a flat patch gives exactly zero, and not a rounding error.
    noise = (patches - patches[..., :1]) @ weights
    return (noise / _usual_size(noise, axis=1)).astype(np.float32)


def _unit_vectors(rows: Array) -> Array:
    """Return clipped signatures of length 1, or zeros for nearly empty frames."""
    clipped = np.clip(rows, -_CLIP, _CLIP).astype(float)
    lengths = np.linalg.norm(clipped, axis=1, keepdims=True)
    lengths[np.count_nonzero(clipped, axis=1) < _FEWEST_PATCHES] = np.inf
    return clipped / lengths


def _noise_distance(vectors: Array) -> float:
    """Return roughly how far apart their noise alone puts two of these signatures (frame, patch).

    Steady patterns, jitter, dithers and bad frames fill the first singular values, and copies leave the last ones
    empty. So the noise is read a quarter of the way along them, which still works if every frame comes four times.
    """
    frames, patches = vectors.shape
    if frames < 2 or patches < _FEWEST_FOR_NOISE:
        return 0.0
    past_steady = min(_STEADY, max((frames - 1) // 2, 1))
    index = min(max((frames - 1) // 4, past_steady), patches // 2)
    value = np.linalg.svd(vectors, compute_uv=False)[index]
    # The singular values of noise grow once there are more frames than patches.
    return math.sqrt(2) * float(value) / math.sqrt(max(frames / patches, 1))


def _first_within(distance: float, own: Array, others: Array, limits: Array) -> Array:
    """Return for each of ``others`` the first of ``own`` within ``distance``, or -1. Its index is below the limit."""
    # A distance in some patches is never more than that in all, so a quick look at those loses no copy.
    few_own, few_others = (vectors[:, ::_STRIDE].astype(np.float32) for vectors in (own, others))
    own_squares, other_squares = (np.vecdot(few, few) for few in (few_own, few_others))
    found = np.full(len(others), -1)
    for start in range(0, len(others), _BLOCK):
        rows = np.arange(start, min(start + _BLOCK, len(others)))
        low, high = limits[rows].min(), limits[rows].max()
        squares = -2 * few_others[rows] @ few_own[:high].T
        squares += own_squares[:high]
        squares[:, low:][np.arange(low, high) >= limits[rows, None]] = np.inf
        nearest = squares.min(axis=1, initial=np.inf) + other_squares[rows]
        suspects = rows[nearest < distance**2 + _SLACK]
        if len(suspects):
            matches = others[suspects] @ own[:high].T > 1 - distance**2 / 2
            matches &= np.arange(high) < limits[suspects, None]
            found[suspects] = np.where(matches.any(axis=1), matches.argmax(axis=1), -1)
    return found


def originals(frames: Array, candidates: Array | None = None) -> Array:
    """Return for each of ``candidates`` the index of the first of ``frames`` that it copies, or -1 if there is none.

    Both are `signatures`, and ``frames`` set the noise. Without candidates, each frame is tried against earlier ones.
    """
    if candidates is None:
        candidates, limits = frames, np.arange(len(frames))
    else:
        limits = np.full(len(candidates), len(frames))
    used = frames.any(axis=0) & candidates.any(axis=0)  # the others are masked in one of the two
    sizes = _usual_size(frames, axis=0)  # so that all patches count alike
    own, others = (_unit_vectors((rows / sizes)[:, used]) for rows in (frames, candidates))
    noise = _noise_distance(own)
    share = _FAR_LESS if noise > _QUIET else _FAR_LESS_IF_QUIET
    return _first_within(max(share * noise, _ROUNDING), own, others, limits)
