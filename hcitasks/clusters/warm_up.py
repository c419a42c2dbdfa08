"""Importing this module loads the compiled loops, so that the workers which are forked afterwards need not."""

import gc

import numpy as np

from ..imaging.interpolation import Spline, whole_field

# Any small input will do, if it has the dtypes of a real one: here, two images of 3 x 3 pixels and one position.
_images = np.ones((2, 9), np.float32)
_positions = np.ones((1, 1), complex)
Spline(_images, whole_field(3)).near(_positions)
gc.freeze()  # or each worker, and the fork server as it ends, would walk over all that has been imported
