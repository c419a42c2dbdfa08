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


@dataclass(frozen=True)
class PsfFit:
    """A PsfFit holds the centre, width and height of a model fitted to a PSF image."""

    x: float
    y: float
    fwhm: float  # px, the mean of the two axes
    peak: float


def _profile(squared: Array, shape: Array) -> Array:
    """Evaluate a Gaussian, or a Moffat if ``shape`` holds its 1 / beta, that peaks at one.

    ``squared`` is the squared radius in half widths at half maximum.
    """
    if not len(shape):
        return np.exp2(-squared)
    return np.exp(-np.log1p(math.expm1(shape[0] * math.log(2)) * squared) / shape[0])


def _brightest(image: Array) -> tuple[int, int]:
    """Return the (y, x) of the peak, judged with its neighbours so that a hot pixel does not win."""
    padded = np.pad(image, 1)
    cross = [padded[1:-1, :-2], padded[1:-1, 2:], padded[:-2, 1:-1], padded[2:, 1:-1], image]
    y, x = np.unravel_index(np.argmax(np.sum(cross, axis=0) - np.max(cross, axis=0)), image.shape)
    return int(y), int(x)


def _fit_pixels(image: Array, used: Array, guess: PsfFit, model: str) -> tuple[PsfFit, float]:
    """Fit a model to the ``used`` pixels. Return it, and the scatter about it as a fraction of the guessed peak."""
    from scipy.optimize import least_squares

    ys, xs = np.nonzero(used)
    values = image[used] / guess.peak
    half_width = guess.fwhm / 2

    # The parameters are the height, x, y, a triangular matrix from px to half widths, and a Moffat's 1 / beta.
    def misfit(p: Array) -> Array:
        u, v = xs - p[1], ys - p[2]
        return p[0] * _profile((p[3] * u + p[4] * v) ** 2 + (p[5] * v) ** 2, p[6:]) - values

    start = [1, guess.x, guess.y, 1 / half_width, 0, 1 / half_width]
    lower = [-np.inf] * 6
    upper = [np.inf] * 6
    if model == "moffat":
        start = [*start, 0.3]
        lower = [*lower, 1e-4]
        upper = [*upper, 5]
    solution = least_squares(misfit, start, bounds=(lower, upper), xtol=1e-12, ftol=1e-12, gtol=1e-12)
    p = solution.x
    axes = 2 / np.linalg.svd([[p[3], p[4]], [0, p[5]]], compute_uv=False)
    scatter = math.sqrt(2 * solution.cost / max(len(values) - len(p), 1))
    return PsfFit(float(p[1]), float(p[2]), float(axes.mean()), float(p[0] * guess.peak)), scatter


def _widths_agree(fitted: float, core: float) -> bool:
    """Say whether the FWHM fitted to a whole image is close enough to that of its core."""
    return _NARROWEST_FIT * core <= fitted <= _WIDEST_FIT * core


def _core_instead(image: Array, whole: PsfFit, guess: PsfFit, model: str) -> PsfFit | None:
    """Return a fit to the core alone if a ring or halo has misled the fit to the ``whole`` image, and else None."""
    if whole.fwhm > 2 * max(image.shape):  # that is no ring but a background, of which the user has to hear
        return None
    regions = ndimage.label(image > guess.peak / 2)[0]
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
    if not np.isfinite(image[inside]).all():  # a saturated core, which only its surroundings can tell of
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
    y0, x0 = _brightest(filled)
    peak = float(filled[max(y0 - 1, 0) : y0 + 2, max(x0 - 1, 0) : x0 + 2].max())
    half_width = max(math.sqrt(np.count_nonzero(filled > peak / 2) / math.pi), 0.6)
    guess = PsfFit(x0, y0, 2 * half_width, peak)
    rows, columns = np.mgrid[: len(image), : image.shape[1]]
    # Pixels beyond 20 FWHM and 60 px would only slow the fit.
    used = np.isfinite(image) & (np.hypot(columns - x0, rows - y0) < max(40 * half_width, 60))
    whole, _ = _fit_pixels(image, used, guess, model)
    return _core_instead(image, whole, guess, model) or whole


def fill_gaps(image: Array, fit: PsfFit) -> Array:
    """Replace NaNs by the PSF's own radial profile, by the fit inside all that is left, and by zero outside it."""
    missing = ~np.isfinite(image)
    if not missing.any():
        return image
    y, x = np.indices(image.shape)
    radius = np.hypot(x - fit.x, y - fit.y)
    filled = image.copy()
    order = np.argsort(radius[~missing])
    filled[missing] = np.interp(radius[missing], radius[~missing][order], image[~missing][order], right=0)
    core = radius < radius[~missing].min()
    filled[core] = np.maximum(filled, fit.peak * np.exp2(-4 * (radius / fit.fwhm) ** 2))[core]
    return filled


def centred(image: Array, fit: PsfFit, largest_half: int) -> Array:
    """Return the PSF as an odd square with the fitted centre on its middle pixel.

    The square holds the whole image, padded with zeros, unless that takes more than ``largest_half`` px each way.
    """
    x = round(fit.x)
    y = round(fit.y)
    half = min(max(x, y, image.shape[1] - 1 - x, image.shape[0] - 1 - y), largest_half)
    square = np.pad(image, half)[y : y + 2 * half + 1, x : x + 2 * half + 1]
    return shifted(square, np.array([x - fit.x]), np.array([y - fit.y]))[0]


def background(image: Array, fit: PsfFit) -> tuple[float, bool]:
    """Return the level of the PSF's outskirts, and whether it is clearly a background and not the PSF's wings.

    Wings fall outwards and scatter about as much as they are high. A background does neither.
    """
    y, x = np.indices(image.shape)
    finite = np.isfinite(image)
    radius = np.hypot(x - fit.x, y - fit.y)[finite]
    values = image[finite]
    inner, outer = np.quantile(radius, [0.5, 0.8])
    far, nearer = values[radius >= outer], values[(radius >= inner) & (radius < outer)]
    level = float(np.median(far))
    if not len(nearer):
        return level, False
    # A background is flat to 30%, is five standard errors from zero (a median's is 1.25 times a mean's), and is worth
    # reporting from 0.5% of the peak.
    flat = abs(np.median(nearer) - level) < 0.3 * abs(level)
    certain = abs(level) > 5 * 1.25 * np.std(far) / math.sqrt(len(far))
    return level, bool(flat and certain and abs(level) > 0.005 * (np.max(values) - level))


def radial_profile(image: Array, radii: Array) -> Array:
    """Return the azimuthal mean of a centred square image at ``radii`` in px. It is NaN beyond the corners."""
    radius = polar_pixels(len(image))[0].round(6).ravel()
    distinct, index = np.unique(radius, return_inverse=True)
    return np.interp(radii, distinct, np.bincount(index, image.ravel()) / np.bincount(index), right=np.nan)
