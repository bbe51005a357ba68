"""One track's share of R for any chain of filters H, a few rows at a time: L H A = L A + ((H^T - I) L^T)^T A.

The second term is worked out on the timeline's cells, and in single precision if those are thinned, since the
thinning's own error is far larger. Streams that are filtered alike share it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import Array, kernel, ratio, relabel
from ..filters.chain import Chain
from ..filters.chain_track import ChainTrack, ThinTrack
from ..filters.sparse import Modes
from ..scans.timeline import STOKES, Stream, Timeline
from .block import Patch

ROWS_AT_ONCE, ENTRIES_AT_ONCE = 64, 1 << 22
STEADY_GAINS = 0.02
"""If a thinned track's response to Q and U varies less than this within pixels, its mean there serves in the second
term. One pass through the filters then does the work of two."""


def binning_matrix(track: ChainTrack, gains: Array, on_cells: bool) -> Any:
    """L as CSR (c n_pixel, n), for `gains` (n_sample, c), on the track's samples or on its timeline's cells."""
    used, c = np.flatnonzero(track.rows >= 0), gains.shape[1]
    times, length = (track.cells[used], len(track.timeline)) if on_cells else (used, len(track.rows))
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


def stack_width(timeline: Timeline) -> int:
    return int(np.clip(ENTRIES_AT_ONCE // len(timeline), 8, ROWS_AT_ONCE))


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


class _Blocks:
    def __init__(self, track: ChainTrack, columns: Array, n_column: int, weights: Array) -> None:
        self.track, self.dtype = track, np.float32 if isinstance(track, ThinTrack) else np.float64
        self.direct: dict[int, Any] = {}
        self.sampling: dict[int, Modes] = {}
        self.groups: dict[object, list[Stream]] = {}
        for stream in track.streams:
            gains = track.samples.gains_of(stream)
            c, binning = (
                gains.shape[1],
                binning_matrix(track, track.weights[stream] * track.binning_gains(stream), False),
            )
            self.direct[c] = self.direct.get(c, 0) + binning @ sampling_matrix(
                track, columns, n_column, weights, gains, False
            )
            if c not in self.sampling:
                gains = gains if c == 1 else track.samples.gains
                self.sampling[c] = Modes.of_matrix(sampling_matrix(track, columns, n_column, weights, gains, True))
            if (chain := track.filters.chains[stream]).steps:
                self.groups.setdefault(chain.signature(track.timeline_of(stream)), []).append(stream)
        counts = np.ones((len(track.rows), 1)) if track.counts is None else track.counts[:, None]
        self.plain, self.turning = (binning_matrix(track, counts * g, True) for g in (1, track.samples.gains))
        self.mean_gains = ratio(np.asarray(self.turning.sum(axis=1)).reshape(-1, 2), np.asarray(self.plain.sum(axis=1)))
        used = track.rows >= 0
        spread = np.sqrt(np.mean(np.square(track.samples.gains[used] - self.mean_gains[track.rows[used]])))
        self.steady = spread < (STEADY_GAINS if isinstance(track, ThinTrack) else 1e-13)

    def rows(self, part: slice) -> dict[int, Array]:
        """By number of components, the blocks of these of the track's pixels."""
        track = self.track
        blocks = {c: direct[c * part.start : c * part.stop].toarray() for c, direct in self.direct.items()}
        for streams in self.groups.values():
            chain, timeline = track.filters.chains[streams[0]], track.timeline_of(streams[0])
            weights = {STOKES[stream][0]: track.weights[stream] for stream in streams}
            polarized = weights.get("Q", 0.0), weights.get("U", 0.0)
            if "T" in weights or self.steady:
                change = _change(chain, timeline, self.plain[part], self.dtype)
            if "T" in weights:
                blocks[1] += weights["T"] * self.sampling[1].collect(change).T.astype(float)
            if any(polarized) and self.steady:
                _add_polarized(blocks[2], self.mean_gains[part], self.sampling[2].collect(change).T.copy(), *polarized)
            elif any(polarized):
                for side in range(2):
                    change = _change(
                        chain, timeline, self.turning[2 * part.start + side : 2 * part.stop : 2], self.dtype
                    )
                    left = np.tile(np.eye(2)[side], (change.shape[1], 1))
                    _add_polarized(blocks[2], left, self.sampling[2].collect(change).T.copy(), *polarized)
        return blocks


def chain_patches(track: ChainTrack, sky_pixels: Array, weights: Array) -> Iterator[Patch]:
    """A track's patches, given its sampling of the sky."""
    distinct, columns = relabel(sky_pixels.ravel())
    blocks, width = (
        _Blocks(track, columns.reshape(sky_pixels.shape), len(distinct), weights),
        stack_width(track.timeline),
    )
    for start in range(0, len(track.pixels), width):
        part = slice(start, min(start + width, len(track.pixels)))
        for c, values in blocks.rows(part).items():
            yield Patch(track.pixels[part], distinct, values, {c: np.ones((1, 1))})
