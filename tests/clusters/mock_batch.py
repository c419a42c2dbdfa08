"""The commands of five batch systems, with their real answers: mock_batch.py COMMAND ARGUMENTS.

Jobs are files in the folder $MOCK, and really run on this machine. $MOCK/submit.json lists what becomes of the next
submissions: run, queued, held, finished, full, busy, lost (busy, yet queued) or rejected. While $MOCK/down holds a
positive number, every other command fails and counts it down. $MOCK/reason holds why queued jobs wait.
PBS's jobs go to a server that is not the default one, so a bare number does not find them.
"""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

SYSTEM, FOLDER = os.environ["MOCK_SYSTEM"], Path(os.environ["MOCK"])
DOWN = FOLDER / "down"
COMMAND, *ARGUMENTS = sys.argv[1:]

SUBMIT = {
    "slurm": {
        "name": r"#SBATCH -J (\S+)",
        "run": "Submitted batch job {}",
        "full": "sbatch: error: QOSMaxSubmitJobPerUserLimit\nsbatch: error: Batch job submission failed: Job violates"
        " accounting/QOS policy (job submit limit, user's size and/or time limits)",
        "busy": "sbatch: error: Batch job submission failed: Socket timed out on send/recv operation",
        "rejected": "sbatch: error: Batch job submission failed: Invalid account or account/partition combination",
    },
    "pbs": {
        "name": r"#PBS -N (\S+)",
        "run": "{}.pbs01",
        "full": "qsub: would exceed queue generic's per-user limit",
        "busy": "qsub: cannot connect to server pbs01 (errno=15010)",
        "rejected": "qsub: Invalid account",
    },
    "sge": {
        "name": r"#\$ -N (\S+)",
        "run": 'Your job {} ("name") has been submitted',
        "full": "Unable to run job: job rejected: only 2 jobs are allowed per user (current job count: 2)",
        "busy": "Unable to run job: failed receiving gdi request response for mid=1",
        "rejected": "Unable to run job: Invalid account",
    },
    "lsf": {
        "name": r"#BSUB -J (\S+)",
        "run": "Job <{}> is submitted to default queue <normal>.",
        "full": "User <me>: Pending job threshold reached. Job not submitted.",
        "busy": "batch system daemon not responding ... still trying",
        "rejected": "Invalid account. Job not submitted.",
    },
    "htcondor": {
        "name": r"batch_name = (\S+)",
        "run": "Submitting job(s).\n1 job(s) submitted to cluster {}.",
        "full": "ERROR: Failed to create cluster\nNumber of submitted jobs would exceed MAX_JOBS_PER_OWNER",
        "busy": "ERROR: Failed to connect to local queue manager",
        "rejected": "ERROR: Failed to commit job submission into the queue.\nERROR: Invalid account",
    },
}[SYSTEM]
REASON = (FOLDER / "reason").read_text() if (FOLDER / "reason").exists() else "Priority"
STATES = {
    "slurm": (f"PENDING {REASON}", "RUNNING None", "PENDING JobHeldAdmin", "COMPLETED None"),
    "pbs": "QRHC",
    "sge": ("qw", "r", "hqw", None),
    "lsf": ("PEND", "RUN", "PSUSP", "DONE"),
    "htcondor": ("1 undefined", "2 undefined", "5 Transfer input files failure", None),
}[SYSTEM]


def fail(text, status=1):
    print(text, file=sys.stderr)
    sys.exit(status)


def after(option):
    return ARGUMENTS[ARGUMENTS.index(option) + 1] if option in ARGUMENTS else None


def state(job):
    if job["state"] == "run":
        try:
            alive = Path(f"/proc/{job['pid']}/stat").read_text().split()[2] != "Z"
        except OSError:
            alive = False
        return STATES[1 if alive else 3]
    return STATES[{"queued": 0, "held": 2, "finished": 3}[job["state"]]]


def jobs():
    """Only those of the queue that the command names."""
    found = {path.stem: json.loads(path.read_text()) for path in FOLDER.glob("*.job")}
    return {number: job for number, job in found.items() if job["queue"] == (after("-M") or after("-name"))}


def submit():
    script = sys.stdin.read() if SYSTEM == "lsf" else Path(ARGUMENTS[-1]).read_text()
    plan = json.loads((FOLDER / "submit.json").read_text())
    fate = plan.pop(0) if len(plan) > 1 else plan[0]
    (FOLDER / "submit.json").write_text(json.dumps(plan))
    if fate in ("full", "busy", "rejected"):
        fail(SUBMIT[fate])
    number = 100 + len(list(FOLDER.glob("*.log")))
    cluster = "".join(re.findall(r"#SBATCH -M (\S+)", script))
    job = {"name": re.search(SUBMIT["name"], script)[1], "state": fate.replace("lost", "queued")}
    job["queue"] = cluster or after("-name")
    with (FOLDER / f"{number}.log").open("w") as log:
        if fate == "run":
            if SYSTEM == "htcondor":
                script = re.search(r"Arguments = \"-c '(.*)'\"", script)[1].replace('""', '"').replace("''", "'")
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            job["pid"] = subprocess.Popen(["bash", "-c", script], start_new_session=True, **streams).pid
    draft = FOLDER / f"{number}.draft"
    draft.write_text(json.dumps(job))
    draft.rename(FOLDER / f"{number}.job")  # the tests read these meanwhile
    if fate == "lost":
        fail(SUBMIT["busy"])
    answer = SUBMIT["run"].format(number)
    if cluster:
        answer += f" on cluster {cluster}"
    print(answer)


def pbs_number():
    number, _, server = ARGUMENTS[-1].partition(".")
    return number if server == "pbs01" else f"{number}.default"


def cancel():
    number = pbs_number() if SYSTEM == "pbs" else ARGUMENTS[-1].split(".")[0]
    job = jobs().get(number)
    if not job:
        fail("no such job")
    if job["state"] == "run" and state(job) == STATES[1]:
        os.killpg(job["pid"], signal.SIGKILL)
    (FOLDER / f"{number}.job").unlink()


def named(name):
    return [number for number, job in jobs().items() if job["name"] == name]


def ask():
    number = pbs_number() if SYSTEM == "pbs" else ARGUMENTS[-1]
    job = jobs().get(number)
    if COMMAND == "squeue":
        if after("-M"):
            print("CLUSTER:", after("-M"))
        if after("-n"):
            print("\n".join(named(after("-n"))))
        elif job:
            print(state(job))
        else:
            fail("slurm_load_jobs error: Invalid job id specified")
    elif COMMAND == "qselect":
        print("".join(f"{found}.pbs01\n" for found in named(after("-N"))), end="")
    elif SYSTEM == "pbs":
        print(
            f"Job Id: {number}.pbs01\n    job_state = {state(job)}\n    comment = {REASON[:9]}\n\t{REASON[9:]}"
            if job
            else fail(f"qstat: Unknown Job Id {number}.pbs01", 153)
        )
    elif SYSTEM == "sge" and after("-j"):
        found = named(number) or ([number] if job and state(job) else fail(f"Following jobs do not exist: \n{number}"))
        print("=" * 62, f"job_number:                 {found[0]}", f"scheduling info:            {REASON}", sep="\n")
    elif SYSTEM == "sge":
        print("job-ID  prior   name       user         state submit/start at\n" + "-" * 60)
        print(
            *(f"    {n} 0.5 {j['name'][:10]} me {state(j)} 12/01/2026 10:00:00" for n, j in jobs().items() if state(j)),
            sep="\n",
        )
    elif SYSTEM == "lsf":
        column = REASON if after("-o") == "pend_reason" else job and state(job)
        rows = [column] if job else []
        if after("-J"):
            rows = named(number)
        print("\n".join(rows) or fail(f"Job <{number}> is not found", 255))
    elif after("-constraint"):
        print("\n".join(named(after("-constraint").split('"')[1])))
    else:  # all that follows -af is a column, and without an id every job is listed
        wanted = [word.split(".")[0] for word in ARGUMENTS[: ARGUMENTS.index("-af")] if word[0].isdigit()]
        print("\n".join(state(j) for n, j in jobs().items() if state(j) and (n in wanted or not wanted)))


if COMMAND in ("sbatch", "qsub", "bsub", "condor_submit"):
    submit()
elif DOWN.exists() and int(DOWN.read_text()):
    DOWN.write_text(str(int(DOWN.read_text()) - 1))
    fail(f"{SUBMIT['busy']} (FAILED)")
elif COMMAND in ("scancel", "qdel", "bkill", "condor_rm"):
    cancel()
else:
    ask()
