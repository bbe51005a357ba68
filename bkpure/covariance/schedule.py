"""How the ranks share the covariance: who applies C on which rings, and in what order the bands take their turns."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..arrays import Array, ratio
from ..parallel.comm import balance

RING_SLOWNESS = 1.3
"""The time of an operation in applying C, whose GEMMs are small, over that in a product with a tile."""


def ring_costs(modes: Array, orders: Array, spans: Array) -> Array:
    """The cost of C on each ring, in the units in which a band's product costs its rows times its coordinates.

    `modes` counts each ring's coordinates, and `spans` (n_band, 2) holds each band's first and last ring.
    """
    return RING_SLOWNESS * orders * (modes + 4 * (np.diff(spans).mean() + 1))


def ring_owners(costs: Array, spans: Array, owners: Array, ranks: int) -> Array:
    """Each ring's rank: one stretch each, in the order in which their bands lie, so that little has to be sent."""
    counts = np.bincount(owners, None, ranks)
    middles = np.where(counts, ratio(np.bincount(owners, spans.mean(axis=1), ranks), counts), np.inf)
    return np.argsort(middles, kind="stable")[balance(costs, ranks)]


class Schedule:
    """From each band's rows, coordinates, end rings and rank, and each ring's cost. All ranks keep the same one."""

    def __init__(self, sizes: Array, widths: Array, spans: Array, owners: Array, on_ring: Array, ranks: int) -> None:
        self.costs, self.widths, self.spans = sizes * widths, widths, spans
        self.owners, self.on_ring, self.ranks = owners, on_ring, ranks
        self.ring_owners = ring_owners(on_ring, spans, owners, ranks)

    def loads(self, bands: Sequence[int]) -> Array:
        """Each rank's cost for one row times C and these bands."""
        (first, last), count = self.spans[bands].T, len(self.on_ring) + 1
        used = np.cumsum(np.bincount(first, None, count) - np.bincount(last + 1, None, count))[:-1] > 0
        products = np.bincount(self.owners[bands], self.costs[bands], self.ranks)
        return products + np.bincount(self.ring_owners, self.on_ring * used, self.ranks)

    def turns(self, bands: Sequence[int]) -> Iterator[tuple[int, list[int]]]:
        """Yield each band, with those whose turn has not ended. It then costs no more, so the busiest rank gives one.

        It gives the wider of its first and last, so that the rest are cheap and lie on few rings.
        """
        left = list(bands)
        while left:
            ranks = np.unique(self.owners[left])
            rank = ranks[np.argmax(self.loads(left)[ranks])]
            own = [band for band in left if self.owners[band] == rank]
            band = max(own[0], own[-1], key=self.widths.__getitem__)
            yield band, list(left)
            left.remove(band)
