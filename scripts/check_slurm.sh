#!/usr/bin/env bash
# Run every script in jobscripts/ under a private one-node Slurm on loopback. As root, on Debian, after `make setup`.
# It installs slurm-wlm and munge, but keeps its configuration, key and state in a temporary folder.
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
[ "$(id -u)" = 0 ] || { echo "slurmd needs root: run this with sudo" >&2; exit 1; }
# Slurm loads PMIx by the name that only its -dev package has.
packages="slurm-wlm munge libpmix-dev"
if ! dpkg -s $packages >/dev/null 2>&1; then
    echo "installing Debian packages: $packages"
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $packages >/dev/null
fi

scratch=$(mktemp -d)
chmod 755 "$scratch"
finish() {
    status=$?
    [ $status = 0 ] || tail -n 25 "$scratch"/*.log "$scratch"/*.out
    scancel --me 2>/dev/null || true
    kill $(jobs -p) 2>/dev/null || true
    wait
    rm -rf "$scratch"
    exit $status
}
cd "$scratch"
export SLURM_CONF=$scratch/slurm.conf BKPURE=$project/.venv/bin/bkpure PYTHON=$project/.venv/bin/python
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMPI_MCA_btl_tcp_if_include=lo
trap finish EXIT
cat > slurm.conf <<CONF
ClusterName=bkpure
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmctldPort=26817
SlurmdPort=26818
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$scratch/munge.socket,cred_expire=5
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/slurmd.pid
MpiDefault=pmix
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
DefMemPerCPU=1500
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName=node NodeHostname=$(hostname -s) NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=all Nodes=node Default=YES State=UP
CONF
mkdir state spool
mungekey --create --keyfile munge.key
munged --foreground --force --key-file munge.key --socket "$scratch/munge.socket" --pid-file munge.pid \
    --seed-file munge.seed >munge.log 2>&1 &
until [ -S munge.socket ]; do sleep 0.2; done
slurmctld -D >slurmctld.log 2>&1 &
slurmd -D -N node >slurmd.log 2>&1 &

until_true() {
    for _ in $(seq 1500); do eval "$1" && return; sleep 0.2; done
    echo "timed out: $1" >&2
    exit 1
}
until_true '[ "$(sinfo -h -o %T 2>/dev/null)" = idle ]'
small=(--nodes=1 --ntasks-per-node=2 --cpus-per-task=1)
fresh() { "$BKPURE" init tiny "$1" >/dev/null; config=$scratch/$1/tiny.toml; }
passed() { grep -q '"ranks": 2' "$(dirname "$config")/out/tiny/summary.json" && echo "passed: $1"; }

fresh chain
sbatch --quiet --wait "${small[@]}" -o chain.out "$project/jobscripts/chain.slurm" "$config"
passed chain.slurm

fresh memory
if sbatch --quiet --wait "${small[@]}" --mem=300M -o memory.out "$project/jobscripts/chain.slurm" "$config"; then exit 1; fi
grep -q "Slurm's memory limit allows" memory.out
echo "passed: a job with too little memory is refused"

fresh stages
"$project/jobscripts/stages.sh" "$config" "${small[@]}" >/dev/null
until_true '[ -z "$(squeue -h)" ]'
passed stages.sh

fresh requeue
sed -i 's/^scansets = .*/scansets = 1000/' "$config"
job=$(sbatch --parsable "${small[@]}" -o requeue.out "$project/jobscripts/requeue.slurm" "$config")
until_true 'grep -qs "obsmat: starting" requeue.out'
scancel --signal=USR1 "$job"
until_true '[ -z "$(squeue -h)" ]'
grep -q "finished work is saved" requeue.out
grep -q "obsmat: resuming from a checkpoint" requeue.out
passed requeue.slurm

ln -s "$project/benchmarks" benchmarks
sbatch --quiet --wait "${small[@]}" -o scaling.out "$project/jobscripts/scaling.slurm" 1 2 --size tiny
test -s out/benchmarks/scaling.png
echo "passed: scaling.slurm"

fresh mpirun
"$project/jobscripts/mpirun.sh" "$config" 2 >mpirun.out
passed mpirun.sh
