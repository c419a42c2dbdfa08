"""Ordinary events on a cluster: a lost scheduler, no workers, unshared files, Ctrl-C, and plug-ins' pools."""

import contextlib
import os
import signal
import socket
import subprocess
import sys

import pandas as pd
import psutil
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from support import assert_same, chunk_files, gated_run, shell, started, wait_for, write_run

import hcitasks as hci
from hcitasks.clusters.choice import choose_site

pytestmark = pytest.mark.slow

LOCAL = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
STALLING = """
import pathlib, time

def run(cube, angles, folder):
    pathlib.Path(folder, "reached").touch()
    while pathlib.Path(folder, "gate").exists():
        time.sleep(0.05)
    return cube - cube.mean(axis=0)
"""


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@contextlib.contextmanager
def dask_process(*arguments, folder):
    command = [sys.executable, "-m", "distributed.cli.dask_" + arguments[0], *arguments[1:], "--host", "127.0.0.1"]
    command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture
def stalled_survey(tmp_path):
    """A survey on a scheduler and a worker of their own, whose targets stall until the file "gate" is removed."""
    (tmp_path / "stalling.py").write_text(STALLING)
    (tmp_path / "gate").touch()
    for name in "abc":
        write_run(tmp_path / name, reduction={"algorithm": "../stalling:run", "options": {"folder": str(tmp_path)}})
    (tmp_path / "survey.toml").write_text('targets = ["?/run.toml"]')
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    arguments = ("survey", tmp_path / "survey.toml", "--out", tmp_path / "out", "--cluster", address)
    with (
        dask_process("scheduler", "--port", str(port), folder=tmp_path) as scheduler,
        dask_process("worker", address, "--no-nanny", "--nthreads", "1", folder=tmp_path) as worker,
    ):
        with Client(address, timeout=90, set_as_default=False) as client:
            client.wait_for_workers(1, timeout=90)
        with started(*arguments, log=tmp_path / "log") as driver:
            wait_for((tmp_path / "reached").exists)
            yield address, scheduler, worker, driver


def test_a_dead_scheduler_is_one_error_and_fails_no_target(stalled_survey, tmp_path, cli):
    address, scheduler, _, driver = stalled_survey
    scheduler.kill()
    assert driver.wait(120) == 1
    log = (tmp_path / "log").read_text()
    assert log.splitlines()[-1].startswith(f"Error: Lost the connection to the Dask scheduler at {address}.")
    assert "Traceback" not in log
    assert "failed" not in log
    for out in (tmp_path / "out", *tmp_path.glob("out/?")):
        assert cli("status", out)[1].splitlines()[0].endswith(": interrupted")


def test_a_survey_says_that_it_waits_for_workers_and_then_goes_on(stalled_survey, tmp_path):
    address, _, worker, driver = stalled_survey
    worker.kill()
    wait_for(lambda: f"The scheduler at {address} has no workers. Waiting" in (tmp_path / "log").read_text())
    (tmp_path / "gate").unlink()
    with dask_process("worker", address, "--no-nanny", "--nthreads", "1", folder=tmp_path):
        assert driver.wait(120) == 0


def hide(text):
    """Return a function that makes the worker which runs it blind to the paths that hold some text."""

    def patch():
        import errno
        import os

        def blind(function):
            def call(path, *arguments, **keywords):
                if text in str(path):
                    raise FileNotFoundError(errno.ENOENT, "No such file or directory", str(path))
                return function(path, *arguments, **keywords)

            return call

        os.stat, os.lstat = blind(os.stat), blind(os.lstat)

    return patch


@pytest.fixture
def client():
    with LocalCluster(n_workers=1, threads_per_worker=1, **LOCAL) as cluster, Client(cluster) as connected:
        yield connected


@pytest.fixture
def manifest(tmp_path):
    for name in ("near", "far"):
        write_run(tmp_path / name)
    (tmp_path / "survey.toml").write_text('targets = ["*/run.toml"]')
    return tmp_path / "survey.toml"


def test_a_worker_that_cannot_see_a_cube_is_named(client, manifest, tmp_path):
    [worker] = client.run(hide("far/cube.fits"))
    with pytest.warns(hci.DataWarning, match="1 of 2 targets failed"):
        hci.survey(manifest, tmp_path / "out")
    message = pd.read_csv(tmp_path / "out" / "survey.csv", index_col="target").loc["far", "message"]
    assert message.startswith(f"The worker {worker} cannot see {tmp_path / 'far' / 'cube.fits'}")
    assert "file system that all nodes share" in message


def test_a_worker_with_an_output_folder_of_its_own_is_named(client, manifest, tmp_path):
    [worker] = client.run(hide("out/."))
    with pytest.raises(hci.RunError, match=f"The worker {worker} has a folder .* of its own.*all nodes share"):
        hci.survey(manifest, tmp_path / "out")


@pytest.mark.parametrize("moment", ["starting", "reducing"])
def test_ctrl_c_to_the_whole_process_group_gives_one_line(tmp_path, moment):
    run, _, _ = gated_run(tmp_path)
    out, log = tmp_path / "out", tmp_path / "log"
    with started("run", run, "--out", out, "--workers", 2, log=log, start_new_session=True) as driver:
        wait_for(driver.children if moment == "starting" else lambda: len(chunk_files(out)) >= 3)
        children = driver.children(recursive=True)
        os.killpg(driver.pid, signal.SIGINT)
        assert driver.wait(60) == 1
        wait_for(lambda: not any(map(is_alive, children)))
    lines = [line for line in log.read_text().splitlines() if "Dashboard" not in line and "reducing:" not in line]
    assert lines == ["Error: Interrupted. Finished work is kept; run the same command again to resume."]


POOLED = """
import concurrent.futures, multiprocessing, os, pathlib, time
import numpy as np

def centred(row):
    return row - row.mean(axis=0)

def serial(cube, angles):
    return centred(cube)

def pooled(cube, angles):
    with multiprocessing.get_context("fork").Pool(2) as pool:
        return np.stack(pool.map(centred, list(cube.swapaxes(0, 1))), axis=1)

def stall(folder):
    pathlib.Path(folder, f"child-{os.getpid()}").touch()
    time.sleep(600)

def stalled(cube, angles, folder, method):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
        pool.submit(stall, folder).result()
"""


def test_a_plug_in_may_open_a_pool(tmp_path):
    (tmp_path / "mine.py").write_text(POOLED)
    expected = hci.run(write_run(tmp_path, reduction={"algorithm": "mine:serial"}), tmp_path / "serial")
    done = shell("run", write_run(tmp_path, reduction={"algorithm": "mine:pooled"}), "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    assert_same(xr.load_dataset(tmp_path / "out" / "results.nc"), expected)


@pytest.mark.parametrize(("number", "method"), [(signal.SIGINT, "spawn"), (signal.SIGKILL, "fork")])
def test_a_plug_ins_processes_end_with_the_driver(tmp_path, number, method):
    (tmp_path / "mine.py").write_text(POOLED)
    options = {"folder": str(tmp_path), "method": method}
    run = write_run(tmp_path, reduction={"algorithm": "mine:stalled", "options": options})
    with started("run", run, "--out", tmp_path / "out", "--workers", 1, log=tmp_path / "log") as driver:
        wait_for(lambda: list(tmp_path.glob("child-*")))
        children = driver.children(recursive=True)
        try:
            driver.send_signal(number)
            driver.wait(60)
            wait_for(lambda: not any(map(is_alive, children)), seconds=30)
        finally:
            for child in filter(is_alive, children):
                child.kill()


def test_local_workers_limit_apples_blas():
    with choose_site("local", 1).start(None, ()) as executor:
        assert executor.call("look", lambda: os.environ["VECLIB_MAXIMUM_THREADS"]) == "1"
