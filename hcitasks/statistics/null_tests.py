"""Counting false alarms: the run's own test, put at places all over images that hold no planet."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..imaging.geometry import in_sector, middle, polar_pixels
from ..types import Array
from .maps import RingNoise
from .noise.gaussian import Gaussian
from .photometry import overlaps, pick
from .t_statistic import Measurement, signal_near

#: The Gaussian significances above which tests are counted.
LEVELS = np.concatenate([np.arange(12, 61) / 10, np.geomspace(6.25, 30, 12).round(2)])

_MOST_PLACES = 300  # on a ring
_PHASES = 3  # places lie on a grid of this many to the pixel, so that their stamps can be measured together
#: Of a test, in independent ones, by the number of images: rings overlap, and nulls share sums.
_WORTH = {1: 0.6, 3: 0.4}
_PEAK_LEVEL = 2.3  # in a ring's rms


@dataclass(frozen=True)
class Tally:
    """The tests of some rings. Each test counts for what it is worth as an independent one."""

    separation: Array  # (ring,), FWHM
    n: Array  # (ring,): noise values
    area: Array  # (ring,): px that the search covers there
    tests: Array  # (count, ring)
    above: Array  # (count, ring, level)
    peak_area: Array  # (count,): px of a noise peak that lie above `_PEAK_LEVEL`
    peak_share: Array  # (count,): of those peaks, the share that is not another count's peak too

    def peaks_per_px(self, sigma: Array, how: Measurement) -> Array:
        """(count, ...): what turns a test's FPF at ``sigma`` (count, ...) into distinct noise peaks in a px."""
        area, share = (values.reshape(-1, *[1] * (sigma.ndim - 1)) for values in (self.peak_area, self.peak_share))
        # A smooth peak's top shrinks as 1 / sigma squared, and a test finds it from as far off as it searches.
        width = np.sqrt(np.maximum(area * (_PEAK_LEVEL / np.maximum(sigma, _PEAK_LEVEL)) ** 2, 0.5))
        return share / (width + how.search * (how.signal != "fixed")) ** 2


def _places(side: int, separation: float, number: int, how: Measurement) -> tuple[Array, Array]:
    count = min(round(2 * math.pi * separation / how.fwhm), _MOST_PLACES)
    theta = 2 * np.pi * (np.arange(count) + 0.382 * number) / count
    theta = theta[in_sector(np.degrees(theta) - 90, how.sector)]
    x = middle(side) + how.off_middle[0] + separation * np.cos(theta)
    y = middle(side) + how.off_middle[1] + separation * np.sin(theta)
    return np.rint(x * _PHASES) / _PHASES, np.rint(y * _PHASES) / _PHASES


def _signals(images: Array, which: Array, x: Array, y: Array, how: Measurement) -> Array:
    """`signal_near` each (x, y) in the image of that index."""
    reach = math.ceil(max(how.fwhm, how.search + how.radius)) + 1
    out = np.empty(len(x))
    rows, columns = (np.floor(v).astype(int)[:, None] + np.arange(-reach, reach + 1) for v in (y, x))
    stamps = pick(images, rows[:, :, None], columns[:, None], which)
    phases = np.rint(x % 1 * _PHASES) * _PHASES + np.rint(y % 1 * _PHASES)
    # A fit leaves out the pixels that any of its stamps lacks, so those with holes go by their holes.
    kinds = np.column_stack([phases.astype(np.uint8), np.packbits(np.isnan(stamps).reshape(len(x), -1), axis=1)])
    kinds = np.ascontiguousarray(kinds).view(f"V{kinds.shape[1]}").ravel()
    labels = np.unique(kinds, return_inverse=True)[1]
    for alike in np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1]):
        out[alike] = signal_near(stamps[alike], (reach + x[alike[0]] % 1, reach + y[alike[0]] % 1), how)[0]
    return out


def tested(images: Array, separations: Sequence[float], how: Measurement) -> list[tuple[Array, Array]]:
    """Per ring at these px, the Gaussian significance and n of its tests, as (image, place).

    A test that cannot reach the first of `LEVELS` is spared its search, and keeps the significance of its very place.
    """
    side = images.shape[-1]
    flat = np.asfortranarray(images.reshape(len(images), -1), float)
    box = 2 * math.ceil(how.search) + 1
    tops = ndimage.maximum_filter(np.where(np.isnan(images), -np.inf, images), (1, box, box))
    rings = []
    for number, separation in enumerate(separations):
        x, y = _places(side, separation, number, how)
        noise = RingNoise.about(flat, side, separation, x, y, how)
        rows, columns, weights = overlaps(x[None], y[None], how.radius)
        signal, most = (
            np.sum(np.where(weights > 0, pick(v, rows, columns), 0) * weights, axis=(2, 3)) for v in (images, tops)
        )
        which, place = np.nonzero((noise.t(most.T) > LEVELS[0]) & np.isfinite(signal))
        rings.append((noise, signal, which, place, x[place], y[place]))
    which, x, y = (np.concatenate([ring[i] for ring in rings]) for i in (2, 4, 5))
    parts = np.array_split(np.arange(len(x)), len(x) // 20_000 + 1) if len(x) else []
    searched = np.concatenate([[], *(_signals(images, which[part], x[part], y[part], how) for part in parts)])
    out = []
    for noise, signal, which, place, *_ in rings:
        signal[which, place] = searched[: len(place)]
        searched = searched[len(place) :]
        out.append((Gaussian().significance(noise.t(signal.T), noise.n), noise.n))
    return out


def _peaks(images: Array, how: Measurement) -> tuple[Array, Array]:
    """`Tally.peak_area` and `Tally.peak_share` of images (count, null, y, x)."""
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


def count(residual: Array, nulls: Array, sources: Sequence[tuple[float, bool]], how: Measurement) -> Tally:
    """Of the ``nulls`` (count, null, y, x), and of the ``residual`` itself on the rings where those have no values.

    ``sources`` are the candidates' separations in px, and whether each is bright enough to show in a null image.
    """
    side = residual.shape[-1]
    separations = np.arange(2, max(2 * (middle(side) / how.fwhm - 1), 2) + 1e-9) / 2
    radii = (separations * how.fwhm).tolist()
    near = np.array([[abs(r - at) < 1.5 * how.fwhm for at, _ in sources] for r in radii], bool).reshape(len(radii), -1)
    bright = np.array([flag for _, flag in sources], bool)
    tests = np.zeros((len(residual), len(radii)))
    above = np.zeros((len(residual), len(radii), len(LEVELS)))
    n = np.zeros(len(radii), int)
    area = np.zeros(len(radii))
    for images, spoilt in ((nulls, near[:, bright].sum(axis=1)), (residual[:, None], near.sum(axis=1))):
        rings = np.flatnonzero(n == 0)
        if not len(rings) or np.isnan(images).all():
            continue
        found = tested(images.reshape(-1, side, side), [radii[i] for i in rings], how)
        for i, (sigma, sizes) in zip(rings, found, strict=True):
            if (defined := ~np.isnan(sigma)).any():
                n[i] = np.median(sizes[defined])
                share = defined.mean() * (1 if how.sector is None else in_sector(np.arange(360), how.sector).mean())
                area[i] = share * math.pi * radii[i] * how.fwhm
                worth = _WORTH[images.shape[1]] * (not spoilt[i])
                sigma = sigma.reshape(len(residual), -1)
                tests[:, i] = worth * np.sum(~np.isnan(sigma), axis=1)
                above[:, i] = worth * np.sum(sigma[..., None] > LEVELS, axis=1)
    shown = residual[:, None] if np.isnan(nulls).all() else nulls
    return Tally(separations, n, area, tests, above, *_peaks(shown, how))
