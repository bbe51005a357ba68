#!/bin/bash
# The whole chain in one job:   sbatch jobscripts/chain.slurm CONFIG.toml
# Size it with `bkpure plan`; options given to sbatch overrule those below. If it runs out of time, submit it again.
#SBATCH --job-name=bkpure
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=8
#SBATCH --cpus-per-task=1
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
set -euo pipefail

# Load your modules or conda environment here, or export BKPURE=/path/to/.venv/bin/bkpure.
srun --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" "${BKPURE:-bkpure}" "${2:-run}" "$1"
