"""This module reads one channel's PSF, mends its flaws, and fits it."""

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


class NoStar(InputError):
    """NoStar is raised for a PSF in which no star can be found."""


@dataclass(frozen=True)
class Psf:
    """A Psf holds one channel's cleaned image of the star, and what was measured on it."""

    image: Array  # without NaNs, and not yet centred or scaled
    fit: PsfFit
    fitted_fwhm: float  # px, of the model that the run file names
    fwhm: float  # px, the one that is used
    frame_flux: Array | None  # of the star in each frame, relative to the image, if there was a PSF for each


#: This ends both warnings of saturation, and is how the second sees that the first was given.
_SATURATED = "so it looks saturated, and the star's flux is uncertain. Give an unsaturated one."


def _fitted(image: Array, name: str) -> PsfFit:
    """Fit a Gaussian to the PSF, and refuse a fit that is off the image, negative, or of an absurd width."""
    fit = fit_psf(image)
    inside = 0 <= fit.x <= image.shape[1] - 1 and 0 <= fit.y <= image.shape[0] - 1
    if not (inside and 0.8 <= fit.fwhm <= 2 * max(image.shape) and fit.peak > 0):
        raise NoStar(
            f"{name}: no star could be fitted in the PSF (the fit has a FWHM of {fit.fwhm:.3g} px). "
            'Give an unsaturated image of the star, and set psf_background = "subtract" if it lies on a background.'
        )
    return fit


def _background(image: Array, data: DataTable) -> tuple[float, list[str]]:
    """Return the level to subtract from the PSF, and a warning if it has a background and none was asked for."""
    # The fit has no background term. In a stamp of 20 x 20 px or less, the median would be the star's own light.
    floor = np.nanmedian(image) if image.size > 400 else np.nanmin(image)
    level, clear = background(image, fit_psf(image - floor))
    if data.psf_background is not None:
        return level if data.psf_background == "subtract" else data.psf_background, []
    warning = (
        f"The PSF lies on a background of {level:.4g} ({level / np.nanmax(image):.1%} of its peak), "
        "which fake planets would carry. "
        'Set psf_background = "subtract" to remove it, or psf_background = 0 to keep it.'
    )
    return 0.0, [warning] if clear else []


def _mended(image: Array, name: str) -> tuple[Array, list[str]]:
    """Return the PSF with its hot, dead and lone NaN pixels mended, and warnings.

    A hollow core, as saturation leaves it, and other regions without values are NaN, to be filled after the fit.
    """
    warnings = []
    if is_coronagraphic(image):
        raise InputError(
            f"{name}: the PSF's light lies around a dark middle, as behind a coronagraph or in deep saturation, so it "
            "does not show how a planet looks. Give an unsaturated image of the star, taken without the coronagraph."
        )
    hollow = hollow_core(image)
    if hollow.sum() > 1:
        if np.nansum(image[hollow]) < -0.01 * np.nanmax(image):
            raise InputError(
                f"{name}: the PSF's core is below zero, as saturation can leave it, and so is the stellar flux. "
                "Give an unsaturated image of the star."
            )
        warnings.append(f"The PSF has a core of {hollow.sum()} NaN or zero pixels, {_SATURATED}")
        image = np.where(hollow, np.nan, image)
    gaps = np.isnan(image)
    bad, fwhm = (np.zeros_like(gaps), 0.0) if hollow.sum() > 1 else outlying_pixels(image)
    if hollow.sum() == 1:
        bad |= hollow & ~gaps
        warnings += ["The PSF's peak is one NaN or zero pixel. If that is saturation, give an unsaturated PSF."]
    if bad.any():
        places = ", ".join(f"({x}, {y})" for y, x in np.argwhere(bad)[:5])
        warnings.append(f"Mended {bad.sum()} hot or dead pixel(s) of the PSF from their neighbours, as at {places}.")
    if gaps.any() and not hollow.sum() > 1:
        warnings.append(f"The PSF has {gaps.sum()} NaN pixels, which were filled from those around them.")
    near_core = ndimage.maximum_filter(np.nan_to_num(image), 3) > 0.2 * np.nanmax(np.where(bad, np.nan, image))
    lone = gaps & near_core & (hollow.sum() <= 1)
    return predicted(image, bad | lone, fwhm), warnings


def _stack_warnings(lit: Array, fluxes: Array, *, per_frame: bool) -> Iterator[str]:
    """Warn of images in a PSF stack that hold no star, or that differ in flux as wavelength channels would."""
    if not lit.all():
        done = "took their neighbours' flux" if per_frame else "were dropped"
        yield f"{np.count_nonzero(~lit)} image(s) of the PSF hold no star, and {done}: {listing(np.flatnonzero(~lit))}."
    low, high = quantile(fluxes, np.array([0.1, 0.9]))
    if not per_frame and high > 1.4 * low:
        yield (
            f"The {len(fluxes)} images of the PSF are from {low:.2g} to {high:.2g} times as bright as their median, "
            "which is what is used. If they are wavelength channels, set channel."
        )


def prepare_psf(data: DataTable, cube: Frames | None = None) -> tuple[Psf, list[str]]:
    """Return the PSF of the channel that ``cube`` is read in, and warnings.

    A stack is aligned, and its median taken. If it has an image for each frame, it also gives the star's flux in each.
    """
    name = label(data.psf, "psf")
    channel = cube.channel if cube else data.channel
    stack = read_psf(data.psf, channel, cube, data.quality_bits, each=data.wavelengths is not None)
    if np.count_nonzero(np.isfinite(stack)) < 9 or not np.nanmax(stack) > max(np.nanmin(stack), 0):
        raise NoStar(f"{name}: the PSF holds no star. Give an unsaturated image of the star.")
    stack, lit = aligned(stack)
    image, warnings = _mended(median_of_rows(np.moveaxis(stack, 0, -1).copy()), name)
    level, doubts = _background(image, data)
    image = image - level
    fit = _fitted(image, name)
    fitted = fit_psf(image, "moffat").fwhm if data.fwhm == "moffat" else fit.fwhm
    image = fill_gaps(image, fit)
    if has_flat_top(image, fit) and not any(_SATURATED in warning for warning in warnings):
        doubts.append(f"The PSF has a flat top, {_SATURATED}")
    per_frame = cube is not None and len(lit) == cube.count > 1 and data.frame_flux is None
    fluxes = relative_fluxes(stack - level, image)
    doubts += _stack_warnings(lit, fluxes, per_frame=per_frame or data.frame_flux is not None)
    known = np.isfinite(fluxes)
    frame_flux = (
        np.interp(np.arange(len(lit)), np.flatnonzero(lit)[known], fluxes[known]) if per_frame and known.any() else None
    )
    fwhm = fitted if isinstance(data.fwhm, str) else data.fwhm
    return Psf(image=image, fit=fit, fitted_fwhm=fitted, fwhm=fwhm, frame_flux=frame_flux), [*warnings, *doubts]
