"""The stage that measures the spectra between channels and between bundles, each of which is a run of its own."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...arrays import Array, batches, ratio
from ...errors import InputError
from ...estimators.estimators import SPECTRA, Amplitudes, Powers, first_maps, map_count, side_by_side, summed
from ...io.product import Product, save_arrays
from ...parallel.comm import my_slice, together
from ...parallel.resources import Cost, Machine
from ...runner.stage import Given, Job, Reads
from ...settings import added
from ...simulations.channels import ChannelSkies
from ...sky.harmonics import degrees, resized
from ...sky.spectra import Spectra, padded
from ...spectra.band_powers import all_spectra
from ...spectra.bundle_tests import bundle_deviations
from ...spectra.error_model import ErrorSource
from ...spectra.expected import ExpectedSky
from ...spectra.map_sets import Crossing, Map, MapSet
from ...spectra.matrix_errors import MatrixErrors
from ...spectra.measure import Measurement, measure
from ...spectra.noise import MapNoise, no_noise, noise_of_files
from ...spectra.noise_level import NoiseModel, bundle_differences, fitted_level
from ...spectra.observer import Observer
from ...spectra.pairs import MOST_PAIRED
from ...spectra.simulated_errors import SimulatedErrors
from .ensembles import MAPS_AT_ONCE
from .errors import ErrorsStage
from .recorded import STAND_INS, Checked, Recorded
from .sizes import PlannedStage, Sizes
from .views import Analyser, Parts, View, batch_bytes
from .windows import WindowsStage


@dataclass(frozen=True, kw_only=True)
class SkyMaps(Reads):
    """Someone else's maps of the sky: the a_lm (2, n_lm) of E and B of each, and of any noise maps, under `own_beam`.

    A lensing template has no beam, and no noise is taken off it.
    """

    alms: Given[list[Array]]
    noise_alms: Given[list[Array]]
    has_noise_maps: bool = added(False)
    own_beam: Given[Array] | None = added(None)


@dataclass(frozen=True, kw_only=True)
class PartReads(Reads):
    """What is read of one observer: a `bundle` of our own, with what it `recorded`; or someone else's `sky_maps`.

    With `fit_noise`, the scatter between a channel's maps gives the level of their noise.
    """

    view: View
    channel: int
    bundle: int = 0
    recorded: Recorded | None = added(None)
    checked: Checked
    sky_maps: SkyMaps | None = added(None)
    fit_noise: bool = added(False)


def observed_skies(observer: Observer, draw: Callable[[int], Array], count: int) -> Amplitudes:
    """Collective: the amplitudes of some skies through an observer. `draw` gives each one's a_lm, without a beam."""
    estimators = observer.estimators
    beam = observer.beam[degrees(observer.lmax)]
    parts = []
    for part in batches(count, MAPS_AT_ONCE):
        mine = range(count)[part][my_slice(estimators.comm, part.stop - part.start)]
        with together(estimators.comm):
            skies = observer.on_sky(resized(draw(index), observer.lmax) * beam for index in mine)
        maps = observer.require_matrix().apply(skies)
        parts.append({field: estimators.apply(field, maps) for field in estimators.all_fields})
    return side_by_side(parts)


@dataclass(frozen=True, eq=False)
class Part:
    """One observer, with what is read of it."""

    number: int
    reads: PartReads
    observer: Observer
    analyse: Analyser

    def through_beam(self, alms: Callable[[int], Array], count: int) -> Amplitudes:
        """Someone else's maps, with their own beam taken out and the observer's put in."""
        assert self.reads.sky_maps is not None
        lmax = self.observer.lmax
        own_beam = self.reads.sky_maps.own_beam
        factor = ratio(1, padded(own_beam.value, lmax))[degrees(lmax)] if own_beam else 1
        return observed_skies(self.observer, lambda index: resized(alms(index), lmax) * factor, count)

    def observed(self, sky_maps: SkyMaps) -> list[Amplitudes]:
        """Each of someone else's maps, as this observer sees it."""
        return [self.through_beam([alm].__getitem__, 1) for alm in sky_maps.alms.value]

    def _sky_maps(
        self, sky_maps: SkyMaps, matrices: MatrixErrors | None, count: int
    ) -> list[tuple[Map, NoiseModel | None]]:
        estimators = self.observer.estimators
        noise = no_noise(estimators)
        if noise_alms := sky_maps.noise_alms.value:
            noise = noise_of_files(estimators, self.through_beam(noise_alms.__getitem__, len(noise_alms)), count)
        found = []
        for index, data in enumerate(self.observed(sky_maps)):
            epoch = f"channel {self.reads.channel}, map {index}"
            model = None
            if sky_maps.own_beam and matrices:
                model = matrices.noise_model(self.number)
            elif sky_maps.own_beam:
                ones = np.ones(self.observer.lmax + 1)
                white = ChannelSkies(Spectra(ee=ones, bb=ones), self.observer.lmax, 0)
                maps = self.through_beam(lambda number: white.draw(0, f"{epoch}, noise {number}"), count)  # noqa: B023
                model = NoiseModel.simulated(estimators, maps)
            own = noise
            if model and noise_alms:
                # Their noise maps give the level. Ours are independent between the maps, and as many as are needed.
                factors = {name: ratio(noise.bias[name], model.mean[name]) for name in noise.bias}
                own = replace(noise, power=noise.bias, maps=model.scaled(estimators, factors).maps)
            found.append((Map(self.number, data, own, epoch), model))
        return found

    def maps(self, matrices: MatrixErrors | None, count: int) -> list[tuple[Map, NoiseModel | None]]:
        """Its maps, each with the model of its noise. Our own channel gives its first map."""
        if self.reads.sky_maps:
            return self._sky_maps(self.reads.sky_maps, matrices, count)
        recorded = self.reads.recorded
        assert recorded is not None
        data = next(iter(recorded.data(self.analyse).values()), None)
        model = recorded.noise.model(self.analyse, matrices, self.number)
        configured = recorded.noise.of_map(self.analyse, model, data)
        noises = recorded.noises(self.analyse, configured, count, str(self.number))
        noise = next(iter(noises), configured)
        assert noise is not None
        if leak := recorded.sampling_leak(self.analyse):
            noise = noise.plus(self.observer.estimators, leak)
        return [(Map(self.number, data, noise, f"bundle {self.reads.bundle}"), model)]


class Opened(NamedTuple):
    """All that the stage reads: the observers, the mean sky through their windows, and any errors from `matrices`."""

    parts: list[Part]
    expected: ExpectedSky
    matrices: MatrixErrors | None


def _sky_share(maps: MapSet, expected: ExpectedSky, estimator: str) -> Array:
    """(1, 6, n_band): by how much the sky's power in each of the maps exceeds that between them, relative to that."""
    share = np.zeros((1, len(SPECTRA), len(expected.windows[0, 0].bins) - 1))
    alone = [MapSet(maps.channel, [each]) for each in maps.maps]
    for kind in ("EE", "BB"):
        own = np.mean([expected.power(Crossing(each, each, kind), estimator) for each in alone], axis=0)
        crossed = expected.power(Crossing(maps, maps, kind), estimator)
        share[0, SPECTRA.index(kind)] = ratio(own - crossed, crossed)
    return share


@dataclass(frozen=True, kw_only=True)
class CrossStage(PlannedStage):
    """The errors come from the stage `errors` if there is one, and else from `count` of the `skies`, through each R.

    Version 2 stores a `Measurement`.
    """

    name = "cross_spectra"
    version = 2
    parts: Parts[PartReads]
    estimator: str
    windows: WindowsStage
    errors: ErrorsStage | None = added(None)
    skies: Given[ChannelSkies]
    tensor: Given[Spectra]
    count: int

    def _map_set(self, parts: Sequence[Part], matrices: MatrixErrors | None, expected: ExpectedSky) -> MapSet:
        """Of one channel's parts."""
        found = [each for part in parts for each in part.maps(matrices, self.count or STAND_INS)]
        maps = MapSet(parts[0].reads.channel, [each for each, _ in found])
        models = [model for _, model in found if model]
        data = [each.data for each in maps.maps if each.data]
        if not (parts[0].reads.fit_noise and len(models) == len(data) == len(found) > 1):
            return maps
        estimators = parts[0].observer.estimators
        share: Powers = {self.estimator: _sky_share(maps, expected, self.estimator)}
        level = fitted_level(estimators, *bundle_differences(estimators, data, share, models))
        noises: list[MapNoise] = [model.scaled(estimators, level.factors).as_it_is() for model in models]
        return MapSet(maps.channel, [replace(each, noise=noise) for each, noise in zip(maps.maps, noises, strict=True)])

    def _simulated(self, parts: Sequence[Part], sets: Sequence[MapSet], expected: ExpectedSky) -> SimulatedErrors:
        noise_counts = [map_count(each.noise.maps) for own in sets for each in own.maps if each.noise.maps]
        count = min([self.count, *noise_counts])
        tensor_skies = self.skies.value.of_tensors(self.tensor.value)
        skies, tensors = [], []
        for part in parts:
            channel = part.reads.channel
            sky = observed_skies(part.observer, partial(self.skies.value.draw, channel), count)
            skies.append(sky)
            draw = partial(tensor_skies.draw, channel)
            tensors.append(observed_skies(part.observer, lambda index: draw(f"tensor {index}"), count))  # noqa: B023
        return SimulatedErrors(parts[0].observer.estimators, skies, tensors, expected)

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        parts = self.parts.sized(sizes)
        n_spectrum = len(all_spectra(1 + parts[-1][0].channel))
        n_value = n_spectrum * sizes.n_band
        # The covariance and its two terms in r, as they are made, stored and corrected; and the windows likewise.
        results = 8.0 * (3 * n_value**2 + n_value * parts[0][0].view.lmax)
        statistics = 8.0 * sizes.n_band * (2 * len(parts)) ** 4 * 4
        if not self.errors:
            statistics = 8.0 * n_value * min(self.count, MOST_PAIRED) ** 2 * 2
        memory = np.full(machine.ranks, 4 * results + statistics + 6 * batch_bytes(sizes))
        flops = 0.0
        for number, (reads, own) in enumerate(parts):
            estimating = reads.view.estimation.cost(own, machine)
            n_map = 2 * self.count + reads.checked.n_maps + (reads.recorded.n_maps if reads.recorded else STAND_INS)
            memory += estimating.memory + 3 * 8.0 * 2 * own.amplitudes * n_map + bool(number) * own.rows_bytes
            flops += n_map * estimating.flops
            if reads.sky_maps or not self.errors:
                memory += own.own_bytes(machine) + 32.0 * len(own.tiling.sky) * MAPS_AT_ONCE / len(parts)
                flops += 4.0 * self.count * own.tiling.entries.sum() / machine.ranks
        return Cost(memory, results, flops, 1 + 2 * self.count * len(parts) * sizes.transform_seconds(sizes.sky_lmax))

    def opened(self, job: Job) -> Opened:
        parts = []
        for number, (reads, own) in enumerate(self.parts.opened(job)):
            observer = reads.view.observer(own, with_matrix=bool(reads.sky_maps) or not self.errors)
            parts.append(Part(number, reads, observer, Analyser(own, observer.estimators)))
        skies = self.skies.value.gaussian() if self.errors else self.skies.value
        windows = self.windows.read(job)
        expected = ExpectedSky(windows, skies.spectra)
        return Opened(parts, expected, MatrixErrors(self.errors.read(job), expected) if self.errors else None)

    def measured(self, opened: Opened) -> tuple[Measurement, ErrorSource, list[MapSet]]:
        """The spectra between all the parts' maps, the source of their errors, and each channel's data, if any."""
        parts, expected, matrices = opened
        by_channel = itertools.groupby(parts, lambda part: part.reads.channel)
        sets = [self._map_set(list(own), matrices, expected) for _, own in by_channel]
        source: ErrorSource = matrices or self._simulated(parts, sets, expected)
        has_data = all(each.data for own in sets for each in own.maps)
        if isinstance(source, SimulatedErrors) and not has_data:
            sets = [_with_first_simulation(own, source) for own in sets]

        checks = {part.number: part.reads.checked.beyond_matrix(part.analyse) for part in parts}
        beyond = {number: check for number, check in checks.items() if check}
        crossings = [Crossing(sets[i], sets[j], kind) for i, j, kind in all_spectra(len(sets))]
        found = measure(crossings, parts[0].observer.estimators, self.estimator, expected.windows, source, beyond)
        return found, source, sets if has_data else []

    def null_deviations(self, opened: Opened, source: ErrorSource, data: Sequence[MapSet]) -> dict[str, Array]:
        """The arrays of the null tests between each channel's bundles."""
        estimators = opened.parts[0].observer.estimators
        arrays: dict[str, Array] = {}
        for own in data:
            windows = opened.expected.windows
            arrays |= bundle_deviations(own, estimators, self.estimator, windows, source, self.tensor.value.bb)
        return arrays

    def make(self, job: Job) -> None:
        opened = self.opened(job)
        found, source, data = self.measured(opened)
        for (i, j, kind), window in zip(found.spectra, found.windows, strict=True):
            if kind == "BB" and not (window.sum(axis=1) > 0).all():
                raise InputError(f"channels {i + 1} and {j + 1}, or their bundles, see no sky in common in some bin")
        facts = {
            "spectra": found.spectra,
            "estimator": self.estimator,
            "bundles": 1 + max(part.reads.bundle for part in opened.parts),
            "data": bool(data),
            "errors": source.name,
            "n_simulations": map_count(source.skies[0]) if isinstance(source, SimulatedErrors) else 0,
        }
        arrays = found.stored("") | self.null_deviations(opened, source, data)
        save_arrays(job.path, self.name, job.comm, job.header | facts, arrays)


def _with_first_simulation(maps: MapSet, source: SimulatedErrors) -> MapSet:
    """Where there are no data, the first simulated sky stands in, with each map's first noise."""
    simulated = []
    for each in maps.maps:
        sky = first_maps(source.skies[each.observer], 1)
        simulated.append(replace(each, data=summed(sky, each.noise.maps) if each.noise.maps else sky))
    return MapSet(maps.channel, simulated)


def stored_measurement(product: Product) -> Measurement:
    return Measurement.restored(product.header["spectra"], product.arrays, "")
