"""The generalized eigenproblem in SLEPc, on any number of ranks.

SLEPc is given both regularized covariances as PETSc matrices of type scalapack, the dense type that PETSc can factor in
parallel. It solves them by ELPA if it has that, and else by Krylov-Schur. Its `scalapack` solver is not used, since
pdsygvx fails on the clustered eigenvalues of these problems.
"""

import logging
import math
import os
import re
import shlex
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..arrays import Array
from ..covariance.blocks import Covariance
from ..errors import InputError, SolverError
from ..parallel.comm import Comm, combine
from ..parallel.mpi import MPI
from ..parallel.petsc import libraries, sizes
from ..parallel.progress import duration
from ..parallel.resources import BANDWIDTH, Cost
from .method import ProblemSize
from .modes import Modes, mode_blocks

log = logging.getLogger("bkpure")
PREFIX = "purifier_"
WHOLE_SPECTRUM = ("elpa", "scalapack", "lapack", "elemental")
TOLERANCE = 1e-13
SCALAPACK_BLOCK = 64
ELPA_MATRICES = 10
"""Arrays of n x n, over all ranks, at the peak of SLEPc's ELPA solver."""
MAX_BASIS = 20_724
"""Krylov-Schur's dense step asks LAPACK for 5 ncv^2 + 3 ncv + 1 numbers, counted in a 32-bit integer."""
MAX_ORDER_3_18 = 65_535
"""SLEPc 3.18 overflows a 32-bit integer beyond this order, whatever the basis."""
_TUNED = {"ds_method": "2", "eps_purify": "0"}
"""For Krylov-Schur: divide and conquer is far faster than QR, and with a definite pencil no vector needs purifying."""


def uses_elpa(order: int, ranks: int) -> bool:
    """Whether this SLEPc has ELPA, and the matrix gives each rank of PETSc's process grid the block that ELPA needs."""
    rows = max(divisor for divisor in range(1, math.isqrt(ranks) + 1) if ranks % divisor == 0)
    petsc, slepc = libraries(MPI.COMM_SELF)
    eps = slepc.EPS().create(petsc.COMM_SELF)
    try:
        eps.setType("elpa")
    except petsc.Error:
        return False
    finally:
        eps.destroy()
    return order > SCALAPACK_BLOCK * (ranks // rows - 1)


def _option(name: str, options: str) -> str | None:
    """The value that the configuration, or else the environment, gives one of the solver's options."""
    values = re.findall(rf"-(?:{PREFIX})?{name}\s+(\S+)", f"{os.environ.get('PETSC_OPTIONS', '')} {options}")
    return values[-1] if values else None


def _default_algorithm(order: int, ranks: int) -> str:
    return "elpa" if uses_elpa(order, ranks) else "krylovschur"


def _algorithm(order: int, ranks: int, options: str) -> str:
    return _option("eps_type", options) or _default_algorithm(order, ranks)


def _basis(order: int, count: int, options: str = "") -> int:
    """Lanczos needs under 2 steps for each wanted pair here, so a basis of this size is rarely restarted."""
    asked = _option("eps_ncv", options) or ""
    if asked.isdigit():
        return min(order, int(asked))
    return min(order, max(2 * count, count + 32))


def require_order(order: int, count: int, ranks: int, options: str, comm: Comm) -> None:
    """Collective: refuse a problem that this PETSc cannot factor, or that would overflow an integer inside SLEPc."""
    petsc, slepc = libraries(comm)
    advice = 'purifier.method = "resolvent" has no such limit'
    if ranks > 1 and not petsc.Sys.hasExternalPackage("scalapack"):
        raise InputError(f'purifier.solver: "slepc" on several ranks needs a PETSc with ScaLAPACK; {advice}')
    basis = _basis(order, count, options)
    if _algorithm(order, ranks, options) not in WHOLE_SPECTRUM and basis > MAX_BASIS:
        raise InputError(
            f"purifier: at order {order} SLEPc's Krylov basis of {basis} vectors would overflow its 32-bit workspace, "
            f"past the limit of {MAX_BASIS}; use ELPA, or lower purifier.fraction or -eps_ncv; {advice}"
        )
    if order > MAX_ORDER_3_18 and slepc.Sys.getVersion()[:2] <= (3, 18):
        raise InputError(
            f"purifier: order {order} would overflow SLEPc 3.18, past the limit of {MAX_ORDER_3_18}; {advice}"
        )
    if order * order >= ranks << 31:
        needed = (order * order >> 31) + 1
        raise InputError(
            f"purifier: order {order} would overflow ScaLAPACK's indices on under {needed} ranks; {advice}"
        )


def cost(size: ProblemSize, count: int, options: str) -> Cost:
    n = float(size.order)
    ranks = size.machine.ranks
    held = 16 * n * count / ranks + 80 * n * size.block_rows + 5e7
    algorithm = _algorithm(size.order, ranks, options)
    if algorithm in WHOLE_SPECTRUM:
        shared_by = 1 if algorithm == "lapack" else ranks
        return Cost(np.full(ranks, held + 8 * ELPA_MATRICES * n * n / shared_by), 0, 12 * n**3 / shared_by)
    basis = _basis(size.order, count, options)
    memory = held + 8 * (3 * n * n + n * basis) / ranks + 32 * basis**2
    streamed = 16 * basis * n * (6 * n + 2 * basis)
    return Cost(np.full(ranks, memory), 0, n**3 / ranks + 4 * basis**3, streamed / (BANDWIDTH * ranks))


@contextmanager
def _options(text: str, tuned: dict[str, str], comm: Comm) -> Iterator[None]:
    """Put PETSc options in force, and the `tuned` ones that the user has not set."""
    database = libraries(comm)[0].Options()
    before = database.getAll()
    try:
        database.insertString(shlex.join(shlex.split(text)))
    except ValueError as error:
        raise InputError(f"purifier.petsc_options: {error}") from None
    for name, value in (tuned | database.getAll()).items():
        if name.startswith(("eps_", "st_", "bv_", "ds_", "rg_")) and not database.hasName(PREFIX + name):
            database[PREFIX + name] = value or None
    try:
        yield
    finally:
        for name in database.getAll():
            if name not in before:
                database.delValue(name)
        for name, value in before.items():
            database[name] = value or None


def _regularized(covariance: Covariance, shift: float) -> Any:
    """covariance + shift I as a PETSc matrix. The ranks take turns to put in a block row each."""
    comm = covariance.comm
    n = covariance.order
    petsc = libraries(comm)[0]
    mat = petsc.Mat().create(comm)
    mat.setSizes([sizes(comm, n * (comm.rank == 0))[1]] * 2)
    mat.setType("scalapack" if petsc.Sys.hasExternalPackage("scalapack") and comm.size > 1 else "dense")
    mat.setUp()
    columns = np.arange(n, dtype=petsc.IntType)
    owners = np.arange(covariance.count) % comm.size
    for first in range(0, covariance.count, comm.size):
        turn = range(first, min(first + comm.size, covariance.count))
        for i, panel in dict(covariance.panels(owners, lower=False, rows=turn)).items():
            rows = columns[covariance.span(i)]
            panel[np.arange(len(rows)), rows] += shift
            mat.setValues(rows, columns, panel)
        mat.assemble(petsc.Mat.AssemblyType.FLUSH)
    mat.assemble()
    mat.setOption(petsc.Mat.Option.SYMMETRIC, True)
    return mat


def _solver(a: Any, b: Any, count: int, options: str, comm: Comm) -> Any:
    slepc = libraries(comm)[1]
    n = a.getSize()[0]
    eps = slepc.EPS().create(comm)
    eps.setOptionsPrefix(PREFIX)
    eps.setOperators(a, b)
    eps.setProblemType(slepc.EPS.ProblemType.GHEP)
    eps.setType(_default_algorithm(n, comm.size))
    eps.setWhichEigenpairs(slepc.EPS.Which.LARGEST_REAL)
    basis = max(_basis(n, count, options), min(n, count + 1))
    eps.setDimensions(count, basis, basis)
    eps.setTolerances(TOLERANCE, 200)
    ksp = eps.getST().getKSP()
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky")
    ksp.getPC().setFactorSolverType("scalapack" if a.getType() == "scalapack" else "petsc")
    eps.setFromOptions()
    if eps.getType() in WHOLE_SPECTRUM:
        eps.setDimensions(n, n, n)
        return eps
    started = time.monotonic()

    def report(_: Any, restart: int, converged: int, *rest: Any) -> None:
        spent = time.monotonic() - started
        if spent > 10:
            log.info("purifier: restart %d, %d of %d pairs after %s", restart, converged, count, duration(spent))

    eps.setMonitor(report)
    return eps


def _end_sought(eps: Any) -> str:
    """Which end of the spectrum the options have the solver find: "top", "bottom" or "both"."""
    which = eps.getWhichEigenpairs()
    names = type(eps).Which
    if eps.getType() in WHOLE_SPECTRUM:
        return "both"
    if which in (names.LARGEST_REAL, names.LARGEST_MAGNITUDE):
        return "top"
    near_zero = which in (names.TARGET_REAL, names.TARGET_MAGNITUDE) and eps.getTarget().real <= 0
    if near_zero or which in (names.SMALLEST_REAL, names.SMALLEST_MAGNITUDE):
        return "bottom"
    raise InputError("purifier.petsc_options: the purest modes are at the ends; ask for the largest, or a target of 0")


def _modes(eps: Any, indices: Array, purity: Array, comm: Comm) -> Modes:
    """The eigenvectors with these indices, scaled to unit length and dealt to the ranks."""
    vector = eps.getOperators()[0].createVecRight()
    own = slice(*vector.getOwnershipRange())
    blocks = {}
    for number, part in enumerate(mode_blocks(len(indices))):
        rows = np.zeros((part.stop - part.start, vector.getSize()))
        for row, index in zip(rows, indices[part], strict=True):
            eps.getEigenvector(int(index), vector)
            row[own] = vector.array_r
        combine(comm, rows)
        if number % comm.size == comm.rank:
            blocks[number] = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    modes = Modes(purity, vector.getSize(), blocks, comm)
    vector.destroy()
    return modes


def _ends(a: Any, b: Any, count: int, options: str, comm: Comm) -> tuple[dict[str, Modes], str]:
    """The "top" or the "bottom" modes of A x = lambda B x, or both; and the name of SLEPc's method."""
    eps = _solver(a, b, count, options, comm)
    try:
        sought = _end_sought(eps)
        eps.solve()
        found = eps.getConverged()
        if found < (a.getSize()[0] if sought == "both" else count):
            raise SolverError(
                f"SLEPc's {eps.getType()} converged {found} of {count} eigenpairs (reason {eps.getConvergedReason()}); "
                "raise -eps_ncv or -eps_max_it in purifier.petsc_options"
            )
        values = np.array([eps.getEigenvalue(i).real for i in range(found)])
        falling = np.argsort(-values, kind="stable")
        ends = {}
        if sought != "bottom":
            highest = falling[:count]
            ends["top"] = _modes(eps, highest, values[highest], comm)
        if sought != "top":
            lowest = falling[::-1][:count]
            ends["bottom"] = _modes(eps, lowest, 1 / values[lowest], comm)
        return ends, eps.getType()
    finally:
        eps.destroy()


def solve_slepc(e: Covariance, b: Covariance, shift: float, count: int, options: str = "") -> tuple[Modes, Modes, str]:
    """Collective: the pure E modes, the pure B modes, and the name of SLEPc's method.

    A Krylov method finds one end of the spectrum, so the other end is found from the problem with the matrices swapped.
    """
    comm = e.comm
    petsc = libraries(comm)[0]
    require_order(e.order, count, comm.size, options, comm)
    matrices = [_regularized(covariance, shift) for covariance in (b, e)]
    tuned = _TUNED if _algorithm(e.order, comm.size, options) == "krylovschur" else {}
    try:
        with _options(options, tuned, comm):
            ends, name = _ends(matrices[0], matrices[1], count, options, comm)
            if len(ends) == 1:
                (swapped,) = _ends(matrices[1], matrices[0], count, options, comm)[0].values()
                (missing,) = {"top", "bottom"} - set(ends)
                ends[missing] = swapped
    except petsc.Error as error:
        lines = [line.split("] ", 1)[-1] for line in str(error).splitlines()]
        cause = "; ".join(line for line in lines if "() at " not in line and "() line " not in line)
        raise SolverError(f"SLEPc failed, with purifier.petsc_options = {options!r}: {cause}") from None
    finally:
        for mat in matrices:
            mat.destroy()
    return ends["bottom"], ends["top"], name
