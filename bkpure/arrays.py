"""Array types and helpers that every part uses."""

import itertools
import math
import os
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Operator = Callable[[Array], Array]
"""A linear map on a stack of columns, which it may overwrite."""
Function = TypeVar("Function", bound=Callable[..., Any])


def _private_temporary_folder() -> str:
    """A folder of this user's alone, or "" if there can be none: Numba runs what it finds in its cache."""
    with suppress(OSError):
        folder = Path(tempfile.gettempdir()) / f"bkpure-kernels-{os.getuid()}"
        folder.mkdir(0o700, exist_ok=True)
        status = folder.lstat()
        if stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o077:
            return str(folder)
    return ""


def kernel(function: Function) -> Function:
    """Compile with Numba, to run without the GIL. Sums may be reordered to vectorise; NaN keeps its meaning.

    Numba keeps the compiled code beside the source or in the home folder. If it can write to neither, the code goes
    to a temporary folder, or else is compiled in every run.

    Write plain loops. Sorting, or assigning an array to a slice, adds seconds to a user's first run.
    """
    compiler = partial(numba.njit, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
    with suppress(RuntimeError):
        return cast(Function, compiler(cache=True)(function))
    numba.config.CACHE_DIR = _private_temporary_folder()
    with suppress(RuntimeError):
        return cast(Function, compiler(cache=True)(function))
    return cast(Function, compiler()(function))


def large_zeros(shape: Any) -> Array:
    """np.zeros on huge pages. NumPy 1 asks for those only in np.empty, and small ones fault twice when added to."""
    return np.full(shape, 0.0)


class Scratch:
    """Memory for one array after another, since fresh pages can cost as much as the arithmetic on them."""

    def __init__(self) -> None:
        self._memory = np.empty(0)

    def array(self, *shape: int) -> Array:
        """Uninitialised, and valid until the next call."""
        size = math.prod(shape)
        if len(self._memory) < size:
            del self._memory
            self._memory = np.empty(size + size // 2)
        return self._memory[:size].reshape(shape)


def batches(count: int, size: int) -> Iterator[slice]:
    """Cut range(count) into near-equal slices of at most `size`."""
    parts = -(-count // size)
    return (slice(count * i // parts, count * (i + 1) // parts) for i in range(parts))


def runs(labels: Array) -> Iterator[tuple[int, slice]]:
    """Each run of equal labels: the label, and where the run is."""
    if not len(labels):
        return
    changes = np.flatnonzero(np.diff(labels)) + 1
    for start, stop in itertools.pairwise([0, *changes.tolist(), len(labels)]):
        yield int(labels[start]), slice(start, stop)


def offsets(sizes: Any) -> Array:
    """The n + 1 boundaries of consecutive pieces with these n sizes, as int64."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)]).astype(np.int64)


def ratio(top: Any, bottom: Any) -> Array:
    """top / bottom, and 0 where bottom is 0."""
    top, bottom = np.broadcast_arrays(top, bottom)
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom != 0)


@kernel
def _span(labels: Array) -> tuple[int, int]:
    """The lowest and the highest of the labels that are not negative; (0, -1) if there is none."""
    low = np.iinfo(np.int64).max
    high = -1
    for label in labels:
        if label >= 0:
            low = min(low, label)
            high = max(high, label)
    return min(low, high + 1), high


@kernel
def _relabel_by_table(labels: Array, low: int, table: Array, distinct: Array, index: Array) -> int:
    """Fill in `distinct` and `index`, given a `table` of zeros for the labels from `low` up; return their number."""
    for label in labels:
        if label >= 0:
            table[label - low] = 1
    count = 0
    for place in range(len(table)):
        if table[place]:
            table[place] = count
            distinct[count] = place + low
            count += 1
    for i in range(len(labels)):
        index[i] = table[labels[i] - low] if labels[i] >= 0 else -1
    return count


def relabel(labels: Array) -> tuple[Array, Array]:
    """The sorted distinct non-negative int64 labels, and each entry's index in them (-1 if negative).

    A table takes time linear in the number of labels plus their span, so this sorts only if they are sparse. NumPy does
    the sorting and the allocations, which Numba takes many seconds to compile.
    """
    low, high = _span(labels)
    if high - low > 64 * len(labels):
        distinct = np.unique(labels[labels >= 0]).astype(np.int64)
        return distinct, np.where(labels >= 0, np.searchsorted(distinct, labels), -1)
    table = np.zeros(high - low + 1, np.int32)
    distinct = np.empty(min(len(table), len(labels)), np.int64)
    index = np.empty(len(labels), np.int64)
    count = _relabel_by_table(labels, low, table, distinct, index)
    return distinct[:count].copy(), index
