"""The Cholesky factor of a sparse banded matrix, for many right-hand sides at once.

LAPACK's banded solver takes one right-hand side at a time. Cut into blocks as wide as the band, the matrix is block
tridiagonal, so its factor has just a dense block on the diagonal and one beneath it, and the solves are GEMMs.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..arrays import Array

NARROWEST = 64
"""Smaller blocks would make slow GEMMs."""


class _BlockRow(NamedTuple):
    """Some `rows` of L: the `inverse` of their diagonal block, and their block in the columns `before`."""

    rows: slice
    before: slice
    inverse: Array
    left: Array


class BandedFactor:
    """L, where L L^T is a sparse, banded and positive definite matrix. Its methods take arrays of shape (order, k)."""

    def __init__(self, matrix: Any) -> None:
        self.order = matrix.shape[0]
        self._matrix = matrix
        entries = matrix.tocoo()
        width = max(NARROWEST, int(np.abs(entries.row - entries.col).max(initial=0)))
        self._block_rows: list[_BlockRow] = []
        before = slice(0)
        inverse = np.zeros((0, 0))
        for start in range(0, self.order, width):
            rows = slice(start, start + width)
            left = matrix[rows, before].toarray() @ inverse.T
            diagonal = scipy.linalg.cholesky(matrix[rows, rows].toarray() - left @ left.T, lower=True)
            inverse = scipy.linalg.solve_triangular(diagonal, np.eye(len(diagonal)), lower=True)
            self._block_rows.append(_BlockRow(rows, before, inverse, left))
            before = rows

    def solve(self, right: Array) -> Array:
        """L^-1 times it, by forward substitution."""
        out = np.array(right, float, order="C")
        for rows, before, inverse, left in self._block_rows:
            out[rows] = inverse @ (out[rows] - left @ out[before])
        return out

    def solve_transpose(self, right: Array) -> Array:
        """L^-T times it, by back substitution."""
        out = np.array(right, float, order="C")
        for rows, before, inverse, left in reversed(self._block_rows):
            out[rows] = inverse.T @ out[rows]
            out[before] -= left.T @ out[rows]
        return out

    def apply(self, right: Array) -> Array:
        """L times it, which is (L L^T) L^-T."""
        return self._matrix @ self.solve_transpose(right)

    def transpose(self, right: Array) -> Array:
        """L^T times it, which is L^-1 (L L^T)."""
        return self.solve(self._matrix @ right)
