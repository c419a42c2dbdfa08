"""This module counts false alarms, by running the test for a source at positions all over images that hold no planet.

The test compares one aperture with ``n`` noise values, the other apertures on its ring. Its Gaussian significance is
the false-positive fraction (FPF) of the result if the noise is Gaussian, in sigma. A `Measurement` gives the apertures,
the sector, the FWHM in px, and how far a test searches for a peak.

A null image is a residual that was derotated by wrong angles, which keeps the noise and smears any source.
"Counting false alarms" in docs/method.md describes the method.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..imaging.geometry import in_sector, middle, polar_pixels
from ..types import Array
from .maps import RingNoise
from .noise.gaussian import Gaussian
from .photometry import overlaps, pick
from .t_statistic import Measurement, signal_near

#: The Gaussian significances above which tests are counted: in tenths from 1.2 to 6 sigma, and sparsely on to 30, where
#: few tests lie.
LEVELS = np.concatenate([np.arange(12, 61) / 10, np.geomspace(6.25, 30, 12).round(2)])

_MOST_POSITIONS = 300  # tests on a ring; chosen to bound the time that a wide field takes
_PHASES = 3  # steps to the pixel of the grid that positions lie on; few, so that many stamps can be measured together
_GOLDEN_SECTION = 0.382  # its multiples are spread most evenly between whole numbers
_STAMPS_AT_ONCE = 20_000  # chosen to bound the memory
#: The fraction of an independent test that each test counts as, by the number of images: 1 residual or 3 null images.
#: It is below one because neighbouring rings overlap, and null images are made of the same frames.
_INDEPENDENT_FRACTION = {1: 0.6, 3: 0.4}
_SOURCE_REACH = 1.5  # FWHM from a source within which rings are not counted; a judgement of how far its lobes reach
#: Noise peaks are sized above this many times a ring's rms. Higher is nearer a detection, but finds fewer.
_PEAK_LEVEL = 2.3
_SMALLEST_PEAK = 0.5  # px of area: a judgement of how far pixels let a peak shrink

#: For each ring, its tests' Gaussian significance and their number of noise values, both (image, position).
Tests = list[tuple[Array, Array]]


@dataclass(frozen=True)
class Tally:
    """A Tally holds the numbers of null tests and of false alarms on each ring, in units of independent tests."""

    separation: Array  # (ring,), FWHM
    n: Array  # (ring,): noise values
    area: Array  # (ring,): px that the search covers there
    tests: Array  # (n_components, ring)
    above: Array  # (n_components, ring, level): tests above each of `LEVELS`
    peak_area: Array  # (n_components,): px of a noise peak that lie above `_PEAK_LEVEL`
    peak_share: Array  # (n_components,): distinct peaks, over the peaks of all numbers of components together

    def peaks_per_px(self, sigma: Array, measurement: Measurement) -> Array:
        """Return the factor that converts one test's FPF at ``sigma`` (n_components, ...) to noise peaks per pixel.

        The FPF is the fraction of the area in which a test exceeds ``sigma``. So the factor is one over the area in
        which tests find the same peak, times the fraction of peaks that are distinct.
        """
        shape = (-1,) + (1,) * (sigma.ndim - 1)
        # The area of a smooth peak's top shrinks as 1 / sigma squared.
        shrinkage = (_PEAK_LEVEL / np.maximum(sigma, _PEAK_LEVEL)) ** 2
        width = np.sqrt(np.maximum(self.peak_area.reshape(shape) * shrinkage, _SMALLEST_PEAK))
        # A test finds the peak from as far off as it searches.
        search = 0 if measurement.signal == "fixed" else measurement.search
        return self.peak_share.reshape(shape) / (width + search) ** 2


def _positions(side: int, separation: float, ring_number: int, measurement: Measurement) -> tuple[Array, Array]:
    """Return the x and y of the tests on a ring at ``separation`` px, about one FWHM apart and inside the sector."""
    n_positions = min(round(2 * math.pi * separation / measurement.fwhm), _MOST_POSITIONS)
    # Each ring starts a part of a step further round, so that the positions of neighbouring rings do not line up.
    theta = 2 * np.pi * (np.arange(n_positions) + _GOLDEN_SECTION * ring_number) / n_positions
    theta = theta[in_sector(np.degrees(theta) - 90, measurement.sector)]
    star_dx, star_dy = measurement.off_middle
    x = middle(side) + star_dx + separation * np.cos(theta)
    y = middle(side) + star_dy + separation * np.sin(theta)
    return np.rint(x * _PHASES) / _PHASES, np.rint(y * _PHASES) / _PHASES


def _equal_rows(table: Array) -> list[Array]:
    """Return the indices of each group of equal rows in a table of uint8."""
    # Seen as one opaque value each, rows sort much faster than with np.unique(axis=0).
    rows = np.ascontiguousarray(table).view(f"V{table.shape[1]}").ravel()
    _, group_of_row = np.unique(rows, return_inverse=True)
    group_ends = np.cumsum(np.bincount(group_of_row))
    return np.split(np.argsort(group_of_row, kind="stable"), group_ends[:-1])


def _searched_signals(images: Array, image_index: Array, x: Array, y: Array, measurement: Measurement) -> Array:
    """Return the signal that `signal_near` finds around each (x, y), in the image with that test's ``image_index``."""
    reach = math.ceil(max(measurement.fwhm, measurement.search + measurement.radius)) + 1
    steps = np.arange(-reach, reach + 1)
    rows = np.floor(y).astype(int)[:, None] + steps
    columns = np.floor(x).astype(int)[:, None] + steps
    stamps = pick(images, rows[:, :, None], columns[:, None], image_index)
    # Stamps are measured together if they have the same position within a pixel. They must also have the same NaN
    # pixels, because a fit leaves out the pixels that any of its stamps lacks.
    phases = np.rint(x % 1 * _PHASES) * _PHASES + np.rint(y % 1 * _PHASES)
    nan_patterns = np.packbits(np.isnan(stamps).reshape(len(x), -1), axis=1)
    signals = np.empty(len(x))
    for group in _equal_rows(np.column_stack([phases.astype(np.uint8), nan_patterns])):
        first = group[0]
        position_in_stamp = (reach + x[first] % 1, reach + y[first] % 1)
        signals[group], _, _ = signal_near(stamps[group], position_in_stamp, measurement)
    return signals


class _UnsearchedRing(NamedTuple):
    """An _UnsearchedRing holds the tests of one ring, before those that matter search for their peak."""

    noise: RingNoise
    signal: Array  # (image, position), measured exactly at each position
    # The rest have one value for each test that needs a search.
    image_index: Array
    position_index: Array
    x: Array
    y: Array


def _search_rings(images: Array, rings: list[_UnsearchedRing], measurement: Measurement) -> None:
    """Replace the ``signal`` of each test that needs a search. All rings are searched together, which is faster."""
    image_index = np.concatenate([ring.image_index for ring in rings])
    x = np.concatenate([ring.x for ring in rings])
    y = np.concatenate([ring.y for ring in rings])
    if not len(x):
        return
    signals = np.empty(len(x))
    for batch in np.array_split(np.arange(len(x)), len(x) // _STAMPS_AT_ONCE + 1):
        signals[batch] = _searched_signals(images, image_index[batch], x[batch], y[batch], measurement)
    start = 0
    for ring in rings:
        stop = start + len(ring.x)
        ring.signal[ring.image_index, ring.position_index] = signals[start:stop]
        start = stop


def _aperture_sums(images: Array, rows: Array, columns: Array, weights: Array) -> Array:
    """Return the sums (image, position) in apertures whose pixels and weights `overlaps` has given."""
    return np.sum(np.where(weights > 0, pick(images, rows, columns), 0) * weights, axis=(2, 3))


def tested(images: Array, separations: Sequence[float], measurement: Measurement) -> Tests:
    """Test positions all round the rings at ``separations`` px, in ``images`` (image, y, x).

    To save time, a test that cannot reach the lowest of `LEVELS` does not search for a peak.
    """
    side = images.shape[-1]
    flat_images = np.asfortranarray(images.reshape(len(images), -1), float)  # the layout that sparse products take
    box_width = 2 * math.ceil(measurement.search) + 1
    # Measured in ``maxima``, a position has at least the signal that any search from there could find.
    maxima = ndimage.maximum_filter(np.where(np.isnan(images), -np.inf, images), (1, box_width, box_width))
    rings = []
    for ring_number, separation in enumerate(separations):
        x, y = _positions(side, separation, ring_number, measurement)
        noise = RingNoise.measure(flat_images, side, separation, x, y, measurement)
        apertures = overlaps(x[None], y[None], measurement.radius)
        signal = _aperture_sums(images, *apertures)
        signal_bound = _aperture_sums(maxima, *apertures)
        # A positive T is larger than its Gaussian significance, so this misses no test that reaches the level.
        needs_search = (noise.t(signal_bound.T) > LEVELS.min()) & np.isfinite(signal)
        image_index, position_index = np.nonzero(needs_search)
        rings.append(_UnsearchedRing(noise, signal, image_index, position_index, x[position_index], y[position_index]))
    _search_rings(images, rings, measurement)
    tests = []
    for ring in rings:
        n = ring.noise.n
        t = ring.noise.t(ring.signal.T)
        tests.append((Gaussian().significance(t, n), n))
    return tests


def _number_of_peaks(masks: Array) -> int:
    """Return the number of connected regions in all of some ``masks`` (image, y, x)."""
    total = 0
    for mask in masks:
        _, n_regions = ndimage.label(mask)
        total += n_regions
    return total


def _peak_statistics(images: Array) -> tuple[Array, Array]:
    """Return the mean area in px of the noise peaks in images (n_components, null, y, x), and the distinct fraction.

    Both are (n_components,). A peak that shows with several numbers of components is one distinct peak.
    """
    radius, _ = polar_pixels(images.shape[-1])
    ring_of_pixel = np.rint(radius).astype(int)
    is_peak = np.zeros(images.shape, bool)
    for index in np.ndindex(*images.shape[:-2]):
        is_valid = np.isfinite(images[index])
        values = np.where(is_valid, images[index], 0).astype(float)
        squares = np.bincount(ring_of_pixel.ravel(), values.ravel() ** 2)
        n_pixels = np.bincount(ring_of_pixel.ravel(), is_valid.ravel())
        ring_rms = np.sqrt(squares / np.maximum(n_pixels, 1))
        is_peak[index] = values > _PEAK_LEVEL * ring_rms[ring_of_pixel]
    n_peaks = np.array([_number_of_peaks(masks) for masks in is_peak])
    n_distinct = _number_of_peaks(np.logical_or.reduce(is_peak))
    mean_area = is_peak.sum(axis=(1, 2, 3)) / np.maximum(n_peaks, 1)
    distinct_fraction = n_distinct / max(n_peaks.sum(), 1)
    return mean_area, np.full(len(images), distinct_fraction)


def _separations(side: int, fwhm: float) -> Array:
    """Return the rings' separations in FWHM: every half, from 1 out to one FWHM inside the edge."""
    outermost = max(middle(side) / fwhm - 1, 1)
    return np.arange(2, 2 * outermost + 1e-9) / 2


def run_on_null_images(nulls: Array, measurement: Measurement) -> Tests:
    """Test every ring of the null images (n_components, null, y, x). There are no tests if they are all NaN."""
    if np.isnan(nulls).all():
        return []
    side = nulls.shape[-1]
    radii = _separations(side, measurement.fwhm) * measurement.fwhm
    return tested(nulls.reshape(-1, side, side), radii.tolist(), measurement)


def count(
    residual: Array,
    nulls: Array,
    sources: Sequence[tuple[float, bool]],
    measurement: Measurement,
    null_image_tests: Tests | None = None,
) -> Tally:
    """Tally the tests of the ``nulls`` (n_components, null, y, x), and of the ``residual`` on rings that those lack.

    ``sources`` are the candidates' separations in px, and whether each is bright enough to show in a null image.
    Rings near them count no tests. ``null_image_tests`` is what `run_on_null_images` gave, if that has run.
    """
    separations = _separations(residual.shape[-1], measurement.fwhm)
    radii = separations * measurement.fwhm
    near_any_source = np.zeros(len(radii), bool)
    near_bright_source = np.zeros(len(radii), bool)
    for source_radius, is_bright in sources:
        is_near = np.abs(radii - source_radius) < _SOURCE_REACH * measurement.fwhm
        near_any_source |= is_near
        if is_bright:
            near_bright_source |= is_near
    sector_fraction = 1 if measurement.sector is None else in_sector(np.arange(360), measurement.sector).mean()

    tests = np.zeros((len(residual), len(radii)))
    above = np.zeros((len(residual), len(radii), len(LEVELS)))
    n = np.zeros(len(radii), int)
    area = np.zeros(len(radii))

    def record(rings: Iterable[int], ring_tests: Tests, n_images: int, is_excluded: Array) -> None:
        """Fill in these ``rings`` of the tally, from tests in ``n_images`` images for each number of components."""
        for ring, (sigma, sizes) in zip(rings, ring_tests, strict=False):  # there may be no tests at all
            is_defined = ~np.isnan(sigma)
            if not is_defined.any():
                continue
            n[ring] = np.median(sizes[is_defined])
            covered_fraction = is_defined.mean() * sector_fraction
            area[ring] = covered_fraction * math.pi * radii[ring] * measurement.fwhm  # a ring is half a FWHM wide
            if is_excluded[ring]:
                continue
            weight = _INDEPENDENT_FRACTION[n_images]
            sigma = sigma.reshape(len(residual), -1)  # (n_components, test)
            tests[:, ring] = weight * np.sum(~np.isnan(sigma), axis=1)
            above[:, ring] = weight * np.sum(sigma[..., None] > LEVELS, axis=1)

    if null_image_tests is None:
        null_image_tests = run_on_null_images(nulls, measurement)
    _, n_nulls, _, _ = nulls.shape
    record(range(len(radii)), null_image_tests, n_nulls, near_bright_source)
    missing_rings = np.flatnonzero(n == 0)
    if len(missing_rings) and not np.isnan(residual).all():
        residual_tests = tested(residual, radii[missing_rings].tolist(), measurement)
        record(missing_rings, residual_tests, 1, near_any_source)
    noise_images = residual[:, None] if np.isnan(nulls).all() else nulls
    return Tally(separations, n, area, tests, above, *_peak_statistics(noise_images))
