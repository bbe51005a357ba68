"""The covariance N of the noise in an apodized map's Q and U, on the same rows as R C R^T."""

import numpy as np
import scipy.sparse

from ..arrays import Array, offsets
from ..observation.basis import Basis
from ..observation.coverage import Coverage
from ..obsmat.matrix import ObservationMatrix
from ..parallel.comm import Comm, together
from .bands import band_bounds, observed_bands
from .blocks import Covariance


def noise_covariance(sums: ObservationMatrix) -> Covariance:
    """Collective: from a `NoiseTarget`'s matrix, which is used up, under the apodization wanted."""
    bands, blocks = observed_bands(sums, [2]), {}
    starts = 2 * sums.tiling.bounds
    with together(sums.comm):
        for i, band in enumerate(bands):
            if band.owner != sums.comm.rank:
                continue
            tile = sums.tiles[2].pop(band.tile)
            band.normalise(tile[band.rows], half := np.empty((tile.shape[1], band.size)))
            for j, other in enumerate(bands[: i + 1]):
                blocks[i, j] = np.empty((band.size, other.size))
                other.normalise(half[starts[other.tile] :][other.rows], blocks[i, j])
    return Covariance(band_bounds(bands), blocks, sums.comm)


def diagonal_covariance(
    variances: Array, coverage: Coverage, basis: Basis | None, tile_bounds: Array, comm: Comm
) -> Covariance:
    """That of noise which is independent between pixels, with the `variances` (n_pixel, 2, 2) of the apodized map."""
    rows, places = basis.rows if basis else coverage, np.arange(len(variances) + 1)
    matrix = scipy.sparse.bsr_matrix((variances * coverage.polarized[:, None, None], places[:-1], places)).tocsr()
    if basis:
        overlaps = scipy.sparse.kron(basis.splines.T @ scipy.sparse.diags(basis.areas), scipy.sparse.identity(2), "csr")
        matrix = overlaps @ matrix @ overlaps.T
    kept = np.repeat(rows.polarized, 2)
    matrix, bounds = matrix[kept][:, kept], np.unique(2 * offsets(rows.polarized)[tile_bounds])
    pairs = list(zip(*np.tril_indices(len(bounds) - 1), strict=True))[comm.rank :: comm.size]
    blocks = {(i, j): matrix[bounds[i] : bounds[i + 1], bounds[j] : bounds[j + 1]].toarray() for i, j in pairs}
    return Covariance(bounds, blocks, comm)
