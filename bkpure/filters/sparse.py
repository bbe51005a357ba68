"""Sparse matrices with a row for each cell of a timeline, applied in place to stacks of timestreams (n, k).

SciPy's products would allocate a result as large as the stack, and need another pass to add it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import Array, kernel


@kernel
def _collect(pointers: Array, places: Array, values: Array, data: Array, out: Array) -> None:
    for t in range(len(data)):
        source = data[t]
        for entry in range(pointers[t], pointers[t + 1]):
            value, target = data.dtype.type(values[entry]), out[places[entry]]
            for k in range(len(source)):
                target[k] += value * source[k]


@kernel
def _spread(pointers: Array, places: Array, values: Array, amounts: Array, data: Array) -> None:
    for t in range(len(data)):
        target = data[t]
        for entry in range(pointers[t], pointers[t + 1]):
            value, source = data.dtype.type(values[entry]), amounts[places[entry]]
            for k in range(len(target)):
                target[k] += value * source[k]


@dataclass(frozen=True)
class Modes:
    """A matrix M of shape (n, `width`), in CSR form."""

    pointers: Array
    places: Array
    values: Array
    width: int

    @classmethod
    def of(cls, places: Array, values: Array, width: int) -> "Modes":
        """From the same number of entries in each row, as arrays (n,) or (n, q). Those that are 0 are dropped."""
        places, values = (part.reshape(len(part), -1) for part in np.broadcast_arrays(places, values))
        kept = values != 0
        pointers = np.concatenate([[0], np.cumsum(np.count_nonzero(kept, axis=1))])
        return cls(pointers, places[kept].astype(np.int32), values[kept].astype(float, copy=False), width)

    @classmethod
    def of_matrix(cls, matrix: Any) -> "Modes":
        csr = scipy.sparse.csr_matrix(matrix)
        return cls(csr.indptr.astype(np.int64), csr.indices.astype(np.int32), csr.data.astype(float), csr.shape[1])

    def scaled(self, factors: Array) -> "Modes":
        """With each column multiplied by its factor."""
        return replace(self, values=self.values * factors[self.places])

    def collect(self, data: Array) -> Array:
        """M^T data."""
        out = np.zeros((self.width, data.shape[1]), data.dtype)
        _collect(self.pointers, self.places, self.values, data, out)
        return out

    def spread(self, amounts: Array, data: Array) -> Array:
        """Add M times `amounts` to `data`."""
        _spread(self.pointers, self.places, self.values, amounts, data)
        return data
