"""Pieces of R, taken from the map's pixels to the smooth basis: U^T a Z W^-1 times each."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import Array, kernel, relabel
from ..grids.lattice import Lattice
from ..observation.basis import Basis, node_coverage, touched_nodes
from ..observation.coverage import Coverage
from ..observation.footprint import Tiling
from .block import Patch, Update
from .matrix import FAMILIES, ObservationMatrix
from .reduction import Reducer


@kernel
def _add_to_nodes(places: Array, splines: Array, left: Array, values: Array, scalar: bool, out: Array) -> None:
    """out[node] += its spline at pixel p times left[p] (c, c), times the pixel's rows or, if `scalar`, each value."""
    c = left.shape[1]
    row = np.empty(out.shape[1])
    for p in range(len(places)):
        for a in range(c):
            first, last, target = left[p, a, 0], left[p, a, -1], row[a * len(row) // c :]
            if scalar and c == 2:
                for j in range(values.shape[1]):
                    target[2 * j], target[2 * j + 1] = first * values[p, j], last * values[p, j]
            else:
                last *= c - 1
                for j in range(values.shape[1]):
                    target[j] = first * values[c * p, j] + last * values[c * p + c - 1, j]
        for e in range(places.shape[1]):
            spline, target = splines[p, e], out[places[p, e]]
            for j in range(len(row)):
                target[j] += spline * row[j]


class RowMap:
    """The rows of some sorted map `pixels`, as rows of the basis's sorted `nodes`."""

    def __init__(self, basis: Basis, pixels: Array) -> None:
        index = np.searchsorted(basis.coverage.pixels, pixels)
        used, places = relabel(basis.splines.indices.reshape(-1, 16)[index].ravel().astype(np.int64))
        self.nodes, self._places = basis.rows.pixels[used], places.reshape(-1, 16)
        self._splines = basis.splines.data.reshape(-1, 16)[index] * basis.areas[index, None]
        self.normaliser = {c: values[index] for c, values in basis.coverage.normaliser.items()}

    @cached_property
    def isotropic(self) -> bool:
        """Whether Z W^-1 favours no angle. The demodulated Q and U then share their L, but for a quarter turn."""
        inverse = self.normaliser[2]
        return bool((np.abs(inverse - inverse[:, :1, :1] * np.eye(2)) <= 1e-12 * inverse[:, :1, :1]).all())

    def matrix(self, c: int) -> Any:
        """U^T a, without the normaliser, for rows with c components."""
        parts = self._splines.ravel(), self._places.ravel(), 16 * np.arange(len(self._places) + 1)
        scalar = scipy.sparse.csc_matrix(parts, (len(self.nodes), len(self._places)))
        return scipy.sparse.kron(scalar, scipy.sparse.identity(c), "csr")

    def applied(self, c: int, values: Array, mix: Array) -> Array:
        """To a patch's values with their `mix`."""
        scalar = len(mix) == c
        out = np.zeros((len(self.nodes), c * values.shape[1] * (c if scalar else 1)))
        left = self.normaliser[c] @ mix if scalar else self.normaliser[c] * mix
        _add_to_nodes(self._places, self._splines, left, np.ascontiguousarray(values), scalar, out)
        return out.reshape(c * len(self.nodes), -1)


def on_nodes(basis: Basis, piece: Patch | Update) -> Iterator[Patch | Update]:
    rows, one = RowMap(basis, piece.pixels), np.ones((1, 1))
    if isinstance(piece, Update):
        yield Update(rows.nodes, piece.columns, rows.applied(piece.c, piece.left, one), piece.right, piece.c)
        return
    for c, mix in piece.mix.items():
        yield Patch(rows.nodes, piece.columns, rows.applied(c, piece.values, mix), {c: one})


def tiling_on_nodes(coverage: Coverage, tiling: Tiling, lattice: Lattice) -> Tiling:
    """The shape on the basis of a matrix that has this shape on pixels."""
    columns: dict[int, dict[int, Array]] = {c: {} for c in FAMILIES}
    for tile in range(len(tiling)):
        labels = np.unique(lattice.tiles(touched_nodes(lattice, coverage.grid, coverage.pixels[tiling.rows(tile)])))
        for c, known in columns.items():
            own = tiling.sky.pixels[tiling.columns[c][tile]]
            known |= {label: np.union1d(known.get(label, own), own) for label in labels}
    nodes = touched_nodes(lattice, coverage.grid, coverage.pixels)
    return Tiling.of(node_coverage(lattice, nodes), tiling.sky.nside, columns)


def matrix_on_basis(matrix: ObservationMatrix, basis: Basis, tiling: Tiling) -> ObservationMatrix:
    """Collective: from a matrix on pixels, which is used up."""
    reducer, old = Reducer(ObservationMatrix.zeros(basis.rows, tiling, matrix.comm)), matrix.tiling
    mine = list(matrix.tiles[1])
    for turn in range(np.bincount(old.owners(matrix.comm.size)).max()):
        for c, tile in ((c, tile) for c in FAMILIES for tile in mine[turn : turn + 1]):
            pixels, columns = matrix.coverage.pixels[old.rows(tile)], old.sky.pixels[old.columns[c][tile]]
            if (values := matrix.tiles[c].pop(tile)).size:
                for piece in on_nodes(basis, Patch(pixels, columns, values, {c: np.ones((1, 1))})):
                    reducer.add(piece)
        reducer.deliver()
    return reducer.matrix
