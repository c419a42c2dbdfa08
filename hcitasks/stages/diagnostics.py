"""This stage asks of each annulus whether its noise is Gaussian, and whether its values are independent."""

from functools import partial
from typing import ClassVar

import numpy as np
import xarray as xr

from ..graphs.tasks.diagnostic_tasks import diagnose
from ..graphs.variables import Registry
from ..report.sections import Section
from ..types import Array
from .stage import Stage

#: In FWHM. A speckle is correlated over 1, and at this width noise values one FWHM apart are no longer unrelated.
_WIDE = 1.5


def _listed(values: Array) -> str:
    return ", ".join(f"{value:.4g}" for value in values)


class Diagnostics(Stage):
    """Diagnostics gives Q-Q plots, Shapiro-Wilk tests and the noise's correlation at each separation."""

    name = "diagnose"
    summary = "diagnose the noise"
    reads = ("psf", "residual", "correlation_sums")
    variables: ClassVar[Registry] = {
        "qq_model": ("noise n_components separation rank", "1", "standardised quantile of the noise model"),
        "qq_observed": ("n_components separation rank", "1", "standardised quantile of the annulus's pixels"),
        "qq_r_squared": ("noise n_components separation", "1", "squared correlation of the Q-Q plot"),
        "shapiro_p": ("n_components separation", "1", "Shapiro-Wilk p-value of spaced pixels, median over placements"),
        "shapiro_n": ("separation", "1", "number of spaced pixels"),
        "shapiro_power": ("separation", "1", "fraction of Laplace samples of that size that get p < 0.05"),
        "correlation": ("n_components separation lag", "1", "correlation over time of derotated residual pixels"),
        "correlation_width": ("n_components separation", "FWHM", "full width at half maximum of the correlation"),
        "psf_profile": ("lag", "1", "radial profile of the PSF, one at its centre"),
    }

    def task(self, data: xr.Dataset) -> partial[dict[str, Array]]:
        radii = np.round(data["separation"].values * self.statistics.measurement.fwhm, 9)  # px
        return partial(diagnose, self.statistics, radii)

    @staticmethod
    def warnings(results: xr.Dataset) -> list[str]:
        is_wide = results["correlation_width"].values > _WIDE  # (n_components, separation)
        if not is_wide.any():
            return []
        components = results["n_components"].values
        separations = results["separation"].values[is_wide.any(axis=0)]
        if components.any():
            subject = f"With {_listed(components[is_wide.any(axis=1)])} components, the noise"
            remedy = "more components, or high_pass"
        else:  # the algorithm has no components
            subject = "The noise"
            remedy = "high_pass"
        return [
            f"{subject} at {_listed(separations)} FWHM is correlated over more than {_WIDE} FWHM, "
            f"so its values are not independent and significances there may be too high. Try {remedy}."
        ]

    @staticmethod
    def sections(results: xr.Dataset) -> list[Section]:
        from ..report import noise

        blocks = [
            "Points above the line at the right of the Q-Q plot are bright speckles that the model does not expect. "
            "Noise values are one FWHM apart, so the correlation should have fallen to zero at that distance.",
            noise.qq_and_correlation(results),
            "Passing the Shapiro-Wilk test proves nothing: "
            "with so few independent values it misses Laplace noise most of the time.",
            noise.shapiro(results),
        ]
        return [Section("Is the noise Gaussian, and independent?", blocks)]
