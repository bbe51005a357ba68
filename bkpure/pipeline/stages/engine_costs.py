"""The cost of the window engine, for any number of observers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...parallel.resources import Cost, Machine
from ...sky.harmonics import highest_order
from ...spectra.engine import probes_at_once
from ...spectra.sky_pass import VECTORS_AT_ONCE
from .sizes import Sizes
from .views import View


@dataclass(frozen=True)
class Work:
    """What the engine is asked for.

    Parameters
    ----------
    probes
        In each band; or None, for exact sums.
    windows
        Whether it sums the windows.
    pushes
        For each probe, the skies that go forward through the R of each observer.
    products
        For each probe, the products with a covariance on each observer's rows, of which it holds `covariances`.
    entries
        Those of the moments of one estimator, of which there are `estimators`.
    """

    probes: int | None
    windows: bool = False
    pushes: float = 0
    products: float = 0
    covariances: float = 0
    entries: int = 0
    estimators: int = 1


def engine_cost(views: Sequence[tuple[View, Sizes]], work: Work, machine: Machine) -> Cost:
    ranks = machine.ranks
    first, sizes = views[0]
    n_probe = sizes.probes(work.probes)
    width = min(probes_at_once(len(views)), n_probe)
    n_field = first.estimation.n_field + first.estimation.temperature / 2
    through_sky = work.windows or work.pushes

    moments = 8.0 * work.estimators * work.entries**2 * sizes.n_band**2
    gram = 8.0 * work.estimators * work.entries * sizes.amplitudes * width / ranks
    n_row = 2 * n_field * len(views)
    windows = 8.0 * work.windows * n_row**2 * sizes.n_band * first.lmax
    memory = np.full(ranks, 3 * (moments + windows) + 1.5 * gram + sizes.probe_bytes(work.probes))
    flops = 2.0 * work.estimators * work.entries**2 * sizes.amplitudes
    seconds = 0.0
    loading = np.zeros(ranks)
    for number, (view, own) in enumerate(views):
        estimating = view.estimation.cost(own, machine)
        memory += estimating.memory + work.covariances * own.triangle_bytes(machine) + bool(number) * own.rows_bytes
        memory += 8.0 * 2 * len(own.rows.pixels) * width * (n_field + 4)
        flops += (1 + work.pushes + work.products) * ranks * estimating.flops / 2 + 2.0 * work.products * own.order**2
        seconds += 3 * estimating.plain_seconds
        if not through_sky:
            continue
        on_ring, blocks, _ = own.band_limited(view.lmax)
        entries = np.sum(list(blocks.values()), axis=0)
        if len(views) > 1:
            # Only a single observer's R is rewritten in fewer coordinates.
            on_ring = np.bincount(own.tiling.sky.ring)
            entries = own.tiling.entries
        orders = highest_order(view.lmax, own.tiling.sky.theta) + 1.0
        tables = np.sum(orders * (view.lmax - orders / 2))
        planes = 2 * (n_field + work.pushes)
        fourier = max(1, VECTORS_AT_ONCE // len(views)) * planes * 2 * orders.max() * len(orders)
        memory += np.bincount(own.tiling.owners(ranks), 8.0 * entries, ranks)
        memory += 8.0 * (fourier + planes * on_ring.sum() * width / ranks)
        # The observers share one table of harmonics, and take turns with the room for R's products.
        memory += 8.0 * (3 * tables + 2.5 * on_ring.sum() * width) / len(views)
        flops += planes * (entries.sum() + 4 * tables + 4 * orders.mean() * on_ring.sum())
        loading = np.maximum(loading, own.own_bytes(machine) + 8 * entries.max() + estimating.memory)
    return Cost(np.maximum(memory, loading), moments + windows, 1.3 * n_probe * flops / ranks, n_probe * seconds)
