"""The stage that measures band powers: of every set of simulations, and of the data with their noise and errors."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...io.product import save_arrays
from ...runner.stage import Given, Job, Stage
from ...settings import added
from ...spectra import debiasing
from ...spectra.debiasing import Amplitudes, MapNoise, Powers
from ...spectra.results import FEWEST_LENSED
from ..observed import ObservedMap
from .analysis import Analyser, Recorded
from .simulations import (
    LeakageStage,
    LensingSimulationsStage,
    MatrixSimulationsStage,
    ModelNoiseStage,
    SimulationsStage,
)
from .windows import Measurement


@dataclass(frozen=True, kw_only=True)
class SpectraStage(Stage):
    """Raw band powers (k, 6, n_band) as `<set>/<estimator>`. `noise_maps` has the noise files of each of `maps`.

    Version 2 takes the sky out of the sign flips, and gives each pair of maps its own noise, errors and covariance.
    """

    name = "spectra"
    version = 2
    measurement: Measurement
    matrix_simulations: MatrixSimulationsStage
    lensing_simulations: LensingSimulationsStage
    maps: Given[tuple[ObservedMap, ...]]
    noise_maps: Given[list[list[ObservedMap]]]
    simulations: SimulationsStage | None = added(None)
    leakage: LeakageStage | None = added(None)
    recorded: Recorded

    def _signal_sets(self, analyse: Analyser) -> dict[str, Amplitudes]:
        signal = self.simulations or self.matrix_simulations
        sets: dict[str, Amplitudes] = {kind: analyse.simulated(signal, kind) for kind in signal.counts}
        if self.simulations:
            sets |= {f"{kind} through R": analyse.simulated(self.matrix_simulations, kind) for kind in signal.counts}
        for cause in analyse.job.product(self.leakage).header["causes"] if self.leakage else ():
            sets[f"leakage by {cause}"] = analyse.stored(self.leakage, f"maps/{cause}")  # type: ignore[arg-type]
        sets["lensing"] = analyse.simulated(self.lensing_simulations, "lensing")
        enough_lensed = signal.counts.get("lensed", 0) >= min(FEWEST_LENSED, signal.counts["scalar"])
        fiducial = sets["lensed"] if enough_lensed else debiasing.summed(sets["scalar"], sets["lensing"])
        if "gaussian" in self.lensing_simulations.counts:
            # Skies that share one T have no sample variance in it and too little in E, so free skies through R stand
            # in. Their B still lacks lensing's departure from a Gaussian, or else what only timestreams leak.
            sets["gaussian"] = free = analyse.simulated(self.lensing_simulations, "gaussian")
            if not enough_lensed:
                through = sets.get("scalar through R", sets["scalar"])
                fiducial = {field: free[field] + sets["scalar"][field] - through[field] for field in free}
            count = min(free["T"].shape[1], fiducial["T"].shape[1])
            b_fields = {fields["B"] for fields in analyse.measure.fields.values()}
            fiducial = {field: (fiducial if field in b_fields else free)[field][:, :count] for field in free}
        return sets | {"fiducial": fiducial}

    def make(self, job: Job) -> None:
        measure = self.measurement.read(job)
        analyse = Analyser(job, measure)
        sets = self._signal_sets(analyse)
        timestreams, configured = self.recorded.data(analyse), self.recorded.configured_noise(analyse)
        data = {"timestreams": timestreams} if timestreams else {}
        if configured.maps is not None:
            sets["noise"] = configured.maps
            for kind in {"scalar", "lensed", "fiducial"} & set(sets):
                sets[f"{kind} + noise"] = debiasing.summed(sets[kind], configured.maps)
        noises: dict[str, MapNoise | None] = dict.fromkeys(data, configured)
        for number, (source, files) in enumerate(zip(self.maps.value, self.noise_maps.value, strict=True), 1):
            label = f"{number}: {source.file.name}"
            data[label] = analyse.files([source])
            if files:
                noises[label] = debiasing.simulated_noise(measure, analyse.files(files), sets["fiducial"]["T"].shape[1])
            else:
                noises[label] = {"configured": configured, "none": debiasing.no_noise(measure)}.get(str(source.noise))
        known = {
            label: noise or debiasing.unknown_noise(measure, label, data, sets["fiducial"])
            for label, noise in noises.items()
        }
        powers: dict[str, Powers] = {name: measure.powers(amplitudes) for name, amplitudes in sets.items()}
        pairs, treatments = list(itertools.product(data, repeat=2)), []
        noises_of = {"null": [replace(configured, count=np.inf)]}
        for index, (first, second) in enumerate(pairs):
            powers[f"data {index}"] = measure.powers(data[first], data[second])
            if first == second:
                powers[f"noise of data {index}"] = known[first].mean
                powers[f"null of data {index}"] = debiasing.auto_nulls(measure, sets["fiducial"], known[first])
                noises_of[f"data {index}"] = [known[first]]
            else:
                both = known[first], known[second]
                powers[f"null of data {index}"] = debiasing.cross_nulls(
                    measure, sets["fiducial"], *both, first < second
                )
                noises_of[f"data {index}"] = list(both)
                powers[f"noise beside data {index}"] = debiasing.coadded_noise(measure, *both)
            treatments.append(known[first].treatment if first == second else "independent")
        arrays = {f"{name}/{estimator}": values for name, by in powers.items() for estimator, values in by.items()}
        for label, own in noises_of.items():
            covariance, growth = debiasing.null_covariance(measure, sets["fiducial"], sets["tensor"], *own)
            arrays |= {f"covariances/{label}/{name}": values for name, values in covariance.items()}
            arrays |= {f"covariances/growth of {label}/{name}": values for name, values in growth.items()}
        facts: dict[str, Any] = {
            "simulations": "timestream" if self.simulations else "matrix",
            "data": pairs,
            "noise": treatments,
        }
        facts["configured"] = [first == second and known[first] is configured for first, second in pairs]
        departs = self.simulations and (self.simulations.mismatch.identity or "lensed" in self.simulations.counts)
        other_level = self.measurement.optimal and self.measurement.optimal.noise_maps
        facts["exact_noise"] = isinstance(self.recorded.noise, ModelNoiseStage) and not (departs or other_level)
        save_arrays(job.path, self.name, job.comm, job.header | facts, arrays | {"bins": measure.bins})
