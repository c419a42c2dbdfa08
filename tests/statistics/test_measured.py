"""Noise that is counted in the data."""

import sys
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support import REPO, counts, small, write_run

import hcitasks as hci
from hcitasks.graphs.calibration_graph import calibration_of
from hcitasks.graphs.observation_graph import scene_of
from hcitasks.graphs.tasks.residual_tasks import decompose
from hcitasks.imaging.geometry import sky_position
from hcitasks.reductions import nulls
from hcitasks.reductions.framewise import Direct
from hcitasks.reductions.scene import Reduction
from hcitasks.report import common, table_rows
from hcitasks.stages.search import Search
from hcitasks.statistics import null_tests
from hcitasks.statistics.analysis import Statistics
from hcitasks.statistics.calibration import Calibration
from hcitasks.statistics.contrast_grid import grid_limits
from hcitasks.statistics.noise.measured import Tail
from hcitasks.statistics.null_tests import LEVELS
from hcitasks.statistics.t_statistic import Measurement, source_test

sys.path.append(str(REPO / "benchmarks"))
import noises

NOISE = {"noise": ["gaussian", "laplace", "measured"]}
GRID = {"separations": [3, 6], "contrasts": [3, 5, 6, 7, 8, 10, 12, 14], "position_angles": 3}


def measured_run(folder, data=None, **tables):
    return write_run(folder, data or small(24, 65), **{"injection": GRID, "statistics": NOISE, **tables})


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("measured")
    results = hci.run(measured_run(folder, small(24, 65, planets=((6, 40, 7),))), folder / "out")
    return SimpleNamespace(folder=folder, results=results)


@pytest.mark.parametrize("noise", ["gaussian", "laplace"])
def test_the_fit_finds_a_known_noise(noise):
    n = np.array([12, 40])
    fractions = stats.norm.sf(hci.significance(hci.required_t(LEVELS, n[:, None]), n[:, None], noise))
    tail = Tail.fitted(n, np.full(2, 3e4), 3e4 * fractions, LEVELS)
    true = hci.significance(hci.required_t(5, 40, noise), 40)
    low, high = tail.interval(5.0, 40)
    assert low < true < high
    assert tail.required(np.array(5.0), 40) == pytest.approx(true, rel=0.03)
    assert tail.significance(tail.required(np.array([-1, 3, 9.0]), 12), 12) == pytest.approx([-1, 3, 9])


def _counted(survival, tests, n=40):
    """The tail fitted to the expected counts of a distribution of T."""
    return Tail.fitted(np.array([n]), np.array([tests]), tests * survival(hci.required_t(LEVELS, n))[None], LEVELS)


def test_a_steady_factor_is_not_taken_for_a_heavy_tail():
    needed = _counted(stats.t(39, scale=1.35).sf, 3e4).required(np.array(5.0), 40)
    assert 2.5 * np.log10(hci.required_t(needed, 40) / hci.required_t(5, 40) / 1.35) == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize("tests", [600, 1e5])
@pytest.mark.parametrize("true", [stats.logistic(scale=0.6), stats.gumbel_r(-0.3, 0.75), stats.skewnorm(3, -1, 1.7)])
def test_the_interval_at_5_sigma_holds_for_tails_of_other_forms(true, tests):
    low, high = hci.required_t(_counted(true.sf, tests).interval(5.0, 40), 40)
    assert low < true.isf(stats.norm.sf(5)) < high < 2.5 * low


@pytest.mark.parametrize(
    "keys", [{}, {"signal": "peak", "photometry": "aperture"}, {"signal": "fixed", "sector": (20, 200)}]
)
def test_null_tests_are_the_runs_own_test(keys):
    measurement = Measurement(4.0, **keys)
    images = np.random.default_rng(1).laplace(size=(6, 41, 41))
    images[:, 30:34, 8:20] = np.nan
    [(sigma, _)] = null_tests.tested(images, [13.0], measurement)
    expected = np.empty(sigma.shape)
    for i, position in enumerate(zip(*null_tests._positions(41, 13.0, 0, measurement), strict=True)):
        test = source_test(images, 13.0, float(sky_position(41, *position)[1]), measurement)
        expected[:, i] = np.median(hci.significance(test.t, test.n), axis=1)
    both = np.isfinite(expected) & (sigma > LEVELS[0])
    assert both.sum() > 4
    assert not ((expected > 1.8) & (sigma < LEVELS[0])).any()
    assert np.median(np.abs(sigma - expected)[both]) < 0.15  # null tests lie on a grid of a third of a pixel


@pytest.mark.parametrize(("frames", "combine"), [(12, "mean"), (12, "median"), (300, "mean")])
def test_null_images_are_the_frames_rotated_by_the_wrong_angles(frames, combine):
    observation = hci.observation(**small(frames, 25))
    scene, cube = scene_of(observation, Reduction(combine=combine)), observation["cube"].values
    got = nulls.null_residuals(decompose(scene, [3], cube), cube, [3])[0]
    for image, angles in zip(got, nulls.wrong_angles(scene.angles), strict=True):
        assert np.sort(angles) == pytest.approx(np.sort(nulls.unwrap(scene.angles)))
        other = hci.observation(**{**small(frames, 25), "angles": angles})
        direct = decompose(scene_of(other, Reduction(engine="direct", combine=combine)), [3], cube)
        assert isinstance(direct, Direct)
        expected = direct.reduce(0, 0, [0.0], [3])[0, 0]
        assert np.nanstd(image - expected) < 0.03 * np.nanstd(expected)


@cache
def false_alarm_ratios(kind):
    """Counted over predicted false alarms of 40 sequences, by noise model and level. Eight others are each fitted."""
    measurement = Measurement(noises.FWHM)
    separations = np.arange(4, 19) / 2
    calibrations = []
    for seed in range(8):
        residual, null_images = noises.images(noises.sequence(kind, seed))
        calibrations.append(Calibration(null_tests.count(residual, null_images, [], measurement)))
    fresh = [noises.images(noises.sequence(kind, seed), nulls=False)[0] for seed in range(8, 48)]
    rings = null_tests.tested(np.concatenate(fresh), separations * noises.FWHM, measurement)
    gaussian = [sigma.ravel() for sigma, _ in rings]
    measured = [
        calibration.significance(sigma[None], separation).ravel()
        for calibration in calibrations
        for sigma, separation in zip(gaussian, separations, strict=True)
    ]
    return {
        (model, level): np.mean(np.concatenate(sigmas) > level) / stats.norm.sf(level)
        for model, sigmas in (("gaussian", gaussian), ("measured", measured))
        for level in (2.5, 3)
    }


HEAVY_TAILS = [
    "lognormal speckles",
    pytest.param("skewed in each frame", marks=pytest.mark.slow),
    pytest.param("stronger at some position angles", marks=pytest.mark.slow),
]


@pytest.mark.xdist_group("heavy tails")
@pytest.mark.parametrize("kind", HEAVY_TAILS)
def test_the_gaussian_model_underestimates_the_false_alarms_of_heavy_tails(kind):
    assert false_alarm_ratios(kind)["gaussian", 3] > 5


@pytest.mark.xdist_group("heavy tails")
@pytest.mark.parametrize("level", [2.5, 3])
@pytest.mark.parametrize("kind", HEAVY_TAILS)
def test_measured_noise_predicts_the_false_alarms_of_heavy_tails_or_is_cautious(kind, level):
    """Counted over predicted false alarms are as follows. About 130 are predicted at 2.5 sigma, and 28 at 3.

                                      2.5 sigma   3 sigma
    lognormal speckles                     1.03      0.99
    skewed in each frame                   0.75      0.54
    stronger at some position angles       0.88      0.61
    """
    ratio = false_alarm_ratios(kind)["measured", level]
    if (kind, level) == ("skewed in each frame", 3):  # the one miss: it predicts twice as many as there are
        assert 0.45 < ratio < 0.6
    else:
        assert 0.6 < ratio < 1.6


@cache
def noise_peaks(seed):
    """The search's candidates down to 2.5 sigma, in an observation without planets that is reduced like a run's."""
    observation = hci.observation(**small(24, 65, seed=100 + seed))
    residuals = hci.reduce(observation, components=[2, 5]).compute()
    return hci.search(residuals, noise=["gaussian", "measured"], threshold=2.5)


@pytest.mark.xdist_group("noise peaks")
@pytest.mark.parametrize(
    ("observations", "false_alarms"),
    [(4, 5), pytest.param(32, 5, marks=pytest.mark.slow), pytest.param(32, 1, marks=pytest.mark.slow)],
)
def test_candidate_false_alarms_against_counted_noise_peaks(observations, false_alarms):
    """If the estimate is right, a search of noise lists on average x candidates with at most x false alarms.

    It is cautious: 32 observations have 112 such candidates for x = 5, and 21 for x = 1, or 0.7 of the estimate.
    """
    estimates = np.concatenate([noise_peaks(seed)["candidate_false_alarms"] for seed in range(observations)])
    counted = np.sum(estimates <= false_alarms)
    assert 0.4 < counted / (observations * false_alarms) < 1.25


@pytest.mark.xdist_group("measured run")
def test_the_measured_limit_lies_within_its_interval(made):
    results = made.results.sel(separation=3, sigma=3)
    limit = results["grid_limit"].sel(noise="measured")
    assert (results["measured_limit_bright"] < limit).all()
    assert (limit < results["measured_limit_faint"]).all()


@pytest.mark.xdist_group("measured run")
def test_the_measured_limit_is_the_gaussian_one_at_the_calibrated_threshold(made):
    needed = calibration_of(made.results).required(np.array(3.0), 3)
    same = hci.contrast_curve(hci.open_residuals(made.folder / "out"), noise="gaussian", sigma=float(needed[0]))
    expected = same["analytic_limit"].sel(separation=3).values[0, 0, 0]
    assert made.results["analytic_limit"].sel(noise="measured", separation=3, sigma=3)[0] == pytest.approx(expected)


@pytest.mark.xdist_group("measured run")
def test_a_planet_is_unlikely_to_be_a_false_alarm(made):
    assert made.results.sizes["candidate"] == 1
    assert made.results["candidate_false_alarms"] < 0.1


@pytest.mark.xdist_group("measured run")
def test_a_run_gives_the_counted_fpf_and_its_interval(made):
    counted = made.results.sel(level=2)
    assert (counted["counted_fpf_low"] < counted["counted_fpf"]).all()
    assert (counted["counted_fpf"] < counted["counted_fpf_high"]).all()
    np.testing.assert_allclose(counted["counted_fpf"].sel(noise="measured"), stats.norm.sf(2), rtol=0.4)


@pytest.mark.xdist_group("measured run")
def test_far_fewer_false_alarms_than_were_counted_are_shown_as_a_bound(made):
    for expected, shown in ((6.5e-12, "<td>&lt; 0.01<"), (0.03, "<td>0.03<")):
        results = made.results.assign(candidate_false_alarms=("candidate", [expected]))
        assert shown in str(common.fragment("candidates.html", candidates=table_rows.candidate_rows(results)))


@pytest.mark.xdist_group("measured run")
def test_a_peak_that_chance_explains_is_listed_and_not_warned_of(made):
    assert "significant source is left" in made.results.attrs["warnings"]
    assert Search.warnings(made.results.assign(candidate_false_alarms=("candidate", [0.4]))) == []
    assert len(Search.warnings(made.results.assign(candidate_false_alarms=("candidate", [np.nan])))) == 1


@pytest.mark.xdist_group("measured run")
def test_the_steps_and_detect_give_the_runs_numbers(made):
    folder = made.folder
    results = made.results
    residuals = hci.open_residuals(folder / "out")
    for step in (hci.contrast_grid, hci.contrast_curve, hci.search):
        for variable in step(residuals, **NOISE).compute().values():
            xr.testing.assert_allclose(variable, results[variable.name])
    direct, stored = (hci.detect(source, 6, 40, **NOISE)["significance"] for source in (folder / "run.toml", residuals))
    xr.testing.assert_allclose(direct, stored, atol=1e-3)
    expected = calibration_of(results).significance(direct.sel(noise="gaussian").values, 6)
    np.testing.assert_allclose(direct.sel(noise="measured"), expected, atol=0.02)


def test_adding_it_to_a_run_reduces_no_planet_and_survives_widening(tmp_path, monkeypatch):
    monkeypatch.setattr("hcitasks.running.auto_contrasts.first_guess", lambda *_: (8.0, 8.5, 9.0))
    widened = hci.run(measured_run(tmp_path, injection={**GRID, "contrasts": "auto"}), tmp_path / "out")
    grid = {**GRID, "contrasts": widened["contrast"].values.tolist()}
    hci.run(measured_run(tmp_path, injection=grid, statistics={}), tmp_path / "other")
    added = hci.run(measured_run(tmp_path, injection=grid), tmp_path / "other")
    assert counts(added)[0] == 0
    assert len(grid["contrasts"]) > 3
    xr.testing.assert_allclose(added, widened, atol=1e-4)


@pytest.mark.parametrize("algorithm", ["cadi", "annular", "rdi", "matched", "plug-in"])
def test_every_algorithm_is_counted(algorithm):
    def mean_removed(cube, angles):
        return cube - cube.mean(axis=0)

    data = small(12, 85) | (
        {"reference": small(8, 85, seed=2)["cube"], "angles": np.zeros(12)} if algorithm == "rdi" else {}
    )
    keys = {"algorithm": mean_removed if algorithm == "plug-in" else algorithm}
    if algorithm in ("annular", "rdi"):
        keys["components"] = [2]
    residuals = hci.reduce(hci.observation(**data), **keys)
    assert residuals["null_residual"].isnull().all() == (algorithm == "rdi")  # which then counts in the residual
    found = hci.search(residuals, noise="measured")
    np.testing.assert_allclose(found["counted_fpf"].sel(level=1.5), stats.norm.sf(1.5), rtol=0.5)


@pytest.mark.report
def test_too_little_to_count_is_nan_and_said(tmp_path):
    results = hci.run(
        write_run(tmp_path, small(24, 31), injection={"separations": [2]}, statistics=NOISE), tmp_path / "out"
    )
    assert "too little to count" in results.attrs["warnings"]
    limits = results[["grid_limit", "analytic_limit", "significance"]]
    assert limits.sel(noise="measured").isnull().to_dataarray().all()
    assert limits["significance"][0].notnull().all()
    with pytest.raises(hci.InputError, match="List it in a run"):
        hci.required_t(5, 10, "measured")


def test_a_held_out_limit_is_not_flattered_by_the_choice_of_components():
    contrasts = np.arange(5, 12.0)
    planets = 5 - 2 * (contrasts[:, None, None] - 8) + np.random.default_rng(0).normal(size=(1, 5, 1, 2000, 6))
    found = grid_limits(planets, contrasts, np.arange(5), Statistics(Measurement(4), ("gaussian",), (5.0,)))
    assert np.mean(found["best_limit"]) > 8.1  # the true limit is 8 for every number of components
    assert np.mean(found["held_out_limit"]) == pytest.approx(8, abs=0.03)


@pytest.fixture(scope="module")
def surveyed(tmp_path_factory):
    """A survey of two targets with measured noise, of which b is the brighter, and of one without."""
    folder = tmp_path_factory.mktemp("survey")
    for seed, name in enumerate("ab"):
        measured_run(folder / name, small(24, 65, seed=seed) | {"psf_scale": 2e6 * 4**seed})
    write_run(folder / "c")
    (folder / "survey.toml").write_text('targets = ["*/run.toml"]')
    return folder / "out", hci.survey(folder / "survey.toml", folder / "out")


@pytest.mark.slow
@pytest.mark.xdist_group("noise peaks")
def test_the_survey_threshold_against_counted_noise_peaks(surveyed):
    """The survey counts two targets, so 32 more like them should have 16 noise peaks above its threshold.

    They have 7, so the threshold of 4.06 sigma is cautious by a factor of about two in false alarms.
    """
    _, survey = surveyed
    counted = 0
    for seed in range(32):
        sigma = noise_peaks(seed)["candidate_significance"].sel(noise="gaussian").values
        counted += np.sum(sigma.max(axis=0) > survey["survey_threshold"].item())
    assert 1 / 3 < counted / 16 < 2


@pytest.mark.slow
@pytest.mark.xdist_group("noise peaks")
def test_a_survey_pools_its_null_tests(surveyed):
    out, survey = surveyed
    runs = [xr.load_dataset(out / name / "results.nc") for name in "ab"]
    above, tests = (
        sum(run[name].sum(["n_components", "null_ring"]) for run in runs) for name in ("null_above", "null_tests")
    )
    assert survey["pooled_fpf"].sel(noise="gaussian", level=2) == pytest.approx(float(above.sel(null_level=2) / tests))
    threshold = np.full(2, float(survey["survey_threshold"]))
    alarms = [
        c.false_alarms(c.significance(threshold, 5).mean(keepdims=True), Measurement(4.2))
        for c in map(calibration_of, runs)
    ]
    assert 0.4 < np.sum(alarms) < 2.5  # the targets' own tails agree with the pooled one
    assert (abs(survey["departure"][:2]) < 0.4).all()
    assert survey["departure"][2].isnull()
    assert (survey["survey_limit"] > survey["best_limit"].sel(noise="gaussian", sigma=5)).sel(target="a", separation=3)
    assert survey["survey_completeness"].sel(separation=3, contrast=[3, 14]).values.tolist() == [1, 0]


@pytest.mark.report
@pytest.mark.slow
@pytest.mark.xdist_group("noise peaks")
def test_the_report_of_a_survey_gives_its_threshold(surveyed, cli):
    out, _ = surveyed
    assert cli("report", out)[0] == 0
    assert "expects one false alarm" in (out / "report.html").read_text()


@pytest.mark.report
@pytest.mark.slow
@pytest.mark.xdist_group("noise peaks")
def test_compare_ranks_targets_by_measured_noise(surveyed, tmp_path, cli):
    out, _ = surveyed
    status, said, _ = cli("compare", out / "a", out / "b", out / "c", "--out", tmp_path / "both.html")
    assert status == 0
    assert said.startswith("1. b: ")
    assert "2. a: " in said
    assert "under measured noise:\n  3 FWHM: b, by " in said


def test_no_planet_fainter_than_was_tried_counts_as_found(tmp_path):
    tables = {"injection": {"separations": 3, "contrasts": [3, 4]}, "statistics": {"noise": "measured"}}
    write_run(tmp_path / "a", small(12, 61, fwhm=3.0), **tables)
    (tmp_path / "survey.toml").write_text('targets = ["a"]')
    found = hci.survey(tmp_path / "survey.toml", tmp_path / "out")["survey_completeness"].sel(separation=3)
    assert found.sel(contrast=[3, 4, 4.5, 25]).values.tolist() == [1, 1, 0, 0]
