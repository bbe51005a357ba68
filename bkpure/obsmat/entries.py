"""R from a stream of another program's sparse entries: one pass finds its layout, and one fills it."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import Array, runs
from ..errors import InputError, warn
from ..grids.grid import Grid
from ..observation.coverage import Block, Coverage, isotropic_weights
from ..observation.tiling import SkyPixels, Tiling, include, union_of
from ..parallel.comm import Comm, together
from .matrix import ObservationMatrix

ENTRIES_AT_ONCE = 1 << 21


@dataclass(frozen=True)
class Entries:
    """Some non-zero entries: Stokes index (0 T, 1 Q, 2 U) and pixel (RING) of their rows and columns; values."""

    row_stokes: Array
    rows: Array
    column_stokes: Array
    columns: Array
    values: Array

    def within(self, block: Block) -> Array:
        """Which of them lie in a block."""
        polarized = block is Block.QU
        return ((self.row_stokes > 0) == polarized) & ((self.column_stokes > 0) == polarized)

    @property
    def from_t_to_qu(self) -> Array:
        return (self.row_stokes > 0) & (self.column_stokes == 0)

    @property
    def diagonal(self) -> Array:
        return (self.rows == self.columns) & (self.row_stokes == self.column_stokes)


def _sky_pixels(entries: Entries, block: Block, grid: Grid, n_sky: int) -> dict[int, Array]:
    """By the label of a tile, the columns that these entries give it."""
    inside = entries.within(block)
    # One sort finds the distinct pairs of a tile and a column.
    pairs = np.unique(grid.tiles(entries.rows[inside]) * n_sky + entries.columns[inside])
    labels, pixels = np.divmod(pairs, n_sky)
    return {label: pixels[run] for label, run in runs(labels)}


def find_layout(name: Path, stream: Iterable[Entries], grid: Grid, nside: int) -> tuple[Coverage, Tiling]:
    """Where the entries lie, with a weight of 1 for whatever is observed."""
    seen = np.zeros((grid.size, len(Block)), bool)
    leaked_power = 0.0
    polarized_power = 0.0
    sky_pixels = union_of([])
    for entries in stream:
        for block in Block:
            seen[entries.rows[entries.within(block)], block.column] = True
        fresh: SkyPixels = {block: _sky_pixels(entries, block, grid, 12 * nside**2) for block in Block}
        include(sky_pixels, fresh)
        leaked_power += np.sum(entries.values[entries.from_t_to_qu] ** 2)
        polarized_power += np.sum(entries.values[entries.within(Block.QU)] ** 2)
    pixels = np.flatnonzero(seen.any(axis=1))
    if not pixels.size:
        raise InputError(f"{name}: data: the matrix has no non-zero entry in any pixel that has weight")
    if leaked_power > 1e-12 * polarized_power:
        share = np.sqrt(leaked_power / max(polarized_power, 1e-300))
        warn(
            "dropped-blocks",
            f"{name}: the blocks between I and Q, U are dropped; I to Q, U has about {share:.2g} of the norm of the "
            "Q, U block, and purification does not remove that leakage; simulate it, or subtract it from the maps",
        )
    coverage = Coverage(grid, pixels, isotropic_weights(*seen[pixels].T))
    return coverage, Tiling.of(coverage, nside, sky_pixels)


def _add_entries(matrix: ObservationMatrix, entries: Entries) -> None:
    """Those that lie in this rank's tiles."""
    tiling = matrix.tiling
    rows = np.searchsorted(matrix.coverage.pixels, entries.rows)
    tile_of = np.searchsorted(tiling.bounds, rows, "right") - 1
    for block in Block:
        tiles = matrix.tiles[block]
        inside = np.flatnonzero(entries.within(block) & np.isin(tile_of, list(tiles)))
        inside = inside[np.argsort(tile_of[inside], kind="stable")]
        for tile, run in runs(tile_of[inside]):
            group = inside[run]
            row = rows[group] - tiling.bounds[tile]
            column = np.searchsorted(tiling.sky_pixels(block, tile), entries.columns[group])
            row_component = entries.row_stokes[group] - block.stokes.start
            column_component = entries.column_stokes[group] - block.stokes.start
            places = block * row + row_component, block * column + column_component
            np.add.at(tiles[tile], places, entries.values[group])


def _weigh_rows(matrix: ObservationMatrix) -> None:
    """Turn tiles of R into tiles of the noise-weighted sum S = W R, which is how bkpure holds it."""
    t, aa, ab, bb = matrix.coverage.weights.T
    weights = {Block.T: t[:, None, None], Block.QU: np.array([[aa, ab], [ab, bb]]).transpose(2, 0, 1)}
    for block in Block:
        for tile, values in matrix.tiles[block].items():
            own = weights[block][matrix.tiling.rows(tile)]
            values[:] = (own @ values.reshape(len(own), block, values.shape[1])).reshape(values.shape)


def filled_matrix(stream: Iterable[Entries], coverage: Coverage, tiling: Tiling, comm: Comm) -> ObservationMatrix:
    """Collective: each rank reads the whole stream, and keeps its own rows."""
    matrix = ObservationMatrix.zeros(coverage, tiling, comm)
    with together(comm):
        for entries in stream:
            _add_entries(matrix, entries)
        _weigh_rows(matrix)
    return matrix
