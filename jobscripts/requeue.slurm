#!/bin/bash
# The whole chain, in as many short jobs as it takes:   sbatch jobscripts/requeue.slurm CONFIG.toml
# Five minutes before the limit the ranks get SIGUSR1, save their work and exit with 75; the job then requeues itself.
# The eigenproblem has no checkpoint, so the limit must be longer than the purifier stage.
#SBATCH --job-name=bkpure
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=8
#SBATCH --cpus-per-task=1
#SBATCH --time=02:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail

srun --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" "${BKPURE:-bkpure}" run "$1"
status=$?
if [ $status = 75 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt "${MAX_REQUEUES:-20}" ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
