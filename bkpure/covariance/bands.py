"""The block rows of a covariance: the observed rows of each of R's tiles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, kernel, offsets
from ..errors import InputError
from ..obsmat.tiles import TiledRows


@kernel
def _normalise(normaliser: Array, pixels: Array, sums: Array, out: Array) -> None:
    c = normaliser.shape[1]
    for start in range(0, len(out), 64):
        for i, pixel in enumerate(pixels):
            first, last = sums[c * (pixel - pixels[0])], sums[c * (pixel - pixels[0] + 1) - 1]
            for a in range(c):
                one, other = normaliser[pixel, a, 0], normaliser[pixel, a, -1] * (c - 1)
                for k in range(start, min(start + 64, len(out))):
                    out[k, c * i + a] = one * first[k] + other * last[k]


@dataclass(frozen=True)
class Band:
    """The rows of one tile's block of c components that are observed: those of its `pixels`, counted in the tile."""

    c: int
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

    def normalise(self, sums: Array, out: Array) -> None:
        """out (k, size) = the transpose of the band's Z W^-1 times `sums`, which has k entries for each of `rows`."""
        _normalise(self.normaliser, self.pixels, sums, out)


def observed_bands(matrix: TiledRows, components: Sequence[int]) -> list[Band]:
    owners, coverage = matrix.tiling.owners(matrix.comm.size), matrix.coverage
    bands = [
        Band(c, tile, np.flatnonzero(coverage.z[rows, c - 1] > 0), coverage.normaliser[c][rows], owners[tile])
        for c in components
        for tile, rows in enumerate(map(matrix.tiling.rows, range(len(matrix.tiling))))
    ]
    if not (bands := [band for band in bands if band.size]):
        raise InputError("covariance: no pixel is observed in these Stokes parameters")
    return bands


def band_bounds(bands: Sequence[Band]) -> Array:
    return offsets([band.size for band in bands])
