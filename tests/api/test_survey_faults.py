"""One rule, on a real cluster: wherever and however targets fail, only they are listed, and no other changes."""

import os
import random
import shutil
import signal
import sys
import threading
import warnings
from functools import partial

import cloudpickle
import dask
import pandas as pd
import pytest
import xarray as xr
from dask.utils import key_split
from distributed import Future
from support import assert_same, small, write_run

import hcitasks as hci
from hcitasks.clusters.choice import choose_site
from hcitasks.clusters.executor import ClusterExecutor
from hcitasks.surveys import targets

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("survey faults")]
cloudpickle.register_pickle_by_value(sys.modules[__name__])  # workers cannot import this file

NAMES = "abcde"
SEEDS = range(int(os.environ.get("HCITASKS_FAULT_SEEDS", "3")))
#: The kinds of task in each way of running a target, but for those that only pass data on.
KINDS = {
    "one task": ["inspect", "target", "sum-up"],
    "graph": [
        *("inspect", "load", "decompose", "reduce", "measure", "limits", "planet-free", "frame-statistics", "search"),
        *("plain", "diagnose", "nulls", "null-tests", "calibrate", "count", "publish", "sum-up"),
    ],
}


def fail(how, *_):
    if how == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    raise ZeroDivisionError("a planted fault")


def read_or_fail(read_each, faults, function, folders):
    for folder in folders:
        kind, how = faults.get(folder.name, ("", ""))
        if kind == "sum-up" and how == "missing file":
            (folder / "results.nc").unlink(missing_ok=True)
        elif kind == "sum-up":
            fail(how)
    return read_each(function, folders)


def plant(monkeypatch, stars, faults):
    """Make tasks fail. ``faults`` gives some targets a kind of task and a way to fail. Return the kinds seen."""
    seen, current = set(), threading.local()
    run_target, run, call = targets._run_target, ClusterExecutor._run, ClusterExecutor.call

    def fault_at(kind):
        seen.add(kind)
        name = getattr(current, "name", "")
        own_kind, how = faults.get(name, ("", ""))
        # A target whose one task killed workers is tried again as a graph, where the same work is in `reduce`.
        if kind != own_kind and (own_kind, kind) != ("target", "reduce"):
            return None
        if how == "missing file":
            (stars / name / "cube.fits").unlink(missing_ok=True)
            return None
        return partial(fail, how)

    def run_named(target, *arguments, **keywords):
        current.name = target.name
        try:
            return run_target(target, *arguments, **keywords)
        finally:
            current.name = ""

    def run_with_faults(self, graph, *arguments):
        graph = dict(graph)
        for key, task in graph.items():
            fault = fault_at(key_split(key))
            if fault and not isinstance(task, Future):
                graph[key] = (fault, task)  # after its inputs, and so in the middle of the graph
        return run(self, graph, *arguments)

    monkeypatch.setattr(targets, "_run_target", run_named)
    monkeypatch.setattr(targets, "_read_each", partial(read_or_fail, targets._read_each, faults))
    monkeypatch.setattr(ClusterExecutor, "_run", run_with_faults)
    monkeypatch.setattr(ClusterExecutor, "call", lambda self, kind, task: call(self, kind, fault_at(kind) or task))
    return seen


@pytest.fixture(scope="module")
def client():
    # Dask then gives up at the second death. That is quicker, and fails more innocent tasks than its default does.
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        choose_site("local", 2).start(None, ()) as executor,
    ):
        yield executor.client


@pytest.fixture(scope="module")
def stars(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stars")
    for seed, name in enumerate(NAMES):
        write_run(folder / name, small(seed=seed), statistics={"noise": ["gaussian", "measured"]})
    return folder


def survey(stars, names, out, **where):
    (stars / "survey.toml").write_text(f"targets = {[f'{name}/run.toml' for name in names]}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hci.DataWarning)
        return hci.survey(stars / "survey.toml", out, **where)


@pytest.fixture(scope="module")
def undisturbed(stars, tmp_path_factory):
    out = tmp_path_factory.mktemp("undisturbed")
    survey(stars, NAMES, out)
    return out


def run_as(mode, monkeypatch):
    if mode == "graph":
        monkeypatch.setattr(targets, "_LONGEST_TARGET", 0)


@pytest.mark.parametrize("mode", KINDS)
def test_faults_can_be_planted_in_every_kind_of_task(client, stars, tmp_path, monkeypatch, mode):
    run_as(mode, monkeypatch)
    seen = plant(monkeypatch, stars, {})
    assert survey(stars, NAMES, tmp_path / "out", cluster=client).attrs["failed"] == 0
    assert seen >= set(KINDS[mode])


def drawn_faults(seed, mode):
    """Three of the targets fail, each in another way."""
    rng = random.Random(f"{seed} {mode}")
    raises, kills, misses = rng.sample(NAMES, 3)
    reading = [kind for kind in KINDS[mode] if kind in ("inspect", "target", "load", "sum-up")]
    return {
        raises: (rng.choice(KINDS[mode]), "raise"),
        kills: (rng.choice(KINDS[mode]), "kill"),
        misses: (rng.choice(reading), "missing file"),
    }


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("mode", KINDS)
def test_only_the_guilty_fail(client, stars, undisturbed, tmp_path, monkeypatch, mode, seed):
    faults = drawn_faults(seed, mode)
    innocent = [name for name in NAMES if name not in faults]
    expected = survey(stars, innocent, shutil.copytree(undisturbed, tmp_path / "expected"))
    own_stars, out = shutil.copytree(stars, tmp_path / "stars"), tmp_path / "out"
    run_as(mode, monkeypatch)
    plant(monkeypatch, own_stars, faults)

    found = survey(own_stars, NAMES, out, cluster=client)

    table = pd.read_csv(out / "survey.csv", index_col="target")
    assert set(table.index[table["status"] == "failed"]) == set(faults), (faults, table["message"].to_dict())
    words = {"raise": "a planted fault", "kill": "killed every worker", "missing file": "does not exist"}
    for name, (_, how) in faults.items():
        assert words[how] in table.loc[name, "message"]
    for name in innocent:
        assert_same(*(xr.load_dataset(folder / name / "results.nc") for folder in (out, undisturbed)), atol=1e-6)
    xr.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)
