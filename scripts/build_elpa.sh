#!/usr/bin/env bash
# Build PETSc and SLEPc 3.22 with ELPA from source, into .venv-elpa with bkpure. Debian 12; 6 minutes on 2 cores.
# bkpure's SLEPc solver then uses ELPA by itself. SLEPc 3.23 and later need a newer ELPA than Debian 12 has.
set -euo pipefail
cd "$(dirname "$0")/.."
version=3.22.2
packages="python3-venv python3-dev g++ gfortran make libopenmpi-dev libelpa-dev libscalapack-openmpi-dev libopenblas-dev"
sudo=; [ "$(id -u)" = 0 ] || sudo=sudo
echo "installing Debian packages: $packages"
$sudo apt-get update -qq
$sudo apt-get install -y -qq --no-install-recommends $packages >/dev/null

/usr/bin/python3 -m venv --clear .venv-elpa
source .venv-elpa/bin/activate
pip install --quiet wheel patchelf 'cython<3.1' 'setuptools<75' 'numpy<2'

# PETSc builds itself with no MPI, and does not say so, if MPICC is unset or the mpi4py wheel is already installed.
# So bkpure comes last, and no wheel that pip kept from an earlier build is used.
export MPICC=mpicc MPICXX=mpicxx MPIFORT=mpif90 MPIF90=mpif90 CPATH=/usr/include/elpa
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export PETSC_CONFIGURE_OPTIONS="--with-scalapack-lib=-lscalapack-openmpi --with-blaslapack-lib=-lopenblas --with-fortran-bindings=0 COPTFLAGS=-O1"
export SLEPC_CONFIGURE_OPTIONS="--with-elpa --with-elpa-lib=-lelpa"
for package in petsc slepc; do
    pip install --quiet --no-cache-dir --no-build-isolation "$package==$version"
done
# The bindings do no arithmetic, and compile several times faster unoptimised.
for package in petsc4py slepc4py; do
    CFLAGS=-O0 pip install --quiet --no-cache-dir --no-build-isolation "$package==$version"
done
pip install --quiet --editable '.[dev]'
python -c 'from bkpure.purification.slepc import uses_elpa; assert uses_elpa(order=1000, ranks=1)'
echo "SLEPc has ELPA: use .venv-elpa/bin/bkpure"
