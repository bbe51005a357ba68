"""Adding a dense piece to a larger matrix. Scans touch long stretches of neighbouring pixels, which vectorise."""

import numpy as np

from ..arrays import Array, kernel

SOURCE, TARGET, LENGTH = range(3)
"""The columns of what `stretches` returns."""


@kernel
def stretches(columns: Array) -> Array:
    """(n, 3): where each stretch of consecutive `columns` starts among them, its first column, and its length."""
    out = np.empty((len(columns), 3), np.int64)
    count = 0
    for j in range(len(columns)):
        if j and columns[j] == columns[j - 1] + 1:
            out[count - 1, LENGTH] += 1
        else:
            out[count, SOURCE] = j
            out[count, TARGET] = columns[j]
            out[count, LENGTH] = 1
            count += 1
    return out[:count]


@kernel
def scatter(target: Array, rows: Array, spans: Array, values: Array, mix: Array) -> None:
    """target[rows, columns] += values (x) mix, with `mix` (1, 1) or (2, 2) and the columns as their `stretches`.

    Each row and column stands for as many neighbours as it takes to match the shapes.
    """
    step = len(values) // len(rows)
    size = len(mix)
    for i in range(len(values)):
        row = (rows[i // step] * step + i % step) * size
        source = values[i]
        for a in range(size):
            line = target[row + a]
            first = mix[a, 0]
            second = mix[a, -1]
            for s in range(len(spans)):
                # Unsigned indices need no test for wrapping round, which would stop the vectorisation.
                start = np.uint64(step * spans[s, SOURCE])
                at = np.uint64(step * size * spans[s, TARGET])
                length = np.uint64(step * spans[s, LENGTH])
                if size == 1:
                    for j in range(length):
                        line[at + j] += first * source[start + j]
                else:
                    for j in range(length):
                        line[at + j + j] += first * source[start + j]
                        line[at + j + j + np.uint64(1)] += second * source[start + j]
