"""Stages of the optimal estimator: the covariances of the noise and of the sky, and the weighting that they give."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ...arrays import Array, Operator, ratio
from ...covariance.blocks import Covariance, StoredCovariance, summed
from ...covariance.noise import diagonal_covariance, noise_covariance
from ...covariance.observed import write_covariances
from ...errors import warn
from ...estimators.bound import cramer_rao
from ...estimators.estimator import BandModes
from ...estimators.forecast import BandProbes, MapCovariances, trial_flops
from ...estimators.optimal import (
    ROWS_PER_PANEL,
    Optimal,
    RowPanels,
    panel_rows,
    square_response,
    tensor_weights,
    weighting_map,
    weighting_matrix,
)
from ...io.product import ProductWriter
from ...observation.coverage import Coverage
from ...observation.rows import LinearMap, MapRows
from ...obsmat.build import fill_targets
from ...obsmat.targets import NoiseTarget
from ...parallel.comm import together
from ...parallel.resources import Cost, Machine
from ...purification.choice import Choice, purest_good
from ...purification.cholesky import Cholesky
from ...purification.sources import blind_spots, blinded
from ...runner.stage import Given, Job, Reads, declaration_only
from ...scans.instrument import NoiseSpectrum
from ...settings import added, unkeyed
from ...simulations.noise import white_depth
from ...sky.beams import Beam
from ...sky.spectra import Spectra
from ..observed import ObservedMap, read_observed
from .matrices import ApodizedMatrix, ScanMatrixStage
from .pass_costs import covariance_pair, matrix_pass
from .scans import FootprintStage
from .sizes import PlannedStage, Sizes
from .sources import SourcesStage, source_modes

log = logging.getLogger("bkpure")
RIDGE = 1e-4
ROUNDING = 1e-10
"""C is singular where the filters remove modes, so its diagonal gains `RIDGE` of that of the noise and lensing, and
`ROUNDING` of that of E. The modes that the filters all but remove, which R models least well, then get no weight."""
E_FACTORS = (1.0, 10.0, 100.0, 1000.0)
"""Those that "auto" tries."""


@dataclass(frozen=True, kw_only=True)
class ScanNoiseStage(PlannedStage):
    """N if the weights are the inverse variances of the white noise. R's own pass leaves its sums in the checkpoint."""

    name = "noise_covariance"
    whole: ScanMatrixStage = declaration_only()
    spectrum: NoiseSpectrum
    coverage: Given[Coverage]
    footprint: FootprintStage = unkeyed()

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        sums = matrix_pass(sizes, machine)
        memory = sums.memory - sizes.as_built.own_bytes(machine) + 1.5 * sizes.triangle_bytes(machine)
        return Cost(memory, 4.0 * sizes.order**2, sums.flops / 2, sums.plain_seconds)

    def make(self, job: Job) -> None:
        footprint = self.footprint.read(job)
        # Unless the rows hold the apodization, the sums are without it, and it is applied as N is finished.
        summed_on = self.whole.rows(footprint)
        target = NoiseTarget(footprint, summed_on, self.spectrum, job.checkpoint(), job.comm)
        fill_targets(self.whole.observation, [target], job.comm, job.control, self.name)
        apodized = self.whole.rows(replace(footprint, coverage=self.coverage.value))
        covariance = noise_covariance(replace(target.matrix, coverage=apodized.row_coverage))
        facts = {"kind": "exact", "depth_nk_deg": white_depth(footprint.coverage)}
        covariance.write(job.path, self.name, job.header | facts)
        job.checkpoint().discard(job.comm)


@dataclass(frozen=True, kw_only=True)
class DiagonalNoiseStage(PlannedStage):
    """For a ready-made matrix. Its shape is that of a map of `hits`, or else of the `noise_maps` or of the weights."""

    name = "noise_covariance"
    matrix: ApodizedMatrix
    hits: Given[Array | None]
    noise_maps: Given[list[ObservedMap]]

    def _weights_of_noise_maps(self, job: Job, coverage: Coverage) -> Array:
        """The inverse of their variance in Q and U, smoothed over a few pixels."""
        power = np.zeros(len(coverage.pixels))
        for source in self.noise_maps.value:
            maps = read_observed(source, coverage, job.comm)[0]
            power += (maps[:, 1:, 0] ** 2).mean(axis=1) / len(self.noise_maps.value)
        variance = ratio(power, coverage.z[:, 1] ** 2)
        sigma = 1.5 * coverage.grid.resolution
        observed = coverage.grid.smooth(coverage.pixels, 1.0 * coverage.polarized, sigma)
        return ratio(observed, coverage.grid.smooth(coverage.pixels, variance, sigma))

    def _weighted(self, job: Job) -> tuple[Coverage, str]:
        """The coverage with weights that are inverse variances, up to a factor; and where they come from."""
        coverage = self.matrix.rows.value.coverage
        if self.hits.value is not None:
            weights = self.hits.value[coverage.pixels]
            source = "noise.hits"
        elif self.noise_maps.value:
            weights = self._weights_of_noise_maps(job, coverage)
            source = "the noise maps"
        else:
            return coverage, "the matrix's weights"
        weights = np.maximum(weights, 1e-6 * weights.max()) * coverage.separable
        return replace(coverage, weights=weights[:, None] * [1, 1, 0, 1]), source

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        return Cost(np.full(machine.ranks, 1.5 * sizes.triangle_bytes(machine)), 4.0 * sizes.order**2)

    def make(self, job: Job) -> None:
        rows = self.matrix.rows.value
        weighted, source = self._weighted(job)
        variances = weighted.inverse_weights[2] * rows.coverage.z[:, 1, None, None] ** 2
        bounds = job.product(self.matrix.obsmat).arrays["tile_bounds"]
        covariance = diagonal_covariance(variances, rows, bounds, job.comm)
        warn(
            "diagonal-noise",
            f"without scans the noise covariance N is taken as diagonal, from {source}. That costs a few percent in "
            "sigma(r), and the forecast and the bound ignore what the filters do to the noise; scans give the exact N",
        )
        covariance.write(job.path, self.name, job.header | {"kind": "diagonal", "depth_nk_deg": white_depth(weighted)})


@dataclass(frozen=True, kw_only=True)
class SkyCovarianceStage(PlannedStage):
    """R C R^T of the lensed E, of lensing's B, of tensors with r = 1, and of those of them within the bins' range."""

    name = "sky_covariance"
    matrix: ApodizedMatrix
    beam: Given[Beam]
    lmax: int
    spectra: Given[dict[str, Spectra]]
    ell_range: list[float]
    sky: str
    window: Callable[[int], Array] = unkeyed()

    def seen(self, role: str) -> Spectra:
        """The spectra of one kind of sky, as R is to take it."""
        return self.spectra.value[role].smoothed(self.beam.value(self.lmax) * self.window(self.lmax))

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        two = covariance_pair(sizes, machine, self.lmax)
        return Cost(two.memory + np.maximum(two.memory - sizes.own_bytes(machine), 0), 2 * two.disk, 2 * two.flops)

    def make(self, job: Job) -> None:
        lensed = self.seen("lensed")
        tensor = self.seen("tensor")
        ell = np.arange(self.lmax + 1)
        low, high = self.ell_range
        spectra = {
            "e": Spectra(ee=lensed.ee),
            "lensing": Spectra(bb=lensed.bb),
            "tensor": Spectra(bb=tensor.bb),
            "inside": Spectra(bb=tensor.bb * (ell >= low) * (ell < high)),
        }
        matrix = self.matrix.read(job, temperature=False)
        write_covariances(matrix, spectra, job.path, job.header, job.control, self.name)


@dataclass(frozen=True, kw_only=True)
class MapModel(Reads):
    """What weights are made to suit: a map with r = 0, and the `bins` in which its BB is measured.

    N is scaled to the white depth that `depth_nk_deg` gives, or stays as it is if that gives None.
    """

    sky: SkyCovarianceStage
    noise: ScanNoiseStage | DiagonalNoiseStage
    bins: list[float]
    lensing_amplitude: float
    depth_nk_deg: Given[float | None]

    @property
    def rows(self) -> MapRows:
        return self.sky.matrix.rows.value

    def band_modes(self, job: Job) -> BandModes:
        return BandModes(self.rows, np.asarray(self.bins, float), job.comm, None)

    def mode_weights(self, modes: BandModes) -> Array:
        """The factors on the modes with which each band measures r best."""
        return tensor_weights(modes.transform.ell, self.sky.seen("tensor").bb)

    def stored(self, job: Job, name: str) -> StoredCovariance:
        """The covariance of the "noise" as it is stored, or one of the sky's."""
        if name == "noise":
            return StoredCovariance(job.product(self.noise), "total", job.comm)
        return StoredCovariance(job.product(self.sky), name, job.comm)

    def noise_level(self, job: Job) -> float:
        """The factor on the stored N."""
        if self.depth_nk_deg.value is None:
            return 1.0
        return (self.depth_nk_deg.value / job.product(self.noise).header["depth_nk_deg"]) ** 2

    def covariance(self, job: Job, e_factor: float = 1.0, regular: bool = False) -> Covariance:
        """Collective: C, in memory (method.md, equation 5.1). A `regular` one can be inverted."""
        terms = [
            (e_factor, self.stored(job, "e")),
            (self.lensing_amplitude, self.stored(job, "lensing")),
            (self.noise_level(job), self.stored(job, "noise")),
        ]
        ridge = np.zeros(self.rows.order)
        if regular:
            e, lensing, noise = (factor * term.diagonal() for factor, term in terms)
            ridge = RIDGE * (lensing + noise) + ROUNDING * np.maximum(e, 1e-6 * e.max())
        return summed(terms, ridge)

    def covariances(self, job: Job) -> MapCovariances:
        """Collective: those that a forecast of the error on r takes."""
        return MapCovariances(self.covariance(job), self.stored(job, "e"), self.stored(job, "tensor"))


@dataclass(frozen=True, kw_only=True)
class OptimalStage(PlannedStage):
    """The weighting K, the scale of each mode, and the bound. `e_factor` is the factor on E in the weights."""

    name = "optimal"
    version = 2
    model: MapModel
    matrix: ApodizedMatrix
    e_factor: float | Literal["auto"] = "auto"
    sources: SourcesStage | None = added(None)

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        order = float(sizes.order)
        memory = Weights.memory(sizes, machine)
        trials = len(E_FACTORS) * (self.e_factor == "auto")
        flops = 3.5 * order**3 + trials * trial_flops(sizes.order)
        return Cost(memory, 8 * order**2, flops / machine.ranks, 3e-8 * sizes.tiling.entries.sum() / machine.ranks)

    def _choose(self, weights: "Weights", probes: BandProbes, job: Job) -> tuple[float, dict[str, Any]]:
        """The factor on E, and what the header says of it and of the cost of the sources."""
        choice = None if self.e_factor == "auto" else Choice(self.e_factor, {})
        if choice and not self.sources:
            return choice.value, choice.facts("e_factor")
        covariances = self.model.covariances(job)

        def total_error(e_factor: float, blind: bool = True) -> float:
            return probes.total_error(covariances, weights.weighting(e_factor, blind))

        choice = choice or purest_good("spectra.e_factor", E_FACTORS, E_FACTORS[0], total_error)
        facts = choice.facts("e_factor")
        if self.sources:
            facts["sources_cost"] = total_error(choice.value) / total_error(choice.value, blind=False)
        return choice.value, facts

    def make(self, job: Job) -> None:
        model = self.model
        rows = model.rows
        weights = Weights(model, self.sources, job)
        tensors = model.stored(job, "tensor")
        bounds = cramer_rao(weights.factor(1.0), model.stored(job, "inside"), tensors, weights.sources)

        modes = model.band_modes(job)
        mode_weights = model.mode_weights(modes)
        probes = BandProbes(modes, mode_weights)
        e_factor, facts = self._choose(weights, probes, job)
        facts |= {"sigma_r_bound": bounds.within_bins, "sigma_r_bound_all_l": bounds.all_multipoles}

        # Each band is scaled to see about as much of the tensors as the normal estimator does.
        normal = BandProbes(modes).mean_powers(rows.vector_whitening, tensors)
        optimal = probes.mean_powers(weights.weighting(e_factor), tensors)
        scales = mode_weights * np.sqrt(ratio(normal, optimal))[modes.transform.bands]
        weighting = weighting_matrix(weights.response, weights.inverse(e_factor), rows, job.control)
        self._write(job, weighting, scales, facts)

    def _write(self, job: Job, weighting: RowPanels, scales: Array, facts: dict[str, Any]) -> None:
        comm = job.comm
        noise = job.product(self.model.noise).header
        level = self.model.noise_level(job)
        depth = noise["depth_nk_deg"] * np.sqrt(level)
        log.info(
            "optimal: %s N at a white depth of %.4g nK deg, a factor of %g on E, and a bound of sigma(r) = %.3g",
            noise["kind"], depth, facts["e_factor"], facts["sigma_r_bound"],
        )  # fmt: skip
        header = job.header | facts | {"noise_level": level, "noise_covariance": noise["kind"], "depth_nk_deg": depth}
        shapes = [(part.stop - part.start, weighting.order) for part in panel_rows(weighting.order)]
        writer = ProductWriter(job.path, self.name, comm, header, {"scales": scales}, {"weighting": shapes})
        with together(comm):
            for turn, (_, panel) in enumerate(weighting.panels):
                writer.put("weighting", comm.rank + turn * comm.size, panel)
        writer.commit()

    def read(self, job: Job) -> Optimal:
        product = job.product(self)
        return Optimal(RowPanels.restored(product, "weighting", job.comm), product.arrays["scales"])


class Weights:
    """The weights with any factor on E. Only the Cholesky factor that was last asked for is held. All is collective."""

    def __init__(self, model: MapModel, sources: SourcesStage | None, job: Job) -> None:
        rows = model.rows
        self.sources = rows.vector_colouring.apply(source_modes(sources, rows, job))
        self.response = square_response(model.sky.matrix.read(job, temperature=False), rows)
        self._model = model
        self._job = job
        self._held: dict[float, Cholesky] = {}

    @staticmethod
    def memory(sizes: Sizes, machine: Machine) -> Array:
        """The response is two triangles. Beside it are R; or C, its factor and a forecast's C; or a factor and K."""
        triangle = sizes.triangle_bytes(machine)
        return np.maximum(sizes.own_bytes(machine) + 2 * triangle, 5 * triangle) + 40.0 * ROWS_PER_PANEL * sizes.order

    def factor(self, e_factor: float) -> Cholesky:
        if e_factor not in self._held:
            self._held.clear()
            covariance = self._model.covariance(self._job, e_factor, regular=True)
            label = f"optimal: Cholesky factor with {e_factor:g} times E"
            self._held[e_factor] = Cholesky.of(covariance, 0.0, self._job.control, label)
        return self._held[e_factor]

    def inverse(self, e_factor: float, blind: bool = True) -> Operator:
        """C^-1, which gives the sources no weight if it is `blind`."""
        solve = self.factor(e_factor).solve
        return blinded(solve, blind_spots(solve, self.sources)) if blind else solve

    def weighting(self, e_factor: float, blind: bool = True) -> LinearMap:
        return weighting_map(self.response, self.inverse(e_factor, blind))
