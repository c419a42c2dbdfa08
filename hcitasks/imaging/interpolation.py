"""This module interpolates many images at once with a cubic spline, which is SciPy's with ``mode="mirror"``.

Its cost follows the pixels on which the images are given, and not the field. A position is x + iy, in px.
The compiled loops are imported inside the functions, since Numba is slow to load.
"""

import copy
from collections.abc import Iterator
from functools import lru_cache
from math import ceil

import numpy as np

from ..types import Array
from .patches import Patch

REACH = 9  # px over which a pixel's weight in a cubic spline's coefficients falls to 1e-5, as (2 - sqrt(3)) ** px
_SUMS_AT_ONCE = 64  # weighted sums that are made in one product; more are quicker, and take more memory


class Support:
    """A Support lays out the flat ``pixels`` on which some images are given, and those within ``reach`` px of them.

    Each of these gets a row in a spline's values, from row 1 on. Row 0 holds zeros, for all the other pixels of the
    field, which is ``side`` px wide.
    """

    def __init__(self, side: int, pixels: Array, reach: int = REACH) -> None:
        from ..kernels import plain, spline_loops

        margin = spline_loops.MARGIN
        padded_side = side + 2 * margin
        #: The row of each pixel (y, x) of the field, with a mirrored margin. `number_pixels` fills it in.
        self.table = np.zeros((padded_side, padded_side), np.int32)
        #: The (y, x) of each pixel that has a row.
        self.coordinates = spline_loops.number_pixels(plain(pixels, np.int64), reach, self.table)
        #: The row of each of ``pixels``.
        self.rows = self.table[pixels // side + margin, pixels % side + margin]


@lru_cache(maxsize=2)
def whole_field(side: int) -> Support:
    """Return the support of images that are given on every pixel of a square field."""
    return Support(side, np.arange(side**2), 0)


def _zero_values(n_rows: int, n_images: int) -> Array:
    """Return zeros (row, image), with the images padded to a multiple of the number that the loops read at once."""
    from ..kernels.spline_loops import LANES

    return np.zeros((n_rows, ceil(n_images / LANES) * LANES), np.float32)


class Spline:
    """A Spline interpolates images (image, pixel) that are zero off their support: cubically, or if asked linearly."""

    def __init__(self, images: Array, support: Support, *, linear: bool = False) -> None:
        from ..kernels import plain, spline_loops

        assert images.shape[1:] == support.rows.shape
        self.n_images = len(images)
        self.table = support.table
        self.linear = linear
        #: The spline's coefficients (row of the support, image).
        self.values = _zero_values(len(support.coordinates) + 1, self.n_images)
        image_stride, pixel_stride = images.strides
        if image_stride < pixel_stride:  # the memory is already in the order (pixel, image)
            self.values[support.rows, : self.n_images] = images.T
        else:
            spline_loops.fill(self.values, support.rows, plain(images, np.float32))
        if not linear:
            spline_loops.prefilter(self.values, self.table, support.coordinates)

    @classmethod
    def of_patch(cls, patch: Patch, reach: int = REACH) -> "Spline":
        """Make the cubic spline of a patch's images, which is cut off ``reach`` px beyond the patch's pixels."""
        return cls(patch.values, Support(patch.side, patch.pixels, reach))

    def mixed(self, weights: Array) -> Iterator["Spline"]:
        """Yield, for each set of ``weights`` (set, sum, image), the spline of those weighted sums of the images.

        The same object is filled anew each time, so use it before taking the next.
        """
        from ..kernels import spline_loops

        n_sets, n_sums, _ = weights.shape
        n_rows = len(self.values)
        mixture = copy.copy(self)
        mixture.n_images = n_sums
        mixture.values = _zero_values(n_rows, n_sums)
        all_rows = np.arange(n_rows, dtype=np.int32)
        # A spline is linear in its images, so the coefficients are summed. One pass over them serves many sets.
        coefficients = self.values[:, : self.n_images].T
        n_batches = ceil(n_sets * n_sums / _SUMS_AT_ONCE)
        for batch in np.array_split(weights.astype(np.float32), n_batches):
            sums = batch.reshape(-1, self.n_images) @ coefficients
            for sums_of_set in sums.reshape(len(batch), n_sums, -1):
                spline_loops.fill(mixture.values, all_rows, sums_of_set)
                yield mixture

    def at(self, positions: Array) -> Array:
        """Return the values (..., image) at some positions (...), as float32."""
        from ..kernels import plain, spline_loops

        n_values = positions.size * self.n_images
        # The loop writes `LANES` values at a time, so it needs room after the last one.
        out = np.empty(n_values + spline_loops.LANES, np.float32)
        flat_positions = plain(positions, complex).ravel()
        spline_loops.sample(plain(self.values), plain(self.table), flat_positions, self.linear, self.n_images, out)
        return out[:n_values].reshape(*positions.shape, self.n_images)

    def near(self, positions: Array) -> tuple[Array, Array]:
        """Interpolate only those lines of ``positions`` (line, position) that touch the support. The others are zero.

        Return the indices of those lines, and their values (line, position, image).
        """
        from ..kernels import plain, spline_loops

        touches = spline_loops.touching(plain(self.table), plain(positions, complex))
        reached = np.flatnonzero(touches)
        if len(reached) < len(positions):
            positions = positions[reached]
        return reached, self.at(positions)
