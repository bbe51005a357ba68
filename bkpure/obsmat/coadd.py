"""Coadding saved matrices, of other seasons, receivers or bundles, with no rebuild (method.md, equation 2.6)."""

from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError
from ..filters.deprojection import merge
from ..grids.lattice import Lattice
from ..io.product import Product, open_product
from ..observation.coverage import Coverage
from ..observation.rows import PixelRows
from ..observation.tiling import Tiling, union_of
from ..parallel.comm import Comm, private, together
from .block import UNMIXED, Patch
from .matrix import ObservationMatrix
from .reduction import Reducer


def _layout(product: Product) -> tuple[Coverage, Tiling]:
    coverage = Coverage.restored(product.header, product.arrays)
    if isinstance(coverage.grid, Lattice):
        raise InputError(f"{product.path}: is on a smooth basis, which holds its weights; coadd matrices on pixels")
    return coverage, Tiling.restored(product.header, product.arrays)


def coadded_layout(paths: Sequence[str | Path], comm: Comm) -> tuple[Coverage, Tiling]:
    """Collective: the summed weights of saved matrices, and the union of their entries.

    It has a T block only if all of them have.
    """
    if not paths:
        raise InputError("scans.coadd: needs at least one matrix")
    products = [open_product(path, "obsmat", comm) for path in paths]
    layouts = [_layout(product) for product in products]
    first = products[0]
    for product in products[1:]:
        for name in ("map", "nside"):
            if product.header[name] != first.header[name]:
                raise InputError(
                    f"{product.path}: {name}: {product.header[name]} differs from {first.header[name]} in {paths[0]}"
                )
    pixels, weights = merge((coverage.pixels, coverage.weights) for coverage, _ in layouts)
    total = Coverage(layouts[0][0].grid, pixels, weights)
    sky_pixels = union_of(tiling.by_label(coverage) for coverage, tiling in layouts)
    union = Tiling.of(total, first.header["nside"], sky_pixels)
    if all(tiling.has_t for _, tiling in layouts):
        return total, union
    return total, union.without_t()


def summed_matrices(paths: Sequence[str | Path], coverage: Coverage, tiling: Tiling, comm: Comm) -> ObservationMatrix:
    """Collective: the sum S of saved matrices, on a layout that has room for them all.

    Each rank reads its own rows, a tile at a time, so memory does not grow with the number of matrices.
    """
    matrix = ObservationMatrix.zeros(coverage, tiling, comm)
    reducer = Reducer(matrix, PixelRows(coverage))
    own_labels = set(tiling.labels(coverage)[tiling.owned(comm)])
    for path in paths:
        product = open_product(path, "obsmat", comm)
        part_coverage, part = _layout(product)
        if tiling.has_t and not part.has_t:
            raise InputError(f"{path}: has no T block, and the sum needs it; build it with T")
        with together(comm):
            for tile, label in enumerate(part.labels(part_coverage)):
                if label not in own_labels:
                    continue
                pixels = part_coverage.pixels[part.rows(tile)]
                for block in tiling.blocks:
                    values = product.block(block.family, tile)
                    if values.size:
                        reducer.add(Patch(pixels, part.sky_pixels(block, tile), values, {block: UNMIXED}))
    return matrix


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
        Unapodized. It has a T block only if all of them have.
    """
    comm = private(comm)
    return summed_matrices(paths, *coadded_layout(paths, comm), comm)
