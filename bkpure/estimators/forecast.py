"""A quick forecast of the total error on r, by which weights are chosen (method.md, equation 4.5).

It is made of traces over each band's modes, which random sums of those modes estimate. All weights that are compared
get the same sums, so the ratios of their errors are known far better than the errors are.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, ratio
from ..covariance.blocks import Covariance
from ..observation.coverage import Coverage
from ..observation.rows import LinearMap
from ..parallel.comm import share
from ..sky.realise import random_stream
from .estimator import BandModes

PROBES = 256
FEWEST_PROBES_IN_BAND = 32
EE_UNCERTAINTY = 0.1
"""The mean leakage that is subtracted is taken to be uncertain by this share of itself, in all bands alike."""


def trial_flops(order: int) -> float:
    """Of trying one setting: a Cholesky factor, and a few solves and products for each probe."""
    return order**3 / 3 + 14 * PROBES * float(order) ** 2


def q_and_u(coverage: Coverage, vectors: Array) -> Array:
    """Compact maps (n_pixel, 2, k) of polarization vectors (order, k)."""
    maps = np.zeros((len(coverage.pixels), 2, vectors.shape[1]))
    maps[coverage.polarized] = vectors.reshape(-1, *maps.shape[1:])
    return maps


@dataclass(frozen=True)
class MapCovariances:
    """On R's rows: the `total` of a map with r = 0, that of its `e` modes alone, and that of `tensors` with r = 1."""

    total: Covariance
    e: Covariance
    tensors: Covariance


class BandProbes:
    """Random sums of each band's B modes, with a factor of `scales` (n_mode,) on each. All is collective.

    A `weighting` takes polarization vectors on R's rows to the coordinates whose plain B is measured.
    """

    def __init__(self, modes: BandModes, scales: Array | float = 1.0) -> None:
        self._rows = modes.coverage
        self._comm = modes.comm
        self._field = modes.field("B")
        bands = modes.transform.bands
        n_band = int(bands.max()) + 1
        self._scales = np.broadcast_to(scales, bands.shape)[:, None]
        self._in_band = (bands[:, None] == np.arange(n_band)).astype(float)
        count = max(FEWEST_PROBES_IN_BAND, PROBES // n_band)
        signs = random_stream("probes of the bands").choice([-1.0, 1.0], (len(bands), count))
        maps = [self._field.pull_back(self._scales * signs * inside[:, None]) for inside in self._in_band.T]
        self._probes = np.dstack(maps)[self._rows.polarized].reshape(self._rows.n_observed, -1)

    def _amplitudes(self, coordinates: Array) -> Array:
        return self._scales * self._field.amplitudes(q_and_u(self._rows, coordinates))

    def _band_means(self, values: Array) -> Array:
        """From (..., n_probe) to (..., n_band)."""
        return values.reshape(*values.shape[:-1], self._in_band.shape[1], -1).mean(axis=-1)

    def _powers(self, pulled: Array, covariance: Covariance) -> Array:
        return self._band_means(np.einsum("ip,ip->p", pulled, covariance.multiply(pulled)))

    def mean_powers(self, weighting: LinearMap, covariance: Covariance) -> Array:
        """The mean raw BB (n_band,) of maps with this covariance, to a few percent."""
        return self._powers(weighting.transpose(self._probes), covariance)

    def total_error(self, covariances: MapCovariances, weighting: LinearMap) -> float:
        """The error on r at r = 0, from the noise, lensing, the leaked E, and the uncertainty of the mean leakage."""
        pulled = weighting.transpose(self._probes)
        signal = self._powers(pulled, covariances.tensors)
        leakage = EE_UNCERTAINTY * self._powers(pulled, covariances.e)

        # The covariance of two band powers is twice the sum of the squared covariances between their modes.
        between_modes = self._amplitudes(weighting.apply(covariances.total.multiply(pulled)))
        covariance = 2 * self._band_means(self._in_band.T @ between_modes**2) + np.outer(leakage, leakage)

        # The inverse of this noisy covariance could find a precision that is not there. Its diagonal cannot.
        weights = ratio(signal, np.diag(covariance))
        response = weights @ signal
        error = np.sqrt(weights @ covariance @ weights) / response if response > 0 else np.inf
        return float(share(self._comm, error))
