"""Job scripts for every batch system, and whole runs on a real Slurm."""

import os
import re
import shlex
import shutil
import signal
import socket
import ssl
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import dask
import pytest
import xarray as xr
import yaml
from distributed import Client
from support import REPO, assert_same, chunk_files, gated_run, shell, started, unavailable, wait_for, write_run

import hcitasks as hci
from hcitasks.clusters import batch
from hcitasks.clusters.systems import SYSTEMS

DIRECTIVES = {
    "slurm": ["#SBATCH -p normal", "#SBATCH -A my-project", "#SBATCH -t 01:00:00", "--cpus-per-task=4"],
    "pbs": ["#PBS -q workq", "#PBS -A my-project", "walltime=01:00:00", "ncpus=4"],
    "sge": ["#$ -q all.q", "#$ -P my-project", "h_rt=01:00:00", "-pe smp 4"],
    "lsf": ["#BSUB -q normal", '#BSUB -P "my-project"', "#BSUB -W 01:00", "#BSUB -n 4"],
    "htcondor": ["RequestCpus = MY.DaskWorkerCores", "MY.DaskWorkerCores = 4"],
}


@pytest.mark.parametrize("system", DIRECTIVES)
def test_job_scripts_from_the_example_settings(system, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    batch._jobqueue()  # its defaults have to be in place before some are replaced for a while
    site = yaml.safe_load((REPO / "deploy" / f"{system}.yaml").read_text())["jobqueue"][system] | {
        "scheduler-options": {"host": "127.0.0.1"}
    }
    with (
        dask.config.set({f"jobqueue.{system}.{key}": value for key, value in site.items()}),
        batch.batch_cluster(SYSTEMS[system], tmp_path / "a b; $(touch x)") as cluster,
    ):
        with Client(cluster):  # which has the certificate
            script = cluster.job_script()
        key = Path(re.search(r"--tls-key (\S+?)['\"\s]", script)[1])
        assert stat.S_IMODE(key.stat().st_mode) == 0o600
        assert stat.S_IMODE(key.parent.stat().st_mode) == 0o700
        assert cluster.dashboard_link.startswith("http://127.0.0.1:")
    assert not key.exists()
    assert "touch" not in script
    for words in (
        *DIRECTIVES[system],
        "tls://127.0.0.1",
        "--nworkers 4",
        "--nthreads 1",
        "--dashboard-address 127.0.0.1:0",
    ):
        assert words in script
    assert ("--lifetime 3150s" in script) == (system != "htcondor")


@pytest.mark.parametrize("system", DIRECTIVES)
def test_the_drivers_job_keeps_arguments_as_text(system):
    arguments = ["run", "a b; $(touch x).toml", "--out", "it's"]
    environment = {**os.environ, "DRY_RUN": "1", "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    job = subprocess.check_output(
        [REPO / "deploy" / "submit-driver.sh", system, "--", *arguments], env=environment, text=True
    )
    assert shlex.split(job.splitlines()[-1])[2:8] == [*arguments, "--cluster", system]


@pytest.fixture(scope="module")
def slurm():
    """The environment in which commands reach a Slurm of our own."""
    if os.geteuid() or not shutil.which("slurmctld", path=f"{os.environ['PATH']}:/usr/sbin"):
        unavailable("the Slurm tier needs root, and slurmctld, slurmd, slurm-client and munge")
    with tempfile.TemporaryDirectory(prefix="slurm-", ignore_cleanup_errors=True) as folder:
        try:
            subprocess.run([REPO / "deploy" / "local-slurm.sh", "start", folder], check=True)
            yield {**os.environ, "SLURM_CONF": f"{folder}/slurm.conf", "DASK_CONFIG": f"{folder}/jobqueue.yaml"}
        finally:
            subprocess.run([REPO / "deploy" / "local-slurm.sh", "stop", folder], check=True)


def jobs(environment, states="PENDING,RUNNING"):
    return subprocess.check_output(["squeue", "-h", "-o", "%i", "-t", states], env=environment, text=True).split()


def greeting_without_a_certificate(port):
    """Dask greets a client that it accepts. This one trusts any scheduler, so only the scheduler can refuse."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    with socket.create_connection(("127.0.0.1", port), timeout=20) as connection:
        try:
            with context.wrap_socket(connection) as secured:
                return secured.recv(8)
        except (ssl.SSLError, ConnectionError):
            return b""


@pytest.mark.slow
@pytest.mark.xdist_group("slurm")
def test_slurm_refuses_strangers_and_replaces_cancelled_jobs(slurm, tmp_path):
    run, gate, expected = gated_run(tmp_path)
    with started(
        "run", run, "--out", tmp_path / "out", "--cluster", "slurm", "--workers", 2, log=tmp_path / "log", env=slurm
    ) as driver:
        wait_for(lambda: len(chunk_files(tmp_path / "out")) >= 3 and len(jobs(slurm, "RUNNING")) == 2)
        address = re.search(r"Scheduler: (tls://127.0.0.1:\d+)", (tmp_path / "log").read_text())[1]
        plain = subprocess.run(
            [sys.executable, "-c", f"import distributed; distributed.Client('tcp{address[3:]}', timeout=2)"],
            capture_output=True,
            timeout=60,
            check=False,
        )
        assert plain.returncode
        assert re.search(b"Timed out|CommClosedError", plain.stderr)
        assert greeting_without_a_certificate(int(address.rsplit(":")[-1])) == b""
        first = jobs(slurm)
        subprocess.run(["scancel", *first], env=slurm, check=True)
        wait_for(lambda: set(jobs(slurm, "RUNNING")) - set(first))
        gate.unlink()
        assert driver.wait(180) == 0
    assert_same(xr.load_dataset(tmp_path / "out" / "results.nc"), expected)
    assert jobs(slurm) == []
    assert not list((tmp_path / "out").glob("logs/.keys*"))
    assert "ssh -N -L" in (tmp_path / "log").read_text()
    assert "Traceback" not in (tmp_path / "log").read_text()


@pytest.mark.slow
@pytest.mark.xdist_group("slurm")
def test_a_run_outlasts_its_workers_lifetimes(slurm, tmp_path):
    """The only worker retires again and again, with all that it holds, and the run still gets to its end."""
    (tmp_path / "slow.py").write_text(
        "import time\ndef run(cube, angles):\n    time.sleep(1)\n    return cube - cube.mean(0)\n"
    )
    run = write_run(
        tmp_path, reduction={"algorithm": "slow:run"}, compute={"chunks": {"contrast": 1, "position_angle": 1}}
    )
    environment = {**slurm, "DASK_JOBQUEUE__SLURM__WORKER_EXTRA_ARGS": "['--host', '127.0.0.1', '--lifetime', '10s']"}
    done = shell("run", run, "--out", tmp_path / "out", "--cluster", "slurm", "--workers", 1, env=environment)
    assert done.returncode == 0, done.stderr
    assert len(list(tmp_path.glob("out/logs/*.err"))) > 1


@pytest.mark.slow
@pytest.mark.xdist_group("slurm")
def test_the_driver_as_a_job_gives_a_local_runs_results(slurm, tmp_path):
    run, log = write_run(tmp_path), tmp_path / "hcitasks-driver.log"
    environment = {**slurm, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    arguments = ["slurm", "--mem=1G", "--", "run", run, "--out", "out", "--workers", "2"]
    subprocess.run([REPO / "deploy" / "submit-driver.sh", *arguments], cwd=tmp_path, env=environment, check=True)
    wait_for(lambda: not jobs(slurm), 180)
    assert "Report:" in log.read_text()
    assert_same(xr.load_dataset(tmp_path / "out" / "results.nc"), hci.run(run, tmp_path / "local"))


@pytest.mark.slow
@pytest.mark.xdist_group("slurm")
def test_waiting_in_the_queue_is_said_and_ctrl_c_cancels_the_jobs(slurm, tmp_path):
    environment = {**slurm, "DASK_JOBQUEUE__SLURM__QUEUE": "closed"}
    with started(
        "run",
        write_run(tmp_path),
        "--out",
        tmp_path / "out",
        "--cluster",
        "slurm",
        "--workers",
        100,
        log=tmp_path / "log",
        env=environment,
    ) as driver:
        wait_for(lambda: "slurm says: PENDING" in (tmp_path / "log").read_text())
        waiting = len(jobs(slurm))
        driver.send_signal(signal.SIGINT)
        assert driver.wait(60) == 1, (tmp_path / "log").read_text()
    assert jobs(slurm) == []
    assert 1 < waiting < 20


@pytest.mark.parametrize(
    ("setting", "value", "words"),
    [
        ("QUEUE", "absent", "rejected the job submission.*nvalid partition"),
        ("PYTHON", "/absent/python", "ended before its worker connected.*No such file"),
    ],
)
@pytest.mark.slow
@pytest.mark.xdist_group("slurm")
def test_jobs_that_cannot_work_are_an_error(slurm, tmp_path, setting, value, words):
    done = shell(
        "run",
        write_run(tmp_path),
        "--out",
        tmp_path / "out",
        "--cluster",
        "slurm",
        env={**slurm, f"DASK_JOBQUEUE__SLURM__{setting}": value},
    )
    assert done.returncode == 1
    assert re.search(words, done.stderr)
    assert "Traceback" not in done.stderr
    assert jobs(slurm) == []
