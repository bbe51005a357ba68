"""The nodes of B-splines, evenly spaced over the sphere (method.md, equation 2.7)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, kernel, offsets

CUBIC = 3
FEWEST_IN_ROW = 12
"""Enough for Q and U to turn twice around a pole."""
TILE_NODES = 512
MOST_TILES_IN_ROW = 64


@kernel
def _b_splines(x: float, values: Array) -> None:
    """Fill `values` with the splines of degree len(values) - 1 that are not zero a fraction x into an interval.

    This is de Boor's recursion on knots one apart: each degree is a blend of two neighbours of the degree below.
    """
    values[0] = 1.0
    for degree in range(1, len(values)):
        carried = 0.0
        for j in range(degree):
            share = values[j] / degree
            values[j] = carried + (j + 1 - x) * share
            carried = (x + degree - 1 - j) * share
        values[degree] = carried


@kernel
def _splines(theta: Array, phi: Array, starts: Array, degree: int) -> tuple[Array, Array]:
    """Each is the product of a spline across the rows and one along its own row, whose first node is at `starts`."""
    width = degree + 1
    n_interval = len(starts) - width
    nodes = np.empty((len(theta), width * width), np.int64)
    values = np.empty((len(theta), width * width))
    across = np.empty(width)
    along = np.empty(width)
    for t in range(len(theta)):
        down = theta[t] * n_interval / np.pi
        first_row = min(max(int(down), 0), n_interval - 1)
        _b_splines(down - first_row, across)
        for i in range(width):
            start = starts[first_row + i]
            count = starts[first_row + i + 1] - start
            east = phi[t] * count / (2 * np.pi)
            _b_splines(east - np.floor(east), along)
            first = int(np.floor(east)) - degree // 2
            for j in range(width):
                nodes[t, width * i + j] = start + (first + j) % count
                values[t, width * i + j] = across[i] * along[j]
    return nodes, values


@dataclass(frozen=True)
class Lattice:
    """Rows of nodes from north to south, about `spacing_deg` apart, each with as many as keep that spacing along it.

    It stands in for a grid where R's rows are overlaps with splines, whose `degree` is odd. The rows go on beyond each
    pole for as long as their splines reach back to it.
    """

    spacing_deg: float
    degree: int = CUBIC

    @cached_property
    def _starts(self) -> Array:
        """The number of each row's first node, and then that of all nodes."""
        n_interval = round(180 / self.spacing_deg)
        beyond = self.degree // 2
        theta = np.pi * np.arange(-beyond, n_interval + beyond + 1) / n_interval
        counts = np.round(360 * np.sin(theta) / self.spacing_deg)
        return offsets(np.maximum(counts, FEWEST_IN_ROW).astype(np.int64))

    @property
    def size(self) -> int:
        return int(self._starts[-1])

    @property
    def nyquist(self) -> float:
        """The multipole with two nodes to a wavelength."""
        return 180 / self.spacing_deg

    def splines(self, theta: Array, phi: Array) -> tuple[Array, Array]:
        """For n directions in radians, the nodes (n, (degree + 1)^2) whose splines reach them, and their values."""
        return _splines(theta, phi, self._starts, self.degree)

    def tiles(self, nodes: Array) -> Array:
        """The label of each node's tile. A row is cut into equal tiles of at most `TILE_NODES`."""
        row = np.searchsorted(self._starts, nodes, "right") - 1
        count = np.diff(self._starts)[row]
        n_tile = -(-count // TILE_NODES)
        return row * MOST_TILES_IN_ROW + (nodes - self._starts[row]) * n_tile // count

    def describe(self) -> dict[str, Any]:
        description = {"grid": "basis", "spacing_deg": self.spacing_deg}
        if self.degree != CUBIC:
            description["degree"] = self.degree
        return description
