"""The stages that make the band-power windows and covariances."""

from collections.abc import Callable
from dataclasses import dataclass

from ...arrays import Array
from ...estimators.estimator import Estimator
from ...estimators.estimators import Estimators
from ...io.product import save_arrays
from ...obsmat.band_limited import band_limited
from ...runner.stage import Given, Job, Reads, Stage
from ...settings import added, unkeyed
from ...simulations.skies import SkyKind, SkyModel
from ...sky.spectra import Spectra
from ...spectra.exact import exact_windows
from ...spectra.gaussian import exact_covariances
from ...spectra.monte_carlo import monte_carlo_windows
from ...spectra.windows import Windows
from .matrices import ApodizedMatrix
from .optimal import DiagonalNoiseStage, OptimalStage, ScanNoiseStage, SkyCovarianceStage
from .purifiers import PurifierStage


@dataclass(frozen=True, kw_only=True)
class Measurement(Reads):
    """How band powers are measured."""

    purifier: PurifierStage
    bins: list[float]
    purify_e: bool
    estimators: tuple[Estimator, ...] = added(())
    optimal: OptimalStage | None = added(None)

    def read(self, job: Job) -> Estimators:
        purifier = self.purifier.read(job, ("E", "B") if self.purify_e or self.estimators else ("B",))
        others = [*([self.optimal.read(job)] if self.optimal else []), *self.estimators]
        return Estimators(self.purifier.coverage, self.bins, job.comm, purifier, self.purify_e, others)


@dataclass(frozen=True, kw_only=True)
class ExactWindows(Reads):
    method: str = "exact"
    covariances: list[SkyKind]
    spectra: Given[dict[str, Spectra]]

    def compute(self, matrix: ApodizedMatrix, measurement: Measurement, beam: Array, job: Job) -> Windows:
        model = SkyModel(beam, 0, None, **self.spectra.value)
        models = {str(kind): model.spectra(kind) for kind in self.covariances}
        limited = band_limited(matrix.read(job), len(beam) - 1, use_up=True)
        return exact_windows(limited, measurement.read(job), beam, models, job.control, job.checkpoint(), check=False)


@dataclass(frozen=True, kw_only=True)
class MonteCarloWindows(Reads):
    method: str = "montecarlo"
    realisations: int
    seed: int

    def compute(self, matrix: ApodizedMatrix, measurement: Measurement, beam: Array, job: Job) -> Windows:
        arguments = matrix.read(job), measurement.read(job), beam, self.realisations, self.seed
        return monte_carlo_windows(*arguments, job.control, job.checkpoint(), check=False)


@dataclass(frozen=True, kw_only=True)
class WindowsStage(Stage):
    """`sky` is the kind of simulations that the windows describe. The purifier already fixes the fields after it."""

    name = "windows"
    measurement: Measurement
    method: ExactWindows | MonteCarloWindows
    lmax: int
    sky: str
    matrix: ApodizedMatrix = unkeyed()
    window: Callable[[int], Array] = unkeyed()

    def make(self, job: Job) -> None:
        beam = self.measurement.purifier.covariance.beam.value(self.lmax) * self.window(self.lmax)
        windows = self.method.compute(self.matrix, self.measurement, beam, job)
        save_arrays(job.path, self.name, job.comm, job.header, windows.stored() | {"beam": beam})
        job.checkpoint().discard(job.comm)


@dataclass(frozen=True, kw_only=True)
class ErrorsStage(Stage):
    """The exact covariance of every estimator's EE, BB and EB, for a lensed sky with r = 0 and the noise N."""

    name = "errors"
    measurement: Measurement
    sky: SkyCovarianceStage = unkeyed()
    noise: ScanNoiseStage | DiagonalNoiseStage = unkeyed()

    def make(self, job: Job) -> None:
        optimal = self.measurement.optimal
        assert optimal is not None
        total = optimal.covariance(job, job.product(optimal).header["noise_level"])
        found = exact_covariances(self.measurement.read(job), total, job.control, job.checkpoint())
        arrays = {f"covariances/exact/{name}": values for name, values in found.items()}
        arrays["lensing_bb"] = optimal.lensing_amplitude * self.sky.spectra.value["lensed"].bb
        save_arrays(job.path, self.name, job.comm, job.header, arrays)
        job.checkpoint().discard(job.comm)
