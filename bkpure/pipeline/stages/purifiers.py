"""Stages from R to the purifier: the observed covariances of E and of B, and the purifier itself."""

import logging
from dataclasses import dataclass

import numpy as np

from ...covariance.blocks import StoredCovariance
from ...covariance.observed import write_covariances
from ...observation.basis import Basis
from ...observation.coverage import Coverage
from ...parallel.resources import Machine
from ...purification.method import MODES, Mode, ProblemSize, PurifierMethod
from ...purification.purifier import Purifier, red_spectra
from ...runner.stage import Given, Job, Stage
from ...settings import added, unkeyed
from ...sky.beams import Beam
from .matrices import ApodizedMatrix

log = logging.getLogger("bkpure")


@dataclass(frozen=True, kw_only=True)
class CovarianceStage(Stage):
    name = "covariance"
    matrix: ApodizedMatrix
    beam: Given[Beam]
    lmax: int

    def make(self, job: Job) -> None:
        e, b = red_spectra(self.beam.value(self.lmax))
        write_covariances(self.matrix.read(job), {"e": e, "b": b}, job.path, job.header, job.control)


@dataclass(frozen=True, kw_only=True)
class PurifierStage(Stage):
    """`lmax` is the covariance's. It is repeated for the eigenvectors only because their stored keys hold it."""

    name = "purifier"
    covariance: CovarianceStage
    method: PurifierMethod
    lmax: int | None = added(None)
    machine: Given[Machine] = unkeyed()

    @property
    def coverage(self) -> Coverage:
        return self.covariance.matrix.coverage.value

    @property
    def basis(self) -> Basis | None:
        return self.covariance.matrix.basis.value

    def make(self, job: Job) -> None:
        e, b = (StoredCovariance(job.product(self.covariance), name, job.comm) for name in "eb")
        method, words = self.method.settled(ProblemSize(e.order, int(np.diff(e.bounds).max()), self.machine.value))
        log.info("purifier: order %d, by %s", e.order, words)
        Purifier.of(method, self.basis or self.coverage, e, b, job.control).save(job.path, job.header)

    def read(self, job: Job, modes: tuple[Mode, ...] = MODES) -> Purifier:
        return Purifier.restored(job.product(self), job.comm, modes, self.basis)
