"""These tasks turn a run's contrasts into masses, and its fake planets into the chance of finding a real one."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...imaging.blas import one_thread
from ...imaging.geometry import in_sector, locate, polar_pixels, sector_width
from ...imaging.injection import flux_ratio
from ...planets import detection
from ...planets.isochrones import STATUSES
from ...planets.star import Population
from ...statistics.limits import ALWAYS, NEVER, best_index, crossing
from ...statistics.noise.model import median_significance
from ...statistics.photometry import flux_at
from ...statistics.t_statistic import Measurement
from ...types import Array


class RunVariables(NamedTuple):
    """RunVariables are those of a run's results that masses are made from. Only the first two are needed."""

    planet_significance: Array  # (noise, n_components, contrast, separation, angle)
    best_limit: Array  # (noise, sigma, separation)
    residual: Array | None  # (n_components, y, x), planet-free
    throughput: Array | None  # (n_components, contrast, separation)
    candidate_separation: Array | None  # FWHM
    candidate_position_angle: Array | None


@dataclass(frozen=True, kw_only=True)
class RunGrid:
    """A RunGrid holds the labels of a run's grid of fake planets, and how they were measured."""

    sigmas: Array
    contrasts: Array
    separations: Array  # FWHM
    measurement: Measurement
    pixel_scale: float  # arcsec
    stellar_flux: float  # in one aperture


def masses(population: Population, name: str, contrasts: Array) -> dict[str, Array]:
    """Return some contrasts as masses (model, ...) under ``name``, and those at the two ends of the age's range."""
    return dict(zip((name, f"{name}_young", f"{name}_old"), population.masses_of(contrasts)[0], strict=True))


def _valid_shares(grid: RunGrid, radii: Array, planets: Array, residual: Array | None) -> Array:
    """Return the share of the circle at some radii (FWHM) on which a planet could be tested."""
    sector = grid.measurement.sector
    if residual is None:  # the fake planets that could not be tested then stand for what is masked
        tested = np.mean(~np.isnan(planets).all(axis=(0, 1, 2)), axis=-1)
        return np.interp(radii, grid.separations, tested) * (sector_width(sector) / 360 if sector else 1)
    radius, theta = polar_pixels(residual.shape[-1])
    ring = np.rint(radius).astype(int).ravel()
    valid = np.bincount(ring, (np.isfinite(residual[0]) & in_sector(np.degrees(theta) - 90, sector)).ravel())
    return np.interp(radii * grid.measurement.fwhm, np.arange(len(valid)), valid / np.maximum(np.bincount(ring), 1))


def _limits_by_position(planets: Array, contrasts: Array, sigma: float) -> Array:
    """Return the faintest contrast (separation, angle) that the best number of components finds at each position.

    ``planets`` holds the significances (n_components, contrast, separation, angle). The result is -inf where nothing is
    found, and NaN where nothing was tested.
    """
    significance = np.moveaxis(planets, 1, -1)
    cells = np.moveaxis(median_significance(planets), 1, -1)
    best = best_index(*crossing(cells, contrasts, sigma), axis=0)
    significance = significance[best, np.arange(len(best))]
    limit, status = crossing(significance, contrasts, sigma)
    faintest_found = np.where(significance >= sigma, contrasts, -np.inf).max(axis=-1)
    return np.where((status == ALWAYS) | (status == NEVER), faintest_found, limit)


def detection_maps(population: Population, grid: RunGrid, au_per_fwhm: float, variables: RunVariables) -> Array:
    """Return the chance of a detection (model, noise, sigma, mass, axis)."""
    planets, best = variables.planet_significance, variables.best_limit
    rings = detection.Rings.between(grid.separations)
    chances = rings.chances(population.semi_major_axes / au_per_fwhm, population.eccentricity)
    chances *= _valid_shares(grid, rings.middles, planets, variables.residual)[:, None]
    contrasts = population.contrasts()
    maps = np.empty((len(contrasts), *best.shape[:2], len(population.masses), chances.shape[1]), np.float32)
    for noise, sigma in np.ndindex(best.shape[:2]):
        by_position = _limits_by_position(planets[noise], grid.contrasts, float(grid.sigmas[sigma]))
        limits = detection.Limits(by_position, best[noise, sigma], grid.contrasts[-1])
        maps[:, noise, sigma] = detection.probability(limits, rings, chances, contrasts)
    return maps


def _mass_limits(population: Population, separations_au: Array, limits: Array) -> dict[str, Array]:
    """Return limits (noise, sigma, separation) as masses, with what is known of the star and the models."""
    star, models = population.star, population.models.values()
    age, young, old = star.ages
    lightest, heaviest = population.mass_ranges()
    return {
        "separation_au": separations_au,
        **masses(population, "mass_limit", limits),
        "mass_status": STATUSES[population.masses_of(limits)[1][0]],
        "model_band": np.array([model.band for model in models]),
        "model_digest": np.array([model.digest for model in models]),
        "model_lightest": lightest,
        "model_heaviest": heaviest,
        "star_distance": np.array(star.distance),
        "star_magnitude": np.array(star.magnitude),
        "star_age": np.array(age),
        "star_age_young": np.array(young),
        "star_age_old": np.array(old),
    }


def curve_limits(population: Population, arcsec: Array, contrasts: Array) -> dict[str, Array]:
    """Return the variables of the stage `Masses` for a contrast curve, as those of one noise model and threshold."""
    separations_au = arcsec * population.star.distance
    rings = detection.Rings.between(separations_au)
    chances = rings.chances(population.semi_major_axes, population.eccentricity)
    limits = detection.Limits(contrasts[:, None], contrasts, contrasts.max())
    maps = detection.probability(limits, rings, chances, population.contrasts())
    return {
        "detection_probability": maps[:, None, None].astype(np.float32),
        **_mass_limits(population, separations_au, contrasts[None, None]),
    }


def _contrast(grid: RunGrid, residual: Array, throughput: Array, separation: float, position_angle: float) -> float:
    """Return the contrast of a fake planet that leaves as much flux as a source, or NaN if none that was tried does.

    It takes the fewest components, which absorb a bright source least.
    """
    if not grid.separations[0] - 0.5 <= separation <= grid.separations[-1] + 0.5:
        return np.nan
    place = locate(residual.shape[-1], separation * grid.measurement.fwhm, position_angle)
    flux = flux_at(residual[:1], place, grid.measurement.radius)[0] / grid.stellar_flux
    kept = np.array([np.interp(separation, grid.separations, row) for row in throughput[0]])
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(crossing(np.log(kept * flux_ratio(grid.contrasts) / flux), grid.contrasts, 0)[0])


@one_thread()
def run_limits(population: Population, grid: RunGrid, *arrays: Array) -> dict[str, Array]:
    """Return the variables of the stage `Masses`, from the ``arrays`` that `RunVariables` names."""
    run = RunVariables(*arrays)
    au_per_fwhm = grid.measurement.fwhm * grid.pixel_scale * population.star.distance
    out = {
        "detection_probability": detection_maps(population, grid, au_per_fwhm, run),
        **_mass_limits(population, grid.separations * au_per_fwhm, run.best_limit),
    }
    separations, angles = run.candidate_separation, run.candidate_position_angle
    if run.residual is None or run.throughput is None or separations is None or angles is None:
        return out
    positions = zip(separations, angles, strict=True)
    contrasts = np.array([_contrast(grid, run.residual, run.throughput, *position) for position in positions])
    out |= {"candidate_separation_au": separations * au_per_fwhm, "candidate_contrast": contrasts}
    return out | masses(population, "candidate_mass", contrasts)
