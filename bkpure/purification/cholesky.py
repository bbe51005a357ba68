"""A distributed Cholesky factor that, unlike ScaLAPACK's inside PETSc, can be stored and read on other ranks."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..arrays import Array, Scratch
from ..covariance.blocks import Covariance
from ..errors import SolverError
from ..parallel.comm import Comm, broadcast, combine, together
from ..parallel.progress import Control, Progress

NOT_DEFINITE = "the regularized covariance is not positive definite; raise purifier.regularization"


def panel_owners(count: int, ranks: int) -> Array:
    """Block rows go to the ranks back and forth, which evens out the triangle."""
    turn = np.arange(count) % (2 * ranks)
    return np.minimum(turn, 2 * ranks - 1 - turn)


def _solve(triangle: Array, right: Array, transposed: bool = False) -> Array:
    return scipy.linalg.solve_triangular(triangle, right, lower=True, trans=int(transposed), check_finite=False)


def _factor(block: Array, shift: float) -> Array:
    try:
        return scipy.linalg.cholesky(block + shift * np.eye(len(block)), lower=True)
    except (np.linalg.LinAlgError, ValueError):
        raise SolverError(NOT_DEFINITE) from None


@dataclass(frozen=True)
class Cholesky:
    """L, with L L^T the matrix. `panels[i]` is block row i up to the diagonal, on the rank of `panel_owners`.

    The solves are collective, on right-hand sides (order, k) that every rank holds.
    """

    bounds: Array
    panels: dict[int, Array]
    comm: Comm

    @classmethod
    def of(
        cls, matrix: Covariance, shift: float, control: Control | None = None, label: str = "Cholesky"
    ) -> "Cholesky":
        """Collective: factor matrix + shift I. Each finished block row goes to all, to fill its column below."""
        comm = matrix.comm
        bounds = matrix.bounds
        owners = panel_owners(matrix.count, comm.size)
        panels = dict(matrix.panels(owners, lower=True))
        work = np.diff(bounds) * bounds[1:].astype(float) * (matrix.order - bounds[:-1])
        progress = Progress(comm, label, work.sum(), control)
        scratch = Scratch()
        for i in range(matrix.count):
            span = matrix.span(i)
            before = slice(0, span.start)
            with together(comm):
                if i in panels:
                    row = panels[i]
                    row[:, span] = _factor(row[:, span], shift)
                else:
                    row = scratch.array(span.stop - span.start, span.stop)
            broadcast(comm, row, owners[i])
            triangle = np.asfortranarray(row[:, span])
            for panel in (panel for j, panel in panels.items() if j > i):
                # L_ji = (A_ji - sum over k < i of L_jk L_ik^T) L_ii^-T
                remainder = panel[:, span] - panel[:, before] @ row[:, before].T
                block = _solve(triangle, remainder.T).T
                panel[:, span] = block
                # Kept up to date here, a diagonal block does not make all ranks wait for its turn.
                panel[:, -len(panel) :] -= block @ block.T
            progress.advance(work[i] / comm.size)
        return cls(bounds, panels, comm)

    def _spans(self) -> list[slice]:
        return [slice(start, stop) for start, stop in itertools.pairwise(self.bounds)]

    def forward(self, right: Array) -> Array:
        """L^-1 right."""
        out = np.array(right, order="C")
        spans = self._spans()
        owners = panel_owners(len(spans), self.comm.size)
        for i, span in enumerate(spans):
            if i in self.panels:
                out[span] = _solve(self.panels[i][:, span], out[span])
            broadcast(self.comm, out[span], owners[i])
            for j, panel in self.panels.items():
                if j > i:
                    out[spans[j]] -= panel[:, span] @ out[span]
        return out

    def backward(self, right: Array) -> Array:
        """L^-T right."""
        out = np.zeros(right.shape)
        spans = self._spans()
        for i, span in reversed(list(enumerate(spans))):
            known = np.zeros(right[span].shape)
            for j, panel in self.panels.items():
                if j > i:
                    known += panel[:, span].T @ out[spans[j]]
            combine(self.comm, known)
            if i in self.panels:
                out[span] = _solve(self.panels[i][:, span], right[span] - known, transposed=True)
        return combine(self.comm, out)

    def solve(self, right: Array) -> Array:
        """The inverse of the matrix, times `right`."""
        return self.backward(self.forward(right))
