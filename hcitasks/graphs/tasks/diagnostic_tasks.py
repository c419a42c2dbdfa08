"""These tasks look at the planet-free residual: they test a source, search for candidates, and diagnose the noise.

A ``residual`` is (n_components, y, x), and `Statistics` holds the run's `Measurement` and its noise models. A test
compares a source with ``n`` noise apertures on its ring, and gives the statistic T. It is repeated for each
"placement", which is one rotation of that ring. FPF is the false-positive fraction.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...imaging.blas import one_thread
from ...imaging.geometry import in_sector, polar_pixels, sky_position
from ...imaging.psf import radial_profile
from ...statistics import correlation, maps, normality
from ...statistics.analysis import Statistics, placement_significance
from ...statistics.calibration import Calibration
from ...statistics.candidates import Candidate, find_candidates
from ...statistics.limits import median_deviation, quantile
from ...statistics.noise import noise_model
from ...statistics.noise.model import log_fpf, median_significance
from ...statistics.ridges import ring_noise
from ...statistics.t_statistic import ring, source_test
from ...types import Array, Noise, Point

_QQ_POINTS = 60  # the most that are kept of a Q-Q plot: enough to draw it, and few enough to keep the results small

#: The variables of the residuals that `search` takes.
SEARCHED = ("residual", "frame_scatter", "plain_residual")


def detection(
    residual: Array, separation: float, position_angle: float, statistics: Statistics, calibration: Calibration | None
) -> dict[str, Array]:
    """Test a source at (px, degrees) under each noise model, and return the variables of `variables.DETECTION`.

    ``calibration`` is needed only for the measured noise.
    """
    measurement = statistics.measurement
    test = source_test(residual, separation, position_angle, measurement)
    assumed = placement_significance(test.t, test.n, statistics.assumed)  # (noise, n_components, placement)
    # `calibrated` takes a last axis of sources.
    sigma = statistics.calibrated(assumed[..., None], [separation / measurement.fwhm], calibration).squeeze(-1)
    by_placement = {"t": np.broadcast_to(test.t, sigma.shape), "fpf": np.exp(log_fpf(sigma)), "significance": sigma}
    variables = {"placement_t": test.t, "placement_significance": sigma}
    for name, values in by_placement.items():
        variables[name] = median_significance(values) if name == "significance" else quantile(values)
        variables[f"{name}_mad"] = median_deviation(values)
        variables[f"{name}_min"] = quantile(values, 0)
        variables[f"{name}_max"] = quantile(values, 1)
    star_dx, star_dy = measurement.off_middle
    radius, angle = sky_position(residual.shape[-1], test.x - star_dx, test.y - star_dy)
    return variables | {
        "n_noise": quantile(test.n.astype(float)),
        "fitted_separation": radius / measurement.fwhm,
        "fitted_position_angle": angle,
    }


def _candidate_significance(
    candidate: Candidate, others: Sequence[Point], residual: Array, statistics: Statistics
) -> Array:
    """Return a candidate's significance (noise, n_components), with the ``others`` left out of its noise ring.

    A candidate that the standard test misses keeps at least the significance that it was found with.
    """
    separation, angle = sky_position(residual.shape[-1], *candidate.position)
    test = source_test(residual, float(separation), float(angle), statistics.measurement, others)
    sigma = median_significance(placement_significance(test.t, test.n, statistics.assumed))
    if candidate.further_test is None:
        return sigma
    t, n = candidate.further_test
    found_with = placement_significance(np.array([t]), np.array([n]), statistics.assumed)
    return np.fmax(sigma, found_with)


def _candidates(
    statistics: Statistics, model: Noise, threshold: float, residual: Array, significance: Array, plain: Array
) -> dict[str, Array]:
    """Test the peaks of a map of ``significance``, and return the variables of those that are sources."""
    measurement = statistics.measurement
    found, untested = find_candidates(residual, significance, plain, measurement, noise_model(model), threshold)
    positions = [candidate.position for candidate in found]
    x, y = np.reshape(positions, (-1, 2)).T
    radii, angles = sky_position(residual.shape[-1], x, y)
    sigmas = np.empty((len(statistics.noise), len(residual), len(found)))
    for i, candidate in enumerate(found):
        others = positions[:i] + positions[i + 1 :]
        sigmas[..., i] = _candidate_significance(candidate, others, residual, statistics)
    return {
        "candidate_separation": radii / measurement.fwhm,
        "candidate_position_angle": angles,
        "candidate_significance": sigmas,
        "untested_significance": untested,
    }


@one_thread()
def search(
    statistics: Statistics, model: Noise, threshold: float, residual: Array, scatter: Array | None, plain: Array | None
) -> dict[str, Array]:
    """Return the significance and STIM maps, and the sources that reach ``threshold`` sigma in any residual.

    ``model`` is the noise that the search assumes. The sources found are then tested under every noise model.
    ``scatter`` is the standard deviation of the derotated frames, and the STIM map is the residual over it.
    ``plain`` is a residual (y, x) made without PCA.
    """
    measurement = statistics.measurement
    # Another tool's image comes alone, and the first stores have no plain residual.
    blank = np.full(residual.shape[1:], np.nan, np.float32)
    scatter = blank if scatter is None else scatter
    plain = blank if plain is None else plain
    t, n = maps.t_map(residual, measurement)
    significance = noise_model(model).significance(t, n)
    del t, n  # they are as large as the residual
    return {
        "significance_map": significance.astype(np.float32),
        "stim_map": residual / np.where(scatter > 0, scatter, np.nan),
        **_candidates(statistics, model, threshold, residual, significance, plain),
    }


@one_thread()
def quick_search(statistics: Statistics, residual: Array, plain: Array) -> dict[str, Array]:
    """List the sources at 5 sigma under Gaussian noise as `search` does, but without its maps.

    The peaks to test come from each pixel's height over its ring's noise, which is ten times quicker in a wide field.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        heights = np.array([image / ring_noise(image) for image in residual])
    radius, theta = polar_pixels(residual.shape[-1])
    is_in_sector = in_sector(np.degrees(theta) - 90, statistics.measurement.sector)
    heights[:, ~is_in_sector | (radius < statistics.measurement.fwhm / 2)] = np.nan
    return _candidates(statistics, "gaussian", 5.0, residual, heights, plain)


def _plotted_ranks(n_values: int) -> Array:
    """Return up to `_QQ_POINTS` ranks among sorted values, evenly spaced in log odds.

    So every extreme value is kept, since the tails are what matters, and the middle is thinned.
    """
    log_odds = np.linspace(-1, 1, _QQ_POINTS) * np.log(2 * n_values)
    fractions = 1 / (1 + np.exp(-log_odds))
    return np.unique((fractions * n_values).astype(int).clip(0, n_values - 1))


def _quantile_plots(statistics: Statistics, separations: Array, residual: Array) -> dict[str, Array]:
    """Return Q-Q plots, against each noise model, of the pixels in an annulus one FWHM wide at each separation (px)."""
    measurement = statistics.measurement
    radius, theta = polar_pixels(residual.shape[-1])
    is_usable = np.isfinite(residual).all(axis=0) & in_sector(np.degrees(theta) - 90, measurement.sector)
    shape = (len(statistics.noise), len(residual), len(separations))
    qq_model = np.full((*shape, _QQ_POINTS), np.nan)
    qq_observed = np.full((len(residual), len(separations), _QQ_POINTS), np.nan)
    r_squared = np.full(shape, np.nan)
    for annulus, separation in enumerate(separations):
        is_in_annulus = is_usable & (np.abs(radius - separation) <= measurement.fwhm / 2)
        n_pixels = int(is_in_annulus.sum())
        if n_pixels < 3:  # two points always lie on a line
            continue
        ranks = _plotted_ranks(n_pixels)
        for image, pixels in enumerate(residual[:, is_in_annulus]):
            for row, noise in enumerate(statistics.assumed):
                expected, observed, fit = normality.quantile_pairs(pixels, noise_model(noise))
                qq_model[row, image, annulus, : len(ranks)] = expected[ranks]
                qq_observed[image, annulus, : len(ranks)] = observed[ranks]
                r_squared[row, image, annulus] = fit
    if statistics.measured is not None:  # it describes the tail of tests, and says nothing of pixels
        qq_model[statistics.measured] = np.nan
        r_squared[statistics.measured] = np.nan
    return {"qq_model": qq_model, "qq_observed": qq_observed, "qq_r_squared": r_squared}


def _shapiro(statistics: Statistics, separations: Array, residual: Array) -> dict[str, Array]:
    """Return Shapiro-Wilk tests of each ring's pixels one FWHM apart, and their power against Laplace noise.

    The rings lie at ``separations`` in px. Each p-value and sample size is the median over placements.
    """
    measurement = replace(statistics.measurement, photometry="pixel")
    p_values = []
    sizes = []
    for separation in separations.tolist():
        noise_ring = ring(residual.shape[-1], separation, measurement)
        values = noise_ring.values(residual)  # (n_components, placement, aperture)
        is_valid = ~np.isnan(values.sum(axis=0))
        by_placement = [normality.shapiro_wilk(values[:, i, kept]) for i, kept in enumerate(is_valid)]
        p_values.append(quantile(np.array(by_placement).T))
        sizes.append(int(np.median(is_valid.sum(axis=1))))
    power = np.array([normality.shapiro_power(n) for n in sizes])
    return {"shapiro_p": np.array(p_values).T, "shapiro_n": np.array(sizes), "shapiro_power": power}


@one_thread()
def diagnose(statistics: Statistics, separations: Array, psf: Array, residual: Array, sums: Array) -> dict[str, Array]:
    """Return the Q-Q plots, Shapiro-Wilk tests and noise correlations of the annuli at ``separations`` in px.

    ``sums`` are the correlation sums of `correlation.frame_statistics`, whose last axis is the lag in px. The ``psf``'s
    profile is given at the same lags, for comparison.
    """
    fwhm = statistics.measurement.fwhm
    by_annulus = [correlation.annulus_profile(sums, separation, fwhm) for separation in separations]
    profiles = np.stack(by_annulus, axis=1).astype(float)  # (n_components, separation, lag)
    psf_profile = radial_profile(psf, np.arange(sums.shape[-1]))
    return {
        **_quantile_plots(statistics, separations, residual),
        **_shapiro(statistics, separations, residual),
        "correlation": profiles,
        "correlation_width": np.apply_along_axis(correlation.full_width, -1, profiles) / fwhm,
        "psf_profile": psf_profile / psf_profile[0],
    }
