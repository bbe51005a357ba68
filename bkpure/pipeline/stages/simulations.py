"""Stages that simulate observed maps, from timestreams and through R."""

import logging
from collections.abc import Callable, Mapping, Sequence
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
from ...parallel.resources import Cost, Machine
from ...runner.digests import digest
from ...runner.stage import Given, Job, Reads, Stage
from ...scans.instrument import NoiseSpectrum
from ...settings import added, unkeyed
from ...simulations.noise import flipped_feed, flips_per_sky, noise_feed, signflip_feed, white_depth
from ...simulations.signal import Leak, Mismatch, sky_feed, through_matrix
from ...simulations.skies import SkyKind, SkyModel
from ...sky.beams import Beam
from ...sky.realise import LENSING_LMAX, LENSING_MARGIN
from ...sky.spectra import Spectra, with_lensing
from .ensembles import Ensemble, Indices
from .pass_costs import mapping_pass
from .scans import ScanPass
from .sizes import PlannedStage, Sizes

log = logging.getLogger("bkpure")
FLIPPED_SKIES = 16
"""Of each kind. They give only the mean and the scatter of the sky that survives the flips."""
RED_SKIES = ("red E", "red B")
RED_SLOPE = -2.42
"""Of their C_l: that of dust."""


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


def red_feed(name: str, model: SkyModel, indices: Sequence[int], footprint: Footprint, job: Job) -> Feed:
    """Collective: timestreams of one of the RED_SKIES, which have that spectrum in E alone or in B alone."""
    power = np.maximum(np.arange(len(model.beam)), 1.0) ** RED_SLOPE
    spectra = Spectra(ee=power) if name == "red E" else Spectra(bb=power)
    red = replace(model, lensed=spectra, seed=model.seed + 1 + RED_SKIES.index(name), temperature=None)
    return sky_feed(red, "gaussian", indices, footprint.region, job.comm, by_direction=False, with_t=False)


def _lensing_bytes(sizes: Sizes, counts: Mapping[SkyKind, int]) -> float:
    return 230.0 * max(sizes.sky_lmax + LENSING_MARGIN, LENSING_LMAX) ** 2 if "lensed" in counts else 0.0


def leak_of(mismatch: Mismatch | None, footprint: Footprint, job: Job) -> Leak | None:
    with together(job.comm):
        leak = Leak(mismatch, footprint.region) if mismatch else None
    return leak


@dataclass(frozen=True, kw_only=True)
class SimulationsStage(PlannedStage):
    """Skies through the timestreams."""

    name = "simulations"
    scans: ScanPass
    deproject_by_direction: bool
    skies: Skies
    counts: dict[SkyKind, int]
    mismatch: Given[Mismatch | None]
    with_t: bool = added(True)
    per_pass: int = unkeyed()

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        cost = mapping_pass(sizes, machine, list(self.counts.values()), self.per_pass, sky_planes=2 + self.with_t)
        return replace(cost, memory=cost.memory + _lensing_bytes(sizes, self.counts))

    def make(self, job: Job) -> None:
        model = self.skies.model
        footprint = self.scans.footprint.read(job)
        leak = leak_of(self.mismatch.value, footprint, job)

        def feed(kind: SkyKind, part: list[int]) -> Feed:
            by_direction = self.deproject_by_direction
            return sky_feed(model, kind, part, footprint.region, job.comm, by_direction, leak, self.with_t)

        def simulate(indices: Indices, label: str) -> dict[str, Array]:
            return map_pass(self.scans, job, {kind: feed(kind, part) for kind, part in indices.items()}, indices, label)

        Ensemble(self.counts, self.per_pass).write(job, footprint.coverage, simulate)


@dataclass(frozen=True, kw_only=True)
class MatrixSimulationsStage(PlannedStage):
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

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        total = sum(self.counts.values())
        widths = [min(self.per_pass, count) for count in self.counts.values()]
        skies = 64.0 * len(sizes.tiling.sky) * max(widths) + _lensing_bytes(sizes, self.counts)
        memory = sizes.own_bytes(machine) + skies + 2 * sizes.map_bytes * sum(widths)
        flops = 2.0 * sizes.tiling.entries.sum() * total / machine.ranks
        return Cost(
            memory, sizes.map_bytes * total, flops, 2 * total * sizes.transform_seconds(sizes.sky_lmax) / machine.ranks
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
class ModelNoiseStage(PlannedStage):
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

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        return mapping_pass(sizes, machine, [self.count], self.per_pass)

    def make(self, job: Job) -> None:
        coverage = self.scans.footprint.read(job).coverage
        natural = white_depth(coverage)
        depth = self.depth_nk_deg or natural
        log.info("noise: model, at a white depth of %.4g nK deg", depth)

        def simulate(indices: Indices, label: str) -> dict[str, Array]:
            feed = noise_feed(self.spectrum, depth / natural, self.seed, indices["noise"], self.deproject_by_direction)
            return map_pass(self.scans, job, {"noise": feed}, indices, label)

        Ensemble({"noise": self.count}, self.per_pass).write(job, coverage, simulate, depth_nk_deg=depth)


class NoiseShapeStage(ModelNoiseStage):
    """The model whose level is fitted to sign flips, which are then the product noise."""

    name = "noise_shape"


@dataclass(frozen=True, kw_only=True)
class SignFlipStage(PlannedStage):
    """Maps of the recorded timestreams with half of the scansets negated. They are deprojected as the data are."""

    name = "noise"
    kind: str = "signflip"
    scans: ScanPass
    deproject_by_direction: bool = False
    seed: int
    count: int
    timestreams: Given[None]
    per_pass: int = unkeyed()

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        return mapping_pass(
            sizes, machine, [-(-self.count // self.per_pass)], 1, versions=min(self.count, self.per_pass)
        )

    def make(self, job: Job) -> None:
        footprint = self.scans.footprint.read(job)
        depth = white_depth(footprint.coverage)
        log.info("noise: sign flips, where the weights give a white depth of %.4g nK deg", depth)

        def simulate(indices: Indices, label: str) -> dict[str, Array]:
            feed = signflip_feed(footprint.scanset_weights, self.seed, indices["noise"])
            return map_pass(self.scans, job, {"noise": feed}, indices, label, data=True)

        Ensemble({"noise": self.count}, self.per_pass).write(job, footprint.coverage, simulate, depth_nk_deg=depth)


@dataclass(frozen=True, kw_only=True)
class FlipSimulationsStage(PlannedStage):
    """Lensed skies and the RED_SKIES, each mapped as it is and under several of the data's `n_flip` sign flips.

    Version 2 has the red skies, for data that are brighter than the CMB. With a spectrum of `noise`, there is a set of
    that too, at the level of the weights.
    """

    name = "flip_simulations"
    version = 2
    scans: ScanPass
    skies: Skies
    flip_seed: int
    n_flip: int
    mismatch: Given[Mismatch | None]
    with_t: bool
    noise: NoiseSpectrum | None = added(None)
    per_pass: int = unkeyed()

    @property
    def sets(self) -> list[str]:
        return ["gaussian", *RED_SKIES] + ["noise"] * (self.noise is not None)

    @property
    def n_scanset(self) -> int:
        return len(self.scans.scans.value.headers)

    @property
    def versions(self) -> int:
        """The maps of each simulation."""
        return 1 + flips_per_sky(self.n_scanset, self.n_flip)[0]

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        counts = [FLIPPED_SKIES] * len(self.sets)
        return mapping_pass(sizes, machine, counts, self.per_pass, 2 + self.with_t, self.versions)

    def make(self, job: Job) -> None:
        model = self.skies.model
        footprint = self.scans.footprint.read(job)
        leak = leak_of(self.mismatch.value, footprint, job)

        def feed(name: Any, part: list[int]) -> Feed:
            if name in RED_SKIES:
                plain = red_feed(name, model, part, footprint, job)
            elif self.noise and name == "noise":
                plain = replace(noise_feed(self.noise, 1.0, self.flip_seed, part, by_direction=False), t=None)
            else:
                plain = sky_feed(model, name, part, footprint.region, job.comm, False, leak, self.with_t)
            return flipped_feed(plain, footprint.scanset_weights, self.flip_seed, part, self.n_flip)

        def simulate(indices: Indices, label: str) -> dict[str, Array]:
            return map_pass(self.scans, job, {name: feed(name, part) for name, part in indices.items()}, indices, label)

        counts = dict.fromkeys(self.sets, FLIPPED_SKIES)
        versions = dict.fromkeys(self.sets, self.versions)
        Ensemble(counts, self.per_pass, versions).write(job, footprint.coverage, simulate)


@dataclass(frozen=True, kw_only=True)
class LeakageStage(PlannedStage):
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

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        return mapping_pass(sizes, machine, [1] * len(self._causes()), 1, sky_planes=1)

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
