"""Products with a matrix that is held as dense tiles of rows, each on its own list of columns."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.blas import dgemm

from ..arrays import Array, batches, kernel, relabel
from ..errors import InputError
from ..observation.coverage import Block, Coverage
from ..observation.tiling import Tiling
from ..parallel.comm import Comm, combine, my_slice
from ..parallel.exchange import exchange

Tiles = dict[int, dict[int, Array]]
"""By block and by number, the tiles that one rank holds."""
GATHERED_COLUMNS = 768
"""Products with a tile take this many sky pixels at a time, which stay in cache."""


@kernel
def _add_rows(target: Array, rows: Array, values: Array) -> None:
    for i, row in enumerate(rows):
        for k in range(values.shape[1]):
            target[row, k] += values[i, k]


def _stretch(columns: Array) -> slice | None:
    """Sorted columns as a slice, if they have no gap."""
    if len(columns) and columns[-1] - columns[0] < len(columns):
        return slice(columns[0], columns[-1] + 1)
    return None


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


def _add_transposed_product(values: Array, weighted: Array, where: Array, terms: Array) -> None:
    """terms[where] += a tile's transpose times `weighted`, for `terms` (n, c, k) and the places of its columns."""
    _, c, width = terms.shape
    if stretch := _stretch(where):
        # BLAS is column-major, so it is given the transposed product, which it adds in place.
        target = terms[stretch].reshape(-1, width)
        dgemm(1.0, weighted.T, values.T, 1.0, target.T, trans_b=True, overwrite_c=True)
        return
    for part in batches(len(where), GATHERED_COLUMNS):
        product = values[:, c * part.start : c * part.stop].T @ weighted
        _add_rows(terms.reshape(-1, c * width), where[part], product.reshape(-1, c * width))


@dataclass(frozen=True, eq=False)
class TiledRows(ABC):
    """Z W^-1 S (method.md, equation 2.1), of which this rank holds `tiles[block][i]` of S for its own tiles i.

    `apply` and `transpose` take stacks of shape (n, c, k), whose c components are T (1), Q and U (2), or all three.
    """

    coverage: Coverage
    tiling: Tiling
    tiles: Tiles
    comm: Comm

    @property
    @abstractmethod
    def columns(self) -> dict[int, list[Array]]:
        """For each block and tile, the sorted coordinates of the sky that it acts on."""

    @property
    @abstractmethod
    def n_column(self) -> int:
        """The number of the sky's coordinates."""

    def require_t(self, purpose: str) -> None:
        if not self.tiling.has_t:
            raise InputError(f"{purpose}: needs R's T block, and this R has none; build it with temperature=True")

    def normalised_tile(self, block: Block, tile: int) -> Array:
        """One of this rank's tiles of R itself, and not of S: (n_row, c, c n_column)."""
        values = self.tiles[block][tile]
        normaliser = self.coverage.normaliser[block][self.tiling.rows(tile)]
        return normaliser @ values.reshape(len(normaliser), block, values.shape[1])

    @cached_property
    def _needed(self) -> dict[int, list[Array]]:
        """For each block and rank, the sorted coordinates of the sky that its tiles act on."""
        owners = self.tiling.owners(self.comm.size)
        needed: dict[int, list[Array]] = {block: [] for block in self.tiles}
        for block, rank in itertools.product(needed, range(self.comm.size)):
            lists = [self.columns[block][tile] for tile in np.flatnonzero(owners == rank)]
            distinct, _ = relabel(np.concatenate([np.zeros(0, np.int64), *lists]))
            needed[block].append(distinct)
        return needed

    def _places(self, block: Block, tile: int) -> Array:
        """Where a tile's columns are among those that this rank needs."""
        return np.searchsorted(self._needed[block][self.comm.rank], self.columns[block][tile])

    def _blockwise(self, product: Callable[[Block, Array], Array], stack: Array, purpose: str) -> Array:
        if stack.shape[1] == 3:
            return np.concatenate([self._blockwise(product, stack[:, b.stokes], purpose) for b in Block], axis=1)
        block = Block(stack.shape[1])
        if block is Block.T:
            self.require_t(purpose)
        return product(block, stack)

    def apply(self, skies: Array) -> Array:
        """Collective: R times the skies of all ranks, as compact maps (n_row, c, k) on every rank.

        Each rank gives its own `skies` (n_column, c, k_rank), which may be none, and is sent just the parts of the
        others' that its tiles act on. The maps are in the order of the ranks.
        """
        return self._blockwise(self._apply_block, skies, "observing a sky's T")

    def transpose(self, maps: Array) -> Array:
        """Collective: R^T times compact maps (n_row, c, k) that every rank holds.

        Each rank gets the skies (n_column, c, k_rank) of its own share of the maps, which `my_slice` gives.
        """
        return self._blockwise(self._transpose_block, maps, "a window of T")

    def _apply_block(self, block: Block, skies: Array) -> Array:
        parts = exchange(self.comm, [_rows(skies, needed) for needed in self._needed[block]])
        sky = np.ascontiguousarray(parts[0]) if len(parts) == 1 else np.concatenate(parts, axis=2)
        del parts
        maps = np.zeros((len(self.coverage.pixels), *sky.shape[1:]))
        for tile, values in self.tiles[block].items():
            rows = self.tiling.rows(tile)
            sums = tile_product(values, sky, self._places(block, tile))
            maps[rows] = self.coverage.normaliser[block][rows] @ sums.reshape(-1, *sky.shape[1:])
        return combine(self.comm, maps)

    def _transpose_block(self, block: Block, maps: Array) -> Array:
        comm = self.comm
        _, c, width = maps.shape
        terms = np.zeros((len(self._needed[block][comm.rank]), c, width))
        for tile, values in self.tiles[block].items():
            rows = self.tiling.rows(tile)
            # Z W^-1 is symmetric, so it is its own transpose.
            weighted = self.coverage.normaliser[block][rows] @ maps[rows]
            _add_transposed_product(values, weighted.reshape(-1, width), self._places(block, tile), terms)
        if comm.size == 1 and len(terms) == self.n_column:
            return terms
        shares = [np.ascontiguousarray(terms[:, :, my_slice(comm, width, rank)]) for rank in range(comm.size)]
        skies = np.zeros((self.n_column, *shares[comm.rank].shape[1:]))
        for needed, part in zip(self._needed[block], exchange(comm, shares), strict=True):
            skies[_stretch(needed) or needed] += part
        return skies
