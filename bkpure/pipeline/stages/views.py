"""What the stages that measure band powers read of a run: its estimators, its R and its beam.

A run's own analysis reads one view. That of bundles or of channels reads one from each, whose products lie in other
folders. `Parts` hides the difference.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from ...arrays import Array, batches
from ...estimators.estimator import MAPS_AT_ONCE, PIXELS_AT_ONCE, Estimator
from ...estimators.estimators import Amplitudes, Estimators, side_by_side
from ...observation.rows import MapRows
from ...parallel.resources import Cost, Machine
from ...purification.method import Mode
from ...runner.stage import Given, Job, Reads, Stage
from ...settings import added, unkeyed
from ...simulations.noise import MAX_EXACT_FLIPS
from ...sky.beams import Beam
from ...spectra.observer import Observer
from ..observed import ObservedMap, read_observed
from .ensembles import maps_at_once, realisations, stored_map
from .matrices import ApodizedMatrix
from .optimal import OptimalStage
from .purifiers import PurifierStage
from .simulations import MatrixSimulationsStage
from .sizes import Sizes
from .sources import SourcesStage, source_modes

SomeReads = TypeVar("SomeReads", bound=Reads)


@dataclass(frozen=True, kw_only=True)
class Estimation(Reads):
    """How band powers are measured: by all the estimators that these fields make, or `only` by one of them.

    The keys of the purifier and of the optimal weights cover the `rows`.
    """

    purifier: PurifierStage | None = added(None)
    bins: list[float]
    purify_e: bool
    estimators: tuple[Estimator, ...] = added(())
    optimal: OptimalStage | None = added(None)
    only: str | None = added(None)
    temperature: bool = added(True)
    sources: SourcesStage | None = added(None)
    rows: Given[MapRows] = unkeyed()

    @property
    def _modes(self) -> tuple[Mode, ...]:
        """Those of the purifier that are used."""
        return ("E", "B") if self.purify_e or self.estimators else ("B",)

    @property
    def n_field(self) -> int:
        """The polarized fields of all the estimators."""
        return 2 if self.only else 4 + self.purify_e + bool(self.optimal) + 2 * len(self.estimators)

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        """The memory of all the estimators, and their work for one map."""
        ranks = machine.ranks
        costs = [estimator.cost(len(sizes.coverage.pixels), ranks) for estimator in self.estimators]
        if self.purifier:
            half = self.purifier.half_bytes(sizes, machine)
            costs.append(Cost(np.full(ranks, len(self._modes) * half / ranks), 0, half / 2 / ranks))
        if self.optimal:
            costs.append(Cost(np.full(ranks, 8.0 * sizes.order**2 / ranks), 0, 2.0 * sizes.order**2 / ranks))
        pixels = sizes.coverage.grid.size
        transforms = 24.0 * pixels * min(MAPS_AT_ONCE, 1 + PIXELS_AT_ONCE // pixels) if sizes.is_flat else 0.0
        memory = np.full(ranks, transforms) + sum(cost.memory for cost in costs)
        return Cost(memory, 0, sum(cost.flops for cost in costs), sum(cost.plain_seconds for cost in costs))

    def read(self, job: Job) -> Estimators:
        purifier = self.purifier.read(job, self._modes) if self.purifier else None
        others: list[Estimator] = [self.optimal.read(job)] if self.optimal else []
        others += self.estimators
        arguments = self.rows.value, self.bins, job.comm, purifier, self.purify_e, others
        sources = source_modes(self.sources, self.rows.value, job)
        return Estimators(*arguments, only=self.only, temperature=self.temperature, sources=sources)


@dataclass(frozen=True, kw_only=True)
class View(Reads):
    """How a run sees the sky up to `lmax`. `sky` is the kind of simulations that this describes.

    The key of the estimation covers the fields after that. Another experiment's maps may be brought to a narrower beam
    than ours only as far as their own allows, which is then the `widest` beam.
    """

    estimation: Estimation
    lmax: int
    sky: str
    widest: Given[Array] | None = added(None)
    matrix: ApodizedMatrix = unkeyed()
    beam: Given[Beam] = unkeyed()
    window: Callable[[int], Array] = unkeyed()

    def observer(self, job: Job, with_matrix: bool = True) -> Observer:
        beam = self.beam.value(self.lmax)
        if self.widest:
            beam = np.minimum(beam, self.widest.value[: self.lmax + 1])
        matrix = self.matrix.read(job, self.estimation.temperature) if with_matrix else None
        return Observer(self.estimation.read(job), beam * self.window(self.lmax), matrix)


class Parts(Reads, ABC, Generic[SomeReads]):
    """What is read of each observer."""

    @abstractmethod
    def opened(self, job: Job) -> list[tuple[SomeReads, Job]]:
        """Each one's reads, with the job through which to read its products."""

    @abstractmethod
    def sized(self, sizes: Sizes) -> list[tuple[SomeReads, Sizes]]:
        """Each one's reads, with its sizes. `sizes` are the run's own."""


@dataclass(frozen=True)
class OwnPart(Parts[SomeReads]):
    reads: SomeReads

    def opened(self, job: Job) -> list[tuple[SomeReads, Job]]:
        return [(self.reads, job)]

    def sized(self, sizes: Sizes) -> list[tuple[SomeReads, Sizes]]:
        return [(self.reads, sizes)]


@dataclass(frozen=True)
class OtherParts(Parts[SomeReads]):
    """Those of other runs, which build their own products. The identity of `parts` is what they declare."""

    parts: Given[list[tuple[SomeReads, Job]]]
    sizes: Given[list[Sizes]] = unkeyed()

    def opened(self, job: Job) -> list[tuple[SomeReads, Job]]:
        return self.parts.value

    def sized(self, sizes: Sizes) -> list[tuple[SomeReads, Sizes]]:
        return [(reads, own) for (reads, _), own in zip(self.parts.value, self.sizes.value, strict=True)]


def batch_bytes(sizes: Sizes) -> float:
    """Of the stored maps that are read at one time."""
    return sizes.map_bytes * max(maps_at_once(len(sizes.coverage.pixels)), 1 + MAX_EXACT_FLIPS)


def analysis_bytes(sizes: Sizes, n_map: int, n_field: int) -> float:
    """What it takes to analyse so many stored maps, and to hold their amplitudes with a few sums of them."""
    return 3 * 8.0 * n_field * sizes.amplitudes * n_map + 6 * batch_bytes(sizes)


class Analyser:
    """Takes a run's stored maps to the amplitudes of every field."""

    def __init__(self, job: Job, estimators: Estimators) -> None:
        self.job = job
        self.estimators = estimators

    def _of_maps(self, parts: Iterable[Array]) -> Amplitudes:
        return side_by_side([self.estimators.analyse(maps) for maps in parts])

    def simulated(self, stage: Stage, name: str) -> Amplitudes:
        product = self.job.product(stage)
        if isinstance(stage, MatrixSimulationsStage):
            on_rows = realisations(product, name, self.estimators.rows, self.job.comm)
            return side_by_side([self.estimators.analyse_rows(maps) for maps in on_rows])
        return self._of_maps(realisations(product, name, self.estimators.coverage, self.job.comm))

    def stored(self, stage: Stage, name: str) -> Amplitudes:
        return self._of_maps([stored_map(self.job.product(stage), name, self.estimators.coverage)])

    def files(self, sources: list[ObservedMap]) -> Amplitudes:
        coverage = self.estimators.coverage
        with_t = "T" in self.estimators.letters

        def read(part: slice) -> Array:
            return np.dstack([read_observed(source, coverage, self.job.comm, with_t)[0] for source in sources[part]])

        return self._of_maps(map(read, batches(len(sources), maps_at_once(len(coverage.pixels)))))
