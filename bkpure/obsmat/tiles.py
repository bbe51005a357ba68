"""Products with a matrix that is held as dense tiles of rows, each on its own list of columns."""

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.blas import dgemm

from ..arrays import Array, batches, kernel, relabel
from ..observation.coverage import Coverage
from ..observation.footprint import Tiling
from ..parallel.comm import Comm, combine, my_slice
from ..parallel.exchange import exchange

GATHERED_COLUMNS = 768
"""Products with a tile take this many sky pixels at a time, which stay in cache."""


@kernel
def _add_rows(target: Array, rows: Array, values: Array) -> None:
    for i, row in enumerate(rows):
        for k in range(values.shape[1]):
            target[row, k] += values[i, k]


def _stretch(columns: Array) -> slice | None:
    """Sorted columns as a slice, if they have no gap."""
    return slice(columns[0], columns[-1] + 1) if len(columns) and columns[-1] - columns[0] < len(columns) else None


def _rows(array: Array, rows: Array) -> Array:
    return np.ascontiguousarray(array[_stretch(rows) or rows])


def tile_product(values: Array, sky: Array, where: Array) -> Array:
    """A tile times sky[where], for `sky` (n, c, k) and the sorted places in it of the tile's columns."""
    _, c, width = sky.shape
    if stretch := _stretch(where):
        return values @ sky[stretch].reshape(-1, width)
    sums = np.zeros((len(values), width))
    for part in batches(len(where), GATHERED_COLUMNS):
        sums += values[:, c * part.start : c * part.stop] @ sky.take(where[part], axis=0).reshape(-1, width)
    return sums


@dataclass(frozen=True, eq=False)
class TiledRows(ABC):
    """Z W^-1 S, of which this rank holds `tiles[c][i]` of S for its own tiles i and blocks of c components."""

    coverage: Coverage
    tiling: Tiling
    tiles: dict[int, dict[int, Array]]
    comm: Comm

    @property
    @abstractmethod
    def columns(self) -> dict[int, list[Array]]:
        """For each block and tile, the sorted coordinates of the sky that it acts on."""

    @property
    @abstractmethod
    def n_column(self) -> int:
        """The number of the sky's coordinates."""

    @cached_property
    def _needed(self) -> dict[int, list[Array]]:
        """For each block and rank, the sorted coordinates of the sky that its tiles act on."""
        owners = self.tiling.owners(self.comm.size)
        needed: dict[int, list[Array]] = {c: [] for c in self.tiles}
        for c, rank in itertools.product(needed, range(self.comm.size)):
            own = [self.columns[c][tile] for tile in np.flatnonzero(owners == rank)]
            needed[c].append(relabel(np.concatenate([np.zeros(0, np.int64), *own]))[0])
        return needed

    def _places(self, c: int, tile: int) -> Array:
        return np.searchsorted(self._needed[c][self.comm.rank], self.columns[c][tile])

    def forward(self, c: int, skies: Array) -> Array:
        """Collective: the block of c components times the skies of all ranks, as compact maps (n_pixel, c, k) on all.

        Each rank gives its own `skies` (n_column, c, k_rank), which may be none, and is sent just the parts of the
        others' that its tiles act on. The maps are in the order of the ranks.
        """
        parts = exchange(self.comm, [_rows(skies, needed) for needed in self._needed[c]])
        sky = np.ascontiguousarray(parts[0]) if len(parts) == 1 else np.concatenate(parts, axis=2)
        del parts
        out = np.zeros((len(self.coverage.pixels), c, sky.shape[2]))
        for tile, values in self.tiles[c].items():
            rows = self.tiling.rows(tile)
            sums = tile_product(values, sky, self._places(c, tile))
            out[rows] = self.coverage.normaliser[c][rows] @ sums.reshape(-1, *sky.shape[1:])
        return combine(self.comm, out)

    def transposed(self, c: int, maps: Array) -> Array:
        """Collective: the transposed block times compact maps (n_pixel, c, k) that every rank holds.

        Each rank gets the skies (n_column, c, k_rank) of its own share of the maps, which `my_slice` gives.
        """
        comm, width = self.comm, maps.shape[2]
        terms = np.zeros((len(self._needed[c][comm.rank]), c * width))
        for tile, values in self.tiles[c].items():
            rows, places = self.tiling.rows(tile), self._places(c, tile)
            weighted = (self.coverage.normaliser[c][rows] @ maps[rows]).reshape(-1, width)
            if stretch := _stretch(places):
                target = terms[stretch].reshape(-1, width)
                dgemm(1.0, weighted.T, values.T, 1.0, target.T, trans_b=True, overwrite_c=True)
                continue
            for part in batches(len(places), GATHERED_COLUMNS):
                product = values[:, c * part.start : c * part.stop].T @ weighted
                _add_rows(terms, places[part], product.reshape(-1, c * width))
        terms = terms.reshape(len(terms), c, width)
        shares = [np.ascontiguousarray(terms[:, :, my_slice(comm, width, rank)]) for rank in range(comm.size)]
        out = np.zeros((self.n_column, *shares[comm.rank].shape[1:]))
        for needed, part in zip(self._needed[c], exchange(comm, shares), strict=True):
            out[_stretch(needed) or needed] += part
        return out
