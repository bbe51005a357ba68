"""The stage that makes the moments of the sky and the noise, from which errors follow without simulations."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, ratio
from ...covariance.blocks import Covariance, StoredCovariance, summed
from ...io.product import save_arrays
from ...parallel.resources import Cost, Machine
from ...runner.stage import Given, Job, Reads, Stage
from ...settings import added
from ...simulations.channels import ChannelSkies
from ...sky.spectra import Spectra, padded
from ...spectra.components import Component, OnRows, OnSky
from ...spectra.engine import responses
from ...spectra.exact import compacted
from ...spectra.matrix_errors import LETTERS, NOISE, SKY, TENSOR
from ...spectra.moments import Moments, restore_moments, store_moments
from ...spectra.observer import Observer
from .engine_costs import Work, engine_cost
from .optimal import SkyCovarianceStage
from .sizes import PlannedStage, Sizes
from .views import Parts, View


@dataclass(frozen=True, kw_only=True)
class NoisyView(Reads):
    """A view of one `channel`, with the shape of its noise: the stage that makes N, or none.

    Another experiment's noise is instead white on the sky under its `own_beam`, and goes through R as the sky does.
    """

    view: View
    channel: int = added(0)
    noise: Stage | None = added(None)
    own_beam: Given[Array] | None = added(None)


def white_noise_spectra(observer: Observer, own_beam: Array) -> Spectra:
    """Those of noise with C_l = 1 in a map of that beam, once it is brought to the observer's."""
    power = ratio(observer.beam, padded(own_beam, observer.lmax)) ** 2
    return Spectra(ee=power, bb=power)


def _in_memory(job: Job, stage: Stage, **factors: float) -> Covariance:
    """A sum of a product's covariances. Each batch of probes multiplies it, so it is read only once."""
    terms = [(factor, StoredCovariance(job.product(stage), name, job.comm)) for name, factor in factors.items()]
    return summed(terms, np.zeros(terms[0][1].order))


@dataclass(frozen=True, kw_only=True)
class ErrorsStage(PlannedStage):
    """The moments of every estimator's E and B: for the `skies` with r = 0, for tensors with r = 1, and for the noise.

    A run that has the product `observed` takes the sky's covariances from that, and needs no R.
    Version 2 keeps the components apart, so that it serves any level of noise.
    """

    name = "errors"
    version = 2
    views: Parts[NoisyView]
    skies: Given[ChannelSkies]
    tensor: Given[Spectra]
    probes: int | None
    observed: SkyCovarianceStage | None = added(None)
    lensing_amplitude: float = added(1.0)

    def _sky_components(self, job: Job, observers: Sequence[Observer], channels: Sequence[int]) -> list[Component]:
        if self.observed:
            return [
                OnRows(SKY, LETTERS, {0: _in_memory(job, self.observed, e=1, lensing=self.lensing_amplitude)}),
                OnRows(TENSOR, "B", {0: _in_memory(job, self.observed, tensor=1)}),
            ]
        lmax = max(observer.lmax for observer in observers)
        beams = [padded(observer.beam, lmax) for observer in observers]

        def between_all(skies: ChannelSkies) -> dict[tuple[int, int], Spectra]:
            pairs = itertools.product(range(len(observers)), repeat=2)
            return {
                (i, j): skies.spectra(channels[i], channels[j]).smoothed(np.sqrt(np.abs(beams[i] * beams[j])))
                for i, j in pairs
            }

        skies = self.skies.value.gaussian()
        tensors = skies.of_tensors(Spectra(bb=self.tensor.value.bb))
        return [OnSky(SKY, LETTERS, between_all(skies)), OnSky(TENSOR, "B", between_all(tensors))]

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        views = [(part.view, own) for part, own in self.views.sized(sizes)]
        count = len(views)
        n_field = views[0][0].estimation.n_field
        # The sky has a G between every two fields, the tensors between every two B, and the noise within each map.
        work = Work(
            self.probes, products=n_field, covariances=1, entries=5 * count**2 + 4 * count, estimators=n_field - 1
        )
        if self.observed:
            return engine_cost(views, replace(work, products=3 * n_field - 1, covariances=3), machine)
        return engine_cost(views, replace(work, pushes=count * (2 * n_field - 1)), machine)

    def make(self, job: Job) -> None:
        parts = self.views.opened(job)
        observers = [part.view.observer(own, with_matrix=not self.observed) for part, own in parts]
        components = self._sky_components(job, observers, [part.channel for part, _ in parts])
        on_rows, on_sky = {}, {}
        for number, (part, own) in enumerate(parts):
            if part.noise:
                on_rows[number] = _in_memory(own, part.noise, total=1)
            elif part.own_beam:
                on_sky[number, number] = white_noise_spectra(observers[number], part.own_beam.value)
        components.append(OnRows(NOISE, LETTERS, on_rows))
        if on_sky:
            components.append(OnSky(NOISE, LETTERS, on_sky))
        if len(observers) == 1 and not self.observed:
            observers = [compacted(observers[0], use_up=True)]
        found = responses(observers, components, self.probes, False, job.control, job.checkpoint(), self.name)
        header, arrays = store_moments(found.moments)
        save_arrays(job.path, self.name, job.comm, job.header | header, arrays)
        job.checkpoint().discard(job.comm)

    def read(self, job: Job) -> dict[str, Moments]:
        product = job.product(self)
        return restore_moments(product.header, product.arrays)


class CrossErrorsStage(ErrorsStage):
    """The same between bundles and channels."""

    name = "cross_errors"
