"""One track's share of R for any chain of filters H, a few rows at a time: L H A = L A + ((H^T - I) L^T)^T A.

The second term is worked out on the timeline's cells, and in single precision if those are thinned, since the
thinning's own error is far larger. Streams that are filtered alike share it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import Array, kernel, ratio, relabel
from ..filters.chain import Chain
from ..filters.chain_track import ChainTrack, ThinTrack
from ..filters.sparse import Modes
from ..filters.track import Track
from ..scans.timeline import STOKES, Timeline
from .block import Patch
from .on_basis import RowMap

ROWS_AT_ONCE, ENTRIES_AT_ONCE = 64, 1 << 22
STEADY_GAINS = 0.005
"""If a thinned track's response to Q and U varies less than this within pixels, its mean there serves in the second
term. One pass through the filters then does the work of two."""


def binning_matrix(track: Track, gains: Array, on_cells: bool) -> Any:
    """L as CSR (c n_pixel, n), for `gains` (n_sample, c), on the track's samples or on its timeline's cells."""
    used, c = np.flatnonzero(track.rows >= 0), gains.shape[1]
    times, length = used, len(track.rows)
    if on_cells and isinstance(track, ChainTrack):
        times, length = track.cells[used], len(track.timeline)
    places = (c * track.rows[used, None] + np.arange(c)).ravel(), np.repeat(times, c)
    return scipy.sparse.csr_matrix((gains[used].ravel(), places), (c * len(track.pixels), length))


def sampling_matrix(
    track: ChainTrack, columns: Array, n_column: int, weights: Array, gains: Array, on_cells: bool
) -> Any:
    """A as CSR (n, c n_column), from each sample's `columns` and their `weights`. A cell gets its samples' mean."""
    c, pointers = gains.shape[1], np.arange(len(columns) + 1)
    if on_cells and isinstance(track, ThinTrack):
        gains, pointers = gains / 2, pointers[::2]
    values, places = weights[:, :, None] * gains[:, None], c * columns[:, :, None] + np.arange(c)
    parts = values.ravel(), places.ravel(), pointers * values[0].size
    matrix = scipy.sparse.csr_matrix(parts, (len(pointers) - 1, c * n_column))
    matrix.sum_duplicates()
    return matrix


def stack_width(length: int) -> int:
    """How many timestreams of this length go through the filters together."""
    return int(np.clip(ENTRIES_AT_ONCE // length, 8, ROWS_AT_ONCE))


def _change(chain: Chain, timeline: Timeline, rows: Any, dtype: Any) -> Array:
    """(H^T - I) times these rows of L, as (n_cell, k)."""
    entries = rows.tocoo()
    data = np.zeros(rows.shape[::-1], dtype)
    data[entries.col, entries.row] = entries.data
    data = chain.transpose(data, timeline)
    data[entries.col, entries.row] -= entries.data
    return data


@kernel
def _add_polarized(block: Array, left: Array, right: Array, first: float, second: float) -> None:
    """Row pair p of `block` gains left[p] right[p]^T times `first`, and both turned by a quarter times `second`."""
    for p in range(len(left)):
        a, b, upper, lower, source = left[p, 0], left[p, 1], block[2 * p], block[2 * p + 1], right[p]
        for j in range(len(source) // 2):
            x, y = source[2 * j], source[2 * j + 1]
            upper[2 * j] += first * a * x + second * b * y
            upper[2 * j + 1] += first * a * y - second * b * x
            lower[2 * j] += first * b * x - second * a * y
            lower[2 * j + 1] += first * b * y + second * a * x


@dataclass(frozen=True)
class _Pass:
    """Streams that share a pass through a chain: their `weights` by Stokes letter, and L on the cells for Q and U."""

    chain: Chain
    timeline: Timeline
    weights: dict[str, float]
    turning: Any


class _Blocks:
    """With a `row_map`, L also takes the map to the smooth basis."""

    def __init__(
        self, track: ChainTrack, columns: Array, n_column: int, weights: Array, row_map: RowMap | None
    ) -> None:
        self.track, self.row_map = track, row_map
        self.dtype = np.float32 if isinstance(track, ThinTrack) else np.float64
        self._to_nodes = {c: row_map.matrix(c) for c in (1, 2)} if row_map else {}
        self.direct: dict[int, Any] = {}
        self.sampling: dict[int, Modes] = {}
        self.passes: dict[object, _Pass] = {}
        for stream in track.streams:
            gains, chain, timeline = (
                track.samples.gains_of(stream),
                track.filters.chains[stream],
                track.timeline_of(stream),
            )
            c, binning = gains.shape[1], track.weights[stream] * self._binning(gains, on_cells=False)
            self.direct[c] = self.direct.get(c, 0) + binning @ sampling_matrix(
                track, columns, n_column, weights, gains, False
            )
            if c not in self.sampling:
                first = gains if c == 1 else track.samples.gains
                self.sampling[c] = Modes.of_matrix(sampling_matrix(track, columns, n_column, weights, first, True))
            if not chain.steps:
                continue
            key = chain.signature(timeline), None if not row_map else c if row_map.isotropic else stream
            own = self.passes.setdefault(key, _Pass(chain, timeline, {}, None))
            own.weights[STOKES[stream][0]] = track.weights[stream]
            if c == 2 and own.turning is None:
                self.passes[key] = replace(own, turning=self._binning(gains, True, turned_back=stream == "u"))
        self.plain = self._binning(np.ones((len(track.rows), 1)), on_cells=True)
        self.mean_gains = None if row_map else self._steady_gains()

    def _binning(self, gains: Array, on_cells: bool, turned_back: bool = False) -> Any:
        track, c = self.track, gains.shape[1]
        if self.row_map:
            gains = np.einsum("tab,tb->ta", self.row_map.normaliser[c][track.rows], gains)
        if turned_back:
            gains = gains[:, ::-1] * [track.samples.handedness, -track.samples.handedness]
        matrix = binning_matrix(track, gains if track.counts is None else gains * track.counts[:, None], on_cells)
        return self._to_nodes[c] @ matrix if self.row_map else matrix

    def _steady_gains(self) -> Array | None:
        """The mean response to Q and U in each pixel, if that can stand for every sample's."""
        track, used = self.track, self.track.rows >= 0
        sums = self._binning(track.samples.gains, on_cells=True).sum(axis=1)
        means = ratio(np.asarray(sums).reshape(-1, 2), np.asarray(self.plain.sum(axis=1)))
        spread = np.sqrt(np.mean(np.square(track.samples.gains[used] - means[track.rows[used]])))
        return means if spread < (STEADY_GAINS if isinstance(track, ThinTrack) else 1e-13) else None

    def rows(self, part: slice) -> dict[int, Array]:
        """By number of components, the blocks of these of the track's pixels, or nodes."""
        blocks = {c: direct[c * part.start : c * part.stop].toarray() for c, direct in self.direct.items()}
        for own in self.passes.values():
            polarized = own.weights.get("Q", 0.0), own.weights.get("U", 0.0)
            if "T" in own.weights or self.mean_gains is not None:
                change = _change(own.chain, own.timeline, self.plain[part], self.dtype)
            if "T" in own.weights:
                blocks[1] += own.weights["T"] * self.sampling[1].collect(change).T.astype(float)
            if any(polarized) and self.mean_gains is not None:
                _add_polarized(blocks[2], self.mean_gains[part], self.sampling[2].collect(change).T.copy(), *polarized)
            elif any(polarized):
                for side in range(2):
                    rows = own.turning[2 * part.start + side : 2 * part.stop : 2]
                    right = self.sampling[2].collect(_change(own.chain, own.timeline, rows, self.dtype)).T.copy()
                    _add_polarized(blocks[2], np.tile(np.eye(2)[side], (len(right), 1)), right, *polarized)
        return blocks


def chain_patches(
    track: ChainTrack, sky_pixels: Array, weights: Array, row_map: RowMap | None = None
) -> Iterator[Patch]:
    """A track's patches, given its sampling of the sky: on its pixels, or on the nodes of a `row_map`."""
    distinct, columns = relabel(sky_pixels.ravel())
    blocks = _Blocks(track, columns.reshape(sky_pixels.shape), len(distinct), weights, row_map)
    rows, width = row_map.nodes if row_map else track.pixels, stack_width(len(track.timeline))
    for start in range(0, len(rows), width):
        part = slice(start, min(start + width, len(rows)))
        for c, values in blocks.rows(part).items():
            yield Patch(rows[part], distinct, values, {c: np.ones((1, 1))})
