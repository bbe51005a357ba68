"""Stages from R to the purifier: the observed covariances of E and of B, and the purifier itself."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...covariance.blocks import StoredCovariance
from ...covariance.observed import write_covariances
from ...estimators.forecast import BandProbes, trial_flops
from ...observation.rows import LinearMap, MapRows
from ...parallel.resources import Cost, Machine
from ...purification.method import MODES, Mode, ProblemSize, PurifierMethod
from ...purification.purifier import Purifier, red_spectra
from ...runner.stage import Given, Job
from ...settings import added, unkeyed
from ...sky.beams import Beam
from .matrices import ApodizedMatrix
from .optimal import MapModel
from .pass_costs import covariance_pair
from .sizes import PlannedStage, Sizes
from .sources import SourcesStage, source_modes

log = logging.getLogger("bkpure")
USUAL_TRIALS = 4
"""Of the regularization, when it is "auto"."""


@dataclass(frozen=True, kw_only=True)
class CovarianceStage(PlannedStage):
    name = "covariance"
    matrix: ApodizedMatrix
    beam: Given[Beam]
    lmax: int

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        return covariance_pair(sizes, machine, self.lmax)

    def make(self, job: Job) -> None:
        e, b = red_spectra(self.beam.value(self.lmax))
        matrix = self.matrix.read(job, temperature=False)
        write_covariances(matrix, {"e": e, "b": b}, job.path, job.header, job.control)


@dataclass(frozen=True, kw_only=True)
class PurifierStage(PlannedStage):
    """`lmax` is the covariance's. It is repeated for the eigenvectors only because their stored keys hold it.

    A regularization of "auto" is chosen to suit the `model`. With that, the cost of the `sources` is forecast too.
    """

    name = "purifier"
    covariance: CovarianceStage
    method: PurifierMethod
    lmax: int | None = added(None)
    model: MapModel | None = added(None)
    sources: SourcesStage | None = added(None)
    machine: Given[Machine] = unkeyed()

    @property
    def rows(self) -> MapRows:
        return self.covariance.matrix.rows.value

    def _forecast(self, job: Job) -> Callable[[LinearMap], float] | None:
        if self.model is None:
            return None
        probes = BandProbes(self.model.band_modes(job))
        return partial(probes.total_error, self.model.covariances(job))

    def half_bytes(self, sizes: Sizes, machine: Machine) -> float:
        """Of the stored purifier of E, or of B."""
        return self.method.cost(sizes.problem(machine)).disk / 2

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        cost = self.method.cost(sizes.problem(machine))
        # Covariances that are not on orthonormal rows are whitened in memory, and a forecast holds C.
        held = 2.3 * (not sizes.map_rows.orthonormal) + (self.model is not None)
        trials = USUAL_TRIALS * self.method.needs_forecast
        flops = cost.flops + trials * trial_flops(sizes.order) / machine.ranks
        return replace(cost, memory=cost.memory + held * sizes.triangle_bytes(machine), flops=flops)

    def make(self, job: Job) -> None:
        e, b = (StoredCovariance(job.product(self.covariance), name, job.comm) for name in ("e", "b"))
        size = ProblemSize(e.order, int(np.diff(e.bounds).max()), self.machine.value)
        method, words = self.method.settled(size)
        log.info("purifier: order %d, by %s", e.order, words)
        sources = source_modes(self.sources, self.rows, job)
        purifier = Purifier.of(method, self.rows, e, b, job.control, sources, self._forecast(job))
        purifier.save(job.path, job.header)

    def read(self, job: Job, modes: tuple[Mode, ...] = MODES) -> Purifier:
        return Purifier.restored(job.product(self), job.comm, modes, self.rows)
