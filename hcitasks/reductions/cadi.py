"""Classical ADI: subtract the median frame."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..imaging.derotation import spread_over_angles
from ..imaging.medians import median_of_rows
from ..types import Array
from .framewise import Batched, Direct
from .scene import Reducer, Scene


def subtract(data: Array, counts: Sequence[int]) -> Iterator[Array]:
    yield data - median_of_rows(np.array(data.T, order="C"))


def prepare(scene: Scene, cube: Array, counts: Sequence[int], reference: Array | None) -> Reducer:
    return (Direct if scene.reduction.engine == "direct" else Batched)(scene, cube, subtract)


def of_some_frames(scene: Scene, cube: Array) -> Reducer:
    """A quick reduction in which even the brightest source keeps its shape, as it does not under PCA."""
    chosen = spread_over_angles(scene.angles, int(np.clip(2**24 // scene.side**2, 12, 32)))
    plain = replace(scene.reduction, algorithm="cadi", engine="fast", combine="mean", options={})
    return Batched(replace(scene.of_frames(chosen), reduction=plain), cube[chosen], subtract)
