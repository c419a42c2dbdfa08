"""This module finds the sources in residuals without fake planets, also those that the standard t-test cannot see.

That test compares a source with ``n`` noise values from its own ring, which gives the statistic T. Other sources on the
ring inflate the noise, and so do the lobes of a bright source, which PCA turns into a train of ripples. So peaks get
two more tests: against their ring with all peaks left out, and against the rings on either side. Bright sources are
also looked for in the "plain" residual, which is made without PCA.

A position is (x, y) in px. A `Measurement` gives the apertures, the sector and the FWHM in px, and a `NoiseModel`
converts T to a significance in sigma.

The constants are judgements, which trade missing a source beside a brighter one against listing an artefact.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..imaging.geometry import in_sector, middle, polar_pixels, sky_position
from ..types import Array, Point
from . import maps
from .limits import quantile
from .noise.model import NoiseModel, median_significance
from .t_statistic import Measurement, source_test

MOST_PEAKS = 50  # peaks of an image that are tested; chosen to bound the time that a crowded field takes
_MAP_MARGIN = 1.5  # sigma by which a pixel of the map may fall short of its source's full test

# These govern the two further tests.
_PEAK_THRESHOLD = 4.0  # times the robust noise that a peak needs to be tested
_INNERMOST = 0.8  # FWHM from the star within which no peak is tested
_PEAK_RADIUS = 0.7  # FWHM along x and y within which a peak is the highest pixel
_NEIGHBOUR_RING = 1.5  # FWHM from a ring to those that stand in for it; chosen to be clear of a source's core
_RING_SCATTER = 2.0  # factor by which a ring may be noisier than its neighbours by chance
_FEWEST_NOISE_VALUES = 10  # assumed for the neighbouring rings, however small they are
_PLAIN_T = 12.0  # the T that a source needs without PCA, where speckles are strong and their tail is long

# These tell a source from the artefacts of a brighter one.
_ABSORBED = 4.0  # factor by which PCA must have weakened a source for the peaks around it to count as its ripples
_LOBE_REACH = 2.5  # FWHM from a source within which its lobes are strongest
_RIPPLE_REACH = 5  # FWHM along a source's ring within which its ripples are strong
_HALO_REACH = 6  # FWHM from a source within which its faint diffraction rings may show


class FurtherTest(NamedTuple):
    """A FurtherTest is the result of one of the two tests for sources that the standard test misses."""

    t: float
    n: int  # noise values


@dataclass(frozen=True)
class Candidate:
    """A Candidate is a possible source, with its (x, y) in the residual and its significance."""

    position: Point
    sigma: float
    further_test: FurtherTest | None = None  # None if the standard test found it
    found_without_pca: bool = False


def _separation(side: int, position: Point) -> float:
    """Return the px from the star to a position, in an image that is ``side`` px wide."""
    return math.dist(position, (middle(side), middle(side)))


def _box(image: Array, position: Point, reach: float) -> Array:
    """Cut out the box that extends ``reach`` px from a position."""
    x, y = position
    rows = slice(max(round(y - reach), 0), round(y + reach) + 1)
    columns = slice(max(round(x - reach), 0), round(x + reach) + 1)
    return image[rows, columns]


def _height(image: Array, position: Point, reach: float = 1.0) -> float:
    """Return the largest absolute value within ``reach`` px of a position, along x and y."""
    return float(np.nanmax(np.abs(_box(image, position, reach)), initial=0))


def _test_against_own_ring(
    image: Array, position: Point, measurement: Measurement, model: NoiseModel, avoid: Sequence[Point] = ()
) -> Candidate:
    """Test a position against its own ring, taking no noise from near the sources at ``avoid``.

    The result is the median over the rotations of the ring's apertures, and lies where the signal was measured.
    """
    separation, angle = sky_position(len(image), *position)
    test = source_test(image[None], float(separation), float(angle), measurement, avoid)
    sigma = median_significance(model.significance(test.t, test.n)).item()
    further_test = FurtherTest(quantile(test.t).item(), int(np.median(test.n))) if avoid else None
    return Candidate((test.x.item(), test.y.item()), sigma, further_test)


def _noise_by_radius(image: Array, measurement: Measurement) -> tuple[Array, Array]:
    """Return two estimates of the noise at each whole px of radius, which sources on that ring hardly inflate.

    The first comes from the ring's fainter pixels. The second is the larger rms of its two neighbouring rings.
    """
    radius, theta = polar_pixels(len(image))
    is_used = np.isfinite(image) & in_sector(np.degrees(theta) - 90, measurement.sector)
    ring_of_pixel = np.rint(radius[is_used]).astype(int)
    by_radius = np.abs(image[is_used])[np.argsort(ring_of_pixel, kind="stable")]
    ring_ends = np.cumsum(np.bincount(ring_of_pixel, minlength=len(image)))
    rings = np.split(by_radius, ring_ends)
    # 38% of Gaussian values lie within half a standard deviation of zero. Three pixels are too few for an estimate.
    own_noise = np.array([np.quantile(ring, 0.38) * 2 if len(ring) > 3 else np.nan for ring in rings])
    rms = np.array([np.sqrt(np.mean(np.square(ring, dtype=float))) if len(ring) > 3 else np.nan for ring in rings])
    step = round(_NEIGHBOUR_RING * measurement.fwhm)
    padded = np.pad(rms, step, constant_values=np.nan)
    inner_rms = padded[: -2 * step]
    outer_rms = padded[2 * step :]
    return own_noise, np.fmax(inner_rms, outer_rms)


def _robust_peaks(image: Array, noise: Array, measurement: Measurement) -> tuple[list[Point], float]:
    """Return the peaks that exceed `_PEAK_THRESHOLD` times the ``noise``, which is given for each whole px of radius.

    With them comes the height, in units of the noise, of the first peak beyond `MOST_PEAKS`, or NaN.
    """
    fwhm = measurement.fwhm
    radius, theta = polar_pixels(len(image))
    pixel_noise = noise[np.rint(radius).astype(int)]
    is_in_sector = in_sector(np.degrees(theta) - 90, measurement.sector)
    is_searched = (radius >= _INNERMOST * fwhm) & is_in_sector & (pixel_noise > 0)
    box_width = 2 * round(_PEAK_RADIUS * fwhm) + 1
    is_maximum = image == ndimage.maximum_filter(np.nan_to_num(image), box_width)
    maxima = image * is_maximum  # a product, so that invalid pixels stay NaN
    score = np.where(is_searched, maxima / np.where(is_searched, pixel_noise, 1), np.nan)
    return maps.peaks(score, image, _PEAK_THRESHOLD, fwhm, MOST_PEAKS)


def _further_candidates(
    image: Array, measurement: Measurement, model: NoiseModel, threshold: float
) -> tuple[list[Candidate], float]:
    """Return the sources that reach ``threshold`` sigma in one of the two further tests.

    One test is against the neighbouring rings, and the other against the peak's own ring without any of the peaks.
    With the sources comes the height of the first peak left untested, over the noise, or NaN if all were tested.
    """
    side = len(image)
    fwhm = measurement.fwhm
    own_noise, neighbour_noise = _noise_by_radius(image, measurement)
    peaks, untested_height = _robust_peaks(image, np.fmin(own_noise, neighbour_noise), measurement)

    above_neighbours = []
    for peak in peaks:
        radius = round(_separation(side, peak))
        # The floor of an eighth of the ring's own noise guards against neighbouring rings that are almost empty.
        noise = np.max([neighbour_noise[radius], own_noise[radius] / 8])
        t = _height(image, peak) / (_RING_SCATTER * noise)
        n = max(int(2 * math.pi * radius / fwhm), _FEWEST_NOISE_VALUES)
        sigma = float(model.significance(t, n))
        if sigma >= threshold:
            above_neighbours.append(Candidate(peak, sigma, FurtherTest(t, n)))
    accepted = [candidate.position for candidate in above_neighbours]

    def on_same_ring(peak: Point, among: Iterable[Point]) -> list[Point]:
        separation = _separation(side, peak)
        return [other for other in among if abs(_separation(side, other) - separation) < _NEIGHBOUR_RING * fwhm]

    while True:
        above_own_ring = []
        failed = []
        for peak in peaks:
            candidate = _test_against_own_ring(image, peak, measurement, model, on_same_ring(peak, peaks))
            if candidate.sigma >= threshold:
                above_own_ring.append(candidate)
            elif peak not in accepted:
                failed.append(peak)
        if not failed:
            return above_neighbours + above_own_ring, untested_height
        # A peak that fails is noise, and counts against the others again. The faintest on each ring goes first.
        faintest = {min(on_same_ring(peak, failed), key=partial(_height, image)) for peak in failed}
        peaks = [peak for peak in peaks if peak not in faintest]


def _has_own_peak(plain: Array, position: Point, least: float, fwhm: float) -> bool:
    """Say whether the residual without PCA has a peak of its own, higher than ``least``, at a position."""
    x, y = position
    value = plain[round(y), round(x)]
    # On the flank of another source, a pixel within 0.6 FWHM would be much higher.
    return bool(value > least and value > 0.7 * np.nanmax(_box(plain, position, 0.6 * fwhm)))


def _highest_artefact(distance: float, on_same_ring: bool, is_crowded: bool) -> float:
    """Return the largest fraction of a source's height that its artefacts have, ``distance`` FWHM from it.

    They are highest close by, and along the source's ring. ``is_crowded`` says that the peak needed a further test,
    or that the source was found without PCA.
    """
    if distance < _LOBE_REACH:
        if on_same_ring:
            return 0.4
        return 0.25 if is_crowded else 0.05
    if on_same_ring:
        return 0.1 if distance < _RIPPLE_REACH else 0.02
    return 0.02 if distance < _HALO_REACH else 0.0


def _is_artefact(candidate: Candidate, source: Candidate, image: Array, plain: Array, fwhm: float) -> bool:
    """Say whether a candidate in ``image`` may be just a lobe, a diffraction ring or a ripple of a brighter source."""
    side = len(image)
    distance = math.dist(candidate.position, source.position) / fwhm
    if distance <= 1:
        return True
    radial_distance = abs(_separation(side, candidate.position) - _separation(side, source.position)) / fwhm
    source_height = _height(image, source.position, fwhm)
    if source.found_without_pca:
        plain_height = _height(plain, source.position)
        if plain_height > _ABSORBED * source_height:
            # PCA has absorbed most of the source, so its ripples are as high as it is. Only ``plain`` can tell.
            is_within_reach = radial_distance < _NEIGHBOUR_RING or distance < _HALO_REACH
            least = plain_height * (0.25 if distance < _LOBE_REACH else 0.02)
            return is_within_reach and not _has_own_peak(plain, candidate.position, least, fwhm)
    is_crowded = candidate.further_test is not None or source.found_without_pca
    fraction = _highest_artefact(distance, radial_distance < 1, is_crowded)
    return _height(image, candidate.position) < fraction * source_height


def _without_artefacts(found: list[tuple[Candidate, Array]], plain: Array, fwhm: float) -> list[Candidate]:
    """Drop the duplicates and the artefacts from pairs of a candidate and the image in which it was found."""

    def brightest_first(pair: tuple[Candidate, Array]) -> tuple[bool, float]:
        candidate, image = pair
        return not candidate.found_without_pca, -_height(image, candidate.position)

    # In this order, each peak is compared with all sources that it could be an artefact of.
    sources: list[Candidate] = []
    for candidate, image in sorted(found, key=brightest_first):
        if not any(_is_artefact(candidate, source, image, plain, fwhm) for source in sources):
            sources.append(candidate)
    return sources


def _prefer_standard(source: Candidate, standard: list[Candidate], fwhm: float) -> Candidate:
    """Return the first of the ``standard`` test's candidates that lies at the source's position, or else the source."""
    # PCA distorts a bright source, so a position from the plain residual is replaced only by a very close one.
    reach = fwhm * (0.15 if source.found_without_pca else 0.5)
    for candidate in standard:
        if math.dist(candidate.position, source.position) < reach:
            return candidate
    return source


def _by_significance(candidates: Iterable[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda candidate: -candidate.sigma)


def find_candidates(
    residuals: Array, significance: Array, plain: Array, measurement: Measurement, model: NoiseModel, threshold: float
) -> tuple[list[Candidate], Array]:
    """Return the sources that reach ``threshold`` sigma with any number of components, the most significant first.

    ``residuals`` and their maps of ``significance`` are (n_components, y, x). ``plain`` is a residual (y, x) without
    PCA, which may be all NaN.

    Only `MOST_PEAKS` peaks of an image are tested. With the sources comes, for each residual, about the significance
    of the highest one that was not, or NaN.
    """
    fwhm = measurement.fwhm
    found: list[tuple[Candidate, Array]] = []  # each with the image in which it was found
    untested = np.full(len(residuals), np.nan)
    for i, image in enumerate(residuals):
        peaks, untested[i] = maps.peaks(significance[i], image, threshold - _MAP_MARGIN, fwhm, MOST_PEAKS)
        for peak in peaks:
            candidate = _test_against_own_ring(image, peak, measurement, model)
            if candidate.sigma >= threshold:
                found.append((candidate, image))
    standard = _by_significance(candidate for candidate, _ in found)

    # The plain residual has hundreds of speckles, so only its brightest peaks count, and untested ones do not matter.
    candidates, _ = _further_candidates(plain, measurement, model, threshold)
    for candidate in candidates:
        if candidate.further_test and candidate.further_test.t > _PLAIN_T:
            found.append((replace(candidate, found_without_pca=True), plain))
    for i, image in enumerate(residuals):
        candidates, untested_height = _further_candidates(image, measurement, model, threshold)
        untested[i] = np.fmax(untested[i], untested_height)
        found += [(candidate, image) for candidate in candidates]

    sources = [_prefer_standard(source, standard, fwhm) for source in _without_artefacts(found, plain, fwhm)]
    return _by_significance(sources), untested
