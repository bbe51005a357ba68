"""Models of each stage's memory, disk and work. They count the arrays that the code allocates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..covariance import rings, schedule
from ..observation.coverage import Coverage
from ..observation.footprint import Footprint, Tiling
from ..observation.observation import HELD_SAMPLES
from ..obsmat.reduction import OUTBOX_BYTES, STACKED_RANK
from ..parallel.progress import ROUND_SECONDS
from ..purification.band import band_width
from ..purification.slepc import uses_elpa
from ..purification.solve import CHECKED_MODES
from ..scans.survey import OPEN_SCANSETS, Survey
from ..sky.fine import FineGrid
from ..sky.harmonics import highest_order
from ..sky.longitudes import arc_sizes
from ..sky.rings import ORDERS_AT_ONCE
from ..spectra.exact import MODES_AT_ONCE, VECTORS_AT_ONCE
from ..spectra.monte_carlo import SKIES_AT_ONCE
from .config import Config

SAMPLE_BYTES = 140
"""Held for each sample of a track, and of an open scanset."""
ELPA_MATRICES = 9
"""Arrays of n x n, over all ranks, at the peak of SLEPc's ELPA solver."""
BANDWIDTH = 15e9
"""Bytes a second that one core streams from memory."""


@dataclass(frozen=True)
class Cost:
    """Bytes of `memory` on each rank and of `disk`; `flops` in BLAS and other `plain_seconds`, on the busiest rank."""

    memory: Array
    disk: float
    flops: float = 0.0
    plain_seconds: float = 0.0

    def seconds(self, rate: float) -> float:
        return self.flops / (0.75 * rate) + self.plain_seconds + self.disk / 1e9


@dataclass(frozen=True)
class Sizes:
    """What the costs depend on. `base` is a rank's memory before any stage; `scale` the survey over its part read."""

    config: Config
    coverage: Coverage
    tiling: Tiling
    footprint: Footprint | None
    survey: Survey | None
    base: float
    sky_lmax: int
    window_lmax: int
    bins: Array
    scale: float = 1.0

    @property
    def order(self) -> int:
        return self.coverage.n_observed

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
        return SAMPLE_BYTES * self.scanset_samples * min(OPEN_SCANSETS, len(self.survey.headers)) if self.survey else 0

    @property
    def pass_bytes(self) -> float:
        """Those, and the templates: their grid is denser than the skies', and they are copied once as they are made."""
        return self.scanset_bytes + 24 * self.fine_pixels * len(self.config.filters.filters.deproject)

    @property
    def modes(self) -> float:
        return float(
            (self.bins[-1] ** 2 - self.bins[0] ** 2) * self.coverage.grid.areas(self.coverage.pixels).sum() / 8
        )

    @property
    def purifier_bytes(self) -> float:
        """Of one of its two halves."""
        table = self.config.purifier
        return 8.0 * self.order**2 * (table.fraction if table.method == "eigen" else 0.5)

    def own_bytes(self, ranks: int) -> Array:
        return np.bincount(self.tiling.owners(ranks), 8.0 * self.tiling.entries, ranks)

    def band_limited(self, lmax: int) -> tuple[Array, dict[int, Array], bool]:
        """The coordinates on each ring, the entries of each block's tiles, and whether those are arc modes."""
        tiling, ring = self.tiling, self.tiling.sky.ring
        if (arcs := arc_sizes(tiling.sky, lmax, tiling.columns[2])) is None:
            return np.bincount(ring), {c: tiling.shapes(c).prod(axis=1) for c in (1, 2)}, False
        widths = {c: np.array([arcs[np.unique(ring[own])].sum() for own in tiling.columns[c]]) for c in (1, 2)}
        return arcs, {c: c * tiling.shapes(c)[:, 0] * widths[c] for c in (1, 2)}, True

    def transform_seconds(self, lmax: int) -> float:
        return 2e-10 * len(self.tiling.sky.theta) * lmax**2 + 3e-8 * self.tiling.sky.nphi.sum() + 2e-4


def _obsmat(sizes: Sizes, ranks: int) -> Cost:
    own, total, widest = sizes.own_bytes(ranks), 8.0 * sizes.tiling.entries.sum(), sizes.tiling.shapes(2)[:, 1].max()
    if not (sizes.footprint and sizes.survey):
        return Cost(own + min(total, 2e8), total, 0, total / 1e8)
    block, deproject = 8.0 * sizes.footprint.largest_block, bool(sizes.config.filters.filters.deproject)
    work = sizes.pass_bytes + SAMPLE_BYTES * min(sizes.survey.costs.max(), HELD_SAMPLES) + 2 * block
    # The fuller the T block, the more of a track's rows are other ranks'. A round's pieces exist in three copies.
    fill = sizes.tiling.shapes(1).prod(axis=1).sum() / (len(sizes.coverage.pixels) * len(sizes.tiling.sky))
    tracks = min(sizes.pair_scansets / ranks, ROUND_SECONDS / (1e-3 + 1.5e-7 * sizes.scanset_samples))
    unit = block * sizes.survey.costs.max() / sizes.scanset_samples
    work += 3 * (1 - 1 / ranks) * min(2 * OUTBOX_BYTES + unit, tracks * block * fill)
    work += deproject * 10 * STACKED_RANK * widest
    flops = sizes.pair_scansets * (100 * block + deproject * 0.1 * total)
    return Cost(own + work, total, min(flops, 4e4 * sizes.samples) / ranks, 1.5e-7 * sizes.samples / ranks)


def _covariance(sizes: Sizes, ranks: int) -> Cost:
    tiling, sky, n, lmax = sizes.tiling, sizes.tiling.sky, sizes.order, sizes.config.purifier.lmax
    tiles, heights, owners = tiling.columns[2], tiling.shapes(2)[:, 0], tiling.owners(ranks)
    (on_ring, blocks, arc), by_ring = sizes.band_limited(lmax), highest_order(lmax, sky.theta) + 1
    used, entries, orders, height = np.flatnonzero(blocks[2]), blocks[2], by_ring.max(), heights.max()
    spans = np.array([sky.ring[tiles[tile][[0, -1]]] for tile in used])
    ring_owners = schedule.ring_owners(schedule.ring_costs(on_ring, by_ring, spans), spans, owners[used], ranks)
    memory = np.bincount(owners, entries, ranks).astype(float)
    for rank in range(ranks):
        own = np.flatnonzero(ring_owners == rank)
        memory[rank] += 8 * by_ring[own].max(initial=0) * len(sky.theta) * len(own)
        if len(ends := np.concatenate([own, spans[owners[used] == rank].ravel()])):
            memory[rank] += 4 * height * on_ring[ends.min() : ends.max() + 1].sum()
    fourier = 4 * orders * height * (np.diff(spans).max() + 1 + 2 * rings.RINGS_AT_ONCE)
    memory += max(fourier + entries.max(), 4 * ORDERS_AT_ONCE * len(sky.theta) * lmax)
    loading = sizes.own_bytes(ranks) + 8 * entries.max()
    transforms = orders * (4 if arc else 8) * on_ring.sum() / ranks
    flops = n * (
        2.0 * entries.sum() / min(ranks, len(tiling)) + 2 * transforms + 4 * orders * np.mean(entries / heights)
    )
    return Cost(np.maximum(8.0 * memory, loading), 8.0 * n * n, flops)


def _purifier(sizes: Sizes, ranks: int, solver: str) -> Cost:
    n, stored = float(sizes.order), 2 * sizes.purifier_bytes
    even, count = np.full(ranks, stored / ranks), sizes.config.purifier.fraction * n
    panel, check = 8 * n * sizes.tiling.shapes(2)[:, 0].max(), 40 * n * CHECKED_MODES
    if sizes.config.purifier.method == "resolvent":
        return Cost(even + 4 * panel, stored, 2 * n**3 / 3 / ranks)
    if solver == "lapack":
        memory = even + check
        memory[0] = max(memory[0] + stored, 8 * n * n + 2 * min(4096 * n, 4 * n * n) + stored + panel)
        return Cost(
            memory, stored, (3 * n + 11 * count) * n * n / ranks, n * n * (5e-10 * band_width(sizes.order) + 1e-7)
        )
    options = sizes.config.purifier.petsc_options
    if ("eps_type" not in options or "elpa" in options) and uses_elpa(sizes.order, ranks):
        return Cost(even + 8 * ELPA_MATRICES * n * n / ranks + 3 * panel, stored, 12 * n**3 / ranks)
    basis = min(n, 2 * count)
    memory = even + 8 * (1.5 * n * n + n * basis) / ranks + 24 * basis**2 + 3 * panel + 4e7
    return Cost(
        memory, stored, 5.2 * n**3 / ranks + 4 * basis**3, 16 * basis * n * (n + 2 * basis) / (BANDWIDTH * ranks)
    )


def _ensemble(stage: str, sizes: Sizes, ranks: int) -> Cost:
    table = sizes.config.simulations
    counts = {"noise": [table.count], "map": [1], "leakage": [1] * 4}.get(stage, [table.count] * 2 + [table.lensed])
    width, map_bytes = sum(min(table.per_pass, count) for count in counts), 24.0 * len(sizes.coverage.pixels)
    each, disk, passes = min(table.per_pass, max(counts)), map_bytes * sum(counts), -(-max(counts) // table.per_pass)
    if stage == "matrix_simulations":
        held = sizes.own_bytes(ranks) + 48.0 * len(sizes.tiling.sky) * each + 2 * map_bytes * width
        flops = 2.0 * sizes.tiling.entries.sum() * sum(counts) / ranks
        return Cost(held, disk, flops, 2 * sum(counts) * sizes.transform_seconds(sizes.sky_lmax) / ranks)
    memory = sizes.pass_bytes + 3 * map_bytes * width + sizes.scanset_samples * (4 * SAMPLE_BYTES + 20 * each)
    drawn = {"simulations": width, "leakage": 1}.get(stage, 0)
    if drawn:
        temperatures = 1 if table.temperature or stage == "leakage" else width - each
        memory += sizes.fine_pixels * (8 * drawn + 4 * temperatures + 60)
    per_sample = 1.5e-7 * passes + sum(counts) * (2e-8 if stage == "noise" else 5e-9 if each > 8 else 5e-8)
    drawing = sum(counts) * 3e-7 * sizes.fine_pixels if stage == "simulations" else 0
    return Cost(np.full(ranks, memory), disk, 0, (per_sample * sizes.samples + drawing) / ranks)


def _windows(sizes: Sizes, ranks: int) -> Cost:
    table, sky, lmax = sizes.config.windows, sizes.tiling.sky, sizes.window_lmax
    purifier = (1 + sizes.config.spectra.purify_e) * sizes.purifier_bytes / ranks
    disk, purifying = 200.0 * lmax * len(sizes.bins), sizes.purifier_bytes / 8
    if table.method == "montecarlo":
        skies, each = lmax * table.realisations / ranks, 2.0 * sizes.tiling.entries.sum() + purifying
        memory = sizes.own_bytes(ranks) + 8.0 * SKIES_AT_ONCE * (8 * len(sky) + 6 * len(sizes.coverage.pixels))
        return Cost(memory + purifier, disk, 2 * skies * each, skies * sizes.transform_seconds(lmax))
    on_ring, blocks, _ = sizes.band_limited(lmax)
    entries, n_sky = blocks[1] + blocks[2], on_ring.sum()
    memory = purifier + np.bincount(sizes.tiling.owners(ranks), 8.0 * entries, ranks)
    each = 2.0 * entries.sum() + purifying
    orders, width = highest_order(lmax, sky.theta) + 1.0, min(MODES_AT_ONCE, sizes.modes / 2)
    pushed = sum({"scalar": 15, "tensor": 6}[name] for name in table.covariances)
    tables = np.sum(orders * (lmax - orders / 2))
    vectors = min(VECTORS_AT_ONCE, width / ranks) * (9 + pushed) * 2 * orders.max() * len(orders)
    memory += 8.0 * (3 * tables + (9 + pushed) * n_sky * width / ranks + vectors + 2.5 * n_sky * width)
    flops = (4.3 + pushed / 2.7) * each + (9 + pushed) * (4 * tables + 4 * orders.mean() * n_sky)
    return Cost(np.maximum(memory, sizes.own_bytes(ranks)), disk, 1.3 * sizes.modes * flops / ranks)


def stage_cost(stage: str, sizes: Sizes, ranks: int, solver: str) -> Cost:
    map_bytes, table = 24.0 * len(sizes.coverage.pixels), sizes.config.simulations
    batch = map_bytes * min(64, table.count)
    if stage == "footprint":
        memory = np.full(ranks, sizes.scanset_bytes + min(32.0 * sizes.coverage.grid.size, 200 * map_bytes))
        cost = Cost(memory, 4.0 * sizes.tiling.shapes(2)[:, 1].sum(), 0, 5e-8 * sizes.samples / ranks)
    elif stage in ("obsmat", "splits"):
        cost, copies = _obsmat(sizes, ranks), 1 if stage == "obsmat" else 2 * len(set(sizes.config.splits.by))
        memory = cost.memory + (copies - 1) * sizes.own_bytes(ranks)
        cost = Cost(memory, copies * cost.disk, copies * cost.flops, -(-copies // 2) * cost.plain_seconds)
    elif stage == "covariance":
        cost = _covariance(sizes, ranks)
    elif stage == "purifier":
        cost = _purifier(sizes, ranks, solver)
    elif stage == "windows":
        cost = _windows(sizes, ranks)
    elif stage == "spectra":
        held = (1 + sizes.config.spectra.purify_e) * sizes.purifier_bytes / ranks + 6 * batch
        flops = 3 * table.count * sizes.purifier_bytes / ranks
        cost = Cost(np.full(ranks, held), 1000.0 * table.count * len(sizes.bins), flops, 1)
    elif stage == "figures":
        memory = np.maximum(sizes.own_bytes(ranks), sizes.purifier_bytes / ranks) + 3 * batch
        cost = Cost(memory, 30 * map_bytes, 0, 1 + 8e-9 * sizes.tiling.entries.sum() / ranks)
    else:
        cost = _ensemble(stage, sizes, ranks)
    return Cost(cost.memory + sizes.base, cost.disk, cost.flops, cost.plain_seconds)
