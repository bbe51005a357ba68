"""The nodes of cubic B-splines, evenly spaced over the sphere."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, kernel, offsets

FEWEST_IN_ROW = 12
"""Enough for Q and U to turn twice around a pole."""
TILE_NODES = 512


@kernel
def _cubic(x: float) -> tuple[float, float, float, float]:
    """The four splines that are not zero at a fraction x of the way from the second's node to the third's."""
    y = 1 - x
    return y**3 / 6, 2 / 3 - x * x * (1 - x / 2), 2 / 3 - y * y * (1 - y / 2), x**3 / 6


@kernel
def _splines(theta: Array, phi: Array, starts: Array) -> tuple[Array, Array]:
    nodes, values = np.empty((len(theta), 16), np.int64), np.empty((len(theta), 16))
    intervals = len(starts) - 4
    for t in range(len(theta)):
        down = theta[t] * intervals / np.pi
        first = min(max(int(down), 0), intervals - 1)
        for i, across in enumerate(_cubic(down - first)):
            start, count = starts[first + i], starts[first + i + 1] - starts[first + i]
            along = phi[t] * count / (2 * np.pi)
            for j, value in enumerate(_cubic(along - np.floor(along))):
                nodes[t, 4 * i + j], values[t, 4 * i + j] = (
                    start + (int(np.floor(along)) - 1 + j) % count,
                    across * value,
                )
    return nodes, values


@dataclass(frozen=True)
class Lattice:
    """Rows of nodes from north to south, about `spacing_deg` apart, each with as many as keep that spacing along it.

    It stands in for a grid where R's rows are coefficients of the smooth basis. One row lies beyond each pole.
    """

    spacing_deg: float

    @cached_property
    def _theta(self) -> Array:
        intervals = round(180 / self.spacing_deg)
        return np.pi * np.arange(-1, intervals + 2) / intervals

    @cached_property
    def _starts(self) -> Array:
        counts = np.round(360 * np.sin(self._theta) / self.spacing_deg)
        return offsets(np.maximum(counts, FEWEST_IN_ROW).astype(np.int64))

    @property
    def size(self) -> int:
        return int(self._starts[-1])

    @property
    def nyquist(self) -> float:
        """The multipole with two nodes to a wavelength."""
        return 180 / self.spacing_deg

    def splines(self, theta: Array, phi: Array) -> tuple[Array, Array]:
        """For n directions, the nodes (n, 16) whose splines reach them, and those splines' values."""
        return _splines(theta, phi, self._starts)

    def tiles(self, nodes: Array) -> Array:
        row = np.searchsorted(self._starts, nodes, "right") - 1
        count = np.diff(self._starts)[row]
        return row * 64 + (nodes - self._starts[row]) * -(-count // TILE_NODES) // count

    def describe(self) -> dict[str, Any]:
        return {"grid": "basis", "spacing_deg": self.spacing_deg}
