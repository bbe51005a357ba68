"""The reduction of pieces, computed on any rank, into the tiles of the ranks that own their rows.

A piece for another rank travels in its compact form, by PetscSF, and its owner expands it into the tiles. For PETSc to
do the sums too, each piece would first have to be expanded and given an index for every entry: five entries for each
of a steady track's, and thousands for each of a low-rank update's. benchmarks/own_code.py measures what that costs.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from scipy.linalg.blas import dgemm

from ..arrays import Array, Scratch, runs
from ..errors import InputError
from ..parallel.comm import together
from ..parallel.exchange import exchange
from .block import Patch, Update
from .matrix import ObservationMatrix
from .scatter import scatter, stretches

Piece = Patch | Update
OUTBOX_BYTES = 96 << 20
STACKED_RANK = 128
"""Low-rank updates wait until a tile has this many, so that its memory is swept once for all of them."""


def _places(listed: Array, wanted: Array) -> Array:
    """Where sorted pixels are in a list that the footprint made. The compiled code checks no bounds."""
    places = np.searchsorted(listed, wanted)
    if places[-1] == len(listed) or (listed[places] != wanted).any():
        raise InputError("scans: the pointing differs from that of the first pass; remove footprint.h5 and run again")
    return places


class Reducer:
    """Adds pieces to a matrix. Those for other ranks wait in an outbox until `deliver`.

    With `lower` the matrix is a square one's lower triangle of blocks, and a piece's entries beyond it are dropped.
    `to_rows` takes the pieces of `add_on_pixels` to the matrix's rows.
    """

    def __init__(
        self, matrix: ObservationMatrix, lower: bool = False, to_rows: Callable[[Piece], Iterable[Piece]] | None = None
    ) -> None:
        self.matrix, self.comm, self.lower, self._to_rows = matrix, matrix.comm, lower, to_rows
        tiling = matrix.tiling
        self._owners = tiling.owners(self.comm.size)
        self._tile_of = np.repeat(np.arange(len(tiling)), np.diff(tiling.bounds))
        self._outbox: list[list[tuple[Piece, bool]]] = [[] for _ in range(self.comm.size)]
        self._waiting: dict[tuple[int, int], list[tuple[Array, Array, Array, Array]]] = {}
        self._bytes = self.bytes_sent = 0
        self._rights = Scratch()

    def full(self) -> bool:
        return self._bytes > OUTBOX_BYTES

    def add(self, piece: Piece) -> None:
        """Not collective."""
        rows = _places(self.matrix.coverage.pixels, piece.pixels)
        for rank, part in runs(self._owners[self._tile_of[rows]]):
            own = piece.rows(part)
            if rank == self.comm.rank:
                self._add_here(own, rows[part])
            else:
                if isinstance(own, Patch) and len(own.pixels) < len(piece.pixels):
                    # A view would keep the whole patch in memory until it is sent.
                    own = replace(own, values=own.values.copy())
                self._post(rank, own, on_pixels=False)

    def add_on_pixels(self, piece: Piece, nodes: Array) -> None:
        """Not collective: a piece that reaches these nodes of a basis. It travels on pixels, several times smaller."""
        for rank in np.unique(self._owners[self._tile_of[_places(self.matrix.coverage.pixels, nodes)]]):
            if rank == self.comm.rank:
                self._add_own_nodes(piece)
            else:
                self._post(rank, piece, on_pixels=True)

    def _post(self, rank: int, piece: Piece, on_pixels: bool) -> None:
        self._outbox[rank].append((piece, on_pixels))
        self._bytes += piece.values.nbytes if isinstance(piece, Patch) else piece.left.nbytes + piece.right.nbytes

    def _add_own_nodes(self, piece: Piece) -> None:
        assert self._to_rows is not None
        for each in self._to_rows(piece):
            rows = _places(self.matrix.coverage.pixels, each.pixels)
            for rank, part in runs(self._owners[self._tile_of[rows]]):
                if rank == self.comm.rank:
                    self._add_here(each.rows(part), rows[part])

    def _add_here(self, piece: Piece, rows: Array) -> None:
        tiling = self.matrix.tiling
        places = _places(tiling.sky.pixels, piece.columns).astype(np.int32)
        for tile, part in runs(self._tile_of[rows]):
            own, inside = piece.rows(part), rows[part] - tiling.bounds[tile]
            columns = places[places < tiling.bounds[tile + 1]] if self.lower else places
            if isinstance(own, Update):
                waiting = self._waiting.setdefault((own.c, tile), [])
                waiting.append((inside, columns, own.left, own.right))
                if sum(len(right) for *_, right in waiting) >= STACKED_RANK:
                    self._sweep(own.c, tile)
                continue
            for c, mix in own.mix.items():
                spans = stretches(_places(tiling.columns[c][tile], columns))
                scatter(self.matrix.tiles[c][tile], inside, spans, own.values, mix)

    def _sweep(self, c: int, tile: int) -> None:
        waiting, values = self._waiting.pop((c, tile)), self.matrix.tiles[c][tile]
        place = np.zeros(len(self.matrix.tiling.sky), np.int64)
        place[self.matrix.tiling.columns[c][tile]] = np.arange(values.shape[1] // c)
        rank = sum(len(right) for *_, right in waiting)
        lefts, rights, start = np.zeros((values.shape[0], rank)), self._rights.array(rank, values.shape[1]), 0
        rights[:] = 0
        for rows, columns, left, right in waiting:
            lefts.reshape(-1, c, rank)[rows, :, start : start + len(right)] = left.reshape(len(rows), c, -1)
            spans = c * stretches(place[columns])
            scatter(rights, np.arange(start, start + len(right)), spans, right, np.ones((1, 1)))
            start += len(right)
        dgemm(-1.0, rights.T, lefts.T, 1.0, values.T, overwrite_c=True)

    def deliver(self) -> None:
        """Collective: empty every outbox."""
        incoming = exchange(self.comm, [pieces or None for pieces in self._outbox])
        self._outbox = [[] for _ in range(self.comm.size)]
        self.bytes_sent, self._bytes = self.bytes_sent + self._bytes, 0
        with together(self.comm):
            for pieces in incoming:
                for piece, on_pixels in pieces or ():
                    if isinstance(piece, Update):
                        # It may wait for long, and as a view it would keep all that came with it in memory.
                        piece = replace(piece, left=piece.left.copy(), right=piece.right.copy())
                    (self._add_own_nodes if on_pixels else self.add)(piece)

    def finish(self) -> None:
        """Collective: leave nothing waiting."""
        self.deliver()
        with together(self.comm):
            for c, tile in list(self._waiting):
                self._sweep(c, tile)
