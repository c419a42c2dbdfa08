"""This module interpolates many images at once with a cubic spline, which is SciPy's with ``mode="mirror"``.

Its cost follows the pixels on which the images are given, and not the field. A place is x + iy, in px.
"""

import copy
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from ..types import Array
from .patches import Patch

REACH = 9  # px over which a pixel's share in a cubic spline's coefficients falls to 1e-5, as (2 - sqrt(3)) ** px
_MIXED = 64  # sums that are made in one product; more are quicker, and take more memory


class Support:
    """A Support lays out the flat ``pixels`` on which some images are given, and those within ``reach`` of them."""

    def __init__(self, side: int, pixels: Array, reach: int = REACH) -> None:
        from ..kernels import plain, spline_loops

        margin = spline_loops.MARGIN
        self.table = np.zeros((side + 2 * margin,) * 2, np.int32)
        self.places = spline_loops.number_pixels(plain(pixels, np.int64), reach, self.table)
        self.rows = self.table[pixels // side + margin, pixels % side + margin]


@lru_cache(maxsize=2)
def whole_field(side: int) -> Support:
    return Support(side, np.arange(side**2), 0)


class Spline:
    """A Spline interpolates images (image, pixel) that are zero off their support: cubically, or if asked linearly."""

    def __init__(self, images: Array, support: Support, *, linear: bool = False) -> None:
        from ..kernels import plain, spline_loops

        assert images.shape[1:] == support.rows.shape
        self.count, self.table, self.linear = len(images), support.table, linear
        self.values = np.zeros(
            (len(support.places) + 1, -(-self.count // spline_loops.LANES) * spline_loops.LANES), np.float32
        )
        if images.strides[0] < images.strides[1]:  # the images already lie along the last axis
            self.values[support.rows, : self.count] = images.T
        else:
            spline_loops.fill(self.values, support.rows, plain(images, np.float32))
        if not linear:
            spline_loops.prefilter(self.values, self.table, support.places)

    @classmethod
    def of_patch(cls, patch: Patch, reach: int = REACH) -> "Spline":
        return cls(patch.values, Support(patch.side, patch.pixels, reach))

    def mixed(self, weights: Array) -> Iterator["Spline"]:
        """Yield the splines of some sets of weighted sums (set, sum, image) of the images. Use each before the next."""
        from ..kernels import spline_loops

        other, count = copy.copy(self), weights.shape[1]
        other.count, other.values = count, np.zeros((len(self.values), count + -count % spline_loops.LANES), np.float32)
        # Many sets share one pass over the coefficients.
        for some in np.array_split(weights.astype(np.float32), -(-weights[..., 0].size // _MIXED)):
            sums = some.reshape(-1, self.count) @ self.values[:, : self.count].T
            for own in sums.reshape(len(some), count, -1):
                spline_loops.fill(other.values, np.arange(len(self.values), dtype=np.int32), own)
                yield other

    def at(self, places: Array) -> Array:
        """Return the values (..., image) at some places (...), as float32."""
        from ..kernels import plain, spline_loops

        out = np.empty(places.size * self.count + spline_loops.LANES, np.float32)
        values, table = plain(self.values), plain(self.table)
        spline_loops.sample(values, table, plain(places, complex).ravel(), self.linear, self.count, out)
        return out[: -spline_loops.LANES].reshape(*places.shape, self.count)

    def near(self, places: Array) -> tuple[Array, Array]:
        """Return the indices of the lines of ``places`` (line, place) that come near the images, and their values."""
        from ..kernels import plain, spline_loops

        reached = np.flatnonzero(spline_loops.touching(plain(self.table), plain(places, complex)))
        return reached, self.at(places if len(reached) == len(places) else places[reached])
