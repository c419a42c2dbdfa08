"""This module carries the errors of a fit and of the calibration through to offsets on the sky, and to magnitudes.

All causes are independent, so their errors add in quadrature. A position's errors along and across its separation s are
independent too. At the position angle t they give

    var(ra) = (e_along sin t)^2 + (e_across cos t)^2      var(dec) = (e_along cos t)^2 + (e_across sin t)^2
    cov(ra, dec) = (e_along^2 - e_across^2) sin t cos t
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..statistics.fit_quality import MAG_PER_FRACTION
from ..types import Array

#: The run file's keys for the errors of the calibration, without their ending "_error".
CALIBRATED = ("star_center", "pixel_scale", "angle_offset", "psf_scale")


def absolute_magnitude_error(magnitude_error: float | None, distance: float, distance_error: float | None) -> float:
    """Return the error of m - 5 log10(distance / 10 pc). An error that is not known counts as 0."""
    return math.hypot(magnitude_error or 0, 2 * MAG_PER_FRACTION * (distance_error or 0) / distance)


@dataclass(frozen=True, kw_only=True)
class ErrorBudget:
    """An ErrorBudget holds an observation's scales, and their errors. None is what the run file does not give."""

    fwhm: float  # px
    pixel_scale: float | None = None  # arcsec
    star_center_error: float | None = None  # px, along x and along y
    relative_scale_error: float | None = None  # of the pixel scale
    north_error: float | None = None  # degrees
    relative_flux_error: float | None = None  # of the star's flux
    magnitude: float | None = None  # of the star, apparent
    magnitude_error: float | None = None
    distance: float | None = None  # pc
    distance_error: float | None = None

    def calibration_terms(self, separation: Array) -> dict[str, Array]:
        """Return for each of `CALIBRATED` the errors (3, ...) that it causes at separations in px, or NaN if unknown.

        The three are in px along the separation, in px across it, and in mag.
        """
        zero, one = np.zeros_like(separation), np.ones_like(separation)
        effects = (
            (self.star_center_error, [one, one, zero]),
            (self.relative_scale_error, [separation, zero, zero]),
            (self.north_error, [zero, np.radians(separation), zero]),
            (self.relative_flux_error, [zero, zero, MAG_PER_FRACTION * one]),
        )
        return {
            name: (math.nan if error is None else error) * np.array(effect)
            for name, (error, effect) in zip(CALIBRATED, effects, strict=True)
        }

    def in_result_units(self, separation: Array, errors: Array) -> Array:
        """Convert errors (3, ...) as `calibration_terms` gives them to FWHM, degrees and mag."""
        along, across, contrast = errors
        return np.array([along / self.fwhm, np.degrees(across / separation), contrast])

    def _offsets(self, separation: Array, position_angle: Array, along: Array, across: Array) -> dict[str, Array]:
        """Return the offsets east and north in mas, with their errors, from a position and its errors in px."""
        assert self.pixel_scale
        mas = 1000 * self.pixel_scale
        sine, cosine = np.sin(np.radians(position_angle)), np.cos(np.radians(position_angle))
        with np.errstate(invalid="ignore"):  # the errors of a source that was not recovered are infinite
            ra_error = np.hypot(along * sine, across * cosine)
            dec_error = np.hypot(along * cosine, across * sine)
            correlation = (along**2 - across**2) * sine * cosine / (ra_error * dec_error)
        return {
            "ra_offset": mas * separation * sine,
            "ra_offset_error": mas * ra_error,
            "dec_offset": mas * separation * cosine,
            "dec_offset_error": mas * dec_error,
            "radec_correlation": correlation,
        }

    def measured(
        self, separation: Array, position_angle: Array, contrast: Array, fit_terms: Mapping[str, Array]
    ) -> dict[str, Array]:
        """Return what can be said of some sources, each with its whole error.

        Their separations are in px. ``fit_terms`` are the errors of their fits by cause, laid out like those of
        `calibration_terms`, and NaN for a source that was not fitted.
        """
        known = [np.nan_to_num(term) for term in self.calibration_terms(separation).values()]
        total = np.sqrt(np.sum(np.square([*fit_terms.values(), *known]), axis=0))
        separation_error, position_angle_error, contrast_error = self.in_result_units(separation, total)
        values = {
            "separation": separation / self.fwhm,
            "separation_error": separation_error,
            "position_angle": position_angle,
            "position_angle_error": position_angle_error,
            "contrast": contrast,
            "contrast_error": contrast_error,
        }
        if self.pixel_scale:
            along, across, _ = total
            values |= self._offsets(separation, position_angle, along, across)
        if self.magnitude is not None:
            values["apparent_magnitude"] = self.magnitude + contrast
            values["apparent_magnitude_error"] = np.hypot(contrast_error, self.magnitude_error or 0)
        if self.magnitude is not None and self.distance:
            values["absolute_magnitude"] = self.magnitude + contrast - 5 * math.log10(self.distance / 10)
            star_error = absolute_magnitude_error(self.magnitude_error, self.distance, self.distance_error)
            values["absolute_magnitude_error"] = np.hypot(contrast_error, star_error)
        return values
