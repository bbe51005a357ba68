"""R as the block rows of its covariance, and their products through C."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Scratch, batches, offsets, relabel
from ..errors import InputError
from ..obsmat.band_limited import BandLimitedMatrix
from ..obsmat.tiles import TiledRows, tile_product
from ..parallel.comm import balance, broadcast, redistribute, together
from ..sky.spectra import Spectra
from .rings import RingCovariance

ROWS_AT_ONCE = 512


@dataclass(frozen=True)
class Band:
    """The rows of one tile's block of c components that are observed: one block row of the covariance."""

    c: int
    tile: int
    keep: Array
    owner: int

    @property
    def size(self) -> int:
        return self.c * int(self.keep.sum())


def observed_bands(matrix: TiledRows, components: Sequence[int]) -> list[Band]:
    owners, z = matrix.tiling.owners(matrix.comm.size), matrix.coverage.z
    bands = [
        Band(c, tile, z[matrix.tiling.rows(tile), c - 1] > 0, owners[tile])
        for c in components
        for tile in range(len(matrix.tiling))
    ]
    if not (bands := [band for band in bands if band.keep.any()]):
        raise InputError("covariance: no pixel is observed in these Stokes parameters")
    return bands


def band_bounds(bands: Sequence[Band]) -> Array:
    return offsets([band.size for band in bands])


def _normalised(matrix: TiledRows, band: Band, sums: Array) -> Array:
    """The band's rows of Z W^-1 times `sums`, which has a row for each of the tile's."""
    normaliser = matrix.coverage.normaliser[band.c][matrix.tiling.rows(band.tile)]
    return (normaliser[band.keep] @ sums.reshape(len(band.keep), band.c, -1)[band.keep]).reshape(-1, sums.shape[1])


class BandProducts:
    """Holds C for this rank's share of the rings. Construction and `products` are collective."""

    def __init__(self, matrix: BandLimitedMatrix, spectra: Sequence[Spectra], bands: Sequence[Band]) -> None:
        self.matrix, self.bands, self.comm = matrix, bands, matrix.comm
        comm, coordinates = matrix.comm, matrix.coordinates
        self.columns = [matrix.columns[band.c][band.tile] for band in bands]
        self._values = {j: matrix.tiles[band.c][band.tile] for j, band in enumerate(bands) if band.owner == comm.rank}
        rings = np.searchsorted(balance(np.bincount(coordinates.ring), comm.size), np.arange(comm.size + 1))
        self._shares, self._scratch = np.searchsorted(coordinates.ring, rings), Scratch()
        with together(comm):
            own = slice(int(rings[comm.rank]), int(rings[comm.rank + 1]))
            self._sky = RingCovariance(coordinates, spectra, own, list(matrix.tiles))

    def _through_sky(self, rows: Array, columns: Array, group: Sequence[int]) -> tuple[Array, Array]:
        """Some coordinates, among them all of this rank's bands in `group`, and C times the rows there: (n, c, k).

        Each rank works out its own rings, and sends them to the ranks whose bands lie on them.
        """
        comm, c = self.comm, self.bands[group[0]].c
        wanted = relabel(np.concatenate([self.columns[j] for j in group]))[0]
        shares, needed = np.searchsorted(wanted, self._shares), np.tile([len(wanted), 0], (comm.size, 1))
        for j in group:
            (low, high), own = np.searchsorted(wanted, self.columns[j][[0, -1]]), needed[self.bands[j].owner]
            own[:] = min(own[0], low), max(own[1], high + 1)
        start, stop = shares[comm.rank : comm.rank + 2]
        first, last = min(start, needed[comm.rank, 0]), max(stop, needed[comm.rank, 1])
        with together(comm):
            # The spectra sit side by side, so that one wide GEMM serves them all.
            product = self._scratch.array(last - first, c, self._sky.count, len(rows))
            if start < stop:
                self._sky.apply(rows, columns, wanted[start:stop], product[start - first : stop - first])
        redistribute(comm, product, first, np.column_stack([shares[:-1], shares[1:]]), needed)
        return wanted[first:last], product.reshape(last - first, c, self._sky.count * len(rows))

    def products(self, i: int, later: Sequence[int]) -> dict[int, Array]:
        """R_j C R_i^T for this rank's bands j in `later`: (rows of j, n_spectra, rows of i)."""
        band, comm, count = self.bands[i], self.comm, self._sky.count
        shape = (band.size, len(self.columns[i]), band.c)
        with together(comm):
            rows = _normalised(self.matrix, band, self._values[i]) if band.owner == comm.rank else np.empty(shape)
            results = {j: np.empty((self.bands[j].size, count, band.size)) for j in later if j in self._values}
        rows = broadcast(comm, rows, band.owner).reshape(shape)
        for part in batches(band.size, ROWS_AT_ONCE):
            for c in sorted({self.bands[j].c for j in later}):
                group = [j for j in later if self.bands[j].c == c]
                columns, product = self._through_sky(rows[part], self.columns[i], group)
                with together(comm):
                    for j in results.keys() & group:
                        sums = tile_product(self._values[j], product, np.searchsorted(columns, self.columns[j]))
                        wide = _normalised(self.matrix, self.bands[j], sums)
                        results[j][:, :, part] = wide.reshape(len(wide), count, -1)
        return results
