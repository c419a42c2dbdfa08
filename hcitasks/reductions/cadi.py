"""Classical ADI: subtract the median frame."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..imaging.medians import median_of_rows
from ..types import Array
from .framewise import Batched, Direct
from .scene import Reducer, Scene


def subtract(data: Array, counts: Sequence[int]) -> Iterator[Array]:
    yield data - median_of_rows(np.array(data.T, order="C"))


def prepare(scene: Scene, cube: Array, counts: Sequence[int], reference: Array | None) -> Reducer:
    return (Direct if scene.reduction.engine == "direct" else Batched)(scene, cube, subtract)
