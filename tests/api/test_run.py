"""The main job, its files, and what it reuses."""

import errno
import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from support import GRID, assert_same, chunk_files, counts, numbers, small, snapshot, write_run

import hcitasks as hci
from hcitasks.imaging import cleaning
from hcitasks.outputs import store

pytestmark = pytest.mark.xdist_group("run")

DIMS = {
    "significance fpf": "noise n_components contrast separation",
    "planet_significance": "noise n_components contrast separation position_angle",
    "throughput": "n_components contrast separation",
    "completeness": "noise sigma n_components contrast separation",
    "grid_limit grid_status analytic_limit analytic_limit_mad": "noise sigma n_components separation",
    "best_limit best_n_components": "noise sigma separation",
    "residual": "n_components y x",
}


def test_the_results_file(finished):
    results = xr.load_dataset(finished / "results.nc")
    assert {name: " ".join(results[name].dims) for names in DIMS for name in names.split()} == {
        n: d for names, d in DIMS.items() for n in names.split()
    }
    assert all({"units", "long_name"} <= set(variable.attrs) for variable in results.variables.values())
    assert {"format_version", "stellar_flux", "fwhm", "run", "library_versions", "input_digests"} <= set(results.attrs)
    assert counts(results) == (2 * (3 * 5 * 2 + 1), 0)
    assert "A significant source is left in the data at 4.0" in results.attrs["warnings"]
    assert set(results["grid_status"].values.ravel()) == {"found", "never_detected"}


def test_the_table(finished):
    table, results = pd.read_csv(finished / "limits.csv"), xr.load_dataset(finished / "results.nc")
    row = table.query("noise == 'laplace' and sigma == 3 and separation_fwhm == 4.5 and is_best").squeeze()
    assert row["grid_limit_mag"] == pytest.approx(
        float(results["best_limit"].sel(noise="laplace", sigma=3, separation=4.5))
    )
    assert row[["separation_px", "separation_arcsec", "grid_limit_flux_ratio"]].tolist() == pytest.approx(
        [18.9, 0.378, 10 ** (-0.4 * row["grid_limit_mag"])]
    )


def test_the_store_is_zarr_and_opens_lazily(finished):
    residuals = hci.open_residuals(finished)
    assert residuals["planet_residual"].dims == ("n_components", "contrast", "separation", "position_angle", "y", "x")
    assert residuals["planet_residual"].chunks
    xr.testing.assert_allclose(
        hci.contrast_grid(residuals)["significance"], xr.load_dataset(finished / "results.nc")["significance"]
    )
    assert zarr.open_group(finished / "residuals", mode="r").attrs["format_version"] == store.FORMAT_VERSION


def test_arrays_files_steps_and_the_resolved_run_file_agree(tmp_path):
    data = {**small(), "fwhm": "moffat", "transmission": {"separation_fwhm": [0, 4], "transmission": [0.2, 1]}}
    from_arrays = hci.run({"data": data, "injection": GRID, "reduction": {"components": [2, 5]}}, tmp_path / "a")
    assert_same(from_arrays, numbers(data))
    assert_same(from_arrays, hci.run(tmp_path / "a" / "run.toml", tmp_path / "b"), atol=0)
    xr.testing.assert_equal(from_arrays, xr.load_dataset(tmp_path / "a" / "results.nc"))
    assert counts(hci.run(tmp_path / "a" / "run.toml", tmp_path / "a")) == (0, 26)


def test_only_what_is_new_is_computed(tmp_path, monkeypatch):
    def run(**tables):
        return hci.run(write_run(tmp_path, **tables), tmp_path / "out")

    assert counts(run()) == (26, 0)
    with monkeypatch.context() as patch:
        for name in ("hcitasks.graphs.observation_graph.load", "hcitasks.graphs.tasks.residual_tasks.decompose"):
            patch.setattr(name, lambda *_: pytest.fail("the cube was loaded or decomposed again"))
        assert counts(
            run(statistics={"noise": "laplace", "photometry": "aperture"}, compute={"chunks": {"contrast": 2}})
        ) == (0, 26)
    more = {"injection": {"contrasts": [4, 5, 7, 10]}, "reduction": {"components": [2, 3, 5]}}
    grown = run(**more)
    assert counts(grown) == (3 * 17 - 26, 26)
    assert_same(grown, hci.run(write_run(tmp_path, **more), tmp_path / "fresh"))
    assert counts(run(injection={"separations": [3, "10 px"]})) == (12, 14)
    assert hci.open_residuals(tmp_path / "out")["separation"].values == pytest.approx([10 / 4.2, 3])


@pytest.fixture(scope="module")
def plain_out(tmp_path_factory):
    """The output folder of `write_run`'s own run. Copy it before changing it."""
    folder = tmp_path_factory.mktemp("plain")
    hci.run(write_run(folder), folder / "out")
    return folder / "out"


def test_residuals_are_reused_wherever_the_same_data_lie(plain_out, tmp_path):
    out = shutil.copytree(plain_out, tmp_path / "out")
    assert counts(hci.run(write_run(tmp_path), out)) == (0, 26)


def one_pixel_changed(name):
    array = small()[name]
    array.ravel()[array.size // 2 + 3] += 0.01
    return {name: array}


@pytest.mark.parametrize(
    ("data", "reduction"),
    [
        *((one_pixel_changed(name), {}) for name in ("cube", "angles", "psf")),
        *(
            ({key: value}, {})
            for key, value in {"psf_scale": 1e6, "star_center": [20.2, 20], "angle_offset": 1, "bin": 2}.items()
        ),
        ({"companions": [{"separation": 3, "position_angle": 0, "contrast": 9}]}, {}),
        ({"transmission": {"separation_px": [1], "transmission": [0.9]}}, {}),
        ({"transmission": np.full((41, 41), 0.9)}, {}),
        ({"frame_flux": np.linspace(0.5, 1, 24)}, {}),
        ({"saturation": 8000}, {}),
        *(
            ({}, {key: value})
            for key, value in {
                "engine": "direct",
                "mask_radius": 1,
                "combine": "median",
                "high_pass": 4,
                "algorithm": "annular",
                "field_radius": 4,
            }.items()
        ),
    ],
)
def test_nothing_stale_is_reused(plain_out, tmp_path, data, reduction):
    out = shutil.copytree(plain_out, tmp_path / "out")
    changed = write_run(tmp_path, {**small(), **data}, reduction=reduction)
    assert counts(hci.run(changed, out)) == (26, 0)


def test_auto_contrasts_bracket_every_limit(tmp_path):
    tables = {"injection": {"separations": [1, 2.5, 3.5], "contrasts": "auto", "position_angles": 3}}
    auto = hci.run(write_run(tmp_path, small(40), **tables), tmp_path / "out")
    assert (np.diff(auto["contrast"]) == 0.5).all()
    assert auto["contrast"][0] % 0.5 == 0
    wide = numbers(small(40), **{**tables["injection"], "contrasts": {"start": 2, "stop": 16, "step": 0.5}})
    np.testing.assert_allclose(auto["grid_limit"], wide["grid_limit"], atol=1e-3)
    assert auto.sizes["contrast"] < 0.7 * wide.sizes["contrast"]
    again = hci.run(
        write_run(tmp_path, small(40), **tables, statistics={"noise": "laplace", "sigma": 4}), tmp_path / "out"
    )
    assert counts(again)[0] == 0
    assert_same(again, hci.run(tmp_path / "out" / "run.toml", tmp_path / "copy"))


@pytest.fixture
def copied(finished, tmp_path):
    shutil.copytree(finished, tmp_path / "out")
    return finished.with_name("run.toml"), tmp_path / "out", xr.load_dataset(finished / "results.nc")


def flip(path):
    raw = bytearray(path.read_bytes())
    raw[len(raw) // 2] ^= 1
    path.write_bytes(raw)


@pytest.mark.parametrize("damage", [lambda p: p.unlink(), lambda p: p.write_bytes(p.read_bytes()[:40]), flip])
def test_a_damaged_chunk_is_noticed_and_recomputed(copied, damage):
    run, out, before = copied
    damage(max(chunk_files(out), key=lambda path: path.stat().st_size))
    with pytest.raises((hci.InputError, hci.RunError), match="Run again"):
        hci.open_residuals(out).compute()
    after = hci.run(run, out)
    assert 0 < counts(after)[0] <= 20
    assert_same(after, before)


@pytest.mark.parametrize("pattern", ["zarr.json", "*/zarr.json", "*/*/zarr.json", "*/*/cells.json"])
def test_damaged_metadata_is_survived(copied, pattern):
    run, out, before = copied
    for path in (out / "residuals").glob(pattern):
        path.write_bytes(path.read_bytes()[:20])
    assert_same(hci.run(run, out), before)
    np.testing.assert_allclose(hci.open_residuals(out)["residual"], before["residual"])


def test_an_unknown_format_is_refused_and_left_untouched(copied, cli):
    run, out, _ = copied
    metadata = json.loads((out / "residuals" / "zarr.json").read_text())
    metadata["attributes"]["format_version"] = 99
    (out / "residuals" / "zarr.json").write_text(json.dumps(metadata))
    before = snapshot(out)
    status, _, error = cli("run", run, "--out", out)
    assert status == 2
    assert "format version 99" in error
    assert snapshot(out) == before


def test_a_foreign_folder_is_left_alone(tmp_path, cli):
    run = write_run(tmp_path)
    before = snapshot(tmp_path)
    for command in (("run", run), ("demo",)):
        assert cli(*command, "--out", tmp_path)[0] == cli(*command, "--out", run)[0] == 2
    assert snapshot(tmp_path) == before


def test_a_run_that_cannot_fit_the_disk_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: shutil._ntuple_diskusage(0, 0, 1000))
    with pytest.raises(hci.InputError, match="GB of disk space"):
        hci.run(write_run(tmp_path), tmp_path / "out")


@pytest.mark.report
def test_a_disk_that_fills_while_publishing_leaves_the_earlier_results(copied, cli, monkeypatch):
    run, out, _ = copied
    before, write = {name: (out / name).read_bytes() for name in ("results.nc", "report.html")}, type(out).write_bytes

    def nearly_full(path, content):
        write(path, content[:1000])
        if len(content) > 10**6:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(type(out), "write_bytes", nearly_full)
    status, _, error = cli("run", run, "--out", out)
    assert status == 1
    assert "the disk is full" in error
    assert {name: (out / name).read_bytes() for name in before} == before
    assert not list(out.glob(".*partial"))


@pytest.mark.report
def test_status_and_report(copied, cli):
    _, out, _ = copied
    assert "done" in cli("status", out)[1]
    (out / "report.html").unlink()
    shutil.rmtree(out / "residuals")
    assert cli("report", out)[0] == 0
    assert "were not kept" in (out / "report.html").read_text()
    assert cli("status", out.parent)[0] == cli("report", out.parent)[0] == cli("run", "--wokers", 2)[0] == 2


def test_compare_warns_only_when_it_is_unfair(tmp_path, recwarn):
    changes = {
        "pca": {},
        "cadi": {"reduction": {"algorithm": "cadi"}},
        "other": {"data": {"bin": 2}, "statistics": {"sigma": 4, "photometry": "aperture"}},
    }
    runs = {name: hci.run(write_run(tmp_path, **tables), tmp_path / name) for name, tables in changes.items()}
    fair = hci.compare([tmp_path / "pca", tmp_path / "cadi"])
    assert fair.attrs["warnings"] == ""
    np.testing.assert_array_equal(fair["best_limit"].sel(run="cadi"), runs["cadi"]["best_limit"])
    hci.compare([tmp_path / "pca", tmp_path / "other"])
    assert [str(w.message).split()[1] for w in recwarn if "unfair" in str(w.message)] == [
        "data",
        "photometry",
        "thresholds",
    ]


def test_arrays_are_scanned_once(tmp_path, monkeypatch):
    scans, take_census = [], cleaning.take_census
    monkeypatch.setattr(cleaning, "take_census", lambda *given: scans.append(1) or take_census(*given))
    hci.run({"data": small(), "injection": GRID, "reduction": {"components": 2}}, tmp_path)
    assert scans == [1]
    assert "inputs/cube.npy" in (tmp_path / "run.toml").read_text()


def test_what_a_desktop_leaves_in_folders_is_ignored(tmp_path):
    def add_desktop_files(folder):
        for name in (".DS_Store", "._results.nc", "Thumbs.db", "desktop.ini"):
            (folder / name).write_bytes(b"\0")

    run = write_run(tmp_path)
    out = tmp_path / "out"
    out.mkdir()
    add_desktop_files(out)
    computed, _ = counts(hci.run(run, out))
    for folder in [path for path in out.rglob("*") if path.is_dir()]:
        add_desktop_files(folder)
    assert counts(hci.run(run, out)) == (0, computed)
