"""This module approximates `t_statistic.source_test` at every pixel, to find what is worth testing properly."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..imaging.geometry import in_sector, middle, polar_pixels
from ..types import Array, Point
from .limits import quantile
from .photometry import aperture_matrix
from .t_statistic import Measurement, Ring, make_ring, t_statistic

_RING_STEP = 0.5  # px between the noise rings, of which a pixel takes the nearest; finer is more exact, but slower


def _clear_sums(ring: Ring, terms: Array, radius: Array, theta: Array, separation: float, fwhm: float) -> Array:
    """Sum ``terms`` (rotation, position, term) over the ring's positions that are at least FWHM + 1 px from each pixel.

    The result is (pixel, rotation, term). The positions that are too near lie side by side, so the rest are one arc,
    and its sum is a difference of two running sums.
    """
    rotations, count = ring.x.shape
    if not count:
        return np.zeros((len(radius), rotations, terms.shape[-1]))
    # The law of cosines gives the half angle of the arc that is too near.
    cosine = (radius**2 + separation**2 - (fwhm + 1) ** 2) / np.maximum(2 * radius * separation, 1e-300)
    half = np.arccos(cosine.clip(-1, 1))[:, None] * (count / (2 * np.pi))
    place = theta[:, None] * (count / (2 * np.pi)) - np.arange(rotations) / rotations
    last = np.ceil(place + half).astype(int)
    near = (last - np.floor(place - half).astype(int) - 1).clip(0, count)
    near[cosine < -1] = count
    running = np.cumsum(np.concatenate([np.zeros_like(terms[:, :1]), terms, terms], axis=1), axis=1)
    first = last % count + np.arange(rotations) * (2 * count + 1)
    running = running.reshape(-1, terms.shape[-1])
    return running.take(first + count - near, axis=0) - running.take(first, axis=0)


@dataclass(frozen=True)
class RingNoise:
    """A RingNoise holds the moments (rotation, place, image) of the noise that places on a ring are tested against."""

    mean: Array
    spread: Array
    size: Array

    @classmethod
    def about(
        cls, flat: Array, side: int, separation: float, x: Array, y: Array, measurement: Measurement
    ) -> "RingNoise":
        """Measure the ring at ``separation`` px in images ``flat`` (image, pixel), as the noise for each (x, y)."""
        ring = make_ring(side, separation, measurement)
        values = ring.values(flat).transpose(1, 2, 0)  # (rotation, position, image)
        valid = np.isfinite(values)
        values = np.where(valid, values, 0)
        # Taking out the ring's mean keeps the sums of squares from cancelling.
        level = values.sum(axis=(0, 1)) / np.maximum(valid.sum(axis=(0, 1)), 1)
        values -= level * valid
        terms = np.concatenate([valid, values, values**2], axis=2)
        offsets = x + 1j * y - middle(side) * (1 + 1j) - complex(*measurement.off_middle)
        sums = _clear_sums(ring, terms, np.abs(offsets), np.angle(offsets), separation, measurement.fwhm)
        count, total, squares = np.split(sums.swapaxes(0, 1), 3, axis=2)
        size = np.where(count >= 2, count, np.nan)
        return cls(level + total / size, np.sqrt(np.maximum(squares - total**2 / size, 0) / (size - 1)), size)

    @property
    def n(self) -> Array:
        """Return the median number of noise values (image, place) over the ring's turns, or 0 if there are too few."""
        return np.nan_to_num(quantile(self.size.T)).astype(int)

    def t(self, signal: Array) -> Array:
        """Return the median T (image, place) over the ring's turns, given the signal (place, image)."""
        return quantile(t_statistic(signal, self.mean, self.spread, self.size).T)


def t_map(images: Array, measurement: Measurement) -> tuple[Array, Array]:
    """Return maps (image, y, x) of the median T and n over the ring's turns, with the signal measured on each pixel."""
    side = images.shape[-1]
    radius, theta = polar_pixels(side)
    wanted = (
        np.isfinite(images).any(axis=0)
        & (radius <= middle(side))
        & in_sector(np.degrees(theta) - 90, measurement.sector)
    )
    t = np.full(images.shape, np.nan)
    n = np.zeros(images.shape, int)
    flat = np.asfortranarray(images.reshape(len(images), -1), float)  # the layout that sparse products take
    number = np.rint(radius[wanted] / _RING_STEP).astype(int)
    rings = np.split(np.flatnonzero(wanted)[np.argsort(number, kind="stable")], np.cumsum(np.bincount(number)))
    for i, pixels in enumerate(rings):
        if not len(pixels):
            continue
        y, x = np.divmod(pixels, side)
        noise = RingNoise.about(flat, side, i * _RING_STEP, x, y, measurement)
        signal = aperture_matrix(x.astype(float), y.astype(float), measurement.radius, side) @ flat.T
        t[:, y, x] = noise.t(signal)
        n[:, y, x] = noise.n
    return t, n


def peaks(
    significance: Array, brightness: Array, threshold: float, fwhm: float, most: int
) -> tuple[list[Point], float]:
    """Return the (x, y) of up to ``most`` sources above ``threshold``, the most significant first and a FWHM apart.

    The map peaks beside a source, where the ring misses its side lobes, so each position is the
    nearest top of ``brightness``, refined by a parabola. With them comes the highest value of the map
    that was left out for want of room, or NaN if none was.
    """
    rows, columns = np.nonzero(significance >= threshold)
    order = np.argsort(-significance[rows, columns], kind="stable")
    rows, columns = rows[order], columns[order]
    image = ndimage.gaussian_filter(np.nan_to_num(brightness).astype(float), fwhm / 6)
    reach = max(fwhm / 2, 1)
    steps = np.argwhere(np.ones((2 * int(reach) + 1,) * 2)) - int(reach)
    steps = steps[np.hypot(*steps.T) <= reach]
    found: list[Point] = []
    while len(rows) and len(found) < most:
        near = (steps + np.array([rows[0], columns[0]])).clip(0, len(image) - 1)
        y, x = near[np.where(np.isfinite(significance[*near.T]), image[*near.T], -np.inf).argmax()]
        left = np.hypot(columns - columns[0], rows - rows[0]) > fwhm
        rows, columns = rows[left], columns[left]
        shift = []
        for line in (image[y, x - 1 : x + 2], image[y - 1 : y + 2, x]):
            bend = 2 * line[1] - line[0] - line[2] if len(line) == 3 else 0
            shift.append(float(np.clip((line[2] - line[0]) / (2 * bend), -0.5, 0.5)) if bend > 0 else 0.0)
        position = (float(x + shift[0]), float(y + shift[1]))
        if all(math.dist(position, other) > fwhm for other in found):
            found.append(position)
    return found, float(significance[rows[0], columns[0]]) if len(rows) else math.nan
