"""These tasks look at the planet-free residual: they test a source, search for candidates, and diagnose the noise."""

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
from ...statistics.t_statistic import ring, source_test
from ...types import Array, Noise, Point

_QQ_POINTS = 60  # the most that are kept of a Q-Q plot: enough to draw it, and few enough to keep the results small

#: The variables of the residuals that `search` takes.
SEARCHED = ("residual", "frame_scatter", "plain_residual")


def detection(
    residual: Array, separation: float, position_angle: float, statistics: Statistics, calibration: Calibration | None
) -> dict[str, Array]:
    """Test a source at (px, degrees) with each count and noise model, and return `variables.DETECTION`."""
    measurement = statistics.measurement
    test = source_test(residual, separation, position_angle, measurement)
    sigma = placement_significance(test.t, test.n, statistics.assumed)
    sigma = statistics.calibrated(sigma[..., None], [separation / measurement.fwhm], calibration)[..., 0]
    out = {"placement_t": test.t, "placement_significance": sigma}
    for name, values in (
        ("t", np.broadcast_to(test.t, sigma.shape)),
        ("fpf", np.exp(log_fpf(sigma))),
        ("significance", sigma),
    ):
        out[name] = median_significance(values) if name == "significance" else quantile(values)
        out |= {
            f"{name}_mad": median_deviation(values),
            f"{name}_min": quantile(values, 0),
            f"{name}_max": quantile(values, 1),
        }
    radius, angle = sky_position(
        residual.shape[-1], test.x - measurement.off_middle[0], test.y - measurement.off_middle[1]
    )
    return out | {
        "n_noise": quantile(test.n.astype(float)),
        "fitted_separation": radius / measurement.fwhm,
        "fitted_position_angle": angle,
    }


def _candidate_significance(
    candidate: Candidate, others: Sequence[Point], residual: Array, statistics: Statistics
) -> Array:
    """Return a candidate's significance (noise, count), with the ``others`` left out of its noise ring.

    A candidate that the usual test misses keeps at least the significance that it was found with.
    """
    separation, angle = sky_position(residual.shape[-1], *candidate.place)
    test = source_test(residual, float(separation), float(angle), statistics.measurement, others)
    sigma = median_significance(placement_significance(test.t, test.n, statistics.assumed))
    if candidate.hidden:
        t, n = (np.array([value]) for value in candidate.hidden)
        return np.fmax(sigma, placement_significance(t, n, statistics.assumed))
    return sigma


@one_thread()
def search(
    statistics: Statistics, model: Noise, threshold: float, residual: Array, scatter: Array | None, plain: Array | None
) -> dict[str, Array]:
    """Return the significance and STIM maps, and the sources that reach ``threshold`` sigma with any count.

    ``model`` is the noise that the search assumes. The sources found are then tested under every noise model.
    """
    measurement = statistics.measurement
    # Another tool's image comes alone, and the first stores have no plain residual.
    blank = np.full(residual.shape[1:], np.nan, np.float32)
    scatter, plain = (blank if image is None else image for image in (scatter, plain))
    significance = noise_model(model).significance(*maps.t_map(residual, measurement))
    found, untested = find_candidates(residual, significance, plain, measurement, noise_model(model), threshold)
    places = [candidate.place for candidate in found]
    radii, angles = sky_position(residual.shape[-1], *np.reshape(places, (-1, 2)).T)
    sigmas = np.empty((len(statistics.noise), len(residual), len(found)))
    for i, candidate in enumerate(found):
        sigmas[..., i] = _candidate_significance(candidate, places[:i] + places[i + 1 :], residual, statistics)
    return {
        "significance_map": significance.astype(np.float32),
        "stim_map": residual / np.where(scatter > 0, scatter, np.nan),
        "candidate_separation": radii / measurement.fwhm,
        "candidate_position_angle": angles,
        "candidate_significance": sigmas,
        "untested_significance": untested,
    }


def _quantile_plots(statistics: Statistics, separations: Array, residual: Array) -> dict[str, Array]:
    """Return Q-Q plots, against each noise model, of the pixels in an annulus one FWHM wide at each separation."""
    radius, theta = polar_pixels(residual.shape[-1])
    usable = np.isfinite(residual).all(axis=0) & in_sector(np.degrees(theta) - 90, statistics.measurement.sector)
    shape = (len(statistics.noise), len(residual), len(separations))
    model = np.full((*shape, _QQ_POINTS), np.nan)
    seen = np.full((*shape[1:], _QQ_POINTS), np.nan)
    fit = np.full(shape, np.nan)
    for s, separation in enumerate(separations):
        values = residual[:, usable & (np.abs(radius - separation) <= statistics.measurement.fwhm / 2)]
        if values.shape[1] < 3:
            continue
        # Every extreme value is kept, since the tails are what matters, and the middle is thinned.
        spacing = 1 / (1 + np.exp(-np.linspace(-1, 1, _QQ_POINTS) * np.log(2 * values.shape[1])))
        ranks = np.unique((spacing * values.shape[1]).astype(int).clip(0, values.shape[1] - 1))
        for m, k in np.ndindex(*shape[:2]):
            ideal, observed, fit[m, k, s] = normality.quantile_pairs(values[k], noise_model(statistics.assumed[m]))
            model[m, k, s, : len(ranks)], seen[k, s, : len(ranks)] = ideal[ranks], observed[ranks]
    if statistics.measured is not None:  # it is a tail of tests, and says nothing of pixels
        model[statistics.measured] = fit[statistics.measured] = np.nan
    return {"qq_model": model, "qq_observed": seen, "qq_r_squared": fit}


def _shapiro(statistics: Statistics, separations: Array, residual: Array) -> dict[str, Array]:
    """Return Shapiro-Wilk tests of each ring's pixels one FWHM apart, and their power against Laplace noise."""
    p, sizes = [], []
    for separation in separations.tolist():
        values = ring(residual.shape[-1], separation, replace(statistics.measurement, photometry="pixel")).values(
            residual
        )
        valid = ~np.isnan(values.sum(axis=0))
        p.append(quantile(np.array([normality.shapiro_wilk(values[:, j, kept]) for j, kept in enumerate(valid)]).T))
        sizes.append(int(np.median(valid.sum(axis=1))))
    power = np.array([normality.shapiro_power(n) for n in sizes])
    return {"shapiro_p": np.array(p).T, "shapiro_n": np.array(sizes), "shapiro_power": power}


@one_thread()
def diagnose(statistics: Statistics, separations: Array, psf: Array, residual: Array, sums: Array) -> dict[str, Array]:
    """Return the Q-Q plots, Shapiro-Wilk tests and noise correlations of the annuli at ``separations`` in px."""
    fwhm = statistics.measurement.fwhm
    profiles = np.stack([correlation.annulus_profile(sums, r, fwhm) for r in separations], axis=1).astype(float)
    profile = radial_profile(psf, np.arange(sums.shape[-1]))
    return {
        **_quantile_plots(statistics, separations, residual),
        **_shapiro(statistics, separations, residual),
        "correlation": profiles,
        "correlation_width": np.apply_along_axis(correlation.full_width, -1, profiles) / fwhm,
        "psf_profile": profile / profile[0],
    }
