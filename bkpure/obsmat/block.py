"""One track's share of R under the paper's filters, on the pixels that it touches, without any n_t x n_t matrix.

With L the binning, A the sampling of the sky, F = I - V V^T and G = I - X X^T,

    L G F A = [L A - (L X)(X^T A)] - [L V - (L X)(X^T V)] (V^T A).

Compiled passes fill the first bracket and both factors of the second, whose product is one GEMM.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg.blas import dgemm

from ..arrays import Array, kernel, relabel
from ..filters.chain import Chain
from ..filters.track import FitTrack
from .scatter import scatter, stretches

BINS_AT_ONCE = 32
UNMIXED = np.ones((1, 1))
"""The `mix` of a patch whose values have the components of each pixel side by side."""
Entries = tuple[Array, Array]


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

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def rows(self, part: slice) -> "Patch":
        step = len(self.values) // len(self.pixels)
        return Patch(self.pixels[part], self.columns, self.values[step * part.start : step * part.stop], self.mix)


@dataclass(frozen=True)
class Update:
    """A piece of the block of c components: minus `left` (c n_pixel, rank) times `right` (rank, c n_column)."""

    pixels: Array
    columns: Array
    left: Array
    right: Array
    c: int = 2

    @property
    def nbytes(self) -> int:
        return self.left.nbytes + self.right.nbytes

    def rows(self, part: slice) -> "Update":
        return Update(
            self.pixels[part], self.columns, self.left[self.c * part.start : self.c * part.stop], self.right, self.c
        )


Piece = Patch | Update


@kernel
def _entries(index: Array, weights: Array, gains: Array) -> tuple[Array, Array]:
    """Places and values, each (c q, n), of a matrix with weights[t, q] * gains[t, c] for sample t at index[t, q].

    An index of -1 gets the value 0.
    """
    (n, n_weight), n_gain = index.shape, gains.shape[1]
    places, values = np.empty((n_gain * n_weight, n), np.uint32), np.empty((n_gain * n_weight, n))
    for q in range(n_weight):
        for c in range(n_gain):
            for t in range(n):
                places[n_gain * q + c, t] = n_gain * max(index[t, q], 0) + c
                values[n_gain * q + c, t] = weights[t, q] * gains[t, c] * (index[t, q] >= 0)
    return places, values


@kernel
def _add_modes(entries: Entries, bounds: Array, poly: Array, out: Array) -> None:
    """out (n_mode, n_place) += V^T times the entries' matrix."""
    for half in range(len(bounds) - 1):
        part = slice(bounds[half], bounds[half + 1])
        for k in range(len(entries[0])):
            places, values = entries[0][k, part], entries[1][k, part]
            for j in range(len(poly)):
                target, mode = out[half * len(poly) + j], poly[j, part]
                for t in range(len(places)):
                    target[places[t]] += values[t] * mode[t]


@kernel
def _add_direct(binning: Entries, sampling: Entries, block: Array) -> None:
    """block += L A."""
    for i in range(len(binning[0])):
        for k in range(len(sampling[0])):
            rows, gains, columns, weights = binning[0][i], binning[1][i], sampling[0][k], sampling[1][k]
            for t in range(len(rows)):
                block[rows[t], columns[t]] += gains[t] * weights[t]


@kernel
def _group_sums(entries: Entries, members: Array, bins: Array, n_place: int) -> tuple[Array, Array]:
    """The sorted places that a group's samples touch, and the entries' sums (n_place touched, bin in the group)."""
    slots = np.zeros(n_place, np.uint32)
    for places in entries[0]:
        for t in members:
            slots[places[t]] = 1
    touched = np.flatnonzero(slots)
    for i in range(len(touched)):
        slots[touched[i]] = i
    sums = np.zeros((len(touched), BINS_AT_ONCE))
    for k in range(len(entries[0])):
        places, values = entries[0][k], entries[1][k]
        for i in range(len(members)):
            sums[slots[places[members[i]]], bins[i]] += values[members[i]]
    return touched, sums


@kernel
def _ground_terms(
    binning: Entries, sampling: Entries, bounds: Array, poly: Array, bins: Array, counts: Array, block: Array, lv: Array
) -> None:
    """block -= (L X)(X^T A); lv -= (L X)(X^T V). A group of neighbouring bins touches few pixels: small GEMMs."""
    n_group, n_poly, minus = -(-len(counts) // BINS_AT_ONCE), len(poly), -np.ones((1, 1))
    ends = np.zeros(n_group + 1, np.int64)
    for b in range(len(counts)):
        ends[b // BINS_AT_ONCE + 1] += counts[b]
    ends = np.cumsum(ends)
    cursor, order, halves = ends[:-1].copy(), np.empty(len(bins), np.uint32), np.empty(len(bins), np.uint32)
    for h in range(len(bounds) - 1):
        for t in range(bounds[h], bounds[h + 1]):
            at = cursor[bins[t] // BINS_AT_ONCE]
            order[at], halves[at], cursor[bins[t] // BINS_AT_ONCE] = t, h, at + 1
    for group in range(n_group):
        members, half = order[ends[group] : ends[group + 1]], halves[ends[group] : ends[group + 1]]
        own = np.empty(len(members), np.uint32)
        for i in range(len(members)):
            own[i] = bins[members[i]] - group * BINS_AT_ONCE
        rows, lx = _group_sums(binning, members, own, block.shape[0])
        columns, ax = _group_sums(sampling, members, own, block.shape[1])
        sizes = counts[group * BINS_AT_ONCE : (group + 1) * BINS_AT_ONCE]
        lx[:, : len(sizes)] /= sizes
        scatter(block, rows, stretches(columns), lx @ ax.T, minus)
        if n_poly:
            vx = np.zeros((half[-1] + 1 - half[0], n_poly, BINS_AT_ONCE))
            for j in range(n_poly):
                for i in range(len(members)):
                    vx[half[i] - half[0], j, own[i]] += poly[j, members[i]]
            modes = np.arange(half[0] * n_poly, (half[-1] + 1) * n_poly)
            scatter(lv, rows, stretches(modes), lx @ vx.reshape(-1, BINS_AT_ONCE).T, minus)


def _filtered_block(
    track: FitTrack, chain: Chain, columns: Array, n_column: int, weights: Array, gains: Array, twice: bool
) -> Array:
    """L H A for the filters H of `chain`, with `gains` (n, c) in both L and A: (c n_pixel, c n_column).

    With `twice`, A must be L^T, and the block is L H H^T L^T = L G L^T - (L G V)(L G V)^T.
    """
    c = gains.shape[1]
    binning = _entries(track.rows.reshape(-1, 1), np.ones((len(gains), 1)), gains)
    sampling = _entries(columns, weights, gains)
    block = np.zeros((c * len(track.pixels), c * n_column))
    basis = chain.basis(track.samples)
    n_mode = (len(basis.bounds) - 1) * len(basis.poly)
    lv, va = np.zeros((block.shape[0], n_mode)), np.zeros((n_mode, block.shape[1]))
    _add_modes(binning, basis.bounds, basis.poly, lv.T)
    _add_modes(sampling, basis.bounds, basis.poly, va)
    _add_direct(binning, sampling, block)
    if len(basis.counts):
        _ground_terms(binning, sampling, basis.bounds, basis.poly, basis.bins, basis.counts, block, lv)
    return dgemm(-1.0, lv if twice else va.T, lv.T, 1.0, block.T, overwrite_c=True).T if n_mode else block


@kernel
def _steady(gains: Array) -> bool:
    """Whether the detector angle is the same throughout, to rounding."""
    for t in range(len(gains)):  # noqa: SIM110 - Numba compiles no generator expression
        if abs(gains[t, 0] - gains[0, 0]) + abs(gains[t, 1] - gains[0, 1]) > 2e-13:
            return False
    return True


def both_streams(values: Array, first: float, second: float) -> Array:
    """The block of a demodulated detector, from that of its first polarized stream under the same filters."""
    quarters = values.reshape(len(values) // 2, 2, -1, 2)
    turned = quarters[:, ::-1, :, ::-1] * np.array([[[second, -second]], [[-second, second]]])
    turned += first * quarters
    return turned.reshape(values.shape)


def track_patches(track: FitTrack, sky_pixels: Array, weights: Array, twice: bool = False) -> list[Patch]:
    """A track's patches, given its sampling of the sky. At a steady angle one scalar block serves T, Q and U."""
    distinct, columns = relabel(sky_pixels.ravel())
    columns, gains = columns.reshape(sky_pixels.shape), track.samples.gains
    steady, patches = _steady(gains), []
    mixes: dict[Chain, dict[int, Any]] = {}
    turning: dict[Chain, list[float]] = {}
    for stream in track.streams:
        chain, weight, first = track.filters.chains[stream], track.weights[stream], track.samples.gains_of(stream)[0]
        if twice and len(first) == 1:
            continue
        if len(first) == 1 or steady:
            mix = mixes.setdefault(chain, {})
            mix[len(first)] = mix.get(len(first), 0) + weight * np.outer(first, first)
        else:
            turning.setdefault(chain, [0.0, 0.0])[stream == "u"] = weight
    for chain, (weight, second) in turning.items():
        values = _filtered_block(track, chain, columns, len(distinct), weights, gains, twice)
        if second:
            values, weight = both_streams(values, weight, second), 1.0
        patches.append(Patch(track.pixels, distinct, values, {2: np.full((1, 1), weight)}))
    for chain, mix in mixes.items():
        values = _filtered_block(track, chain, columns, len(distinct), weights, np.ones((len(gains), 1)), twice)
        patches.append(Patch(track.pixels, distinct, values, mix))
    return patches


def white_noise_patches(track: FitTrack) -> list[Patch]:
    """The covariance of the track's white noise in Q and U: R's own kernel, reading the map in place of the sky."""
    pixels = np.where(track.rows >= 0, track.pixels[track.rows], -1)
    return track_patches(track, pixels[:, None], np.ones((len(pixels), 1)), twice=True)


def regressed(patch: Patch, right: Array) -> Array:
    """(n_column, 2, rank): the patch's Q, U block, transposed, times `right` (n_pixel, 2, rank)."""
    mix, rank = patch.mix[2], right.shape[2]
    if len(mix) == 1:
        return mix[0, 0] * (patch.values.T @ right.reshape(-1, rank)).reshape(-1, 2, rank)
    return (patch.values.T @ (mix @ right).reshape(len(right), -1)).reshape(-1, 2, rank)
