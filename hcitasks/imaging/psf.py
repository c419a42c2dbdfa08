"""This module fits and centres the unsaturated PSF."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..types import Array
from .geometry import polar_pixels
from .injection import shifted

SIGMA_TO_FWHM = math.sqrt(8 * math.log(2))  # a Gaussian's FWHM over its standard deviation

#: The range of a whole image's fitted FWHM over its core's. Fits to Airy and Moffat profiles lie within it. A strong
#: first ring makes a Gaussian too wide, and a Moffat too narrow or too wide.
_NARROWEST_FIT, _WIDEST_FIT = 0.8, 1.3
_CORE_RADIUS = 0.8  # FWHM; an Airy pattern's first dark ring is at 1.1 to 1.2
_LEAST_CORE = 2.5  # px of FWHM, which is five pixels above half maximum; fewer cannot be fitted by themselves
_MOST_SCATTER = 0.07  # of the peak; in a noisier core the width is too uncertain to overrule the whole image's
_FIT_RADIUS_FWHM, _FIT_RADIUS_PX = 20, 60  # pixels beyond both would only slow the fit
#: A Moffat profile's 1 / beta: the first guess, which is usual for a star, and bounds that keep the profile finite.
_FIRST_WINGS, _LEAST_WINGS, _MOST_WINGS = 0.3, 1e-4, 5
_MEDIAN_ERROR = 1.25  # the standard error of a median over that of a mean, sqrt(pi / 2), for Gaussian noise


@dataclass(frozen=True)
class PsfFit:
    """A PsfFit holds the centre, width and height of a model fitted to a PSF image."""

    x: float
    y: float
    fwhm: float  # px, the mean of the two axes
    peak: float


def _profile(squared_radius: Array, wings: float | None = None) -> Array:
    """Evaluate a profile that peaks at one, at radii r in half widths at half maximum.

    It is the Gaussian 2^(-r^2), or with ``wings`` = 1 / beta the Moffat profile (1 + (2^wings - 1) r^2)^(-beta).
    """
    if wings is None:
        return np.exp2(-squared_radius)
    # expm1 and log1p keep it accurate for weak wings, where it tends to the Gaussian.
    scale = math.expm1(wings * math.log(2))
    return np.exp(-np.log1p(scale * squared_radius) / wings)


def _brightest(image: Array) -> tuple[int, int]:
    """Return the (y, x) of the peak, judged with its neighbours so that a hot pixel does not win."""
    padded = np.pad(image, 1)
    left, right = padded[1:-1, :-2], padded[1:-1, 2:]
    below, above = padded[:-2, 1:-1], padded[2:, 1:-1]
    cross = [left, right, below, above, image]
    without_brightest = np.sum(cross, axis=0) - np.max(cross, axis=0)
    y, x = np.unravel_index(np.argmax(without_brightest), image.shape)
    return int(y), int(x)


def _fit_pixels(image: Array, used: Array, guess: PsfFit, model: str) -> tuple[PsfFit, float]:
    """Fit a model to the ``used`` pixels. Return it, and the scatter about it as a fraction of the guessed peak.

    ``model`` is "gaussian" or "moffat". Its contours are ellipses: at an offset (dx, dy) from the centre, the squared
    radius in half widths is (a dx + b dy)^2 + (c dy)^2. The parameters are the height, x, y, a, b and c, and for a
    Moffat profile 1 / beta.
    """
    from scipy.optimize import least_squares

    rows, columns = np.nonzero(used)
    values = image[used] / guess.peak

    def residuals(parameters: Array) -> Array:
        height, x, y, a, b, c, *wings = parameters
        dx = columns - x
        dy = rows - y
        squared_radius = (a * dx + b * dy) ** 2 + (c * dy) ** 2
        return height * _profile(squared_radius, *wings) - values

    half_width = guess.fwhm / 2
    start = [1, guess.x, guess.y, 1 / half_width, 0, 1 / half_width]
    lower = [-np.inf] * len(start)
    upper = [np.inf] * len(start)
    if model == "moffat":
        start.append(_FIRST_WINGS)
        lower.append(_LEAST_WINGS)
        upper.append(_MOST_WINGS)
    solution = least_squares(residuals, start, bounds=(lower, upper), xtol=1e-12, ftol=1e-12, gtol=1e-12)
    height, x, y, a, b, c, *_ = solution.x
    # The matrix takes px to half widths, so its singular values are the inverse half axes of the ellipse.
    fwhms = 2 / np.linalg.svd([[a, b], [0, c]], compute_uv=False)
    fit = PsfFit(float(x), float(y), float(fwhms.mean()), float(height * guess.peak))
    degrees_of_freedom = max(len(values) - len(start), 1)
    scatter = math.sqrt(2 * solution.cost / degrees_of_freedom)  # the cost is half of the sum of squares
    return fit, scatter


def _widths_agree(fitted: float, core: float) -> bool:
    """Say whether the FWHM fitted to a whole image is close enough to that of its core."""
    return _NARROWEST_FIT * core <= fitted <= _WIDEST_FIT * core


def _core_instead(image: Array, whole: PsfFit, guess: PsfFit, model: str) -> PsfFit | None:
    """Return a fit to the core alone if a ring or halo has misled the fit to the ``whole`` image, and else None.

    ``guess`` holds the brightest pixel and its height, and ``model`` is "gaussian" or "moffat".
    """
    if whole.fwhm > 2 * max(image.shape):  # so wide a fit is caused by a background, which the user is told about
        return None
    regions, _ = ndimage.label(image > guess.peak / 2)
    label = regions[int(guess.y), int(guess.x)]
    if not label:
        return None
    rows, columns = np.nonzero(regions == label)
    width = 2 * math.sqrt(len(rows) / math.pi)  # of a disc with the core's area at half maximum
    if width < _LEAST_CORE or _widths_agree(whole.fwhm, width):
        return None
    start = PsfFit(float(columns.mean()), float(rows.mean()), width, guess.peak)
    y, x = np.indices(image.shape)
    inside = np.hypot(x - start.x, y - start.y) <= _CORE_RADIUS * width
    if not np.isfinite(image[inside]).all():  # a saturated core, which can be fitted only from its surroundings
        return None
    core, scatter = _fit_pixels(image, inside, start, model)
    reliable = scatter < _MOST_SCATTER and _widths_agree(core.fwhm, width)
    if not reliable or _widths_agree(whole.fwhm, core.fwhm):
        return None
    return core


def fit_psf(image: Array, model: str = "gaussian") -> PsfFit:
    """Fit an elliptical "gaussian" or "moffat" with no background term. NaN pixels take no part.

    If a strong ring or halo pulls the fit far from the width at half maximum, only the core is fitted.
    """
    filled = np.nan_to_num(image)
    peak_y, peak_x = _brightest(filled)
    rows = slice(max(peak_y - 1, 0), peak_y + 2)
    columns = slice(max(peak_x - 1, 0), peak_x + 2)
    peak = float(filled[rows, columns].max())
    core_area = np.count_nonzero(filled > peak / 2)
    half_width = max(math.sqrt(core_area / math.pi), 0.6)  # of a disc with that area, or of about one pixel
    guess = PsfFit(peak_x, peak_y, 2 * half_width, peak)
    y, x = np.indices(image.shape)
    radius = np.hypot(x - peak_x, y - peak_y)
    used = np.isfinite(image) & (radius < max(_FIT_RADIUS_FWHM * guess.fwhm, _FIT_RADIUS_PX))
    whole, _ = _fit_pixels(image, used, guess, model)
    return _core_instead(image, whole, guess, model) or whole


def fill_gaps(image: Array, fit: PsfFit) -> Array:
    """Replace NaNs by the PSF's own radial profile.

    Nearer to the centre than any known pixel, the fitted Gaussian is taken where it is higher. Further out than any
    known pixel, the value is zero.
    """
    missing = ~np.isfinite(image)
    if not missing.any():
        return image
    y, x = np.indices(image.shape)
    radius = np.hypot(x - fit.x, y - fit.y)
    filled = image.copy()
    known_radii = radius[~missing]
    known_values = image[~missing]
    order = np.argsort(known_radii)
    filled[missing] = np.interp(radius[missing], known_radii[order], known_values[order], right=0)
    core = radius < known_radii.min()
    gaussian = fit.peak * np.exp2(-4 * (radius / fit.fwhm) ** 2)
    filled[core] = np.maximum(filled, gaussian)[core]
    return filled


def centred(image: Array, fit: PsfFit, largest_half: int) -> Array:
    """Return the PSF as an odd square with the fitted centre on its middle pixel.

    The square holds the whole image, padded with zeros, unless that takes more than ``largest_half`` px each way.
    """
    x = round(fit.x)
    y = round(fit.y)
    ny, nx = image.shape
    to_farthest_edge = max(x, y, nx - 1 - x, ny - 1 - y)
    half = min(to_farthest_edge, largest_half)
    side = 2 * half + 1
    square = np.pad(image, half)[y : y + side, x : x + side]
    dx = np.array([x - fit.x])
    dy = np.array([y - fit.y])
    return shifted(square, dx, dy).squeeze(axis=0)


def background(image: Array, fit: PsfFit) -> tuple[float, bool]:
    """Return the level of the PSF's outskirts, and whether it is clearly a background and not the PSF's wings.

    Wings fall outwards and scatter about as much as they are high. A background does neither.
    """
    y, x = np.indices(image.shape)
    finite = np.isfinite(image)
    radius = np.hypot(x - fit.x, y - fit.y)[finite]
    values = image[finite]
    inner, outer = np.quantile(radius, [0.5, 0.8])
    far = values[radius >= outer]
    nearer = values[(radius >= inner) & (radius < outer)]
    level = float(np.median(far))
    if not len(nearer):
        return level, False
    # A background is flat to 30%, is five standard errors from zero, and is worth reporting from 0.5% of the peak.
    is_flat = abs(np.median(nearer) - level) < 0.3 * abs(level)
    is_significant = abs(level) > 5 * _MEDIAN_ERROR * np.std(far) / math.sqrt(len(far))
    matters = abs(level) > 0.005 * (np.max(values) - level)
    return level, bool(is_flat and is_significant and matters)


def radial_profile(image: Array, radii: Array) -> Array:
    """Return the azimuthal mean of a centred square image at ``radii`` in px. It is NaN beyond the corners."""
    radius, _ = polar_pixels(len(image))
    # The rounding puts pixels whose radii differ only in the last digits on one ring.
    ring_radii, ring_of_pixel = np.unique(radius.round(6).ravel(), return_inverse=True)
    means = np.bincount(ring_of_pixel, image.ravel()) / np.bincount(ring_of_pixel)
    return np.interp(radii, ring_radii, means, right=np.nan)
