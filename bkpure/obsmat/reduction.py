"""The reduction of pieces, computed on any rank, into the tiles of the ranks that own their rows.

A piece for another rank travels in its compact form, by PetscSF, and its owner expands it into the tiles. For PETSc to
do the sums too, each piece would first have to be expanded and given an index for every entry: five entries for each
of a steady track's, and thousands for each of a low-rank update's. benchmarks/own_code.py measures what that costs.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dgemm

from ..arrays import Array, Scratch, runs
from ..errors import InputError
from ..observation.rows import MapRows
from ..parallel.comm import together
from ..parallel.exchange import exchange
from .block import UNMIXED, Patch, Piece, Update
from .matrix import ObservationMatrix
from .merging import Merger
from .row_map import RowMap, on_both_sides
from .scatter import scatter, stretches

OUTBOX_BYTES = 96 << 20
STACKED_RANK = 128
"""Low-rank updates wait until a tile has this many, so that its memory is swept once for all of them."""


class _Parcel(NamedTuple):
    """A piece on its way to another rank. If `on_pixels`, that rank has still to take it to R's rows."""

    piece: Piece
    on_pixels: bool


class _Waiting(NamedTuple):
    """An update of one tile: its rows counted in the tile, its columns counted in the sky patch, and its factors."""

    rows: Array
    columns: Array
    left: Array
    right: Array


def _places(listed: Array, wanted: Array) -> Array:
    """Where sorted pixels are in a list that the footprint made. The compiled code checks no bounds."""
    places = np.searchsorted(listed, wanted)
    if places[-1] == len(listed) or (listed[places] != wanted).any():
        raise InputError("scans: the pointing differs from that of the first pass; remove footprint.h5 and run again")
    return places


def _without_empty_columns(patch: Patch, columns: Array, listed: Array) -> tuple[Array, Array]:
    """A patch's first `columns` and its values, less the columns of zeros that a tile has not `listed`.

    A sum of patches has those where one patch's rows meet another's columns.
    """
    kept = np.searchsorted(listed, columns, "right") > np.searchsorted(listed, columns)
    if kept.all():
        return columns, patch.values
    by_column = patch.values.reshape(len(patch.values), len(patch.columns), -1)[:, : len(columns)]
    kept[~kept] = by_column[:, ~kept].any(axis=(0, 2))
    return columns[kept], np.ascontiguousarray(by_column[:, kept]).reshape(len(by_column), -1)


class Reducer:
    """Adds pieces to a matrix. Those for other ranks wait in an outbox until `deliver`.

    Parameters
    ----------
    matrix
        The one to add to.
    rows
        What its rows are.
    lower
        Whether the matrix is a square one's lower triangle of blocks. A piece's entries beyond that are dropped.
    """

    def __init__(self, matrix: ObservationMatrix, rows: MapRows, lower: bool = False) -> None:
        self.matrix = matrix
        self.comm = matrix.comm
        self.bytes_sent = 0
        self._rows = rows
        self._lower = lower
        tiling = matrix.tiling
        self._tile_of_row = np.repeat(np.arange(len(tiling)), np.diff(tiling.bounds))
        self._owner_of_row = tiling.owners(self.comm.size)[self._tile_of_row]
        self._outbox: list[list[_Parcel]] = [[] for _ in range(self.comm.size)]
        self._outbox_bytes = 0
        self._waiting: dict[tuple[int, int], list[_Waiting]] = {}
        self._merger = Merger()
        self._scratch = Scratch()

    def full(self) -> bool:
        """Whether it is time to `deliver`."""
        return self._outbox_bytes > OUTBOX_BYTES

    def _by_owner(self, piece: Piece) -> Iterator[tuple[int, Piece, Array]]:
        """Each rank that owns some of a piece's rows, with that part of it, and those rows' places in the matrix."""
        rows = _places(self.matrix.coverage.pixels, piece.pixels)
        for rank, part in runs(self._owner_of_row[rows]):
            yield rank, piece.rows(part), rows[part]

    def add(self, piece: Piece) -> None:
        """Not collective: a piece that is on the matrix's rows."""
        for rank, part, rows in self._by_owner(piece):
            if rank == self.comm.rank:
                self._add_here(part, rows)
                continue
            if isinstance(part, Patch) and len(part.pixels) < len(piece.pixels):
                # A view would keep the whole patch in memory until it is sent.
                part = replace(part, values=part.values.copy())
            self._post(rank, _Parcel(part, on_pixels=False))

    def add_on_pixels(self, piece: Piece) -> None:
        """Not collective: a piece whose rows are map pixels. In a square matrix, its columns are too."""
        if self._rows.orthonormal:
            self.add(piece)
        elif isinstance(piece, Update):
            self._spread(piece)
        else:
            for patch in self._merger.add(piece):
                self._spread(patch)

    def _spread(self, piece: Piece) -> None:
        if self._lower:
            self.add(on_both_sides(self._rows, piece))
            return
        # On splines a piece is several times larger, so it travels on pixels, and each owner spreads it for itself.
        row_map = RowMap.of(self._rows, piece.pixels)
        rows = _places(self.matrix.coverage.pixels, row_map.labels)
        for rank in np.unique(self._owner_of_row[rows]):
            if rank == self.comm.rank:
                self._add_own_share(piece, row_map)
            else:
                self._post(rank, _Parcel(piece, on_pixels=True))

    def _post(self, rank: int, parcel: _Parcel) -> None:
        self._outbox[rank].append(parcel)
        self._outbox_bytes += parcel.piece.nbytes

    def _add_own_share(self, on_pixels: Piece, row_map: RowMap) -> None:
        for piece in row_map.on_rows(on_pixels):
            for rank, part, rows in self._by_owner(piece):
                if rank == self.comm.rank:
                    self._add_here(part, rows)

    def _add_here(self, piece: Piece, rows: Array) -> None:
        tiling = self.matrix.tiling
        all_columns = _places(tiling.sky.pixels, piece.columns).astype(np.int32)
        for tile, span in runs(self._tile_of_row[rows]):
            part = piece.rows(span)
            inside = rows[span] - tiling.bounds[tile]
            columns = all_columns
            if self._lower:
                columns = all_columns[all_columns < tiling.bounds[tile + 1]]
            if isinstance(part, Update):
                self._queue(part.c, tile, _Waiting(inside, columns, part.left, part.right))
                continue
            for block, mix in part.mix.items():
                listed = tiling.columns[block][tile]
                used, values = _without_empty_columns(part, columns, listed)
                scatter(self.matrix.tiles[block][tile], inside, stretches(_places(listed, used)), values, mix)

    def _queue(self, block: int, tile: int, update: _Waiting) -> None:
        waiting = self._waiting.setdefault((block, tile), [])
        waiting.append(update)
        if sum(len(each.right) for each in waiting) >= STACKED_RANK:
            self._sweep(block, tile)

    def _sweep(self, block: int, tile: int) -> None:
        """Stack the factors of a tile's waiting updates, and subtract their product in one GEMM."""
        waiting = self._waiting.pop((block, tile))
        values = self.matrix.tiles[block][tile]
        height, width = values.shape
        c = int(block)
        column_in_tile = np.zeros(len(self.matrix.tiling.sky), np.int64)
        column_in_tile[self.matrix.tiling.columns[block][tile]] = np.arange(width // c)
        rank = sum(len(update.right) for update in waiting)
        lefts = np.zeros((height // c, c, rank))
        rights = self._scratch.array(rank, width)
        rights[:] = 0
        start = 0
        for update in waiting:
            stop = start + len(update.right)
            lefts[update.rows, :, start:stop] = update.left.reshape(len(update.rows), c, -1)
            spans = c * stretches(column_in_tile[update.columns])
            scatter(rights, np.arange(start, stop), spans, update.right, UNMIXED)
            start = stop
        # BLAS is column-major, so it is given the transpose of values -= lefts rights, which it works out in place.
        dgemm(-1.0, rights.T, lefts.reshape(height, rank).T, 1.0, values.T, overwrite_c=True)

    def _receive(self, parcel: _Parcel) -> None:
        piece = parcel.piece
        if isinstance(piece, Update):
            # It may wait for long, and as a view it would keep all that came with it in memory.
            piece = replace(piece, left=piece.left.copy(), right=piece.right.copy())
        if parcel.on_pixels:
            self._add_own_share(piece, RowMap.of(self._rows, piece.pixels))
        else:
            self.add(piece)

    def deliver(self) -> None:
        """Collective: empty every outbox."""
        incoming = exchange(self.comm, [parcels or None for parcels in self._outbox])
        self._outbox = [[] for _ in range(self.comm.size)]
        self.bytes_sent += self._outbox_bytes
        self._outbox_bytes = 0
        with together(self.comm):
            for parcels in incoming:
                for parcel in parcels or ():
                    self._receive(parcel)

    def finish(self) -> None:
        """Collective: leave nothing waiting."""
        with together(self.comm):
            for patch in self._merger.emptied():
                self._spread(patch)
        self.deliver()
        with together(self.comm):
            for block, tile in list(self._waiting):
                self._sweep(block, tile)
