"""An input that is too large is refused at once, one that is only large is estimated, and the manual lists the limits.

The huge files here are sparse, or hold a header only.
"""

import re
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from support import small, write_run

import hcitasks as hci
from hcitasks.graphs.run_cost import estimate_finish
from hcitasks.inputs import contrast_curves, sizes, tables
from hcitasks.inputs.model_formats import read_model_table
from hcitasks.inputs.models import read_model
from hcitasks.planning import channels
from hcitasks.planning.plan import make_plan
from hcitasks.planning.settings import MAX_LENGTHS
from hcitasks.report import common
from hcitasks.report.mass_plots import Map
from hcitasks.runfile import data_keys, keys
from hcitasks.runfile.document import read_run_file
from hcitasks.running.removal import MOST_REMOVED
from hcitasks.schema import values
from hcitasks.stages import mass_keys, population
from hcitasks.statistics.analysis import Statistics
from hcitasks.statistics.candidates import MOST_PEAKS
from hcitasks.statistics.contrast_curve import analytic_limits
from hcitasks.statistics.contrast_grid import grid_limits
from hcitasks.statistics.t_statistic import Measurement, ring

MANUAL = Path(__file__).parents[1] / "docs" / "sizes.md"
GIGABYTE = 1e9


def plan(folder, memory=4 * GIGABYTE, **run):
    return make_plan(read_run_file(write_run(folder, **run)), memory)


def header_only(path, shape, fortran_order=False):
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": fortran_order, "shape": shape})
    return path.name


def with_map(folder, masses, axes):
    """The tables of a run with a map of so many masses and semi-major axes."""
    model_grid(folder / "grid.h5", 100, 100, 1)
    grid = {"masses": np.geomspace(1, 90, masses).tolist(), "semi_major_axes": np.geomspace(1, 90, axes).tolist()}
    return {
        "data": {"pixel_scale": 0.02},
        "star": {"distance": 20, "magnitude": 5, "age": 30, "age_range": [20, 40]},
        "planets": {"models": ["grid.h5"], "band": "b0", **grid},
    }


def thresholds(count):
    return {"sigma": np.linspace(3, 7, count).tolist()}


def peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_the_manual_gives_each_limit_as_the_code_has_it():
    def megabytes(limit):
        return f"{limit // 10**6:,} MB"

    expected = {
        "Memory of a run": "What one worker has",
        "Stored residuals": "The free disk space",
        "Planets in a grid": f"{values.MOST_PLANETS:,}",
        "Values in a list": f"{values.MOST_PLANETS:,}",
        "`companions`": f"{data_keys.MOST_COMPANIONS:,}",
        "`noise` models": f"{values.MOST_MODELS:,}",
        "`noise` x": f"{keys.MOST_CURVES:,}",
        "`rotations`": f"{keys.MOST_ROTATIONS:,}",
        "`search`": f"{keys.MOST_SEARCH:,} px",
        **{f"`{name}`": f"{limit:,} px" for name, limit in MAX_LENGTHS.items()},
        "`masses`": f"{mass_keys.MOST_MAP_SIDE:,}",
        "Cells of all maps": f"{population.MOST_MAP_CELLS:,}",
        "Wavelength channels": f"{channels.MOST_CHANNELS:,}",
        "Frames of a cube": f"{sizes.MOST_VALUES:,}",
        "Values in an array": f"{sizes.MOST_VALUES:,}",
        "Values in a stack": f"{sizes.MOST_STACK_VALUES:,}",
        "A cube that has to be read whole": megabytes(sizes.MOST_WHOLE_BYTES),
        "A table in a FITS file": megabytes(sizes.MOST_FITS_TABLE_BYTES),
        "A text table": megabytes(sizes.MOST_TEXT_BYTES),
        "Lines of a text table": f"{sizes.MOST_ROWS:,}",
        "Cells of a text table": f"{sizes.MOST_CELLS:,}",
        "Masses x ages": f"{sizes.MOST_ROWS:,}",
        "Points of a published": f"{contrast_curves.MOST_CURVE_POINTS:,}",
        "A run file": megabytes(sizes.MOST_TOML_BYTES),
        "Peaks": f"{MOST_PEAKS:,}",
        "Sources that": f"{MOST_REMOVED:,}",
        "Thresholds": f"{common.MOST_THRESHOLDS:,}",
    }
    rows = re.findall(r"(?m)^\| (.+?) \| (.+?) \|", MANUAL.read_text(encoding="utf-8"))[1:]
    for (what, stated), (start, limit) in zip(rows, expected.items(), strict=True):
        assert what.startswith(start)
        assert stated == limit, what


@pytest.mark.parametrize(
    ("key", "shape", "message"),
    [
        ("angles", (10**9,), "angles has 1,000,000,000 values, above the limit"),
        ("frame_flux", (10**9,), "frame_flux has 1,000,000,000 values, above the limit"),
        ("psf", (30_001, 30_001), "psf has 900,060,001 values, above the limit"),
        ("psf", (100_000, 101, 101), "psf has 1,020,100,000 values, above the limit"),
        ("transmission", (30_001, 30_001), "transmission has 900,060,001 values, above the limit"),
        ("cube", (30_000_000, 5, 5), "cube has 30,000,000 frames, above the limit"),
    ],
)
def test_a_huge_array_is_refused_from_its_header(tmp_path, key, shape, message):
    name = header_only(tmp_path / "huge.npy", shape)
    with pytest.raises(hci.InputError, match=f"huge.npy.*{message}"):
        plan(tmp_path, data={key: name})


def test_a_huge_cube_in_fortran_order_is_refused(tmp_path):
    name = header_only(tmp_path / "huge.npy", (24, 15_001, 15_001), fortran_order=True)
    with pytest.raises(hci.InputError, match=r"read whole, and has 21,602.9 MB.*ascontiguousarray"):
        plan(tmp_path, data={"cube": name}, reduction={"field_radius": 5})


def test_a_huge_fits_table_is_refused(tmp_path):
    table = fits.BinTableHDU.from_columns([fits.Column("angles", "D")]).header
    table["NAXIS2"] = 360 * 10**6  # rows that fill whole blocks of FITS
    headers = (fits.PrimaryHDU().header.tostring() + table.tostring()).encode()
    with (tmp_path / "huge.fits").open("wb") as file:
        file.write(headers)
        file.truncate(len(headers) + 8 * table["NAXIS2"])
    with pytest.raises(hci.InputError, match=r"huge.fits.*above the limit"):
        plan(tmp_path, data={"angles": "huge.fits"})


def model_grid(path, masses, ages, bands):
    """Write a grid of MADYS whose magnitudes are all the same, and so take no space."""
    with h5py.File(path, "w") as file:
        file["masses"], file["ages"] = np.geomspace(0.001, 0.1, masses), np.geomspace(1, 100, ages)
        file["filters"] = [f"b{i}" for i in range(bands)]
        return file.create_dataset("data", (masses, ages, bands), float, chunks=(100, 100, 1), fillvalue=12).nbytes


def test_a_model_grid_with_too_many_rows_is_refused(tmp_path):
    assert model_grid(tmp_path / "grid.h5", 25_000, 25_000, 2) == 10 * GIGABYTE
    with pytest.raises(hci.InputError, match="625,000,000 pairs of a mass and an age, above the limit"):
        read_model(tmp_path / "grid.h5", "b0")


def test_of_a_huge_model_grid_only_one_band_is_read(tmp_path):
    assert model_grid(tmp_path / "grid.h5", 250, 100, 50_000) == 10 * GIGABYTE
    assert peak_bytes(lambda: read_model(tmp_path / "grid.h5", "b0")) < 0.05 * GIGABYTE


def test_a_text_table_with_too_many_bytes_is_refused(tmp_path):
    with (tmp_path / "model.csv").open("wb") as file:
        file.truncate(101 * 10**6)
    with pytest.raises(hci.InputError, match=r"101.0 MB, above the limit of 100 MB"):
        read_model(tmp_path / "model.csv", "K")


@pytest.mark.parametrize(
    ("row", "count", "message"),
    [("1\n", 2_000_001, "2,000,001 lines"), ("1, 2;3\t4 5|6.5\n", 1_000_001, "6,000,006 cells")],
)
def test_a_text_table_with_too_many_lines_or_cells_is_refused(tmp_path, row, count, message):
    (tmp_path / "model.csv").write_text(row * count)
    with pytest.raises(hci.InputError, match=f"{message}, above the limit"):
        read_model(tmp_path / "model.csv", "K")


def test_a_text_table_at_the_limit_of_cells_would_fit_the_stated_memory(tmp_path, monkeypatch):
    # Only the parsing grows with the cells, so the reader's buffer is kept out of what is scaled up.
    monkeypatch.setattr(tables, "read_text", lambda path, what: path.read_text())
    numbers = np.random.default_rng(0).uniform(10, 30, (10_000, 3))
    np.savetxt(tmp_path / "table.csv", numbers, "%.6f", ",", header="age,mass,L")
    peak = peak_bytes(lambda: read_model_table(tmp_path / "table.csv"))
    assert peak / numbers.size * sizes.MOST_CELLS < 1.5 * GIGABYTE


@pytest.mark.parametrize(
    ("run", "message"),
    [
        ({"reduction": {"high_pass": "2000 px"}}, "high_pass is 2,000.0 px, above the limit of 1,000 px"),
        (
            {"reduction": {"algorithm": "matched", "components": None, "patch_radius": 1000}},
            "patch_radius is .* px, ab",
        ),
        ({"reduction": {"algorithm": "matched", "components": None, "tile_width": 1000}}, "tile_width is .* px, above"),
        ({"statistics": {"noise": [f"t({n + 3})" for n in range(101)]}}, "noise: has 101 values, above the limit"),
        ({"statistics": {"sigma": {"start": 1, "stop": 11, "step": 1e-4}}}, "400,004 combinations, above the limit"),
        (
            {"planets": {"masses": {"start": 1, "stop": 10_001, "step": 1}}},
            "masses: has 10,001 values, above the limit",
        ),
    ],
)
def test_a_key_above_its_limit_is_refused_by_name(tmp_path, run, message):
    with pytest.raises(hci.InputError, match=message):
        plan(tmp_path, memory=np.inf, **run)


def test_a_huge_range_in_python_is_refused_before_it_is_expanded():
    with pytest.raises(hci.InputError, match="frames: has 1,000,000,000,000 values, above the limit"):
        hci.open_observation({"data": {**small(), "frames": range(10**12)}})


def test_a_lack_of_memory_is_blamed_on_the_key_that_causes_it(tmp_path):
    with pytest.raises(hci.InputError, match=r"which has 4.0 GB. Lower patch_radius, or"):
        plan(tmp_path, reduction={"algorithm": "matched", "components": None, "patch_radius": "60 px"})


def test_a_lack_of_memory_is_blamed_on_the_frames_if_no_key_causes_it(tmp_path):
    with pytest.raises(hci.InputError, match="Set field_radius, bin"):
        plan(tmp_path, memory=0.1 * GIGABYTE, reduction={"algorithm": "matched", "components": None})


def test_a_map_with_too_many_cells_is_refused(tmp_path):
    with pytest.raises(hci.InputError, match="10,000 masses x 10,000 semi_major_axes has 400,000,000 cells"):
        plan(tmp_path, **with_map(tmp_path, 10_000, 10_000))


def test_a_map_that_exceeds_the_memory_is_refused(tmp_path):
    with pytest.raises(hci.InputError, match=r"which has 0.5 GB.*masses, semi_major_axes"):
        plan(tmp_path, memory=0.5 * GIGABYTE, **with_map(tmp_path, 3000, 3000))


def test_a_map_is_made_within_its_estimate(finished, tmp_path):
    run = with_map(tmp_path, 500, 500)
    usual = plan(tmp_path, **with_map(tmp_path, 2, 2))
    large = plan(tmp_path, **run)
    # Without curves, what is left of the estimates is the maps'.
    memories = [
        estimate_finish(p.statistics, 0, (), 0, [stage.cost() for stage in p.stages]).memory for p in (usual, large)
    ]
    given = {**run["star"], **run["planets"], "models": [tmp_path / "grid.h5"]}
    peak = peak_bytes(lambda: hci.planet_limits(finished, **given).compute())
    assert 0.4 < peak / (memories[1] - memories[0]) < 1.2


def test_thresholds_that_exceed_the_memory_are_refused(tmp_path):
    with pytest.raises(hci.InputError, match=r"2 noise x 20,001 sigma x 2 components need about .* Give fewer"):
        plan(tmp_path, memory=GIGABYTE, statistics=thresholds(20_001))


def test_the_estimated_time_grows_with_the_thresholds(tmp_path):
    few, many = (plan(tmp_path, statistics=thresholds(count)).cost for count in (2, 2000))
    assert many.seconds(1, 1) - few.seconds(1, 1) == pytest.approx(999 * few.finish)
    assert few.finish > 0


@pytest.mark.parametrize(("separation", "angles"), [(12, 2), (2, 100)], ids=["wide ring", "many planets"])
def test_the_limits_are_made_within_their_estimate(separation, angles):
    rng = np.random.default_rng(0)
    measurement = Measurement(4.0, "pixel")
    statistics = Statistics(measurement, ("gaussian",), tuple(np.linspace(3, 7, 200)))
    contrasts, counts = np.arange(5.0, 15), np.array([2, 5])
    planets = rng.normal(size=(1, 2, len(contrasts), 1, angles)) + (15 - contrasts)[:, None, None]
    rings = [ring(121, separation * measurement.fwhm, measurement).values(rng.normal(size=(2, 121, 121)))]

    def limits():
        grid_limits(planets, contrasts, counts, statistics)
        analytic_limits(rings, np.array([separation]), np.ones((2, 1)), statistics, None)

    estimate = estimate_finish(statistics, len(counts), [separation], len(contrasts) * angles, [])
    idle = estimate_finish(statistics, 0, [], 0, [])
    assert 0.5 < peak_bytes(limits) / (estimate.memory - idle.memory) < 1.2


def test_the_estimated_disk_space_covers_many_thresholds(tmp_path):
    estimate = plan(tmp_path, statistics=thresholds(500)).disk
    hci.run(tmp_path / "run.toml", tmp_path / "out")
    written = sum(file.stat().st_size for file in (tmp_path / "out").rglob("*"))
    assert 0.5 < written / estimate < 2


@pytest.mark.report
@pytest.mark.slow
def test_the_page_shows_some_of_many_thresholds_and_the_results_keep_all(tmp_path):
    results = hci.run(write_run(tmp_path, statistics=thresholds(201)), tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert results.sizes["sigma"] == 201
    assert "This page shows 50 of the 201 thresholds" in page
    assert "7 sigma" in page
    assert "3.02 sigma" not in page


def test_a_map_with_many_masses_is_drawn_in_little_memory():
    masses, axes = np.geomspace(1, 100, 10_000), np.array([1.0, 100])
    chance = np.broadcast_to(0.1 + 0.1 * np.log(masses)[:, None], (1, 1, 1, len(masses), 2))
    dims = ("model", "noise", "sigma", "mass", "semi_major_axis")
    data = xr.Dataset({"detection_probability": (dims, chance)}, {"mass": masses, "semi_major_axis": axes})
    assert peak_bytes(lambda: Map.of(data)) < 0.01 * GIGABYTE
    shown = Map.of(data)
    np.testing.assert_allclose(shown.values[0, 0, 0, :, 0], 0.1 + 0.1 * np.log(shown.masses), rtol=1e-6)
