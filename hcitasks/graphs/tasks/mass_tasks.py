"""These tasks turn a run's contrasts into masses, and its fake planets into the chance of finding a real one."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...imaging.blas import one_thread
from ...imaging.geometry import in_sector, polar_pixels, sector_width
from ...planets import detection
from ...planets.isochrones import STATUSES
from ...planets.star import Population
from ...statistics.limits import ALWAYS, NEVER, best_index, crossing
from ...statistics.noise.model import median_significance
from ...statistics.t_statistic import Measurement
from ...types import Array
from .candidate_tasks import FakePlanets


class RunVariables(NamedTuple):
    """RunVariables are those of a run's results that masses are made from. Only the first two are needed."""

    planet_significance: Array  # (noise, n_components, contrast, separation, angle)
    best_limit: Array  # (noise, sigma, separation)
    residual: Array | None  # (n_components, y, x), planet-free
    throughput: Array | None  # (n_components, contrast, separation)
    candidate_separation: Array | None  # FWHM
    candidate_position_angle: Array | None
    candidate_contrast: Array | None
    candidate_contrast_error: Array | None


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
    (at_age, young, old), _ = population.masses_of(contrasts)
    return {name: at_age, f"{name}_young": young, f"{name}_old": old}


def _valid_fractions(grid: RunGrid, radii: Array, planets: Array, residual: Array | None) -> Array:
    """Return the fraction of the circle at some radii (FWHM) on which a planet could be tested.

    ``planets`` holds the significances (noise, n_components, contrast, separation, angle), and ``residual`` is
    (n_components, y, x).
    """
    sector = grid.measurement.sector
    if residual is None:  # the fake planets that could not be tested then stand for what is masked
        is_tested = ~np.isnan(planets).all(axis=(0, 1, 2))  # (separation, angle)
        tested_fraction = np.mean(is_tested, axis=-1)
        sector_fraction = sector_width(sector) / 360 if sector else 1
        return np.interp(radii, grid.separations, tested_fraction) * sector_fraction
    radius, theta = polar_pixels(residual.shape[-1])
    position_angle = np.degrees(theta) - 90  # theta starts at the x axis, and position angles at north
    is_valid = np.isfinite(residual[0]) & in_sector(position_angle, sector)  # all images have the same mask
    ring = np.rint(radius).astype(int).ravel()  # each pixel's ring, 1 px wide
    n_valid = np.bincount(ring, is_valid.ravel())
    n_pixels = np.maximum(np.bincount(ring), 1)
    return np.interp(radii * grid.measurement.fwhm, np.arange(len(n_valid)), n_valid / n_pixels)


def _limits_by_position(planets: Array, contrasts: Array, sigma: float) -> Array:
    """Return the faintest contrast (separation, angle) that the best number of components finds at each position.

    ``planets`` holds the significances (n_components, contrast, separation, angle). The result is -inf where nothing is
    found, and NaN where nothing was tested.
    """
    cells = np.moveaxis(median_significance(planets), 1, -1)  # (n_components, separation, contrast)
    cell_limit, cell_status = crossing(cells, contrasts, sigma)
    best = best_index(cell_limit, cell_status, axis=0)  # (separation,)
    by_contrast = np.moveaxis(planets, 1, -1)  # (n_components, separation, angle, contrast)
    significance = by_contrast[best, np.arange(len(best))]  # (separation, angle, contrast)
    limit, status = crossing(significance, contrasts, sigma)
    faintest_found = np.where(significance >= sigma, contrasts, -np.inf).max(axis=-1)
    return np.where((status == ALWAYS) | (status == NEVER), faintest_found, limit)


def detection_maps(population: Population, grid: RunGrid, au_per_fwhm: float, variables: RunVariables) -> Array:
    """Return the chance of a detection (model, noise, sigma, mass, semi_major_axis).

    It is a sum over rings around the star: the chance that the planet is seen on a valid part of the ring, times the
    chance that it is brighter than the limit there.
    """
    planets = variables.planet_significance
    rings = detection.Rings.between(grid.separations)
    chances = rings.chances(population.semi_major_axes / au_per_fwhm, population.eccentricity)  # (ring, axis)
    chances *= _valid_fractions(grid, rings.middles, planets, variables.residual)[:, None]
    contrasts = population.contrasts()
    n_noise_models, n_sigmas, _ = variables.best_limit.shape
    shape = (len(contrasts), n_noise_models, n_sigmas, len(population.masses), len(population.semi_major_axes))
    maps = np.empty(shape, np.float32)
    faintest_contrast = grid.contrasts[-1]
    for noise, sigma in np.ndindex(n_noise_models, n_sigmas):
        by_position = _limits_by_position(planets[noise], grid.contrasts, float(grid.sigmas[sigma]))
        limits = detection.Limits(by_position, variables.best_limit[noise, sigma], faintest_contrast)
        maps[:, noise, sigma] = detection.probability(limits, rings, chances, contrasts)
    return maps


def _mass_limits(population: Population, separations_au: Array, limits: Array) -> dict[str, Array]:
    """Return limits (noise, sigma, separation) in mag as Jupiter masses, with the star's and the models' properties.

    ``mass_status`` says if a limit was found in a model's table, lies above or below it, or does not exist. That, and
    the table's lightest and heaviest mass, hold at the star's nominal age. Ages are in Myr.
    """
    star = population.star
    models = population.models.values()
    _, (status_at_age, _, _) = population.masses_of(limits)
    age, young, old = star.ages
    lightest, heaviest = population.mass_ranges()
    return {
        "separation_au": separations_au,
        **masses(population, "mass_limit", limits),
        "mass_status": STATUSES[status_at_age],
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


def masses_with_errors(population: Population, name: str, contrasts: Array, errors: Array) -> dict[str, Array]:
    """Return what `masses` does, with ranges that also hold the ``errors`` in mag, and the status of each mass.

    The changes of the mass's logarithm from the age and from the photometry are added in quadrature.
    """
    (at_age, young, old), (status, _, _) = population.masses_of(contrasts)
    values = {name: at_age, f"{name}_status": STATUSES[status]}
    for ending, by_age, sign in (("young", young, 1), ("old", old, -1)):
        (by_photometry, _, _), _ = population.masses_of(contrasts + sign * errors)
        change = np.hypot(np.log(by_age / at_age), np.log(by_photometry / at_age))
        values[f"{name}_{ending}"] = np.where(errors > 0, at_age * np.exp(-sign * change), by_age)
    return values


def _candidate_contrasts(grid: RunGrid, run: RunVariables) -> Array | None:
    """Return the candidates' contrasts. Where stored results lack them, they are estimated."""
    if run.candidate_contrast is not None:
        return run.candidate_contrast
    separations, angles = run.candidate_separation, run.candidate_position_angle
    if run.residual is None or run.throughput is None or separations is None or angles is None:
        return None
    planets = FakePlanets(grid.contrasts, grid.separations, grid.measurement, grid.stellar_flux)
    positions = zip(separations * grid.measurement.fwhm, angles, strict=True)
    return np.array([planets.contrast_of(*position, run.residual, None, run.throughput) for position in positions])


@one_thread()
def run_limits(population: Population, star_error: float, grid: RunGrid, *arrays: Array) -> dict[str, Array]:
    """Return the variables of the stage `Masses`, from the ``arrays`` that `RunVariables` names.

    ``star_error`` is that of the star's absolute magnitude.
    """
    run = RunVariables(*arrays)
    au_per_fwhm = grid.measurement.fwhm * grid.pixel_scale * population.star.distance
    out = {
        "detection_probability": detection_maps(population, grid, au_per_fwhm, run),
        **_mass_limits(population, grid.separations * au_per_fwhm, run.best_limit),
    }
    contrasts = _candidate_contrasts(grid, run)
    if contrasts is None or run.candidate_separation is None:
        return out
    contrast_errors = np.zeros_like(contrasts) if run.candidate_contrast_error is None else run.candidate_contrast_error
    errors = np.hypot(np.nan_to_num(contrast_errors), star_error)  # a candidate that was not fitted has none
    out |= {"candidate_separation_au": run.candidate_separation * au_per_fwhm, "candidate_contrast": contrasts}
    return out | masses_with_errors(population, "candidate_mass", contrasts, errors)
