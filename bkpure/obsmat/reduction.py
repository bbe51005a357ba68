"""The reduction of pieces, computed on any rank, into the tiles of the ranks that own their rows."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg.blas import dgemm

from ..arrays import Array, kernel
from ..parallel.comm import exchange, together
from .block import Patch, Update
from .matrix import ObservationMatrix

OUTBOX_BYTES = 96 << 20
STACKED_RANK = 128
"""Low-rank updates wait until a tile has this many, so that its memory is swept once for all of them."""


@kernel
def _scatter(tile: Array, rows: Array, columns: Array, values: Array, mix: Array) -> None:
    """tile[rows, columns] += values (x) mix; `rows` and `columns` are unsigned and count blocks of mix's size."""
    for i, row in enumerate(rows):
        source = values[i]
        if len(mix) == 1:
            target, factor = tile[row], mix[0, 0]
            for j, column in enumerate(columns):
                target[column] += factor * source[j]
        else:
            for a in range(2):
                pairs, first, second = tile[2 * np.int64(row) + a].reshape(-1, 2), mix[a, 0], mix[a, 1]
                for j, column in enumerate(columns):
                    pairs[column, 0] += first * source[j]
                    pairs[column, 1] += second * source[j]


def _spread(index: Array, step: int) -> Array:
    """Indices of all `step` components of these pixels."""
    return (step * index[:, None] + np.arange(step)).ravel().astype(np.uint64)


def _runs(labels: Array) -> Iterator[tuple[int, slice]]:
    starts = [0, *(np.flatnonzero(np.diff(labels)) + 1).tolist(), len(labels)]
    return ((int(labels[start]), slice(start, starts[i + 1])) for i, start in enumerate(starts[:-1]))


class Reducer:
    """Adds pieces to a matrix. Those for other ranks wait in an outbox until `deliver`."""

    def __init__(self, matrix: ObservationMatrix) -> None:
        self.matrix, self.comm = matrix, matrix.comm
        tiling = matrix.tiling
        self._owners = tiling.owners(self.comm.size)
        self._tile_of = np.repeat(np.arange(len(tiling)), np.diff(tiling.bounds))
        self._outbox: list[list[Patch | Update]] = [[] for _ in range(self.comm.size)]
        self._waiting: dict[int, list[tuple[Array, Array, Array, Array]]] = {}
        self._bytes = self.bytes_sent = 0

    def full(self) -> bool:
        return self._bytes > OUTBOX_BYTES

    def add(self, piece: Patch | Update) -> None:
        """Not collective."""
        rows = np.searchsorted(self.matrix.coverage.pixels, piece.pixels)
        for rank, part in _runs(self._owners[self._tile_of[rows]]):
            own = piece.rows(part)
            if rank == self.comm.rank:
                self._add_here(own, rows[part])
            else:
                self._outbox[rank].append(own)
                self._bytes += own.values.nbytes if isinstance(own, Patch) else own.left.nbytes + own.right.nbytes

    def _add_here(self, piece: Patch | Update, rows: Array) -> None:
        tiling = self.matrix.tiling
        columns = np.searchsorted(tiling.sky.pixels, piece.columns).astype(np.int32)
        for tile, part in _runs(self._tile_of[rows]):
            own, inside = piece.rows(part), rows[part] - tiling.bounds[tile]
            if isinstance(own, Update):
                waiting = self._waiting.setdefault(tile, [])
                waiting.append((inside, columns, own.left, own.right))
                if sum(len(right) for *_, right in waiting) >= STACKED_RANK:
                    self._sweep(tile)
                continue
            for c, mix in own.mix.items():
                where, step = np.searchsorted(tiling.columns[c][tile], columns), c // len(mix)
                _scatter(self.matrix.tiles[c][tile], _spread(inside, step), _spread(where, step), own.values, mix)

    def _sweep(self, tile: int) -> None:
        waiting, values = self._waiting.pop(tile), self.matrix.tiles[2][tile]
        place = np.zeros(len(self.matrix.tiling.sky), np.int64)
        place[self.matrix.tiling.columns[2][tile]] = np.arange(values.shape[1] // 2)
        rank = sum(len(right) for *_, right in waiting)
        lefts, rights, start = np.zeros((values.shape[0], rank)), np.zeros((rank, values.shape[1])), 0
        for rows, columns, left, right in waiting:
            lefts[_spread(rows, 2), start : start + len(right)] = left
            # Each pixel's Q and U move as one complex number.
            rights.view(complex)[start : start + len(right), place[columns]] = right.view(complex)
            start += len(right)
        dgemm(-1.0, rights.T, lefts.T, 1.0, values.T, overwrite_c=True)

    def deliver(self) -> None:
        """Collective: empty every outbox."""
        incoming = exchange(self.comm, [pieces or None for pieces in self._outbox])
        self._outbox = [[] for _ in range(self.comm.size)]
        self.bytes_sent, self._bytes = self.bytes_sent + self._bytes, 0
        with together(self.comm):
            for pieces in incoming:
                for piece in pieces or ():
                    self.add(piece)

    def finish(self) -> None:
        """Collective: leave nothing waiting."""
        self.deliver()
        with together(self.comm):
            for tile in list(self._waiting):
                self._sweep(tile)
