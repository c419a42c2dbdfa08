#!/usr/bin/env bash
# A real Slurm on this one machine, on loopback, with all of its state in one folder. For tests.
#
#   apt-get install --no-install-recommends slurmctld slurmd slurm-client munge
#   deploy/local-slurm.sh start /tmp/slurm     # as root
#   export SLURM_CONF=/tmp/slurm/slurm.conf DASK_CONFIG=/tmp/slurm/jobqueue.yaml
#   hcitasks demo --cluster slurm --workers 2
#   deploy/local-slurm.sh stop /tmp/slurm
set -euo pipefail
[[ $# == 2 && $1 =~ ^(start|stop)$ ]] || { echo "usage: $0 start|stop FOLDER" >&2; exit 2; }
mkdir -p "$2"
dir=$(cd "$2" && pwd)
export SLURM_CONF=$dir/slurm.conf PATH=$PATH:/usr/sbin

if [[ $1 == stop ]]; then
    scancel --me 2>/dev/null || true
    for _ in {1..40}; do [[ -z $(squeue -h 2>/dev/null) ]] && break; sleep 0.25; done
    for daemon in slurmd slurmctld munged; do
        pid=$(cat "$dir/$daemon.pid" 2>/dev/null) || continue
        [[ $(cat "/proc/$pid/comm" 2>/dev/null) == "$daemon" ]] && kill "$pid"
    done
    exit 0
fi

host=$(hostname -s)
# Slurm binds to the address of the host's name.
getent ahostsv4 "$host" | head -1 | grep -q '^127\.0\.0\.1 ' || {
    echo "The name $host must resolve to 127.0.0.1. Add it to that line of /etc/hosts." >&2
    exit 1
}
read -r control_port node_port < <(python3 -c '
import socket
servers = [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]
print(*(server.getsockname()[1] for server in servers))')

mkdir -p "$dir/state" "$dir/spool"
cat >"$SLURM_CONF" <<CONF
ClusterName=local
SlurmctldHost=$host(127.0.0.1)
SlurmctldPort=$control_port
SlurmdPort=$node_port
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$dir/munge.socket
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=5
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/spool
SlurmctldPidFile=$dir/slurmctld.pid
SlurmdPidFile=$dir/slurmd.pid
SlurmctldLogFile=$dir/slurmctld.log
SlurmdLogFile=$dir/slurmd.log
NodeName=$host NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=debug Nodes=ALL Default=YES
PartitionName=closed Nodes=ALL State=DOWN
CONF
cat >"$dir/jobqueue.yaml" <<YAML
jobqueue:
  slurm:
    cores: 1
    memory: 2GB
    walltime: "00:20:00"
    scheduler-options: {host: 127.0.0.1}
    worker-extra-args: ["--host", "127.0.0.1"]
YAML

[[ -f $dir/munge.key ]] || mungekey -c -k "$dir/munge.key"
munged --force --key-file "$dir/munge.key" --socket "$dir/munge.socket" \
    --pid-file "$dir/munged.pid" --log-file "$dir/munged.log" --seed-file "$dir/munged.seed" 2>/dev/null
slurmctld
slurmd
for _ in {1..120}; do
    [[ $(sinfo -h -p debug -o %T 2>/dev/null) == idle ]] && exit 0
    sleep 0.25
done
echo "Slurm did not come up. See the logs in $dir." >&2
exit 1
