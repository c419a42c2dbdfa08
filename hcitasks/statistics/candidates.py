"""This module finds the sources in planet-free residuals, also those that the usual t-test cannot see.

That test takes its noise from the source's own ring. Other sources on the ring inflate it, and so do the lobes of a
bright source, which PCA turns into a train of ripples. So peaks get two more tests: against what is left of the ring
without them all, and against the rings on either side. Bright sources are looked for in an image without PCA too.

The thresholds are judgements, which trade missing a source beside a brighter one against listing an artefact.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from ..imaging.geometry import in_sector, middle, polar_pixels, sky_position
from ..types import Array, Point
from . import maps
from .limits import quantile
from .noise.model import NoiseModel, median_significance
from .t_statistic import Measurement, source_test

_MAP_SLACK = 1.5  # sigma by which a pixel of the map may fall short of its source's proper test
MOST_PEAKS = 50  # peaks of an image that are tested; chosen to bound the time that a crowded field takes
_SEED = 4.0  # times the robust noise that a peak needs for the further tests
_BESIDE = 1.5  # FWHM from a ring to those that stand in for it; chosen to be clear of a source's core
_ABSORBED = 4.0  # factor by which PCA must have weakened a source for the peaks around it to count as its ripples
_BRIGHT = 12.0  # the T that a source needs without PCA, where speckles are strong and their tail is long
_CAUTION = 2.0  # factor by which a ring may be noisier than the rings beside it by chance


@dataclass(frozen=True)
class Candidate:
    """A Candidate is a possible source, with its (x, y) in the residual and its significance."""

    place: Point
    sigma: float
    #: The t statistic T and the number of noise values of the test that found it, if the usual one does not.
    hidden: tuple[float, int] | None = None
    bright: bool = False  # found without PCA


def _separation(side: int, place: Point) -> float:
    return math.dist(place, (middle(side),) * 2)


def _around(image: Array, place: Point, reach: float) -> Array:
    """Cut out the box that extends ``reach`` px from an (x, y)."""
    return image[tuple(slice(max(round(at - reach), 0), round(at + reach) + 1) for at in place[::-1])]


def _height(image: Array, place: Point, reach: float = 1.0) -> float:
    """Return the largest absolute value within ``reach`` px of a place, along x and y."""
    return float(np.nanmax(np.abs(_around(image, place, reach)), initial=0))


def _tested(
    image: Array, place: Point, measurement: Measurement, model: NoiseModel, avoid: Sequence[Point] = ()
) -> Candidate:
    """Test a place against its own ring, taking no noise from near the sources at ``avoid``.

    The result is the median over the rotations of the ring's apertures, and lies where the signal was measured.
    """
    separation, angle = sky_position(len(image), *place)
    test = source_test(image[None], float(separation), float(angle), measurement, avoid)
    sigma = float(median_significance(model.significance(test.t, test.n))[0])
    hidden = (float(quantile(test.t)[0]), int(np.median(test.n))) if avoid else None
    return Candidate((float(test.x[0]), float(test.y[0])), sigma, hidden)


def _noise_by_radius(image: Array, measurement: Measurement) -> tuple[Array, Array]:
    """Return two estimates of the noise at each whole px of radius, which sources on that ring hardly inflate.

    The first comes from the ring's quieter pixels. The second is the larger rms of the rings `_BESIDE` it.
    """
    radius, theta = polar_pixels(len(image))
    used = np.isfinite(image) & in_sector(np.degrees(theta) - 90, measurement.sector)
    number = np.rint(radius[used]).astype(int)
    rings = np.split(
        np.abs(image[used])[np.argsort(number, kind="stable")], np.cumsum(np.bincount(number, minlength=len(image)))
    )
    # 38% of Gaussian values lie within half a standard deviation of zero.
    quiet = np.array([np.quantile(ring, 0.38) * 2 if len(ring) > 3 else np.nan for ring in rings])
    rms = np.array([np.sqrt(np.mean(np.square(ring, dtype=float))) if len(ring) > 3 else np.nan for ring in rings])
    step = round(_BESIDE * measurement.fwhm)
    padded = np.pad(rms, step, constant_values=np.nan)
    return quiet, np.fmax(padded[: -2 * step], padded[2 * step :])


def _crowded(
    image: Array, measurement: Measurement, model: NoiseModel, threshold: float
) -> tuple[list[Candidate], float]:
    """Return the sources that pass one of the two further tests, and the height of the first peak left untested.

    One test is against the rings on either side, and the other against the peak's own ring without any of the peaks.
    The height is in units of the robust noise, which is the smaller estimate of `_noise_by_radius`, and NaN if every
    peak was tested. ``threshold`` is in sigma.
    """
    side = len(image)
    radius, theta = polar_pixels(side)
    quiet, beside = _noise_by_radius(image, measurement)
    scale = np.fmin(quiet, beside)[np.rint(radius).astype(int)]
    allowed = (radius >= 0.8 * measurement.fwhm) & in_sector(np.degrees(theta) - 90, measurement.sector) & (scale > 0)
    tops = image == ndimage.maximum_filter(np.nan_to_num(image), 2 * round(0.7 * measurement.fwhm) + 1)
    score = np.where(allowed, image * tops / np.where(allowed, scale, 1), np.nan)
    seeds, left_out = maps.peaks(score, image, _SEED, measurement.fwhm, MOST_PEAKS)
    found = []
    for place in seeds:
        r = round(_separation(side, place))
        # The floor of an eighth of the ring's own noise guards against rings beside it that are all but empty.
        t = _height(image, place) / (_CAUTION * np.max([beside[r], quiet[r] / 8]))
        n = max(int(2 * math.pi * r / measurement.fwhm), 10)
        found.append(Candidate(place, float(model.significance(t, n)), (t, n)))
    found = [candidate for candidate in found if candidate.sigma >= threshold]
    obvious = [candidate.place for candidate in found]

    def on_ring_of(place: Point, among: Iterable[Point]) -> list[Point]:
        return [p for p in among if abs(_separation(side, p) - _separation(side, place)) < _BESIDE * measurement.fwhm]

    while True:
        tests = {place: _tested(image, place, measurement, model, on_ring_of(place, seeds)) for place in seeds}
        failed = [place for place, test in tests.items() if not test.sigma >= threshold and place not in obvious]
        if not failed:
            return found + [test for test in tests.values() if test.sigma >= threshold], left_out
        # A peak that fails is noise, and counts against the others again. The faintest on each ring goes first.
        faintest = {min(on_ring_of(place, failed), key=partial(_height, image)) for place in failed}
        seeds = [place for place in seeds if place not in faintest]


def _stands_out(plain: Array, place: Point, least: float, fwhm: float) -> bool:
    """Say whether the residual without PCA has a peak of its own, higher than ``least``, at a place."""
    value = plain[round(place[1]), round(place[0])]
    return bool(value > least and value > 0.7 * np.nanmax(_around(plain, place, 0.6 * fwhm)))


def _is_echo(candidate: Candidate, source: Candidate, image: Array, plain: Array, fwhm: float) -> bool:
    """Say whether a peak of ``image`` may be just a lobe, a diffraction ring or a ripple of a brighter source."""
    distance = math.dist(candidate.place, source.place) / fwhm
    apart = abs(_separation(len(image), candidate.place) - _separation(len(image), source.place)) / fwhm
    same_ring = apart < 1
    strength = _height(image, source.place, fwhm)
    if distance <= 1:
        return True
    # Where PCA has absorbed most of a source, its ripples rival it, and only the image without PCA can tell.
    if source.bright and (whole := _height(plain, source.place)) > _ABSORBED * strength:
        least = whole * (0.25 if distance < 2.5 else 0.02)
        return (apart < _BESIDE or distance < 6) and not _stands_out(plain, candidate.place, least, fwhm)
    # An echo has at most this share of the source's height: most when close by, and along the source's ring.
    if distance < 2.5:
        share = 0.4 if same_ring else 0.25 if candidate.hidden or source.bright else 0.05
    else:
        share = 0.1 if same_ring and distance < 5 else 0.02 * (same_ring or distance < 6)
    return _height(image, candidate.place) < share * strength


def find_candidates(
    residuals: Array, significance: Array, plain: Array, measurement: Measurement, model: NoiseModel, threshold: float
) -> tuple[list[Candidate], Array]:
    """Return the sources that reach ``threshold`` sigma with any component count, the most significant first.

    ``residuals`` and their maps of ``significance`` are (count, y, x). ``plain`` is a residual (y, x) without PCA,
    which may be all NaN. ``measurement`` sets the apertures, the sector and the FWHM in px,
    and ``model`` turns T into sigma.

    Only `MOST_PEAKS` peaks of an image are tested. With the sources comes, for each residual, about the significance
    of the highest one that was not, or NaN.
    """
    found: list[tuple[Candidate, Array]] = []
    untested = np.full(len(residuals), np.nan)
    for k, (image, sigmas) in enumerate(zip(residuals, significance, strict=True)):
        places, untested[k] = maps.peaks(sigmas, image, threshold - _MAP_SLACK, measurement.fwhm, MOST_PEAKS)
        tests = [_tested(image, place, measurement, model) for place in places]
        found += [(test, image) for test in tests if test.sigma >= threshold]
    ordinary = sorted((candidate for candidate, _ in found), key=lambda candidate: -candidate.sigma)
    for k, image in enumerate((plain, *residuals), -1):
        crowded, left_out = _crowded(image, measurement, model, threshold)
        if image is not plain:  # its speckles are peaks by the hundred, and only its very brightest count
            untested[k] = np.fmax(untested[k], left_out)
        for candidate in crowded:
            if image is not plain or (candidate.hidden and candidate.hidden[0] > _BRIGHT):
                found.append((replace(candidate, bright=image is plain), image))
    # The brightest go first, so that each peak is compared with all that it could be an echo of.
    sources: list[Candidate] = []
    for candidate, image in sorted(found, key=lambda pair: (not pair[0].bright, -_height(pair[1], pair[0].place))):
        if not any(_is_echo(candidate, source, image, plain, measurement.fwhm) for source in sources):
            sources.append(candidate)
    for i, source in enumerate(sources):  # where the usual test sees a source in the same place, its word stands
        reach = measurement.fwhm * (0.15 if source.bright else 0.5)
        sources[i] = next((other for other in ordinary if math.dist(other.place, source.place) < reach), source)
    return sorted(sources, key=lambda candidate: -candidate.sigma), untested
