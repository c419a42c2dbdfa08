#!/usr/bin/env bash
# Submit the driver itself as a batch job, so that nothing runs on the login node.
#
#   deploy/submit-driver.sh SYSTEM [options for the submit command] -- survey survey.toml --out results
#   deploy/submit-driver.sh slurm --time=12:00:00 --mem=8G --account=abc -- run run.toml --out results
#
# The driver then submits the workers, so compute nodes must be allowed to submit jobs. It needs one core
# and about 4 GB, for as long as the run lasts; if its time runs out, submit it again and it resumes. Its
# log is hcitasks-driver.log in this folder. `hcitasks` must be on the PATH. DRY_RUN=1 prints the job.
set -euo pipefail
usage() { echo "usage: $0 slurm|pbs|sge|lsf|htcondor [submit options] -- run|survey ARGUMENTS" >&2; exit 2; }
(($#)) || usage
system=$1
shift
options=()
while (($#)) && [[ $1 != -- ]]; do options+=("$1"); shift; done
(($# > 1)) && [[ $system =~ ^(slurm|pbs|sge|lsf|htcondor)$ ]] || usage
shift
program=$(command -v hcitasks) || { echo "hcitasks is not on the PATH. Activate its environment." >&2; exit 2; }

# %q quotes every argument, so that the job's shell does not interpret it.
job="#!/bin/bash
cd $(printf %q "$PWD") || exit 1
exec $(printf '%q ' "$program" "$@")--cluster $system >>hcitasks-driver.log 2>&1"
if [[ -n ${DRY_RUN:-} ]]; then echo "$job"; exit 0; fi

case $system in
slurm) sbatch --job-name=hcitasks-driver --output=/dev/null ${options[@]+"${options[@]}"} <<<"$job" ;;
pbs | sge) qsub -N hcitasks-driver -V -S /bin/bash -j "$([[ $system == pbs ]] && echo oe || echo y)" -o /dev/null ${options[@]+"${options[@]}"} <<<"$job" ;;
lsf) bsub -J hcitasks-driver -o /dev/null ${options[@]+"${options[@]}"} <<<"$job" ;;
htcondor)
    script=$(mktemp hcitasks-driver.XXXXXX)
    echo "$job" >"$script"
    chmod +x "$script"
    condor_submit ${options[@]+"${options[@]}"} <<<"executable = $script
universe = local
getenv = true
queue"
    ;;
esac
