"""The generalized eigenproblem on one node, in place, for just the wanted vectors.

dsygvd needs two more n x n arrays, and its workspace overflows 32 bits at n = 32,767. The steps here need O(n)
workspace. They touch only lower triangles, so the upper ones never become resident memory.
"""

import logging
import math
import mmap
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import scipy.linalg

from ..arrays import Array
from ..covariance.blocks import Covariance
from ..errors import InputError, SolverError
from ..parallel.comm import together
from ..parallel.mpi import MPI
from ..parallel.node import borrowed_cores, neighbours
from ..parallel.progress import Control, Progress
from ..parallel.resources import Cost
from .band import band_width, from_band, reduce_to_band
from .bulges import from_tridiagonal, reduce_to_tridiagonal
from .cholesky import NOT_DEFINITE
from .fortran import call, integer
from .method import ProblemSize

log = logging.getLogger("bkpure")
PANEL_COLUMNS = 512


def _fill(out: Array, matrix: Covariance, shift: float) -> None:
    for i, panel in matrix.panels(np.zeros(matrix.count, int), lower=True):
        out[matrix.span(i), : panel.shape[1]] = panel
    out[np.diag_indices_from(out)] += shift


def _lower_triangle(matrix: Covariance, shift: float) -> Array:
    """Collective: on rank 0, matrix + shift I in the lower triangle of a Fortran array whose pages come on demand."""
    n = matrix.order if matrix.comm.rank == 0 else 1
    with together(matrix.comm):
        memory = mmap.mmap(-1, 8 * n * n, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
        if hasattr(mmap, "MADV_NOHUGEPAGE"):
            with suppress(OSError):
                memory.madvise(mmap.MADV_NOHUGEPAGE)
        out = np.frombuffer(memory).reshape(n, n).T
    _fill(out, matrix, shift)
    return out


def _factor(b: Array, control: Control | None) -> None:
    """dpotrf, by panels: OpenBLAS's own, when threaded, overruns a buffer in dsyrk at the paper's order."""
    n = len(b)
    progress = Progress(MPI.COMM_SELF, "purifier: Cholesky factor", n**3 / 6, control)
    for start in range(0, n, PANEL_COLUMNS):
        width = min(PANEL_COLUMNS, n - start)
        corner = b[start:, start:]
        # The panel less what the finished columns explain; its diagonal block's factor; the rest of its columns.
        call("dgemm", "N", "T", n - start, width, start, -1.0, b[start:], n, b[start:], n, 1.0, corner, n)
        if call("dpotrf", "L", width, corner, n, ...):
            raise SolverError(NOT_DEFINITE)
        call("dtrsm", "R", "L", "T", "N", n - start - width, width, 1.0, corner, n, corner[width:], n)
        progress.advance((n - start) * start * width)


def _standard_form(a: Array, factor: Array, control: Control | None) -> None:
    """Replace A by L^-1 A L^-T: dsygst, in panels wide enough to run at the speed of GEMM."""
    n = len(a)
    progress = Progress(MPI.COMM_SELF, "purifier: standard form", n**3, control)
    for start in range(0, n, PANEL_COLUMNS):
        width = min(PANEL_COLUMNS, n - start)
        rest = n - start - width
        # BLAS takes a block by its first entry, so these views say only where each block starts.
        a11 = a[start:, start:]
        a21 = a11[width:]
        a22 = a21[:, width:]
        l11 = factor[start:, start:]
        l21 = l11[width:]
        l22 = l21[:, width:]
        call("dsygst", 1, "L", width, a11, n, l11, n, ...)
        call("dtrsm", "R", "L", "T", "N", rest, width, 1.0, l11, n, a21, n)
        call("dsymm", "R", "L", rest, width, -0.5, a11, n, l21, n, 1.0, a21, n)
        call("dsyr2k", "L", "N", rest, width, -1.0, a21, n, l21, n, 1.0, a22, n)
        call("dsymm", "R", "L", rest, width, -0.5, a11, n, l21, n, 1.0, a21, n)
        call("dtrsm", "L", "L", "N", "N", rest, width, 1.0, l22, n, a21, n)
        progress.advance((rest + width) ** 3 - rest**3)


def _tridiagonal_pairs(diagonal: Array, off: Array, first: int, vectors: Array) -> Array:
    """Fill `vectors` with the eigenvectors from index `first` on; return their eigenvalues."""
    n, count = vectors.shape
    values = np.empty(n)
    found: Array = np.zeros(1, integer())
    info = call(
        "dstemr", "V", "I", n, diagonal.copy(), off.copy(), 0.0, 0.0, first + 1, first + count, found, values, vectors,
        n, count, np.empty(2 * n, integer()), 0, np.empty(18 * n), 18 * n, np.empty(10 * n, integer()), 10 * n, ...,
    )  # fmt: skip
    if info or found[0] != count:
        log.info("purifier: dstemr gave up on clustered eigenvalues (info %d); using inverse iteration", info)
        values, vectors[:] = scipy.linalg.eigh_tridiagonal(
            diagonal, off[:-1], select="i", select_range=(first, first + count - 1), lapack_driver="stebz"
        )
    return values[:count]


def _standard_pairs(a: Array, b: Array, count: int, control: Control | None) -> tuple[Array, Array]:
    """The wanted eigenpairs of L^-1 A L^-T, with B = L L^T. Both matrices are overwritten."""
    n = len(a)
    width = band_width(n)
    _factor(b, control)
    _standard_form(a, b, control)
    tau = reduce_to_band(a, width, control)
    diagonal, off = reduce_to_tridiagonal(a, width, b, control)
    vectors = np.empty((n, 2 * count), order="F")
    with ThreadPoolExecutor(2) as pool:
        ends = [(0, vectors[:, :count]), (n - count, vectors[:, count:])]
        values = np.concatenate(list(pool.map(lambda end: _tridiagonal_pairs(diagonal, off, *end), ends)))
    from_tridiagonal(b, width, vectors, control)
    from_band(a, width, tau, vectors, control)
    return values, vectors


def max_order() -> int:
    """The largest n whose n x n matrix LAPACK's integers can index: 46,340 if they have 32 bits."""
    return math.isqrt(int(np.iinfo(integer()).max))  # type: ignore[type-var]


def require_order(order: int) -> None:
    if order > max_order():
        raise InputError(
            f'purifier.solver: "lapack" is limited to order {max_order()}, and this is {order}; use "slepc"'
        )


def cost(size: ProblemSize, count: int) -> Cost:
    """Rank 0 holds two lower triangles, to the page, and the vectors. The others hold only their share of those."""
    n = float(size.order)
    ranks = size.machine.ranks
    vectors = 16 * n * count
    memory = np.full(ranks, vectors / ranks)
    triangles = 8 * n * n + 2 * min(4096 * n, 4 * n * n)
    memory[0] = max(memory[0], triangles) + vectors + 8 * n * (2 * size.block_rows + 8 * band_width(size.order))
    flops = (3 * n + 11 * count) * n * n / ranks
    chasing_seconds = n * n * (5e-10 * band_width(size.order) + 1e-7)
    return Cost(memory, 0, flops, chasing_seconds)


def solve_lapack(
    e: Covariance, b: Covariance, shift: float, count: int, control: Control | None = None
) -> tuple[Array, Array] | None:
    """Collective: on rank 0, the `count` smallest and `count` largest eigenvalues, rising, and their vectors as rows.

    Rank 0 borrows the cores of the other ranks on its node, which wait.
    """
    require_order(e.order)
    cores = neighbours(e.comm)
    left = _lower_triangle(b, shift)
    right = _lower_triangle(e, shift)
    pairs = None
    with together(e.comm):
        if e.comm.rank == 0:
            with borrowed_cores(cores):
                pairs = _standard_pairs(left, right, count, control)
    # Reflectors took the place of L. To make it again costs 4% of the time; to keep it, a third more memory.
    del left
    _fill(right, e, shift)
    with together(e.comm):
        if pairs:
            with borrowed_cores(cores):
                _factor(right, control)
                # The generalized problem's vectors are L^-T times the standard one's.
                call("dtrsm", "L", "L", "T", "N", e.order, 2 * count, 1.0, right, e.order, pairs[1], e.order)
    if pairs is None:
        return None
    values, vectors = pairs
    return values, vectors.T
