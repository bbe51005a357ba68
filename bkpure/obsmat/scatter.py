"""Adding a dense piece to a larger matrix. Scans touch long stretches of neighbouring pixels, which vectorise."""

import numpy as np

from ..arrays import Array, kernel


@kernel
def stretches(columns: Array) -> Array:
    """(n, 3): where each stretch of consecutive `columns` starts among them, its first column, and its length."""
    out, count = np.empty((len(columns), 3), np.int64), 0
    for j in range(len(columns)):
        if j and columns[j] == columns[j - 1] + 1:
            out[count - 1, 2] += 1
        else:
            out[count, 0], out[count, 1], out[count, 2] = j, columns[j], 1
            count += 1
    return out[:count]


@kernel
def scatter(target: Array, rows: Array, spans: Array, values: Array, mix: Array) -> None:
    """target[rows, columns] += values (x) mix, with `mix` (1, 1) or (2, 2) and the columns as their `stretches`.

    Each row and column stands for as many neighbours as it takes to match the shapes.
    """
    step, size = len(values) // len(rows), len(mix)
    for i in range(len(values)):
        row, source = (rows[i // step] * step + i % step) * size, values[i]
        for a in range(size):
            line, first, second = target[row + a], mix[a, 0], mix[a, -1]
            for s in range(len(spans)):
                # Unsigned indices need no test for wrapping round, which would stop the vectorisation.
                start, at = np.uint64(step * spans[s, 0]), np.uint64(step * size * spans[s, 1])
                if size == 1:
                    for j in range(np.uint64(step * spans[s, 2])):
                        line[at + j] += first * source[start + j]
                else:
                    for j in range(np.uint64(step * spans[s, 2])):
                        line[at + j + j] += first * source[start + j]
                        line[at + j + j + np.uint64(1)] += second * source[start + j]
