"""This module approximates `t_statistic.source_test` at every pixel, to find what is worth testing in full.

That test compares the flux in one aperture with ``n`` noise apertures on a ring at the same separation, which gives the
statistic T. It is repeated for several rotations of the ring. A `Measurement` gives the apertures, the sector and the
FWHM. All lengths are in px.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..imaging.geometry import in_sector, middle, polar_pixels
from ..types import Array, Point
from .limits import quantile
from .photometry import aperture_matrix
from .t_statistic import Measurement, make_ring, t_statistic

_RING_STEP = 0.5  # px between the noise rings, of which a pixel takes the nearest; finer is more exact, but slower


def _sums_clear_of(terms: Array, radius: Array, theta: Array, separation: float, fwhm: float) -> Array:
    """Sum ``terms`` over the apertures of a ring that are at least FWHM + 1 px from each of some positions.

    ``terms`` is (rotation, aperture, term), for a ring at ``separation``. The positions have the polar coordinates
    ``radius`` and ``theta`` (radians). The result is (position, rotation, term).

    The apertures that are too near lie side by side. So the rest are one arc, whose sum is the difference of two
    cumulative sums.
    """
    rotations, n_apertures, n_terms = terms.shape
    if not n_apertures:
        return np.zeros((len(radius), rotations, n_terms))
    # The law of cosines gives the half angle of the arc that is too near.
    cosine = (radius**2 + separation**2 - (fwhm + 1) ** 2) / np.maximum(2 * radius * separation, 1e-300)
    # From here on, angles are fractional aperture indices, with the shape (position, rotation).
    apertures_per_radian = n_apertures / (2 * np.pi)
    half_width = np.arccos(cosine.clip(-1, 1))[:, None] * apertures_per_radian
    centre = theta[:, None] * apertures_per_radian - np.arange(rotations) / rotations
    first_clear = np.ceil(centre + half_width).astype(int)
    last_clear = np.floor(centre - half_width).astype(int)
    n_near = (first_clear - last_clear - 1).clip(0, n_apertures)
    n_near[cosine < -1] = n_apertures  # the whole ring is too near

    # The sums start at zero and go round the ring twice, so that an arc may pass the first aperture.
    zero = np.zeros_like(terms[:, :1])
    cumulative = np.cumsum(np.concatenate([zero, terms, terms], axis=1), axis=1)
    cumulative = cumulative.reshape(-1, n_terms)  # the rotations follow each other
    rotation_starts = np.arange(rotations) * (2 * n_apertures + 1)
    start = first_clear % n_apertures + rotation_starts
    stop = start + n_apertures - n_near
    return cumulative.take(stop, axis=0) - cumulative.take(start, axis=0)


@dataclass(frozen=True)
class RingNoise:
    """A RingNoise holds the moments (rotation, position, image) of the noise that positions on a ring are tested by."""

    mean: Array
    spread: Array  # the standard deviation
    size: Array  # the number of noise values, or NaN if there are fewer than two

    @classmethod
    def measure(
        cls, flat_images: Array, side: int, separation: float, x: Array, y: Array, measurement: Measurement
    ) -> "RingNoise":
        """Measure the ring at ``separation`` in ``flat_images`` (image, side x side), as the noise for each (x, y)."""
        ring = make_ring(side, separation, measurement)
        values = ring.values(flat_images).transpose(1, 2, 0)  # (rotation, aperture, image)
        is_valid = np.isfinite(values)
        values = np.where(is_valid, values, 0)
        # Subtracting the ring's mean keeps the sums of squares from cancelling.
        ring_mean = values.sum(axis=(0, 1)) / np.maximum(is_valid.sum(axis=(0, 1)), 1)
        values -= ring_mean * is_valid
        terms = np.concatenate([is_valid, values, values**2], axis=2)
        from_star = x + 1j * y - middle(side) * (1 + 1j) - complex(*measurement.off_middle)
        sums = _sums_clear_of(terms, np.abs(from_star), np.angle(from_star), separation, measurement.fwhm)
        n_valid, total, squares = np.split(sums.swapaxes(0, 1), 3, axis=2)
        size = np.where(n_valid >= 2, n_valid, np.nan)
        mean = ring_mean + total / size
        variance = np.maximum(squares - total**2 / size, 0) / (size - 1)
        return cls(mean, np.sqrt(variance), size)

    @property
    def n(self) -> Array:
        """Return the median number of noise values (image, position) over the rotations, or 0 if there are too few."""
        return np.nan_to_num(quantile(self.size.T)).astype(int)

    def t(self, signal: Array) -> Array:
        """Return the median T (image, position) over the rotations, given the signal (position, image)."""
        return quantile(t_statistic(signal, self.mean, self.spread, self.size).T)


def t_map(images: Array, measurement: Measurement) -> tuple[Array, Array]:
    """Return maps (image, y, x) of the median T and n over the rotations, with the signal measured on each pixel."""
    side = images.shape[-1]
    radius, theta = polar_pixels(side)
    is_in_sector = in_sector(np.degrees(theta) - 90, measurement.sector)
    is_mapped = np.isfinite(images).any(axis=0) & (radius <= middle(side)) & is_in_sector
    t = np.full(images.shape, np.nan)
    n = np.zeros(images.shape, int)
    flat_images = np.asfortranarray(images.reshape(len(images), -1), float)  # the layout that sparse products take
    ring_of_pixel = np.rint(radius[is_mapped] / _RING_STEP).astype(int)
    pixels_by_ring = np.flatnonzero(is_mapped)[np.argsort(ring_of_pixel, kind="stable")]
    ring_ends = np.cumsum(np.bincount(ring_of_pixel))
    for ring, pixels in enumerate(np.split(pixels_by_ring, ring_ends)):
        if not len(pixels):
            continue
        y, x = np.divmod(pixels, side)
        noise = RingNoise.measure(flat_images, side, ring * _RING_STEP, x, y, measurement)
        signal = aperture_matrix(x.astype(float), y.astype(float), measurement.radius, side) @ flat_images.T
        t[:, y, x] = noise.t(signal)
        n[:, y, x] = noise.n
    return t, n


def _disc_offsets(radius: float) -> Array:
    """Return the offsets (pixel, 2) in rows and columns of the pixels within ``radius`` of a pixel."""
    reach = int(radius)
    width = 2 * reach + 1
    offsets = np.argwhere(np.ones((width, width))) - reach
    return offsets[np.hypot(*offsets.T) <= radius]


def _parabola_top(values: Array) -> float:
    """Return the offset from the middle of three pixels to the top of the parabola through them, at most half a px.

    It is zero if there is no maximum, or if the edge of the image leaves fewer than three ``values``.
    """
    if len(values) != 3:
        return 0.0
    before, centre, after = values
    curvature = 2 * centre - before - after
    if curvature > 0:
        return float(np.clip((after - before) / (2 * curvature), -0.5, 0.5))
    return 0.0


def peaks(
    significance: Array, brightness: Array, threshold: float, fwhm: float, most: int
) -> tuple[list[Point], float]:
    """Return the (x, y) of up to ``most`` sources above ``threshold``, the most significant first and a FWHM apart.

    The map of ``significance`` peaks beside a source, where the ring misses its side lobes. So each position is the
    nearest maximum of the image ``brightness``, refined by a parabola. With the positions comes the highest value of
    the map that was left out because there were too many, or NaN if none was.
    """
    rows, columns = np.nonzero(significance >= threshold)
    order = np.argsort(-significance[rows, columns], kind="stable")
    remaining = np.column_stack([rows, columns])[order]  # (pixel, 2), the most significant first
    smoothed = ndimage.gaussian_filter(np.nan_to_num(brightness).astype(float), fwhm / 6)
    disc = _disc_offsets(max(fwhm / 2, 1))
    found: list[Point] = []
    while len(remaining):
        highest = remaining[0]
        if len(found) >= most:
            return found, float(significance[*highest])
        near = (disc + highest).clip(0, len(smoothed) - 1)
        near_brightness = np.where(np.isfinite(significance[*near.T]), smoothed[*near.T], -np.inf)
        y, x = near[near_brightness.argmax()]
        dx = _parabola_top(smoothed[y, x - 1 : x + 2])
        dy = _parabola_top(smoothed[y - 1 : y + 2, x])
        position = (float(x + dx), float(y + dy))
        if all(math.dist(position, other) > fwhm for other in found):
            found.append(position)
        row_offsets, column_offsets = (remaining - highest).T
        remaining = remaining[np.hypot(column_offsets, row_offsets) > fwhm]
    return found, math.nan
