"""Finding power in a map where R's filters leave none, which shows that it was not made as R says.

The map is judged by its own brightness, so that tensors, dust and a wrong calibration raise no alarm.
"""

from collections.abc import Sequence

import numpy as np
import scipy.special

from ..arrays import Array
from ..covariance.blocks import StoredCovariance, summed
from ..parallel.comm import share
from ..purification.cholesky import Cholesky
from ..sky.realise import random_stream
from .estimator import BandModes
from .forecast import q_and_u

FALSE_ALARM = 1e-3
EMPTY = 3e-4
"""A mode is empty if R leaves less than this share of the sky's variance in it. R's own errors may put as much."""
PASSES = 12
"""Taking out the empty part so many times leaves only the modes that hold some 30 times that share."""
DRAWS = 64
MARGIN = 2.0
"""The factor by which the power of the noise may be more than it is said to be."""


class EmptyModes:
    """The modes within the bands in which R leaves next to none of any sky (method.md, equation 4.10).

    `skies` are observed covariances that together hold E and B at all multipoles; their levels do not matter.
    Making it and `excess` are collective.
    """

    def __init__(self, modes: BandModes, skies: Sequence[StoredCovariance]) -> None:
        self._modes = modes
        terms = [(1 / sky.trace(), sky) for sky in skies]
        variances = np.sum([factor * sky.diagonal() for factor, sky in terms], axis=0)
        self._floor = EMPTY * np.maximum(variances, 1e-12 * variances.max())[:, None]
        total = summed(terms, self._floor[:, 0])
        self._factor = Cholesky.of(total, 0.0, None, "checks: Cholesky factor")

        # With L L^T the total, L z is a sky plus the floor, and the total's inverse times that is L^-T z.
        solved = self._factor.backward(random_stream("empty modes").standard_normal((total.order, DRAWS)))
        self._unit_brightness = self._brightness(total.multiply(solved))
        self._sky_amplitudes = self._amplitudes(self._floor * solved)

    def _empty_part(self, vectors: Array) -> Array:
        return self._floor * self._factor.solve(vectors)

    def _brightness(self, vectors: Array) -> float:
        """The mean chi-square of the vectors, in the modes that are far from empty."""
        for _ in range(PASSES):
            vectors = vectors - self._empty_part(vectors)
        return float(np.sum(self._factor.forward(vectors) ** 2) / vectors.shape[1])

    def _amplitudes(self, vectors: Array) -> Array:
        """(2 n_mode, k): the plain E and B of polarization vectors on R's rows."""
        rows = self._modes.map_rows
        maps = q_and_u(rows.row_coverage, rows.vector_whitening.apply(vectors))
        # Filters act on large scales, so the modes count as in C_l and not as in D_l.
        ell = np.maximum(self._modes.transform.ell, 1)[:, None]
        return np.vstack([self._modes.field(name).amplitudes(maps) / ell for name in ("E", "B")])

    def excess(self, data: Array, noise: Array) -> float | None:
        """The map's power in these modes over what is expected, if that is more than chance allows.

        Parameters
        ----------
        data : ndarray, shape (order, 1)
            The map's polarization vector on R's rows.
        noise : ndarray, shape (order, k)
            Those of two or more realisations of its noise; or none, for a map that has no noise.
        """
        nulls = np.sqrt(self._brightness(data) / self._unit_brightness) * self._sky_amplitudes
        if noise.size:
            of_noise = self._amplitudes(self._empty_part(noise[:, :DRAWS]))
            nulls = nulls[:, : noise.shape[1]] + np.sqrt(MARGIN) * of_noise

        # The product of two realisations scatters as the power of one does, which gives the degrees of freedom.
        products = nulls.T @ nulls
        expected = np.diag(products).mean()
        power = np.sum(self._amplitudes(self._empty_part(data)) ** 2)
        found = None
        if expected > 0:
            freedom = expected**2 / np.mean(products[np.triu_indices(len(products), 1)] ** 2)
            by_chance = scipy.special.fdtri(freedom, freedom * len(products), 1 - FALSE_ALARM)
            if power > by_chance * expected:
                found = float(power / expected)
        return share(self._modes.comm, found)
