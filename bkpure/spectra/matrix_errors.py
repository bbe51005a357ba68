"""Errors from the matrices: from R, the noise covariance N and the sky's spectra, with no simulations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, ratio
from ..estimators.estimators import SPECTRA
from .error_model import ErrorSource, Scatter
from .expected import ExpectedSky
from .map_sets import Crossing, Map, maps_of
from .moments import Axis, Moments, Share
from .noise_level import NoiseModel

SKY = "sky"
TENSOR = "tensor"
NOISE = "noise"
"""The components whose moments are needed: the sky with r = 0, tensors with r = 1, and noise at any level."""
LETTERS = "EB"


def _weights(crossings: Sequence[Crossing], maps: Sequence[Map]) -> Array:
    """Each spectrum as a quadratic form (n_spectrum, n, n) in the E and B of each of the maps in turn."""
    weights = np.zeros((len(crossings), len(maps), len(LETTERS), len(maps), len(LETTERS)))
    for row, crossing in enumerate(crossings):
        x, y = map(LETTERS.index, crossing.kind)
        for weight, first, second in crossing.terms:
            weights[row, maps.index(first), x, maps.index(second), y] += weight
    return weights.reshape(len(crossings), len(maps) * len(LETTERS), -1)


def _axes(observers: Sequence[int]) -> list[Axis]:
    return [Axis(observer, letter) for observer in observers for letter in LETTERS]


def statistics(moments: Mapping[str, Moments], component: str, observer: int) -> NoiseModel:
    """The mean and the scatter of a component's raw power, in the own spectra of an observer's map."""
    weights = np.zeros((len(SPECTRA), len(LETTERS), len(LETTERS)))
    for row, kind in enumerate(SPECTRA):
        if set(kind) <= set(LETTERS):
            weights[row, LETTERS.index(kind[0]), LETTERS.index(kind[1])] = 1
    mean = {}
    scatter = {}
    correlation = {}
    for name, own in moments.items():
        share = own.share(component, _axes([observer]))
        mean[name] = own.mean(weights, share)[None]
        covariance = own.covariance(weights, [share])
        deviations = np.sqrt(np.abs(np.einsum("ibib->ib", covariance)))
        scatter[name] = deviations[None]
        correlation[name] = ratio(covariance, np.multiply.outer(deviations, deviations))
    return NoiseModel(mean, scatter, correlation=correlation)


@dataclass(frozen=True, eq=False)
class MatrixErrors(ErrorSource):
    """For polarized spectra, from each estimator's `moments`."""

    name = "matrices"
    moments: Mapping[str, Moments]
    expected: ExpectedSky

    def noise_model(self, observer: int, level: float = 1.0) -> NoiseModel:
        """An observer's N, times a `level`."""
        model = statistics(self.moments, NOISE, observer)
        mean, scatter = ({name: level * own for name, own in each.items()} for each in (model.mean, model.scatter))
        return replace(model, mean=mean, scatter=scatter)

    def _noise_share(self, maps: Sequence[Map], estimator: str) -> Share:
        """N, scaled in each band of each field to the power that its map's noise has."""
        moments = self.moments[estimator]
        numbers = np.repeat(np.arange(len(maps)), len(LETTERS)).tolist()
        share = moments.share(NOISE, _axes([each.observer for each in maps]), numbers)
        wanted = [each.noise.power[estimator][0, SPECTRA.index(2 * letter)] for each in maps for letter in LETTERS]
        own = np.diag(share.entries)
        modelled = moments.traces[own] * (own >= 0)[:, None]
        return replace(share, scales=np.sqrt(ratio(np.maximum(wanted, 0), modelled)))

    def sky_power(self, crossings: Sequence[Crossing], estimator: str) -> Array:
        maps = maps_of(crossings)
        moments = self.moments[estimator]
        return moments.mean(_weights(crossings, maps), moments.share(SKY, _axes([each.observer for each in maps])))

    def leakage(self, crossings: Sequence[Crossing], estimator: str) -> Array:
        own = [self.expected.own_power(crossing, estimator) for crossing in crossings]
        return self.sky_power(crossings, estimator) - own

    def scatter(self, crossings: Sequence[Crossing], estimator: str) -> Scatter:
        maps = maps_of(crossings)
        moments = self.moments[estimator]
        weights = _weights(crossings, maps)
        axes = _axes([each.observer for each in maps])
        noise = self._noise_share(maps, estimator)
        null = [moments.share(SKY, axes), noise]
        tensor = [moments.share(TENSOR, axes)]
        growth = np.array([moments.covariance(weights, null, tensor), moments.covariance(weights, tensor)])
        return Scatter(moments.covariance(weights, null), growth, moments.covariance(weights, [noise]))
