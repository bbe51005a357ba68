"""Products with a matrix that is held as dense tiles of rows, each on its own list of columns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dgemm

from ..arrays import Array, batches, kernel
from ..observation.coverage import Coverage
from ..observation.footprint import Tiling
from ..parallel.comm import Comm, combine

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

    def local_forward(self, c: int, sky: Array) -> Array:
        """This rank's rows of `forward`, the others being zero. Not collective."""
        out, sky = np.zeros((len(self.coverage.pixels), c, sky.shape[2])), np.ascontiguousarray(sky)
        for tile, values in self.tiles[c].items():
            sums, rows = tile_product(values, sky, self.columns[c][tile]), self.tiling.rows(tile)
            out[rows] = self.coverage.normaliser[c][rows] @ sums.reshape(-1, *sky.shape[1:])
        return out

    def forward(self, c: int, sky: Array) -> Array:
        """The block of c components times (n_column, c, k): compact maps (n_pixel, c, k)."""
        return combine(self.comm, self.local_forward(c, sky))

    def local_transpose(self, c: int, maps: Array) -> Array:
        """This rank's term of the transposed block times (n_pixel, c, k): (n_column, c, k). Not collective."""
        width = maps.shape[2]
        out = np.zeros((self.n_column, c * width))
        for tile, values in self.tiles[c].items():
            rows = self.tiling.rows(tile)
            weighted = (self.coverage.normaliser[c][rows] @ maps[rows]).reshape(-1, width)
            columns = self.columns[c][tile]
            if stretch := _stretch(columns):
                target = out[stretch].reshape(-1, width)
                dgemm(1.0, weighted.T, values.T, 1.0, target.T, trans_b=True, overwrite_c=True)
                continue
            for part in batches(len(columns), GATHERED_COLUMNS):
                product = values[:, c * part.start : c * part.stop].T @ weighted
                _add_rows(out, columns[part], product.reshape(-1, c * width))
        return out.reshape(-1, c, width)
