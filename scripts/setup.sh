#!/usr/bin/env bash
# Make .venv with bkpure in it. A Python that already has MPI, PETSc and SLEPc (PYTHON, or python3) is used as it is;
# otherwise they come from Debian's or Ubuntu's packages. Safe to run again.
set -euo pipefail
cd "$(dirname "$0")/.."

# Prints the folders that hold the three bindings, if they all load.
bindings() {
    "$1" - <<'PYTHON'
import glob, os, sys
assert sys.version_info >= (3, 11), f"Python {sys.version.split()[0]} is older than 3.11"
if sys.executable == "/usr/bin/python3":
    for name in ("petsc", "slepc"):
        sys.path += sorted(glob.glob(f"/usr/lib/{name}dir/{name}[0-9]*/*-real/lib/python3/dist-packages"))[-1:]
import mpi4py.MPI, petsc4py.PETSc, slepc4py.SLEPc
print(*{os.path.dirname(module.__path__[0]) for module in (mpi4py, petsc4py, slepc4py)}, sep="\n")
PYTHON
}

usable() { "$1" -c 'import ensurepip' 2>/dev/null && folders=$(bindings "$1" 2>/dev/null); }

# Says what is missing and how else to get it, and stops.
missing() {
    echo "setup: $1" >&2
    echo "setup: conda-forge has all of it, and needs no root:" >&2
    echo "    conda create -n bkpure -c conda-forge python=3.12 openmpi mpi4py petsc4py slepc4py" >&2
    echo "    conda activate bkpure && make setup" >&2
    exit 1
}

# The last line of what stops this Python from loading the bindings, or from making a venv.
fault() { { "$1" -c 'import ensurepip' && bindings "$1"; } 2>&1 | tail -n 1 || true; }

python=${PYTHON:-python3}
if ! usable "$python"; then
    if [ -n "${PYTHON:-}" ] || ! command -v apt-get >/dev/null; then
        missing "$python must load mpi4py, petsc4py and slepc4py, and gives: $(fault "$python")"
    fi
    python=/usr/bin/python3
    if ! usable $python || ! command -v mpirun >/dev/null; then
        packages="python3-venv python3-dev g++ openmpi-bin libopenblas0-pthread python3-mpi4py python3-petsc4py-real python3-slepc4py-real"
        sudo=; [ "$(id -u)" = 0 ] || sudo=sudo
        if [ -x $python ] && ! $python -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            missing "this system's packages are for $($python --version), and bkpure needs 3.11, as from Debian 12 or Ubuntu 24.04"
        fi
        command -v "${sudo:-apt-get}" >/dev/null || missing "there is no sudo; as root, run: apt-get install $packages"
        echo "setup: installing system packages${sudo:+ with sudo}: $packages"
        $sudo apt-get update -qq
        absent=$(for name in $packages; do apt-cache show "$name" >/dev/null 2>&1 || echo -n " $name"; done)
        [ -z "$absent" ] || missing "apt has no$absent; on Ubuntu, first run: sudo add-apt-repository universe"
        $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $packages >/dev/null
        usable $python || missing "the system's packages are installed, and yet: $(fault $python)"
    fi
fi

echo "setup: making .venv from $python"
"$python" -m venv --system-site-packages .venv
echo "$folders" > "$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')/petsc.pth"
# Bindings compiled against NumPy 1 do not load with NumPy 2.
numpy=$("$python" -c 'import numpy; print("numpy<2" if numpy.__version__ < "2" else "numpy")')
.venv/bin/python -m pip install --quiet "$numpy" --editable '.[dev]'

echo "setup: checking the installation, and compiling the kernels"
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
.venv/bin/bkpure init tiny "$scratch" >/dev/null
.venv/bin/bkpure run "$scratch/tiny.toml" >/dev/null
