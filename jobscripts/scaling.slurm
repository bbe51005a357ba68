#!/bin/bash
# Strong and weak scaling of the matrix and the covariance, in one allocation. From the checkout:
#   sbatch jobscripts/scaling.slurm 1 2 4 8 16 [--size half]        (writes out/benchmarks/scaling.json and .png)
#SBATCH --job-name=bkpure-scaling
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=16
#SBATCH --time=01:00:00
set -euo pipefail

"${PYTHON:-.venv/bin/python}" benchmarks/scaling.py --launcher "srun --cpus-per-task=1 -n" --ranks "$@"
