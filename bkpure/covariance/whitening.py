"""The covariance of a map's coordinates in the smooth basis, from that of its overlaps: L^-1 C L^-T."""

import numpy as np

from ..arrays import Array
from ..observation.basis import BandedFactor
from ..parallel.comm import together
from ..parallel.exchange import exchange
from .blocks import Covariance


def _solved(factor: BandedFactor, columns: Array) -> Array:
    """L^-1 times (order, k), where the rows are Q and U of each node in turn."""
    return factor.solve(columns.reshape(factor.order, -1)).reshape(columns.shape)


def whitened(covariance: Covariance, factor: BandedFactor) -> Covariance:
    """Collective. It is held in the ranks' memory, and takes three times that on the way."""
    comm, count = covariance.comm, covariance.count
    owners = np.arange(count) % comm.size
    halves = {i: _solved(factor, panel.T) for i, panel in covariance.panels(owners, lower=False)}
    blocks: dict[tuple[int, int], Array] = {}
    for first in range(0, count, comm.size):
        turn = range(first, min(first + comm.size, count))
        outgoing = [{i: half[covariance.span(j)].T.copy() for i, half in halves.items()} for j in turn]
        incoming = exchange(comm, [*outgoing, *[None] * (comm.size - len(turn))])
        with together(comm):
            if (j := first + comm.rank) < count:
                parts = {i: part for received in incoming for i, part in received.items()}
                column = _solved(factor, np.vstack([parts[i] for i in range(count)]))
                blocks |= {(j, i): column[covariance.span(i)].T.copy() for i in range(j + 1)}
    return Covariance(covariance.bounds, blocks, comm)
