"""This module reads one channel's PSF, repairs its flaws, and fits it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..errors import InputError, listing
from ..imaging.medians import median_of_rows
from ..imaging.psf import PsfFit, background, fill_gaps, fit_psf
from ..imaging.psf_repair import (
    aligned,
    has_flat_top,
    hollow_core,
    is_coronagraphic,
    outlying_pixels,
    predicted,
    relative_fluxes,
)
from ..inputs.arrays import label
from ..inputs.frames import Frames
from ..inputs.psf_file import read_psf
from ..runfile.data_keys import DataTable
from ..statistics.limits import quantile
from ..types import Array

# These thresholds are empirical.
_MIN_FINITE_PIXELS = 9
_MIN_FWHM = 0.8  # px; a narrower fit has found a hot pixel
_MAX_STAMP_PIXELS = 20 * 20  # in so small an image, the median would be the star's own light
_NEGATIVE_CORE = -0.01  # of the peak: the sum of a hollow core, below which it is no noise
_CORE_LEVEL = 0.2  # of the peak
_MAX_FLUX_RATIO = 1.4  # between the 90th and the 10th percentile of the images in a stack

_LISTED_PIXELS = 5  # in a warning
#: This ends both warnings of saturation, and is how the second sees that the first was given.
_SATURATED = "so it looks saturated, and the star's flux is uncertain. Give an unsaturated one."


class NoStarError(InputError):
    """This error refuses a PSF in which no star can be found."""


@dataclass(frozen=True)
class PreparedPsf:
    """A PreparedPsf holds one channel's cleaned image of the star, and what was measured on it."""

    image: Array  # without NaNs, and not yet centred or scaled
    fit: PsfFit
    fitted_fwhm: float  # px, of the model that the run file names
    fwhm: float  # px, the one that is used
    frame_flux: Array | None  # of the star in each frame, relative to the image, if there was a PSF for each


def _checked_fit(image: Array, name: str) -> PsfFit:
    """Fit a Gaussian to the PSF, and refuse a fit that is off the image, negative, or of an absurd width.

    Here and below, ``name`` is the PSF's file or key, for error messages.
    """
    fit = fit_psf(image)
    height, width = image.shape
    is_inside = 0 <= fit.x <= width - 1 and 0 <= fit.y <= height - 1
    has_plausible_width = _MIN_FWHM <= fit.fwhm <= 2 * max(height, width)
    if not (is_inside and has_plausible_width and fit.peak > 0):
        raise NoStarError(
            f"{name}: no star could be fitted in the PSF (the fit has a FWHM of {fit.fwhm:.3g} px). "
            'Give an unsaturated image of the star, and set psf_background = "subtract" if it lies on a background.'
        )
    return fit


def _background_to_subtract(image: Array, data: DataTable) -> tuple[float, list[str]]:
    """Return the level to subtract from the PSF, and a warning if it has a background that the run file ignores."""
    # The fit has no background term, so a rough level is removed first.
    rough_level = np.nanmedian(image) if image.size > _MAX_STAMP_PIXELS else np.nanmin(image)
    level, is_clear = background(image, fit_psf(image - rough_level))
    if data.psf_background == "subtract":
        return level, []
    if data.psf_background is not None:
        return data.psf_background, []
    if not is_clear:
        return 0.0, []
    return 0.0, [
        f"The PSF lies on a background of {level:.4g} ({level / np.nanmax(image):.1%} of its peak), "
        "which fake planets would carry. "
        'Set psf_background = "subtract" to remove it, or psf_background = 0 to keep it.'
    ]


def _with_core_masked(image: Array, hollow: Array, name: str) -> tuple[Array, list[str]]:
    """Return the PSF with NaN in the mask ``hollow``, the core that saturation has emptied, and a warning."""
    if np.nansum(image[hollow]) < _NEGATIVE_CORE * np.nanmax(image):
        raise InputError(
            f"{name}: the PSF's core is below zero, as saturation can leave it, and so is the stellar flux. "
            "Give an unsaturated image of the star."
        )
    warning = f"The PSF has a core of {hollow.sum()} NaN or zero pixels, {_SATURATED}"
    return np.where(hollow, np.nan, image), [warning]


def _with_pixels_repaired(image: Array, hollow: Array) -> tuple[Array, list[str]]:
    """Return the PSF with its hot and dead pixels, and the NaN ones near its core, interpolated, and warnings.

    The mask ``hollow`` holds the pixel at the peak if that is NaN or zero, and else none.
    """
    warnings = []
    gaps = np.isnan(image)
    bad, rough_fwhm = outlying_pixels(image)
    if hollow.any():
        bad |= hollow & ~gaps
        warnings.append("The PSF's peak is one NaN or zero pixel. If that is saturation, give an unsaturated PSF.")
    if bad.any():
        examples = ", ".join(f"({x}, {y})" for y, x in np.argwhere(bad)[:_LISTED_PIXELS])
        warnings.append(
            f"Repaired {bad.sum()} hot or dead pixel(s) of the PSF from their neighbours, as at {examples}."
        )
    if gaps.any():
        warnings.append(f"The PSF has {gaps.sum()} NaN pixels, which were filled from those around them.")

    peak = np.nanmax(np.where(bad, np.nan, image))
    brightest_neighbour = ndimage.maximum_filter(np.nan_to_num(image), 3)
    gaps_near_core = gaps & (brightest_neighbour > _CORE_LEVEL * peak)
    return predicted(image, bad | gaps_near_core, rough_fwhm), warnings


def _repaired(image: Array, name: str) -> tuple[Array, list[str]]:
    """Return the PSF with its bad pixels repaired, and warnings.

    A hollow core, as saturation leaves it, and other regions without values are NaN, to be filled after the fit.
    """
    if is_coronagraphic(image):
        raise InputError(
            f"{name}: the PSF's light lies around a dark middle, as behind a coronagraph or in deep saturation, so it "
            "does not show how a planet looks. Give an unsaturated image of the star, taken without the coronagraph."
        )
    hollow = hollow_core(image)
    if hollow.sum() > 1:
        return _with_core_masked(image, hollow, name)
    return _with_pixels_repaired(image, hollow)


def _stack_warnings(has_star: Array, fluxes: Array, *, per_frame: bool) -> Iterator[str]:
    """Warn of images in a PSF stack that hold no star, or that differ in flux as wavelength channels would.

    ``has_star`` is a mask over all images, and ``fluxes`` are the relative ones of those with a star. With
    ``per_frame``, the star's flux is known to vary from frame to frame.
    """
    starless = np.flatnonzero(~has_star)
    if len(starless):
        treatment = "took their neighbours' flux" if per_frame else "were dropped"
        yield f"{len(starless)} image(s) of the PSF hold no star, and {treatment}: {listing(starless)}."
    low, high = quantile(fluxes, np.array([0.1, 0.9]))
    if not per_frame and high > _MAX_FLUX_RATIO * low:
        yield (
            f"The {len(fluxes)} images of the PSF are from {low:.2g} to {high:.2g} times as bright as their median, "
            "which is what is used. If they are wavelength channels, set channel."
        )


def _flux_of_every_image(has_star: Array, fluxes: Array) -> Array | None:
    """Interpolate the ``fluxes`` of the images in the mask ``has_star`` to all images. Return None if all are NaN."""
    is_known = np.isfinite(fluxes)
    if not is_known.any():
        return None
    known_indices = np.flatnonzero(has_star)[is_known]
    return np.interp(np.arange(len(has_star)), known_indices, fluxes[is_known])


def _read_stack(data: DataTable, cube: Frames | None, name: str) -> Array:
    """Return the PSF's images (image, y, x) in the cube's channel, and refuse them if they are empty or constant."""
    channel = cube.channel if cube else data.channel
    stack = read_psf(data.psf, channel, cube, data.quality_bits, each=data.wavelengths is not None)
    has_values = np.count_nonzero(np.isfinite(stack)) >= _MIN_FINITE_PIXELS
    if not (has_values and np.nanmax(stack) > max(np.nanmin(stack), 0)):
        raise NoStarError(f"{name}: the PSF holds no star. Give an unsaturated image of the star.")
    return stack


def prepare_psf(data: DataTable, cube: Frames | None = None) -> tuple[PreparedPsf, list[str]]:
    """Return the PSF of the channel that ``cube`` is read in, and warnings.

    A stack is aligned, and its median taken. If it has an image for each frame, it also gives the star's flux in each.
    """
    name = label(data.psf, "psf")
    stack, has_star = aligned(_read_stack(data, cube, name))
    median = median_of_rows(np.moveaxis(stack, 0, -1).copy())
    image, warnings = _repaired(median, name)
    background_level, background_warnings = _background_to_subtract(image, data)
    warnings += background_warnings
    image = image - background_level

    fit = _checked_fit(image, name)
    fitted_fwhm = fit_psf(image, "moffat").fwhm if data.fwhm == "moffat" else fit.fwhm
    image = fill_gaps(image, fit)
    warned_of_saturation = any(_SATURATED in warning for warning in warnings)
    if has_flat_top(image, fit) and not warned_of_saturation:
        warnings.append(f"The PSF has a flat top, {_SATURATED}")

    fluxes = relative_fluxes(stack - background_level, image)
    has_image_per_frame = cube is not None and cube.count > 1 and len(has_star) == cube.count
    flux_is_given = data.frame_flux is not None
    warnings += _stack_warnings(has_star, fluxes, per_frame=has_image_per_frame or flux_is_given)
    frame_flux = None
    if has_image_per_frame and not flux_is_given:
        frame_flux = _flux_of_every_image(has_star, fluxes)

    fwhm = fitted_fwhm if isinstance(data.fwhm, str) else data.fwhm
    return PreparedPsf(image=image, fit=fit, fitted_fwhm=fitted_fwhm, fwhm=fwhm, frame_flux=frame_flux), warnings
