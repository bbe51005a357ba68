"""Strips: the observed rows of each of R's tiles, which are the block rows of a covariance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, kernel, offsets
from ..errors import InputError
from ..observation.coverage import Block
from ..obsmat.tiles import TiledRows

COLUMNS_AT_ONCE = 64
"""A transposed copy goes by so many columns, whose rows in the result stay in cache."""


@kernel
def _normalise(normaliser: Array, pixels: Array, sums: Array, out: Array) -> None:
    c = normaliser.shape[1]
    for start in range(0, len(out), COLUMNS_AT_ONCE):
        stop = min(start + COLUMNS_AT_ONCE, len(out))
        for i, pixel in enumerate(pixels):
            row = c * (pixel - pixels[0])
            # These are the rows of Q and of U. For T they are one row, whose second factor is zero.
            first = sums[row]
            last = sums[row + c - 1]
            for a in range(c):
                on_first = normaliser[pixel, a, 0]
                on_last = normaliser[pixel, a, -1] * (c - 1)
                for k in range(start, stop):
                    out[k, c * i + a] = on_first * first[k] + on_last * last[k]


@dataclass(frozen=True)
class Strip:
    """The rows of one tile's block of c components that are observed: those of its `pixels`, counted in the tile.

    `normaliser` (n, c, c) is Z W^-1 at all the tile's pixels, and `owner` is the rank that holds the tile.
    """

    c: Block
    tile: int
    pixels: Array
    normaliser: Array
    owner: int

    @property
    def size(self) -> int:
        return self.c * len(self.pixels)

    @property
    def rows(self) -> slice:
        """The tile's rows from the first that is observed to the last."""
        return slice(self.c * int(self.pixels[0]), self.c * int(self.pixels[-1] + 1))

    def normalised(self, sums: Array, out: Array | None = None) -> Array:
        """(k, size): the transpose of the strip's Z W^-1 times `sums`, which has k entries for each of `rows`."""
        if out is None:
            out = np.empty((sums.shape[1], self.size))
        _normalise(self.normaliser, self.pixels, sums, out)
        return out


def observed_strips(matrix: TiledRows, blocks: Sequence[Block]) -> list[Strip]:
    """Those of each of these blocks in turn."""
    owners = matrix.tiling.owners(matrix.comm.size)
    coverage = matrix.coverage
    strips = []
    for block in blocks:
        for tile in range(len(matrix.tiling)):
            rows = matrix.tiling.rows(tile)
            observed = np.flatnonzero(coverage.z[rows, block.column] > 0)
            if len(observed):
                strips.append(Strip(block, tile, observed, coverage.normaliser[block][rows], owners[tile]))
    if not strips:
        raise InputError("covariance: no pixel is observed in these Stokes parameters")
    return strips


def strip_bounds(strips: Sequence[Strip]) -> Array:
    """Where each strip starts among the covariance's rows, and then the order."""
    return offsets([strip.size for strip in strips])
