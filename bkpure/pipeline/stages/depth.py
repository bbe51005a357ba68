"""The stages that measure a map's depth, for weights that are to suit its noise."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import ratio
from ...covariance.blocks import StoredCovariance
from ...estimators.estimators import BB, EE, Estimators
from ...estimators.optimal import Optimal
from ...io.product import save_arrays
from ...observation.rows import LinearMap, MapRows
from ...parallel.resources import Cost, Machine
from ...runner.stage import Given, Job, Stage
from ...settings import added, unkeyed
from ...spectra.components import OnRows
from ...spectra.engine import responses
from ...spectra.matrix_errors import LETTERS, NOISE, statistics
from ...spectra.noise import mean_powers
from ...spectra.noise_level import fitted_level
from ...spectra.observer import Observer
from ..observed import ObservedMap
from .matrices import ApodizedMatrix
from .optimal import MapModel, Weights
from .recorded import OwnNoise, differences_of_flips
from .scans import MapStage
from .simulations import FlipSimulationsStage, SignFlipStage
from .sizes import PlannedStage, Sizes
from .sources import SourcesStage, source_modes
from .views import Analyser, analysis_bytes

log = logging.getLogger("bkpure")
PROBES = 128
"""In each band. They give N's power to about 2%, which is more than weights need."""


@dataclass(frozen=True, kw_only=True)
class DepthStage(PlannedStage):
    """The white depth at which N, the product of `covariance`, has the power of the sign flips or of the noise maps.

    The array `levels` (2, n_band) has the factor on N in each band of EE and BB. It uses the normal estimator,
    since the others are yet to be made. The key of N covers the `rows`.
    """

    name = "depth"
    covariance: Stage
    bins: list[float]
    map: MapStage | None = added(None)
    flips: SignFlipStage | None = added(None)
    flip_simulations: FlipSimulationsStage | None = added(None)
    flipped_estimates: Stage | None = added(None)
    noise_maps: Given[list[ObservedMap]] | None = added(None)
    rows: Given[MapRows] = unkeyed()

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        n_map = OwnNoise(
            flips=self.flips, flip_simulations=self.flip_simulations, flipped_estimates=self.flipped_estimates
        ).n_maps
        memory = analysis_bytes(sizes, n_map, n_field=2) + 8.0 * 4 * PROBES * sizes.order
        return Cost(
            np.full(machine.ranks, memory), 1e4, 4.0 * PROBES * sizes.n_band * sizes.order**2 / machine.ranks, 1
        )

    def _estimator(self, job: Job) -> Estimators:
        return Estimators(self.rows.value, self.bins, job.comm, only="normal", temperature=False)

    def make(self, job: Job) -> None:
        estimators = self._estimator(job)
        (name,) = estimators.fields
        analyse = Analyser(job, estimators)
        product = job.product(self.covariance)
        noise = OnRows(NOISE, LETTERS, {0: StoredCovariance(product, "total", job.comm)})
        found = responses([Observer(estimators, np.ones(1))], [noise], PROBES, False, job.control, None, self.name)
        model = statistics(found.moments, NOISE, 0)
        if self.map and self.flips and self.flip_simulations:
            data = analyse.stored(self.map, "tqu")
            differences = differences_of_flips(analyse, data, self.flips, self.flip_simulations, self.flipped_estimates)
            levels = fitted_level(estimators, model, differences).factors[name]
        else:
            assert self.noise_maps is not None
            levels = ratio(mean_powers(estimators, analyse.files(self.noise_maps.value))[name], model.mean[name])
        level = np.average(levels[0, BB], weights=np.diff(estimators.starts))
        depth = product.header["depth_nk_deg"] * float(np.sqrt(level))
        log.info("%s: %.4g nK deg, where the weights give %.4g", self.name, depth, product.header["depth_nk_deg"])
        save_arrays(
            job.path, self.name, job.comm, job.header | {"depth_nk_deg": depth}, {"levels": levels[0, [EE, BB]]}
        )


@dataclass(frozen=True, kw_only=True)
class OptimalDepthStage(DepthStage):
    """The same by the optimal estimator, with weights for a `first` measurement of the depth.

    The normal estimator's BB rests on a few noisy modes at the edge, and on E that leaks. This one has the modes that
    measure r, so the bound is for the noise that sigma(r) is for. Its factor on E is 1, whatever the run's own is.
    """

    name = "optimal_depth"
    first: MapModel
    matrix: ApodizedMatrix
    sources: SourcesStage | None = added(None)

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        plain = super().cost(sizes, machine)
        flops = 3 * plain.flops + float(sizes.order) ** 3 / machine.ranks
        return replace(plain, memory=plain.memory + Weights.memory(sizes, machine), flops=flops)

    def _estimator(self, job: Job) -> Estimators:
        rows = self.rows.value
        on_rows = Weights(self.first, self.sources, job).weighting(e_factor=1.0)
        weighting = LinearMap(
            lambda coordinates: on_rows.apply(rows.vector_colouring.apply(coordinates)),
            lambda coordinates: rows.vector_colouring.transpose(on_rows.transpose(coordinates)),
        )
        optimal = Optimal(weighting, self.first.mode_weights(self.first.band_modes(job)))
        sources = source_modes(self.sources, rows, job)
        return Estimators(
            rows, self.bins, job.comm, others=[optimal], only="optimal", temperature=False, sources=sources
        )


@dataclass(frozen=True, kw_only=True)
class MeasuredModel(MapModel):
    """A model whose depth is the one `measured`."""

    measured: DepthStage
