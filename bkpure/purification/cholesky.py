"""A distributed Cholesky factor that, unlike ScaLAPACK's inside PETSc, can be stored and read on other ranks."""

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
        comm, bounds = matrix.comm, matrix.bounds
        owners = panel_owners(matrix.count, comm.size)
        panels = dict(matrix.panels(owners, lower=True))
        work = np.diff(bounds) * bounds[1:].astype(float) * (matrix.order - bounds[:-1])
        progress, scratch = Progress(comm, label, work.sum(), control), Scratch()
        for i in range(matrix.count):
            span, before = matrix.span(i), slice(0, bounds[i])
            with together(comm):
                row = panels[i] if i in panels else scratch.array(span.stop - span.start, span.stop)
                if i in panels:
                    try:
                        row[:, span] = scipy.linalg.cholesky(row[:, span] + shift * np.eye(len(row)), lower=True)
                    except (np.linalg.LinAlgError, ValueError):
                        raise SolverError(NOT_DEFINITE) from None
            broadcast(comm, row, owners[i])
            triangle = np.asfortranarray(row[:, span])
            for panel in (panel for j, panel in panels.items() if j > i):
                panel[:, span] = block = _solve(triangle, (panel[:, span] - panel[:, before] @ row[:, before].T).T).T
                # Kept up to date here, a diagonal block does not make all ranks wait for its turn.
                panel[:, -len(panel) :] -= block @ block.T
            progress.advance(work[i] / comm.size)
        return cls(bounds, panels, comm)

    def _spans(self) -> list[slice]:
        return [slice(self.bounds[i], self.bounds[i + 1]) for i in range(len(self.bounds) - 1)]

    def forward(self, right: Array) -> Array:
        """L^-1 right."""
        out, spans = np.array(right, order="C"), self._spans()
        for (i, span), owner in zip(enumerate(spans), panel_owners(len(spans), self.comm.size), strict=True):
            if i in self.panels:
                out[span] = _solve(self.panels[i][:, span], out[span])
            broadcast(self.comm, out[span], owner)
            for j, panel in self.panels.items():
                if j > i:
                    out[spans[j]] -= panel[:, span] @ out[span]
        return out

    def backward(self, right: Array) -> Array:
        """L^-T right."""
        out, spans = np.zeros(right.shape), self._spans()
        for i, span in reversed(list(enumerate(spans))):
            known = np.zeros(right[span].shape)
            for j, panel in self.panels.items():
                if j > i:
                    known += panel[:, span].T @ out[spans[j]]
            combine(self.comm, known)
            if i in self.panels:
                out[span] = _solve(self.panels[i][:, span], right[span] - known, transposed=True)
        return combine(self.comm, out)
