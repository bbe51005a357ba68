"""Pieces of R and of N, taken from the map's pixels to R's rows (method.md, equation 2.9).

On pixels a stored matrix holds the noise-weighted sums, and is normalised as it is used, so a piece goes in as it is.
Splines mix pixels, so there each piece is first normalised and apodized: it is multiplied by U^T a Z W^-1.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import Array, kernel, relabel
from ..observation.basis import Basis
from ..observation.rows import MapRows
from .block import UNMIXED, Patch, Piece, Update


class RowMap(ABC):
    """The linear map from noise-weighted sums on some sorted map pixels to the sorted rows `labels` that they reach."""

    labels: Array
    normaliser: dict[int, Array]
    """By number of components c, what multiplies each pixel's sums before they are spread: (n_pixel, c, c)."""

    @staticmethod
    def of(rows: MapRows, pixels: Array) -> "RowMap":
        if isinstance(rows, Basis):
            return SplineRowMap(rows, pixels)
        return PixelRowMap(pixels)

    @cached_property
    def isotropic(self) -> bool:
        """Whether the normaliser favours no angle. Demodulated Q and U then share their L, but for a quarter turn."""
        blocks = self.normaliser[2]
        first = blocks[:, :1, :1]
        return bool((np.abs(blocks - first * np.eye(2)) <= 1e-12 * first).all())

    @abstractmethod
    def matrix(self, c: int) -> Any:
        """The spreading alone, without the normaliser: CSR, (c n_label, c n_pixel)."""

    def whole_matrix(self, c: int) -> Any:
        """The same with the normaliser."""
        places = np.arange(len(self.normaliser[c]) + 1)
        return self.matrix(c) @ scipy.sparse.bsr_matrix((self.normaliser[c], places[:-1], places))

    @abstractmethod
    def on_rows(self, piece: Piece) -> Iterator[Piece]:
        """A piece whose rows are these pixels, as pieces whose rows are `labels`."""

    @abstractmethod
    def on_columns(self, piece: Piece) -> Piece:
        """A piece of Q and U that `on_rows` gave, and whose columns are these pixels, with `labels` for columns."""


class PixelRowMap(RowMap):
    """The identity."""

    def __init__(self, pixels: Array) -> None:
        self.labels = pixels
        self.normaliser = {c: np.broadcast_to(np.eye(c), (len(pixels), c, c)) for c in (1, 2)}

    def matrix(self, c: int) -> Any:
        return scipy.sparse.identity(c * len(self.labels), format="csr")

    def whole_matrix(self, c: int) -> Any:
        return self.matrix(c)

    def on_rows(self, piece: Piece) -> Iterator[Piece]:
        yield piece

    def on_columns(self, piece: Piece) -> Piece:
        return piece


@kernel
def _add_to_nodes(places: Array, splines: Array, left: Array, values: Array, scalar: bool, out: Array) -> None:
    """For each pixel p, out[places[p]] += splines[p] times the (c, c) matrix left[p] times the pixel's values.

    Those are its c rows of `values`; or, if `scalar`, one row of which each entry multiplies the whole of left[p].
    A row of `out` holds all c rows of a node.
    """
    c = left.shape[1]
    row = np.empty(out.shape[1])
    for p in range(len(places)):
        for a in range(c):
            first = left[p, a, 0]
            last = left[p, a, -1]
            target = row[a * len(row) // c :]
            if scalar and c == 2:
                for j in range(values.shape[1]):
                    target[2 * j] = first * values[p, j]
                    target[2 * j + 1] = last * values[p, j]
            else:
                # With one component, the first term is also the last, and must count once.
                last *= c - 1
                for j in range(values.shape[1]):
                    target[j] = first * values[c * p, j] + last * values[c * p + c - 1, j]
        for e in range(places.shape[1]):
            spline = splines[p, e]
            target = out[places[p, e]]
            for j in range(len(row)):
                target[j] += spline * row[j]


class SplineRowMap(RowMap):
    """U^T a Z W^-1 on some pixels."""

    def __init__(self, basis: Basis, pixels: Array) -> None:
        index = np.searchsorted(basis.coverage.pixels, pixels)
        nodes, values = basis.splines_at(index)
        used, places = relabel(nodes.ravel().astype(np.int64))
        self.labels = basis.row_coverage.pixels[used]
        self.normaliser = {c: blocks[index] for c, blocks in basis.coverage.normaliser.items()}
        self._places = places.reshape(nodes.shape)
        self._splines = values * basis.areas[index, None]

    def matrix(self, c: int) -> Any:
        n_pixel, n_spline = self._places.shape
        # Column c p + a holds the splines of pixel p, in component a of their nodes.
        values = np.repeat(self._splines, c, axis=0)
        rows = c * self._places.astype(np.int32)[:, None, :] + np.arange(c, dtype=np.int32)[:, None]
        parts = values.ravel(), rows.ravel(), n_spline * np.arange(c * n_pixel + 1)
        return scipy.sparse.csc_matrix(parts, (c * len(self.labels), c * n_pixel)).tocsr()

    def _apply(self, c: int, values: Array, mix: Array = UNMIXED) -> Array:
        """To a patch's values with their `mix`. The result has the components of each row and column side by side."""
        scalar = len(mix) == c
        if scalar:
            left = self.normaliser[c] @ mix
            width = c * values.shape[1]
        else:
            left = self.normaliser[c] * mix
            width = values.shape[1]
        out = np.zeros((len(self.labels), c * width))
        _add_to_nodes(self._places, self._splines, left, np.ascontiguousarray(values), scalar, out)
        return out.reshape(c * len(self.labels), width)

    def on_rows(self, piece: Piece) -> Iterator[Piece]:
        if isinstance(piece, Update):
            yield Update(self.labels, piece.columns, self._apply(piece.c, piece.left), piece.right, piece.c)
            return
        for c, mix in piece.mix.items():
            yield Patch(self.labels, piece.columns, self._apply(c, piece.values, mix), {c: UNMIXED})

    def on_columns(self, piece: Piece) -> Piece:
        if isinstance(piece, Update):
            return Update(piece.pixels, self.labels, piece.left, self._apply(2, piece.right.T).T.copy())
        return Patch(piece.pixels, self.labels, self._apply(2, piece.values.T).T.copy(), {2: UNMIXED})


def on_both_sides(rows: MapRows, piece: Piece) -> Piece:
    """A piece of N, whose rows and columns are both map pixels, with both taken to R's rows."""
    (half,) = RowMap.of(rows, piece.pixels).on_rows(piece)
    return RowMap.of(rows, piece.columns).on_columns(half)
