"""The generalized eigenproblem in SLEPc, on any number of ranks.

With B = L L^T, A x = lambda B x becomes (L^-1 A L^-T) y = lambda y and x = L^-T y. Forming that matrix once, at the
speed of GEMM, leaves a Krylov step one product and no solve, and avoids ScaLAPACK's pdsygvx, which fails on the
clustered eigenvalues of these problems.
"""

import logging
import math
import shlex
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from ..arrays import Array
from ..covariance.blocks import Covariance
from ..errors import InputError, SolverError
from ..parallel.comm import broadcast, combine
from ..parallel.petsc import libraries
from ..parallel.progress import Control, Progress, duration
from .cholesky import Cholesky
from .modes import Modes, mode_blocks

log = logging.getLogger("bkpure")
PREFIX = "purifier_"
WHOLE_SPECTRUM = ("elpa", "scalapack", "lapack", "elemental")
TOLERANCE = 1e-13
SCALAPACK_BLOCK = 64


def uses_elpa(order: int, ranks: int) -> bool:
    """Whether this SLEPc has ELPA, and the matrix gives each rank of PETSc's process grid the block that ELPA needs."""
    rows = max(divisor for divisor in range(1, math.isqrt(ranks) + 1) if ranks % divisor == 0)
    return order > SCALAPACK_BLOCK * (ranks // rows - 1) and has_elpa()


@cache
def has_elpa() -> bool:
    petsc, slepc = libraries()
    eps = slepc.EPS().create(petsc.COMM_SELF)
    try:
        eps.setType("elpa")
    except petsc.Error:
        return False
    finally:
        eps.destroy()
    return True


@contextmanager
def _options(text: str) -> Iterator[None]:
    """Put PETSc options in force, and the tuned ones that the user has not set. LAPACK's default QR is far slower."""
    database = libraries()[0].Options()
    before = database.getAll()
    try:
        database.insertString(shlex.join(shlex.split(text)))
    except ValueError as error:
        raise InputError(f"purifier.petsc_options: {error}") from None
    for name, value in database.getAll().items():
        if name.startswith(("eps_", "st_", "bv_", "ds_")) and not database.hasName(PREFIX + name):
            database[PREFIX + name] = value or None
    if not database.hasName(PREFIX + "ds_method"):
        database[PREFIX + "ds_method"] = 2
    try:
        yield
    finally:
        for name in database.getAll():
            if name not in before:
                database.delValue(name)
        for name, value in before.items():
            database[name] = value or None


def _standard_form(a: Covariance, shift: float, factor: Cholesky, control: Control | None) -> Any:
    """L^-1 (A + shift I) L^-T as a dense PETSc Mat, by two sweeps of forward solves in place."""
    mat, comm, owners = a.petsc(), a.comm, a.row_owners()
    local, own = mat.getDenseArray(), slice(*mat.getOwnershipRange())
    local[np.arange(len(local)), np.arange(own.start, own.stop)] += shift
    progress = Progress(comm, "purifier: standard form", 2 * a.order, control)
    for i in range(a.count):
        columns = np.zeros((a.order, a.bounds[i + 1] - a.bounds[i]))
        columns[own] = local[:, a.span(i)]
        local[:, a.span(i)] = factor.forward(combine(comm, columns))[own]
        progress.advance(columns.shape[1] / comm.size)
    for i in range(a.count):
        rows = slice(a.bounds[i] - own.start, a.bounds[i + 1] - own.start)
        columns = np.empty((a.order, rows.stop - rows.start))
        if owners[i] == comm.rank:
            columns[:] = local[rows].T
        solved = factor.forward(broadcast(comm, columns, owners[i]))
        if owners[i] == comm.rank:
            local[rows] = solved.T
        progress.advance(columns.shape[1] / comm.size)
    mat.assemble()
    return mat


def _solver(mat: Any, count: int, comm: Any) -> Any:
    slepc, n = libraries()[1], mat.getSize()[0]
    eps = slepc.EPS().create(comm)
    eps.setOptionsPrefix(PREFIX)
    eps.setOperators(mat)
    eps.setProblemType(slepc.EPS.ProblemType.HEP)
    eps.setType("elpa" if uses_elpa(n, comm.size) else "krylovschur")
    eps.setWhichEigenpairs(slepc.EPS.Which.LARGEST_REAL)
    # Lanczos needs under 2 steps for each wanted pair here, so this basis is rarely restarted.
    basis = min(n, max(2 * count, count + 32))
    eps.setDimensions(count, basis, basis)
    eps.setTolerances(TOLERANCE, 200)
    eps.setFromOptions()
    if eps.getType() in WHOLE_SPECTRUM:
        eps.setDimensions(n, n, n)
    else:
        started = time.monotonic()

        def report(_: Any, restart: int, converged: int, *rest: Any) -> None:
            if (spent := time.monotonic() - started) > 10:
                log.info("purifier: restart %d, %d of %d pairs after %s", restart, converged, count, duration(spent))

        eps.setMonitor(report)
    return eps


def _vectors(eps: Any, mat: Any, indices: Array, factor: Cholesky, values: Array) -> Modes:
    """The eigenvectors with these indices, solved back through L^T and dealt to the ranks."""
    comm, n, own = factor.comm, mat.getSize()[0], slice(*mat.getOwnershipRange())
    vector, blocks = mat.createVecLeft(), {}
    for number, part in enumerate(mode_blocks(len(indices))):
        columns = np.zeros((n, part.stop - part.start))
        for column, index in enumerate(indices[part]):
            eps.getEigenvector(int(index), vector)
            columns[own, column] = vector.array_r
        columns = factor.backward(combine(comm, columns))
        if number % comm.size == comm.rank:
            blocks[number] = np.ascontiguousarray((columns / np.linalg.norm(columns, axis=0)).T)
    vector.destroy()
    return Modes(values, n, blocks, comm)


def _largest(
    a: Covariance, b: Covariance, shift: float, count: int, control: Control | None
) -> tuple[list[Modes], str]:
    """The modes of largest A / B; and those of largest B / A too, if the solver finds the whole spectrum."""
    factor = Cholesky.of(b, shift, control, "purifier: Cholesky factor")
    mat = _standard_form(a, shift, factor, control)
    eps = _solver(mat, count, a.comm)
    eps.solve()
    name, found = eps.getType(), eps.getConverged()
    if found < count:
        raise SolverError(
            f"SLEPc's {name} converged {found} of {count} eigenpairs (reason {eps.getConvergedReason()}); "
            "raise -eps_ncv or -eps_max_it in purifier.petsc_options"
        )
    values = np.array([eps.getEigenvalue(i).real for i in range(found)])
    order = np.argsort(-values, kind="stable")
    ends = [_vectors(eps, mat, order[:count], factor, values[order[:count]])]
    if found == a.order:
        ends.append(_vectors(eps, mat, order[::-1][:count], factor, 1 / values[order[::-1][:count]]))
    eps.destroy()
    mat.destroy()
    return ends, name


def solve_slepc(
    e: Covariance, b: Covariance, shift: float, count: int, options: str = "", control: Control | None = None
) -> tuple[Modes, Modes, str]:
    """Collective: the pure E modes, the pure B modes, and the name of the SLEPc method.

    Krylov methods converge slowly on the smallest eigenvalues, so the E modes are the largest of the swapped problem.
    """
    petsc = libraries()[0]
    try:
        with _options(options):
            ends, name = _largest(b, e, shift, count, control)
            if len(ends) == 1:
                ends += _largest(e, b, shift, count, control)[0]
    except petsc.Error as error:
        lines = [line.split("] ", 1)[-1] for line in str(error).splitlines()]
        cause = "; ".join(line for line in lines if "() at " not in line and "() line " not in line)
        raise SolverError(f"SLEPc failed, with purifier.petsc_options = {options!r}: {cause}") from None
    return ends[1], ends[0], name
