"""This module measures a pattern of speckles along rings around the star: how it rotates, grows, and how fine it is.

Along a ring the halo and the diffraction rings are constant, and a broad band's radial smearing does not show. What is
left, without its slow changes, is speckles. Each result is a median over rings, so a companion or a disc cannot set it.
``star`` is the star's (x, y), and ``fwhm`` and ``radii`` are in px. Harmonic m has m waves around a ring.
"""

import math

import numpy as np
from scipy import fft, ndimage

from ..types import Array, Point

_INNER = 2.0  # FWHM, outside a coronagraph's mask
_OUTER = 12  # FWHM; chosen, like the thresholds below, by judgement
_LONGEST = 5.0  # FWHM along a ring: the longest wave that is taken as speckles
_POINTS = 256  # on each ring, which is 2.5 to a FWHM at 16 FWHM
_HARMONICS = np.arange(_POINTS // 2 + 1)
_FEWEST_RINGS = 3
_HALO_HARMONICS = 3  # the first harmonics, which hold the halo's mean, its offset and its elongation
_LEAST_OF_SHORT = 0.4  # the fraction of the power of a ring's short waves that persists, if it shows speckles
_LEAST_OF_ALL = 0.1  # the same power, as a fraction of that of all waves beyond the halo's
_MOST_FIXED_PATTERN = 0.04  # the persistent power of the finest waves, as a fraction of that of the short waves


def _ring_radii(shape: tuple[int, ...], star: Point, fwhm: float) -> Array:
    """Return the radii in px, half a FWHM apart, that are measured in images of this shape. There may be none."""
    *_, ny, nx = shape
    x, y = star
    to_nearest_edge = min(x, y, nx - 1 - x, ny - 1 - y)
    outermost = min(to_nearest_edge - 1, _OUTER * fwhm)
    radii = np.arange(_INNER * fwhm, outermost, fwhm / 2)
    return radii if len(radii) >= _FEWEST_RINGS else np.empty(0)


def _ring_series(images: Array, star: Point, radii: Array) -> Array:
    """Return the Fourier series (image, ring, harmonic) of images along some rings, with the largest sample as unit."""
    star_x, star_y = star
    unit_circle = np.exp(2j * np.pi * np.arange(_POINTS) / _POINTS)
    offsets = radii[:, None] * unit_circle
    coordinates = [star_y + offsets.imag, star_x + offsets.real]
    rings = np.array([ndimage.map_coordinates(image, coordinates, float, mode="nearest") for image in images])
    largest = np.abs(rings).max() or 1
    return fft.rfft(rings / largest)


def _high_pass(radii: Array, fwhm: float) -> Array:
    """Return the weight (ring, harmonic) that removes the waves that are too long for speckles."""
    circumference = 2 * np.pi * radii[:, None]
    frequency = _HARMONICS * _LONGEST * fwhm / circumference  # 1 for the longest wave of speckles
    return 1 - np.exp(-(frequency**4))


def _patterns(images: Array, star: Point, radii: Array, fwhm: float, zoom: float = 1.0) -> Array:
    """Return the speckles on rings ``zoom`` times as large, as Fourier series (image, ring, harmonic) of norm 1."""
    series = _ring_series(images, star, zoom * radii) * _high_pass(radii, fwhm)
    # Waves shorter than a FWHM are the detector's, since the optics pass none.
    highest_harmonic = 2 * np.pi * radii[:, None] / fwhm
    series *= highest_harmonic > _HARMONICS
    norms = np.linalg.norm(series, axis=-1, keepdims=True)
    return series / np.maximum(norms, 1e-12)  # an empty ring stays zero


def mean_correlation(frames: Array, rotations: Array, star: Point, fwhm: float) -> Array:
    """Return the mean correlation between the speckles of two frames, after each trial's ``rotations``.

    ``rotations`` (trial, frame) are in degrees, and rotate the frames as derotation does. For n patterns of norm 1,
    the mean correlation over all pairs is (|sum of the patterns|^2 - n) / (n (n - 1)).
    """
    n_frames = len(frames)
    radii = _ring_radii(frames.shape, star, fwhm)
    if not len(radii) or n_frames < 2:
        return np.zeros(len(rotations))
    patterns = _patterns(frames, star, radii, fwhm)
    phases = np.exp(-1j * np.radians(rotations)[..., None] * _HARMONICS)
    summed = np.einsum("tfh,frh->trh", phases, patterns)  # over frames, to (trial, ring, harmonic)
    power = np.linalg.norm(summed, axis=-1) ** 2
    correlations = (power - n_frames) / (n_frames * (n_frames - 1))
    return np.median(correlations, axis=1)


def correlation_by_zoom(small: Array, large: Array, zooms: Array, star: Point, fwhm: float) -> Array:
    """Return the correlation of two images' speckles, if those in ``large`` lie further out by each of ``zooms``."""
    radii = _ring_radii(small.shape, star, fwhm)
    radii = radii[radii * zooms.max() <= radii.max(initial=0)]  # the zoomed rings must stay in the image too
    if len(radii) < _FEWEST_RINGS:
        return np.zeros(len(zooms))
    pattern = _patterns(small[None], star, radii, fwhm).squeeze(axis=0)
    zoomed = np.concatenate([_patterns(large[None], star, radii, fwhm, zoom) for zoom in zooms])
    correlations = (zoomed * pattern.conj()).real.sum(axis=-1)  # (zoom, ring)
    return np.median(correlations, axis=1)


def _cutoff_frequencies(powers: Array, frequencies: Array) -> Array:
    """Return for each ring the frequency below which it has 95% of its power.

    Both arguments are (ring, harmonic). Frequencies are in radians per px, and those beyond Nyquist's are left out.
    """
    cumulative = np.cumsum(powers * (frequencies <= np.pi), axis=1)
    cumulative = np.maximum.accumulate(cumulative, axis=1)  # a noisy power can be negative, but the sum must not fall
    cutoffs = []
    for ring_sums, ring_frequencies in zip(cumulative, frequencies, strict=True):
        total = ring_sums[-1]
        cutoffs.append(np.interp(0.95 * total, ring_sums, ring_frequencies))
    return np.array(cutoffs)


def _psf_power(psf: Array, frequencies: Array) -> Array:
    """Return the sum of the power spectra of a square PSF's rows and columns, at frequencies in radians per px."""
    lines = np.vstack([psf, psf.T]) / psf.max()
    padded_length = 4 * max(len(psf), _POINTS)  # samples the spectrum finely enough to interpolate it
    power = np.sum(np.abs(fft.rfft(lines, padded_length)) ** 2, axis=0)
    return np.interp(frequencies, np.linspace(0, np.pi, len(power)), power, right=0)


def width_over_psf(frames: Array, psf: Array, star: Point, fwhm: float) -> float:
    """Return the width of the frames' persistent speckles over that of a field of stars, or NaN if they show too few.

    A width is measured by the shortest waves that a pattern holds, since the optics set those. Speckles interfere,
    which makes them a little finer than stars, and nothing that passed the same optics as ``psf`` can be much coarser.
    """
    radii = _ring_radii(frames.shape, star, fwhm)
    if not len(radii) or len(frames) < 2:
        return math.nan
    series = _ring_series(frames, star, radii)
    # These are (ring, harmonic). The photon noise of successive frames is independent, so their product lacks it.
    persistent = np.mean((series[1:] * series[:-1].conj()).real, axis=0)
    power = np.mean(np.abs(series) ** 2, axis=0)
    short = _high_pass(radii, fwhm) ** 2

    # A ring shows speckles if much of its short waves persists, and if they are more than the tail of a lopsided halo.
    speckle_power = (persistent * short).sum(axis=1)
    short_power = np.maximum((power * short).sum(axis=1), 1e-30)
    all_power = np.maximum(power[:, _HALO_HARMONICS:].sum(axis=1), 1e-30)
    speckled = speckle_power / short_power > _LEAST_OF_SHORT
    speckled &= speckle_power / all_power > _LEAST_OF_ALL

    # A detector's fixed pattern persists too, but has waves near two pixels long, which no optics pass.
    frequencies = _HARMONICS / radii[:, None]  # radians per px
    highest = np.minimum(np.pi, frequencies[:, -1:])
    finest = (frequencies > 0.75 * highest) & (frequencies <= np.pi)
    finest_power = np.sum(persistent * finest, axis=1)
    speckled &= finest_power < _MOST_FIXED_PATTERN * speckle_power
    if speckled.sum() < max(_FEWEST_RINGS, len(radii) / 3):
        return math.nan

    noise_floor = finest_power / finest.sum(axis=1)
    of_speckles = (persistent - noise_floor[:, None]) * short
    of_stars = _psf_power(psf, frequencies) * short  # a field of stars has the PSF's own power spectrum
    measured = _cutoff_frequencies(of_speckles[speckled], frequencies[speckled])
    expected = _cutoff_frequencies(of_stars[speckled], frequencies[speckled])
    return float(np.median(expected / np.maximum(measured, 1e-9)))
