"""The stage that takes the sky out of the sign flips, as far as the map itself shows that sky."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, ratio
from ...estimators.wiener import wiener_skies
from ...observation.mapper import Feed
from ...parallel.resources import Cost, Machine
from ...purification.cholesky import Cholesky
from ...runner.stage import Job
from ...settings import unkeyed
from ...simulations.noise import all_flip_signs, flipped_feed
from ...simulations.signal import polarized_feed
from ...sky.harmonics import degrees
from ...sky.spectra import Spectra
from .ensembles import Ensemble, Indices, realisations, stored_map
from .matrices import ApodizedMatrix
from .optimal import MapModel
from .pass_costs import mapping_pass
from .scans import MapStage, ScanPass
from .simulations import FLIPPED_SKIES, FlipSimulationsStage, map_pass
from .sizes import PlannedStage, Sizes

DATA = "data"


@dataclass(frozen=True, kw_only=True)
class FlippedEstimatesStage(PlannedStage):
    """The Wiener estimate of the sky in the `map`, through the timestreams and under the data's sign flips.

    The same is done to each of the `simulations`, under its own flips, so that they show what is left. Any `model` will
    do for that, and a first measurement of the depth serves. The key of the simulations covers the `scans`.
    """

    name = "flipped_estimates"
    map: MapStage
    simulations: FlipSimulationsStage
    model: MapModel
    matrix: ApodizedMatrix
    scans: ScanPass = unkeyed()

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        # The data's flips cost less than a set of simulations.
        counts = [FLIPPED_SKIES] * (len(self.simulations.sets) + 1)
        mapping = mapping_pass(sizes, machine, counts, self.simulations.per_pass, 2, self.simulations.versions)
        estimating = sizes.own_bytes(machine) + 2 * sizes.triangle_bytes(machine)
        estimates = 16.0 * sum(counts) * (self.model.sky.lmax + 1) ** 2
        memory = np.maximum(mapping.memory, estimating) + estimates
        return replace(mapping, memory=memory, flops=float(sizes.order) ** 3 / 3 / machine.ranks)

    def estimator(self, job: Job) -> Callable[[Array], list[Array]]:
        """Collective, as its result is: from apodized compact maps to the a_lm of their skies, with the beam."""
        model = self.model
        rows = model.rows
        inverse = Cholesky.of(model.covariance(job, regular=True), 0.0, job.control, self.name).solve
        matrix = self.matrix.read(job, temperature=False)
        seen = model.sky.seen("lensed")
        spectra = Spectra(ee=seen.ee, bb=model.lensing_amplitude * seen.bb)
        # R takes a sky that is sharpened to make up for its own pixels, and timestreams take the sky itself.
        unsharpen = ratio(1, model.sky.window(spectra.lmax))[degrees(spectra.lmax)]

        def estimate(maps: Array) -> list[Array]:
            vectors = rows.row_coverage.vectors(rows.from_map.apply(maps))
            return [unsharpen * alm for alm in wiener_skies(matrix, inverse, spectra, vectors)]

        return estimate

    def _estimates(self, job: Job) -> dict[str, list[Array]]:
        estimate = self.estimator(job)
        coverage = self.model.rows.coverage

        def unflipped(name: str) -> Iterable[Array]:
            for maps in realisations(job.product(self.simulations), name, coverage, job.comm):
                yield maps[:, :, :: self.simulations.versions].copy()

        found = {name: estimate(np.dstack(list(unflipped(name)))) for name in self.simulations.sets}
        return found | {DATA: estimate(stored_map(job.product(self.map), "tqu", coverage))}

    def make(self, job: Job) -> None:
        estimates = self._estimates(job)
        footprint = self.scans.footprint.read(job)
        weights = footprint.scanset_weights
        seed = self.simulations.flip_seed
        n_flip = self.simulations.n_flip

        def feed(name: str, part: list[int]) -> Feed:
            if name == DATA:
                plain = polarized_feed(estimates[DATA], footprint.region, job.comm)
                return replace(plain, signs=all_flip_signs(weights, seed, part)[:, None, :])
            plain = polarized_feed([estimates[name][index] for index in part], footprint.region, job.comm)
            return flipped_feed(plain, weights, seed, part, n_flip)

        def simulate(indices: Indices, label: str) -> dict[str, Array]:
            return map_pass(self.scans, job, {name: feed(name, part) for name, part in indices.items()}, indices, label)

        counts = dict.fromkeys(self.simulations.sets, FLIPPED_SKIES) | {DATA: n_flip}
        versions = dict.fromkeys(self.simulations.sets, self.simulations.versions)
        Ensemble(counts, self.simulations.per_pass, versions).write(job, footprint.coverage, simulate)
