"""Loading PETSc and SLEPc, and checking that they share mpi4py's MPI."""

import importlib.util
import sys
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .comm import Comm, together
from .mpi import FAULT, MPI

_LOADED: list[Any] = []
_MEND = (
    "On Debian or Ubuntu: apt-get install python3-petsc4py-real python3-slepc4py-real python3-mpi4py, and make the "
    "venv with /usr/bin/python3 -m venv --system-site-packages. With conda: conda install -c conda-forge slepc4py "
    "mpi4py. From source: MPICC=mpicc pip install --no-binary mpi4py mpi4py petsc4py slepc4py. "
    "If the message speaks of NumPy: pip install 'numpy<2'."
)


def _find_debian_build(package: str) -> None:
    """Without its -dev packages Debian leaves petsc4py and slepc4py off the path; take the newest real build."""
    if importlib.util.find_spec(f"{package}4py") is None:
        builds = Path(f"/usr/lib/{package}dir").glob(f"{package}[0-9]*/*-real/lib/python3/dist-packages")
        sys.path += sorted(map(str, builds))[-1:]


def libraries(comm: Comm) -> tuple[Any, Any]:
    """Collective: the modules PETSc and SLEPc, initialised.

    PETSc starts once in a process, collectively on what becomes its COMM_WORLD. That is `comm`, since other ranks may
    never call this. If some ranks of `comm` have started it already, the rest do so alone.
    """
    if FAULT:
        raise InputError(f"{FAULT}, and this needs it and PETSc. {_MEND}")
    started = "petsc4py.PETSc" in sys.modules and sys.modules["petsc4py.PETSc"].Sys.isInitialized()
    count = comm.allreduce(int(started))
    world = None
    if count and not started:
        world = MPI.COMM_SELF
    elif not count and comm.size < MPI.COMM_WORLD.size:
        world = comm.Dup()
    with together(comm):
        modules = _LOADED or _load(world)
    return modules[0], modules[1]


def _load(world: Comm | None) -> list[Any]:
    try:
        _find_debian_build("petsc")
        _find_debian_build("slepc")
        import petsc4py

        petsc4py.init(["bkpure", "-no_signal_handler"], comm=world)
        from petsc4py import PETSc
        from slepc4py import SLEPc
    except (ImportError, ValueError, RuntimeError, TypeError) as error:
        raise InputError(f"petsc4py and slepc4py do not load ({error}). {_MEND}") from None
    try:
        # A PETSc with no MPI, or another one, takes none of mpi4py's communicators.
        ranks = PETSc.Comm(MPI.COMM_WORLD).getSize()
    except PETSc.Error:
        raise InputError(f"PETSc was built without MPI, or with another one than mpi4py's. {_MEND}") from None
    check_build(ranks, MPI.COMM_WORLD.size, PETSc.ScalarType.__name__)
    _LOADED.extend([PETSc, SLEPc])
    return _LOADED


def check_build(petsc_ranks: int, mpi_ranks: int, scalar: str) -> None:
    """Refuse a PETSc that is serial, or whose scalars are not float64."""
    if petsc_ranks != mpi_ranks:
        raise InputError(
            f"PETSc sees {petsc_ranks} rank(s) where mpi4py sees {mpi_ranks}: it was built without MPI, "
            f"or with another one. {_MEND}"
        )
    if scalar != "float64":
        raise InputError(f"PETSc was built for {scalar} scalars, and bkpure needs real float64. {_MEND}")


def sizes(comm: Comm, local: int) -> tuple[int, int]:
    """(local, global) length of a distributed axis, refused if PETSc's index type cannot hold it."""
    total = comm.allreduce(int(local))
    largest = np.iinfo(libraries(comm)[0].IntType).max
    if total > largest:
        raise InputError(f"{total} rows or columns exceed PETSc's {largest}: build it --with-64-bit-indices")
    return int(local), total
