"""A run with `remove = true` finds, fits and subtracts its sources. The truth is what the simulator put in."""

import json
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from scipy.ndimage import gaussian_filter
from support import BETAPIC, counts, needs_shared, small, unavailable, write_run

import hcitasks as hci
from hcitasks.graphs.tasks.candidate_tasks import paired
from hcitasks.graphs.tasks.fit_tasks import Fitter
from hcitasks.runfile.document import read_run_file
from hcitasks.running import removal

REMOVE = {"remove": True}
PLANETS = ((4, 120, 4.0), (3, 280, 5.5))
CALIBRATION = {"pixel_scale": 0.02, "epoch": "2013-02-01", "star_center_error": 0.3}
STAR = {"distance": 20, "distance_error": 0.5, "magnitude": 5, "magnitude_error": 0.1, "age": 30}
MODEL = "age,mass,L\n10,1,15\n10,100,5\n100,1,18\n100,100,8\n"
QUANTITIES = ("separation", "position_angle", "contrast")

pytestmark = pytest.mark.xdist_group("removal")


def sources(results):
    """The removed candidates as rows of separation, position angle and contrast, the brightest first."""
    removed = results.isel(candidate=results["candidate_removed"].values).sortby("candidate_contrast")
    return np.array([removed[f"candidate_{name}"].values for name in QUANTITIES]).T


def stop(*_):
    raise RuntimeError("stopped")


def assert_found(results, planets):
    assert len(sources(results)) == results.sizes["candidate"] == len(planets)
    assert (np.abs(sources(results) - planets) < [0.06, 1, 0.15]).all(), sources(results)


@pytest.fixture(scope="module")
def cleaned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("removal")
    (folder / "toy.csv").write_text(MODEL)
    tables = {"data": CALIBRATION, "star": STAR, "planets": {"models": ["toy.csv"], "band": "L"}}
    hci.run(write_run(folder, small(30, 51, planets=PLANETS), candidates=REMOVE, **tables), folder / "out")
    return folder / "out"


def test_the_sources_are_measured_and_the_limits_are_those_without_them(cleaned, tmp_path):
    results = xr.load_dataset(cleaned / "results.nc")
    assert_found(results, PLANETS)
    empty = hci.run(write_run(tmp_path, small(30, 51)), tmp_path / "out")
    np.testing.assert_allclose(results["analytic_limit"], empty["analytic_limit"], atol=0.1)
    assert "left in the data" not in results.attrs["warnings"]
    assert results["residual_with_sources"].max() > 5 * results["residual"].max()
    np.testing.assert_array_equal(hci.open_residuals(cleaned)["residual"], results["residual"])


def test_a_second_run_fits_and_reduces_nothing(cleaned, monkeypatch):
    before = xr.load_dataset(cleaned / "results.nc")
    monkeypatch.setattr(Fitter, "first_fit", stop)
    monkeypatch.setattr(Fitter, "examine", stop)
    again = hci.run(cleaned.with_name("run.toml"), cleaned)
    assert counts(again)[0] == 0
    xr.testing.assert_allclose(again, before)


def test_a_run_that_stops_among_its_fits_keeps_those_that_it_made(tmp_path, monkeypatch):
    run = write_run(tmp_path, small(30, 51, planets=PLANETS[:1]), candidates=REMOVE)
    with monkeypatch.context() as patch, pytest.raises(Exception, match="stopped"):
        patch.setattr(Fitter, "examine", stop)
        hci.run(run, tmp_path / "out")
    monkeypatch.setattr(Fitter, "first_fit", stop)
    assert_found(hci.run(run, tmp_path / "out"), PLANETS[:1])


def test_the_errors_reach_the_offsets_magnitudes_and_masses(cleaned):
    first = xr.load_dataset(cleaned / "results.nc").sortby("candidate_contrast").isel(candidate=0, model=0)
    own = {str(name).removeprefix("candidate_"): first[name].item() for name in first if not first[name].dims}
    mas = own["separation"] * first.attrs["fwhm"] * 20
    assert complex(own["dec_offset"], own["ra_offset"]) == pytest.approx(mas * np.exp(1j * np.radians(120)), rel=0.01)
    assert (own["ra_offset_error"], own["dec_offset_error"]) == pytest.approx((6, 6), rel=0.03)  # 0.3 px of 20 mas
    assert own["absolute_magnitude"] == pytest.approx(5 + own["contrast"] - 5 * np.log10(2))
    error = np.linalg.norm([own["contrast_error"], 0.1, 5 / np.log(10) * 0.5 / 20])
    assert own["absolute_magnitude_error"] == pytest.approx(error)
    # The toy model has 5 mag for each factor of 10 in mass, and the age is exact.
    assert own["mass_status"] == "found"
    assert np.log10([own["mass"] / own["mass_young"], own["mass_old"] / own["mass"]]) == pytest.approx(error / 5)


def test_export_writes_the_candidates_and_their_astrometry(cleaned, tmp_path):
    results = xr.load_dataset(cleaned / "results.nc")
    hci.export(cleaned, tmp_path)
    table = Table.read(tmp_path / "candidates.ecsv")
    assert table["ra_offset"].unit == "mas"
    np.testing.assert_allclose(table[f"mass_{results['model'].item()}"], results["candidate_mass"][0])
    astrometry = Table.read(tmp_path / "astrometry.csv")
    assert astrometry.colnames == ["epoch", "object", "raoff", "raoff_err", "decoff", "decoff_err", "radec_corr"]
    assert list(astrometry["epoch"]) == [56324, 56324]
    np.testing.assert_allclose(astrometry["decoff"], results["candidate_dec_offset"])


@pytest.mark.slow
def test_orbitize_reads_the_astrometry(cleaned, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(sys.prefix) / "orbitize")  # where `make test-slow` installs it
    try:
        from orbitize import read_input
    except ImportError:
        unavailable("orbitize! is not installed")
    results = xr.load_dataset(cleaned / "results.nc")
    hci.export(cleaned, tmp_path)
    table = read_input.read_file(tmp_path / "astrometry.csv")
    assert list(table["quant_type"]) == ["radec", "radec"]
    assert list(table["object"]) == [1, 2]
    columns = {"quant1": "ra_offset", "quant2_err": "dec_offset_error", "quant12_corr": "radec_correlation"}
    for theirs, ours in columns.items():
        np.testing.assert_allclose(table[theirs], results[f"candidate_{ours}"])


def test_a_candidate_that_is_left_in_has_a_contrast_and_no_astrometry(tmp_path, recwarn):
    results = hci.run(write_run(tmp_path, small(30, 51, planets=((4.5, 120, 6.5),))), tmp_path / "out")
    assert not results["candidate_removed"].item()
    assert results["candidate_contrast"].item() == pytest.approx(6.5, abs=0.7)  # beyond the grid's 3 FWHM
    names = [path.name for path in hci.export(tmp_path / "out")]
    assert any("No candidate was fitted" in str(warning.message) for warning in recwarn)
    assert "candidates.ecsv" in names
    assert "astrometry.csv" not in names


def test_without_a_source_nothing_changes(tmp_path):
    plain = hci.run(write_run(tmp_path), tmp_path / "out")
    results = hci.run(write_run(tmp_path, candidates=REMOVE), tmp_path / "out")
    assert results.sizes["candidate"] == 0
    xr.testing.assert_equal(results["grid_limit"], plain["grid_limit"])


def test_it_works_beside_a_listed_companion(tmp_path):
    listed = {"companions": [dict(zip(QUANTITIES, PLANETS[0], strict=True))]}
    run = write_run(tmp_path, small(30, 51, planets=PLANETS), data=listed, candidates=REMOVE)
    assert_found(hci.run(run, tmp_path / "out"), PLANETS[1:])


def test_it_stops_at_the_stated_number(tmp_path, monkeypatch):
    monkeypatch.setattr(removal, "MOST_REMOVED", 1)
    results = hci.run(write_run(tmp_path, small(30, 51, planets=PLANETS), candidates=REMOVE), tmp_path / "out")
    assert results["candidate_removed"].values.tolist() == [True, False]
    assert "More sources are left after 1 were removed" in results.attrs["warnings"]


def test_a_source_that_the_psf_does_not_match_stays_in_with_a_warning(tmp_path):
    data = small(30, 51, planets=PLANETS[:1])
    data["psf"] = gaussian_filter(data["psf"], 1.6)
    results = hci.run(write_run(tmp_path, {**data, "fwhm": 4.2}, candidates=REMOVE), tmp_path / "out")
    assert results.sizes["candidate"] > 0
    assert not results["candidate_removed"].any()
    assert "was not removed, since its fit leaves" in results.attrs["warnings"]


def test_detect_says_when_a_source_has_been_removed(cleaned):
    with pytest.warns(hci.DataWarning, match="what is left of it"):
        hci.detect(xr.load_dataset(cleaned / "results.nc"), 4, 120)


def test_a_detection_map_refuses_the_key(tmp_path):
    (tmp_path / "maps.py").write_text("def power(cube, angles, n_components):\n    return cube.std(axis=0)\n")
    reduction = {"algorithm": "maps.py:power", "detection_map": True}
    with pytest.raises(hci.InputError, match="Set remove = false"):
        hci.run(write_run(tmp_path, reduction=reduction, candidates=REMOVE), tmp_path / "out")


@pytest.mark.parametrize("epoch", ["2013-02-01", "2013-02-01T01:00+01:00", 56324, "56324.0", Time("2013-02-01")])
def test_an_epoch_is_a_date_or_an_mjd(epoch):
    assert read_run_file({"data": {**small(), "epoch": epoch}}).settings.data.epoch == 56324


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"epoch": 2013.1}, "no date from 1900"),
        ({"epoch": 2456324.5}, "JD - 2400000.5"),
        ({"epoch": "01/02/2013"}, "Write the year first"),
        ({"pixel_scale": 0.027, "pixel_scale_error": 0.05}, "same unit"),
        ({"pixel_scale_error": 0.0001}, "needs pixel_scale"),
        ({"star_center_error": -1}, "star_center_error"),
    ],
)
def test_a_slip_in_the_epoch_or_an_error_is_refused(keys, message):
    with pytest.raises(hci.InputError, match=message):
        read_run_file({"data": {**small(), **keys}})


@pytest.mark.parametrize(("keyword", "value"), [("MJD-OBS", 56324.25), ("DATE-OBS", "2013-02-01T06:00:00.5")])
def test_init_takes_the_epoch_from_the_header_and_turns_removal_on(tmp_path, cli, keyword, value):
    write_run(tmp_path).unlink()
    fits.setval(tmp_path / "cube.fits", keyword, value=value)
    cli("init", tmp_path, "--out", tmp_path / "run.toml")
    tables = tomllib.loads((tmp_path / "run.toml").read_text(encoding="utf-8"))
    assert tables["candidates"] == REMOVE
    assert tables["data"]["epoch"] in (56324.25, "2013-02-01T06:00")


def test_only_opposite_peaks_of_about_one_height_are_a_pair():
    separations = np.array([20, 20.5, 30, 30, 20])
    angles = np.array([10, 191, 50, 230, 100])
    heights = np.array([1, 1.3, 1, 4, 1])
    assert paired(separations, angles, heights, fwhm=4).tolist() == [True, True, False, False, False]


def test_fit_prints_its_budget_and_gives_json(cleaned, cli):
    arguments = ("fit", cleaned.with_name("run.toml"), "--separation", 4, "--position-angle", 120)
    record = json.loads(cli(*arguments, "--json")[1])
    budget = record["error_budget"]
    assert budget["star_center"]["separation"] == pytest.approx(0.3 / record["fwhm"])
    assert budget["angle_offset"]["position_angle"] is None
    for name in QUANTITIES:
        assert np.linalg.norm([term[name] or 0 for term in budget.values()]) == pytest.approx(record[f"{name}_error"])
    text = cli(*arguments)[1]
    assert "star_center " in text
    assert "does not give: pixel_scale_error, angle_offset_error, psf_scale_error." in text
    assert tomllib.loads(text)["data"]["companions"][0]["contrast"] == pytest.approx(record["contrast"], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["cadi", "annular", "matched"])
def test_the_other_algorithms_remove_too(tmp_path, algorithm):
    reduction = {"algorithm": algorithm} | ({} if algorithm == "annular" else {"components": None})
    run = write_run(tmp_path, small(30, 51, planets=PLANETS[:1]), reduction=reduction, candidates=REMOVE)
    assert_found(hci.run(run, tmp_path / "out"), PLANETS[:1])


@pytest.mark.slow
def test_a_wide_field_is_cleaned_from_a_binary_down(tmp_path):
    planets = ((12, 40, 2.0), (20, 200, 6.0), (12, 100, 7.0), (6, 300, 8.0))
    injection = {"separations": [6, 12]}
    run = write_run(tmp_path, small(24, 211, planets=planets), injection=injection, candidates=REMOVE)
    assert_found(hci.run(run, tmp_path / "out"), planets)


@pytest.mark.slow
def test_a_source_in_a_spectral_cube_is_removed(tmp_path):
    data = small(20, 51, wavelengths=(1.5, 1.6, 1.7), planets=PLANETS[:1])
    assert_found(hci.run(write_run(tmp_path, data, candidates=REMOVE), tmp_path / "out"), PLANETS[:1])


@pytest.mark.slow
def test_each_target_of_a_survey_is_cleaned(tmp_path):
    write_run(tmp_path / "a", small(30, 51, planets=PLANETS[:1]), candidates=REMOVE)
    write_run(tmp_path / "b", small(30, 51), candidates=REMOVE)
    (tmp_path / "survey.csv").write_text("name,run\na,a/run.toml\nb,b/run.toml\n")
    hci.survey(tmp_path / "survey.csv", tmp_path / "out")
    a, b = (xr.load_dataset(next((tmp_path / "out").glob(f"**/{name}/results.nc"))) for name in "ab")
    assert_found(a, PLANETS[:1])
    assert b.sizes["candidate"] == 0


@needs_shared
@pytest.mark.slow
def test_beta_pic_b_is_found_where_it_was_published_and_spoils_no_limit(tmp_path):
    tables = tomllib.loads(BETAPIC.read_text())
    tables["data"] |= {name: str(BETAPIC.with_name(f"{name}.fits")) for name in ("cube", "angles", "psf")}
    tables["injection"]["separations"] = [3, 4]
    by_hand = hci.run(tables, tmp_path / "listed")
    del tables["data"]["companions"]
    results = hci.run({**tables, "candidates": REMOVE}, tmp_path / "found")
    [(separation, angle, contrast)] = sources(results)
    # Absil et al. 2013 give 452 +- 10 mas and 211.2 +- 1.3 degrees for these frames.
    assert separation * 4.6 * 27.19 == pytest.approx(452, abs=10)
    assert angle == pytest.approx(211.2, abs=1.3)
    assert contrast == pytest.approx(7.63, abs=0.1)
    np.testing.assert_allclose(results["best_limit"], by_hand["best_limit"], atol=0.1)
