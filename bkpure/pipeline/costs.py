"""Models of each stage's memory, disk and work. They count the arrays that the code allocates."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..covariance import rings, schedule
from ..estimators.estimator import MAPS_AT_ONCE, PIXELS_AT_ONCE
from ..estimators.optimal import ROWS_PER_PANEL
from ..grids.grid import RaDecGrid
from ..observation.coverage import Coverage
from ..observation.footprint import Footprint, Tiling
from ..observation.observation import HELD_SAMPLES
from ..obsmat.chain_block import ENTRIES_AT_ONCE
from ..obsmat.reduction import OUTBOX_BYTES, STACKED_RANK
from ..parallel.progress import ROUND_SECONDS
from ..parallel.resources import Cost, Machine
from ..purification.method import ProblemSize
from ..scans.survey import Survey
from ..simulations.noise import flips_per_sky
from ..sky.fine import FineGrid
from ..sky.harmonics import highest_order
from ..sky.longitudes import arc_sizes
from ..sky.realise import LENSING_LMAX, LENSING_MARGIN
from ..sky.rings import ORDERS_AT_ONCE
from ..spectra.bases import basis_bytes
from ..spectra.exact import MODES_AT_ONCE, VECTORS_AT_ONCE
from ..spectra.monte_carlo import SKIES_AT_ONCE
from .config import Config
from .stages.ensembles import maps_at_once
from .stages.simulations import FLIPPED_B_SKIES

SAMPLE_BYTES = 140
"""Held for each sample of a track, and of an open scanset."""


@dataclass(frozen=True)
class Sizes:
    """What the costs depend on. `rows` is the coverage of R's rows, and `scale` the survey over its part read."""

    config: Config
    coverage: Coverage
    rows: Coverage
    tiling: Tiling
    footprint: Footprint | None
    survey: Survey | None
    sky_lmax: int
    window_lmax: int
    bins: Array
    scale: float = 1.0

    @property
    def order(self) -> int:
        return self.rows.n_observed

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
        return self.scanset_bytes + 24 * self.fine_pixels * len(self.config.filters.filters.deproject)

    @cached_property
    def area(self) -> float:
        """In steradians."""
        return float(self.coverage.grid.areas(self.coverage.pixels).sum())

    @property
    def modes(self) -> float:
        return float(self.bins[-1] ** 2 - self.bins[0] ** 2) * self.area / 8

    @property
    def mode_bytes(self) -> float:
        """Of the combinations of modes that exact windows and errors are summed over. A flat sky needs none."""
        return 0.0 if isinstance(self.coverage.grid, RaDecGrid) else basis_bytes(self.bins, self.area)

    @property
    def flipped_versions(self) -> int:
        """The maps of each simulation that goes through the sign flips."""
        return 1 + flips_per_sky(len(self.survey.headers), self.config.simulations.count)[0] if self.survey else 0

    @property
    def batch_bytes(self) -> float:
        """Of the stored maps that are read at one time. The versions of one simulation are never parted."""
        n_pixel = len(self.coverage.pixels)
        return 24.0 * n_pixel * max(maps_at_once(n_pixel), self.flipped_versions * self.flips)

    @property
    def flips(self) -> bool:
        """Whether the noise may come from sign flips."""
        return self.config.noise.kind in ("auto", "signflip") and self.survey is not None and self.survey.has_data

    def problem(self, machine: Machine) -> ProblemSize:
        return ProblemSize(self.order, int(self.tiling.shapes(2)[:, 0].max()), machine)

    def purifier_bytes(self, machine: Machine) -> float:
        """Of one of its two halves."""
        return self.config.purifier.method.cost(self.problem(machine)).disk / 2

    def estimators(self, machine: Machine) -> Cost:
        """The memory of all the estimators, and their work for one map."""
        table, ranks, half = self.config.spectra, machine.ranks, self.purifier_bytes(machine)
        costs = [estimator.cost(len(self.coverage.pixels), ranks) for estimator in table.estimators]
        grid = self.coverage.grid.size
        transforms = (
            24.0 * grid * min(MAPS_AT_ONCE, 1 + PIXELS_AT_ONCE // grid)
            if isinstance(self.coverage.grid, RaDecGrid)
            else 0
        )
        own = (2 if table.purify_e or costs else 1) * half / ranks + transforms
        if table.optimal:
            costs.append(Cost(np.full(ranks, 8.0 * self.order**2 / ranks), 0, 2.0 * self.order**2 / ranks))
        memory = np.full(ranks, own) + sum(cost.memory for cost in costs)
        flops = half / 2 / ranks + sum(cost.flops for cost in costs)
        return Cost(memory, 0, flops, sum(cost.plain_seconds for cost in costs))

    def cross_bytes(self, machine: Machine, n_part: int) -> Array:
        """What the cross-spectra of so many bundles and channels hold for this one."""
        sky, lmax, count = self.tiling.sky, self.window_lmax, self.config.simulations.count
        orders = highest_order(lmax, sky.theta) + 1.0
        tables = 3 * np.sum(orders * (lmax - orders / 2)) / n_part
        vectors = (
            8 * len(sky) * MODES_AT_ONCE / machine.ranks
            + 40 * self.modes * count
            + 1000 * len(self.coverage.pixels) / 8
        )
        held = self.estimators(machine).memory + self.own_bytes(machine.ranks)
        return held + 8 * (tables + vectors) + self.mode_bytes

    @property
    def chain_seconds(self) -> float:
        """For one timestream of the whole survey through filters that have no fused kernel, or 0 if they all do."""
        filters = self.config.filters.filters
        if filters.low_rank:
            return 0.0
        return self.pair_scansets * sum(
            step.seconds(round(self.thinned * self.scanset_samples)) for step in filters.steps
        )

    @property
    def thinned(self) -> float:
        """The cells of a thinned track, over its samples."""
        counts = self.footprint.counts if self.footprint else {}
        return min(1, counts["cells after thinning"] / counts["samples"]) if "cells after thinning" in counts else 1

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
        return Cost(own + min(10 * total, 4e8), total, 0, total / 1e8)
    block, deproject = 8.0 * sizes.footprint.largest_block, bool(sizes.config.filters.filters.deproject)
    block *= min(1, 4 * len(sizes.rows.pixels) / len(sizes.coverage.pixels)) if sizes.chain_seconds else 1
    work = sizes.pass_bytes + SAMPLE_BYTES * min(sizes.survey.costs.max(), HELD_SAMPLES) + 2 * block
    # The fuller the T block, the more of a track's rows are other ranks'. A round's pieces exist in three copies.
    fill = sizes.tiling.shapes(1).prod(axis=1).sum() / (len(sizes.rows.pixels) * len(sizes.tiling.sky))
    tracks = min(sizes.pair_scansets / ranks, ROUND_SECONDS / (1e-3 + 1.5e-7 * sizes.scanset_samples))
    unit = block * sizes.survey.costs.max() / sizes.scanset_samples
    work += 3 * (1 - 1 / ranks) * min(2 * OUTBOX_BYTES + unit, tracks * block * fill)
    work += deproject * 10 * STACKED_RANK * widest
    flops = sizes.pair_scansets * (100 * block + deproject * 0.1 * total)
    seconds = 1.5e-7 * sizes.samples
    if sizes.chain_seconds:
        rows = np.sqrt(sizes.footprint.largest_block * len(sizes.rows.pixels) / len(sizes.coverage.pixels)) / 2
        work += 32 * ENTRIES_AT_ONCE + sizes.scanset_samples * (3 * SAMPLE_BYTES + 1000 * min(1, 4 * sizes.thinned))
        # A pixel's T, Q and U share one pass through the filters. A spline's need one each.
        passes = 3 if sizes.config.purifier.basis_deg else 1
        seconds += passes * rows * (sizes.chain_seconds + 5e-9 * sizes.samples * sizes.thinned)
        flops = 0
    if sizes.config.filters.filters.couples_detectors:
        work += 48.0 * (len(sizes.coverage.pixels) + len(sizes.tiling.sky)) * sizes.thinned * sizes.scanset_samples
        seconds *= 6
    return Cost(own + work, total, min(flops, 4e4 * sizes.samples) / ranks, seconds / ranks)


def _covariance(sizes: Sizes, ranks: int) -> Cost:
    tiling, sky, n, lmax = sizes.tiling, sizes.tiling.sky, sizes.order, sizes.config.purifier.lmax
    lmax = min(lmax, 3 * sky.nside) if sizes.config.purifier.basis_deg else lmax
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


def _ensemble(stage: str, sizes: Sizes, ranks: int) -> Cost:
    table = sizes.config.simulations
    counts = {
        "noise": [table.count],
        "map": [1],
        "leakage": [1] * (2 + len(sizes.config.filters.filters.steps)),
        "flip_simulations": [table.count, table.count, min(table.count, FLIPPED_B_SKIES)],
        "lensing_simulations": [table.count] * (2 if table.temperature else 1),
    }.get(stage, [table.count] * 2 + [table.lensed])
    width = sum(min(table.per_pass, count) for count in counts)
    map_bytes = 24.0 * len(sizes.coverage.pixels) * (sizes.flipped_versions if stage == "flip_simulations" else 1)
    each, disk, passes = min(table.per_pass, max(counts)), map_bytes * sum(counts), -(-max(counts) // table.per_pass)
    lenses = table.lensed and stage in ("simulations", "matrix_simulations")
    lensing = 230.0 * max(sizes.sky_lmax + LENSING_MARGIN, LENSING_LMAX) ** 2 if lenses else 0
    if stage in ("matrix_simulations", "lensing_simulations"):
        held = lensing + sizes.own_bytes(ranks) + 64.0 * len(sizes.tiling.sky) * each + 2 * map_bytes * width
        flops = 2.0 * sizes.tiling.entries.sum() * sum(counts) / ranks
        return Cost(held, disk, flops, 2 * sum(counts) * sizes.transform_seconds(sizes.sky_lmax) / ranks)
    memory = lensing + sizes.pass_bytes + 4 * map_bytes * width + sizes.scanset_samples * (4 * SAMPLE_BYTES + 20 * each)
    drawn = {"simulations": width, "flip_simulations": width - each, "leakage": 1}.get(stage, 0)
    if drawn:
        temperatures = 1 if stage == "leakage" or (table.temperature and stage == "simulations") else width - each
        memory += sizes.fine_pixels * (8 * drawn + 4 * temperatures + 60)
    if sizes.chain_seconds:
        memory += sizes.scanset_samples * (2 * SAMPLE_BYTES + 40 * each * min(1, 4 * sizes.thinned))
    per_sample = 1.5e-7 * passes + min(1, 4 * sizes.thinned) * sum(counts) * (
        2e-8 if stage == "noise" else 5e-9 if each > 8 else 5e-8
    )
    drawing = sum(counts) * 3e-7 * sizes.fine_pixels if drawn > 1 else 0
    seconds = per_sample * sizes.samples + drawing + 2 * sum(counts) * sizes.chain_seconds
    return Cost(np.full(ranks, memory), disk, 0, seconds / ranks)


def _windows(sizes: Sizes, machine: Machine) -> Cost:
    ranks, measuring = machine.ranks, sizes.estimators(machine)
    table, sky, lmax = sizes.config.windows, sizes.tiling.sky, sizes.window_lmax
    purifier, purifying = measuring.memory, ranks * measuring.flops / 4
    disk = 200.0 * lmax * len(sizes.bins)
    others = len(sizes.config.spectra.estimators) + sizes.config.spectra.optimal / 2
    if table.method == "montecarlo":
        skies, each = lmax * table.realisations / ranks, 2.0 * sizes.tiling.entries.sum() + purifying
        memory = sizes.own_bytes(ranks) + 8.0 * SKIES_AT_ONCE * (8 * len(sky) + 6 * len(sizes.coverage.pixels))
        return Cost(memory + purifier, disk, 2 * skies * each, skies * sizes.transform_seconds(lmax))
    on_ring, blocks, _ = sizes.band_limited(lmax)
    entries, n_sky = blocks[1] + blocks[2], on_ring.sum()
    memory = purifier + np.bincount(sizes.tiling.owners(ranks), 8.0 * entries, ranks).astype(float)
    each = 2.0 * entries.sum() + purifying
    orders, width = highest_order(lmax, sky.theta) + 1.0, min(MODES_AT_ONCE, sizes.modes / 2)
    pushed = 4 * others + sum({"scalar": 15 + 6 * others, "tensor": 6 + 2 * others}[name] for name in table.covariances)
    observed = Cost(np.zeros(ranks))
    if sizes.config.purifier.basis_deg and table.covariances:
        one, size = _covariance(sizes, ranks), sum({"scalar": 2.25, "tensor": 1}[name] for name in table.covariances)
        held = 4.4 * size * sizes.order**2 / ranks
        observed = Cost(one.memory * min(size, 1.5) + held, 0, size * one.flops / 2 + pushed * sizes.modes * held / 4)
        memory, pushed = memory + held, 4 * others
    tables = np.sum(orders * (lmax - orders / 2))
    vectors = min(VECTORS_AT_ONCE, width / ranks) * (9 + pushed) * 2 * orders.max() * len(orders)
    memory += sizes.mode_bytes
    memory += 8.0 * (3 * tables + (9 + pushed) * n_sky * width / ranks + vectors + 2.5 * n_sky * width)
    flops = (4.3 + pushed / 2.7) * each + (9 + pushed) * (4 * tables + 4 * orders.mean() * n_sky)
    seconds = 3 * sizes.modes * measuring.plain_seconds
    memory = np.max([memory, sizes.own_bytes(ranks) + 8 * entries.max(), observed.memory + purifier], axis=0)
    return Cost(memory, disk, 1.3 * sizes.modes * flops / ranks + observed.flops, seconds)


def _spectra(sizes: Sizes, machine: Machine) -> Cost:
    """The amplitudes of every map are held: a few sets of simulations, and several versions of those with flips."""
    table, measuring = sizes.config.simulations, sizes.estimators(machine)
    maps = (
        table.count * (10 + 2 * len(sizes.config.spectra.maps) + 4 * sizes.flipped_versions * sizes.flips)
        + 3 * table.lensed
    )
    fields = 6 + 2 * len(sizes.config.spectra.estimators) + sizes.config.spectra.optimal
    held = 8.0 * fields * 2 * sizes.modes * maps + 6 * sizes.batch_bytes
    disk = 1000.0 * table.count * len(sizes.bins) * (2 + (1 + len(sizes.config.spectra.maps)) ** 2 / 4)
    return Cost(measuring.memory + held, disk, maps * measuring.flops / 2, 1 + maps * measuring.plain_seconds / 2)


def _for_optimal(stage: str, sizes: Sizes, machine: Machine) -> Cost:
    ranks, n = machine.ranks, float(sizes.order)
    triangle, panels = 4.4 * n * n / ranks, 5 * 8 * ROWS_PER_PANEL * n
    if stage == "noise_covariance":
        sums = _obsmat(sizes, ranks) if sizes.footprint else Cost(sizes.own_bytes(ranks))
        memory = sums.memory - sizes.own_bytes(ranks) + 1.5 * triangle
        return Cost(memory, 4 * n * n, sums.flops / 2, sums.plain_seconds)
    if stage == "sky_covariance":
        two = _covariance(sizes, ranks)
        return Cost(two.memory + np.maximum(two.memory - sizes.own_bytes(ranks), 0), 2 * two.disk, 2 * two.flops)
    measuring = sizes.estimators(machine)
    if stage == "optimal":
        memory = np.maximum(sizes.own_bytes(ranks) + 2 * triangle, 5 * triangle) + panels
        return Cost(memory, 8 * n * n, 3.5 * n**3 / ranks, 3e-8 * sizes.tiling.entries.sum() / ranks)
    flops = sizes.modes * (10 * n * n / ranks + 3 * measuring.flops)
    memory = measuring.memory + triangle + 3 * panels + sizes.mode_bytes
    return Cost(memory, 1e5, flops, 5 * sizes.modes * measuring.plain_seconds)


def _null_tests(sizes: Sizes, machine: Machine) -> Cost:
    """As the simulations of sky and noise, for each half of each split."""
    halves, one = len(sizes.config.splits.names), _ensemble("simulations", sizes, machine.ranks)
    width = min(sizes.config.simulations.per_pass, sizes.config.simulations.count)
    maps = 4 * 24.0 * len(sizes.coverage.pixels) * 2 * width * (halves - 1)
    return Cost(one.memory + maps + sizes.estimators(machine).memory, 1e5, 0, 0.75 * halves * one.plain_seconds)


def stage_cost(stage: str, sizes: Sizes, machine: Machine) -> Cost:
    cost = _own_cost(stage, sizes, machine)
    if not sizes.config.purifier.basis_deg:
        return cost
    # The splines at the pixels, with a few copies while they are made; and the covariances of the coordinates.
    memory = cost.memory + 1000.0 * len(sizes.coverage.pixels)
    return replace(cost, memory=memory + (stage == "purifier") * 10.0 * sizes.order**2 / machine.ranks)


def _own_cost(stage: str, sizes: Sizes, machine: Machine) -> Cost:
    ranks, map_bytes = machine.ranks, 24.0 * len(sizes.coverage.pixels)
    if stage in ("footprint", "obsmat", "splits", "noise_covariance") and sizes.footprint:
        # R is built for the footprint's sky, which may be finer than that which it takes in the end.
        sizes = replace(sizes, tiling=sizes.footprint.tiling)
    if stage == "footprint":
        bitsets = 2 * len(sizes.tiling) * min(1.5 * sizes.tiling.sky.nside**2, 4096 + len(sizes.tiling.sky))
        memory = sizes.scanset_bytes + min(32.0 * sizes.coverage.grid.size, 200 * map_bytes) + bitsets
        return Cost(np.full(ranks, memory), 4.0 * sizes.tiling.shapes(2)[:, 1].sum(), 0, 5e-8 * sizes.samples / ranks)
    if stage in ("obsmat", "splits"):
        cost, copies = _obsmat(sizes, ranks), 1 if stage == "obsmat" else len(sizes.config.splits.names)
        held = cost.memory + (copies - 1) * sizes.own_bytes(ranks)
        held = held + (stage == "obsmat" and sizes.config.spectra.optimal) * 4.4 * sizes.order**2 / ranks
        return Cost(held, copies * cost.disk, copies * cost.flops, -(-copies // 2) * cost.plain_seconds)
    if stage in ("noise_covariance", "sky_covariance", "optimal", "errors"):
        return _for_optimal(stage, sizes, machine)
    if stage == "null_tests":
        return _null_tests(sizes, machine)
    if stage == "covariance":
        return _covariance(sizes, ranks)
    if stage == "purifier":
        return sizes.config.purifier.method.cost(sizes.problem(machine))
    if stage == "windows":
        return _windows(sizes, machine)
    if stage == "spectra":
        return _spectra(sizes, machine)
    if stage == "figures":
        held = np.maximum(sizes.own_bytes(ranks), sizes.purifier_bytes(machine) / ranks)
        held = held + 3 * sizes.batch_bytes + 40 * map_bytes
        return Cost(held, 30 * map_bytes, 0, 1 + 8e-9 * sizes.tiling.entries.sum() / ranks)
    return _ensemble(stage, sizes, ranks)
