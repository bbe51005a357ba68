"""The second stage of tridiagonalisation: from a band to a tridiagonal matrix, by chasing bulges.

Sweep s clears column s with a reflector on the `width` rows below the diagonal; each further reflector, on the next
rows, clears the first column of the bulge that the last one made. Together they fill rows s + 1 onward of column s of
a Fortran array, each with its factor tau in place of its leading 1.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..arrays import Array, batches, kernel
from ..parallel.mpi import MPI
from ..parallel.node import blas_threads
from ..parallel.progress import Control, Progress
from .fortran import integer, routine

SWEEPS_IN_CACHE = 8
VECTORS_IN_CACHE = 512


@kernel
def _reflect(x: Array, v: Array) -> None:
    """Clear `x` below its first entry; put tau and the reflector in `v`."""
    tail = 0.0
    for i in range(1, len(x)):
        tail += x[i] * x[i]
    v[:] = 0
    if tail > 1e-280:
        beta = -np.copysign(np.sqrt(x[0] * x[0] + tail), x[0])
        for i in range(1, len(x)):
            v[i] = x[i] / (x[0] - beta)
        v[0] = (beta - x[0]) / beta
        x[0] = beta
    x[1:] = 0


@kernel
def _unpack(stored: Array, v: Array) -> float:
    """Put a stored reflector in `v`, with its leading 1, and return its tau."""
    for i in range(len(stored)):
        v[i] = stored[i]
    v[0] = 1
    return float(stored[0])


@kernel
def _dot(x: Array, y: Array, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += x[i] * y[i]
    return total


@kernel
def _chase(band: Array, first: int, stored: Array, v: Array, y: Array, u: Array) -> None:
    """Apply the reflector H = I - tau v v^T of rows `first` onward from both sides, and make the next.

    band[j, d] is entry (j + d, j). H acts on a diagonal block A, and from the right on the block B beneath it, which
    becomes the bulge. `v`, `y` and `u` are room to work in. Steps are fused, so that each block is read only twice.
    """
    size = min(len(v), len(band) - first)
    below = min(len(v), len(band) - first - size)
    tau = _unpack(stored[first : first + size], v)

    # y = A v, from A's lower triangle. Loops from 0 over views vectorise, where loops with offsets would not.
    y[:] = 0
    for j in range(size):
        column = band[first + j, 1 : size - j]
        y_below = y[j + 1 :]
        v_below = v[j + 1 :]
        vj = v[j]
        total = 0.0
        for i in range(len(column)):
            y_below[i] += column[i] * vj
            total += column[i] * v_below[i]
        y[j] += total + band[first + j, 0] * vj

    # With y = tau (A v - tau (v^T A v) v / 2), H A H is A - y v^T - v y^T. The same pass makes u = B v.
    overlap = _dot(y, v, size)
    for i in range(size):
        y[i] = tau * (y[i] - 0.5 * tau * overlap * v[i])
    u[:] = 0
    for j in range(size):
        column = band[first + j, : size - j]
        y_below = y[j:]
        v_below = v[j:]
        vj = v[j]
        yj = y[j]
        for i in range(len(column)):
            column[i] -= y_below[i] * vj + v_below[i] * yj
        column = band[first + j, size - j : size - j + below]
        for i in range(below):
            u[i] += column[i] * vj
    if not below:
        return

    # With y = tau B v, B H is B - y v^T. Its first column gives the next reflector, which u now holds.
    column = band[first, size : size + below]
    for i in range(below):
        y[i] = tau * u[i]
        column[i] -= y[i]
    following = stored[first + size : first + size + below]
    _reflect(column, following)
    next_tau = _unpack(following, u)

    # The other columns get H from the right and the next reflector from the left, at once.
    overlap = _dot(u, y, below)
    for j in range(1, size):
        column = band[first + j, size - j : size - j + below]
        vj = v[j]
        total = 0.0
        for i in range(below):
            total += column[i] * u[i]
        along_u = next_tau * (total - overlap * vj)
        for i in range(below):
            column[i] -= y[i] * vj + u[i] * along_u


@kernel
def _sweep(band: Array, sweeps: Array, start: int, stop: int) -> None:
    """Several sweeps, each one step behind the last, so that they meet the band in cache."""
    n = len(band)
    width = band.shape[1] // 2
    v = np.empty(width)
    y = np.empty(width)
    u = np.empty(width)
    for time in range((n - start) // width + stop - start + 1):
        for sweep in range(start, min(stop, start + time + 1)):
            step = time - (sweep - start)
            first = sweep + 1 + step * width
            if step == 0:
                size = min(width, n - first)
                _reflect(band[sweep, 1 : 1 + size], sweeps[sweep, first : first + size])
            if first < n:
                _chase(band, first, sweeps[sweep], v, y, u)


def reduce_to_tridiagonal(a: Array, width: int, reflectors: Array, control: Control | None) -> tuple[Array, Array]:
    """Of the band of `a`: the diagonal and the one below it, which ends in 0. Fills `reflectors`."""
    n = len(a)
    band = np.zeros((n, 2 * width))
    for j in range(n):
        band[j, : min(width + 1, n - j)] = a[j : j + width + 1, j]
    progress = Progress(MPI.COMM_SELF, "purifier: tridiagonal form", n * n, control)
    for part in batches(n - 1, SWEEPS_IN_CACHE):
        _sweep(band, reflectors.T, part.start, part.stop)
        progress.advance((n - part.start) ** 2 - (n - part.stop) ** 2)
    return band[:, 0].copy(), band[:, 1].copy()


@kernel
def _block_reflectors(sweeps: Array, start: int, stop: int, v: Array, vt: Array) -> None:
    """For each step of these sweeps, the product I - V T V^T of their reflectors: fill V and V T, as rows."""
    n = sweeps.shape[1]
    count = v.shape[1]
    width = v.shape[2] - count
    for k in range(len(v)):
        v[k] = 0
        taus = np.zeros(count)
        for j in range(stop - start):
            first = start + j + 1 + k * width
            if first < n:
                size = min(width, n - first)
                taus[j] = _unpack(sweeps[start + j, first : first + size], v[k, j, j:])

        # Each reflector adds a column to T, as in LAPACK's dlarft. `triangle` is the transpose of T.
        triangle = np.zeros((count, count))
        gram = v[k] @ v[k].T
        for j in range(count):
            triangle[j, j] = taus[j]
            for i in range(j):
                factor = taus[j] * gram[j, i]
                for row in range(i + 1):
                    triangle[j, row] -= factor * triangle[i, row]
        np.dot(triangle, v[k], vt[k])


@kernel
def _apply_blocks(dgemm: Any, integer: Any, v: Array, vt: Array, first: int, vectors: Array) -> None:
    """Apply those products to `vectors` (k, n), the first of them to entries `first` onward."""
    n = vectors.shape[1]
    _, count, length = v.shape
    work = np.empty((VECTORS_IN_CACHE, count))

    # Fortran takes every argument by its address, so each is an entry of an array.
    letters = np.array([ord("N"), ord("T")], np.uint8)
    plain = letters[0:].ctypes
    turned = letters[1:].ctypes
    factors = np.array([1.0, 0.0, -1.0])
    one = factors[0:].ctypes
    zero = factors[1:].ctypes
    minus = factors[2:].ctypes
    fixed = np.array([count, n, length]).astype(integer)
    k = fixed[0:].ctypes
    order = fixed[1:].ctypes
    step = fixed[2:].ctypes
    shape = np.zeros(2).astype(integer)
    rows = shape[0:].ctypes
    columns = shape[1:].ctypes

    for vector in range(0, len(vectors), VECTORS_IN_CACHE):
        for i in range(len(v)):
            start = first + i * (length - count)
            shape[0] = min(length, n - start)
            shape[1] = min(VECTORS_IN_CACHE, len(vectors) - vector)
            part = vectors[vector, start:].ctypes
            # part -= (V T) (V^T part)
            dgemm(turned, plain, k, columns, rows, one, v[i].ctypes, step, part, order, zero, work.ctypes, k)
            dgemm(plain, plain, rows, columns, k, minus, vt[i].ctypes, step, work.ctypes, k, one, part, order)


def from_tridiagonal(reflectors: Array, width: int, vectors: Array, control: Control | None) -> None:
    """Turn eigenvectors (n, k) of the tridiagonal matrix into the band's. Each thread takes some of them."""
    n = len(vectors)
    count = min(width, max(32, width // 3))
    v, vt = np.empty((2, -(-n // width), count, width + count))
    threads = blas_threads()
    shares = [vectors.T[part] for part in batches(vectors.shape[1], -(-vectors.shape[1] // threads))]
    progress = Progress(MPI.COMM_SELF, "purifier: vectors from the tridiagonal form", n * n / 2, control)
    with ThreadPoolExecutor(threads) as pool, threadpool_limits(1):
        for start in reversed(range(0, n - 1, count)):
            steps = -(-(n - 1 - start) // width)
            _block_reflectors(reflectors.T, start, min(start + count, n - 1), v[:steps], vt[:steps])
            apply = partial(_apply_blocks, routine("dgemm", 13), integer(), v[:steps], vt[:steps], start + 1)
            list(pool.map(apply, shares))
            progress.advance((n - start) * count)
