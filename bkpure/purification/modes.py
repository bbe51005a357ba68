"""A set of pure modes, spread over the ranks in blocks."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, batches
from ..parallel.comm import Comm, combine
from .method import Mode, Projector, StoredProjector

MODES_PER_BLOCK = 128


def mode_blocks(count: int) -> list[slice]:
    return list(batches(count, MODES_PER_BLOCK))


@dataclass(frozen=True)
class Modes(Projector):
    """Unit vectors of length `order`, purest first; `purity` is each one's eigenvalue, or its inverse for E modes.

    Block i holds the modes mode_blocks[i] as rows, on rank i mod size. Methods are collective.
    """

    purity: Array
    order: int
    blocks: dict[int, Array]
    comm: Comm

    def project(self, vectors: Array) -> Array:
        """The sum over the modes of x x^T, times (order, k) (method.md, equation 4.3)."""
        out = np.zeros(vectors.shape)
        for block in self.blocks.values():
            out += block.T @ (block @ vectors)
        return combine(self.comm, out)

    def stored(self, mode: Mode) -> StoredProjector:
        shapes = [(part.stop - part.start, self.order) for part in mode_blocks(len(self.purity))]
        return StoredProjector({f"purity_{mode}": self.purity}, shapes, self.blocks)

    def select(self, indices: Array) -> Array:
        """Some modes as columns, (order, n_index), on every rank."""
        out = np.zeros((self.order, len(indices)))
        for number, part in enumerate(mode_blocks(len(self.purity))):
            if number in self.blocks:
                inside = (indices >= part.start) & (indices < part.stop)
                out[:, inside] = self.blocks[number][indices[inside] - part.start].T
        return combine(self.comm, out)
