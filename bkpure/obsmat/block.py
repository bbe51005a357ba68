"""One track's share of R, on the pixels that it touches, without any n_t x n_t matrix.

With L the binning, A the sampling of the sky, F = I - V V^T and G = I - X X^T,

    L G F A = [L A - (L X)(X^T A)] - [L V - (L X)(X^T V)] (V^T A).

A compiled pass fills the first bracket and both factors of the second, whose product is one GEMM.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dgemm

from ..arrays import Array, kernel, relabel
from ..filters.track import Track


@dataclass(frozen=True)
class Patch:
    """A dense piece of the noise-weighted sum, for sorted grid `pixels` and sorted HEALPix `columns`.

    `mix` maps a block's number of components c to a matrix whose Kronecker product with `values` is added to that
    block: (c, c) if `values` is one scalar block, or (1, 1) if it has the components of each pixel side by side.
    """

    pixels: Array
    columns: Array
    values: Array
    mix: dict[int, Array]

    def rows(self, part: slice) -> "Patch":
        step = len(self.values) // len(self.pixels)
        return Patch(self.pixels[part], self.columns, self.values[step * part.start : step * part.stop], self.mix)


@dataclass(frozen=True)
class Update:
    """A low-rank piece of the Q, U block: minus `left` (2 n_pixel, rank) times `right` (rank, 2 n_column)."""

    pixels: Array
    columns: Array
    left: Array
    right: Array

    def rows(self, part: slice) -> "Update":
        return Update(self.pixels[part], self.columns, self.left[2 * part.start : 2 * part.stop], self.right)


@kernel
def _poly_factors(
    rows: Array, columns: Array, weights: Array, gains: Array, bounds: Array, poly: Array,
    block: Array, lv: Array, av: Array,
) -> None:  # fmt: skip
    """block += L A; lv = L V; av = A^T V."""
    n_poly, n_gain = len(poly), gains.shape[1]
    for half in range(len(bounds) - 1):
        first = half * n_poly
        for t in range(bounds[half], bounds[half + 1]):
            for c in range(n_gain):
                gain, row = gains[t, c], n_gain * rows[t] + c
                if rows[t] >= 0:
                    for j in range(n_poly):
                        lv[row, first + j] += gain * poly[j, t]
                for q in range(columns.shape[1]):
                    column, weight = n_gain * columns[t, q] + c, gain * weights[t, q]
                    for j in range(n_poly):
                        av[column, first + j] += weight * poly[j, t]
                    if rows[t] >= 0:
                        for d in range(n_gain):
                            block[n_gain * rows[t] + d, column] += weight * gains[t, d]


@kernel
def _ground_terms(
    rows: Array, columns: Array, weights: Array, gains: Array, bounds: Array, poly: Array,
    bins: Array, counts: Array, block: Array, lv: Array,
) -> None:  # fmt: skip
    """block -= (L X)(X^T A); lv -= (L X)(X^T V). Each bin touches few rows and columns, which are listed."""
    n_poly, n_gain = len(poly), gains.shape[1]
    ends = np.cumsum(counts)
    cursor, order, halves = ends - counts, np.empty(len(rows), np.int64), np.empty(len(rows), np.int64)
    for half in range(len(bounds) - 1):
        for t in range(bounds[half], bounds[half + 1]):
            order[cursor[bins[t]]], halves[t] = t, half
            cursor[bins[t]] += 1
    lx, xa, xv = np.zeros(block.shape[0]), np.zeros(block.shape[1]), np.zeros(lv.shape[1])
    row_seen, column_seen = np.full(block.shape[0], -1), np.full(block.shape[1], -1)
    row_list, column_list = np.empty(block.shape[0], np.uint64), np.empty(block.shape[1], np.uint64)
    packed = np.empty(block.shape[1])
    for b in range(len(counts)):
        members, n_row, n_column = order[ends[b] - counts[b] : ends[b]], 0, 0
        for t in members:
            for j in range(n_poly):
                xv[halves[t] * n_poly + j] += poly[j, t]
            for c in range(n_gain):
                if rows[t] >= 0:
                    row = n_gain * rows[t] + c
                    if row_seen[row] != b:
                        row_seen[row], row_list[n_row], lx[row] = b, row, 0
                        n_row += 1
                    lx[row] += gains[t, c]
                for q in range(columns.shape[1]):
                    column = n_gain * columns[t, q] + c
                    if column_seen[column] != b:
                        column_seen[column], column_list[n_column], xa[column] = b, column, 0
                        n_column += 1
                    xa[column] += gains[t, c] * weights[t, q]
        for i in range(n_column):
            packed[i] = xa[column_list[i]]
        low, high = halves[members[0]] * n_poly, (halves[members[-1]] + 1) * n_poly
        span = xv[low:high]
        for row in row_list[:n_row]:
            share, target, factor = lx[row] / counts[b], block[row], lv[row, low:high]
            for i in range(n_column):
                target[column_list[i]] -= share * packed[i]
            for j in range(len(span)):
                factor[j] -= share * span[j]
        span[:] = 0


def _filtered_block(track: Track, columns: Array, n_column: int, weights: Array, gains: Array) -> Array:
    """L G F A, with `gains` (n, c) in both L and A: (c n_pixel, c n_column)."""
    basis, c = track.basis, gains.shape[1]
    n_mode = (len(basis.bounds) - 1) * len(basis.poly)
    block = np.zeros((c * len(track.pixels), c * n_column))
    lv, av = np.zeros((block.shape[0], n_mode)), np.zeros((block.shape[1], n_mode))
    common = (track.rows, columns, weights, gains, basis.bounds, basis.poly)
    _poly_factors(*common, block, lv, av)
    if len(basis.counts):
        _ground_terms(*common, basis.bins, basis.counts, block, lv)
    return dgemm(-1.0, av.T, lv.T, 1.0, block.T, trans_a=True, overwrite_c=True).T if n_mode else block


@kernel
def _steady(gains: Array) -> bool:
    """Whether the detector angle is the same throughout, to rounding."""
    for t in range(len(gains)):  # noqa: SIM110 - Numba compiles no generator expression
        if abs(gains[t, 0] - gains[0, 0]) + abs(gains[t, 1] - gains[0, 1]) > 2e-13:
            return False
    return True


def track_patches(track: Track, sky_pixels: Array, weights: Array) -> list[Patch]:
    """A track's patches, given its sampling of the sky. At a steady angle one scalar block serves T, Q and U."""
    distinct, columns = relabel(sky_pixels.ravel())
    columns, gains = columns.reshape(sky_pixels.shape), track.samples.gains
    patches, mix = [], {}
    if track.weight_sum:
        mix[1] = np.full((1, 1), track.weight_sum)
    if track.weight_diff and _steady(gains):
        mix[2] = track.weight_diff * np.outer(gains[0], gains[0])
    elif track.weight_diff:
        values = _filtered_block(track, columns, len(distinct), weights, gains)
        patches.append(Patch(track.pixels, distinct, values, {2: np.full((1, 1), track.weight_diff)}))
    if mix:
        values = _filtered_block(track, columns, len(distinct), weights, np.ones((len(gains), 1)))
        patches.append(Patch(track.pixels, distinct, values, mix))
    return patches


def regressed(patch: Patch, right: Array) -> Array:
    """(n_column, 2, rank): the patch's Q, U block, transposed, times `right` (n_pixel, 2, rank)."""
    mix, rank = patch.mix[2], right.shape[2]
    if len(mix) == 1:
        return mix[0, 0] * (patch.values.T @ right.reshape(-1, rank)).reshape(-1, 2, rank)
    return (patch.values.T @ (mix @ right).reshape(len(right), -1)).reshape(-1, 2, rank)
