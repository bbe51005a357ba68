"""R from a stream of another program's sparse entries: one pass finds its layout, and one fills it."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..grids.grid import Grid
from ..observation.coverage import Block, Coverage
from ..observation.footprint import Tiling
from ..parallel.comm import Comm, together
from .matrix import ObservationMatrix

log = logging.getLogger("bkpure")
ENTRIES_AT_ONCE = 1 << 21


@dataclass(frozen=True)
class Entries:
    """Some non-zero entries: Stokes index (0 T, 1 Q, 2 U) and pixel (RING) of their rows and columns; values."""

    row_stokes: Array
    rows: Array
    column_stokes: Array
    columns: Array
    values: Array

    def block(self, c: int) -> Array:
        return ((self.row_stokes > 0) == (c == 2)) & ((self.column_stokes > 0) == (c == 2))

    @property
    def diagonal(self) -> Array:
        return (self.rows == self.columns) & (self.row_stokes == self.column_stokes)


def find_layout(name: Path, stream: Iterable[Entries], grid: Grid, nside: int) -> tuple[Coverage, Tiling]:
    """Where the entries lie, with a weight of 1 for whatever is observed."""
    seen, n_sky = np.zeros((grid.size, 3), bool), 12 * nside**2
    from_t, from_qu = 0.0, 0.0
    columns: dict[int, dict[int, Array]] = {c: {} for c in Block}
    for entries in stream:
        for c, known in columns.items():
            inside = entries.block(c)
            seen[entries.rows[inside], entries.row_stokes[inside]] = True
            tiles, pixels = np.divmod(
                np.unique(grid.tiles(entries.rows[inside]) * n_sky + entries.columns[inside]), n_sky
            )
            for tile in np.unique(tiles):
                own = pixels[slice(*np.searchsorted(tiles, [tile, tile + 1]))]
                known[tile] = np.union1d(known.get(tile, own), own)
        from_t += np.sum(entries.values[(entries.row_stokes > 0) & (entries.column_stokes == 0)] ** 2)
        from_qu += np.sum(entries.values[entries.block(2)] ** 2)
    pixels = np.flatnonzero(seen.any(axis=1))
    if not pixels.size:
        raise InputError(f"{name}: data: the matrix has no non-zero entry in any pixel that has weight")
    if from_t > 1e-12 * from_qu:
        log.warning(
            "%s: the blocks between I and Q, U are dropped; I to Q, U has about %.2g of the norm of the Q, U block, "
            "and purification does not remove that leakage; "
            "simulate it, or subtract it from the maps", name, np.sqrt(from_t / max(from_qu, 1e-300)),
        )  # fmt: skip
    polarized = seen[pixels, 1] | seen[pixels, 2]
    coverage = Coverage(grid, pixels, np.column_stack([seen[pixels, 0], polarized, np.zeros(len(pixels)), polarized]))
    return coverage, Tiling.of(coverage, nside, columns)


def _weigh_rows(matrix: ObservationMatrix) -> None:
    """Turn tiles of R into tiles of the noise-weighted sum S = W R, which is how bkpure holds it."""
    t, aa, ab, bb = matrix.coverage.weights.T
    weights = {1: t[:, None, None], 2: np.array([[aa, ab], [ab, bb]]).transpose(2, 0, 1)}
    for c, own in matrix.tiles.items():
        for tile, values in own.items():
            rows = weights[c][matrix.tiling.rows(tile)]
            values[:] = (rows @ values.reshape(len(rows), c, values.shape[1])).reshape(values.shape)


def filled_matrix(stream: Iterable[Entries], coverage: Coverage, tiling: Tiling, comm: Comm) -> ObservationMatrix:
    """Collective: each rank reads the whole stream, and keeps its own rows."""
    matrix = ObservationMatrix.zeros(coverage, tiling, comm)
    with together(comm):
        for entries in stream:
            rows = np.searchsorted(coverage.pixels, entries.rows)
            tiles = np.searchsorted(tiling.bounds, rows, "right") - 1
            for c, own in matrix.tiles.items():
                inside = np.flatnonzero(entries.block(c) & np.isin(tiles, list(own)))
                inside = inside[np.argsort(tiles[inside], kind="stable")]
                for group in np.split(inside, np.flatnonzero(np.diff(tiles[inside])) + 1) if len(inside) else ():
                    tile = tiles[group[0]]
                    columns = np.searchsorted(tiling.sky.pixels[tiling.columns[c][tile]], entries.columns[group])
                    row = c * (rows[group] - tiling.bounds[tile]) + entries.row_stokes[group] - (c - 1)
                    np.add.at(
                        own[tile], (row, c * columns + entries.column_stokes[group] - (c - 1)), entries.values[group]
                    )
        _weigh_rows(matrix)
    return matrix
