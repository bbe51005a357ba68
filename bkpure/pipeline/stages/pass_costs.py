"""The costs of the kinds of work that several stages do: a pass that builds R, one that maps, and R C R^T."""

from collections.abc import Sequence

import numpy as np

from ...covariance import rings, schedule
from ...observation.coverage import Block
from ...observation.observation import HELD_SAMPLES
from ...obsmat.chain_block import ENTRIES_AT_ONCE
from ...obsmat.merging import LARGEST_GROWTH, MOST_SUMS, WAITING_BYTES
from ...obsmat.reduction import OUTBOX_BYTES, STACKED_RANK
from ...parallel.progress import ROUND_SECONDS
from ...parallel.resources import Cost, Machine
from ...sky.harmonics import highest_order
from ...sky.rings import ORDERS_AT_ONCE
from .sizes import SAMPLE_BYTES, Sizes

TEMPLATE_AMOUNTS = 200


def matrix_pass(sizes: Sizes, machine: Machine) -> Cost:
    """Building R from the scans."""
    sizes = sizes.as_built
    assert sizes.footprint and sizes.survey
    ranks = machine.ranks
    total = 8.0 * sizes.tiling.entries.sum()
    shapes = sizes.tiling.shapes(Block.QU)
    rows_per_pixel = len(sizes.rows.pixels) / len(sizes.coverage.pixels)
    block = 8.0 * sizes.footprint.largest_block
    if sizes.chain_seconds:
        block *= min(1, 4 * rows_per_pixel)
    work = sizes.pass_bytes + SAMPLE_BYTES * min(sizes.survey.costs.max(), HELD_SAMPLES) + 2 * block

    # The fuller R is, the more of a track's rows are other ranks'. A round's pieces exist in three copies.
    fill = shapes.prod(axis=1).sum() / (4 * len(sizes.rows.pixels) * len(sizes.tiling.sky))
    tracks = min(sizes.pair_scansets / ranks, ROUND_SECONDS / (1e-3 + 1.5e-7 * sizes.scanset_samples))
    unit = block * sizes.survey.costs.max() / sizes.scanset_samples
    work += 3 * (1 - 1 / ranks) * min(2 * OUTBOX_BYTES + unit, tracks * block * fill)
    if not sizes.map_rows.orthonormal and (sizes.filters.deproject or not sizes.chain_seconds):
        work += min(WAITING_BYTES, MOST_SUMS * LARGEST_GROWTH * block)
    flops = sizes.pair_scansets * 100 * block
    if sizes.filters.deproject:
        work += 10 * STACKED_RANK * shapes[:, 1].max()
        flops += sizes.pair_scansets * 0.1 * total

    seconds = 1.5e-7 * sizes.samples
    if sizes.chain_seconds:
        rows_of_track = np.sqrt(sizes.footprint.largest_block * rows_per_pixel) / 2
        work += 32 * ENTRIES_AT_ONCE + sizes.scanset_samples * (3 * SAMPLE_BYTES + 1000 * min(1, 4 * sizes.thinned))
        # A pixel's T, Q and U share one pass through the filters. A spline's need one each.
        passes = 1 if sizes.map_rows.orthonormal else 2 + sizes.tiling.has_t
        seconds += passes * rows_of_track * (sizes.chain_seconds + 5e-9 * sizes.samples * sizes.thinned)
        flops = 0
    if sizes.filters.couples_detectors:
        # A common mode has an amount for each cell in time, and a shared template one for each bin of azimuth.
        common_mode = any(step.kind == "common-mode" for step in sizes.filters.steps)
        amounts = sizes.thinned * sizes.scanset_samples if common_mode else TEMPLATE_AMOUNTS
        work += 48.0 * (len(sizes.coverage.pixels) + len(sizes.tiling.sky)) * amounts
        seconds *= 6 if common_mode else 2
    return Cost(sizes.own_bytes(machine) + work, total, min(flops, 4e4 * sizes.samples) / ranks, seconds / ranks)


def mapping_pass(
    sizes: Sizes, machine: Machine, counts: Sequence[int], per_pass: int, sky_planes: int = 0, versions: int = 1
) -> Cost:
    """Mapping sets of so many timestreams, `per_pass` of each at a time and each in so many `versions`.

    If they are skies, each is held on a fine grid in so many `sky_planes`: Q and U, or T too.
    """
    width = sum(min(per_pass, count) for count in counts)
    widest = min(per_pass, max(counts))
    passes = -(-max(counts) // per_pass)
    map_bytes = sizes.map_bytes * versions
    thinned = min(1, 4 * sizes.thinned)
    memory = sizes.pass_bytes + 4 * map_bytes * width + sizes.scanset_samples * (4 * SAMPLE_BYTES + 20 * widest)
    if sizes.chain_seconds:
        memory += sizes.scanset_samples * (2 * SAMPLE_BYTES + 40 * widest * thinned)
    per_sample = 2e-8
    drawing = 0.0
    if sky_planes:
        memory += sizes.fine_pixels * (4 * sky_planes * width + 60)
        per_sample = 5e-9 if widest > 8 else 5e-8
        drawing = 3e-7 * sizes.fine_pixels
    each = thinned * per_sample * sizes.samples + drawing + 2 * sizes.chain_seconds
    seconds = 1.5e-7 * passes * sizes.samples + sum(counts) * each
    return Cost(np.full(machine.ranks, memory), map_bytes * sum(counts), 0, seconds / machine.ranks)


def covariance_pair(sizes: Sizes, machine: Machine, lmax: int) -> Cost:
    """Streaming R C R^T of two spectra to the disk."""
    ranks = machine.ranks
    tiling = sizes.tiling
    sky = tiling.sky
    owners = tiling.owners(ranks)
    heights = tiling.shapes(Block.QU)[:, 0]
    on_ring, blocks, in_arcs = sizes.band_limited(lmax)
    entries = blocks[Block.QU]
    orders_by_ring = highest_order(lmax, sky.theta) + 1
    orders = orders_by_ring.max()

    used = np.flatnonzero(entries)
    spans = np.array([sky.ring[tiling.columns[Block.QU][tile][[0, -1]]] for tile in used])
    ring_owners = schedule.ring_owners(schedule.ring_costs(on_ring, orders_by_ring, spans), spans, owners[used], ranks)
    numbers = np.bincount(owners, entries, ranks).astype(float)
    for rank in range(ranks):
        own = np.flatnonzero(ring_owners == rank)
        numbers[rank] += 8 * orders_by_ring[own].max(initial=0) * len(sky.theta) * len(own)
        ends = np.concatenate([own, spans[owners[used] == rank].ravel()])
        if len(ends):
            numbers[rank] += 4 * heights.max() * on_ring[ends.min() : ends.max() + 1].sum()
    fourier = 4 * orders * heights.max() * (np.diff(spans).max() + 1 + 2 * rings.RINGS_AT_ONCE)
    numbers += max(fourier + entries.max(), 4 * ORDERS_AT_ONCE * len(sky.theta) * lmax)
    loading = sizes.own_bytes(machine) + 8 * entries.max()

    transforms = orders * (4 if in_arcs else 8) * on_ring.sum() / ranks
    per_row = 2.0 * entries.sum() / min(ranks, len(tiling)) + 2 * transforms + 4 * orders * np.mean(entries / heights)
    return Cost(np.maximum(8.0 * numbers, loading), 8.0 * sizes.order**2, sizes.order * per_row)
