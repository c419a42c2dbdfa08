"""Masses in runs, fits, exports and surveys."""

import csv
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from astropy.table import Table
from simulated import planet
from support import counts, small, write_run

import hcitasks as hci
from hcitasks.api.simulate import toy_model

pytestmark = pytest.mark.xdist_group("planet runs")

STAR = {"distance": 30, "magnitude": 5.5, "age": 20, "age_range": [15, 30]}
PLANETS = {"models": {"<b>toy": "toy.csv"}, "band": "L"}
GRID = {"separations": [2, 3, 4], "contrasts": [3, 5, 6, 7, 8, 10, 12], "position_angles": 3}


def toy_mass(contrast, age=20):
    return 10 ** ((16.5 + 2.5 * np.log10(age / 20) - contrast - 5.5 + 5 * np.log10(3)) / 5.5)


def star_run(folder, data=None, **tables):
    run = write_run(folder, {**(data or small(24, 51)), "pixel_scale": 0.03}, injection=GRID, **tables)
    (folder / "toy.csv").write_bytes(toy_model())
    return run


@pytest.fixture(scope="module")
def star(tmp_path_factory):
    """A star with a planet of 6.4 mag, which was run into the folder "out" without masses, and then with them."""
    folder = tmp_path_factory.mktemp("star")
    data = small(24, 51)
    data["cube"] += planet(data, 3.4, 200, 6.4)
    plain = hci.run(star_run(folder, data), folder / "out")
    run = star_run(folder, data, star=STAR, planets=PLANETS)
    return SimpleNamespace(run=run, out=folder / "out", plain=plain, results=hci.run(run, folder / "out"))


def test_masses_need_no_new_reduction(star):
    assert "mass_limit" not in star.plain
    assert "[planets]" not in star.plain.attrs["run"]
    assert counts(star.results)[0] == 0


def test_the_limits_become_masses_and_orbits(star):
    results = star.results
    np.testing.assert_allclose(results["mass_limit_old"][0], toy_mass(results["best_limit"], 30), rtol=1e-3)
    np.testing.assert_allclose(results["separation_au"], results["separation"] * results.attrs["fwhm"] * 0.9)


def test_a_candidate_and_a_fit_get_their_mass(star):
    assert star.results["candidate_mass"].item() == pytest.approx(toy_mass(6.4), rel=0.15)
    assert hci.fit(star.run, 3.4, 200, trials=2)["mass"].item() == pytest.approx(toy_mass(6.4), rel=0.05)


def test_planet_limits_gives_what_a_run_does(star):
    later = hci.planet_limits(star.plain, **STAR, models={"<b>toy": star.run.parent / "toy.csv"}, band="L")
    xr.testing.assert_equal(later, star.results[list(later)].reset_coords(drop=True))
    xr.testing.assert_equal(later, hci.planet_limits(star.out))


def test_planet_limits_takes_a_selection(star):
    shuffled = star.results.sel(noise="laplace").sortby("separation", ascending=False).transpose()
    xr.testing.assert_allclose(hci.planet_limits(shuffled), hci.planet_limits(star.results).sel(noise=["laplace"]))


def test_check_shows_the_star_and_the_models(star, cli):
    said = cli("check", star.run)[1]
    assert "absolute magnitude 3.11; the field's radius is 22.5 au" in said
    assert "<b>toy, L, 0.2 to 300 Jupiters" in said


def test_the_resolved_run_file_runs_again_and_says_what_is_ruled_out(star, cli):
    said = cli("run", star.out / "run.toml", "--out", shutil.copytree(star.out, star.out.with_name("again")))[1]
    assert "By the model <b>toy at 20 Myr (15 to 30), and at 5 sigma under laplace noise" in said
    assert "0 residuals computed" in said


@pytest.mark.report
def test_the_report_shows_a_models_name_as_text(star, cli):
    assert cli("report", star.out)[0] == 0
    page = (star.out / "report.html").read_text()
    assert "Which planets are ruled out?" in page
    assert "&lt;b&gt;toy" in page
    assert "<b>toy" not in page


def test_masses_are_exported(star):
    assert {"masses.svg", "probability.svg"} <= {path.name for path in hci.export(star.out, figure_format="svg")}
    column = Table.read(star.out / "export" / "limits.ecsv")["mass_limit_<b>toy_mjup"]
    assert column.unit == "jupiterMass"
    assert np.nanmin(column) == star.results["mass_limit"].min()


@pytest.mark.parametrize(("contrasts", "is_advised"), [([9, 10, 11], True), ([0.5, 1, 2, 12], False), ("auto", False)])
def test_contrasts_that_are_all_too_faint_are_warned_of(tmp_path, contrasts, is_advised):
    results = hci.run(write_run(tmp_path, injection={"contrasts": contrasts}), tmp_path / "out")
    assert (results["grid_status"] == "never_detected").any()
    assert ("Add brighter contrasts" in results.attrs["warnings"]) == is_advised


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"star": {"distance": 0}}, "star.distance"),
        ({"star": {"magnitude": None}}, "need the star's magnitude"),
        ({"star": {"age": 1, "age_range": None}}, "from 5 to 300 Myr"),
        ({"star": {"age_range": [30, 15]}}, "age_range must hold"),
        ({"planets": {"band": None}}, "one of: L"),
        ({"planets": {"band": {"other": "L"}}}, "band has no column"),
        ({"planets": {"models": None}}, "There is no default"),
        ({"planets": {"models": ["absent.dat"]}}, "does not exist"),
        ({"planets": {"models": ["toy.csv", "a/toy.csv"]}}, "two files of one name"),
        ({"data": {"pixel_scale": None}}, "pixel_scale"),
    ],
)
def test_check_refuses(tmp_path, cli, tables, words):
    whole = {"star": STAR | tables.get("star", {}), "planets": PLANETS | tables.get("planets", {})}
    run = star_run(tmp_path, **whole)
    if "data" in tables:
        run.write_text(run.read_text().replace("pixel_scale", "# "))
    status, _, error = cli("check", run)
    assert status == 2
    assert words in error


@pytest.mark.report
@pytest.mark.parametrize(
    ("magnitude", "status", "words"),
    [
        (19, "below_table", "The table sets the limit"),
        pytest.param(-9, "above_table", "none of its", marks=pytest.mark.slow),
    ],
)
def test_a_table_that_sets_the_limit_is_said_and_nothing_found_is_drawn(tmp_path, magnitude, status, words):
    results = hci.run(star_run(tmp_path, star=STAR | {"magnitude": magnitude}, planets=PLANETS), tmp_path / "out")
    assert status in results["mass_status"]
    assert results["mass_limit"].isnull().all()
    assert words in results.attrs["warnings"]
    assert len(hci.export(tmp_path / "out")) > 6


def manifest(folder, header, *rows):
    with (folder / "survey.csv").open("w") as file:
        csv.writer(file).writerows([header.split(), *rows])
    return folder / "survey.csv"


def survey_without_page(path, out):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hcitasks.surveys.summary._page", lambda *_: b"")
        return hci.survey(path, out)


@pytest.fixture(scope="module")
def summed(tmp_path_factory):
    """A survey of two epochs of one star, of another star, and of one whose age is missing."""
    folder = tmp_path_factory.mktemp("summed")
    star_run(folder / "a", planets=PLANETS)
    rows = [
        ("one", "a", "HD 1", 30, 5.5, 20),
        ("again", "a", "hd1", 60, 9, 20),
        ("two", "a", "", 40, 6, 50),
        ("blank", "a", "", 30, 5, ""),
    ]
    path = manifest(folder, "target run_file star distance magnitude age", *rows)
    with pytest.warns(hci.DataWarning, match="left out of the depth of search.*: blank"):
        survey = survey_without_page(path, folder / "out")
    return SimpleNamespace(folder=folder, out=folder / "out", survey=survey)


def test_a_survey_sums_its_stars(summed):
    one, again, two = (
        xr.load_dataset(summed.out / name / "results.nc")["detection_probability"] for name in ("one", "again", "two")
    )
    np.testing.assert_allclose(summed.survey["depth_of_search"], np.maximum(one, again) + two, atol=1e-6)
    assert (again > one).any()
    assert (summed.survey["stars_searched"] == 2).all()
    assert summed.survey.attrs["failed"] == 0


def test_the_command_prints_the_surveys_rate(summed, cli):
    rates = hci.occurrence(summed.out, (10, 50), (5, 20), 1)
    status, said, _ = cli("occurrence", summed.out, "--mass", 10, 50, "--semi-major-axis", 5, 20, "--detections", 1)
    assert status == 0
    assert f"{rates['rate_upper_limit'].values.flat[0]:.3g}" in said


def test_the_depth_of_search_is_drawn(summed, cli):
    assert cli("report", summed.out)[0] == 0
    assert "Depth of search" in (summed.out / "report.html").read_text()
    assert [path.name for path in hci.export(summed.out)] == ["depth_of_search.pdf"]
    assert hci.plots.probability(summed.survey)


def test_a_changed_model_changes_the_depth_without_a_new_reduction(summed, tmp_path):
    out = shutil.copytree(summed.out, tmp_path / "out")
    model = summed.folder / "a" / "toy.csv"
    model.write_bytes(toy_model().replace(b"20,10,11.000", b"20,10,10.500"))
    try:
        changed = survey_without_page(summed.folder / "survey.csv", out)
    finally:
        model.write_bytes(toy_model())
    assert changed.attrs["reductions_computed"] == 0
    assert (changed["depth_of_search"] > summed.survey["depth_of_search"]).any()


def test_a_manifest_whose_columns_were_only_remarks_still_runs(tmp_path):
    star_run(tmp_path / "a")
    path = manifest(
        tmp_path, "target run_file distance age band models masses", ("x", "a", "1,200", "young", "H", "ATMO", "?")
    )
    with pytest.warns(hci.DataWarning, match="models name no file") as caught:
        survey = hci.survey(path, tmp_path / "out")
    assert survey.attrs["failed"] == 0
    assert "had no effect. Masses need [planets]" in str(caught[-1].message)
    with pytest.raises(hci.InputError, match="no depth of search"):
        hci.occurrence(survey)


@pytest.fixture(scope="module")
def surveyed(tmp_path_factory):
    """A survey of two epochs of one star, and of a star whose field is too small to measure the noise."""
    folder = tmp_path_factory.mktemp("surveyed")
    star_run(folder / "a", star=STAR, planets=PLANETS, statistics={"noise": ["gaussian", "measured"]})
    header = "target run_file name age(Gyr) plx sector"
    rows = [
        ("one", "a", "HD 1", 0.05, 40, ""),
        ("again", "a", "HD 1", "", "", ""),
        ("tiny", "a", "HD 2", "", "", "[0, 40]"),
    ]
    return survey_without_page(manifest(folder, header, *rows), folder / "out"), folder / "out"


def test_a_rows_age_and_parallax_replace_the_run_files_age_range_and_distance(surveyed):
    results = xr.load_dataset(surveyed[1] / "one" / "results.nc")
    assert [results[f"star_{name}"].item() for name in ("age", "age_young", "age_old", "distance")] == [50, 50, 50, 25]


def test_epochs_count_once_and_a_star_without_measured_noise_not_at_all(surveyed):
    survey, out = surveyed
    assert survey["stars_searched"].sel(sigma=5).values.tolist() == [[2, 1]]
    assert xr.load_dataset(out / "tiny" / "results.nc")["detection_probability"].sel(noise="measured").isnull().all()
    assert "noise = 'measured', and are left out of that depth of search: tiny" in survey.attrs["depth_warnings"]


def test_the_surveys_threshold_leaves_out_a_star_without_measured_noise(surveyed, tmp_path):
    survey, out = surveyed
    assert "left out of survey_threshold: tiny" in survey.attrs["warnings"]
    (out.parent / "two.csv").write_text("".join((out.parent / "survey.csv").read_text().splitlines(True)[:3]))
    without = survey_without_page(out.parent / "two.csv", shutil.copytree(out, tmp_path / "out"))
    assert survey["survey_threshold"].item() == pytest.approx(without["survey_threshold"].item())


@pytest.mark.parametrize("selection", [["one"], "one"])
def test_the_rate_of_some_targets_is_refused(surveyed, selection):
    with pytest.raises(hci.InputError, match="a list of the chosen targets"):
        hci.occurrence(surveyed[0].sel(target=selection))


def test_a_list_of_the_targets_gives_the_surveys_rate(surveyed):
    survey, out = surveyed
    listed = hci.occurrence([out / "one", hci.planet_limits(out / "again"), out / "tiny"], (10, 50), (5, 20))
    xr.testing.assert_allclose(listed, hci.occurrence(survey.sortby("target"), (10, 50), (5, 20)))


def test_an_archival_star_adds_to_a_survey(surveyed):
    survey, out = surveyed
    curve = {"separation_arcsec": [0.1, 2], "contrast": [9, 12]}
    archival = hci.planet_limits(curve, **STAR, models={"<b>toy": out.parent / "a" / "toy.csv"}, band="L")
    added = hci.occurrence([out, archival])["depth"] - hci.occurrence(survey)["depth"]
    np.testing.assert_allclose(added, hci.occurrence(archival)["depth"].item(), rtol=1e-5)
