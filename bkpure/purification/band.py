"""The first stage of tridiagonalisation: from a dense symmetric matrix to a band, by BLAS 3 alone.

LAPACK's dsytrd reads the whole matrix for every column, so memory bandwidth limits it; this reads it twice a panel.
Matrices are Fortran arrays, of which only the lower triangle is touched.
"""

import numpy as np

from ..arrays import Array
from ..parallel.mpi import MPI
from ..parallel.progress import Control, Progress
from .fortran import call

REFLECTORS_AT_ONCE = 256


def band_width(order: int) -> int:
    """Wide enough for GEMM speed here, and narrow enough that the second stage costs less."""
    return min(max(64, order // 2400 * 16), 192)


def reduce_to_band(a: Array, width: int, control: Control | None) -> Array:
    """Replace `a` by Q^T a Q. Q's reflectors are left below the band, and their factors tau are returned."""
    n = len(a)
    tau = np.zeros(n)
    triangle = np.empty((width, width), order="F")
    work = np.empty(width * width)
    v, y, w = (np.empty((n, width), order="F") for _ in range(3))
    progress = Progress(MPI.COMM_SELF, "purifier: band form", n**3, control)
    for start in range(0, n - width - 1, width):
        panel = a[start + width :, start : start + width]
        rest = a[start + width :, start + width :]
        m = len(panel)
        k = min(m, width)

        # The panel's QR factors, with Q = I - V T V^T. R stays in the band.
        call("dgeqrt", m, width, k, panel, n, triangle, width, work, ...)
        tau[start : start + k] = triangle.diagonal()[:k]
        v[:m] = panel
        v[:k, :k] = np.tril(panel[:k, :k], -1) + np.eye(k)

        # With Y = V T and W = A Y - V (Y^T A Y) / 2, the rest of Q^T A Q is A - V W^T - W V^T.
        y[:m] = v[:m]
        call("dtrmm", "R", "U", "N", "N", m, k, 1.0, triangle, width, y, n)
        call("dsymm", "L", "L", m, k, 1.0, rest, n, y, n, 0.0, w, n)
        call("dgemm", "T", "N", k, k, m, 1.0, y, n, w, n, 0.0, work, width)
        call("dgemm", "N", "N", m, k, k, -0.5, v, n, work, width, 1.0, w, n)
        call("dsyr2k", "L", "N", m, k, -1.0, v, n, w, n, 1.0, rest, n)
        progress.advance((m + width) ** 3 - m**3)
    return tau


def from_band(reduced: Array, width: int, tau: Array, vectors: Array, control: Control | None) -> None:
    """Replace `vectors` by Q times them."""
    n, count = vectors.shape
    step = REFLECTORS_AT_ONCE
    triangle = np.empty((step, step))
    work = np.empty(count * step)
    progress = Progress(MPI.COMM_SELF, "purifier: vectors from the band form", n * n / 2, control)
    for start in reversed(range(0, n - width, step)):
        reflectors = reduced[start + width :, start:]
        target = vectors[start + width :]
        rows = len(target)
        k = min(step, rows)
        call("dlarft", "F", "C", rows, k, reflectors, n, tau[start:], triangle, step)
        call("dlarfb", "L", "N", "F", "C", rows, count, k, reflectors, n, triangle, step, target, n, work, count)
        progress.advance(rows * k)
