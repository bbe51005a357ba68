"""Taking stored maps to the amplitudes of every field, and finding the noise in them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, batches
from ...estimators.estimators import Estimators
from ...runner.stage import Job, Reads, Stage
from ...settings import added
from ...spectra import debiasing
from ...spectra.debiasing import Amplitudes, MapNoise
from ..observed import ObservedMap, read_observed
from .ensembles import maps_at_once, realisations
from .scans import MapStage
from .simulations import FlipSimulationsStage, MatrixSimulationsStage, ModelNoiseStage, SignFlipStage


class Analyser:
    """Takes stored maps to the amplitudes of every field."""

    def __init__(self, job: Job, measure: Estimators) -> None:
        self.job, self.measure = job, measure

    def maps(self, parts: Iterable[Array], on_rows: bool = False) -> Amplitudes:
        analysed = [(self.measure.analyse_rows if on_rows else self.measure.analyse)(maps) for maps in parts]
        return {field: np.hstack([part[field] for part in analysed]) for field in analysed[0]}

    def simulated(self, stage: Stage, name: str) -> Amplitudes:
        on_rows = isinstance(stage, MatrixSimulationsStage)
        coverage = self.measure.rows if on_rows else self.measure.coverage
        return self.maps(realisations(self.job.product(stage), name, coverage, self.job.comm), on_rows)

    def stored(self, stage: Stage, name: str) -> Amplitudes:
        return self.maps([self.measure.coverage.apodize(self.job.product(stage).arrays[name][:, :, None])])

    def files(self, sources: list[ObservedMap]) -> Amplitudes:
        def read(part: slice) -> Array:
            coverage, comm = self.measure.coverage, self.job.comm
            return np.dstack([read_observed(source, coverage, comm, with_t=True)[0] for source in sources[part]])

        return self.maps(map(read, batches(len(sources), maps_at_once(len(self.measure.coverage.pixels)))))


@dataclass(frozen=True, kw_only=True)
class Recorded(Reads):
    """The map of the timestreams and the run's own noise, where it has them."""

    noise: ModelNoiseStage | SignFlipStage | None = added(None)
    flip_simulations: FlipSimulationsStage | None = added(None)
    map: MapStage | None = added(None)

    def data(self, analyse: Analyser) -> Amplitudes | None:
        return analyse.stored(self.map, "tqu") if self.map else None

    def configured_noise(self, analyse: Analyser) -> MapNoise:
        if self.noise is None:
            return debiasing.no_noise(analyse.measure)
        maps, data, stage = analyse.simulated(self.noise, "noise"), self.data(analyse), self.flip_simulations
        if stage is None or data is None:
            return debiasing.simulated_noise(analyse.measure, maps)
        skies, b_skies, white = (analyse.simulated(stage, name) for name in ("gaussian", "lensing", "noise"))
        exact, n_scanset = analyse.job.product(stage).header["exact"], len(stage.scans.scans.value.headers)
        simulated = debiasing.FlipSimulations(skies, b_skies, white, exact, n_scanset)
        return debiasing.flipped_noise(analyse.measure, data, maps, simulated)
