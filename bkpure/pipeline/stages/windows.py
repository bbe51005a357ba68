"""The stage that makes the band-power windows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...io.product import save_arrays
from ...parallel.resources import Cost, Machine
from ...runner.stage import Given, Job, Reads
from ...settings import added
from ...simulations.skies import SkyKind, SkyModel
from ...sky.spectra import Spectra
from ...spectra.engine import responses
from ...spectra.exact import own_windows, prefers_rows
from ...spectra.monte_carlo import SKIES_AT_ONCE, monte_carlo_windows
from ...spectra.observer import Observer
from ...spectra.probes import probing_errors
from ...spectra.windows import WindowTable, restore_table, store_table
from .engine_costs import Work, engine_cost
from .pass_costs import covariance_pair
from .sizes import PlannedStage, Sizes
from .views import Parts, View


@dataclass(frozen=True, kw_only=True)
class SummedWindows(Reads):
    """By the window engine: exact, or from so many `probes` a band.

    For a single observer they come with the `covariances` of some skies, which have these `spectra`.
    """

    method: str = "exact"
    probes: int | None = added(None)
    covariances: list[SkyKind]
    spectra: Given[dict[str, Spectra]]

    def cost(self, views: Sequence[tuple[View, Sizes]], machine: Machine) -> Cost:
        view, sizes = views[0]
        estimation = view.estimation
        # The scalar sky is pushed for every field, and the tensors for the B of each estimator.
        skies = {"scalar": estimation.n_field + 1, "tensor": estimation.n_field - 1}
        pushed = sum(skies[kind] for kind in self.covariances)
        work = Work(
            self.probes, windows=True, pushes=pushed, entries=10 * bool(pushed), estimators=estimation.n_field - 1
        )
        if not (pushed and prefers_rows(sizes.map_rows, self.probes)):
            return engine_cost(views, work, machine)
        size = sum({"scalar": 2.25, "tensor": 1}[kind] for kind in self.covariances)
        summing = engine_cost(views, replace(work, pushes=0, products=pushed, covariances=size), machine)
        pair = covariance_pair(sizes, machine, view.lmax)
        forming = (
            pair.memory * min(size, 1.5) + size * sizes.triangle_bytes(machine) + estimation.cost(sizes, machine).memory
        )
        return replace(summing, memory=np.maximum(summing.memory, forming), flops=summing.flops + size * pair.flops / 2)

    def compute(self, observers: Sequence[Observer], job: Job) -> WindowTable:
        if len(observers) == 1:
            model = SkyModel(observers[0].beam, 0, None, **self.spectra.value)
            models = {str(kind): model.spectra(kind) for kind in self.covariances}
            return {(0, 0): own_windows(observers[0], models, self.probes, job.control, job.checkpoint(), use_up=True)}
        table = responses(observers, probes=self.probes, control=job.control, checkpoint=job.checkpoint()).windows
        if self.probes:
            table[0, 0] = replace(table[0, 0], probing_errors=probing_errors(observers[0], self.probes))
        return table


@dataclass(frozen=True, kw_only=True)
class MonteCarloWindows(Reads):
    """The paper's method, for a single observer."""

    method: str = "montecarlo"
    realisations: int
    seed: int

    def cost(self, views: Sequence[tuple[View, Sizes]], machine: Machine) -> Cost:
        ((view, sizes),) = views
        estimating = view.estimation.cost(sizes, machine)
        skies = view.lmax * self.realisations / machine.ranks
        each = 2.0 * sizes.tiling.entries.sum() + machine.ranks * estimating.flops / 4
        batch = 8.0 * SKIES_AT_ONCE * (8 * len(sizes.tiling.sky) + 6 * len(sizes.coverage.pixels))
        memory = sizes.own_bytes(machine) + batch + estimating.memory
        return Cost(
            memory, 400.0 * view.lmax * sizes.n_band, 2 * skies * each, skies * sizes.transform_seconds(view.lmax)
        )

    def compute(self, observers: Sequence[Observer], job: Job) -> WindowTable:
        (observer,) = observers
        arguments = observer.pixel_matrix(), observer.estimators, observer.beam, self.realisations, self.seed
        return {(0, 0): monte_carlo_windows(*arguments, job.control, job.checkpoint(), check=False)}


@dataclass(frozen=True, kw_only=True)
class WindowsStage(PlannedStage):
    name = "windows"
    views: Parts[View]
    method: SummedWindows | MonteCarloWindows

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        return self.method.cost(self.views.sized(sizes), machine)

    def make(self, job: Job) -> None:
        observers = [view.observer(own) for view, own in self.views.opened(job)]
        arrays = store_table(self.method.compute(observers, job)) | {"beam": observers[0].beam}
        save_arrays(job.path, self.name, job.comm, job.header, arrays)
        job.checkpoint().discard(job.comm)

    def read(self, job: Job) -> WindowTable:
        return restore_table(job.product(self).arrays)


class CrossWindowsStage(WindowsStage):
    """The same between bundles and channels, whose folder may hold a run's own windows too."""

    name = "cross_windows"
