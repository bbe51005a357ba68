"""What must be taken off raw band powers, and how they scatter. It comes from the matrices, or from simulations."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..arrays import Array
from ..estimators.estimators import SPECTRA, Powers
from .map_sets import Crossing, Map


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """For some spectra, all as raw D_l. Means have shape (n_spectrum, n_band), and covariances that shape twice.

    Parameters
    ----------
    noise_bias
        The mean noise power in each spectrum.
    noise
        The same; but where one channel's maps are crossed, that of their mean map, since they scatter much as it does.
    leakage
        The mean power that each spectrum gets from the sky's other spectra.
    fiducial
        The mean of what is left, for the sky with r = 0 that the covariance describes.
    covariance
        With the noise, and with the error of its bias.
    growth
        Two more covariances: what tensors add to it, in r and in r^2.
    unmodelled
        The part of the `leakage` that only timestream simulations showed, where R should have. Its scatter is unknown.
    """

    noise_bias: Array
    noise: Array
    leakage: Array
    fiducial: Array
    covariance: Array
    growth: Array
    unmodelled: Array


@dataclass(frozen=True, eq=False)
class Scatter:
    """The covariance of some spectra for the sky and the noise, its `growth` with r, and that of noise alone."""

    total: Array
    growth: Array
    of_noise: Array


class ErrorSource(ABC):
    """The statistics of one analysis's skies and noise. Nothing here is collective."""

    name: ClassVar[str]

    @abstractmethod
    def sky_power(self, crossings: Sequence[Crossing], estimator: str) -> Array:
        """The mean raw power (n_spectrum, n_band) of the sky with r = 0, leakage included."""

    @abstractmethod
    def leakage(self, crossings: Sequence[Crossing], estimator: str) -> Array:
        """The part of that which comes from the sky's other spectra."""

    @abstractmethod
    def scatter(self, crossings: Sequence[Crossing], estimator: str) -> Scatter: ...

    def error_model(self, crossings: Sequence[Crossing], estimator: str) -> ErrorModel:
        scatter = self.scatter(crossings, estimator)
        leakage = self.leakage(crossings, estimator)
        bias = np.zeros(leakage.shape)
        noise = np.zeros(leakage.shape)
        autos: dict[Map, list[int]] = {}
        for row, crossing in enumerate(crossings):
            if own := crossing.own_map:
                bias[row] = noise[row] = _row(own.noise.bias, estimator, crossing)
                autos.setdefault(own, []).append(row)
            elif crossing.first.channel == crossing.second.channel:
                powers = [_row(each.noise.power, estimator, crossing) for each in crossing.maps]
                noise[row] = np.sum(powers, axis=0) / len(powers) ** 2

        covariance = scatter.total.copy()
        bands = range(leakage.shape[1])
        for own, rows in autos.items():
            block = np.ix_(rows, bands, rows, bands)
            covariance[block] += scatter.of_noise[block] / own.noise.count
            if own.noise.bias_covariance:
                kinds = [SPECTRA.index(crossings[row].kind) for row in rows]
                covariance[block] += own.noise.bias_covariance[estimator][np.ix_(kinds, bands, kinds, bands)]
        fiducial = self.sky_power(crossings, estimator) - leakage
        return ErrorModel(bias, noise, leakage, fiducial, covariance, scatter.growth, np.zeros(leakage.shape))


def _row(powers: Powers, estimator: str, crossing: Crossing) -> Array:
    """One map's power (n_band,) of this kind. Its BE is its EB."""
    kind = crossing.kind if crossing.kind in SPECTRA else crossing.kind[::-1]
    return powers[estimator][0, SPECTRA.index(kind)]
