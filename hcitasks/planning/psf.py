"""The PSF: read, cleaned and fitted."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..imaging.psf import PsfFit, background, fill_gaps, fit_psf, looks_saturated
from ..inputs import readers
from ..runfile.keys import DataTable
from ..types import Array


@dataclass(frozen=True)
class Psf:
    image: Array  # without NaNs, and not yet centred or scaled
    fit: PsfFit
    fitted_fwhm: float  # px, of the model that the run file names
    fwhm: float  # px, the one that is used


def _fitted(image: Array, label: str) -> PsfFit:
    fit = fit_psf(image)
    inside = 0 <= fit.x <= image.shape[1] - 1 and 0 <= fit.y <= image.shape[0] - 1
    if not (inside and 0.8 <= fit.fwhm <= 2 * max(image.shape) and fit.peak > 0):
        raise InputError(
            f"{label}: no star could be fitted in the PSF (the fit has a FWHM of {fit.fwhm:.3g} px). "
            'Give an unsaturated image of the star, and set psf_background = "subtract" if it lies on a background.'
        )
    return fit


def _without_background(image: Array, data: DataTable) -> tuple[Array, list[str]]:
    floor = np.nanmedian(image) if image.size > 400 else np.nanmin(image)
    level, clear = background(image, fit_psf(image - floor))
    if data.psf_background is not None:
        return image - (level if data.psf_background == "subtract" else data.psf_background), []
    warning = (
        f"The PSF lies on a background of {level:.4g} ({level / np.nanmax(image):.1%} of its peak), "
        "which fake planets would carry. "
        'Set psf_background = "subtract" to remove it, or psf_background = 0 to keep it.'
    )
    return image, [warning] if clear else []


def prepare_psf(data: DataTable, *, spectral: bool = False) -> tuple[Psf, list[str]]:
    """``spectral`` says that the cube has a wavelength axis."""
    label = readers.label(data.psf, "psf")
    image = readers.read_psf(data.psf, data.channel, spectral)
    if np.count_nonzero(np.isfinite(image)) < 9 or not np.nanmax(image) > max(np.nanmin(image), 0):
        raise InputError(f"{label}: the PSF holds no star. Give an unsaturated image of the star.")
    image, warnings = _without_background(image, data)
    fit = _fitted(image, label)
    if looks_saturated(image):
        warnings.append(
            "The PSF has a flat top, so it looks saturated, and the star's flux would be too low. "
            "Give an unsaturated one."
        )
    if gaps := np.count_nonzero(~np.isfinite(image)):
        warnings.append(f"The PSF has {gaps} NaN pixels, which were filled from its radial profile.")
    fitted = fit_psf(image, "moffat").fwhm if data.fwhm == "moffat" else fit.fwhm
    fwhm = fitted if isinstance(data.fwhm, str) else data.fwhm
    return Psf(image=fill_gaps(image, fit), fit=fit, fitted_fwhm=fitted, fwhm=fwhm), warnings
