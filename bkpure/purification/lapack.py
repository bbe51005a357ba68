"""The generalized eigenproblem on one node, in place, for just the wanted vectors.

dsygvd needs two more n x n arrays, and its workspace overflows 32 bits at n = 32,767. The steps here need O(n)
workspace. They touch only lower triangles, so the upper ones never become resident memory.
"""

import ctypes
import logging
import mmap
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.linalg
from mpi4py import MPI
from scipy.linalg import cython_blas, cython_lapack

from ..arrays import Array
from ..covariance.blocks import Covariance
from ..errors import InputError, SolverError
from ..parallel.comm import together
from ..parallel.node import borrowed_cores, neighbours
from ..parallel.progress import Control, Progress, duration
from .cholesky import NOT_DEFINITE

log = logging.getLogger("bkpure")
MAX_ORDER = 46340
"""The largest n whose n x n matrix a LAPACK with 32-bit integers can index."""
REFLECTORS_AT_ONCE = 192
PANEL_COLUMNS = 512
TRIDIAGONAL_COLUMNS = 32


def _call(name: str, *arguments: Any) -> int:
    """Call SciPy's LAPACK or BLAS on arrays in place, without the GIL; return the value of an `...` argument."""
    capsule = (cython_lapack.__pyx_capi__ | cython_blas.__pyx_capi__)[name]
    named = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    get = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    info = np.zeros(1, np.int32)
    kinds: dict[type, Any] = {int: np.int32, float: np.float64, str: "S1"}
    held = [info if a is ... else a if isinstance(a, np.ndarray) else np.array(a, kinds[type(a)]) for a in arguments]
    ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(held))(get(capsule, named(capsule)))(*(a.ctypes.data for a in held))
    return int(info[0])


def _lower_triangle(matrix: Covariance, shift: float) -> Array:
    """Collective: on rank 0, matrix + shift I in the lower triangle of a Fortran array whose pages come on demand."""
    n = matrix.order if matrix.comm.rank == 0 else 1
    with together(matrix.comm):
        memory = mmap.mmap(-1, 8 * n * n, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
        if hasattr(mmap, "MADV_NOHUGEPAGE"):
            with suppress(OSError):
                memory.madvise(mmap.MADV_NOHUGEPAGE)
        out = np.frombuffer(memory).reshape(n, n).T
    for i, panel in matrix.panels(np.zeros(matrix.count, int), lower=True):
        out[matrix.span(i), : panel.shape[1]] = panel
    out[np.arange(n), np.arange(n)] += shift
    return out


def _factor(b: Array) -> None:
    """dpotrf, by panels: OpenBLAS's own, when threaded, overruns a buffer in dsyrk at the paper's order."""
    n = len(b)
    for start in range(0, n, PANEL_COLUMNS):
        width, corner = min(PANEL_COLUMNS, n - start), b[start:, start:]
        _call("dgemm", "N", "T", n - start, width, start, -1.0, b[start:], n, b[start:], n, 1.0, corner, n)
        if _call("dpotrf", "L", width, corner, n, ...):
            raise SolverError(NOT_DEFINITE)
        _call("dtrsm", "R", "L", "T", "N", n - start - width, width, 1.0, corner, n, corner[width:], n)


def _standard_form(a: Array, factor: Array) -> None:
    """dsygst, in panels wide enough to run at the speed of GEMM."""
    n = len(a)
    for start in range(0, n, PANEL_COLUMNS):
        width = min(PANEL_COLUMNS, n - start)
        rest, a11, l11 = n - start - width, a[start:, start:], factor[start:, start:]
        a21, l21 = a11[width:], l11[width:]
        _call("dsygst", 1, "L", width, a11, n, l11, n, ...)
        _call("dtrsm", "R", "L", "T", "N", rest, width, 1.0, l11, n, a21, n)
        _call("dsymm", "R", "L", rest, width, -0.5, a11, n, l21, n, 1.0, a21, n)
        _call("dsyr2k", "L", "N", rest, width, -1.0, a21, n, l21, n, 1.0, a21[:, width:], n)
        _call("dsymm", "R", "L", rest, width, -0.5, a11, n, l21, n, 1.0, a21, n)
        _call("dtrsm", "L", "L", "N", "N", rest, width, 1.0, l21[:, width:], n, a21, n)


def _tridiagonal_pairs(diagonal: Array, off: Array, first: int, vectors: Array) -> Array:
    """Fill `vectors` with the eigenvectors from index `first` on; return their eigenvalues."""
    n, count = vectors.shape
    values, found = np.empty(n), np.zeros(1, np.int32)
    info = _call(
        "dstemr", "V", "I", n, diagonal.copy(), off.copy(), 0.0, 0.0, first + 1, first + count, found, values, vectors,
        n, count, np.empty(2 * n, np.int32), 0, np.empty(18 * n), 18 * n, np.empty(10 * n, np.int32), 10 * n, ...,
    )  # fmt: skip
    if info or found[0] != count:
        log.info("purifier: dstemr gave up on clustered eigenvalues (info %d); using inverse iteration", info)
        values, vectors[:] = scipy.linalg.eigh_tridiagonal(
            diagonal, off[:-1], select="i", select_range=(first, first + count - 1), lapack_driver="stebz"
        )
    return values[:count]


def _apply_reflectors(reduced: Array, tau: Array, vectors: Array) -> None:
    """dormtr, in blocks wide enough to run at the speed of GEMM."""
    n, count = vectors.shape
    width = REFLECTORS_AT_ONCE
    triangle, work = np.empty((width, width)), np.empty(count * width)
    for start in reversed(range(0, n - 1, width)):
        rows, k, reflectors = n - 1 - start, min(width, n - 1 - start), reduced[start + 1 :, start:]
        _call("dlarft", "F", "C", rows, k, reflectors, n, tau[start:], triangle, width)
        target = vectors[start + 1 :]
        _call("dlarfb", "L", "N", "F", "C", rows, count, k, reflectors, n, triangle, width, target, n, work, count)


def _tridiagonal_form(a: Array, control: Control | None) -> tuple[Array, Array, Array]:
    """dsytrd, panel by panel so that this longest step reports progress: the diagonal, the one below it, and tau."""
    n, width = len(a), TRIDIAGONAL_COLUMNS
    diagonal, off, tau, work = np.empty(n), np.zeros(n), np.empty(n), np.empty((n, width), order="F")
    progress, start = Progress(MPI.COMM_SELF, "purifier: tridiagonal form", n**3 / 3, control), 0
    while (rest := n - start - width) > width:
        corner, done = a[start:, start:], slice(start, start + width)
        _call("dlatrd", "L", n - start, width, corner, n, off[start:], tau[start:], work, n)
        _call("dsyr2k", "L", "N", rest, width, -1.0, corner[width:], n, work[width:], n, 1.0, corner[width:, width:], n)
        diagonal[done] = a.diagonal()[done]
        start += width
        progress.advance(((rest + width) ** 3 - rest**3) / 3)
    last = diagonal[start:], off[start:], tau[start:]
    _call("dsytrd", "L", n - start, a[start:, start:], n, *last, work, work.size, ...)
    return diagonal, off, tau


def _solve(a: Array, b: Array, count: int, control: Control | None) -> tuple[Array, Array]:
    n, started = len(a), time.monotonic()

    def finished(step: str, share: float) -> None:
        """`share` is the part of the whole that is done by then, at the paper's order."""
        spent = time.monotonic() - started
        if spent > 10:
            log.info("purifier: %s after %s, about %s left", step, duration(spent), duration(spent * (1 / share - 1)))

    _factor(b)
    finished("Cholesky factor", 0.03)
    _standard_form(a, b)
    finished("standard form", 0.13)
    diagonal, off, tau = _tridiagonal_form(a, control)
    finished("tridiagonal form", 0.8)
    vectors = np.empty((n, 2 * count), order="F")
    with ThreadPoolExecutor(2) as pool:
        ends = [(0, vectors[:, :count]), (n - count, vectors[:, count:])]
        values = np.concatenate(list(pool.map(lambda end: _tridiagonal_pairs(diagonal, off, *end), ends)))
    finished("tridiagonal eigenvectors", 0.85)
    _apply_reflectors(a, tau, vectors)
    _call("dtrsm", "L", "L", "T", "N", n, 2 * count, 1.0, b, n, vectors, n)
    return values, vectors.T


def require_lapack_order(order: int) -> None:
    if order > MAX_ORDER:
        raise InputError(f'purifier.solver: "lapack" is limited to order {MAX_ORDER}, and this is {order}; use "slepc"')


def solve_lapack(
    e: Covariance, b: Covariance, shift: float, count: int, control: Control | None = None
) -> tuple[Array, Array] | None:
    """Collective: on rank 0, the `count` smallest and `count` largest eigenvalues, rising, and their vectors as rows.

    Rank 0 borrows the cores of the other ranks on its node, which wait.
    """
    require_lapack_order(e.order)
    cores = neighbours(e.comm)
    left, right = _lower_triangle(b, shift), _lower_triangle(e, shift)
    pairs = None
    with together(e.comm):
        if e.comm.rank == 0:
            with borrowed_cores(cores):
                pairs = _solve(left, right, count, control)
    return pairs
