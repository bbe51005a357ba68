"""How the ranks share the covariance: who applies C on which rings, and in what order the strips take their turns."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..arrays import Array, ratio
from ..parallel.comm import balance

RING_SLOWNESS = 1.3
"""The time of an operation in applying C, whose GEMMs are small, over that in a product with a tile."""


def ring_costs(modes: Array, orders: Array, spans: Array) -> Array:
    """The cost of C on each ring, in the units in which a strip's product costs its rows times its coordinates.

    `modes` counts each ring's coordinates, and `spans` (n_strip, 2) holds each strip's first and last ring.
    """
    rings_in_strip = np.diff(spans).mean() + 1
    # For each order: K_m from a strip's rings, in two components and two channels; then the way back to coordinates.
    return RING_SLOWNESS * orders * (4 * rings_in_strip + modes)


def ring_owners(costs: Array, spans: Array, owners: Array, ranks: int) -> Array:
    """Each ring's rank: one stretch each, in the order in which their strips lie, so that little has to be sent."""
    counts = np.bincount(owners, minlength=ranks)
    middles = ratio(np.bincount(owners, spans.mean(axis=1), ranks), counts)
    middles[counts == 0] = np.inf
    return np.argsort(middles, kind="stable")[balance(costs, ranks)]


class Schedule:
    """The work of each rank. All ranks keep the same schedule.

    Parameters
    ----------
    sizes, widths : ndarray, shape (n_strip,)
        The rows of each strip, and the coordinates of the sky that they act on.
    spans : ndarray, shape (n_strip, 2)
        The first and the last ring of those coordinates.
    owners : ndarray, shape (n_strip,)
        The rank that holds each strip.
    on_ring : ndarray, shape (n_ring,)
        The `ring_costs`.
    """

    def __init__(self, sizes: Array, widths: Array, spans: Array, owners: Array, on_ring: Array, ranks: int) -> None:
        self.costs = sizes * widths
        self.widths = widths
        self.spans = spans
        self.owners = owners
        self.on_ring = on_ring
        self.ranks = ranks
        self.ring_owners = ring_owners(on_ring, spans, owners, ranks)

    def loads(self, strips: Sequence[int]) -> Array:
        """Each rank's cost for one row times C and these strips."""
        first, last = self.spans[strips].T
        starting = np.bincount(first, minlength=len(self.on_ring) + 1)
        ended = np.bincount(last + 1, minlength=len(self.on_ring) + 1)
        under_a_strip = np.cumsum(starting - ended)[:-1] > 0
        through_c = np.bincount(self.ring_owners, self.on_ring * under_a_strip, self.ranks)
        products = np.bincount(self.owners[strips], self.costs[strips], self.ranks)
        return products + through_c

    def turns(self, strips: Sequence[int]) -> Iterator[tuple[int, list[int]]]:
        """Yield each strip, with those whose turn has not ended. It then costs no more, so the busiest rank gives one.

        It gives the wider of its first and last, so that the rest are cheap and lie on few rings.
        """
        left = list(strips)
        while left:
            ranks = np.unique(self.owners[left])
            busiest = ranks[np.argmax(self.loads(left)[ranks])]
            own = [strip for strip in left if self.owners[strip] == busiest]
            strip = max(own[0], own[-1], key=lambda each: self.widths[each])
            yield strip, list(left)
            left.remove(strip)
