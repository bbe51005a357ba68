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
            value = data.dtype.type(values[entry])
            target = out[places[entry]]
            for k in range(len(source)):
                target[k] += value * source[k]


@kernel
def _spread(pointers: Array, places: Array, values: Array, amounts: Array, data: Array) -> None:
    real = data.dtype.type
    for t in range(len(data)):
        target = data[t]
        entry = pointers[t]
        # Four entries at a time read and write the target once, which is most of the cost.
        while entry + 4 <= pointers[t + 1]:
            a, b, c, d = real(values[entry]), real(values[entry + 1]), real(values[entry + 2]), real(values[entry + 3])
            first, second = amounts[places[entry]], amounts[places[entry + 1]]
            third, fourth = amounts[places[entry + 2]], amounts[places[entry + 3]]
            for k in range(len(target)):
                target[k] += a * first[k] + b * second[k] + c * third[k] + d * fourth[k]
            entry += 4
        for last in range(entry, pointers[t + 1]):
            value = real(values[last])
            source = amounts[places[last]]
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
        places, values = np.broadcast_arrays(places, values)
        kept = values != 0
        pointers = np.concatenate([[0], np.cumsum(np.count_nonzero(kept.reshape(len(kept), -1), axis=1))])
        return cls(pointers, places[kept].astype(np.int32), values[kept].astype(float, copy=False), width)

    @classmethod
    def of_matrix(cls, matrix: Any) -> "Modes":
        csr = scipy.sparse.csr_matrix(matrix)
        places = csr.indices.astype(np.int32, copy=False)
        return cls(csr.indptr.astype(np.int64), places, csr.data.astype(float, copy=False), csr.shape[1])

    @property
    def matrix(self) -> Any:
        """As SciPy's CSR."""
        return scipy.sparse.csr_matrix((self.values, self.places, self.pointers), (len(self.pointers) - 1, self.width))

    def dense_transpose(self, part: slice, dtype: Any) -> Array:
        """Some of its rows, as the columns of an array (width, k)."""
        pointers = self.pointers[part.start : part.stop + 1]
        entries = slice(pointers[0], pointers[-1])
        out = np.zeros((self.width, len(pointers) - 1), dtype)
        out[self.places[entries], np.repeat(np.arange(out.shape[1]), np.diff(pointers))] = self.values[entries]
        return out

    def scaled(self, factors: Array) -> "Modes":
        """With each column multiplied by its factor."""
        return replace(self, values=self.values * factors[self.places])

    def collect(self, data: Array) -> Array:
        """M^T data."""
        out = np.zeros((self.width, data.shape[1]), data.dtype)
        _collect(self.pointers, self.places, self.values, data, out)
        return out

    def times(self, amounts: Array) -> Array:
        """M amounts, in their precision."""
        return self.spread(amounts, np.zeros((len(self.pointers) - 1, amounts.shape[1]), amounts.dtype))

    def spread(self, amounts: Array, data: Array) -> Array:
        """Add M times `amounts` to `data`."""
        _spread(self.pointers, self.places, self.values, amounts, data)
        return data
