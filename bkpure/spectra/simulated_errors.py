"""Errors from simulations: from the scatter of skies and noise that were observed as the data were."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..estimators.estimators import SPECTRA, Amplitudes, Estimators, Powers, first_maps, map_count
from .error_model import ErrorSource, Scatter
from .expected import ExpectedSky
from .map_sets import Crossing, Map, maps_of
from .pairs import Factors, pair_powers, scatter

ByMap = Mapping[Map, Amplitudes]


def factors(crossing: Crossing, fields: Mapping[str, str], left: ByMap, right: ByMap | None = None) -> Factors:
    """The two sides of a spectrum, from each map's amplitudes and an estimator's `fields`."""
    first = np.array([left[each][fields[crossing.kind[0]]] for each in crossing.first.maps])
    second = np.array([(right or left)[each][fields[crossing.kind[1]]] for each in crossing.second.maps])
    return Factors(first, np.tensordot(crossing.weights, second, 1))


@dataclass(frozen=True, eq=False)
class SimulatedErrors(ErrorSource):
    """From each observer's view of the same `skies` with r = 0, and of the same `tensors` with r = 1.

    The mean leakage is `simulated_leakage`, where a run's own simulations give it, and else that of the windows.
    """

    name = "simulations"
    measure: Estimators
    skies: Sequence[Amplitudes]
    tensors: Sequence[Amplitudes]
    expected: ExpectedSky
    simulated_leakage: Powers | None = None

    def sky_power(self, crossings: Sequence[Crossing], estimator: str) -> Array:
        skies = {each: self.skies[each.observer] for each in maps_of(crossings)}
        fields = self.measure.fields[estimator]
        return np.array([factors(each, fields, skies).powers(self.measure.starts).mean(axis=0) for each in crossings])

    def leakage(self, crossings: Sequence[Crossing], estimator: str) -> Array:
        if self.simulated_leakage:
            return self.simulated_leakage[estimator][0, [SPECTRA.index(each.kind) for each in crossings]]
        return np.array([self.expected.leakage(crossing, estimator) for crossing in crossings])

    def _noise(self, maps: Sequence[Map]) -> dict[Map, Amplitudes]:
        """The same number of noise maps for each map, independent of all the others'."""
        available = [*self.skies, *self.tensors, *(each.noise.maps for each in maps if each.noise.maps)]
        count = min(map(map_count, available))
        # Maps of one observer may share their noise maps. Each then takes its own part, so that none meets itself.
        sharing = max(Counter(each.observer for each in maps).values())
        part = count // sharing
        used = part if part >= 2 else count
        turns: Counter[int] = Counter()
        noise = {}
        for each in maps:
            own = each.noise.maps or {field: 0 * values for field, values in self.skies[each.observer].items()}
            shift = turns[each.observer] * part
            noise[each] = first_maps({field: np.roll(own[field][:, :count], shift, axis=1) for field in own}, used)
            turns[each.observer] += 1
        return noise

    def scatter(self, crossings: Sequence[Crossing], estimator: str) -> Scatter:
        fields = self.measure.fields[estimator]
        noise = self._noise(maps_of(crossings))
        null = {}
        tensors = {}
        for each, own in noise.items():
            skies = first_maps(self.skies[each.observer], map_count(own))
            null[each] = {field: skies[field] + own[field] for field in fields.values()}
            tensors[each] = first_maps(self.tensors[each.observer], map_count(own))

        def samples(left: ByMap, right: ByMap) -> Array:
            return np.array(
                [pair_powers(factors(each, fields, left, right), self.measure.starts) for each in crossings]
            )

        linear = scatter(np.add(samples(null, tensors), samples(tensors, null)))
        growth = np.array([linear, scatter(samples(tensors, tensors))])
        return Scatter(scatter(samples(null, null)), growth, scatter(samples(noise, noise)))
