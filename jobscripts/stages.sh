#!/bin/bash
# Each stage as a job with its own resources, started when the one before succeeds:
#   jobscripts/stages.sh CONFIG.toml [sbatch options for every job]
# Edit the resources below, from what `bkpure plan` prints. Prints the job numbers.
set -euo pipefail
config=$1
shift
after=

submit() {
    after=$(sbatch --parsable --job-name="bkpure-$1" ${after:+--dependency=afterok:$after --kill-on-invalid-dep=yes} \
        "${@:2}" "$(dirname "$0")/chain.slurm" "$config" "$1")
    after=${after%%;*}
    echo "$1 $after"
}

submit obsmat      --nodes=2 --ntasks-per-node=32 --time=01:00:00 "$@"
submit covariance  --nodes=1 --ntasks-per-node=8 --cpus-per-task=4 --time=01:00:00 "$@"
submit purifier    --nodes=1 --ntasks-per-node=1 --cpus-per-task=32 --time=02:00:00 "$@"
submit simulations --nodes=2 --ntasks-per-node=16 --time=02:00:00 "$@"
submit run         --nodes=1 --ntasks-per-node=8 --cpus-per-task=4 --time=01:00:00 "$@"
