#!/usr/bin/env bash
# Make .venv with bkpure in it. A Python that already has MPI, PETSc and SLEPc (PYTHON, or python3) is used as it is;
# otherwise they come from Debian's packages. Safe to run again.
set -euo pipefail
cd "$(dirname "$0")/.."

# Prints the folders that hold the three bindings, if they all load.
bindings() {
    "$1" - 2>/dev/null <<'PYTHON'
import glob, os, sys
assert sys.version_info >= (3, 11)
if sys.executable == "/usr/bin/python3":
    for name in ("petsc", "slepc"):
        sys.path += sorted(glob.glob(f"/usr/lib/{name}dir/{name}[0-9]*/*-real/lib/python3/dist-packages"))[-1:]
import mpi4py.MPI, petsc4py.PETSc, slepc4py.SLEPc
print(*{os.path.dirname(module.__path__[0]) for module in (mpi4py, petsc4py, slepc4py)}, sep="\n")
PYTHON
}

usable() { "$1" -c 'import ensurepip' 2>/dev/null && folders=$(bindings "$1"); }

python=${PYTHON:-python3}
if ! usable "$python"; then
    if [ -n "${PYTHON:-}" ] || ! command -v apt-get >/dev/null; then
        echo "setup: $python (3.11 or later) must import mpi4py, petsc4py and slepc4py: see docs/install.md" >&2
        exit 1
    fi
    python=/usr/bin/python3
    if ! usable $python || ! command -v mpirun >/dev/null; then
        packages="python3-venv python3-dev g++ openmpi-bin libopenblas0-pthread python3-mpi4py python3-petsc4py-real python3-slepc4py-real"
        sudo=; [ "$(id -u)" = 0 ] || sudo=sudo
        echo "setup: installing Debian packages${sudo:+ with sudo}: $packages"
        $sudo apt-get update -qq
        $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $packages >/dev/null
        usable $python || { echo "setup: Debian's petsc4py and slepc4py do not load" >&2; exit 1; }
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
