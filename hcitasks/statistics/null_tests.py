"""This module counts false alarms, by putting the run's own test at places all over images that hold no planet.

A "count" axis runs over the component counts. "Counting false alarms" in docs/method.md describes the method.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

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

_MOST_PLACES = 300  # tests on a ring; chosen to bound the time that a wide field takes
_PHASES = 3  # steps to the pixel of the grid that places lie on; few, so that many stamps can be measured together
#: What a test is worth as an independent one, by the number of images: 1 residual or 3 null images. It is below one
#: because neighbouring rings overlap, and null images share their frames.
_WORTH = {1: 0.6, 3: 0.4}
#: times a ring's rms, above which noise peaks are sized; higher is nearer a detection, but finds fewer
_PEAK_LEVEL = 2.3

#: For each ring, its tests' Gaussian significance and their number of noise values, both (image, place).
Tests = list[tuple[Array, Array]]


@dataclass(frozen=True)
class Tally:
    """A Tally holds the numbers of null tests and of false alarms on each ring, in units of independent tests."""

    separation: Array  # (ring,), FWHM
    n: Array  # (ring,): noise values
    area: Array  # (ring,): px that the search covers there
    tests: Array  # (count, ring)
    above: Array  # (count, ring, level)
    peak_area: Array  # (count,): px of a noise peak that lie above `_PEAK_LEVEL`
    peak_share: Array  # (count,): of those peaks, the share that is not another count's peak too

    def peaks_per_px(self, sigma: Array, measurement: Measurement) -> Array:
        """Return the factor that turns one test's FPF at ``sigma`` (count, ...) into distinct noise peaks per pixel."""
        area, share = (values.reshape(-1, *[1] * (sigma.ndim - 1)) for values in (self.peak_area, self.peak_share))
        # A smooth peak's top shrinks as 1 / sigma squared, and a test finds it from as far off as it searches.
        width = np.sqrt(np.maximum(area * (_PEAK_LEVEL / np.maximum(sigma, _PEAK_LEVEL)) ** 2, 0.5))
        return share / (width + measurement.search * (measurement.signal != "fixed")) ** 2


def _places(side: int, separation: float, number: int, measurement: Measurement) -> tuple[Array, Array]:
    """Return the x and y of the tests on the ring with this ``number``, about one FWHM apart and inside the sector."""
    count = min(round(2 * math.pi * separation / measurement.fwhm), _MOST_PLACES)
    # Each ring starts a golden section of a step further round, so that neighbouring rings' places do not line up.
    theta = 2 * np.pi * (np.arange(count) + 0.382 * number) / count
    theta = theta[in_sector(np.degrees(theta) - 90, measurement.sector)]
    x = middle(side) + measurement.off_middle[0] + separation * np.cos(theta)
    y = middle(side) + measurement.off_middle[1] + separation * np.sin(theta)
    return np.rint(x * _PHASES) / _PHASES, np.rint(y * _PHASES) / _PHASES


def _signals(images: Array, which: Array, x: Array, y: Array, measurement: Measurement) -> Array:
    """Return the signal that `signal_near` measures at each (x, y), in the image whose index is in ``which``."""
    reach = math.ceil(max(measurement.fwhm, measurement.search + measurement.radius)) + 1
    out = np.empty(len(x))
    rows, columns = (np.floor(v).astype(int)[:, None] + np.arange(-reach, reach + 1) for v in (y, x))
    stamps = pick(images, rows[:, :, None], columns[:, None], which)
    phases = np.rint(x % 1 * _PHASES) * _PHASES + np.rint(y % 1 * _PHASES)
    # A fit leaves out the pixels that any of its stamps lacks, so those with holes go by their holes.
    kinds = np.column_stack([phases.astype(np.uint8), np.packbits(np.isnan(stamps).reshape(len(x), -1), axis=1)])
    kinds = np.ascontiguousarray(kinds).view(f"V{kinds.shape[1]}").ravel()
    labels = np.unique(kinds, return_inverse=True)[1]
    for alike in np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1]):
        out[alike] = signal_near(stamps[alike], (reach + x[alike[0]] % 1, reach + y[alike[0]] % 1), measurement)[0]
    return out


def tested(images: Array, separations: Sequence[float], measurement: Measurement) -> Tests:
    """Test places all round each ring (in px), and return per ring their Gaussian significance and n (image, place).

    A test that cannot reach the first of `LEVELS` is spared its search, and keeps the significance of its very place.
    """
    side = images.shape[-1]
    flat = np.asfortranarray(images.reshape(len(images), -1), float)
    box = 2 * math.ceil(measurement.search) + 1
    # Measured in `tops`, a place has at least the signal that any search from there could find.
    tops = ndimage.maximum_filter(np.where(np.isnan(images), -np.inf, images), (1, box, box))
    rings = []
    for number, separation in enumerate(separations):
        x, y = _places(side, separation, number, measurement)
        noise = RingNoise.about(flat, side, separation, x, y, measurement)
        rows, columns, weights = overlaps(x[None], y[None], measurement.radius)  # once, for both stacks
        signal, most = (
            np.sum(np.where(weights > 0, pick(v, rows, columns), 0) * weights, axis=(2, 3)) for v in (images, tops)
        )
        which, place = np.nonzero((noise.t(most.T) > LEVELS[0]) & np.isfinite(signal))
        rings.append((noise, signal, which, place, x[place], y[place]))
    which, x, y = (np.concatenate([ring[i] for ring in rings]) for i in (2, 4, 5))
    # Searching 20,000 stamps at a time bounds the memory.
    parts = np.array_split(np.arange(len(x)), len(x) // 20_000 + 1) if len(x) else []
    searched = np.concatenate([[], *(_signals(images, which[part], x[part], y[part], measurement) for part in parts)])
    out = []
    for noise, signal, which, place, *_ in rings:
        signal[which, place] = searched[: len(place)]
        searched = searched[len(place) :]
        out.append((Gaussian().significance(noise.t(signal.T), noise.n), noise.n))
    return out


def _peaks(images: Array, measurement: Measurement) -> tuple[Array, Array]:
    """Return the mean area in px of the noise peaks in images (count, null, y, x), and the share that are distinct.

    Both have one value for each component count. A peak that several counts have is one distinct peak.
    """
    ring = np.rint(polar_pixels(images.shape[-1])[0]).astype(int)
    high = np.zeros(images.shape, bool)
    for index in np.ndindex(*images.shape[:2]):
        seen = np.isfinite(images[index])
        values = np.where(seen, images[index], 0).astype(float)
        power = np.bincount(ring.ravel(), values.ravel() ** 2) / np.maximum(np.bincount(ring.ravel(), seen.ravel()), 1)
        high[index] = values > _PEAK_LEVEL * np.sqrt(power)[ring]
    each = np.array([sum(ndimage.label(mask)[1] for mask in masks) for masks in high])
    distinct = sum(ndimage.label(mask)[1] for mask in np.logical_or.reduce(high))
    return high.sum(axis=(1, 2, 3)) / np.maximum(each, 1), np.full(len(images), distinct / max(each.sum(), 1))


def _separations(side: int, fwhm: float) -> Array:
    """Return the rings' separations in FWHM: every half, from 1 out to one FWHM inside the edge."""
    return np.arange(2, max(2 * (middle(side) / fwhm - 1), 2) + 1e-9) / 2


def of_nulls(nulls: Array, measurement: Measurement) -> Tests:
    """Test every ring of the null images (count, null, y, x). There are no tests if they are all NaN."""
    side = nulls.shape[-1]
    radii = (_separations(side, measurement.fwhm) * measurement.fwhm).tolist()
    return [] if np.isnan(nulls).all() else tested(nulls.reshape(-1, side, side), radii, measurement)


def count(
    residual: Array,
    nulls: Array,
    sources: Sequence[tuple[float, bool]],
    measurement: Measurement,
    known: Tests | None = None,
) -> Tally:
    """Tally the tests of the ``nulls`` (count, null, y, x), and of the ``residual`` on rings where those are NaN.

    ``sources`` are the candidates' separations in px, and whether each is bright enough to show in a null image.
    ``known`` is what `of_nulls` gives, if another task has made that already.
    """
    separations = _separations(residual.shape[-1], measurement.fwhm)
    radii = (separations * measurement.fwhm).tolist()
    near = np.array([[abs(r - at) < 1.5 * measurement.fwhm for at, _ in sources] for r in radii], bool).reshape(
        len(radii), -1
    )
    bright = np.array([flag for _, flag in sources], bool)
    tests = np.zeros((len(residual), len(radii)))
    above = np.zeros((len(residual), len(radii), len(LEVELS)))
    n = np.zeros(len(radii), int)
    area = np.zeros(len(radii))

    def add(rings: Iterable[int], found: Tests, images: int, spoilt: Array) -> None:
        for i, (sigma, sizes) in zip(rings, found, strict=False):
            if (defined := ~np.isnan(sigma)).any():
                n[i] = np.median(sizes[defined])
                share = defined.mean() * (
                    1 if measurement.sector is None else in_sector(np.arange(360), measurement.sector).mean()
                )
                area[i] = share * math.pi * radii[i] * measurement.fwhm
                worth = _WORTH[images] * (not spoilt[i])
                sigma = sigma.reshape(len(residual), -1)
                tests[:, i] = worth * np.sum(~np.isnan(sigma), axis=1)
                above[:, i] = worth * np.sum(sigma[..., None] > LEVELS, axis=1)

    add(
        range(len(radii)),
        of_nulls(nulls, measurement) if known is None else known,
        nulls.shape[1],
        near[:, bright].sum(axis=1),
    )
    if len(rest := np.flatnonzero(n == 0)) and not np.isnan(residual).all():
        add(rest, tested(residual, [radii[i] for i in rest], measurement), 1, near.sum(axis=1))
    shown = residual[:, None] if np.isnan(nulls).all() else nulls
    return Tally(separations, n, area, tests, above, *_peaks(shown, measurement))
