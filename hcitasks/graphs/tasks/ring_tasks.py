"""This task gives the residuals of a wide field's fake planets, on their rings and stamps only."""

from collections.abc import Sequence

import numpy as np

from ...reductions.algorithm import Reducer
from ...types import Array
from . import residual_tasks
from .cells import Group, Slot


def reduce_rings(
    slot: Slot, groups: Sequence[Group], shape: tuple[int, ...], side: int, fwhm: float, reducer: Reducer | None = None
) -> Array:
    """Return a block (n_components, contrast, separation, position angle, pixel), padded with NaN to its ``shape``."""
    block = np.full(shape, np.nan, np.float32)
    patches = residual_tasks.reduce_rings(slot, groups, side, fwhm, reducer)
    for (i, j), patch in zip(np.ndindex(shape[2:4]), patches, strict=True):
        block[:, :, i, j, : len(patch.pixels)] = patch.values.reshape(*shape[:2], -1)
    return block
