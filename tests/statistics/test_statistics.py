import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from photutils.aperture import CircularAperture
from scipy import ndimage, optimize, stats

from hcitasks.imaging import geometry
from hcitasks.statistics import centroid, limits, maps, photometry
from hcitasks.statistics.noise import noise_model
from hcitasks.statistics.noise.model import median_significance
from hcitasks.statistics.t_statistic import Measurement, source_test


def blob(x, y, fwhm=4.0, side=41):
    rows, columns = np.indices((side, side))
    return np.exp2(-4 * ((columns - x) ** 2 + (rows - y) ** 2) / fwhm**2)


def speckles(n_images, seed=0):
    """Gaussian noise that is correlated like a PSF with a FWHM of 4 px, at unit variance."""
    images = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=(n_images, 41, 41)), 1.2, axes=(1, 2), mode="wrap"
    )
    return images / images.std()


@pytest.mark.parametrize("kind", ["pixel", "aperture"])
def test_t_is_the_two_sample_test_on_photutils_apertures(kind):
    source = geometry.locate(41, 11, 70)
    image = speckles(1)[0] + 5 * blob(*source)
    measurement = Measurement(4.0, kind, "fixed", rotations=3)
    test = source_test(image[None], 11, 70, measurement)

    def flux(position):
        return np.sum(
            CircularAperture(position, measurement.radius).to_mask(method="exact").to_image(image.shape) * image
        )

    for rotation in range(3):
        theta = 2 * np.pi * (np.arange(17) + rotation / 3) / 17
        apertures = 20 + 11 * np.array([np.cos(theta), np.sin(theta)]).T
        noise = [flux(aperture) for aperture in apertures if np.hypot(*(aperture - source)) >= 5]
        expected = (flux(source) - np.mean(noise)) / stats.tstd(noise) / np.sqrt(1 + 1 / len(noise))
        assert test.t[0, rotation] == pytest.approx(expected)
        assert test.n[0, rotation] == len(noise)


@given(st.floats(-1, 1), st.floats(-1, 1), st.integers(0, 50))
def test_the_fit_is_scipys_bounded_least_squares(dx, dy, seed):
    image = 8 * blob(20.2 + dx, 27.7 + dy, 3.3) + speckles(1, seed)[0]
    near = blob(20.2, 27.7) >= 2.0**-4

    def misfit(p):
        return (p[3] * blob(20.2 + p[0], 27.7 + p[1], p[2]) - image)[near]

    bounds = ([-0.5, -0.5, 1, 0], [0.5, 0.5, 80, np.inf])
    expected = optimize.least_squares(misfit, [0, 0, 4, 8], bounds=bounds, xtol=1e-12, ftol=1e-12).x[:2]
    assert centroid.fitted_offsets(image[None], (20.2, 27.7), 4.0, 0.5)[0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("radius", [0.5, 2.0])
def test_the_peak_is_at_least_as_high_as_a_fine_search_finds(radius):
    images, steps = speckles(6), np.linspace(-0.5, 0.5, 41)
    x, y = np.add((20.3, 11.6), centroid.peak_offsets(images, (20.3, 11.6), radius, 0.5)).T
    dx, dy = (mesh.reshape(1, -1) for mesh in np.meshgrid(steps, steps))
    assert np.abs(x - 20.3).max() <= 0.5 + 1e-9
    assert (
        photometry.fluxes(images, x, y, radius)
        >= photometry.fluxes(images, 20.3 + dx, 11.6 + dy, radius).max(axis=1) - 1e-3
    ).all()


def round_the_ring(images, signal, rotations=20):
    """The tests of eight positions in each image."""
    measurement = Measurement(4.0, signal=signal, rotations=rotations)
    return [source_test(images, 14, angle, measurement) for angle in range(5, 360, 45)]


def false_alarm_ratio(tests, noise, sigma):
    """The number of tests that reach ``sigma``, over the number that the noise model predicts."""
    significances = [median_significance(noise_model(noise).significance(test.t, test.n)) for test in tests]
    return np.mean(np.array(significances) >= sigma) / stats.norm.sf(sigma)


@pytest.mark.parametrize(("rotations", "tolerance"), [(1, 0.15), (20, 0.2)])
def test_false_alarms_at_a_fixed_position_are_as_predicted(rotations, tolerance):
    tests = round_the_ring(speckles(2500), "fixed", rotations)
    assert false_alarm_ratio(tests, "gaussian", 2) == pytest.approx(1, abs=tolerance)


@pytest.mark.parametrize("n_images", [400, pytest.param(2500, marks=pytest.mark.slow)])
def test_searching_inflates_false_alarms(n_images):
    images = speckles(n_images)
    fixed, fit, peak = (
        false_alarm_ratio(round_the_ring(images, signal), "gaussian", 2) for signal in ("fixed", "fit", "peak")
    )
    assert fixed * 1.1 < fit < peak < 2.5


def test_laplace_noise_fools_the_t_test_and_not_its_own():
    cells = np.random.default_rng(0).laplace(size=(6000, 14, 14)).astype(np.float32)
    images = cells.repeat(3, axis=1).repeat(3, axis=2)[:, :41, :41]  # independent at the ring's spacing
    tests = round_the_ring(images, "fixed")
    assert false_alarm_ratio(tests, "gaussian", 3) > 3
    assert false_alarm_ratio(tests, "laplace", 3) < 1.4


@pytest.mark.parametrize(
    ("values", "limit", "status"),
    [
        ([9, 7, 3, 1], 6.5, "found"),
        ([3, 6, 4, 1], 6.5, "found"),
        ([6, 2, 7, 3], 7.5, "found"),
        ([4, 4.9, 2, 1], np.nan, "never_detected"),
        ([9, 4, 6, 5], np.nan, "always_detected"),
        ([np.nan] * 4, np.nan, "undefined"),
    ],
)
def test_crossing(values, limit, status):
    found, code = limits.crossing(np.array(values, float), np.array([5.0, 6, 7, 8]), 5.0)
    assert (found, limits.STATUSES[code]) == (pytest.approx(limit, nan_ok=True), status)


def test_the_best_limit_is_unknown_if_any_number_of_components_is_beyond_the_grid():
    status = np.array(
        [[limits.FOUND, limits.FOUND], [limits.FOUND, limits.NEVER], [limits.FOUND, limits.ALWAYS], [limits.NEVER] * 2]
    )
    best, n_components = limits.best_limit(
        np.array([[7, 8], [7, np.nan], [7, np.nan], [np.nan] * 2]), status, np.array([5, 10])
    )
    np.testing.assert_array_equal([best, n_components], [[8, 7, np.nan, np.nan], [10, 5, np.nan, np.nan]])


@pytest.mark.parametrize("share", [0.5, 0.9])
def test_share_limits_are_unbiased_and_their_intervals_cover(share):
    planets = np.random.default_rng(0).normal(size=(3000, 60))
    estimate, bright, faint = limits.share_limits(planets, np.full(planets.shape, limits.FOUND), share)
    assert stats.norm.sf(estimate).mean() == pytest.approx(share, abs=0.005)
    assert 0.94 < np.mean((bright <= stats.norm.isf(share)) & (stats.norm.isf(share) <= faint)) < 0.995


def test_six_planets_cannot_bound_a_95_percent_limit():
    _, bright, faint = limits.share_limits(np.arange(6.0), np.full(6, limits.FOUND), 0.95)
    assert np.isnan(bright)
    assert np.isfinite(faint)


def test_required_fluxes_leave_one_out():
    ring = np.random.default_rng(0).normal(size=(1, 1, 9))
    ring[..., 4] = np.nan
    got, values = limits.required_fluxes(ring, noise_model("gaussian"), np.array([5.0]))[0, 0], ring[np.isfinite(ring)]
    others = [np.delete(values, i) for i in range(8)]
    needed = (
        stats.t.isf(stats.norm.sf(5), 6) * np.std(others, axis=1, ddof=1) * np.sqrt(8 / 7)
        + np.mean(others, axis=1)
        - values
    )
    np.testing.assert_allclose(got[np.isfinite(got)], needed)


def test_the_map_is_the_test_at_each_pixel():
    images, measurement = speckles(2), Measurement(4.0, signal="fixed")
    t, _ = maps.t_map(images, measurement)
    for x, y in ((20, 30), (8, 20), (26, 28)):  # at radii that have a ring of their own
        separation, angle = map(float, geometry.sky_position(41, x, y))
        assert t[:, y, x] == pytest.approx(np.median(source_test(images, separation, angle, measurement).t, axis=1))
