"""The covariance N of the noise in an apodized map's Q and U, on the same rows as R C R^T."""

import numpy as np

from ..arrays import Array, offsets
from ..observation.coverage import Block
from ..observation.rows import MapRows
from ..obsmat.matrix import ObservationMatrix
from ..parallel.comm import Comm, together
from .blocks import Covariance, lower_triangle
from .strips import observed_strips, strip_bounds


def noise_covariance(sums: ObservationMatrix) -> Covariance:
    """Collective: Z W^-1 on both sides of the `sums` over tracks (method.md, equation 2.10).

    They are a `NoiseTarget`'s matrix, under the apodization wanted, and are used up.
    """
    strips = observed_strips(sums, [Block.QU])
    tile_starts = 2 * sums.tiling.bounds
    blocks = {}
    with together(sums.comm):
        for i, strip in enumerate(strips):
            if strip.owner != sums.comm.rank:
                continue
            one_side = strip.normalised(sums.tiles[Block.QU].pop(strip.tile)[strip.rows])
            for j, other in enumerate(strips[: i + 1]):
                blocks[i, j] = other.normalised(one_side[tile_starts[other.tile] :][other.rows])
    return Covariance(strip_bounds(strips), blocks, sums.comm)


def diagonal_covariance(variances: Array, rows: MapRows, tile_bounds: Array, comm: Comm) -> Covariance:
    """That of noise which is independent between pixels, with the `variances` (n_pixel, 2, 2) of the apodized map."""
    matrix = rows.independent_noise(variances)
    bounds = np.unique(2 * offsets(rows.row_coverage.polarized)[tile_bounds])
    mine = lower_triangle(len(bounds) - 1)[comm.rank :: comm.size]
    blocks = {(i, j): matrix[bounds[i] : bounds[i + 1], bounds[j] : bounds[j + 1]].toarray() for i, j in mine}
    return Covariance(bounds, blocks, comm)
