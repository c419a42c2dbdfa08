"""Each batch system, against mock commands that give its real answers and start real workers on loopback."""

import contextlib
import json
import os
import signal
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import dask
import psutil
import pytest
from distributed import Client, LocalCluster
from support import assert_same, gated_run, wait_for, write_run

import hcitasks as hci
from hcitasks.clusters import address, batch, jobs, queue
from hcitasks.clusters.choice import choose_site
from hcitasks.clusters.systems import SYSTEMS
from hcitasks.clusters.systems.system import CommandResult, JobState

COMMANDS = "sbatch squeue scancel qsub qstat qselect qdel bsub bjobs bkill condor_submit condor_q condor_rm"
ELSEWHERE = {"slurm": {"job-extra-directives": ["-M far"]}, "htcondor": {"submit-command-extra": ["-name", "far"]}}
HEADERS = "#SBATCH -J {0}\n#PBS -N {0}\n#$ -N {0}\n#BSUB -J {0}\n# batch_name = {0}\n"


@pytest.fixture(params=SYSTEMS)
def mock(request, tmp_path, monkeypatch):
    system, folder = SYSTEMS[request.param], tmp_path / "mock"
    folder.mkdir()
    for name in COMMANDS.split():
        (folder / name).write_text(
            f'#!/bin/sh\nexec "{sys.executable}" -IS "{Path(__file__).with_name("mock_batch.py")}" {name} "$@"\n'
        )
        (folder / name).chmod(0o755)
    for name, value in {"PATH": f"{folder}:{os.environ['PATH']}", "MOCK": folder, "MOCK_SYSTEM": system.name}.items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setattr(queue, "_LONGEST_PAUSE", 0.05)
    monkeypatch.setattr(queue, "_CLOSING_PAUSES", (0,) * 6)
    batch._jobqueue()
    site = {"scheduler-options": {"host": "127.0.0.1"}, "worker-extra-args": ["--host", "127.0.0.1", "--no-nanny"]}
    site |= ELSEWHERE.get(system.name, {})

    def script(label):
        text = HEADERS.format(label) + "sleep 60 # Arguments = \"-c 'sleep 60'\""
        if system.name == "slurm":
            return "#SBATCH -M far\n" + text
        return text

    def left():
        found = []
        for path in folder.glob("*.job"):
            with contextlib.suppress(FileNotFoundError):  # it has just been cancelled
                found.append(json.loads(path.read_text()))
        return found

    with dask.config.set({f"jobqueue.{system.name}.{key}": value for key, value in site.items()}):
        yield SimpleNamespace(
            system=system,
            plan=lambda *fates: (folder / "submit.json").write_text(json.dumps(fates)),
            down=lambda calls: (folder / "down").write_text(str(calls)),
            queue=queue.Queue(system, script),
            left=left,
            waits_for=(folder / "reason").write_text,
        )
    for job in left():
        with contextlib.suppress(KeyError, ProcessLookupError):
            os.killpg(job["pid"], signal.SIGKILL)


def test_states(mock):
    fates = {"queued": JobState.ALIVE, "run": JobState.ALIVE, "held": JobState.HELD, "finished": JobState.OVER}
    mock.plan(*fates)
    for _ in fates:
        mock.queue.submit()
    ids = [job.id for job in mock.queue.jobs.values()]
    assert [mock.system.state(number)[0] for number in (*ids, "999")] == [*fates.values(), JobState.OVER]
    mock.down(1)
    assert mock.system.state(ids[1])[0] is JobState.NO_ANSWER
    mock.queue.close()
    assert mock.left() == []


def test_no_job_is_left_even_if_it_was_queued_unknown_to_us(mock):
    mock.plan("lost", "queued", "lost", "full")
    for _ in range(4):
        mock.queue.submit()
    assert (len(mock.queue.jobs), len(mock.left())) == (1, 3)
    mock.down(3)
    mock.queue.close()
    assert mock.left() == []


def test_a_rejection_is_an_error_at_once_with_its_reason(mock):
    mock.plan("rejected")
    with pytest.raises(hci.RunError, match=r"rejected the job submission: .*Invalid account"):
        mock.queue.submit()


@pytest.mark.parametrize("mock", ["htcondor"], indirect=True)
def test_a_commit_that_fails_without_a_reason_is_tried_again(mock, monkeypatch):
    lost = CommandResult(1, "Submitting job(s).", "ERROR: Failed to commit job submission into the queue.\n")
    monkeypatch.setattr(mock.system, "submit", lambda script: lost)
    mock.queue.submit()
    assert (mock.queue.failures, mock.queue.rejections) == (1, 0)


@contextlib.contextmanager
def job_scaler(mock, folder):
    with (
        batch.batch_cluster(mock.system, folder) as cluster,
        contextlib.closing(jobs.JobScaler(mock.system, cluster, 1, None)) as scaler,
    ):
        yield scaler


@pytest.mark.parametrize(
    ("mock", "reason", "lasting"),
    [
        ("slurm", "InvalidAccount", False),
        ("slurm", "PartitionConfig", True),
        ("slurm", "QOSNotAllowed", True),
        ("pbs", "Can Never Run: Insufficient amount of resource: ncpus", True),
        ("pbs", "Not Running: Insufficient amount of resource: ncpus", False),
        ("sge", 'queue instance "all.q@n1" dropped because it is full', False),
        ("lsf", "Job slot limit reached", False),
        ("htcondor", "idle", False),
    ],
    indirect=["mock"],
)
def test_a_waiting_job_is_kept_and_its_reason_is_told(mock, reason, lasting, tmp_path, monkeypatch):
    said = []
    monkeypatch.setattr(jobs, "say", said.append)
    monkeypatch.setattr(jobs, "_UPDATE_INTERVAL", 0)
    monkeypatch.setattr(queue.Job, "postpone_poll", lambda job: None)
    mock.plan("queued")
    mock.waits_for(reason)
    with dask.config.set({f"jobqueue.{mock.system.name}.name": "mine"}), job_scaler(mock, tmp_path) as scaler:
        wait_for(lambda: scaler.update() or len(said) == 2)
        assert [job["name"][:8] for job in mock.left()] == ["mine-hci"]
    assert reason in said[1]
    assert ("seldom passes" in said[1]) == lasting


@pytest.mark.parametrize("mock", ["pbs"], indirect=True)
def test_the_log_that_is_quoted_is_the_jobs_own(mock, tmp_path):
    with job_scaler(mock, tmp_path) as scaler:
        folder = Path(scaler.options["log_directory"])
        (folder / "12.pbs01.ER").write_text("its own")
        (folder / "412.pbs01.ER").write_text("another's")
        assert scaler._quote_log(queue.Job("hci0000000-1", "", "12.pbs01")).endswith("ends: its own")


def test_the_smallest_of_many_workers_sets_the_memory():
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=7, dashboard_address="127.0.0.1:0", memory_limit="2GB", **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        for worker in cluster.scheduler.workers.values():
            worker.memory_limit = 10**9
            site = choose_site(client)
            assert (site.workers, site.memory) == (7, 10**9)
            worker.memory_limit = 2 * 10**9


@pytest.mark.slow
def test_a_run_rides_out_a_busy_system_and_grows_to_its_workers(mock, tmp_path):
    run, gate, expected = gated_run(tmp_path)
    mock.plan("busy", "run", "full", "rejected", "held", "run")
    mock.down(2)

    def open_gate():
        try:
            return wait_for(lambda: sum(job["state"] == "run" for job in mock.left()) == 2)
        finally:
            gate.unlink()  # or the run would wait for ever

    with ThreadPoolExecutor() as pool:
        opened = pool.submit(open_gate)
        assert_same(hci.run(run, tmp_path / "out", cluster=mock.system.name, workers=2), expected)
    assert opened.result()
    assert mock.left() == []


@pytest.mark.slow
def test_jobs_that_are_all_held_are_an_error(mock, tmp_path):
    mock.plan("held")
    with pytest.raises(hci.RunError, match="was held"):
        hci.run(write_run(tmp_path), tmp_path / "out", cluster=mock.system.name, workers=3)
    assert mock.left() == []


@pytest.mark.slow
@pytest.mark.parametrize("mock", ["pbs"], indirect=True)
@pytest.mark.parametrize("allowed_failures", [0, 100], ids=["dask gives up first", "dask would go on"])
def test_a_task_that_outlasts_its_workers_is_not_blamed_on_memory(mock, tmp_path, allowed_failures):
    (tmp_path / "slow.py").write_text("import time\ndef run(cube, angles):\n    time.sleep(600)\n")
    mock.plan("run")
    run = write_run(tmp_path, reduction={"algorithm": "slow:run"})
    with (
        dask.config.set({"jobqueue.pbs.worker-extra-args": ["--host", "127.0.0.1", "--lifetime", "10s"]}),
        dask.config.set({"distributed.scheduler.allowed-failures": allowed_failures}),
        pytest.raises(hci.RunError, match=r"outlasts the workers' lifetime\. Raise walltime"),
    ):
        hci.run(run, tmp_path / "out", cluster="pbs", workers=1)


@pytest.mark.parametrize(
    ("system", "text", "seconds"),
    [
        ("slurm", "30", 1800),
        ("slurm", "30:10", 1810),
        ("slurm", "1-02", 93600),
        ("slurm", "1-02:03:04", 93784),
        *(("slurm", text, None) for text in ("UNLIMITED", "infinite", "-1", "0")),
        ("lsf", "2:30", 9000),
        ("lsf", "90/hostA", 5400),
        ("pbs", "1:00:05", 3605),
        ("pbs", "2:00:00:00", 172800),
        ("pbs", "10:00", 600),
        ("sge", "600", 600),
        ("sge", "1::5", 3605),
        ("sge", "INFINITY", None),
    ],
)
def test_wall_times(system, text, seconds):
    assert SYSTEMS[system].wall_seconds(text) == seconds
    with dask.config.set({f"jobqueue.{system}.walltime": text}):
        assert ("--lifetime" in batch.job_options(SYSTEMS[system])["worker_extra_args"]) == bool(seconds)


@pytest.mark.parametrize(
    ("named", "interfaces", "chosen"),
    [
        ("10.1.0.7", {"eth0": "192.0.2.7", "ib0": "10.1.0.7"}, "10.1.0.7"),
        ("127.0.1.1", {"docker0": "172.17.0.1", "ib0": "10.1.0.7", "eth0": "192.0.2.7"}, "192.0.2.7"),
        ("198.51.100.1", {"ib0": "10.1.0.7"}, "10.1.0.7"),
        ("127.0.1.1", {"docker0": "172.17.0.1", "usb0": "169.254.0.2"}, None),
    ],
)
def test_the_schedulers_address(monkeypatch, named, interfaces, chosen):
    addresses = {
        name: [SimpleNamespace(family=socket.AF_INET, address=a)]
        for name, a in {"lo": "127.0.0.1", **interfaces}.items()
    }
    monkeypatch.setattr(psutil, "net_if_addrs", lambda: addresses)
    monkeypatch.setattr(psutil, "net_if_stats", lambda: dict.fromkeys(addresses, SimpleNamespace(isup=True)))
    monkeypatch.setattr(socket, "gethostbyname", lambda _: named)
    monkeypatch.setattr(socket, "socket", None)
    monkeypatch.setattr(address, "_default_interface", lambda: "eth0")
    if chosen:
        assert address.reachable_address("slurm") == chosen
    else:
        with pytest.raises(hci.InputError, match=r"Set interface under jobqueue\.slurm"):
            address.reachable_address("slurm")


@pytest.mark.slow
@pytest.mark.parametrize("mock", ["pbs"], indirect=True)
def test_a_task_that_outlasts_its_workers_fails_its_own_graph_only(mock, tmp_path):
    mock.plan("run")
    with (
        dask.config.set({"jobqueue.pbs.worker-extra-args": ["--host", "127.0.0.1", "--lifetime", "10s"]}),
        dask.config.set({"distributed.scheduler.allowed-failures": 100}),
        choose_site("pbs", 1).start(None, ()) as executor,
    ):
        with pytest.raises(hci.RunError, match="outlasts"):
            executor.call("endless", lambda: time.sleep(600))
        assert executor.call("quick", lambda: 1) == 1
