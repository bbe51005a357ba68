"""The stage that measures one run's band powers: of its maps, two at a time, and of every set of its simulations."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...estimators.estimators import Amplitudes, Estimators, Powers, first_maps, map_count, summed
from ...io.product import save_arrays
from ...parallel.resources import Cost, Machine
from ...runner.stage import Given, Job
from ...settings import added
from ...sky.spectra import Spectra
from ...spectra.band_powers import Theory
from ...spectra.error_model import ErrorSource
from ...spectra.expected import ExpectedSky
from ...spectra.map_sets import Crossing, Map, MapSet
from ...spectra.matrix_errors import SKY, MatrixErrors, statistics
from ...spectra.measure import POLARIZED, WITH_T, measure
from ...spectra.noise import MapNoise, mean_powers, unknown_noise
from ...spectra.simulated_errors import SimulatedErrors
from ...spectra.simulated_sets import FEWEST_LENSED, mean_leakage
from ...spectra.stored_results import Label, measurement_prefix, store_theory
from .errors import ErrorsStage
from .recorded import STAND_INS, Checked, Recorded
from .simulations import LeakageStage, LensingSimulationsStage
from .sizes import PlannedStage, Sizes
from .views import Analyser, Estimation, analysis_bytes
from .windows import WindowsStage

Sets = dict[str, Amplitudes]


@dataclass(frozen=True, eq=False)
class _Maps:
    """The run's maps by label, and one more that stands for any map with the configured noise."""

    data: dict[str, Map]
    null: Map

    def pairs(self) -> dict[Label, tuple[MapSet, MapSet]]:
        sets = [MapSet(0, [each]) for each in self.data.values()]
        null = MapSet(0, [self.null])
        found: dict[Label, tuple[MapSet, MapSet]] = {"null": (null, null)}
        return found | dict(enumerate(itertools.product(sets, sets)))


@dataclass(frozen=True, kw_only=True)
class SpectraStage(PlannedStage):
    """The errors of EE, EB and BB come from the stage `errors`, if there is one; all others from the simulations.

    Version 3 stores each pair's `Measurement`, and fits the level of the noise to the sign flips.
    """

    name = "spectra"
    version = 3
    estimation: Estimation
    windows: WindowsStage
    theory: Given[Theory]
    recorded: Recorded
    checked: Checked
    errors: ErrorsStage | None = added(None)
    lensing_simulations: LensingSimulationsStage | None = added(None)
    leakage: LeakageStage | None = added(None)

    def _signal_sets(self, analyse: Analyser) -> Sets:
        direct = self.checked.simulations
        through = self.checked.matrix_simulations
        sets: Sets = {}
        if through:
            sets |= {kind: analyse.simulated(direct or through, kind) for kind in through.counts}
        if through and direct:
            sets |= {f"{kind} through R": analyse.simulated(through, kind) for kind in through.counts}
        if self.leakage:
            for cause in analyse.job.product(self.leakage).header["causes"]:
                sets[f"leakage by {cause}"] = analyse.stored(self.leakage, f"maps/{cause}")
        if self.lensing_simulations:
            sets |= {
                kind: analyse.simulated(self.lensing_simulations, kind) for kind in self.lensing_simulations.counts
            }
            sets["fiducial"] = _fiducial(sets, analyse.estimators)
        return sets

    def _maps(self, analyse: Analyser, data: Sets, sets: Sets, source: ErrorSource) -> _Maps:
        """The maps, with their noise as this source of errors has it."""
        estimators = analyse.estimators
        matrices = source if isinstance(source, MatrixErrors) else None
        own = self.recorded.noise
        configured = own.of_map(analyse, own.model(analyse, matrices, 0), data.get("timestreams"))
        n_sky = map_count(sets["fiducial"]) if "fiducial" in sets else STAND_INS
        leak = self.recorded.sampling_leak(analyse)

        def with_leak(noise: MapNoise) -> MapNoise:
            return noise.plus(estimators, leak) if leak else noise

        maps = {}
        for label, noise in zip(data, self.recorded.noises(analyse, configured, n_sky), strict=True):
            if noise:
                maps[label] = Map(0, data[label], with_leak(noise), label)
                continue
            if matrices:
                of_sky = statistics(matrices.moments, SKY, 0)
                sky = of_sky.mean
                scatter = of_sky.scatter
            else:
                sky = mean_powers(estimators, sets["fiducial"])
                powers = estimators.powers(sets["fiducial"])
                scatter = {name: values.std(axis=0, keepdims=True) for name, values in powers.items()}
            maps[label] = Map(0, data[label], unknown_noise(estimators, label, data, sky, scatter, n_sky), label)

        if configured.maps is not None:
            sets["noise"] = configured.maps
            for kind in sorted({"scalar", "lensed", "fiducial"} & set(sets)):
                sets[f"{kind} + noise"] = summed(sets[kind], configured.maps)
        simulated = sets.get("fiducial + noise") or sets.get("fiducial")
        return _Maps(maps, Map(0, simulated and first_maps(simulated, 1), replace(with_leak(configured), count=np.inf)))

    def _sources(self, job: Job, estimators: Estimators, sets: Sets) -> dict[tuple[str, ...], ErrorSource]:
        """By the kinds of spectra that it serves. The simulations come first."""
        theory = self.theory.value
        null_sky = Spectra(ee=theory.lensed.ee, bb=theory.lensing_amplitude * theory.lensed.bb)
        expected = ExpectedSky(self.windows.read(job), lambda *_: null_sky)
        sources: dict[tuple[str, ...], ErrorSource] = {}
        if "fiducial" in sets:
            raw: dict[str, Powers] = {
                name: estimators.powers(sets[name]) for name in ("scalar", "lensing", "gaussian") if name in sets
            }
            leakage = {name: mean_leakage(raw, name)[None] for name in estimators.fields}
            simulated = SimulatedErrors(estimators, [sets["fiducial"]], [sets["tensor"]], expected, leakage)
            if "T" in estimators.letters:
                sources[WITH_T] = simulated
            sources[POLARIZED] = simulated
        if self.errors:
            sources[POLARIZED] = MatrixErrors(self.errors.read(job), expected)
        return sources

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        estimating = self.estimation.cost(sizes, machine)
        n_map = self.checked.n_maps + self.recorded.n_maps
        if self.lensing_simulations:
            n_map += sum(self.lensing_simulations.counts.values())
        memory = estimating.memory + analysis_bytes(sizes, n_map, self.estimation.n_field + 1)
        n_pair = 1 + (1 + len(self.recorded.maps.value)) ** 2
        disk = (
            self.estimation.n_field
            * sizes.n_band
            * (100.0 * n_map + n_pair * (100 * sizes.bins[-1] + 500 * sizes.n_band))
        )
        return Cost(memory, disk, n_map * estimating.flops / 2, 1 + n_map * estimating.plain_seconds / 2)

    def make(self, job: Job) -> None:
        estimators = self.estimation.read(job)
        analyse = Analyser(job, estimators)
        windows = self.windows.read(job)
        sets = self._signal_sets(analyse)
        data = self.recorded.data(analyse)
        sources = self._sources(job, estimators, sets)
        maps = {source: self._maps(analyse, data, sets, source) for source in dict.fromkeys(sources.values())}
        # Simulated errors hold all that the timestreams have already.
        beyond = self.checked.beyond_matrix(analyse) if self.errors else None

        arrays: dict[str, Array] = {"bins": estimators.bins} | store_theory(self.theory.value)
        for kinds, source in sources.items():
            own_beyond = {0: beyond} if beyond and isinstance(source, MatrixErrors) else {}
            for (label, pair), name in itertools.product(maps[source].pairs().items(), estimators.fields):
                crossings = [Crossing(*pair, kind) for kind in kinds]
                measurement = measure(crossings, estimators, name, windows, source, own_beyond)
                arrays |= measurement.stored(measurement_prefix(label, name, kinds))
        for set_name, amplitudes in sets.items():
            powers: Powers = estimators.powers(amplitudes)
            arrays |= {f"{set_name}/{name}": values for name, values in powers.items()}

        noises = {label: each.noise for label, each in maps[sources[POLARIZED]].data.items()}
        pairs = list(itertools.product(data, repeat=2))
        facts: dict[str, Any] = {
            "simulations": "timestream" if self.checked.simulations else "matrix",
            "errors": sources[POLARIZED].name,
            "estimators": list(estimators.fields),
            "data": pairs,
            "noise": [noises[first].treatment if first == second else "independent" for first, second in pairs],
        }
        save_arrays(job.path, self.name, job.comm, job.header | facts, arrays)


def _fiducial(sets: Sets, estimators: Estimators) -> Amplitudes:
    """The skies with r = 0 and lensing from which the errors come."""
    n_lensed = map_count(sets["lensed"]) if "lensed" in sets else 0
    enough_lensed = n_lensed >= min(FEWEST_LENSED, map_count(sets["scalar"]))
    fiducial = sets["lensed"] if enough_lensed else summed(sets["scalar"], sets["lensing"])
    if "gaussian" not in sets:
        return fiducial
    # Skies that share one T have no sample variance in it and too little in E, so free skies through R stand in.
    # Their B still lacks lensing's departure from a Gaussian, or else what only timestreams leak.
    free = sets["gaussian"]
    if not enough_lensed:
        through = sets.get("scalar through R", sets["scalar"])
        fiducial = {field: free[field] + sets["scalar"][field] - through[field] for field in free}
    b_fields = {fields["B"] for fields in estimators.fields.values()}
    mixed = {field: fiducial[field] if field in b_fields else free[field] for field in free}
    return first_maps(mixed, min(map_count(free), map_count(fiducial)))
