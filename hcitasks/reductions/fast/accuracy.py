"""This module tests whether a polar grid derotates like the cubic spline, on the very residual that it is to make.

What many components leave varies from pixel to pixel and all but cancels in the mean, while the grid's error does not.
A bright planet makes that worse in its own ring. So the test is of the highest number of components, with and without
such a planet.
"""

import math

import numpy as np

from ...imaging.derotation import derotate_many, node_weights
from ...imaging.geometry import middle, polar_pixels
from ...imaging.injection import flux_ratio
from ...types import Array
from ..algorithm import Reducer
from ..scene import Scene
from .components import Components
from .timebasis import TimeBasis

#: The errors allowed without and with the bright planet, as fractions of a ring's rms. Both keep within the stated 2%.
_PLANET_FREE_ERROR, _BRIGHT_PLANET_ERROR = 0.008, 0.012
#: Both are scaled by this for a small cube of few frames, whose planets differ more from the one that is tested.
_SMALL_CUBE_FACTOR = 0.5
_FEW_FRAMES, _FEW_VALUES = 120, 2e6  # a cube is small below both; a judgement
_BRIGHTEST_CONTRAST = 2  # mag, the brightest for which the accuracy is stated
_PROBES = 300  # pixels sampled in a ring one FWHM wide; more measure its rms better, and take longer
#: Px at the edge between the angles onto which a long sequence is gathered. It is small, as the result must be exact.
_NODE_STEP = 0.04
_BATCH = 2048  # frames converted to float64 at once, which bounds the memory


def _probe_rings(scene: Scene) -> Array:
    """Return an image in which a random sample of each ring's pixels holds its radius in FWHM, and all others 0."""
    radius, _ = polar_pixels(scene.side)
    outermost = max(middle(scene.side) - scene.fwhm / 2, scene.fwhm)
    tested = scene.valid & (radius >= 0.5 * scene.fwhm) & (radius <= outermost)
    ring_area = 2 * np.pi * np.maximum(radius, 1) * scene.fwhm
    sampled = np.random.default_rng(0).random(radius.shape) < _PROBES / ring_area
    ring_number = np.rint(radius / scene.fwhm).astype(int)
    return np.where(tested & sampled, ring_number, 0)


def _gathered(scene: Scene, basis: TimeBasis, cube: Array) -> tuple[Array, Array]:
    """Return a cube's filtered, mean-subtracted frames (frame, pixel) and their parallactic angles in degrees.

    A long sequence is gathered onto fewer, evenly spaced angles: each frame is divided between the two nearest.
    That keeps the derotated sum, and makes the exact residual cheap however many frames there are.
    """
    arc_at_edge = math.radians(2 * basis.half_span) * middle(scene.side)  # px
    n_nodes = math.ceil(arc_at_edge / _NODE_STEP) + 2
    if len(cube) <= 2 * n_nodes:
        return scene.filter.matrix(cube) - basis.mean, scene.angles
    angles = basis.centre + basis.half_span * np.linspace(-1, 1, n_nodes)
    weights = node_weights(basis.angles, angles)
    total = np.zeros(1)
    for start in range(0, len(cube), _BATCH):
        batch = slice(start, start + _BATCH)
        total = total + weights[batch].T @ (scene.filter.matrix(cube[batch]) - basis.mean)
    return total, angles


class AccuracyTest:
    """A Trial holds exact residuals at sampled pixels, by the cubic spline, and tests a reducer against them."""

    def __init__(self, components: Components, cube: Array, n_components: int) -> None:
        """Reduce the planet-free cube (frame, y, x), whose decomposition is ``components``, with ``n_components``."""
        scene = components.scene
        basis = components.basis
        self.n_components = n_components
        rings = _probe_rings(scene)
        self.probed = rings > 0
        self.ring_of_probe = rings[self.probed]
        self.planet_ring = max(int(0.7 * rings.max()), 1)  # well out, but clear of the edge
        self.separation = self.planet_ring * scene.fwhm
        is_small = len(cube) < _FEW_FRAMES and cube.size < _FEW_VALUES
        self.error_factor = _SMALL_CUBE_FACTOR if is_small else 1

        data, angles = _gathered(scene, basis, cube)
        self.fluxes = [0.0]
        residual_frames = [basis.without_leading(data, n_components)]  # for each of the fluxes
        # The bright planet needs the frames themselves, so a gathered sequence is tested without one.
        if basis.from_frames is not None and len(data) == len(cube):
            flux = float(flux_ratio(_BRIGHTEST_CONTRAST))
            self.fluxes.append(flux)
            track = components.track(self.separation, 0, self.fluxes)
            planet = scene.injector.planet(self.separation, 0)
            data += flux * (planet - planet.mean(axis=0))
            series = components.leading(track, flux)[:n_components] @ basis.from_frames  # (component, frame)
            residual_frames.append(data - series.T @ (series @ data))
        stacked = np.stack(residual_frames, axis=1, dtype=np.float32)
        total = sum(derotate_many(stacked, angles, scene.star, self.probed), np.zeros(1))
        #: The mean residuals (flux, probed pixel).
        self.exact = total.T / (len(cube) * scene.coverage[self.probed])

    def _accurate_rings(self, error: Array, exact: Array, allowed: float) -> Array:
        """Say for each ring whether the rms of ``error`` is within the ``allowed`` fraction of that of ``exact``."""
        error_power = np.bincount(self.ring_of_probe, error**2, minlength=self.planet_ring + 1)
        exact_power = np.bincount(self.ring_of_probe, exact**2, minlength=self.planet_ring + 1)
        return error_power <= (self.error_factor * allowed) ** 2 * exact_power

    def passed_by(self, reducer: Reducer) -> bool:
        """Say whether a reducer is accurate: in every ring without a planet, and in the planet's ring with it."""
        residuals = reducer.reduce(self.separation, 0, self.fluxes, [self.n_components]).squeeze(axis=0)
        errors = residuals[:, self.probed] - self.exact
        for flux, error, exact in zip(self.fluxes, errors, self.exact, strict=True):
            if flux:
                passed = self._accurate_rings(error, exact, _BRIGHT_PLANET_ERROR)[self.planet_ring]
            else:
                passed = self._accurate_rings(error, exact, _PLANET_FREE_ERROR).all()
            if not passed:
                return False
        return True
