"""Stages that make R: from the scans, for their splits, or from a ready-made matrix."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ...arrays import Array
from ...errors import DamagedProduct
from ...exchange.cmbjl import CmbjlMatrix, read_cmbjl_matrix
from ...exchange.toast_matrix import ToastSource, read_toast_matrix
from ...filters.settings import Filters
from ...io.checkpoint import Checkpoint
from ...io.product import open_product, save_arrays
from ...observation.basis import Basis
from ...observation.coverage import Coverage
from ...observation.footprint import Tiling, find_footprints
from ...observation.observation import Observation
from ...observation.splits import Splits
from ...obsmat.build import build_matrices
from ...obsmat.coadd import coadd_matrices
from ...obsmat.coarse_sky import on_coarse_sky
from ...obsmat.matrix import ObservationMatrix
from ...obsmat.on_basis import matrix_on_basis, tiling_on_nodes
from ...obsmat.targets import NoiseTarget
from ...parallel.comm import on_root
from ...runner.stage import Given, Job, Reads, Stage, declaration_only
from ...scans.instrument import NoiseSpectrum
from ...settings import added, unkeyed
from .scans import FootprintStage


@dataclass(frozen=True, kw_only=True)
class ScanMatrixStage(Stage):
    """If `noise` gives a spectrum and a checkpoint, the same pass adds up N there, for its own stage to finish."""

    name = "obsmat"
    footprint: FootprintStage
    filters: Filters
    template: Given[Array | None]
    basis: Given[Basis] | None = added(None)
    coarse_nside: int | None = added(None)
    noise: Given[tuple[NoiseSpectrum, Checkpoint] | None] = unkeyed()

    def finished(self, matrix: ObservationMatrix) -> ObservationMatrix:
        return on_coarse_sky(matrix, self.coarse_nside) if self.coarse_nside else matrix

    @property
    def observation(self) -> Observation:
        return self.footprint.observation(self.filters, self.template.value)

    def make(self, job: Job) -> None:
        checkpoint = job.checkpoint()
        footprints, bases = [self.footprint.read(job)], [self.basis.value] if self.basis else []
        noise = self.noise.value
        beside = [NoiseTarget(footprints[0], bases[0] if bases else None, *noise, job.comm)] if noise else []
        (matrix,) = build_matrices(self.observation, footprints, job.comm, job.control, [checkpoint], bases, beside)
        while beside:
            beside.pop().save()
        self.finished(matrix).save(job.path, job.header)
        checkpoint.discard(job.comm)


@dataclass(frozen=True, kw_only=True)
class ReadyMatrixStage(Stage):
    """R from TOAST's or CMB.jl's files, or from saved matrices. `layout` follows from them."""

    name = "obsmat"
    toast_matrix: ToastSource | None
    coadd: tuple[Path, ...] | None
    cmbjl_matrix: CmbjlMatrix | None = added(None)
    basis: Given[Basis] | None = added(None)
    layout: Given[tuple[Coverage, Tiling]] = unkeyed()

    def make(self, job: Job) -> None:
        if self.toast_matrix:
            matrix = read_toast_matrix(self.toast_matrix, job.comm, self.layout.value)
        elif self.cmbjl_matrix:
            matrix = read_cmbjl_matrix(self.cmbjl_matrix, job.comm, self.layout.value)
        else:
            matrix = coadd_matrices(self.coadd or (), job.comm)
        if self.basis:
            tiling = tiling_on_nodes(matrix.coverage, matrix.tiling, self.basis.value.lattice)
            matrix = matrix_on_basis(matrix, self.basis.value, tiling)
        matrix.save(job.path, job.header)


@dataclass(frozen=True, kw_only=True)
class SplitsStage(Stage):
    """The matrices of jackknife splits, all in one pass over the scans."""

    name = "splits"
    whole: ScanMatrixStage = declaration_only()
    splits: Splits
    footprint: FootprintStage = unkeyed()

    def _files(self, job: Job) -> list[Path]:
        return [job.path.parent / "splits" / f"{name}.h5" for name in self.splits.names]

    def make(self, job: Job) -> None:
        observation, files = self.whole.observation, self._files(job)
        footprints = find_footprints(observation, job.comm, self.splits.halves(observation.survey), job.control)
        checkpoints = [job.checkpoint(f"_{file.stem}") for file in files]
        bases = [self.whole.basis.value.of_part(each.coverage) for each in footprints] if self.whole.basis else []
        matrices = build_matrices(observation, footprints, job.comm, job.control, checkpoints, bases)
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
    """R with its apodization. `coverage` and `basis` follow from the other fields."""

    obsmat: Stage
    apodization: tuple[Any, ...]
    smoothing_deg: float | None
    coverage: Given[Coverage] = unkeyed()
    basis: Given[Basis | None] = unkeyed()

    def read(self, job: Job) -> ObservationMatrix:
        matrix = ObservationMatrix.restored(job.product(self.obsmat), job.comm)
        return matrix if self.basis.value else replace(matrix, coverage=self.coverage.value)
