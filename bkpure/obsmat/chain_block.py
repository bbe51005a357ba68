"""One track's share of R for any chain of filters H, a few rows at a time: L H A = L A + (A^T (H^T - I) L^T)^T.

L bins the timestream and A samples the sky (method.md, equation 2.4). The first term is sparse, and is exact on the
track's samples. In the second, the rows of L go through the chain's transpose as timestreams on the timeline's cells.
Streams that are filtered alike share that work.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import Array, kernel, ratio, relabel
from ..filters.chain_track import ChainTrack, ThinTrack
from ..filters.terms import Expansion, Sums, transposed
from ..filters.track import Track
from ..observation.coverage import Block
from ..observation.footprint import block_of
from ..scans.timeline import Stream
from .block import UNMIXED, Patch
from .row_map import RowMap

ROWS_AT_ONCE = 128
ENTRIES_AT_ONCE = 1 << 22
STEADY_GAINS = 0.005
"""If a thinned track's response to Q and U varies less than this within pixels, its mean there serves in the second
term. One pass through the filters then does the work of two."""


def binning_matrix(track: Track, gains: Array, on_cells: bool) -> Any:
    """L as CSR (c n_pixel, n), for `gains` (n_sample, c), on the track's samples or on its timeline's cells."""
    c = gains.shape[1]
    used = np.flatnonzero(track.rows >= 0)
    times = used
    length = len(track.rows)
    if on_cells and isinstance(track, ChainTrack):
        times = track.cells[used]
        length = len(track.timeline)
    rows = (c * track.rows[used, None] + np.arange(c)).ravel()
    return scipy.sparse.csr_matrix((gains[used].ravel(), (rows, np.repeat(times, c))), (c * len(track.pixels), length))


def sampling_matrix(
    track: ChainTrack, columns: Array, n_column: int, weights: Array, gains: Array, on_cells: bool
) -> Any:
    """A as CSR (n, c n_column), on the track's samples or on its timeline's cells, which get their samples' mean.

    Each sample reads the sky's pixels `columns` with `weights`, both (n_sample, q), and has `gains` (n_sample, c).
    """
    c = gains.shape[1]
    per_row = 2 if on_cells and isinstance(track, ThinTrack) else 1
    values = weights[:, :, None] * gains[:, None] / per_row
    places = c * columns[:, :, None] + np.arange(c)
    pointers = np.arange(0, values.size + 1, per_row * values[0].size)
    matrix = scipy.sparse.csr_matrix((values.ravel(), places.ravel(), pointers), (len(pointers) - 1, c * n_column))
    matrix.sum_duplicates()
    return matrix


def stacks(count: int, length: int, each: int = 1) -> Iterator[slice]:
    """Cut range(count) into the parts that go through the filters together, with `each` timestreams for each number.

    A stack of timestreams of this `length` is a power of 2 wide, so that the kernels' vector instructions fill it.
    """
    most = int(np.clip(ENTRIES_AT_ONCE // length, 8, ROWS_AT_ONCE))
    step = 2 ** int(np.log2(most)) // each
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


@kernel
def _add_both_streams(block: Array, values: Array, first: float, second: float) -> None:
    """block += both_streams(values, first, second), without its copies."""
    for p in range(len(block) // 2):
        q_row = values[2 * p]
        u_row = values[2 * p + 1]
        for j in range(block.shape[1] // 2):
            block[2 * p, 2 * j] += first * q_row[2 * j] + second * u_row[2 * j + 1]
            block[2 * p, 2 * j + 1] += first * q_row[2 * j + 1] - second * u_row[2 * j]
            block[2 * p + 1, 2 * j] += first * u_row[2 * j] - second * q_row[2 * j + 1]
            block[2 * p + 1, 2 * j + 1] += first * u_row[2 * j + 1] + second * q_row[2 * j]


class _Factors:
    """A track's L and A. With a `row_map`, L also takes the map to the smooth basis."""

    def __init__(
        self, track: ChainTrack, columns: Array, n_column: int, weights: Array, row_map: RowMap | None
    ) -> None:
        self.track = track
        self.row_map = row_map
        self._sky = columns, n_column, weights
        self._on_cells: dict[Block, Any] = {}

    def _on_pixels(self, gains: Array, on_cells: bool, turned_back: bool = False) -> Any:
        """L as far as the map's pixels, with any normaliser of the basis."""
        track = self.track
        if self.row_map:
            gains = np.einsum("tab,tb->ta", self.row_map.normaliser[gains.shape[1]][track.rows], gains)
        if turned_back:
            gains = gains[:, ::-1] * [track.samples.handedness, -track.samples.handedness]
        if track.counts is not None:
            gains = gains * track.counts[:, None]
        return binning_matrix(track, gains, on_cells)

    def _to_rows(self, matrix: Any, c: int) -> Any:
        return self.row_map.matrix(c) @ matrix if self.row_map else matrix

    def binning(self, gains: Array, on_cells: bool, turned_back: bool = False) -> Any:
        """L at unit weight. `turned_back` undoes the quarter turn by which the stream u differs from q."""
        return self._to_rows(self._on_pixels(gains, on_cells, turned_back), gains.shape[1])

    def unfiltered(self, block: Block) -> Any:
        """L A, summed over a block's streams with their weights. Splines have many entries, so they come last."""
        track = self.track
        total: Any = 0
        for stream in (stream for stream in track.streams if block_of(stream) is block):
            gains = track.samples.gains_of(stream)
            sampling = sampling_matrix(track, *self._sky, gains, on_cells=False)
            total = total + track.weights[stream] * (self._on_pixels(gains, on_cells=False) @ sampling)
        return self._to_rows(total, block)

    def sampling(self, block: Block) -> Any:
        """A on the cells, for the block's first stream."""
        if block not in self._on_cells:
            gains = self.track.samples.gains_of("t" if block is Block.T else "q")
            self._on_cells[block] = sampling_matrix(self.track, *self._sky, gains, on_cells=True)
        return self._on_cells[block]

    @cached_property
    def plain(self) -> Any:
        """L on the cells, for gains of 1."""
        return self.binning(np.ones((len(self.track.rows), 1)), on_cells=True)

    @cached_property
    def steady_gains(self) -> Array | None:
        """(n_pixel, 2): the mean response to Q and U in each pixel, if that can stand for every sample's."""
        if self.row_map:
            return None
        track = self.track
        sums = self.binning(track.samples.gains, on_cells=True).sum(axis=1)
        means = ratio(np.asarray(sums).reshape(-1, 2), np.asarray(self.plain.sum(axis=1)))
        used = track.rows >= 0
        spread = np.sqrt(np.mean(np.square(track.samples.gains[used] - means[track.rows[used]])))
        allowed = STEADY_GAINS if isinstance(track, ThinTrack) else 1e-13
        return means if spread < allowed else None


@dataclass
class _Pass:
    """Rows of L that go through one stream's chain, and the `streams` for which that serves.

    If `plain`, there is one row for each pixel, with gains of 1. Otherwise there are its rows of Q and of U.
    """

    factors: _Factors
    plain: bool
    streams: list[Stream] = field(default_factory=list)

    @cached_property
    def _start(self) -> Any:
        if self.plain:
            return self.factors.plain.T
        first = self.streams[0]
        gains = self.factors.track.samples.gains_of(first)
        return self.factors.binning(gains, on_cells=True, turned_back=first == "u").T

    @cached_property
    def _expansion(self) -> Expansion:
        track = self.factors.track
        first = self.streams[0]
        return Expansion(self._start, transposed(track.filters.chains[first].terms(track.timeline_of(first))))

    @cached_property
    def _on_sky(self) -> dict[Block, Sums]:
        blocks = {block_of(stream) for stream in self.streams}
        return {block: self._expansion.sums(self.factors.sampling(block), less=self._start) for block in blocks}

    def add_to(self, blocks: dict[Block, Array], part: slice) -> None:
        """Add the second term to the blocks of some of the track's pixels, or nodes."""
        track = self.factors.track
        rows = part if self.plain else slice(2 * part.start, 2 * part.stop)
        amounts = self._expansion.amounts(rows, track.precision)
        for block, sums in self._on_sky.items():
            change = np.ascontiguousarray(sums.columns(rows, amounts, track.precision).T)
            weights = {stream: track.weights[stream] for stream in self.streams if block_of(stream) is block}
            if block is Block.T:
                blocks[block] += sum(weights.values()) * change.astype(float)
                continue
            if self.plain and (gains := self.factors.steady_gains) is not None:
                change = (gains[part, :, None].astype(change.dtype) * change[:, None]).reshape(2 * len(change), -1)
            second = weights.pop("u", 0.0)
            _add_both_streams(blocks[block], change, float(sum(weights.values())), second)


def _passes(factors: _Factors) -> list[_Pass]:
    """As few as serve all of a track's streams."""
    track = factors.track
    passes: dict[object, _Pass] = {}
    for stream in track.streams:
        chain = track.filters.chains[stream]
        if not chain.steps:
            continue
        plain = block_of(stream) is Block.T or factors.steady_gains is not None
        # A normaliser that favours some angle gives q and u rows that no quarter turn relates.
        apart = stream if factors.row_map and not factors.row_map.isotropic else None
        key = chain.signature(track.timeline_of(stream)), plain, apart
        passes.setdefault(key, _Pass(factors, plain)).streams.append(stream)
    return list(passes.values())


def chain_patches(
    track: ChainTrack, sky_pixels: Array, weights: Array, row_map: RowMap | None = None
) -> Iterator[Patch]:
    """A track's patches: on its pixels, or on the nodes of a `row_map`.

    Each sample reads the `sky_pixels` with these `weights`, both of shape (n_sample, q).
    """
    distinct, columns = relabel(sky_pixels.ravel())
    factors = _Factors(track, columns.reshape(sky_pixels.shape), len(distinct), weights, row_map)
    unfiltered = {block: factors.unfiltered(block) for block in dict.fromkeys(map(block_of, track.streams))}
    passes = _passes(factors)

    labels = row_map.labels if row_map else track.pixels
    rows_each = 1 if all(each.plain for each in passes) else 2
    for part in stacks(len(labels), len(track.timeline), rows_each):
        blocks = {
            block: matrix[block * part.start : block * part.stop].toarray() for block, matrix in unfiltered.items()
        }
        for each in passes:
            each.add_to(blocks, part)
        for block, values in blocks.items():
            yield Patch(labels[part], distinct, values, {block: UNMIXED})
