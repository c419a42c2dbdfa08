"""These tasks turn a run's contrasts into masses, and its fake planets into the chance of finding a real one."""

from dataclasses import dataclass

import numpy as np

from ...imaging.blas import one_thread
from ...imaging.geometry import in_sector, locate, polar_pixels, sector_width
from ...imaging.injection import flux_ratio
from ...planets import detection
from ...planets.isochrones import STATUSES
from ...planets.star import Population
from ...statistics.limits import ALWAYS, NEVER, crossing
from ...statistics.photometry import flux_at
from ...statistics.t_statistic import Measurement
from ...types import Array

#: The variables of the results that `planet_limits` takes. Only the first three are needed.
READ = (
    *("planet_significance", "best_limit", "best_n_components"),
    *("residual", "throughput", "candidate_separation", "candidate_position_angle"),
)


@dataclass(frozen=True)
class Tried:
    """Tried holds the labels of a run's grid, and how it was measured."""

    sigmas: Array
    counts: Array
    contrasts: Array
    separations: Array  # FWHM
    measurement: Measurement
    pixel_scale: float
    stellar_flux: float


def masses(population: Population, name: str, contrasts: Array) -> dict[str, Array]:
    """Return some contrasts as masses (model, ...) under ``name``, and those at the two ends of the age's range."""
    return dict(zip((name, f"{name}_young", f"{name}_old"), population.masses_of(contrasts)[0], strict=True))


def _valid_shares(tried: Tried, radii: Array, planets: Array, residual: Array | None) -> Array:
    """Return the share of the circle at some radii (FWHM) on which a planet could be tested."""
    sector = tried.measurement.sector
    if residual is None:  # the fake planets that could not be tested then stand for what is masked
        tested = np.mean(~np.isnan(planets).all(axis=(0, 1, 2)), axis=-1)
        return np.interp(radii, tried.separations, tested) * (sector_width(sector) / 360 if sector else 1)
    radius, theta = polar_pixels(residual.shape[-1])
    ring = np.rint(radius).astype(int).ravel()
    valid = np.bincount(ring, (np.isfinite(residual[0]) & in_sector(np.degrees(theta) - 90, sector)).ravel())
    return np.interp(radii * tried.measurement.fwhm, np.arange(len(valid)), valid / np.maximum(np.bincount(ring), 1))


def _limits_by_position(planets: Array, contrasts: Array, sigma: float) -> Array:
    """Return the faintest contrast that is found at each position, as `detection.Limits` holds it.

    ``planets`` holds the significances (n_components, contrast, separation, angle), and the result lacks the contrast.
    """
    significance = np.moveaxis(planets, 1, -1)
    limit, status = crossing(significance, contrasts, sigma)
    faintest_found = np.where(significance >= sigma, contrasts, -np.inf).max(axis=-1)
    return np.where((status == ALWAYS) | (status == NEVER), faintest_found, limit)


def _best_index(limits: Array, counts: Array, best_counts: Array) -> Array:
    """Return the index of each separation's best number of components, from `_limits_by_position`.

    Where none has a limit, it is the one that finds planets at most angles, and of those the deepest.
    """
    is_found = np.isfinite(limits)
    depth = np.where(is_found, limits, 0).sum(axis=-1)
    most_found = np.lexsort((depth, is_found.sum(axis=-1)), axis=0)[-1]
    is_best = counts[:, None] == best_counts
    return np.where(is_best.any(axis=0), is_best.argmax(axis=0), most_found)


def _maps(
    population: Population, tried: Tried, au: float, planets: Array, best: Array, counts: Array, residual: Array | None
) -> Array:
    """Return the chance of a detection (model, noise, sigma, mass, axis). ``au`` is the length of one FWHM."""
    rings = detection.Rings.between(tried.separations)
    chances = rings.chances(population.semi_major_axes / au, population.eccentricity)
    chances *= _valid_shares(tried, rings.middles, planets, residual)[:, None]
    contrasts = population.contrasts()
    out = np.empty((len(contrasts), *best.shape[:2], contrasts.shape[2], chances.shape[1]), np.float32)
    for noise, sigma in np.ndindex(best.shape[:2]):
        by_position = _limits_by_position(planets[noise], tried.contrasts, float(tried.sigmas[sigma]))
        index = _best_index(by_position, tried.counts, counts[noise, sigma])
        limits = detection.Limits(by_position[index, np.arange(len(index))], best[noise, sigma], tried.contrasts[-1])
        out[:, noise, sigma] = detection.probability(limits, rings, chances, contrasts)
    return out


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


def _contrast(tried: Tried, residual: Array, throughput: Array, separation: float, position_angle: float) -> float:
    """Return the contrast of a fake planet that leaves as much flux as a source, or NaN if none that was tried does.

    It takes the fewest components, which absorb a bright source least.
    """
    if not tried.separations[0] - 0.5 <= separation <= tried.separations[-1] + 0.5:
        return np.nan
    place = locate(residual.shape[-1], separation * tried.measurement.fwhm, position_angle)
    flux = flux_at(residual[:1], place, tried.measurement.radius)[0] / tried.stellar_flux
    kept = np.array([np.interp(separation, tried.separations, row) for row in throughput[0]])
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(crossing(np.log(kept * flux_ratio(tried.contrasts) / flux), tried.contrasts, 0)[0])


@one_thread()
def planet_limits(
    population: Population,
    tried: Tried,
    planets: Array,
    best: Array,
    counts: Array,
    residual: Array | None,
    throughput: Array | None,
    separations: Array | None,
    position_angles: Array | None,
) -> dict[str, Array]:
    """Return the variables of the stage `Masses`, from those of `READ`."""
    au = tried.measurement.fwhm * tried.pixel_scale * population.star.distance
    out = {
        "detection_probability": _maps(population, tried, au, planets, best, counts, residual),
        **_mass_limits(population, tried.separations * au, best),
    }
    if residual is None or throughput is None or separations is None or position_angles is None:
        return out
    places = zip(separations, position_angles, strict=True)
    contrasts = np.array([_contrast(tried, residual, throughput, *place) for place in places])
    own = {"candidate_separation_au": separations * au, "candidate_contrast": contrasts}
    return out | own | masses(population, "candidate_mass", contrasts)
