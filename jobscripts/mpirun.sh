#!/bin/bash
# The whole chain on one machine, without a scheduler:   jobscripts/mpirun.sh CONFIG.toml [RANKS]
# To stop it and keep its work, send mpirun SIGUSR1. Running it again resumes.
set -euo pipefail
bkpure=${BKPURE:-bkpure}
ranks=${2:-$(nproc)}

# Open MPI ties each rank to one core, which would leave the others idle if there are fewer ranks than cores.
export OMPI_MCA_hwloc_base_binding_policy=none PRTE_MCA_hwloc_default_binding_policy=none
exec mpirun -n "$ranks" "$bkpure" run "$1"
