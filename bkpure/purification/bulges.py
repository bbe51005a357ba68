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
        v[0], x[0] = (beta - x[0]) / beta, beta
    x[1:] = 0


@kernel
def _chase(band: Array, first: int, stored: Array, v: Array, y: Array, u: Array) -> None:
    """Apply the reflector of rows `first` onward from both sides, and make the next. band[j, d] is entry (j + d, j)."""
    size = min(len(v), len(band) - first)
    below, tau = min(len(v), len(band) - first - size), stored[first]
    v[:size], v[0], y[:] = stored[first : first + size], 1, 0
    for j in range(size):
        column, ys, vs, vj, total = band[first + j, 1 : size - j], y[j + 1 :], v[j + 1 :], v[j], 0.0
        for i in range(len(column)):
            ys[i] += column[i] * vj
            total += column[i] * vs[i]
        y[j] += total + band[first + j, 0] * vj
    overlap = 0.0
    for i in range(size):
        overlap += y[i] * v[i]
    for i in range(size):
        y[i] = tau * (y[i] - 0.5 * tau * overlap * v[i])
    u[:] = 0
    for j in range(size):
        column, ys, vs, vj, yj = band[first + j, : size - j], y[j:], v[j:], v[j], y[j]
        for i in range(len(column)):
            column[i] -= ys[i] * vj + vs[i] * yj
        column = band[first + j, size - j : size - j + below]
        for i in range(below):
            u[i] += column[i] * vj
    if not below:
        return
    column, following = band[first, size : size + below], stored[first + size : first + size + below]
    for i in range(below):
        y[i] = tau * u[i]
        column[i] -= y[i]
    _reflect(column, following)
    u[:below], u[0], overlap = following, 1, 0.0
    for i in range(below):
        overlap += u[i] * y[i]
    for j in range(1, size):
        column, vj, total = band[first + j, size - j : size - j + below], v[j], 0.0
        for i in range(below):
            total += column[i] * u[i]
        total = following[0] * (total - overlap * vj)
        for i in range(below):
            column[i] -= y[i] * vj + u[i] * total


@kernel
def _sweep(band: Array, sweeps: Array, start: int, stop: int) -> None:
    """Several sweeps, each one step behind the last, so that they meet the band in cache."""
    n, width = len(band), band.shape[1] // 2
    v, y, u = np.empty(width), np.empty(width), np.empty(width)
    for time in range((n - start) // width + stop - start + 1):
        for s in range(start, min(stop, start + time + 1)):
            first = s + 1 + (time - s + start) * width
            if first == s + 1:
                size = min(width, n - first)
                _reflect(band[s, 1 : 1 + size], sweeps[s, first : first + size])
            if first < n:
                _chase(band, first, sweeps[s], v, y, u)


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
    n, count = sweeps.shape[1], v.shape[1]
    width, taus = v.shape[2] - count, np.empty(count)
    for k in range(len(v)):
        v[k], taus[:], triangle = 0, 0, np.zeros((count, count))
        for j in range(stop - start):
            first = start + j + 1 + k * width
            if first < n:
                size = min(width, n - first)
                v[k, j, j : j + size] = sweeps[start + j, first : first + size]
                taus[j], v[k, j, j] = v[k, j, j], 1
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
    n, (_, count, length) = vectors.shape[1], v.shape
    work, letters = np.empty((VECTORS_IN_CACHE, count)), np.array([ord("N"), ord("T")], np.uint8)
    sizes, factors = np.array([count, 0, n, length, 0]).astype(integer), np.array([1.0, 0.0, -1.0])
    plain, turned = letters.ctypes, letters[1:].ctypes
    one, zero, minus = factors.ctypes, factors[1:].ctypes, factors[2:].ctypes
    k, columns, order, step, rows = sizes.ctypes, sizes[1:].ctypes, sizes[2:].ctypes, sizes[3:].ctypes, sizes[4:].ctypes
    for vector in range(0, len(vectors), VECTORS_IN_CACHE):
        for i in range(len(v)):
            start = first + i * (length - count)
            sizes[1], sizes[4] = min(VECTORS_IN_CACHE, len(vectors) - vector), min(length, n - start)
            part = vectors[vector, start:].ctypes
            dgemm(turned, plain, k, columns, rows, one, v[i].ctypes, step, part, order, zero, work.ctypes, k)
            dgemm(plain, plain, rows, columns, k, minus, vt[i].ctypes, step, work.ctypes, k, one, part, order)


def from_tridiagonal(reflectors: Array, width: int, vectors: Array, control: Control | None) -> None:
    """Turn eigenvectors (n, k) of the tridiagonal matrix into the band's. Each thread takes some of them."""
    n, count = len(vectors), min(width, max(32, width // 3))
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
