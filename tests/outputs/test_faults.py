"""Whichever file operation fails, or is the last before a kill, nothing is lost and nothing is passed off."""

import errno
import io
import random
import shutil
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from outputs.faults import failing, watching
from support import assert_same, counts, small, snapshot, write_run

import hcitasks as hci
from hcitasks.outputs import files, folder, lock, publication, run_files, store

ERRORS = (hci.InputError, hci.RunError, OSError)


def job(seed, contrasts=(3, 7, 11)):
    """A run from arrays, with one task of planets."""
    injection = {"separations": 3, "contrasts": list(contrasts), "position_angles": 1}
    data = small(8, 25, fwhm=3.0, seed=seed, rotation=80 + seed)
    compute = {"chunks": {"contrast": 3}}
    statistics = {"noise": "gaussian", "signal": "fixed", "rotations": 2}
    return {
        "data": data,
        "injection": injection,
        "reduction": {"components": 2},
        "statistics": statistics,
        "compute": compute,
    }


def shorten_waits_and_pages(monkeypatch):
    monkeypatch.setattr(files, "_WAITS", (0, 0))
    monkeypatch.setattr(lock, "_DEAD_AFTER", 0.0)
    monkeypatch.setattr(lock, "_TOUCH_INTERVAL", 0.05)
    monkeypatch.setattr(run_files, "_page", lambda results, _: results.attrs["run_digest"].encode())


@pytest.fixture(autouse=True)
def quickly(monkeypatch):
    shorten_waits_and_pages(monkeypatch)


def whole_chunks(out):
    return {path for path in out.glob("residuals/*/*/c.*.0") if store._is_whole(path)}


@lru_cache(maxsize=16)
def digest_in(content):
    """Load a whole results.nc, and return its run's digest. Loading is expensive, and the same bytes recur."""
    return xr.load_dataset(io.BytesIO(content), engine="h5netcdf").attrs["run_digest"]


class Rerun:
    """A folder that holds an earlier run, and a later run into it that shares some of its residuals or none."""

    def __init__(self, root, later):
        self.out, self.start, self.later = root / "out", root / "start", later
        hci.run(job(0, (3, 7)), self.out)  # residuals of the later run, in either case
        hci.run(job(1), self.out)
        shutil.copytree(self.out, self.start)
        self.runs = [self.published()]
        self.operations = []
        with watching(self.out, lambda *operation: self.operations.append(operation)):
            self.expected = hci.run(later, self.out)
        self.runs.append(self.published())
        assert counts(self.expected) == (1, 3)

    def restore(self, state=None):
        shutil.rmtree(self.out)
        shutil.copytree(state or self.start, self.out)
        return whole_chunks(self.out)

    def published(self):
        """What a person would read, file by file."""
        names = ("limits.csv", "run.toml", "report.html", "inputs/cube.npy", "inputs/angles.npy")
        digest = digest_in((self.out / "results.nc").read_bytes())
        return [
            *((self.out / name).read_bytes() for name in names),
            digest,
            store.last_run(self.out / "residuals"),
        ]

    def check(self, finished, what):
        """The three promises, for the folder as a fault has left it."""
        assert finished <= whole_chunks(self.out), what
        finished = whole_chunks(self.out)
        if self.published() not in self.runs:
            assert (self.out / publication.UNFINISHED).is_dir(), what
            for reader in (hci.open_residuals, hci.export, lambda out: hci.open_observation(out / "run.toml")):
                with pytest.raises(hci.InputError, match="files of two runs"):
                    reader(self.out)
        again = hci.run(self.later, self.out)
        assert_same(again, self.expected, atol=0)
        assert self.published() == self.runs[1], what
        assert finished <= whole_chunks(self.out), what
        assert counts(again)[1] >= 3, what
        assert not [*self.out.glob("UNFINISHED*"), *self.out.glob(".hcitasks-drafts*")], what


@pytest.fixture(scope="module")
def rerun(tmp_path_factory):
    """Tests share this folder, so each begins by restoring it."""
    with pytest.MonkeyPatch.context() as monkeypatch:
        shorten_waits_and_pages(monkeypatch)
        return Rerun(tmp_path_factory.mktemp("rerun"), job(0))


def chosen(total, fraction):
    return sorted(random.Random(0).sample(range(total), round(fraction * total)))


SHARES_RERUN = pytest.mark.xdist_group("rerun")
# The slow cases are in no group, so that they can run side by side.
EVERY_OPERATION = pytest.param(1, marks=pytest.mark.slow)


@pytest.mark.parametrize("fraction", [pytest.param(0.02, marks=SHARES_RERUN), EVERY_OPERATION])
@pytest.mark.parametrize(("lasting", "code"), [(False, errno.ESTALE), (True, errno.EIO), (False, errno.ENOENT)])
def test_any_operation_may_fail(rerun, fraction, lasting, code):
    assert len(rerun.operations) > 100
    stopped = []
    for number in chosen(len(rerun.operations), fraction):
        if code == errno.ENOENT and rerun.operations[number][2]:
            continue  # a stale cache hides a file from those who read it
        finished = rerun.restore()
        with failing(rerun.out, number, lasting=lasting, code=code) as failed:
            try:
                results = hci.run(rerun.later, rerun.out)
            except ERRORS:
                stopped += failed[:1]
                results = None
        if results is None:
            rerun.check(finished, failed[:1])
        else:
            assert_same(results, rerun.expected, atol=0)
            assert rerun.published() == rerun.runs[1], failed
            assert finished <= whole_chunks(rerun.out), failed
    if code == errno.ESTALE:  # a passing error stops a run only before it has begun, while it takes the folder
        assert all("residuals" not in path for _, path in stopped), stopped


@pytest.mark.parametrize("fraction", [pytest.param(0.05, marks=SHARES_RERUN), EVERY_OPERATION])
def test_a_kill_may_follow_any_operation(rerun, tmp_path, fraction):
    """A kill leaves the folder as it is at that moment, so it is copied at each one in a single run."""
    states = []

    def copy(event, path, writes):
        if writes:
            states.append(shutil.copytree(rerun.out, tmp_path / f"state-{len(states)}"))
        if writes and event == "open":  # and once more with the file made, but not yet written
            states.append(shutil.copytree(rerun.out, tmp_path / f"state-{len(states)}"))
            with suppress(FileNotFoundError):
                (states[-1] / Path(path).relative_to(rerun.out)).write_bytes(b"")

    before = {path.relative_to(rerun.out) for path in rerun.restore()}
    with watching(rerun.out, copy):
        hci.run(rerun.later, rerun.out)
    assert sum((state / publication.UNFINISHED).exists() for state in states) > 5
    for number in chosen(len(states), fraction):
        rerun.restore(states[number])
        rerun.check({rerun.out / path for path in before}, number)


@pytest.fixture
def half_replaced(rerun, tmp_path):
    """The folder as a kill leaves it while the new files are moved in."""
    rerun.restore()

    def copy(event, path, writes):
        if event == "os.rename" and path.endswith(f"{publication.UNFINISHED}/inputs/cube.npy"):
            shutil.copytree(rerun.out, tmp_path / "state")

    with watching(rerun.out, copy):
        hci.run(rerun.later, rerun.out)
    rerun.restore(tmp_path / "state")
    assert rerun.published() not in rerun.runs
    return rerun


@SHARES_RERUN
def test_a_half_replaced_folder_says_so_and_report_finishes_it(half_replaced, tmp_path, cli):
    out = half_replaced.out
    assert "of two runs" in cli("status", out)[1]
    assert cli("run", out / "run.toml", "--out", tmp_path / "other")[0] == 2
    assert cli("report", out)[0] == 0
    assert half_replaced.published() == half_replaced.runs[1]


@SHARES_RERUN
def test_a_half_replaced_folder_can_be_run_from_its_own_run_file(half_replaced):
    out = half_replaced.out
    assert_same(hci.run(out / "run.toml", out), half_replaced.expected, atol=0)


def test_a_failed_run_from_arrays_leaves_the_earlier_inputs(tmp_path):
    first = hci.run(job(0), tmp_path / "out")
    before = snapshot(tmp_path / "out" / "inputs")
    with pytest.raises(hci.InputError, match="ZeroDivisionError"):
        hci.run(job(1) | {"reduction": {"algorithm": lambda cube, angles: 1 / 0}}, tmp_path / "out")
    assert snapshot(tmp_path / "out" / "inputs") == before
    assert not list(tmp_path.glob("out/.hcitasks-drafts*"))
    assert_same(hci.run(tmp_path / "out" / "run.toml", tmp_path / "again"), first, atol=0)


@pytest.mark.parametrize("name", ["cells.json", "zarr.json", "c.0.0.0.0"])
def test_an_error_in_reading_is_tried_again_and_then_reported(tmp_path, name):
    hci.run(job(0), tmp_path)
    before, tries = snapshot(tmp_path / "residuals"), []

    def stale(most, event, path, writes):
        if path.endswith(name) and not writes and len(tries) < most:
            tries.append(path)
            raise OSError(errno.ESTALE, "Stale file handle")

    with watching(tmp_path, lambda *operation: stale(2, *operation)):
        assert counts(hci.run(job(0), tmp_path)) == (0, 4)
        assert len(tries) == 2
    with watching(tmp_path, lambda *operation: stale(99, *operation)), pytest.raises(hci.RunError, match="Stale file"):
        hci.run(job(0), tmp_path)
    assert snapshot(tmp_path / "residuals") == before


def test_report_is_refused_beside_a_run(tmp_path, cli):
    hci.run(job(0), tmp_path)
    with folder.claimed(tmp_path, "run"):
        status, _, error = cli("report", tmp_path)
    assert status == 2
    assert "is locked" in error


@pytest.mark.parametrize("successor", ["is at work", "has ended", "has the same number"])
def test_a_run_whose_lease_is_taken_over_stops_writing(tmp_path, successor):
    out, taken = tmp_path / "out", {}

    def suspended(event, path, writes):
        """While the first residual is stored."""
        if event == "os.rename" and "/c." in path and not taken:
            taken["at"] = path
            if successor == "is at work":
                (out / ".hcitasks-lease.2").write_text("another run's")
            elif successor == "has ended":
                (out / ".hcitasks-lease.1").unlink()
            else:
                (out / ".hcitasks-lease.1").write_text("another run's")
            (out / ".hcitasks-status.json").write_text("another run's")

    tables = job(0, range(20)) | {"compute": {"chunks": {"contrast": 1}}}
    with watching(out, suspended), pytest.raises(hci.RunError, match="lost its lease"):
        hci.run(tables, out)
    assert len(whole_chunks(out)) <= 4
    assert not (out / "results.nc").exists()
    assert (out / ".hcitasks-status.json").read_text() == "another run's"
    expected_leases = [] if successor == "has ended" else ["another run's"]
    assert [path.read_text() for path in out.glob("*lease*")] == expected_leases


def test_an_export_is_of_one_run_or_says_that_it_is_outdated(tmp_path):
    tables = job(0)
    tables["data"]["pixel_scale"] = 0.02
    hci.run(tables, tmp_path)
    hci.export(tmp_path, planets=True)
    hci.run(tables, tmp_path)
    hci.export(tmp_path, figure_format="svg")
    export = tmp_path / "export"
    assert {"planet_residuals.fits", "grid.pdf", "grid.svg"} <= {path.name for path in export.iterdir()}
    (export / "notes.txt").write_text("mine")
    hci.run(job(1), tmp_path)
    assert "earlier run" in (export / "OUTDATED.txt").read_text()
    written = hci.export(tmp_path)
    assert {path for path in export.iterdir() if path.name[0] != "."} == {*written, export / "notes.txt"}


def test_results_beside_another_runs_residuals_are_refused(tmp_path, cli):
    """Earlier releases could leave a folder so."""
    hci.run(job(0), tmp_path)
    earlier = (tmp_path / "results.nc").read_bytes()
    hci.run(job(1), tmp_path)
    (tmp_path / "results.nc").write_bytes(earlier)
    for command in (("report",), ("export", "--planets")):
        assert "of different runs" in cli(*command, tmp_path)[2]


def test_a_surveys_files_change_together_and_its_report_takes_no_later_target(tmp_path, cli):
    write_run(tmp_path / "a", job(0)["data"], injection=job(0)["injection"])
    (tmp_path / "m.toml").write_text('targets = ["a"]')
    out = tmp_path / "out"
    first = hci.survey(tmp_path / "m.toml", out)
    write_run(tmp_path / "a", job(1)["data"], injection=job(0)["injection"])

    def full(event, path, writes):
        if "survey.csv" in path:
            raise OSError(errno.ENOSPC, "No space left on device")

    with watching(out, full), pytest.raises(hci.RunError, match="disk is full"):
        hci.survey(tmp_path / "m.toml", out)
    np.testing.assert_array_equal(xr.load_dataset(out / "survey.nc")["analytic_limit"], first["analytic_limit"])
    assert "has been run again" in cli("report", out)[2]
    assert "failed" in cli("status", out)[1]
    assert counts(hci.survey(tmp_path / "m.toml", out))[0] == 0
    assert cli("report", out)[0] == 0
    assert pd.read_csv(out / "survey.csv")["status"].tolist() == ["done"]


def test_a_listing_that_hides_the_new_files_does_not_delete_them(tmp_path, monkeypatch):
    unfinished = tmp_path / publication.UNFINISHED
    unfinished.mkdir()
    (unfinished / "results.nc").write_bytes(b"new")
    monkeypatch.setattr(publication, "names_in", lambda folder: [])
    with pytest.raises(ERRORS):
        publication.finish(SimpleNamespace(folder=tmp_path, check=lambda: None))
    assert (unfinished / "results.nc").read_bytes() == b"new"
