import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from support import SHARED, needs_shared

import hcitasks as hci
from hcitasks.statistics import normality
from hcitasks.statistics.noise import portable, tabulated
from hcitasks.statistics.noise.family import Family
from hcitasks.statistics.noise.laplace import Laplace
from hcitasks.statistics.noise.model import median_significance

SIGMAS = np.array([3.0, 5, 7])


def laplace_table():
    return np.loadtxt(SHARED / "reference" / "laplace.csv", delimiter=",", skiprows=1)


def test_gaussian_values_of_the_paper():
    assert stats.norm.sf(hci.significance(2.28, 10)) == pytest.approx(0.0243, abs=5e-5)
    assert hci.required_t(5, [11, 61]) == pytest.approx([11.2, 5.6], abs=0.05)


@needs_shared
def test_laplace_thresholds():
    table = laplace_table()
    n = table[:, 0]
    np.testing.assert_allclose(hci.required_t(SIGMAS, n[:, None], "laplace"), table[:, 1:4], rtol=0.015)
    np.testing.assert_allclose(
        stats.norm.sf(hci.significance(hci.required_t(5, n), n, "laplace")), table[:, 4], rtol=0.03
    )


@needs_shared
@pytest.mark.parametrize("rows", [slice(2, 3), pytest.param(slice(None, None, 2), marks=pytest.mark.slow)])
def test_the_general_integral_gives_the_laplace_table(rows):
    table = laplace_table()[rows]
    np.testing.assert_allclose(
        Family(stats.laplace(3, 7), "").required_t(SIGMAS, table[:, :1]), table[:, 1:4], rtol=0.015
    )


@pytest.mark.parametrize("n", [3, 11, 49, pytest.param(150, marks=pytest.mark.slow)])
def test_the_general_integral_gives_students_t(n):
    np.testing.assert_allclose(
        Family(stats.norm(), "").required_t(SIGMAS, n), stats.t.isf(stats.norm.sf(SIGMAS), n - 1), rtol=0.005
    )


@pytest.mark.parametrize("family", [stats.logistic(), stats.t(3), pytest.param(stats.t(8), marks=pytest.mark.slow)])
def test_five_sigma_of_other_families_against_their_asymptote(family):
    """With n = 3 and a large T, the tail comes from three nearly equal values, and has a closed form."""
    t = hci.required_t(5, 3, family)
    levels = np.linspace(-25, 25, 501)
    above, _ = integrate.quad_vec(lambda excess: excess**2 * family.pdf(levels + excess), 0, np.inf, epsrel=1e-7)
    moment = integrate.trapezoid(family.pdf(levels) ** 3 * above, levels)
    expected = np.sqrt(2 * np.pi * np.sqrt(3) * moment / stats.norm.sf(5) / (4 / 3))
    assert t == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("noise", "n"),
    [
        ("gaussian", 10),
        ("laplace", 2),
        ("laplace", 11),
        ("logistic", 20),
        ("t(3)", 11),
        ("gumbel_r", 8),
        ("expon", 11),
        ("uniform", 30),
    ],
)
def test_the_explicit_bootstrap_agrees_within_its_stated_error(noise, n):
    sigmas = np.array([-1.5, 1, 2.5, 3.3])
    counted = hci.bootstrap(
        hci.required_t(sigmas, n, noise), np.random.default_rng(0).normal(size=n), noise, draws=200_000
    )
    assert (np.abs(counted["fpf"] - stats.norm.sf(sigmas)) < 4 * counted["fpf_error"]).all()


def test_the_bootstrap_is_seeded_chunked_and_says_what_it_cannot_resolve():
    sample = np.random.default_rng(0).laplace(3, 2, size=4)
    with pytest.warns(hci.DataWarning, match="cannot resolve an FPF below 4e-06"):
        first, again, other = (
            hci.bootstrap([2, 1e5], sample, stats.laplace, draws=2_500_000, seed=s) for s in (1, 1, 2)
        )
    xr.testing.assert_identical(first, again)
    assert first["exceedances"][0] != other["exceedances"][0]
    assert first["resolved"].values.tolist() == [True, False]
    assert first["fpf"][1] == 4e-6
    assert first.attrs["parameters"] == pytest.approx([np.median(sample), np.abs(sample - np.median(sample)).mean()])


def test_the_bootstrap_fits_a_shape_unless_it_is_frozen():
    sample = stats.t(3).rvs(60, random_state=1)
    assert hci.bootstrap(2, sample, stats.t, draws=1000).attrs["parameters"] == pytest.approx(stats.t.fit(sample))
    assert hci.bootstrap(2, sample, stats.t(7), draws=1000).attrs["parameters"][0] == 7


@given(st.floats(-12, 25), st.sampled_from([2, 3, 11, 60]), st.sampled_from(["gaussian", "laplace"]))
def test_required_t_inverts_significance(sigma, n, noise):
    assert hci.significance(hci.required_t(sigma, n, noise), n, noise) == pytest.approx(sigma, abs=1e-6)


@pytest.mark.parametrize("noise", ["gaussian", "laplace"])
def test_bright_planets_get_a_finite_rising_significance(noise):
    sigma = hci.significance(np.geomspace(1, 1e12, 200), 200, noise)
    assert np.isfinite(sigma).all()
    assert (np.diff(sigma) > 0).all()
    assert sigma[-1] > 90


def test_deep_gaussian_tails_against_the_closed_form():
    """With two degrees of freedom the tail is 1 / (2 T^2) for a large T."""
    assert stats.norm.logsf(hci.significance(1e150, 3)) == pytest.approx(-np.log(2) - 300 * np.log(10))


def test_broadcasting_keeps_labels():
    t = xr.DataArray([1.0, 5.0], dims="planet")
    assert hci.significance(t, xr.DataArray([5, 9, 20], dims="ring"), "laplace").dims == ("planet", "ring")


def test_the_median_averages_fpfs_and_not_their_logarithms():
    assert stats.norm.sf(median_significance(np.array([9, 2, np.nan, 6, 1]))) == pytest.approx(
        stats.norm.sf([2, 6]).mean()
    )
    assert median_significance(np.array([[60, 70], [-60, -70]])) == pytest.approx([60, -60], abs=0.02)


def test_names_and_distributions():
    given = ["Laplace", "normal", "Student's t(df=5)", stats.t(df=5, scale=3), stats.norm(1, 2), stats.logistic]
    assert list(map(portable, given)) == ["laplace", "gaussian", "t(5)", "t(5)", "gaussian", "logistic"]
    assert hci.required_t(5, 11, stats.Normal()) == pytest.approx(hci.required_t(5, 11), rel=0.005)


@pytest.mark.parametrize(
    ("noise", "words"),
    [
        ("laplase", "Did you mean 'laplace'"),
        ("t", r"t\(df\)"),
        ("t(-1)", "valid"),
        (stats.t, "shape"),
        (stats.poisson(3), "continuous"),
    ],
)
def test_bad_noise_models(noise, words):
    with pytest.raises(hci.InputError, match=words):
        hci.significance(3, 10, noise)


@given(st.integers(3, 200), st.integers(0, 99))
def test_shapiro_wilk_is_scipys(n, seed):
    sample = np.random.default_rng(seed).laplace(size=n)
    assert normality.shapiro_wilk(sample) == pytest.approx(stats.shapiro(sample).pvalue, rel=1e-4, abs=1e-9)


def test_shapiro_power_against_scipy():
    p = stats.shapiro(np.random.default_rng(5).laplace(size=(1500, 25)), axis=1).pvalue
    assert normality.shapiro_power(25) == pytest.approx(np.mean(p < 0.05), abs=0.045)


@pytest.mark.parametrize(
    "n", [180, pytest.param(390, marks=pytest.mark.slow), pytest.param(700, marks=pytest.mark.slow)]
)
def test_large_sizes_are_interpolated_to_a_hundredth_of_a_sigma(n, monkeypatch):
    t = np.array([0.3, 2, 5, 8, 11, 14, 18])
    interpolated = Laplace().significance(t, n)
    monkeypatch.setattr(tabulated, "_EXACT", n)
    exact = Laplace().significance(t, n)
    assert (interpolated != exact).all()
    assert exact[-1] > 6
    np.testing.assert_allclose(interpolated, exact, atol=0.01)
