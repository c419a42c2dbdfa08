"""These tasks test the fake planets in their residuals, and turn those tests into detection limits.

A planet's "tests" are an array (n_components, contrast, separation, angle, value). The first value is the flux in an
aperture at the planet's position, speckles included. The rest are its significances under `Statistics.assumed`.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ...imaging.blas import one_thread
from ...imaging.geometry import locate
from ...imaging.injection import flux_ratio
from ...imaging.patches import Patch
from ...statistics import footprint
from ...statistics.analysis import Statistics, placement_significance
from ...statistics.calibration import Calibration
from ...statistics.contrast_curve import analytic_limits, faintest_throughput, throughput_of
from ...statistics.contrast_grid import grid_limits, measured_interval
from ...statistics.noise.model import median_significance
from ...statistics.photometry import flux_at
from ...statistics.t_statistic import ring, source_test
from ...types import Array


def _images(stack: Array, side: int, fwhm: float, separation: float, angle: float) -> Array | Patch:
    """Return one position's residuals (n_components, contrast, ...) as a stack of images, or of rings and stamps."""
    flat = stack.reshape(-1, *stack.shape[2:])
    if flat.ndim == 3:
        return flat
    pixels = footprint.pixels(side, fwhm, separation, angle)
    return Patch(side, pixels, np.ascontiguousarray(flat[:, : len(pixels)]))


@one_thread()
def measure(
    statistics: Statistics, side: int, separations: Sequence[float], angles: Sequence[float], block: Array
) -> Array:
    """Return the tests of a block of fake planets at some separations in px, and position angles in degrees.

    ``block`` is (n_components, contrast, separation, angle, ...). It ends in (y, x) for whole residuals of ``side`` px,
    or in the pixels of each planet's ring and stamp.
    """
    measurement = statistics.measurement
    tests = np.empty((*block.shape[:4], 1 + len(statistics.noise)))
    for i, j in np.ndindex(len(separations), len(angles)):
        separation, angle = separations[i], angles[j]
        images = _images(block[:, :, i, j], side, measurement.fwhm, separation, angle)
        test = source_test(images, separation, angle, measurement)
        flux = flux_at(images, locate(side, separation, angle), measurement.radius)
        sigma = median_significance(placement_significance(test.t, test.n, statistics.assumed))
        tests[:, :, i, j] = np.vstack([flux, sigma]).T.reshape(*block.shape[:2], -1)
    return tests


def significance_of(tests: Array, separations: Array, statistics: Statistics, calibration: Calibration | None) -> Array:
    """Return the planets' significances (noise, n_components, contrast, separation, angle), at separations in FWHM."""
    assumed = np.moveaxis(tests[..., 1:], -1, 0)
    return statistics.calibrated(assumed.swapaxes(-1, -2), separations, calibration).swapaxes(-1, -2)


@one_thread()
def gather_limits(
    statistics: Statistics,
    coords: Mapping[str, Array],
    stellar_flux: float,
    tests: Array,
    residual: Array,
    flux_exponent: Array | None,
    calibration: Calibration | None = None,
) -> dict[str, Array]:
    """Return every variable of the grid and the curves, from the ``tests`` of all planets at these ``coords``.

    ``residual`` (n_components, y, x) is planet-free, and ``stellar_flux`` is the star's flux in one aperture.
    ``flux_exponent`` is the power of the frames' flux that a plug-in's result grows with, or None for a built-in
    algorithm. Unless it is 1 or None, the throughput is NaN.
    """
    measurement, side = statistics.measurement, residual.shape[-1]
    contrasts, separations = coords["contrast"], coords["separation"]
    radii = np.round(separations * measurement.fwhm, 9)
    positions = [[locate(side, radius, angle) for angle in coords["position_angle"]] for radius in radii]
    speckles = np.array([[flux_at(residual, position, measurement.radius) for position in row] for row in positions])
    gained = tests[..., 0] - speckles.transpose(2, 0, 1)[:, None]
    injected = stellar_flux * flux_ratio(contrasts)[:, None, None]
    rings = [ring(side, radius, measurement).values(residual) for radius in radii.tolist()]
    throughput = throughput_of(gained, injected, rings)
    if flux_exponent is not None and flux_exponent != 1:
        throughput[:] = np.nan
    planets = significance_of(tests, separations, statistics, calibration)
    limits = grid_limits(planets, contrasts, coords["n_components"], statistics)
    if calibration:
        cells = limits["significance"][statistics.measured]
        limits |= measured_interval(cells, contrasts, separations, statistics, calibration)
    if flux_exponent is not None:
        limits["flux_exponent"] = np.asarray(flux_exponent)
    gain = faintest_throughput(throughput)[0] * stellar_flux
    return {**limits, "throughput": throughput, **analytic_limits(rings, separations, gain, statistics, calibration)}
