"""The chance of a detection and the occurrence rate, against ExoDMC, drawn orbits, and planets put into frames."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.table import Table
from scipy import optimize, stats
from simulated import planet
from support import SHARED, needs_shared, small

import hcitasks as hci
from hcitasks.graphs.variables import dataset
from hcitasks.planets.orbits import fraction_within
from hcitasks.report.verdicts import ruled_out
from hcitasks.statistics.analysis import Statistics
from hcitasks.statistics.contrast_grid import grid_limits
from hcitasks.statistics.t_statistic import Measurement

PRIORS = {
    "halfnormal": stats.truncnorm(0, 1 / 0.3, scale=0.3),
    "circular": stats.uniform(0, 1e-12),
    "uniform": stats.uniform(),
    "thermal": stats.powerlaw(2),
    "beta": stats.beta(0.867, 3.03),
}


def orbits(rng, count, prior="halfnormal"):
    """Projected separations over the semi-major axis, by Kepler's equation."""
    e, mean = PRIORS[prior].rvs(count, random_state=rng), rng.uniform(0, 2 * np.pi, count)
    anomaly = np.full(count, np.pi)
    for _ in range(40):
        anomaly -= (anomaly - e * np.sin(anomaly) - mean) / (1 - e * np.cos(anomaly))
    z = (np.cos(anomaly) - e + 1j * np.sqrt(1 - e**2) * np.sin(anomaly)) * np.exp(2j * np.pi * rng.random(count))
    return np.hypot(z.real, z.imag * rng.random(count))


def star_keys(folder):
    """A star at which a contrast is 12 - 5 log mass at 10 Myr, and 2 mag more at 100. One FWHM is 1 au."""
    rows = (f"{age},{m},{12 - 5 * np.log10(m) + 2 * np.log10(age / 10)}" for age in (1, 1000) for m in (0.1, 1000))
    (folder / "m.csv").write_text("\n".join(["age,mass,L", *rows]))
    return {"models": folder / "m.csv", "band": "L", "distance": 10, "magnitude": 0, "age": 10}


@pytest.fixture
def keys(tmp_path):
    return star_keys(tmp_path)


def results_of(significance, separations, contrasts, **attrs):
    """Results whose planets (contrast, separation, angle) have these significances."""
    statistics = Statistics(Measurement(4), ("gaussian",), (5.0,))
    coords = {"noise": ["gaussian"], "sigma": [5.0], "n_components": [0], "contrast": contrasts, "share": [0.5, 0.95]}
    coords |= {"separation": separations, "position_angle": np.arange(significance.shape[2])}
    values = grid_limits(significance[None, None], contrasts, np.array([0]), statistics)
    return dataset(values, coords, {"fwhm": 4.0, "pixel_scale": 0.025, **attrs})


def step_at(limits, separations, contrasts=None, **attrs):
    contrasts = np.arange(2, 15.0) if contrasts is None else contrasts
    return results_of(5 + np.asarray(limits)[:, None] - contrasts[:, None, None], separations, contrasts, **attrs)


@pytest.mark.parametrize("prior", PRIORS)
def test_the_fractions_of_orbits_are_those_of_drawn_ones(prior):
    drawn, ratios = orbits(np.random.default_rng(0), 100_000, prior), np.array([0.1, 0.5, 0.9, 0.99, 1.2, 1.7, 2.1])
    assert fraction_within(ratios, prior) == pytest.approx(np.mean(drawn < ratios[:, None], axis=1), abs=0.005)


@needs_shared
def test_exodmc(keys):
    reference = json.loads((SHARED / "reference" / "planets.json").read_text())
    theirs, shares = reference["exodmc"], reference["projected_separation"]
    for prior in ("halfnormal", "uniform", "circular"):
        assert fraction_within(np.array(shares["over_semi_major_axis"]), prior) == pytest.approx(
            shares[prior], abs=0.005
        )
    arcsec = np.geomspace(0.1, 5, 200)
    results = step_at(12 - 5 * np.log10(1 + 2 / arcsec), arcsec / 0.1)
    keys |= {"distance": 20, "magnitude": 5 * np.log10(2), "masses": theirs["mass"]}
    ours = hci.planet_limits(results, **keys, semi_major_axes=theirs["semi_major_axis"])["detection_probability"]
    np.testing.assert_allclose(ours.squeeze(), theirs["detection_probability"], atol=0.005)


def test_a_steep_limit_stays_a_step_between_separations_and_ages_are_averaged(keys):
    rng = np.random.default_rng(1)
    keys |= {"age_range": [5, 13], "masses": [2, 6, 20, 60], "semi_major_axes": [3, 7, 20]}
    found = hci.planet_limits(step_at([4, 10], np.array([2.0, 10])), **keys)
    sigmas = rng.normal(size=100_000)
    contrast = 12 - 5 * np.log10(keys["masses"])[:, None, None] + 2 * sigmas * np.log10(np.where(sigmas < 0, 2, 1.3))
    seen = np.outer(keys["semi_major_axes"], orbits(rng, 100_000))
    expected = np.mean(contrast < np.interp(seen, [2, 10], [4, 10], -99, -99), axis=-1)
    np.testing.assert_allclose(found["detection_probability"].squeeze(), expected, atol=0.006)
    ends = [found[f"mass_limit{end}"].squeeze()[1] for end in ("_young", "", "_old")]
    assert ends == pytest.approx(10 ** (0.4 + 0.4 * np.log10([0.5, 1, 1.3])))


@pytest.mark.parametrize(
    ("significance", "attrs", "expected"),
    [
        pytest.param(9.0, {}, [0, 0, 1, 1, 1], id="below the table, fainter than was tried, and above the table"),
        pytest.param(np.where(np.arange(10) < 3, 1, 9.0)[:, None, None], {}, [0, 0, 1, 1, 1], id="self-subtraction"),
        pytest.param(np.array([9, 9, 1, np.nan]), {"sector": (0, 180)}, [0, 0, 0.25, 0.25, 0.25], id="masked"),
        pytest.param(1.0, {}, [0] * 5, id="never detected"),
        pytest.param(np.nan, {}, [np.nan] * 5, id="no measured noise"),
    ],
)
def test_which_planets_count_as_found(keys, significance, attrs, expected):
    keys |= {"masses": [0.05, 1, 4, 50, 2000], "semi_major_axes": [5]}
    results = results_of(np.broadcast_to(significance, (10, 2, 4)), np.array([1e-3, 50]), np.arange(2, 12.0), **attrs)
    chances = hci.planet_limits(results, **keys)["detection_probability"].values.ravel()
    assert chances == pytest.approx(expected, abs=1e-3, nan_ok=True)


@pytest.mark.parametrize("seed", range(5))
def test_the_chance_never_falls_with_mass(keys, seed):
    significance = np.random.default_rng(seed).uniform(2, 7, (12, 5, 6))
    results = results_of(significance, np.arange(2.0, 7), np.arange(2, 14.0))
    chances = hci.planet_limits(results, **keys, age_range=[5, 30])["detection_probability"]
    assert chances.max() > 0.5
    assert chances.diff("mass").min() >= -1e-6


BETA_PIC = {"distance": 19.44, "magnitude": 3.45, "age": 24, "band": "L'"}
BETA_PIC["models"] = SHARED / "data" / "models" / "model.AMES-Cond-2003.M-0.0.NaCo"


@pytest.fixture(scope="module")
def beta_pic_residuals(betapic):
    grid = {"separations": [2, 3, 4, 6, 8], "contrasts": list(range(13))}
    return hci.reduce(betapic, **grid, components=[5, 10, 20]).compute()


@pytest.mark.xdist_group("beta Pic masses")
def test_the_chance_does_not_depend_on_where_the_contrasts_start(beta_pic_residuals):
    grids = (hci.contrast_grid(beta_pic_residuals.sel(contrast=slice(start, None)), sigma=5) for start in (0, 6))
    from_0, from_6 = (hci.planet_limits(grid, **BETA_PIC)["detection_probability"] for grid in grids)
    assert from_0.sel(noise="laplace", mass=100).interp(semi_major_axis=10).item() > 0.75
    np.testing.assert_allclose(from_0, from_6, atol=0.05)


@pytest.mark.parametrize("contrast", [1, 2, 4, 6])
def test_the_search_lists_companions_that_subtract_themselves(betapic, contrast):
    data = {"cube": betapic["cube"].values, "angles": betapic["angles"].values, "psf": betapic["psf"].values}
    data |= {"psf_scale": 1, "fwhm": 4.6, "star_center": betapic.attrs["star_center"]}
    data["cube"] = data["cube"] + planet(data | {"psf_scale": data["psf"].max()}, 4, 60, contrast)
    found = hci.search(hci.reduce(hci.observation(**data)))
    is_near = (abs(found["candidate_separation"] - 4) < 0.5) & (abs(found["candidate_position_angle"] - 60) < 7)
    assert is_near.any()


def numbers_of_the_sentence(results, **keys):
    [sentence] = ruled_out(hci.planet_limits(results, **keys))
    return [float(number) for number in re.findall(r"\d+\.?\d*", sentence.split(" noise, ")[1])]


def test_the_sentence_gives_the_limits_and_the_orbits_with_an_even_chance(keys):
    results = step_at([8, 8], np.array([10.0, 50]))
    limit = 10 ** (4 / 5)
    # A circular orbit of radius a is seen beyond s with the chance sqrt(1 - (s / a)^2).
    inner, outer = (
        10 / np.sqrt(0.75),
        optimize.brentq(lambda a: (1 - 100 / a**2) ** 0.5 - (1 - 2500 / a**2) ** 0.5 - 0.5, 50, 99),
    )
    expected = [limit, 10, limit, 20, limit, 50, 10, 50, inner, outer]
    assert numbers_of_the_sentence(results, **keys, eccentricity="circular") == pytest.approx(expected, rel=0.015)


@pytest.mark.xdist_group("beta Pic masses")
@pytest.mark.parametrize("noise", ["gaussian", "laplace"])
@pytest.mark.parametrize("shift", [-0.04, 0.04])
def test_the_sentence_is_stable(beta_pic_residuals, noise, shift):
    grid = hci.contrast_grid(beta_pic_residuals, sigma=5, noise=noise).compute()
    shifted = numbers_of_the_sentence(grid, **BETA_PIC | {"magnitude": 3.45 + shift})
    assert shifted == pytest.approx(numbers_of_the_sentence(grid, **BETA_PIC), rel=0.1)


def test_an_empty_map_is_warned_of(keys):
    found = hci.planet_limits(step_at([8, 8], np.array([10.0, 50])), **keys, pixel_scale=0.025 / 3600)
    assert "Check that pixel_scale is in arcsec" in found.attrs["warnings"]


ARCSEC, LIMITS = np.array([0.2, 0.5, 2.0]), np.array([6.0, 9, 10])


def curve_file(folder, header, *columns, mark=","):
    np.savetxt(folder / "curve.txt", np.column_stack(columns), "%.9g", mark, header=header, comments="")
    return folder / "curve.txt"


@pytest.mark.parametrize(
    "make",
    [
        lambda _: pd.DataFrame({"separation_arcsec": ARCSEC, "contrast": LIMITS}),
        lambda _: pd.DataFrame({"flux_ratio": 10 ** (-0.4 * LIMITS), "separation_mas": 1000 * ARCSEC})[::-1],
        lambda _: Table([1000 * ARCSEC, LIMITS], names=["separation", "contrast"], units=["mas", "mag"]),
        lambda folder: curve_file(folder, "# separation_arcsec contrast_mag", ARCSEC, LIMITS, mark=" "),
        lambda folder: curve_file(folder, "Sep (mas);Contrast", 1000 * ARCSEC, 10 ** (-0.4 * LIMITS), mark=";"),
        lambda folder: curve_file(folder, "separation,contrast\narcsec,mag", [0, *ARCSEC], [np.nan, *LIMITS]),
    ],
)
def test_a_published_curve_finds_the_planets_that_are_brighter(keys, tmp_path, make):
    keys |= {"masses": [2, 3, 6, 20], "semi_major_axes": [3, 7, 20]}
    found = hci.planet_limits(make(tmp_path), **keys).sel(noise="published").squeeze()
    seen = np.outer(keys["semi_major_axes"], orbits(np.random.default_rng(1), 100_000))
    contrast = 12 - 5 * np.log10(keys["masses"])[:, None, None]
    expected = np.mean(contrast < np.interp(seen, 10 * ARCSEC, LIMITS, -99, -99), axis=-1)
    np.testing.assert_allclose(found["detection_probability"], expected, atol=0.006)
    np.testing.assert_allclose(found["mass_limit"], 10 ** ((12 - LIMITS) / 5))


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"separation": ARCSEC, "contrast": LIMITS}, "has no unit"),
        ({"separation_arcsec": ARCSEC, "depth": LIMITS}, "needs the columns"),
        ({"separation_arcsec": 1000 * ARCSEC, "contrast": LIMITS}, "not possible in arcsec"),
        ({"separation_mas": ARCSEC, "contrast": LIMITS}, "not possible in mas"),
        ({"separation_arcsec": ARCSEC, "contrast": -LIMITS}, "not possible in mag"),
        ({"separation_arcsec": ARCSEC, "flux_ratio": LIMITS}, "no planet's flux"),
        ({"separation_arcsec": [0.2, 0.2, 1], "contrast": LIMITS}, "two limits"),
        ({"separation_arcsec": [0.2], "contrast": [9]}, "two or more"),
        ({"separation_arcsec": ["near", "far"], "contrast": [9, 10]}, "holds text"),
    ],
)
def test_a_bad_curve_is_refused(keys, columns, words):
    with pytest.raises(hci.InputError, match=words):
        hci.planet_limits(columns, **keys)


def test_a_published_curve_is_drawn(keys):
    found = hci.planet_limits({"separation_arcsec": ARCSEC, "contrast": LIMITS}, **keys)
    assert hci.plots.mass_limits(found).select_one({"name": "masses"})
    assert hci.plots.probability(found).select_one({"name": "probability"})


def test_a_list_of_stars_adds_their_depths_and_takes_the_best_of_epochs(keys):
    curve = {"separation_arcsec": ARCSEC, "contrast": LIMITS}
    archival = hci.planet_limits(curve, **keys, name="HD 1")
    shallower = hci.planet_limits(curve | {"contrast": LIMITS - 1}, **keys, name="hd1")
    own = hci.planet_limits(step_at([8, 8], np.array([10.0, 50])), **keys)
    together = hci.occurrence([shallower, own, archival])
    apart = [hci.occurrence([star])["depth"].item() for star in (own, archival)]
    assert together["depth"].sel(noise="gaussian").item() == pytest.approx(sum(apart))
    assert "Published curves count under every noise model" in together.attrs["warnings"]


def test_a_star_without_measured_noise_is_left_out_and_named(keys):
    searched = hci.planet_limits(step_at([8, 8], np.array([10.0, 50])), **keys)
    blank = hci.planet_limits(step_at([np.nan] * 2, np.array([10.0, 50])), **keys, name="HD 2")
    rates = hci.occurrence([searched, blank])
    assert rates["depth"].item() == pytest.approx(hci.occurrence([searched])["depth"].item())
    assert "left out of that depth of search: Item 2 (HD 2)" in rates.attrs["warnings"]


@needs_shared
def test_planets_above_the_table_count_as_its_heaviest_and_the_rate_says_how_many():
    keys = BETA_PIC | {"models": SHARED / "data" / "models" / "BEX_evol_mags_-2_MH_0.00.dat", "band": "NACOLp"}
    found = hci.planet_limits({"separation_arcsec": [0.2, 5], "contrast": [14, 16]}, **keys)
    chances = found["detection_probability"].sel(mass=slice(2.01, None))
    assert chances.max() > 0.9
    assert (chances == chances.isel(mass=0)).all()
    rates = hci.occurrence([found], mass=(0.5, 13))
    assert rates["box_above_table"].item() == pytest.approx(np.log(13 / 2) / np.log(26), abs=1e-3)
    assert "57% of the box lies above the table" in rates.attrs["warnings"]


@pytest.mark.slow
def test_planets_on_drawn_orbits_are_found_as_often_as_the_map_says(keys):
    data, rng = small(24, 55), np.random.default_rng(3)
    grid = {"separations": [1.5, 2, 3, 4, 5], "contrasts": list(np.arange(4, 11, 0.75)), "position_angles": 36}
    limits = hci.contrast_grid(hci.reduce(hci.observation(**data), components=3, **grid), noise="gaussian", sigma=4)
    keys |= {"pixel_scale": 0.1 / data["fwhm"], "masses": [5, 8, 15], "semi_major_axes": [4]}
    expected = hci.planet_limits(limits, **keys)["detection_probability"].values.ravel()
    assert 0.03 < expected[0] < expected[1] - 0.1 < expected[2] - 0.2
    for mass, chance in zip(keys["masses"], expected, strict=True):
        found = 0
        for separation in filter(lambda s: 1.5 <= s <= 5, 4 * orbits(rng, 120)):
            place = separation, rng.uniform(0, 360)
            cube = data["cube"] + planet(data, *place, 12 - 5 * np.log10(mass))
            residuals = hci.reduce(hci.observation(**{**data, "cube": cube}), components=3)
            found += hci.detect(residuals, *place, noise="gaussian")["significance"].item() >= 4
        assert stats.binomtest(found, 120, chance).pvalue > 0.01, (mass, found / 120, chance)


def survey_of(depth, masses, axes):
    coords = {"model": ["m"], "noise": ["gaussian"], "sigma": [5.0], "mass": masses, "semi_major_axis": axes}
    return xr.DataArray(depth[None, None, None], coords).to_dataset(name="depth_of_search")


def test_the_depth_is_the_mean_over_the_box():
    grid = np.geomspace(1, 100, 7)
    survey = survey_of(np.outer(np.log(grid), 1 + np.log(grid)), grid, grid)
    rates = hci.occurrence(survey.transpose().sortby("mass", ascending=False).squeeze(), (2, 8), (1, np.e**2))
    assert rates["depth"].item() == pytest.approx(2 * np.log(4))
    assert (rates["rate_upper_limit"] * rates["depth"]).values.ravel() == pytest.approx([1.921, 2.996], abs=1e-3)
    tilted = hci.occurrence(survey, (1, np.e), (1, 1), 3, mass_power=1).squeeze()
    assert tilted["depth"] == pytest.approx(1 / (np.e - 1), 1e-5)
    assert tilted["rate_low"][1] == pytest.approx(stats.gamma(4).ppf(0.16) * (np.e - 1), 1e-5)
    for bad in ({"mass": (13, 2)}, {"mass": (2, 200)}, {"detections": -1}, {"detections": 0.5}, {"mass": 3}):
        with pytest.raises(hci.InputError, match=next(iter(bad))):
            hci.occurrence(survey, **{"semi_major_axis": (5, 50), **bad})


SEPARATIONS = np.array([2.0, 10, 60])  # au
TYPICAL_LIMITS = np.array([6, 9, 10])  # mag
SURVEYS = 2000


@pytest.fixture(scope="module")
def thirty_stars(tmp_path_factory):
    """How many mag deeper than `TYPICAL_LIMITS` each of 30 stars is, and the sum of their maps."""
    keys = star_keys(tmp_path_factory.mktemp("stars"))
    offsets = np.random.default_rng(2).normal(size=30)
    limits = [hci.planet_limits(step_at(TYPICAL_LIMITS + offset, SEPARATIONS), **keys) for offset in offsets]
    return offsets, sum(star["detection_probability"] for star in limits)


@pytest.mark.xdist_group("simulated surveys")
@pytest.mark.parametrize(("rate", "copies"), [(0.05, 20), (0.15, 8), (0.4, 4), (1.0, 1)])
def test_the_bound_holds_in_simulated_surveys(thirty_stars, rate, copies):
    """A rarer planet gets more copies of the stars, or even no detection would give a bound above its rate."""
    offsets, depth = thirty_stars
    survey = (copies * depth).to_dataset(name="depth_of_search")
    rng = np.random.default_rng(2)
    n_planets = rng.poisson(rate * copies * len(offsets) * SURVEYS)
    survey_of_planet = rng.integers(SURVEYS, size=n_planets)
    # The planets are log-uniform in the default box, of 5 to 300 au and 2 to 13 Jupiter masses.
    separations = 5 * 60 ** rng.random(n_planets) * orbits(rng, n_planets)
    contrasts = 12 - 5 * np.log10(2 * 6.5 ** rng.random(n_planets))
    limits = np.interp(separations, SEPARATIONS, TYPICAL_LIMITS, -99, -99) + rng.choice(offsets, n_planets)
    detections = np.bincount(survey_of_planet[contrasts < limits], minlength=SURVEYS)
    assert detections.mean() == pytest.approx(rate * hci.occurrence(survey)["depth"].item(), rel=0.1)

    results = [hci.occurrence(survey, detections=k) for k in range(detections.max() + 1)]
    bounds = np.array([result["rate_upper_limit"].values.ravel() for result in results])  # (detections, prior)
    coverage = np.mean(bounds[detections] >= rate, axis=0)
    assert (coverage >= 0.9).all()
    assert (coverage < 0.995).all()  # a bound that always holds is too high, and would test nothing
