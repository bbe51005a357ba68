"""The sizes from which each stage predicts its memory, disk and work. The models count the arrays that it allocates."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...filters.settings import Filters
from ...grids.grid import RaDecGrid
from ...observation.coverage import Block, Coverage
from ...observation.footprint import Footprint
from ...observation.rows import MapRows
from ...observation.tiling import Tiling
from ...parallel.resources import Cost, Machine
from ...purification.method import ProblemSize
from ...runner.stage import Stage
from ...scans.survey import Survey
from ...sky.fine import FineGrid
from ...sky.longitudes import arc_sizes
from ...spectra.reachable import basis_bytes

SAMPLE_BYTES = 140
"""Held for each sample of a track, and of an open scanset."""
SPLINE_BYTES = 1000.0
"""Held for each of the map's pixels by the splines there, with a few copies while they are made."""


@dataclass(frozen=True)
class Sizes:
    """What the costs depend on. `tiling` is that of the stored R, and `scale` the survey over its part read."""

    map_rows: MapRows
    tiling: Tiling
    footprint: Footprint | None
    survey: Survey | None
    filters: Filters
    sky_lmax: int
    bins: Array
    scale: float = 1.0

    @property
    def coverage(self) -> Coverage:
        return self.map_rows.coverage

    @property
    def rows(self) -> Coverage:
        return self.map_rows.row_coverage

    @property
    def order(self) -> int:
        return self.map_rows.order

    @property
    def rows_bytes(self) -> float:
        """What every stage holds to go between the map's pixels and R's rows."""
        return 0.0 if self.map_rows.orthonormal else SPLINE_BYTES * len(self.coverage.pixels)

    @property
    def as_built(self) -> "Sizes":
        """R is built for the footprint's sky, which may be finer than that which it takes in the end."""
        if self.footprint is None:
            return self
        tiling = self.footprint.tiling
        return replace(self, tiling=tiling if self.tiling.has_t else tiling.without_t())

    @property
    def samples(self) -> float:
        return self.scale * self.footprint.counts["samples"] if self.footprint else 0

    @property
    def pair_scansets(self) -> int:
        return round(self.scale * self.survey.n_pair_scansets) if self.survey else 0

    @cached_property
    def fine_pixels(self) -> float:
        return float(np.prod(FineGrid(self.footprint.region, self.sky_lmax).shape)) if self.footprint else 0

    @cached_property
    def scanset_samples(self) -> int:
        return max(header.n_samples for header in self.survey.headers) if self.survey else 0

    @property
    def scanset_bytes(self) -> float:
        """Of the scansets that a pass keeps open."""
        return SAMPLE_BYTES * self.scanset_samples * (self.survey.n_open + 1) if self.survey else 0

    @property
    def pass_bytes(self) -> float:
        """Those, and the templates: their grid is denser than the skies', and they are copied once as they are made."""
        return self.scanset_bytes + 24 * self.fine_pixels * len(self.filters.deproject)

    @property
    def map_bytes(self) -> float:
        """Of one compact map."""
        return 24.0 * len(self.coverage.pixels)

    @cached_property
    def area(self) -> float:
        """In steradians."""
        return float(self.coverage.grid.areas(self.coverage.pixels).sum())

    @property
    def n_band(self) -> int:
        return len(self.bins) - 1

    @property
    def is_flat(self) -> bool:
        return isinstance(self.coverage.grid, RaDecGrid)

    @property
    def amplitudes(self) -> float:
        """Of one field of one map."""
        on_whole_sky = float(self.bins[-1] ** 2 - self.bins[0] ** 2)
        grid = self.coverage.grid
        if isinstance(grid, RaDecGrid):
            return on_whole_sky * float(np.prod(grid.flat_steps)) * grid.size / (4 * np.pi)
        return on_whole_sky

    def probes(self, per_band: int | None) -> float:
        """Those over which windows are summed, in all bands together."""
        exact = float(self.bins[-1] ** 2 - self.bins[0] ** 2) * self.area / 8
        return exact if per_band is None else min(per_band * self.n_band, self.amplitudes)

    def probe_bytes(self, per_band: int | None) -> float:
        """Of the combinations of modes that exact sums run over. A flat sky needs none."""
        return 0.0 if self.is_flat or per_band else basis_bytes(self.bins, self.area)

    def problem(self, machine: Machine) -> ProblemSize:
        return ProblemSize(self.order, int(self.tiling.shapes(Block.QU)[:, 0].max()), machine)

    def triangle_bytes(self, machine: Machine) -> float:
        """A rank's share of one covariance."""
        return 4.4 * self.order**2 / machine.ranks

    @property
    def chain_seconds(self) -> float:
        """For one timestream of the whole survey through filters that have no fused kernel, or 0 if they all do."""
        if self.filters.low_rank:
            return 0.0
        length = round(self.thinned * self.scanset_samples)
        return self.pair_scansets * sum(step.seconds(length) for step in self.filters.steps)

    @property
    def thinned(self) -> float:
        """The cells of a thinned track, over its samples."""
        counts = self.footprint.counts if self.footprint else {}
        return min(1, counts["cells after thinning"] / counts["samples"]) if "cells after thinning" in counts else 1

    def own_bytes(self, machine: Machine) -> Array:
        """Each rank's share of R."""
        return np.bincount(self.tiling.owners(machine.ranks), 8.0 * self.tiling.entries, machine.ranks)

    def band_limited(self, lmax: int) -> tuple[Array, dict[Block, Array], bool]:
        """The coordinates on each ring, the entries of each block's tiles, and whether those are arc modes."""
        tiling = self.tiling
        ring = tiling.sky.ring
        arcs = arc_sizes(tiling.sky, lmax, tiling.columns[Block.QU])
        if arcs is None:
            return np.bincount(ring), {block: tiling.shapes(block).prod(axis=1) for block in tiling.blocks}, False
        entries = {}
        for block in tiling.blocks:
            widths = np.array([arcs[np.unique(ring[own])].sum() for own in tiling.columns[block]])
            entries[block] = block * tiling.shapes(block)[:, 0] * widths
        return arcs, entries, True

    def transform_seconds(self, lmax: int) -> float:
        return 2e-10 * len(self.tiling.sky.theta) * lmax**2 + 3e-8 * self.tiling.sky.nphi.sum() + 2e-4


class PlannedStage(Stage):
    """A stage of one run that says what it will cost, so that a run which cannot fit is refused before it starts."""

    @abstractmethod
    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        """Beyond `sizes.rows_bytes`."""
