"""Coadding saved matrices, of other seasons or receivers, with no rebuild."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..filters.deprojection import merge
from ..io.product import open_product
from ..observation.coverage import Coverage
from ..observation.footprint import Tiling
from ..parallel.comm import Comm, private, together
from .block import Patch
from .matrix import FAMILIES, ObservationMatrix
from .reduction import Reducer


def coadded_layout(paths: Sequence[str | Path], comm: Comm) -> tuple[Coverage, Tiling]:
    """Collective: the summed weights of saved matrices, and the union of their entries."""
    if not paths:
        raise InputError("scans.coadd: needs at least one matrix")
    products = [open_product(path, "obsmat", comm) for path in paths]
    columns: dict[int, dict[int, Array]] = {c: {} for c in FAMILIES}
    for product in products:
        for name in ("map", "nside"):
            if product.header[name] != (first := products[0].header[name]):
                raise InputError(f"{product.path}: {name}: {product.header[name]} differs from {first} in {paths[0]}")
        coverage = Coverage.restored(product.header, product.arrays)
        tiling = Tiling.restored(product.header, product.arrays)
        for tile, label in enumerate(coverage.grid.tiles(coverage.pixels[tiling.bounds[:-1]])):
            for c, known in columns.items():
                own = tiling.sky.pixels[tiling.columns[c][tile]]
                known[label] = np.union1d(known.get(label, own), own)
    total = Coverage(
        coverage.grid, *merge((product.arrays["pixels"], product.arrays["weights"]) for product in products)
    )
    return total, Tiling.of(total, tiling.sky.nside, columns)


def coadd_matrices(paths: Sequence[str | Path], comm: Comm) -> ObservationMatrix:
    """Collective: the matrix of all the data behind saved matrices (paper, section 4.11). Each rank reads its own rows.

    Parameters
    ----------
    paths
        Saved matrices, on one grid and of one Nside.
    comm
        The MPI communicator.

    Returns
    -------
    ObservationMatrix
        Unapodized.
    """
    comm = private(comm)
    matrix = ObservationMatrix.zeros(*coadded_layout(paths, comm), comm)
    reducer, grid = Reducer(matrix), matrix.coverage.grid
    mine = set(grid.tiles(matrix.coverage.pixels[matrix.tiling.bounds[list(matrix.tiles[1])]]))
    for path in paths:
        product = open_product(path, "obsmat", comm)
        pixels, tiling = product.arrays["pixels"], Tiling.restored(product.header, product.arrays)
        with together(comm):
            for tile, label in enumerate(grid.tiles(pixels[tiling.bounds[:-1]])):
                for c, name in FAMILIES.items() if label in mine else ():
                    columns = tiling.sky.pixels[tiling.columns[c][tile]]
                    reducer.add(
                        Patch(pixels[tiling.rows(tile)], columns, product.block(name, tile), {c: np.ones((1, 1))})
                    )
    return matrix
