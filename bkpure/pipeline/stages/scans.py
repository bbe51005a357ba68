"""Stages that read the scans: the footprint, and the map of the timestreams."""

import logging
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...arrays import Array
from ...filters.settings import Filters
from ...grids.grid import Grid
from ...grids.lattice import CUBIC
from ...io.product import save_arrays
from ...observation.coverage import Block
from ...observation.footprint import Footprint, find_footprints
from ...observation.mapper import map_recorded
from ...observation.observation import Observation
from ...observation.row_choice import RowChoice
from ...parallel.resources import Cost, Machine
from ...runner.stage import Given, Job, Reads
from ...scans.survey import Survey
from ...settings import added, unkeyed
from .pass_costs import mapping_pass
from .sizes import PlannedStage, Sizes

log = logging.getLogger("bkpure")


def log_footprint(footprint: Footprint) -> None:
    counts = footprint.counts
    log.info(
        "footprint: %d samples on %d map pixels and %d sky pixels; R has %.3g entries",
        counts["samples"], len(footprint.coverage.pixels), len(footprint.tiling.sky), footprint.tiling.entries.sum(),
    )  # fmt: skip
    for name, count in counts.items():
        if count and name != "samples":
            log.info("footprint: %s: %d", name, count)


@dataclass(frozen=True, kw_only=True)
class FootprintStage(PlannedStage):
    """The weights and the pattern of R's entries. Of deprojection, it matters only whether there is any."""

    name = "footprint"
    scans: Given[Survey]
    map: Given[Grid]
    filters: Given[Filters]
    nside: int
    interpolation: Literal["nearest", "bilinear"]
    basis_deg: float | None = added(None)
    spline_degree: int = added(CUBIC)
    check_timestreams: bool = unkeyed()

    def observation(self, filters: Filters, template: Array | None, survey: Survey | None = None) -> Observation:
        return Observation(
            survey or self.scans.value,
            self.map.value,
            filters,
            self.nside,
            self.interpolation,
            template,
            RowChoice(self.basis_deg, self.spline_degree).lattice,
        )

    def blind_observation(self, survey: Survey | None = None) -> Observation:
        """With a blank template: the real one is read only once the footprint says where it is needed."""
        return self.observation(self.filters.value, np.zeros(1, complex), survey)

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        tiling = sizes.as_built.tiling
        bitsets = 2 * len(tiling) * min(1.5 * tiling.sky.nside**2, 4096 + len(tiling.sky))
        memory = sizes.scanset_bytes + min(32.0 * sizes.coverage.grid.size, 200 * sizes.map_bytes) + bitsets
        disk = 4.0 * tiling.shapes(Block.QU)[:, 1].sum()
        return Cost(np.full(machine.ranks, memory), disk, 0, 5e-8 * sizes.samples / machine.ranks)

    def make(self, job: Job) -> None:
        (footprint,) = find_footprints(
            self.blind_observation(), job.comm, control=job.control, data=self.check_timestreams
        )
        log_footprint(footprint)
        header, arrays = footprint.stored()
        save_arrays(job.path, self.name, job.comm, job.header | header, arrays)

    def read(self, job: Job) -> Footprint:
        product = job.product(self)
        return Footprint.restored(product.header, product.arrays)


@dataclass(frozen=True, kw_only=True)
class ScanPass(Reads):
    """What a map made from timestreams depends on, those aside. It uses the footprint's weights, not its sky pixels."""

    scans: Given[Survey]
    map: Given[Grid]
    filters: Filters
    template: Given[Array | None]
    footprint: FootprintStage = unkeyed()

    @property
    def observation(self) -> Observation:
        return self.footprint.observation(self.filters, self.template.value)


@dataclass(frozen=True, kw_only=True)
class MapStage(PlannedStage):
    name = "map"
    scans: ScanPass
    timestreams: Given[None]

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        return mapping_pass(sizes, machine, [1], 1)

    def make(self, job: Job) -> None:
        footprint = self.scans.footprint.read(job)
        checkpoint = job.checkpoint()
        maps = map_recorded(self.scans.observation, footprint, job.comm, job.control, checkpoint)
        header, arrays = footprint.coverage.stored()
        save_arrays(job.path, self.name, job.comm, job.header | header, arrays | {"tqu": maps[:, :, 0]})
        checkpoint.discard(job.comm)
