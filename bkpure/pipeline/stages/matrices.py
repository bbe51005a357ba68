"""Stages that make R: from the scans, for their splits, or from a ready-made matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ...arrays import Array
from ...errors import DamagedProduct
from ...exchange.cmbjl import CmbjlMatrix
from ...exchange.toast_matrix import ToastSource
from ...filters.settings import Filters
from ...io.checkpoint import Checkpoint
from ...io.product import open_product, save_arrays
from ...observation.footprint import Footprint, find_footprints
from ...observation.observation import Observation
from ...observation.rows import MapRows, PixelRows
from ...observation.splits import Splits
from ...obsmat.build import build_matrices
from ...obsmat.coadd import summed_matrices
from ...obsmat.coarse_sky import on_coarse_sky
from ...obsmat.matrix import ObservationMatrix
from ...obsmat.targets import NoiseTarget
from ...parallel.comm import on_root
from ...parallel.resources import Cost, Machine
from ...runner.stage import Given, Job, Reads, Stage, declaration_only
from ...scans.instrument import NoiseSpectrum
from ...settings import added, unkeyed
from ..sources import Layout, ReadySource
from .pass_costs import matrix_pass
from .scans import FootprintStage
from .sizes import PlannedStage, Sizes


@dataclass(frozen=True, kw_only=True)
class ScanMatrixStage(PlannedStage):
    """R from the scans. `basis` gives its rows, if those hold the apodization; `temperature` says whether it has T.

    If `noise` gives a spectrum and a checkpoint, the same pass adds up N there, for its own stage to finish.
    `with_noise` says whether to plan for that.
    If `bundles` gives the stored R of parts that add up to this one, they are summed, and the scans are not read.
    """

    name = "obsmat"
    footprint: FootprintStage
    filters: Filters
    template: Given[Array | None]
    basis: Given[MapRows] | None = added(None)
    coarse_nside: int | None = added(None)
    temperature: bool = added(True)
    noise: Given[tuple[NoiseSpectrum, Checkpoint] | None] = unkeyed()
    bundles: Given[Sequence[Path] | None] | None = unkeyed(None)
    with_noise: bool = unkeyed(False)

    def finished(self, matrix: ObservationMatrix) -> ObservationMatrix:
        return on_coarse_sky(matrix, self.coarse_nside) if self.coarse_nside else matrix

    @property
    def observation(self) -> Observation:
        return replace(self.footprint.observation(self.filters, self.template.value), temperature=self.temperature)

    def rows(self, footprint: Footprint) -> MapRows:
        return self.basis.value if self.basis else PixelRows(footprint.coverage)

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        cost = matrix_pass(sizes, machine)
        return replace(cost, memory=cost.memory + self.with_noise * sizes.triangle_bytes(machine))

    def make(self, job: Job) -> None:
        footprint = self.footprint.read(job)
        checkpoint = job.checkpoint()
        # Rows that hold an apodization hold each bundle's own weights too, so those matrices do not add up.
        bundles = self.bundles.value if self.bundles and not self.basis else None
        if bundles:
            tiling = footprint.tiling if self.temperature else footprint.tiling.without_t()
            matrix = summed_matrices(bundles, footprint.coverage, tiling, job.comm)
        else:
            matrix = self._from_scans(job, footprint, checkpoint)
        self.finished(matrix).save(job.path, job.header)
        checkpoint.discard(job.comm)

    def _from_scans(self, job: Job, footprint: Footprint, checkpoint: Checkpoint) -> ObservationMatrix:
        rows = self.rows(footprint)
        beside = []
        if self.noise.value:
            spectrum, noise_checkpoint = self.noise.value
            beside.append(NoiseTarget(footprint, rows, spectrum, noise_checkpoint, job.comm))
        (matrix,) = build_matrices(self.observation, [footprint], job.comm, job.control, [checkpoint], [rows], beside)
        for target in beside:
            target.save()
        return matrix


@dataclass(frozen=True, kw_only=True)
class ReadyMatrixStage(PlannedStage):
    """R from TOAST's or CMB.jl's files, or from saved matrices. `source` and `layout` follow from them."""

    name = "obsmat"
    toast_matrix: ToastSource | None
    coadd: tuple[Path, ...] | None
    cmbjl_matrix: CmbjlMatrix | None = added(None)
    basis: Given[MapRows] | None = added(None)
    source: Given[ReadySource] = unkeyed()
    layout: Given[Layout] = unkeyed()

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        total = 8.0 * sizes.tiling.entries.sum()
        return Cost(sizes.own_bytes(machine) + min(10 * total, 4e8), total, 0, total / 1e8)

    def make(self, job: Job) -> None:
        coverage, _ = self.layout.value
        rows = self.basis.value if self.basis else PixelRows(coverage)
        self.source.value.read(self.layout.value, rows).save(job.path, job.header)


@dataclass(frozen=True, kw_only=True)
class SplitsStage(PlannedStage):
    """The matrices of jackknife splits, all in one pass over the scans."""

    name = "splits"
    whole: ScanMatrixStage = declaration_only()
    splits: Given[Splits]
    footprint: FootprintStage = unkeyed()

    def _files(self, job: Job) -> list[Path]:
        return [job.path.parent / "splits" / f"{name}.h5" for name in self.splits.value.names]

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        one = matrix_pass(sizes, machine)
        halves = len(self.splits.value.names)
        memory = one.memory + (halves - 1) * sizes.as_built.own_bytes(machine)
        return Cost(memory, halves * one.disk, halves * one.flops, halves / 2 * one.plain_seconds)

    def make(self, job: Job) -> None:
        observation = self.whole.observation
        files = self._files(job)
        footprints = find_footprints(observation, job.comm, self.splits.value.halves(observation.survey), job.control)
        checkpoints = [job.checkpoint(f"_{file.stem}") for file in files]
        whole = self.whole.rows(self.footprint.read(job))
        rows = [whole.of_part(each.coverage) for each in footprints]
        matrices = build_matrices(observation, footprints, job.comm, job.control, checkpoints, rows)
        for matrix, file in zip(matrices, files, strict=True):
            self.whole.finished(matrix).save(file, job.header | {"split": file.stem})
        save_arrays(job.path, self.name, job.comm, job.header | {"files": [f"splits/{f.name}" for f in files]}, {})
        for checkpoint in checkpoints:
            checkpoint.discard(job.comm)

    def verify(self, job: Job) -> None:
        for file in self._files(job):
            if not on_root(job.comm, file.exists):
                raise DamagedProduct(f"{file}: missing")
            product = open_product(file, "obsmat", job.comm)
            if product.header.get("key") != job.header["key"]:
                raise DamagedProduct(f"{file}: made for other settings")
            product.verify(job.comm)


@dataclass(frozen=True, kw_only=True)
class ApodizedMatrix(Reads):
    """R with its apodization. `rows` follows from the other fields."""

    obsmat: Stage
    apodization: tuple[Any, ...]
    smoothing_deg: float | None
    rows: Given[MapRows] = unkeyed()

    def read(self, job: Job, temperature: bool = True) -> ObservationMatrix:
        """Unless `temperature`, a stored T block is left on the disk."""
        matrix = ObservationMatrix.restored(job.product(self.obsmat), job.comm, temperature)
        return replace(matrix, coverage=self.rows.value.row_coverage)
