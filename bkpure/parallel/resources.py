"""What a job has to work with, and what a piece of work costs."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from . import node
from .comm import Comm

BANDWIDTH = 15e9
"""Bytes a second that one core streams from memory."""
DISK_BANDWIDTH = 1e9
BLAS_EFFICIENCY = 0.75
"""The share of a large square product's rate that our products reach."""
MARGIN = 1.12
SLACK_BYTES = 1.5e8
"""Cost models count the large arrays. A rank is planned MARGIN times as much, and this much more, for the
temporaries, the allocator's leftovers and the compiler, so that a plan errs upwards."""


@dataclass(frozen=True)
class Cost:
    """The predicted cost of a piece of work.

    Parameters
    ----------
    memory : ndarray, shape (n_rank,)
        The bytes of the arrays that each rank holds at its peak.
    disk
        The bytes written.
    flops
        The floating-point operations in BLAS, on the busiest rank.
    plain_seconds
        That rank's time for everything else.
    """

    memory: Array
    disk: float = 0.0
    flops: float = 0.0
    plain_seconds: float = 0.0

    def seconds(self, rate: float) -> float:
        """The wall time on ranks whose DGEMM reaches `rate` operations a second."""
        return self.flops / (BLAS_EFFICIENCY * rate) + self.plain_seconds + self.disk / DISK_BANDWIDTH


@dataclass(frozen=True)
class Machine:
    """`ranks` in all, `per_node` on each node, which allows `memory` bytes because of `limit`.

    `base` is the bytes that a rank takes before any work.
    """

    ranks: int
    per_node: int
    memory: float
    limit: str
    base: float = 0.0

    @classmethod
    def of(cls, comm: Comm, memory_gb: float | None = None) -> "Machine":
        """Collective: that of this job now, taking the fullest and the smallest of its nodes."""
        node.release_memory()
        if memory_gb is None:
            memory, limit = min(comm.allgather(node.memory_limit()))
        else:
            memory = memory_gb * 1e9
            limit = "run.memory_gb"
        per_node = max(comm.allgather(len(node.neighbours(comm))))
        base = max(comm.allgather(node.resident_bytes()))
        return cls(comm.size, per_node, memory, limit, base)

    def rank_bytes(self, cost: Cost) -> Array:
        """What each rank needs in all."""
        return self.base + MARGIN * cost.memory + SLACK_BYTES

    def node_bytes(self, cost: Cost) -> float:
        """What the fullest node needs."""
        return float(np.add.reduceat(self.rank_bytes(cost), np.arange(0, self.ranks, self.per_node)).max())
