"""A null image combines the planet-free residual frames with wrong angles, which keeps the noise and smears sources.

Negated angles are due to Wahhaj et al. 2013. Rolling those too gives other sums of the same frames.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..imaging.derotation import gathering
from ..imaging.geometry import middle, polar_pixels, rotation, unwrap
from ..types import Array
from .algorithm import Reducer
from .by_channel import ByChannel
from .framewise import Combiner

NULLS = 3  # null images; more give more tests of the noise, but each costs a derotation and all share the same frames

_LEAST_MOTION = 1.0  # FWHM; a source has to move by its own width for wrong angles to smear it
_NODE_STEP = 0.25  # px at the edge, between the angles onto which a long sequence is gathered; less is slower
_BATCH = 2**24  # values of the cube that are subtracted at once, which bounds the memory


def wrong_angles(angles: Array) -> Array:
    """Return the parallactic angles (null, frame) with which the null images are derotated.

    They are mirrored about the middle of their range, so that sectors and masks stay in place, and then rolled.
    """
    angles = unwrap(angles)
    order = np.argsort(angles.round(9), kind="stable")
    out = np.empty((NULLS, len(angles)))
    for i in range(NULLS):
        out[i, order] = np.roll(angles.min() + angles.max() - angles[order], i * len(angles) // NULLS)
    return out


def _gathered(reducer: Reducer, cube: Array, counts: Sequence[int], angles: Array, nodes: Array) -> Array:
    """Share the residual frames out among the angles ``nodes``, which leaves fewer frames with the same derotated mean.

    ``angles`` are the wrong ones (null, frame), and the result is (count, null, node, pixel).
    """
    matrix = sparse.hstack([gathering(wrong, nodes) for wrong in angles], format="csr") * (len(nodes) / len(cube))
    out = np.zeros((len(counts), NULLS * len(nodes), cube[0].size), np.float32)
    for chosen in np.array_split(np.arange(len(cube)), -(-cube.size // _BATCH) if reducer.frames_alone else 1):
        for total, frames in zip(out, reducer.residual_frames(cube, chosen, counts), strict=True):
            total += matrix[chosen].T @ frames.astype(np.float32)
    return out.reshape(len(counts), NULLS, len(nodes), -1)


def _combined(reducer: Reducer, cube: Array, counts: Sequence[int]) -> Iterator[Array]:
    """Yield the null image (count, y, x) of each set of wrong angles, by the quickest route that the reducer allows."""
    scene = reducer.scene
    angles = wrong_angles(scene.angles)
    arc = np.radians(np.ptp(angles)) * middle(scene.side)  # px that the edge of the field moves
    nodes = np.linspace(angles.min(), angles.max(), math.ceil(arc / _NODE_STEP) + 2)
    if isinstance(reducer, ByChannel):
        yield from reducer.scene.merged(
            np.array(list(_combined(part, cube[c], counts))) for c, part in reducer.parts.items()
        )
    elif (images := reducer.free_residuals(angles, counts)) is not None:
        yield from images
    elif others := [other for wrong in angles if (other := reducer.with_angles(wrong))]:
        yield from (other.reduce(0, 0, [0.0], counts)[:, 0] for other in others)
    elif scene.reduction.combine == "mean" and len(cube) > len(nodes):
        sets = (part for parts in _gathered(reducer, cube, counts, angles, nodes) for part in parts)
        images = Combiner(replace(scene, angles=nodes)).combine_all(sets, NULLS * len(counts))
        yield from images.reshape(len(counts), NULLS, *images.shape[1:]).swapaxes(0, 1)
    else:
        for wrong in angles:
            source = reducer.residual_frames(cube, np.arange(len(cube)), counts)
            yield Combiner(replace(scene, angles=wrong)).combine_all(source, len(counts))


def null_residuals(reducer: Reducer, cube: Array, counts: Sequence[int]) -> Array:
    """Return the null images (count, null, y, x), which are NaN where the field turns too little to smear a source."""
    scene = reducer.scene
    moved = np.radians(rotation(scene.angles)) * polar_pixels(scene.side)[0] >= _LEAST_MOTION * scene.fwhm
    if not (moved & scene.valid).any():
        return np.full((len(counts), NULLS, scene.side, scene.side), np.nan, np.float32)
    return np.where(moved, np.stack(list(_combined(reducer, cube, counts)), axis=1), np.nan)
