"""One writer to a folder on any file system, and readers that write nothing."""

import errno
import fcntl
import os
import shutil
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest

import hcitasks as hci
from hcitasks.outputs import folder, lock

HOLDER = """
import errno, fcntl, pathlib, socket, sys, time
from hcitasks.outputs import folder, lock
def flock(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")
fcntl.flock, lock._TOUCH_INTERVAL = flock, 0.1
if sys.argv[2] == "another node":
    socket.gethostname = lambda: "elsewhere"
with folder.claimed(pathlib.Path(sys.argv[1]), "run"):
    print(flush=True)
    time.sleep(60)
"""


@pytest.mark.parametrize("where", ["this node", "another node"])
@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, None])
def test_without_flock_a_live_run_blocks_and_a_killed_one_does_not(tmp_path, monkeypatch, where, number):
    def flock(*_):
        if number:  # and else it is local to this node
            raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)
    with subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path, where], stdout=subprocess.PIPE) as holder:
        try:
            holder.stdout.readline()
            assert folder.is_busy(tmp_path)
            with pytest.raises(hci.InputError, match=f"process {holder.pid}"), folder.claimed(tmp_path, "run"):
                pass
        finally:
            holder.kill()
    monkeypatch.setattr(lock, "_DEAD_AFTER", 0.4)
    with folder.claimed(tmp_path, "run"):
        assert folder.is_busy(tmp_path)
    assert not folder.is_busy(tmp_path)
    assert not list(tmp_path.glob("*lease*"))


@pytest.mark.parametrize("skew", [-7200, 60, 7200])
def test_clocks_of_two_nodes_need_not_agree(tmp_path, monkeypatch, skew):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(lock, "time", SimpleNamespace(time=lambda: time.time() + skew, sleep=time.sleep))
    with subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path, "another node"], stdout=subprocess.PIPE) as holder:
        try:
            holder.stdout.readline()
            assert folder.is_busy(tmp_path)
        finally:
            holder.kill()
    monkeypatch.setattr(lock, "_TOUCH_INTERVAL", 0.1)
    assert not folder.is_busy(tmp_path)


READER = """
import os, sys
from hcitasks.cli.commands import invoke
import hcitasks as hci
run, other, out = sys.argv[1:]
def read_only(event, arguments):
    writes = event in ("os.mkdir", "os.rename", "os.remove", "os.utime", "os.rmdir")
    if (writes or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR))) and str(arguments[0]).startswith(run):
        os._exit(9)
sys.addaudithook(read_only)
hci.open_residuals(run).compute()
commands = ["status", run], ["compare", run, other, "--out", out + ".html"], ["export", run, "--planets", "--out", out]
sys.exit(max(map(invoke, commands)))
"""


@pytest.mark.slow
def test_reading_a_folder_writes_nothing_to_it(finished, tmp_path):
    """Permissions would not hold for root, so every write is watched for."""
    other = shutil.copytree(finished, tmp_path / "other")
    done = subprocess.run(
        [sys.executable, "-c", READER, finished, other, tmp_path / "x"], capture_output=True, check=False
    )
    assert done.returncode == 0
    assert b"done" in done.stdout
