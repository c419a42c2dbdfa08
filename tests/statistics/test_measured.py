"""Noise that is counted in the data."""

import sys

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
from hcitasks.report import common, run_page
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
    return folder, hci.run(measured_run(folder, small(24, 65, planets=((6, 40, 7),))), folder / "out")


@pytest.mark.parametrize("noise", ["gaussian", "laplace"])
def test_the_fit_finds_a_known_noise(noise):
    n = np.array([12, 40])
    shares = stats.norm.sf(hci.significance(hci.required_t(LEVELS, n[:, None]), n[:, None], noise))
    tail = Tail.fitted(n, np.full(2, 3e4), 3e4 * shares, LEVELS)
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
    for i, place in enumerate(zip(*null_tests._places(41, 13.0, 0, measurement), strict=True)):
        test = source_test(images, 13.0, float(sky_position(41, *place)[1]), measurement)
        expected[:, i] = np.median(hci.significance(test.t, test.n), axis=1)
    both = np.isfinite(expected) & (sigma > LEVELS[0])
    assert both.sum() > 4
    assert not ((expected > 1.8) & (sigma < LEVELS[0])).any()
    assert np.median(np.abs(sigma - expected)[both]) < 0.15  # a null test's place is rounded to a third of a pixel


@pytest.mark.parametrize(("frames", "combine"), [(12, "mean"), (12, "median"), (300, "mean")])
def test_null_images_are_the_frames_turned_by_the_wrong_angles(frames, combine):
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


@pytest.mark.parametrize(
    ("kind", "level"),
    [("lognormal speckles", 3), ("skewed in each frame", 2.5), ("stronger at some position angles", 2.5)],
)
def test_heavy_tails_get_the_false_alarms_that_are_promised(kind, level):
    measurement, radii = Measurement(noises.FWHM), np.arange(4, 19) / 2
    made = [noises.images(noises.sequence(kind, seed), nulls=seed < 8) for seed in range(48)]
    fits = [Calibration(null_tests.count(*pair, [], measurement)) for pair in made[:8]]
    truth = null_tests.tested(np.concatenate([pair[0] for pair in made[8:]]), radii * noises.FWHM, measurement)
    rings = [(sigma.ravel(), s) for (sigma, _), s in zip(truth, radii, strict=True)]
    ours = np.concatenate([fit.significance(sigma[None], s)[0] for fit in fits for sigma, s in rings])
    assert np.mean(np.concatenate([sigma for sigma, _ in rings]) > 3) > 5 * stats.norm.sf(3)
    assert 0.6 < np.mean(ours > level) / stats.norm.sf(level) < 1.6


def test_a_run_gives_the_limit_its_interval_and_the_false_alarms(made):
    results = made[1].sel(separation=3, sigma=3)
    limit = results["grid_limit"].sel(noise="measured")
    assert ((results["measured_limit_bright"] < limit) & (limit < results["measured_limit_faint"])).all()
    needed = calibration_of(made[1]).required(np.array(3.0), 3)
    same = hci.contrast_curve(hci.open_residuals(made[0] / "out"), noise="gaussian", sigma=float(needed[0]))
    expected = same["analytic_limit"].sel(separation=3).values[0, 0, 0]
    assert results["analytic_limit"].sel(noise="measured")[0] == pytest.approx(expected)
    assert results.sizes["candidate"] == 1
    assert results["candidate_false_alarms"] < 0.1
    counted = results.sel(level=2)
    assert (
        (counted["counted_fpf_low"] < counted["counted_fpf"]) & (counted["counted_fpf"] < counted["counted_fpf_high"])
    ).all()
    np.testing.assert_allclose(counted["counted_fpf"].sel(noise="measured"), stats.norm.sf(2), rtol=0.4)


def test_far_fewer_false_alarms_than_were_counted_are_shown_as_a_bound(made):
    for expected, shown in ((6.5e-12, "<td>&lt; 0.01<"), (0.03, "<td>0.03<")):
        results = made[1].assign(candidate_false_alarms=("candidate", [expected]))
        assert shown in str(common.fragment("candidates.html", candidates=run_page.candidate_rows(results)))


def test_a_peak_that_chance_explains_is_listed_and_not_warned_of(made):
    assert "significant source is left" in made[1].attrs["warnings"]
    assert Search.warnings(made[1].assign(candidate_false_alarms=("candidate", [0.4]))) == []
    assert len(Search.warnings(made[1].assign(candidate_false_alarms=("candidate", [np.nan])))) == 1


def test_the_steps_and_detect_give_the_runs_numbers(made):
    folder, results = made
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
    measurement = {"algorithm": mean_removed} if algorithm == "plug-in" else {"algorithm": algorithm}
    residuals = hci.reduce(
        hci.observation(**data), **measurement, **({"components": [2]} if algorithm in ("annular", "rdi") else {})
    )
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


def test_a_held_out_limit_is_not_flattered_by_the_choice_of_count():
    contrasts = np.arange(5, 12.0)
    planets = 5 - 2 * (contrasts[:, None, None] - 8) + np.random.default_rng(0).normal(size=(1, 5, 1, 2000, 6))
    found = grid_limits(planets, contrasts, np.arange(5), Statistics(Measurement(4), ("gaussian",), (5.0,)))
    assert np.mean(found["best_limit"]) > 8.1  # every count's true limit is 8
    assert np.mean(found["held_out_limit"]) == pytest.approx(8, abs=0.03)


@pytest.mark.report
@pytest.mark.slow
def test_a_survey_pools_its_counts_and_compare_ranks(tmp_path, cli):
    for seed, name in enumerate("ab"):
        measured_run(tmp_path / name, small(24, 65, seed=seed) | {"psf_scale": 2e6 * 4**seed})
    write_run(tmp_path / "c")
    (tmp_path / "survey.toml").write_text('targets = ["*/run.toml"]')
    out = tmp_path / "out"
    survey = hci.survey(tmp_path / "survey.toml", out)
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
    assert 0.4 < np.sum(alarms) < 2.5
    assert (abs(survey["departure"][:2]) < 0.4).all()
    assert survey["departure"][2].isnull()
    assert (survey["survey_limit"] > survey["best_limit"].sel(noise="gaussian", sigma=5)).sel(target="a", separation=3)
    assert survey["survey_completeness"].sel(separation=3, contrast=[3, 14]).values.tolist() == [1, 0]
    assert cli("report", out)[0] == 0
    assert "expects one false alarm" in (out / "report.html").read_text()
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
