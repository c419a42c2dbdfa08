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
        "shapiro_power": ("separation", "1", "share of Laplace samples of that size that get p < 0.05"),
        "correlation": ("n_components separation lag", "1", "correlation over time of derotated residual pixels"),
        "correlation_width": ("n_components separation", "FWHM", "full width at half maximum of the correlation"),
        "psf_profile": ("lag", "1", "radial profile of the PSF, one at its centre"),
    }

    def task(self, data: xr.Dataset) -> partial[dict[str, Array]]:
        return partial(
            diagnose, self.statistics, np.round(data["separation"].values * self.statistics.measurement.fwhm, 9)
        )

    @staticmethod
    def warnings(results: xr.Dataset) -> list[str]:
        wide, counts = results["correlation_width"].values > _WIDE, results["n_components"].values
        if not wide.any():
            return []
        where, which = (
            ", ".join(f"{value:.4g}" for value in values)
            for values in (results["separation"].values[wide.any(axis=0)], counts[wide.any(axis=1)])
        )
        subject, remedy = (f"With {which} components, the", "more components, or ") if counts.any() else ("The", "")
        return [
            f"{subject} noise at {where} FWHM is correlated over more than {_WIDE} FWHM, "
            f"so its values are not independent and significances there may be too high. Try {remedy}high_pass."
        ]

    @staticmethod
    def sections(results: xr.Dataset) -> list[Section]:
        from ..report import noise

        blocks = [
            "Points above the line at the right of the Q-Q plot are bright speckles that the model does not expect. "
            "Noise values are one FWHM apart, so the correlation should have died away by then.",
            noise.qq_and_correlation(results),
            "Passing the Shapiro-Wilk test proves nothing: "
            "with so few independent values it misses Laplace noise most of the time.",
            noise.shapiro(results),
        ]
        return [Section("Is the noise Gaussian, and independent?", blocks)]
