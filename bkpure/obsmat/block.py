"""One track's share of R under the paper's filters, on the pixels that it touches, without any n_t x n_t matrix.

With L the binning, A the sampling of the sky, F = I - V V^T and G = I - X X^T,

    L G F A = [L A - (L X)(X^T A)] - [L V - (L X)(X^T V)] (V^T A)

(method.md, equation 2.3). Compiled passes fill the first bracket and both factors of the second, whose product is one
GEMM. V holds the polynomials of each halfscan, and X the azimuth bins of the ground filter.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dgemm

from ..arrays import Array, kernel, relabel
from ..filters.basis import FilterBasis
from ..filters.chain import Chain
from ..filters.track import FitTrack
from ..observation.coverage import Block
from ..scans.timeline import STOKES, Stream
from .scatter import scatter, stretches

BINS_AT_ONCE = 32
UNMIXED = np.ones((1, 1))
"""The `mix` of a patch whose values have the components of each pixel side by side."""
STEADY_TO = 2e-13
"""Rounding, in a detector's response to Q and U."""
Entries = tuple[Array, Array]
"""L^T or A, which have a few entries for each of n samples: their places and their values, each (n_entry, n)."""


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
        """The share of some of its pixels."""
        step = len(self.values) // len(self.pixels)
        return Patch(self.pixels[part], self.columns, self.values[step * part.start : step * part.stop], self.mix)


@dataclass(frozen=True)
class Update:
    """A piece of the block of c components: minus `left` (c n_pixel, rank) times `right` (rank, c n_column)."""

    pixels: Array
    columns: Array
    left: Array
    right: Array
    c: int = Block.QU

    @property
    def nbytes(self) -> int:
        return self.left.nbytes + self.right.nbytes

    def rows(self, part: slice) -> "Update":
        """The share of some of its pixels."""
        left = self.left[self.c * part.start : self.c * part.stop]
        return Update(self.pixels[part], self.columns, left, self.right, self.c)


Piece = Patch | Update


@kernel
def _entries(index: Array, weights: Array, gains: Array) -> Entries:
    """Those of a matrix that has weights[t, q] * gains[t, a] for sample t, in component a of pixel index[t, q].

    An index of -1 gets the value 0.
    """
    n, n_weight = index.shape
    c = gains.shape[1]
    places = np.empty((c * n_weight, n), np.uint32)
    values = np.empty((c * n_weight, n))
    for q in range(n_weight):
        for a in range(c):
            for t in range(n):
                places[c * q + a, t] = c * max(index[t, q], 0) + a
                values[c * q + a, t] = weights[t, q] * gains[t, a] * (index[t, q] >= 0)
    return places, values


@kernel
def _add_modes(entries: Entries, bounds: Array, poly: Array, out: Array) -> None:
    """out (n_mode, n_place) += V^T times the entries' matrix."""
    all_places, all_values = entries
    for half in range(len(bounds) - 1):
        samples = slice(bounds[half], bounds[half + 1])
        for k in range(len(all_places)):
            places = all_places[k, samples]
            values = all_values[k, samples]
            for j in range(len(poly)):
                target = out[half * len(poly) + j]
                mode = poly[j, samples]
                for t in range(len(places)):
                    target[places[t]] += values[t] * mode[t]


@kernel
def _add_direct(binning: Entries, sampling: Entries, block: Array) -> None:
    """block += L A."""
    for rows, gains in zip(binning[0], binning[1]):  # noqa: B905 - Numba's zip has no `strict`
        for columns, weights in zip(sampling[0], sampling[1]):  # noqa: B905
            for t in range(len(rows)):
                block[rows[t], columns[t]] += gains[t] * weights[t]


@kernel
def _by_group(bounds: Array, bins: Array, counts: Array) -> tuple[Array, Array, Array]:
    """A counting sort by groups of azimuth bins: where each group starts, its samples, and their halfscans."""
    n_group = -(-len(counts) // BINS_AT_ONCE)
    starts = np.zeros(n_group + 1, np.int64)
    for b in range(len(counts)):
        starts[b // BINS_AT_ONCE + 1] += counts[b]
    for group in range(n_group):
        starts[group + 1] += starts[group]
    cursor = starts.copy()
    samples = np.empty(len(bins), np.uint32)
    halfscans = np.empty(len(bins), np.uint32)
    for half in range(len(bounds) - 1):
        for t in range(bounds[half], bounds[half + 1]):
            group = bins[t] // BINS_AT_ONCE
            samples[cursor[group]] = t
            halfscans[cursor[group]] = half
            cursor[group] += 1
    return starts, samples, halfscans


@kernel
def _group_sums(entries: Entries, samples: Array, bins: Array, n_place: int) -> tuple[Array, Array]:
    """The sorted places that a group's samples touch, and the entries' sums (place touched, bin in the group)."""
    all_places, all_values = entries
    slots = np.zeros(n_place, np.uint32)
    for places in all_places:
        for t in samples:
            slots[places[t]] = 1
    touched = np.empty(n_place, np.int64)
    n_touched = 0
    for place in range(n_place):
        if slots[place]:
            touched[n_touched] = place
            slots[place] = n_touched
            n_touched += 1
    sums = np.zeros((n_touched, BINS_AT_ONCE))
    for k in range(len(all_places)):
        places = all_places[k]
        values = all_values[k]
        for i in range(len(samples)):
            sums[slots[places[samples[i]]], bins[i]] += values[samples[i]]
    return touched[:n_touched], sums


@kernel
def _mode_sums(poly: Array, samples: Array, halfscans: Array, bins: Array) -> tuple[Array, Array]:
    """The same for V: the modes of a group's halfscans, and their sums (mode, bin in the group)."""
    n_poly = len(poly)
    first = np.int64(halfscans[0])
    modes = np.arange(first * n_poly, (np.int64(halfscans[-1]) + 1) * n_poly)
    sums = np.zeros((len(modes), BINS_AT_ONCE))
    for j in range(n_poly):
        for i in range(len(samples)):
            sums[(halfscans[i] - first) * n_poly + j, bins[i]] += poly[j, samples[i]]
    return modes, sums


@kernel
def _ground_terms(
    binning: Entries, sampling: Entries, bounds: Array, poly: Array, bins: Array, counts: Array, symmetric: bool,
    block: Array, lv: Array,
) -> None:  # fmt: skip
    """block -= (L X)(X^T A); lv -= (L X)(X^T V). A group of neighbouring bins touches few pixels: small GEMMs.

    X X^T takes the mean over each bin. If `symmetric`, A is L^T.
    """
    minus = np.full((1, 1), -1.0)
    starts, all_samples, all_halfscans = _by_group(bounds, bins, counts)
    for group in range(len(starts) - 1):
        samples = all_samples[starts[group] : starts[group + 1]]
        first_bin = group * BINS_AT_ONCE
        bin_in_group = np.empty(len(samples), np.uint32)
        for i in range(len(samples)):
            bin_in_group[i] = bins[samples[i]] - first_bin

        rows, lx = _group_sums(binning, samples, bin_in_group, block.shape[0])
        if symmetric:
            columns = rows
            ax = lx.copy()
        else:
            columns, ax = _group_sums(sampling, samples, bin_in_group, block.shape[1])
        for row in lx:
            for b in range(min(BINS_AT_ONCE, len(counts) - first_bin)):
                row[b] /= counts[first_bin + b]
        scatter(block, rows, stretches(columns), lx @ ax.T, minus)
        if len(poly):
            modes, vx = _mode_sums(poly, samples, all_halfscans[starts[group] : starts[group + 1]], bin_in_group)
            scatter(lv, rows, stretches(modes), lx @ vx.T, minus)


@dataclass(frozen=True)
class _Sampling:
    """How a track reads the sky: the sorted `pixels`, and each sample's `places` among them and `weights`, (n, q)."""

    pixels: Array
    places: Array
    weights: Array


def _filtered_block(track: FitTrack, modes: FilterBasis, gains: Array, sky: _Sampling | None) -> Array:
    """L H A for the filters H that remove these modes, with `gains` (n, c) in both L and A: (c n_pixel, c n_column).

    With no `sky`, it is instead the covariance of white noise, L H H^T L^T = L G L^T - (L G V)(L G V)^T.
    """
    c = gains.shape[1]
    height = c * len(track.pixels)
    binning = _entries(track.rows.reshape(-1, 1), np.ones((len(gains), 1)), gains)
    sampling = binning
    width = height
    if sky:
        sampling = _entries(sky.places, sky.weights, gains)
        width = c * len(sky.pixels)
    n_mode = (len(modes.bounds) - 1) * len(modes.poly)

    block = np.zeros((height, width))
    _add_direct(binning, sampling, block)
    lv = np.zeros((height, n_mode))
    _add_modes(binning, modes.bounds, modes.poly, lv.T)
    if len(modes.counts):
        _ground_terms(binning, sampling, modes.bounds, modes.poly, modes.bins, modes.counts, sky is None, block, lv)
    if not n_mode:
        return block
    right = lv.T
    if sky:
        right = np.zeros((n_mode, width))
        _add_modes(sampling, modes.bounds, modes.poly, right)
    # BLAS is column-major, so it is given the transpose of block -= lv right, which it works out in place.
    return dgemm(-1.0, right.T, lv.T, 1.0, block.T, overwrite_c=True).T


@kernel
def _steady(gains: Array) -> bool:
    """Whether the detector angle is the same throughout, to rounding."""
    for t in range(len(gains)):  # noqa: SIM110 - Numba compiles no generator expression
        if abs(gains[t, 0] - gains[0, 0]) + abs(gains[t, 1] - gains[0, 1]) > STEADY_TO:
            return False
    return True


def both_streams(values: Array, first: float, second: float) -> Array:
    """The block of a demodulated detector, from that of its first polarized stream under the same filters.

    The second stream's response is the first's turned by a quarter, so its block is the first's with Q and U swapped
    on both sides, and the cross terms negated. `first` and `second` are the streams' weights.
    """
    quarters = values.reshape(len(values) // 2, 2, -1, 2)
    turned = quarters[:, ::-1, :, ::-1] * np.array([[[second, -second]], [[-second, second]]])
    turned += first * quarters
    return turned.reshape(values.shape)


def _patches(track: FitTrack, streams: list[Stream], sky: _Sampling | None) -> list[Patch]:
    """Streams under the same filters share one block. At a steady angle a scalar one serves T, Q and U."""
    gains = track.samples.gains
    steady = _steady(gains)
    mixes: dict[Chain, dict[int, Array]] = {}
    turning: dict[Chain, dict[Stream, float]] = {}
    for stream in streams:
        chain = track.filters.chains[stream]
        response = track.samples.gains_of(stream)[0]
        block = Block(len(response))
        if block is Block.T or steady:
            mix = mixes.setdefault(chain, {})
            mix[block] = mix.get(block, 0) + track.weights[stream] * np.outer(response, response)
        else:
            turning.setdefault(chain, {})[stream] = track.weights[stream]

    columns = sky.pixels if sky else track.pixels
    patches = []
    for chain, weights in turning.items():
        values = _filtered_block(track, chain.basis(track.samples), gains, sky)
        if "u" in weights:
            values = both_streams(values, weights.get("q", 0.0), weights["u"])
            weight = 1.0
        else:
            (weight,) = weights.values()
        patches.append(Patch(track.pixels, columns, values, {Block.QU: weight * UNMIXED}))
    for chain, mix in mixes.items():
        values = _filtered_block(track, chain.basis(track.samples), np.ones((len(gains), 1)), sky)
        patches.append(Patch(track.pixels, columns, values, mix))
    return patches


def track_patches(track: FitTrack, sky_pixels: Array, weights: Array) -> list[Patch]:
    """A track's share of S, given each sample's sky pixels and their weights, each (n, 1) or (n, 4)."""
    distinct, places = relabel(sky_pixels.ravel())
    return _patches(track, track.streams, _Sampling(distinct, places.reshape(sky_pixels.shape), weights))


def white_noise_patches(track: FitTrack) -> list[Patch]:
    """The covariance of the track's white noise in Q and U: R's own kernel, reading the map in place of the sky."""
    return _patches(track, [stream for stream in track.streams if STOKES[stream] != "T"], None)


def regressed(patch: Patch, right: Array) -> Array:
    """(n_column, 2, rank): the patch's Q, U block, transposed, times `right` (n_pixel, 2, rank)."""
    mix = patch.mix[Block.QU]
    rank = right.shape[2]
    if mix.shape == UNMIXED.shape:
        return mix[0, 0] * (patch.values.T @ right.reshape(-1, rank)).reshape(-1, 2, rank)
    return (patch.values.T @ (mix @ right).reshape(len(right), -1)).reshape(-1, 2, rank)
