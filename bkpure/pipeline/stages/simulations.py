"""Stages that simulate observed maps, from timestreams and through R."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...filters.settings import Filters
from ...io.checkpoint import Checkpoint
from ...io.product import save_arrays
from ...observation.footprint import Footprint
from ...observation.mapper import Feed, map_timestreams
from ...obsmat.matrix import ObservationMatrix
from ...parallel.comm import together
from ...parallel.progress import Progress
from ...runner.digests import digest
from ...runner.stage import Given, Job, Reads, Stage
from ...scans.instrument import NoiseSpectrum
from ...settings import added, unkeyed
from ...simulations.noise import flipped_feed, flips_per_sky, noise_feed, signflip_feed, white_depth
from ...simulations.signal import Leak, Mismatch, sky_feed, through_matrix
from ...simulations.skies import SkyKind, SkyModel
from ...sky.beams import Beam
from ...sky.spectra import Spectra, with_lensing
from .ensembles import Ensemble, Indices
from .scans import ScanPass

log = logging.getLogger("bkpure")
FLIPPED_B_SKIES = 16
"""They give only the share of B power that survives the flips, which few skies measure well."""


@dataclass(frozen=True, kw_only=True)
class Skies(Reads):
    """The ensembles of simulated skies."""

    seed: int
    lmax: int
    beam: Given[Beam]
    spectra: Given[dict[str, Spectra]]
    temperature: Given[Array | None]
    lensing_amplitude: float = added(1.0)

    @property
    def model(self) -> SkyModel:
        spectra = with_lensing(self.spectra.value, self.lensing_amplitude)
        return SkyModel(self.beam.value(self.lmax), self.seed, self.temperature.value, **spectra)


def map_pass(
    scans: ScanPass, job: Job, feeds: Mapping[Any, Feed], indices: Any, label: str, data: bool = False
) -> dict[str, Array]:
    checkpoint = Checkpoint(job.checkpoint().path, digest([job.header["key"], indices]))
    arguments = scans.observation, scans.footprint.read(job), feeds, job.comm
    return map_timestreams(*arguments, data=data, label=label, control=job.control, checkpoint=checkpoint)


def leak_of(mismatch: Mismatch | None, footprint: Footprint, job: Job) -> Leak | None:
    with together(job.comm):
        leak = Leak(mismatch, footprint.region) if mismatch else None
    return leak


@dataclass(frozen=True, kw_only=True)
class SimulationsStage(Stage):
    """Skies through the timestreams."""

    name = "simulations"
    scans: ScanPass
    deproject_by_direction: bool
    skies: Skies
    counts: dict[SkyKind, int]
    mismatch: Given[Mismatch | None]
    per_pass: int = unkeyed()

    def make(self, job: Job) -> None:
        model, footprint = self.skies.model, self.scans.footprint.read(job)
        leak = leak_of(self.mismatch.value, footprint, job)

        def simulate(indices: Indices, label: str) -> dict[str, Array]:
            feeds = {
                kind: sky_feed(model, kind, part, footprint.region, job.comm, self.deproject_by_direction, leak)
                for kind, part in indices.items()
            }
            return map_pass(self.scans, job, feeds, indices, label)

        Ensemble(self.counts, self.per_pass).write(job, footprint.coverage, simulate)


@dataclass(frozen=True, kw_only=True)
class MatrixSimulationsStage(Stage):
    """The same skies through R. On a smooth basis they are stored as overlaps, and cut off at `sky_lmax`."""

    name = "matrix_simulations"
    obsmat: Stage
    skies: Skies
    counts: dict[SkyKind, int]
    sky_lmax: int | None = added(None)
    per_pass: int = unkeyed()

    def _model(self, matrix: ObservationMatrix) -> SkyModel:
        model = self.skies.model
        return (
            replace(model, beam=model.beam * (np.arange(len(model.beam)) <= self.sky_lmax)) if self.sky_lmax else model
        )

    def make(self, job: Job) -> None:
        matrix = ObservationMatrix.restored(job.product(self.obsmat), job.comm).apodized()
        model = self._model(matrix)
        progress = Progress(job.comm, self.name, sum(self.counts.values()), job.control)

        def simulate(indices: Indices, _: str) -> dict[str, Array]:
            maps = {kind: through_matrix(matrix, model, kind, part) for kind, part in indices.items()}
            progress.advance(sum(map(len, indices.values())) / job.comm.size)
            return maps

        Ensemble(self.counts, self.per_pass).write(job, matrix.coverage, simulate)


@dataclass(frozen=True, kw_only=True)
class LensingSimulationsStage(MatrixSimulationsStage):
    """What the errors need and the other skies lack, through R: lensing's B modes, and skies with their own T.

    With an `interpolation`, the `window` smooths the skies so that R responds to them as the timestreams would.
    """

    name = "lensing_simulations"
    interpolation: str | None
    window: Callable[[int], Array] = unkeyed()

    def _model(self, matrix: ObservationMatrix) -> SkyModel:
        model = super()._model(matrix)
        return replace(model, beam=model.beam * self.window(self.skies.lmax))


@dataclass(frozen=True, kw_only=True)
class ModelNoiseStage(Stage):
    """Without a depth, the weights are taken as the timestreams' inverse variances."""

    name = "noise"
    kind: str = "model"
    scans: ScanPass
    deproject_by_direction: bool
    seed: int
    count: int
    spectrum: NoiseSpectrum
    depth_nk_deg: float | None
    per_pass: int = unkeyed()

    def make(self, job: Job) -> None:
        coverage = self.scans.footprint.read(job).coverage
        natural = white_depth(coverage)
        depth = self.depth_nk_deg or natural
        log.info("noise: model, at a white depth of %.4g nK deg", depth)

        def simulate(indices: Indices, label: str) -> dict[str, Array]:
            feed = noise_feed(self.spectrum, depth / natural, self.seed, indices["noise"], self.deproject_by_direction)
            return map_pass(self.scans, job, {"noise": feed}, indices, label)

        Ensemble({"noise": self.count}, self.per_pass).write(job, coverage, simulate, depth_nk_deg=depth)


@dataclass(frozen=True, kw_only=True)
class SignFlipStage(Stage):
    """Maps of the recorded timestreams with half of the scansets negated. They are deprojected as the data are."""

    name = "noise"
    kind: str = "signflip"
    scans: ScanPass
    deproject_by_direction: bool = False
    seed: int
    count: int
    timestreams: Given[None]
    per_pass: int = unkeyed()

    def make(self, job: Job) -> None:
        footprint = self.scans.footprint.read(job)
        depth = white_depth(footprint.coverage)
        log.info("noise: sign flips, where the weights give a white depth of %.4g nK deg", depth)

        def simulate(indices: Indices, label: str) -> dict[str, Array]:
            feed = signflip_feed(footprint.scanset_weights, self.seed, indices["noise"])
            return map_pass(self.scans, job, {"noise": feed}, indices, label, data=True)

        Ensemble({"noise": self.count}, self.per_pass).write(job, footprint.coverage, simulate, depth_nk_deg=depth)


@dataclass(frozen=True, kw_only=True)
class FlipSimulationsStage(Stage):
    """Simulated skies and white noise, each mapped as it is and under several of the data's sign flips."""

    name = "flip_simulations"
    scans: ScanPass
    skies: Skies
    count: int
    mismatch: Given[Mismatch | None]
    per_pass: int = unkeyed()

    def make(self, job: Job) -> None:
        model, footprint = self.skies.model, self.scans.footprint.read(job)
        leak = leak_of(self.mismatch.value, footprint, job)

        def feed(name: Any, part: list[int]) -> Feed:
            if name == "noise":
                plain = noise_feed(NoiseSpectrum(), 1.0, model.seed, part, by_direction=False)
            else:
                plain = sky_feed(model, name, part, footprint.region, job.comm, False, leak)
            return flipped_feed(plain, footprint.scanset_weights, model.seed, part, self.count)

        def simulate(indices: Indices, label: str) -> dict[str, Array]:
            return map_pass(self.scans, job, {name: feed(name, part) for name, part in indices.items()}, indices, label)

        counts = {"gaussian": self.count, "noise": self.count, "lensing": min(self.count, FLIPPED_B_SKIES)}
        n_flip, exact = flips_per_sky(len(footprint.scanset_weights), self.count)
        Ensemble(counts, self.per_pass, 1 + n_flip).write(job, footprint.coverage, simulate, exact=exact)


@dataclass(frozen=True, kw_only=True)
class LeakageStage(Stage):
    """The first scalar sky with no filter, and what each filter alone adds to that map."""

    name = "leakage"
    scans: ScanPass
    deproject_by_direction: bool
    skies: Skies

    def _causes(self) -> dict[str, Filters]:
        causes = {"apodization": Filters(chain=())}
        for number, step in enumerate(self.scans.filters.steps, 1):
            name = {"poly": "polynomial"}.get(step.kind, step.kind).replace("/", " over ")
            if step.acts_on("q") or step.acts_on("u"):
                causes[f"{name} {number}" if name in causes else name] = Filters(chain=(step,))
        if self.scans.filters.deproject:
            causes["deprojection"] = Filters(chain=(), deproject=self.scans.filters.deproject)
        return causes

    def make(self, job: Job) -> None:
        footprint = self.scans.footprint.read(job)
        feed = sky_feed(self.skies.model, "scalar", [0], footprint.region, job.comm, self.deproject_by_direction)
        feeds = {name: replace(feed, t=None, filters=filters) for name, filters in self._causes().items()}
        maps = map_pass(self.scans, job, feeds, None, self.name)
        header, arrays = footprint.coverage.stored()
        for name, values in maps.items():
            arrays[f"maps/{name}"] = np.squeeze(values - (name != "apodization") * maps["apodization"], 2)
        save_arrays(job.path, self.name, job.comm, job.header | header | {"causes": list(maps)}, arrays)
        job.checkpoint().discard(job.comm)
