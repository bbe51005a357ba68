"""Flags as ranges of samples, which take a few bytes for each glitch where a mask takes one for each sample."""

from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np

from ..arrays import Array, offsets
from .on_demand import Rows
from .timeline import true_spans


def span_mask(spans: Array, length: int) -> Array:
    """bool (length,): whether each sample is in any of these [start, stop), of shape (n, 2)."""
    mask = np.zeros(length, bool)
    for start, stop in spans.tolist():
        mask[start:stop] = True
    return mask


class FlagRanges(Rows):
    """Flags (n_pair, n_t), whose rows read as uint8 masks.

    Parameters
    ----------
    bounds : ndarray, shape (n_pair + 1,)
        Row i has the ranges bounds[i]:bounds[i + 1], in order and apart.
    read
        Gives a slice of the ranges, which holds whole rows. Each is a [start, stop) in samples.
    n_sample
        n_t.
    """

    def __init__(self, bounds: Array, read: Callable[[slice], Array], n_sample: int) -> None:
        self.shape = (len(bounds) - 1, n_sample)
        self.dtype = np.dtype(np.uint8)
        self.bounds = bounds
        self._read = read

    @classmethod
    def from_spans(cls, spans: Iterable[Array], n_sample: int) -> Self:
        """From each row's ranges, of shape (n, 2)."""
        rows = list(spans)
        ranges = np.concatenate([np.empty((0, 2), int), *rows]).astype(np.int32)
        return cls(offsets([len(row) for row in rows]), ranges.__getitem__, n_sample)

    @classmethod
    def of(cls, flags: Any) -> "FlagRanges":
        """From any flags (n_pair, n_t), a row at a time."""
        if isinstance(flags, FlagRanges):
            return flags
        n_pair, n_sample = flags.shape
        return cls.from_spans((true_spans(np.asarray(flags[pair]) != 0) for pair in range(n_pair)), n_sample)

    @property
    def ranges(self) -> Array:
        """(n, 2): those of all the rows."""
        return self._read(slice(None))

    def spans(self, pair: int) -> Array:
        """(n, 2): one row's ranges."""
        return self._read(slice(self.bounds[pair], self.bounds[pair + 1]))

    def select(self, rows: Array) -> "FlagRanges":
        """Those of some rows. Each is read when it is needed."""
        bounds = offsets(np.diff(self.bounds)[rows])

        def read(part: slice) -> Array:
            start, stop, _ = part.indices(int(bounds[-1]))
            wanted = rows[(bounds[:-1] >= start) & (bounds[1:] <= stop) & (np.diff(bounds) > 0)]
            return np.concatenate([np.empty((0, 2), np.int32), *map(self.spans, wanted)])

        return FlagRanges(bounds, read, self.shape[1])

    def _row(self, pair: int) -> Array:
        return span_mask(self.spans(pair), self.shape[1])

    def flagged_counts(self, spans: Array) -> Array:
        """(n_pair,): how many of each row's flagged samples lie in these [start, stop), of shape (n, 2)."""
        inside_before = offsets(span_mask(spans, self.shape[1]))
        start, stop = self.ranges.T
        total = offsets(inside_before[stop] - inside_before[start])
        return np.diff(total[self.bounds])
