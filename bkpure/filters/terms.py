"""The simple linear maps on timestreams (n, k) into which filter steps factor, and products of many of them.

Most steps change a timestream within a space far smaller than its own: a polynomial for each sweep, or a spline with
few knots. R needs a whole chain's effect on thousands of sparse timestreams, and of the result only some sums. So an
`Expansion` follows just the amounts in those small spaces, and never forms the timestreams themselves.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..arrays import Array, Operator
from .sparse import Modes


@dataclass(frozen=True)
class Correction:
    """x + modes core(measures^T x). With the default core it takes off the modes in the measured amounts."""

    modes: Modes
    measures: Modes
    core: Operator = np.negative
    core_transpose: Operator = np.negative

    def apply(self, data: Array) -> Array:
        return self.modes.spread(self.core(self.measures.collect(data)), data)

    def transposed(self) -> "Correction":
        return Correction(self.measures, self.modes, self.core_transpose, self.core)


@dataclass(frozen=True)
class Scaling:
    """Multiplies each cell by its factor (n,), most of which are 1."""

    factors: Array

    @cached_property
    def _changed(self) -> Array:
        return np.flatnonzero(self.factors != 1)

    def apply(self, data: Array) -> Array:
        data[self._changed] *= self.factors[self._changed, None].astype(data.dtype)
        return data

    def transposed(self) -> "Scaling":
        return self


@dataclass(frozen=True)
class Opaque:
    """Any other linear map, which needs the whole timestream."""

    apply: Operator
    transpose: Operator

    def transposed(self) -> "Opaque":
        return Opaque(self.transpose, self.apply)


Term = Correction | Scaling | Opaque


def transposed(terms: Iterable[Term]) -> list[Term]:
    """The terms of the transpose, in the order in which they act."""
    return [term.transposed() for term in terms][::-1]


class Sums(NamedTuple):
    """Sums over an expansion's timestreams: of its sparse part (m, n_sum), and of each basis (n_sum, width)."""

    of_sparse: Modes
    of_bases: list[Modes]

    def columns(self, part: slice, amounts: list[Array], dtype: Any) -> Array:
        """(n_sum, k), for some of the timestreams, given their `amounts`."""
        sums = self.of_sparse.dense_transpose(part, dtype)
        for of_basis, own in zip(self.of_bases, amounts, strict=True):
            of_basis.spread(own, sums)
        return sums


class _Stage(NamedTuple):
    """How one term gets its amounts: `operator` of the `sums`. An opaque term's sums are the cells themselves."""

    sums: Sums
    operator: Operator
    opaque: bool


class Expansion:
    """Sparse timestreams after some terms, held as `sparse` + the sum over j of bases[j] amounts[j].

    Each correction adds its modes as a basis, and finds its amounts from the earlier ones through small sparse
    matrices that are worked out once. An opaque term leaves a single basis, the identity.

    Parameters
    ----------
    start : sparse matrix, shape (n, m)
        The m timestreams.
    terms
        In the order in which they act.
    """

    def __init__(self, start: Any, terms: Iterable[Term]) -> None:
        self.sparse = scipy.sparse.csr_matrix(start)
        self.bases: list[Any] = []
        self._stages: list[_Stage] = []
        for term in terms:
            if isinstance(term, Scaling):
                diagonal = scipy.sparse.diags(term.factors, format="csr")
                self.sparse = diagonal @ self.sparse
                self.bases = [diagonal @ basis for basis in self.bases]
            elif isinstance(term, Correction):
                self._stages.append(_Stage(self.sums(term.measures.matrix), term.core, opaque=False))
                self.bases.append(term.modes.matrix)
            else:
                cells = Sums(Modes.of_matrix(self.sparse.T), [Modes.of_matrix(basis) for basis in self.bases])
                self._stages.append(_Stage(cells, term.apply, opaque=True))
                self.sparse = scipy.sparse.csr_matrix(self.sparse.shape)
                self.bases = [scipy.sparse.identity(self.sparse.shape[0], format="csr")]

    def sums(self, weights: Any, less: Any = 0) -> Sums:
        """weights^T times the timestreams, for sparse `weights` (n, n_sum), with the sparse ones `less` taken off."""
        rows = scipy.sparse.csr_matrix(weights.T)
        of_sparse = Modes.of_matrix((rows @ (self.sparse - less)).T)
        return Sums(of_sparse, [Modes.of_matrix(rows @ basis) for basis in self.bases])

    def amounts(self, part: slice, dtype: Any) -> list[Array]:
        """Those of each basis, (width, k), for some of the timestreams."""
        amounts: list[Array] = []
        for stage in self._stages:
            own = np.ascontiguousarray(stage.operator(stage.sums.columns(part, amounts, dtype)), dtype)
            if stage.opaque:
                amounts.clear()
            amounts.append(own)
        return amounts
