"""These tasks list a run's candidates: the sources that were removed, and those that are still in the frames.

Lengths are in px, unless a variable of the results is named. ``residual`` is (n_components, y, x), planet-free.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...imaging.blas import one_thread
from ...imaging.geometry import locate
from ...planets.error_budget import ErrorBudget
from ...statistics.fit_quality import Fit
from ...statistics.photometry import flux_at
from ...statistics.rough_contrast import contrast_by_flux, contrast_by_significance
from ...statistics.t_statistic import Measurement
from ...types import Array

_PAIR_RATIO = 2  # of two peaks' heights, within which they count as about equal


@dataclass(frozen=True)
class Removed:
    """Removed holds the sources that were fitted and subtracted from a run's frames."""

    fits: Sequence[Fit] = ()
    significances: Sequence[Array] = ()  # for each, (noise, n_components) as the search found it
    residual_before: Array | None = None  # with all of them still in
    rotation: float = 0  # of the field, in degrees

    def explain(self, separations: Array, angles: Array, heights: Array, fwhm: float) -> Array:
        """Say which peaks in the cleaned residual may be mere remnants of these sources."""
        peaks = zip(separations, angles, heights, strict=True)
        return np.array([any(fit.explains(*peak, fwhm, self.rotation) for fit in self.fits) for peak in peaks], bool)


def heights_at(residual: Array, separations: Array, angles: Array) -> Array:
    """Return the residual's value at some positions, with the middle number of components, which fits use too."""
    image = residual[len(residual) // 2]
    positions = (locate(len(image), *position) for position in zip(separations, angles, strict=True))
    return np.array([image[round(y), round(x)] for x, y in positions], float)


def paired(separations: Array, angles: Array, heights: Array, fwhm: float) -> Array:
    """Say which peaks have one of about their height opposite the star, as speckles of phase errors do."""
    points = separations * np.exp(1j * np.radians(angles))
    is_opposite = np.abs(points[:, None] + points) < fwhm
    is_as_high = (heights[:, None] < _PAIR_RATIO * heights) & (heights < _PAIR_RATIO * heights[:, None])
    return (is_opposite & is_as_high & ~np.eye(len(points), dtype=bool)).any(axis=1)


class FakePlanets(NamedTuple):
    """FakePlanets holds the labels of a run's grid, and how its planets were measured."""

    contrasts: Array
    separations: Array  # FWHM
    measurement: Measurement
    stellar_flux: float  # in one aperture

    def at(self, separation: float, values: Array) -> Array:
        """Interpolate values (contrast, separation) at a separation in px. Beyond the grid, the nearest are taken."""
        return np.array([np.interp(separation / self.measurement.fwhm, self.separations, row) for row in values])

    def contrast_of(
        self, separation: float, angle: float, residual: Array, plain: Array | None, throughput: Array
    ) -> float:
        """Return a source's rough contrast by its flux with the fewest components, which absorb a bright one least."""
        images = np.array([residual[0], np.full_like(residual[0], np.nan) if plain is None else plain])
        fluxes = flux_at(images, locate(residual.shape[-1], separation, angle), self.measurement.radius)
        source_ratio, plain_ratio = fluxes / self.stellar_flux
        return contrast_by_flux(source_ratio, plain_ratio, self.at(separation, throughput[0]), self.contrasts)


class Found(NamedTuple):
    """Found holds the variables of a run that `list_candidates` reads."""

    candidate_separation: Array  # FWHM
    candidate_position_angle: Array
    candidate_significance: Array  # (noise, n_components, candidate)
    residual: Array
    plain_residual: Array | None  # (y, x), made without PCA
    throughput: Array  # (n_components, contrast, separation)
    significance: Array  # (noise, n_components, contrast, separation), of the fake planets


def _rough_contrast(planets: FakePlanets, found: Found, index: int) -> float:
    """Return the contrast of a candidate that was not fitted. Without fluxes, it comes from its significance."""
    separation = found.candidate_separation[index] * planets.measurement.fwhm
    angle = found.candidate_position_angle[index]
    contrast = planets.contrast_of(separation, angle, found.residual, found.plain_residual, found.throughput)
    if not math.isnan(contrast):
        return contrast
    sigma = found.candidate_significance[0, 0, index]
    return contrast_by_significance(sigma, planets.at(separation, found.significance[0, 0]), planets.contrasts)


@one_thread()
def list_candidates(planets: FakePlanets, budget: ErrorBudget, removed: Removed, *arrays: Array) -> dict[str, Array]:
    """Return the variables of the stage `Companions`, from the ``arrays`` that `Found` names, the removed first."""
    found = Found(*arrays)
    fwhm = budget.fwhm
    radii = found.candidate_separation * fwhm
    heights = heights_at(found.residual, radii, found.candidate_position_angle)
    left = np.flatnonzero(~removed.explain(radii, found.candidate_position_angle, heights, fwhm))
    fits = removed.fits
    separations = np.array([*(fit.companion.separation for fit in fits), *radii[left]])
    angles = np.array([*(fit.companion.position_angle for fit in fits), *found.candidate_position_angle[left]])
    rough_contrasts = [_rough_contrast(planets, found, index) for index in left.tolist()]
    contrasts = np.array([*(fit.contrast for fit in fits), *rough_contrasts])
    heights = np.array([*(fit.peak * fit.noise for fit in fits), *heights[left]])
    fit_errors = np.full((3, len(separations)), np.nan)
    for index, fit in enumerate(fits):
        fit_errors[:, index] = np.linalg.norm(list(fit.error_terms(fwhm).values()), axis=0)
    values = budget.measured(separations, angles, contrasts, {"fit": fit_errors})
    values["separation"][len(fits) :] = found.candidate_separation[left]  # without the rounding of two conversions
    values["removed"] = np.arange(len(separations)) < len(fits)
    values["paired"] = paired(separations, angles, heights, fwhm)
    significances = [sigma[..., None] for sigma in removed.significances]
    values["significance"] = np.concatenate([*significances, found.candidate_significance[..., left]], axis=-1)
    variables = {f"candidate_{name}": value for name, value in values.items()}
    if removed.residual_before is not None:
        variables["residual_with_sources"] = removed.residual_before
    return variables
