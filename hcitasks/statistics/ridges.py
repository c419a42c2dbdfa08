"""This module looks for extended light, such as a disc's, that runs through a point source and adds to its flux."""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from ..imaging.geometry import direction, locate, polar_pixels
from ..types import Array

#: The FWHM along a line at which it is sampled, three on each side. Nearer, the fit takes the light for the source's.
_STEPS = np.array([-3, -2.2, -1.4, 1.4, 2.2, 3])
_TILTS = np.radians([-45, -22.5, 0, 22.5, 45])  # from the radial direction; ADI subtracts what runs along a ring
MAD_TO_SIGMA = 1.4826  # a Gaussian's standard deviation over its median absolute value


def ring_noise(residual: Array) -> Array:
    """Return for each pixel the robust standard deviation of its ring, which is one pixel wide."""
    radius, _ = polar_pixels(len(residual))
    ring_of_pixel = np.where(np.isfinite(residual), np.rint(radius), -1).astype(int)  # -1 is in no ring
    rings = np.unique(ring_of_pixel[ring_of_pixel >= 0])
    medians = ndimage.median(np.abs(np.nan_to_num(residual)), ring_of_pixel, rings)
    return MAD_TO_SIGMA * np.interp(ring_of_pixel, rings, medians)


def ridge_heights(residual: Array, positions: Iterable[tuple[float, float]], fwhm: float) -> Array:
    """Return the height of the highest line of light through each position (px, degrees), over its rings' noise."""
    signal_to_noise = residual / (ring_noise(residual) + 1e-300)
    return np.array([_highest_line(signal_to_noise, *position, fwhm) for position in positions])


def _highest_line(signal_to_noise: Array, separation: float, position_angle: float, fwhm: float) -> float:
    """Return the height of the highest line through a position (px, degrees) in a map.

    A line's height is the lower of its two sides' means, so that one neighbouring source does not count as a ridge.
    """
    # Points are complex numbers, x + iy, with the shape (tilt, step).
    directions = np.exp(1j * (direction(position_angle) + _TILTS))
    source = complex(*locate(len(signal_to_noise), separation, position_angle))
    points = source + fwhm * np.outer(directions, _STEPS)
    samples = ndimage.map_coordinates(signal_to_noise, [points.imag, points.real], order=1, cval=np.nan)
    by_side = samples.reshape(len(_TILTS), 2, -1)
    n_valid = np.isfinite(by_side).sum(axis=2)
    side_means = np.nansum(by_side, axis=2) / np.where(n_valid > 0, n_valid, np.nan)
    line_heights = np.fmin.reduce(side_means, axis=1)
    return float(np.nan_to_num(line_heights).max())
