"""This module finds the flaws of a measured PSF, and corrects those it can: a drifting star and bad pixels.

A ``stack`` (image, y, x) holds several exposures of the star, with NaN in invalid pixels. ``fwhm`` is in px.
The thresholds are judgements. They trade missing a mild flaw against reporting one in a sharp, good PSF.
"""

import math

import numpy as np
from scipy import ndimage

from ..types import Array
from .injection import shifted
from .psf import PsfFit
from .spikes import from_nearest, hot_pixels

#: px around a pixel from which it is predicted; a wider window knows more, but has more weights to solve for
_WINDOW = 3
_WINDOW_SIDE = 2 * _WINDOW + 1
_CENTROID_STEPS = 12  # each halves the error for a Gaussian star, so they take a pixel to below 0.001 px
_NOISE_PER_DIFFERENCE = 1.05  # 1.4826 / sqrt(2): Gaussian noise's rms over the median difference of neighbours
_LEAST_DRIFT = 0.1  # px; less is not worth resampling for
_FOURTH_DIFFERENCE_GAIN = 8.4  # sqrt(70): the factor by which differences of the fourth order amplify white noise
_WITH_DIAGONALS = np.ones((3, 3))  # makes pixels that touch at a corner belong to one region


def _region_around_peak(image: Array, mask: Array) -> Array:
    """Return the connected part of a mask that holds the image's brightest pixel."""
    regions, _ = ndimage.label(mask)
    return regions == regions.flat[image.argmax()]


def _gaussian_windows(size: int, centres: Array, fwhm: float) -> Array:
    """Return a Gaussian (centre, pixel) around each of ``centres``, along an axis of ``size`` px."""
    offsets = np.arange(size) - centres[:, None]
    return np.exp2(-4 * (offsets / fwhm) ** 2)


def _peaks(stack: Array) -> tuple[Array, Array, float]:
    """Return the star's height and (x, y) in each finite image, and the rough FWHM of the brightest one."""
    n_images, ny, nx = stack.shape
    smooth = ndimage.median_filter(stack, 3, axes=(1, 2))  # without bad pixels
    smooth -= np.median(smooth, axis=(1, 2), keepdims=True)
    heights = smooth.max(axis=(1, 2))
    brightest = smooth[heights.argmax()]
    core = _region_around_peak(brightest, brightest >= brightest.max() / 2)
    fwhm = 2 * math.sqrt(np.count_nonzero(core) / math.pi)  # the diameter of a disc with the core's area
    y, x = np.divmod(smooth.reshape(n_images, -1).argmax(axis=1), nx)
    # From the brightest pixel, take the centroid under a Gaussian window, move the window there, and repeat.
    for _ in range(_CENTROID_STEPS):
        window_y = _gaussian_windows(ny, y, fwhm)
        window_x = _gaussian_windows(nx, x, fwhm)
        light = smooth.clip(0) * window_y[:, :, None] * window_x[:, None]
        total = light.sum(axis=(1, 2)) + 1e-300  # an empty image has no light
        y = light.sum(axis=2) @ np.arange(ny) / total
        x = light.sum(axis=1) @ np.arange(nx) / total
    return heights, np.array([x, y]).T, fwhm


def _filled(image: Array) -> Array:
    """Fill an image's invalid pixels from the nearest valid ones. An image with none becomes zero."""
    known = np.isfinite(image)
    return from_nearest(image, known) if known.any() else np.zeros(image.shape)


def _moved(image: Array, filled: Array, shift: Array) -> Array:
    """Shift an image by (x, y) in px, with NaN where it has no data. ``filled`` is the image without its NaNs."""
    whole = np.rint(shift)
    dx, dy = shift - whole
    # The shift kernel takes everything outside the image to be zero, so the background is removed meanwhile.
    level = np.median(filled)
    resampled = shifted(filled - level, np.array([dx]), np.array([dy])).squeeze(axis=0) + level
    resampled[np.isnan(image)] = np.nan
    whole_x, whole_y = whole
    return ndimage.shift(resampled, (whole_y, whole_x), order=0, cval=np.nan)


def aligned(stack: Array) -> tuple[Array, Array]:
    """Return the images of a stack that hold a star, shifted to put it at one position, and the mask of those."""
    n_images, ny, nx = stack.shape
    if n_images == 1:
        return stack, np.ones(1, bool)
    filled = np.array([_filled(image) for image in stack])
    heights, positions, _ = _peaks(filled)
    differences = np.abs(np.diff(filled, axis=2))
    noise = _NOISE_PER_DIFFERENCE * np.median(differences, axis=(1, 2))
    # A star has 2% of the brightest one's height, and three times the noise unless that asks for over half of it.
    above_noise = np.minimum(3 * noise, heights.max() / 2)
    has_star = heights >= np.maximum(0.02 * heights.max(), above_noise)
    stack = stack[has_star]
    filled = filled[has_star]
    positions = positions[has_star]
    if np.ptp(positions, axis=0).max() < _LEAST_DRIFT:
        return stack, has_star
    # The image whose star is nearest the middle stays, which keeps the most of the others' wings.
    x, y = positions.T
    most_central = np.hypot(x - nx / 2, y - ny / 2).argmin()
    shifts = positions[most_central] - positions
    out = np.empty_like(stack)
    for i, shift in enumerate(shifts):
        out[i] = _moved(stack[i], filled[i], shift)
    return out, has_star


def _prediction_weights(offsets: Array, fwhm: float) -> Array:
    """Return the weights that best predict a pixel from its neighbours at ``offsets`` (neighbour, 2) in px.

    This is kriging, for an image as smooth as the PSF: the weights w solve C w = c, where C is the covariance among
    the neighbours and c is their covariance with the pixel.
    """
    points = np.vstack([offsets, [0, 0]])  # the pixel itself is last
    squared_distance = np.square(points[:, None] - points).sum(axis=-1)
    width = np.clip(fwhm, 2, 8)  # px; the FWHM is rough, and may itself be spoilt by bad pixels
    smoothness = np.exp2(-4 * squared_distance / width**2)
    pixel_noise = 1e-3 * np.eye(len(points))
    unknown_level = 1
    covariance = smoothness + pixel_noise + unknown_level
    among_neighbours = covariance[:-1, :-1]
    with_pixel = covariance[:-1, -1]
    return np.linalg.solve(among_neighbours, with_pixel)


def predicted(image: Array, bad: Array, fwhm: float) -> Array:
    """Return a copy of the image with its ``bad`` pixels predicted from the others around them."""
    out = image.copy()
    known = np.pad(np.isfinite(image) & ~bad, _WINDOW)
    for y, x in np.argwhere(bad):
        window = known[y : y + _WINDOW_SIDE, x : x + _WINDOW_SIDE]  # centred on the pixel, because of the padding
        offsets = np.argwhere(window) - _WINDOW
        dy, dx = offsets.T
        out[y, x] = _prediction_weights(offsets, fwhm) @ image[y + dy, x + dx]
    return out


def _prediction_errors(image: Array, fwhm: float) -> Array:
    """Return how far each pixel is from the value that its neighbours predict."""
    neighbours = np.ones((_WINDOW_SIDE, _WINDOW_SIDE), bool)
    neighbours[_WINDOW, _WINDOW] = False
    kernel = np.ones(neighbours.shape)  # the pixel itself, minus its prediction
    kernel[neighbours] = -_prediction_weights(np.argwhere(neighbours) - _WINDOW, fwhm)
    return np.abs(ndimage.correlate(image, kernel, mode="mirror"))


def _worst_outliers(image: Array, ignored: Array, least_error: Array, fwhm: float) -> Array:
    """Return the mask of the pixels that fit their neighbours worst, if the PSF's own structure cannot explain that.

    ``ignored`` marks the pixels that are already known to be bad. ``least_error`` (y, x) is the error that matters.
    """
    errors = _prediction_errors(predicted(image, ignored, fwhm), fwhm)
    is_local_worst = errors == ndimage.maximum_filter(errors, 3)
    suspects = is_local_worst & (errors > least_error)
    repaired = predicted(image, ignored | suspects, fwhm)
    excess = image - repaired
    # A bad pixel stands out from the errors that remain around it, taken as their upper quartile in 5 x 5 px.
    roughness = ndimage.percentile_filter(_prediction_errors(repaired, fwhm), 75, 5)
    # A narrow PSF has sharp features of its own, above all its peak. So a fraction of the nearby brightness is
    # allowed, which grows steeply as the PSF narrows, and is capped far lower for a dip than for a peak.
    cap = np.where(excess > 0, 10, 0.5)
    allowed_fraction = np.minimum(0.5 * (3 / fwhm) ** 4, cap)
    box_side = 5 if fwhm < 4 else 3
    from_psf = allowed_fraction * ndimage.maximum_filter(np.abs(repaired), box_side)
    threshold = np.max([6 * roughness, from_psf, least_error], axis=0)
    return suspects & (np.abs(excess) > threshold)


def outlying_pixels(image: Array) -> tuple[Array, float]:
    """Return the mask of hot and dead pixels that could matter, and the rough FWHM by which they were judged."""
    known = np.isfinite(image)
    image = from_nearest(image, known)
    heights, positions, fwhm = _peaks(image[None])
    height = heights.max()
    star_x, star_y = positions.ravel()
    image = image - np.median(image)
    y, x = np.indices(image.shape)
    outskirts = np.hypot(x - star_x, y - star_y) > 1.5 * fwhm
    # Nine times the median error is six standard deviations of Gaussian noise.
    noise_limit = 9 * np.median(_prediction_errors(image, fwhm))
    if height < 2 * noise_limit:  # the median filter has removed the star, which is then as sharp as a bad pixel
        return np.zeros_like(known), fwhm
    # An error matters from 4% of the star's height in the core, and from 8% outside it.
    least_error = np.maximum(np.where(outskirts, 0.08, 0.04) * height, noise_limit)
    # Spikes are found first, with a narrower FWHM so that no real source is taken for one.
    bad = hot_pixels(image, known, 0.7 * fwhm) & outskirts & (image > least_error)
    least_error[~known] = np.inf  # a missing pixel is never reported
    # A bad pixel spoils its neighbours' predictions, so each round takes only the worst of a neighbourhood.
    for _ in range(3):
        found = _worst_outliers(image, bad | ~known, least_error, fwhm)
        if not found.any():
            break
        bad |= found
    return bad, fwhm


def hollow_core(image: Array) -> Array:
    """Return the mask of NaN, zero or negative pixels that saturation leaves inside the star's brightest ring."""
    values = np.nan_to_num(image)
    peak = ndimage.median_filter(values, 3).max()  # without hot pixels
    bright = values > 0.2 * peak
    regions, n_regions = ndimage.label(bright, _WITH_DIAGONALS)
    if not n_regions:
        return bright
    labels = np.arange(1, n_regions + 1)
    fluxes = ndimage.sum_labels(values, regions, labels)
    star = regions == labels[fluxes.argmax()]
    hollow = ndimage.binary_fill_holes(star) & (values <= 0)
    # Only a hole at the star's centre is saturation. Others are dead pixels.
    y, x = np.rint(ndimage.center_of_mass(star)).astype(int)
    holes, _ = ndimage.label(hollow)
    return hollow & (holes == holes[y, x])


def has_flat_top(image: Array, fit: PsfFit) -> bool:
    """Say whether more of the core lies near the peak than optics allow, as it does in a saturated PSF.

    The test is on the fraction of the area above half maximum that is above 85% of the maximum. Noise and resampling
    hardly change it.
    """
    offsets = np.linspace(-1.5, 1.5, 91) * fit.fwhm  # 30 samples to a FWHM
    y, x = np.meshgrid(fit.y + offsets, fit.x + offsets, indexing="ij")
    background = min(np.median(image), image.max() / 10)  # the cap is for a small image that the star fills
    fine = ndimage.map_coordinates(image - background, [y, x], order=1, mode="nearest")
    maximum = np.quantile(fine[fine > 0.75 * fine.max()], 0.8)  # steadier than the single highest sample
    core = _region_around_peak(fine, fine > 0.5 * maximum)
    near_peak = np.mean(fine[core] > 0.85 * maximum)
    # The fraction is 0.3 for any usual profile, and more if a few pixels of equal height make a narrow PSF's peak.
    most = 0.39 if fit.fwhm > 2.7 else 0.48
    return bool(near_peak > most)


def relative_fluxes(stack: Array, psf: Array) -> Array:
    """Return the brightness of each aligned image's core, in units of that of ``psf``.

    It is sum(w image) / sum(w psf) over the image's valid pixels above the PSF's half maximum, or NaN if there are
    none. The weights w = psf^3 favour the peak.
    """
    core = psf > psf.max() / 2
    values = stack[:, core]
    weights = np.where(np.isfinite(values), psf[core] ** 3, 0)
    measured = np.nansum(weights * values, axis=1)
    expected = np.where(weights.any(axis=1), weights @ psf[core], np.nan)
    return measured / expected


def _is_saturated_star(image: Array, smooth: Array) -> bool:
    """Say whether an image has a hole of NaN or zero in a star whose light falls steeply beyond it.

    ``smooth`` is the image without its bad pixels and its background.
    """
    hollow = hollow_core(image)
    if hollow.sum() <= 1:
        return False
    centre_y, centre_x = ndimage.center_of_mass(hollow)
    y, x = np.indices(image.shape)
    radius = np.hypot(y - centre_y, x - centre_x)
    well_outside = radius > 2 * radius[hollow].max() + 3
    return smooth[well_outside].max(initial=0) < 0.3 * smooth.max()


def _has_several_speckles(smooth: Array) -> bool:
    """Say whether an image without background has more separate spots than the two of a binary star."""
    peak = smooth.max()
    _, n_bright = ndimage.label(smooth > 0.5 * peak, _WITH_DIAGONALS)
    _, n_faint = ndimage.label(smooth > 0.2 * peak, _WITH_DIAGONALS)
    return n_bright >= 3 or (n_bright == 2 and n_faint >= 4)


def _is_ring(smooth: Array) -> bool:
    """Say whether an image without background is bright in at least seven of eight directions from a darker middle."""
    peak = smooth.max()
    # The root gives the faint parts of a ring weight too, so that its brightest speckle is not taken for the middle.
    weights = np.sqrt(np.clip(smooth / peak - 0.2, 0, None))
    centre_y, centre_x = ndimage.center_of_mass(weights)
    y, x = np.indices(smooth.shape)
    offsets = x - centre_x + 1j * (y - centre_y)
    radius = np.abs(offsets)
    octant = (np.angle(offsets) // (np.pi / 4)).astype(int) % 8
    outside_middle = smooth * (radius > 1.2)
    octant_peaks = np.sort(ndimage.maximum(outside_middle, octant, np.arange(8)))
    second_faintest = octant_peaks[1]
    return bool(second_faintest > 0.3 * peak and smooth[radius <= 1].min() < 0.7 * np.median(octant_peaks))


def is_coronagraphic(image: Array) -> bool:
    """Say whether an image shows no single star, but several speckles or a ring of light around a dark middle."""
    if min(image.shape) < 9:  # px; too small to show either
        return False
    filled = np.nan_to_num(image)
    cross = ndimage.generate_binary_structure(2, 1)
    smooth = ndimage.median_filter(filled, footprint=cross)  # without bad pixels
    smooth = smooth - np.quantile(smooth, 0.25)  # and without background
    # Differences of the fourth order hold the noise and next to nothing of the light.
    amplified_noise = np.median(np.abs(np.diff(filled, 4)))
    is_above_noise = smooth.max() > 12 * amplified_noise / _FOURTH_DIFFERENCE_GAIN
    if not is_above_noise:
        return False
    if _is_saturated_star(image, smooth):  # it looks like a ring too, and has a warning of its own
        return False
    return _has_several_speckles(smooth) or _is_ring(smooth)
