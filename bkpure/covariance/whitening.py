"""The covariance of a map's coordinates, from that on R's rows: L^-1 C L^-T (method.md, equation 3.3)."""

import numpy as np

from ..arrays import Array
from ..observation.rows import MapRows
from ..parallel.comm import together
from ..parallel.exchange import exchange
from .blocks import Covariance


def whitened(covariance: Covariance, rows: MapRows) -> Covariance:
    """Collective. A new one is held in the ranks' memory, and takes three times that on the way."""
    if rows.orthonormal:
        return covariance
    comm = covariance.comm
    count = covariance.count
    whiten = rows.vector_whitening.apply

    # L^-1 acts on whole columns. So each rank makes some block columns of L^-1 C, which are block rows of C L^-T.
    owners = np.arange(count) % comm.size
    halves = {i: whiten(panel.T) for i, panel in covariance.panels(owners, lower=False)}

    # The ranks then gather one block column of C L^-T each, and whiten that too.
    blocks: dict[tuple[int, int], Array] = {}
    for first in range(0, count, comm.size):
        outgoing: list[dict[int, Array] | None] = [None] * comm.size
        for rank, j in enumerate(range(first, min(first + comm.size, count))):
            outgoing[rank] = {i: half[covariance.span(j)].T.copy() for i, half in halves.items()}
        incoming = exchange(comm, outgoing)
        mine = first + comm.rank
        with together(comm):
            if mine < count:
                parts = {i: part for received in incoming for i, part in received.items()}
                column = whiten(np.vstack([parts[i] for i in range(count)]))
                for i in range(mine + 1):
                    blocks[mine, i] = column[covariance.span(i)].T.copy()
    return Covariance(covariance.bounds, blocks, comm)
