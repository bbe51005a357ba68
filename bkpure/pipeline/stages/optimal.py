"""Stages of the optimal estimator: the covariances of the noise and of the sky, and the weighting that they give."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, ratio
from ...covariance.blocks import Covariance, StoredCovariance, summed
from ...covariance.noise import diagonal_covariance, noise_covariance
from ...covariance.observed import write_covariances
from ...estimators.estimators import Estimators
from ...estimators.optimal import (
    E_BOOST,
    Optimal,
    Response,
    Weighting,
    cramer_rao,
    panel_rows,
    tensor_weights,
    weighting_panels,
)
from ...io.product import ProductWriter
from ...observation.coverage import Coverage
from ...obsmat.build import fill_targets
from ...obsmat.targets import NoiseTarget
from ...parallel.comm import together
from ...parallel.progress import Progress
from ...purification.cholesky import Cholesky
from ...runner.stage import Given, Job, Stage, declaration_only
from ...scans.instrument import NoiseSpectrum
from ...settings import added, unkeyed
from ...simulations.noise import white_depth
from ...sky.beams import Beam
from ...sky.spectra import Spectra
from ...spectra.gaussian import mean_powers
from ..observed import ObservedMap, read_observed
from .analysis import Analyser
from .matrices import ApodizedMatrix, ScanMatrixStage
from .purifiers import PurifierStage
from .scans import FootprintStage
from .simulations import SignFlipStage

log = logging.getLogger("bkpure")
RIDGE, ROUNDING = 1e-4, 1e-10
"""C is singular where the filters remove modes, so its diagonal gains this much of that of the noise and lensing, and
this much of its own. The modes that the filters all but remove then get no weight, since R models them least well."""


@dataclass(frozen=True, kw_only=True)
class ScanNoiseStage(Stage):
    """N if the weights are the inverse variances of the white noise. R's own pass leaves its sums in the checkpoint."""

    name = "noise_covariance"
    whole: ScanMatrixStage = declaration_only()
    spectrum: NoiseSpectrum
    coverage: Given[Coverage]
    footprint: FootprintStage = unkeyed()

    def make(self, job: Job) -> None:
        basis, footprint = self.whole.basis.value if self.whole.basis else None, self.footprint.read(job)
        target = NoiseTarget(footprint, basis, self.spectrum, job.checkpoint(), job.comm)
        fill_targets(self.whole.observation, [target], job.comm, job.control, self.name)
        covariance = noise_covariance(target.matrix if basis else replace(target.matrix, coverage=self.coverage.value))
        facts = {"kind": "exact", "depth_nk_deg": white_depth(footprint.coverage)}
        covariance.write(job.path, self.name, job.header | facts)
        job.checkpoint().discard(job.comm)


@dataclass(frozen=True, kw_only=True)
class DiagonalNoiseStage(Stage):
    """For a ready-made matrix. Its shape is that of a map of `hits`, or else of the `noise_maps` or of the weights."""

    name = "noise_covariance"
    matrix: ApodizedMatrix
    hits: Given[Array | None]
    noise_maps: Given[list[ObservedMap]]

    def _weighted(self, job: Job) -> tuple[Coverage, str]:
        """The coverage with weights that are inverse variances, up to a factor; and where they come from."""
        coverage, sources = self.matrix.coverage.value, self.noise_maps.value
        if self.hits.value is not None:
            weights, source = self.hits.value[coverage.pixels], "noise.hits"
        elif sources:
            power = sum((read_observed(each, coverage, job.comm)[0][:, 1:, 0] ** 2).mean(axis=1) for each in sources)
            variance, sigma = ratio(power / len(sources), coverage.z[:, 1] ** 2), 1.5 * coverage.grid.resolution
            smooth = [coverage.grid.smooth(coverage.pixels, v, sigma) for v in (1.0 * coverage.polarized, variance)]
            weights, source = ratio(*smooth), "the noise maps"
        else:
            return coverage, "the matrix's weights"
        weights = np.maximum(weights, 1e-6 * weights.max()) * coverage.separable
        return replace(coverage, weights=weights[:, None] * [1, 1, 0, 1]), source

    def make(self, job: Job) -> None:
        coverage, (weighted, source) = self.matrix.coverage.value, self._weighted(job)
        variances = weighted.inverse_weights[2] * coverage.z[:, 1, None, None] ** 2
        bounds = job.product(self.matrix.obsmat).arrays["tile_bounds"]
        covariance = diagonal_covariance(variances, coverage, self.matrix.basis.value, bounds, job.comm)
        log.warning(
            "spectra.optimal: without scans N is taken as diagonal, from %s. That costs a few percent in sigma(r), "
            "and the forecast and the bound ignore what the filters do to the noise; scans give the exact N", source,
        )  # fmt: skip
        covariance.write(job.path, self.name, job.header | {"kind": "diagonal", "depth_nk_deg": white_depth(weighted)})


@dataclass(frozen=True, kw_only=True)
class SkyCovarianceStage(Stage):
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
        return self.spectra.value[role].smoothed(self.beam.value(self.lmax) * self.window(self.lmax))

    def make(self, job: Job) -> None:
        lensed, tensor, ell = self.seen("lensed"), self.seen("tensor"), np.arange(self.lmax + 1)
        inside = (ell >= self.ell_range[0]) & (ell < self.ell_range[1])
        spectra = {"e": Spectra(ee=lensed.ee), "lensing": Spectra(bb=lensed.bb), "tensor": Spectra(bb=tensor.bb)}
        spectra["inside"] = Spectra(bb=tensor.bb * inside)
        write_covariances(self.matrix.read(job), spectra, job.path, job.header, job.control, self.name)


@dataclass(frozen=True, kw_only=True)
class OptimalStage(Stage):
    """The weighting K, the scale of each mode, and the bound.

    N is scaled to a depth, or to the pure B of the sign flips or of the user's noise maps; else it stays as it is.
    """

    name = "optimal"
    purifier: PurifierStage
    sky: SkyCovarianceStage
    noise: ScanNoiseStage | DiagonalNoiseStage
    bins: list[float]
    lensing_amplitude: float
    depth_nk_deg: float | None
    flips: SignFlipStage | None = added(None)
    noise_maps: Given[list[ObservedMap]] | None = added(None)
    matrix: ApodizedMatrix = unkeyed()

    def _noise_level(self, job: Job) -> float:
        product = job.product(self.noise)
        if self.depth_nk_deg is not None:
            return (self.depth_nk_deg / product.header["depth_nk_deg"]) ** 2
        if not (self.flips or self.noise_maps):
            return 1.0
        measure = Estimators(self.purifier.coverage, self.bins, job.comm, self.purifier.read(job, ("B",)))
        analyse = Analyser(job, measure)
        maps = analyse.files(self.noise_maps.value) if self.noise_maps else analyse.simulated(self.flips, "noise")  # type: ignore[arg-type]
        found = measure.band_sums(maps["pure B"] ** 2).mean(axis=1)
        levels = ratio(found, mean_powers(measure, "pure B", StoredCovariance(product, "total", job.comm)))
        return float(np.average(levels, weights=np.diff(measure.starts)))

    def covariance(self, job: Job, noise_level: float, boost: float = 1.0, regular: bool = False) -> Covariance:
        """Collective: that of a map with r = 0, in memory. A `regular` one can be inverted."""
        sky = job.product(self.sky)
        e, lensing = (StoredCovariance(sky, name, job.comm) for name in ("e", "lensing"))
        noise = StoredCovariance(job.product(self.noise), "total", job.comm)
        terms, ridge = [(boost, e), (self.lensing_amplitude, lensing), (noise_level, noise)], np.zeros(e.order)
        if regular:
            bright, *faint = (factor * term.diagonal() for factor, term in terms)
            ridge = RIDGE * sum(faint) + ROUNDING * np.maximum(bright, 1e-6 * bright.max())
        return summed(terms, ridge)

    def _panels(self, job: Job, noise_level: float) -> Weighting:
        matrix, basis, comm = self.matrix, self.purifier.basis, job.comm
        response = Response(matrix.read(job), self.purifier.coverage, basis)
        weight = Cholesky.of(self.covariance(job, noise_level, E_BOOST, True), 0.0, job.control, "optimal: Cholesky")
        parts, panels = panel_rows(response.order), []
        progress = Progress(comm, self.name, len(parts), job.control)
        for index, panel in enumerate(weighting_panels(response, weight, basis)):
            if index % comm.size == comm.rank:
                panels.append((parts[index], np.ascontiguousarray(panel)))
            progress.advance(1 / comm.size)
        return Weighting(panels, comm)

    def _scales(self, job: Job, weighting: Weighting, tensors: Covariance) -> Array:
        """Each band is scaled to see about as much of the tensors as the normal estimator does."""
        purifier = self.purifier.read(job, ())
        transform = Estimators(purifier.coverage, self.bins, job.comm, purifier).transform
        scales = tensor_weights(transform.ell, self.sky.seen("tensor").bb)
        scales = np.maximum(scales, 1e-6 * scales.max())
        measure = Estimators(purifier.coverage, self.bins, job.comm, purifier, others=[Optimal(weighting, scales)])
        normal, optimal = (mean_powers(measure, field, tensors) for field in ("B", "optimal B"))
        return scales * np.sqrt(ratio(normal, optimal))[transform.bands]

    def make(self, job: Job) -> None:
        level, comm = self._noise_level(job), job.comm
        inside, tensors = (StoredCovariance(job.product(self.sky), name, comm) for name in ("inside", "tensor"))
        bound = cramer_rao(self.covariance(job, level, regular=True), inside, tensors, job.control)
        weighting, noise = self._panels(job, level), job.product(self.noise).header
        depth = noise["depth_nk_deg"] * np.sqrt(level)
        log.info(
            "optimal: %s N at a white depth of %.4g nK deg, and a bound of sigma(r) = %.3g", noise["kind"], depth, bound
        )
        facts = {"noise_level": level, "sigma_r_bound": bound, "noise_covariance": noise["kind"], "depth_nk_deg": depth}
        shapes = [(part.stop - part.start, inside.order) for part in panel_rows(inside.order)]
        arrays = {"scales": self._scales(job, weighting, tensors)}
        writer = ProductWriter(job.path, self.name, comm, job.header | facts, arrays, {"weighting": shapes})
        with together(comm):
            for number, (_, panel) in enumerate(weighting.panels):
                writer.put("weighting", comm.rank + number * comm.size, panel)
        writer.commit()

    def read(self, job: Job) -> Optimal:
        product = job.product(self)
        return Optimal(Weighting.restored(product, job.comm), product.arrays["scales"])
