"""Runs that keep rings and frames in place of whole residuals."""

import re
import shutil

import numpy as np
import pytest
import xarray as xr
from support import assert_same, counts, numbers, small, write_run

import hcitasks as hci
from hcitasks.clusters.progress import Progress
from hcitasks.graphs import run_cost
from hcitasks.graphs.tasks import residual_tasks
from hcitasks.running import auto_contrasts

pytestmark = pytest.mark.xdist_group("wide runs")

GRID = {"separations": [2, 13], "contrasts": [2, 8, 12], "position_angles": 2}
DATA = small(12, 128)


def wide_run(folder, **tables):
    return write_run(folder, DATA, **{"injection": GRID, **tables})


def kinds(out):
    return {path.name.split("-")[0] for path in out.glob("residuals/*/*") if path.name != "zarr.json"}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wide")
    hci.run(wide_run(folder), folder / "out")
    return folder


@pytest.fixture(scope="module")
def direct():
    return numbers(DATA, **GRID, engine="direct")


@pytest.fixture
def folder(made, tmp_path):
    return shutil.copytree(made, tmp_path / "copy")


def test_the_limits_are_the_direct_engines(made, direct):
    assert {"ring", "frames.npz"} <= kinds(made / "out")
    results = xr.load_dataset(made / "out" / "results.nc")
    assert_same(results, direct, atol=5e-3)


def test_whole_residuals_come_from_the_folder_alone(made, direct, tmp_path):
    residuals = hci.open_residuals(shutil.copytree(made / "out", tmp_path / "moved"))
    assert residuals["planet_residual"].chunks
    one, expected = (r["planet_residual"].sel(separation=13, position_angle=180) for r in (residuals, direct))
    np.testing.assert_allclose(one, expected, atol=1e-4 * float(abs(expected).max()))


def test_other_statistics_need_no_reduction(folder, direct, monkeypatch):
    monkeypatch.setattr(residual_tasks, "prepare", None)
    measurement = {"photometry": "aperture", "signal": "peak", "search": 3}
    expected = hci.contrast_grid(direct, **measurement)["planet_significance"]
    opened = hci.contrast_grid(hci.open_residuals(folder / "out"), **measurement)
    again = hci.run(wide_run(folder, statistics=measurement), folder / "out")
    assert counts(again) == (0, 26)
    for results in (opened, again):
        np.testing.assert_allclose(results["planet_significance"], expected, atol=5e-3)


def test_a_selection_is_measured_on_its_stored_rings(made, direct, monkeypatch):
    monkeypatch.setattr(residual_tasks, "prepare", None)
    selection = {"separation": 13, "contrast": [12, 2]}
    got, expected = (
        hci.contrast_grid(r.sel(selection)) for r in (hci.open_residuals(made / "out").transpose(), direct)
    )
    np.testing.assert_allclose(got["planet_significance"], expected["planet_significance"], atol=5e-3)


@pytest.mark.parametrize(
    "change", [lambda r: r.isel(separation=[1]), lambda r: r.assign(planet_residual=-r["planet_residual"])]
)
def test_residuals_that_were_cut_or_changed_are_measured_as_they_are(made, direct, change):
    got, expected = (hci.contrast_grid(change(r), signal="fixed") for r in (hci.open_residuals(made / "out"), direct))
    np.testing.assert_allclose(got["planet_significance"], expected["planet_significance"], atol=5e-3)


def test_a_search_beyond_the_stamp_reads_whole_images(folder, direct):
    measurement = {"signal": "peak", "search": 14}
    results = hci.run(wide_run(folder, statistics=measurement), folder / "out")
    np.testing.assert_allclose(
        results["planet_significance"], hci.contrast_grid(direct, **measurement)["planet_significance"], atol=5e-3
    )


def test_only_what_is_new_or_damaged_is_computed(folder):
    out = folder / "out"
    [frames] = out.glob("residuals/*/frames.npz")
    frames.write_bytes(frames.read_bytes()[:-9999])
    with pytest.raises(hci.InputError, match=r"frames\.npz.*Run again"):
        hci.open_residuals(out)
    run = wide_run(folder, injection={**GRID, "contrasts": [2, 8, 9, 12]}, compute={"chunks": {"contrast": 3}})
    assert counts(hci.run(run, out)) == (8, 26)
    assert hci.open_residuals(out)["planet_residual"][0, 2, 0, 0].notnull().any()


def test_whole_residuals_of_an_earlier_run_are_reused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(run_cost, "_SMALL_FIELD", 999)
        before = hci.run(wide_run(tmp_path), tmp_path / "out")
    assert "ring" not in kinds(tmp_path / "out")
    again = hci.run(wide_run(tmp_path), tmp_path / "out")
    assert counts(again) == (0, 26)
    assert_same(again, before, atol=1e-6)


def test_chunks_change_nothing(made, tmp_path, monkeypatch):
    calls, reduce = [], residual_tasks.reduce_rings
    monkeypatch.setattr(residual_tasks, "reduce_rings", lambda *arguments: calls.append(1) or reduce(*arguments))
    results = hci.run(wide_run(tmp_path, compute={"chunks": dict.fromkeys(run_cost.DIMS, 1)}), tmp_path / "out")
    assert len(calls) == 24
    assert_same(results, xr.load_dataset(made / "out" / "results.nc"))


def test_widening_goes_on_from_where_the_bar_was(tmp_path, monkeypatch):
    seen, shares = [], []
    monkeypatch.setattr(auto_contrasts, "first_guess", lambda *_: (4.0, 4.5, 5.0))
    monkeypatch.setattr(
        Progress, "show", lambda self: (seen.append((self.done, self.total)), shares.append(self.share))
    )
    widened = hci.run(write_run(tmp_path, injection={"contrasts": "auto"}), tmp_path / "out")
    assert len({total for _, total in seen}) > 2
    assert seen == sorted(seen)
    assert max(shares[:-1]) < shares[-1] == 1  # it is not full while more is to come
    assert seen[-1] == (widened["planet_significance"][0].size,) * 2
    at_once = hci.run(
        write_run(tmp_path, injection={"contrasts": widened["contrast"].values.tolist()}), tmp_path / "out"
    )
    xr.testing.assert_allclose(widened, at_once)


def test_init_thins_out_a_wide_fields_separations(tmp_path, cli):
    write_run(tmp_path / "data", small(6, 421)).unlink()
    status, said, _ = cli("init", tmp_path / "data", "--out", tmp_path / "run.toml")
    assert status == 0
    assert "thin out" in said
    (tmp_path / "run.toml").write_text((tmp_path / "run.toml").read_text().replace("# psf_scale", "psf_scale"))
    status, said, _ = cli("check", tmp_path / "run.toml")
    assert status == 0
    assert "421 x 421" in said
    count, outermost = re.search(r"Separations: +(\d+) from 1 to ([\d.]+)", said).groups()
    assert int(count) < 30
    assert float(outermost) > 45
