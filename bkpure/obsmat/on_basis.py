"""A whole matrix, taken from the map's pixels to the splines: for one that was read, and not built from scans."""

import numpy as np

from ..grids.lattice import Lattice
from ..observation.basis import node_coverage, touched_nodes
from ..observation.coverage import Block, Coverage
from ..observation.rows import MapRows
from ..observation.tiling import SkyPixels, Tiling, union_of
from .block import UNMIXED, Patch
from .matrix import ObservationMatrix
from .reduction import Reducer


def tiling_on_nodes(coverage: Coverage, tiling: Tiling, lattice: Lattice) -> Tiling:
    """The shape on the splines of a matrix that has this shape on pixels."""

    def spread(tile: int) -> SkyPixels:
        """A tile's sky pixels go to every tile of nodes that its rows reach."""
        nodes = touched_nodes(lattice, coverage.grid, coverage.pixels[tiling.rows(tile)])
        labels = np.unique(lattice.tiles(nodes))
        return {block: dict.fromkeys(labels, tiling.sky_pixels(block, tile)) for block in Block}

    rows = node_coverage(lattice, touched_nodes(lattice, coverage.grid, coverage.pixels))
    on_nodes = Tiling.of(rows, tiling.sky.nside, union_of(map(spread, range(len(tiling)))))
    return on_nodes if tiling.has_t else on_nodes.without_t()


def matrix_on_basis(matrix: ObservationMatrix, rows: MapRows, tiling: Tiling) -> ObservationMatrix:
    """Collective: U^T a R, in the shape that `tiling_on_nodes` gave, from a matrix on pixels that is used up."""
    comm = matrix.comm
    old = matrix.tiling
    reducer = Reducer(ObservationMatrix.zeros(rows.stored_coverage, tiling, comm), rows)
    owned = old.owned(comm)
    # Every rank delivers after each tile, whether or not it has any left, so that no outbox grows.
    for turn in range(np.bincount(old.owners(comm.size)).max()):
        for tile in owned[turn : turn + 1]:
            pixels = matrix.coverage.pixels[old.rows(tile)]
            for block in Block:
                values = matrix.tiles[block].pop(tile)
                if values.size:
                    reducer.add_on_pixels(Patch(pixels, old.sky_pixels(block, tile), values, {block: UNMIXED}))
        reducer.deliver()
    reducer.finish()
    return reducer.matrix
