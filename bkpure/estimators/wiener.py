"""The Wiener estimate of the sky behind a map: C R^T (R C R^T + N)^-1 m (method.md, equation 7.4)."""

import numpy as np

from ..arrays import Array, Operator
from ..obsmat.matrix import ObservationMatrix
from ..parallel.comm import collect, together
from ..sky.harmonics import degrees
from ..sky.spectra import Spectra, padded
from .forecast import q_and_u


def wiener_skies(matrix: ObservationMatrix, inverse: Operator, spectra: Spectra, vectors: Array) -> list[Array]:
    """Collective: for each map, the a_lm (2, n_lm) of E and B of the likeliest sky, on every rank.

    Parameters
    ----------
    matrix
        R, with its apodization.
    inverse
        Applies the inverse of the maps' covariance.
    spectra
        Those of the sky, as R takes it.
    vectors : ndarray, shape (order, k)
        The maps, as polarization vectors on R's rows.
    """
    lmax = spectra.lmax
    power = np.array([padded(spectra.ee, lmax), padded(spectra.bb, lmax)])[:, degrees(lmax)]
    pulled = matrix.transpose(q_and_u(matrix.coverage, inverse(vectors)))
    with together(matrix.comm):
        mine = [power * matrix.tiling.sky.adjoint(sky, 2, lmax) for sky in pulled.T]
    return [alm for of_rank in collect(matrix.comm, mine) for alm in of_rank]
