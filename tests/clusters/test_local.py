"""Real processes on a local cluster, and what happens when they die."""

import contextlib
import os
import random
import re
import resource
import signal
import socket
import subprocess
import sys
import time

import psutil
import pytest
import xarray as xr
from dask.utils import key_split
from distributed import Client, LocalCluster, get_task_stream
from support import assert_same, chunk_files, counts, gated_run, shell, small, started, wait_for, write_run

import hcitasks as hci


def results_in(folder):
    return xr.load_dataset(folder / "out" / "results.nc")


def listening(process):
    """The addresses that each process of a tree listens on."""
    found = {}
    for member in (process, *process.children(recursive=True)):
        with contextlib.suppress(psutil.Error):
            found[member] = [c.laddr for c in member.net_connections() if c.status == psutil.CONN_LISTEN]
    return {member: addresses for member, addresses in found.items() if addresses}


@pytest.mark.slow
def test_a_live_run_can_be_watched_is_locked_and_survives_a_killed_worker(tmp_path, browser):
    run, gate, expected = gated_run(tmp_path)
    out, log = tmp_path / "out", tmp_path / "log"
    with started(
        "run", run, "--out", out, "--workers", 2, "--performance-report", tmp_path / "dask.html", log=log
    ) as driver:
        wait_for(lambda: len(chunk_files(out)) >= 3)
        sockets = listening(driver)
        assert len(sockets) == 3
        assert {address.ip for addresses in sockets.values() for address in addresses} == {"127.0.0.1"}
        assert re.search(r"running\nReducing: \d+/24 residuals", shell("status", out).stdout)
        second = shell("run", run, "--out", out)
        assert second.returncode == 2
        assert f"process {driver.pid}" in second.stderr

        page = browser.new_page()
        page.goto(re.search(r"Dashboard: (\S+)", log.read_text())[1])
        stages = """() => [...(window.Bokeh?.documents[0]?.all_models ?? [])]
            .filter(m => m.data?.done && m.data?.name)
            .flatMap(m => [...m.data.name].map((n, i) => n + ' ' + m.data.done[i]))"""
        page.wait_for_function(f"({stages})().some(row => row.startsWith('reduce'))")
        shown = dict(row.split(" ", 1) for row in page.evaluate(stages))
        page.close()
        assert {"load", "decompose", "reduce", "measure"} <= set(shown)
        assert shown["reduce"].endswith("/ 12")

        next(member for member in sockets if member.pid != driver.pid).kill()
        gate.unlink()
        assert driver.wait(120) == 0
    assert_same(results_in(tmp_path), expected)
    assert "Traceback" not in log.read_text()
    assert "\x1b" not in log.read_text()
    assert "24/24 residuals (100%)" in log.read_text()
    assert "Dask Performance Report" in (tmp_path / "dask.html").read_text()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_workers_end_with_the_driver_and_its_lock_does_not_block(tmp_path, number):
    run, gate, expected = gated_run(tmp_path)
    with started("run", run, "--out", tmp_path / "out", "--workers", 1, log=tmp_path / "log") as driver:
        wait_for(lambda: len(chunk_files(tmp_path / "out")) >= 3)
        children = driver.children(recursive=True)
        driver.send_signal(number)
        assert driver.wait(60) == (-number if number == signal.SIGKILL else 1)

        def alive(child):
            with contextlib.suppress(psutil.NoSuchProcess):
                return child.status() != psutil.STATUS_ZOMBIE

        wait_for(lambda: not any(map(alive, children)))
    assert "interrupted" in shell("status", tmp_path / "out").stdout
    gate.unlink()
    resumed = hci.run(run, tmp_path / "out")
    assert counts(resumed)[1] >= 6
    assert_same(resumed, expected)


@pytest.mark.slow
def test_a_driver_killed_twenty_times_loses_nothing(tmp_path):
    injection = {"separations": [2, 3], "contrasts": [5, 8], "position_angles": 150}
    run, out = (
        write_run(tmp_path, small(60), injection=injection, compute={"chunks": {"position_angle": 1, "contrast": 1}}),
        tmp_path / "out",
    )
    rng, kept = random.Random(0), set()
    for _ in range(20):
        with started("run", run, "--out", out, "--workers", 1, log=tmp_path / "log") as driver:
            # Some die while starting, and most while they write.
            moment = rng.choice(["Dashboard", "reducing", "writing", "writing", "writing"])
            wait_for(
                lambda m=moment, k=kept: (
                    driver.poll() is not None or m in (tmp_path / "log").read_text() or set(chunk_files(out)) - k
                )
            )
            time.sleep(rng.uniform(0, 0.15))
            assert driver.poll() in (None, 0)
        assert kept <= set(chunk_files(out))
        kept = set(chunk_files(out))
    final = hci.run(run, out)
    assert counts(final)[1] == 2 * len(kept) > 20
    assert_same(final, hci.run(run, tmp_path / "clean"))


@pytest.mark.slow
def test_writes_that_fail_give_a_clear_error_and_leave_earlier_results_whole(tmp_path):
    """A limit on the size of files makes real writes fail, as a full disk does."""
    before = hci.run(write_run(tmp_path), tmp_path / "out")
    run = write_run(tmp_path, injection={"contrasts": [5, 6, 8, 9]})
    done = shell(
        "run",
        run,
        "--out",
        tmp_path / "out",
        "--workers",
        1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)),
        env={**os.environ, "PYTHONDONTWRITEBYTECODE": "1"},
    )
    assert done.returncode == 1
    assert "the disk is full" in done.stderr
    assert "Traceback" not in done.stderr
    assert_same(results_in(tmp_path), before, atol=0)
    assert hci.open_residuals(tmp_path / "out").compute().sizes["contrast"] == 3


@pytest.fixture(scope="module")
def cluster():
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as running:
        yield running


@pytest.mark.slow
def test_the_current_client_is_used_and_the_number_of_workers_changes_nothing(cluster, tmp_path):
    run = write_run(
        tmp_path, compute={"chunks": dict.fromkeys(("separation", "position_angle", "contrast", "n_components"), 1)}
    )
    on_threads = hci.run(run, tmp_path / "threads")
    with Client(cluster), get_task_stream() as stream:
        assert_same(hci.run(run, tmp_path / "out"), on_threads)
    names = [key_split(task["key"]) for task in stream.data]
    assert (names.count("load"), names.count("decompose"), names.count("reduce")) == (1, 1, 24)


@pytest.mark.slow
def test_joining_a_scheduler_leaves_it_running(cluster, tmp_path):
    run = write_run(tmp_path, injection={"contrasts": "auto"})
    assert shell("run", run, "--out", tmp_path / "out", "--cluster", cluster.scheduler_address).returncode == 0
    assert_same(results_in(tmp_path), hci.run(run, tmp_path / "threads"))
    assert len(cluster.scheduler.workers) == 2


@pytest.mark.parametrize(
    ("target", "value", "words"),
    [
        ("hcitasks._version.__version__", "0.0.1", "has version 0.0.1 of hcitasks"),
        ("os.access", lambda *_: False, "cannot read .*cube.fits"),
    ],
)
def test_unfit_workers_are_an_error(cluster, tmp_path, target, value, words):
    def patch(on):
        import unittest.mock

        import hcitasks._version  # noqa: F401

        unittest.mock.patch(target, value).start() if on else unittest.mock.patch.stopall()

    with Client(cluster) as client:
        client.run(patch, True)
        with pytest.raises(hci.RunError, match=words):
            hci.run(write_run(tmp_path), tmp_path / "out")
        client.run(patch, False)


@pytest.mark.slow
def test_a_script_without_a_main_guard_is_told_so(tmp_path):
    (tmp_path / "script.py").write_text(
        f"import hcitasks\nhcitasks.run({str(write_run(tmp_path))!r}, {str(tmp_path / 'out')!r}, workers=2)\n"
    )
    done = subprocess.run(
        [sys.executable, tmp_path / "script.py"], capture_output=True, text=True, timeout=120, check=False
    )
    assert 'if __name__ == "__main__"' in done.stderr.splitlines()[-1]


@pytest.mark.slow
def test_a_dashboard_port_that_is_taken_is_no_fault(tmp_path):
    with socket.socket() as rival:
        with contextlib.suppress(OSError):  # another run may have it, which is as good
            rival.bind(("127.0.0.1", 8787))
            rival.listen()
        done = shell("run", write_run(tmp_path), "--out", tmp_path / "out", "--workers", 1)
    assert done.returncode == 0
    assert "Dashboard: http://127.0.0.1:" in done.stderr
    assert "already in use" not in done.stderr
