"""Checks of the data. Each is a function that yields a warning for what looks wrong, and is listed in `CHECKS`."""

from collections.abc import Iterator

import numpy as np

from ..imaging import cleaning
from .frames import Scan
from .outline import Outline


def fwhm_matches_psf(outline: Outline, scan: Scan) -> Iterator[str]:
    if not 1 / 1.5 < outline.scales.fwhm / outline.fitted_fwhm < 1.5:
        yield f"fwhm is {outline.scales.fwhm:g} px, but the PSF fits {outline.fitted_fwhm:.3g} px. Check both."


def companions_are_near(outline: Outline, scan: Scan) -> Iterator[str]:
    for companion in outline.data.companions:
        separation = outline.scales.pixels(companion.separation, "A companion's separation")
        if separation > outline.field.side + len(outline.psf):
            yield (
                f"The companion at {separation:.4g} px is far outside the field. "
                "A bare number is in FWHM; check its unit."
            )


def star_is_at_centre(outline: Outline, scan: Scan) -> Iterator[str]:
    star = outline.field.star
    offset = np.subtract(cleaning.centre_of_symmetry(scan.census.mean, scan.census.good, star), star)
    if np.hypot(*offset) > max(0.6 * outline.scales.fwhm, 2) and not outline.data.sector:
        x, y = offset + outline.star_center
        yield (
            f"The star's halo is centred near ({x:.1f}, {y:.1f}), away from star_center {outline.star_center}. "
            "Check it (zero-based x, y)."
        )


def psf_outshines_halo(outline: Outline, scan: Scan) -> Iterator[str]:
    halo = np.sort(scan.census.mean, axis=None)[-9] - np.median(scan.census.mean)
    if outline.psf.max() < 0.3 * halo:
        yield (
            f"The scaled PSF peaks at {outline.psf.max():.3g}, below the star's own light in the frames ({halo:.3g}). "
            "Check psf_scale."
        )


CHECKS = (fwhm_matches_psf, companions_are_near, star_is_at_centre, psf_outshines_halo)
