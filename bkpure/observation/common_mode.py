"""The common mode of a scanset: the one term of the filters that couples its detectors.

With H1 and H2 the steps before and after it, detector d's timestream becomes H2 (H1 x_d - m), where m is the mean of
H1 x over the unflagged detectors. H2 H1 x_d is mapped with that detector. The rest is a unit of work of its own.
"""

from collections.abc import Iterator

import numpy as np

from ..arrays import Array, ratio
from ..filters.chain import Chain
from ..filters.chain_track import ChainTrack
from ..filters.sparse import Modes
from ..scans.timeline import Stream, Timeline
from .observation import Observation


def scanset_tracks(observation: Observation, scanset: int, data: bool = False) -> Iterator[ChainTrack]:
    """Those of all its live detectors, on or off the map. They are thinned unless `data` are read."""
    for row in range(len(observation.survey.headers[scanset].pairs)):
        track = observation.track(scanset, row, data)
        if isinstance(track, ChainTrack):
            yield track if data else track.thinned()


def shared_times(timeline: Timeline) -> tuple[Modes, Modes]:
    """Two matrices (cell, shared time): one takes means back to the cells, and one sums their unflagged samples."""
    unflagged = timeline.count * ~timeline.flagged
    if timeline.blocks is None:
        times = np.arange(len(timeline))
        return Modes.of(times, np.ones(1), len(times)), Modes.of(times, unflagged, len(times))
    (block, x, square), count = timeline.in_blocks(), len(timeline.blocks) - 1
    # A parabola through three blocks' means, except beside flags and ends, where a mean may be missing.
    whole = np.pad(np.bincount(block, unflagged, count) == np.diff(timeline.blocks), 1)
    smooth, bend = whole[block] & whole[block + 1] & whole[block + 2], square - 1 / 12
    parabola = smooth[:, None] * np.column_stack([bend - x, -2 * bend, bend + x]) / 2 + [0, 1, 0]
    return Modes.of(block[:, None] + [-1, 0, 1], parabola, count), Modes.of(block, unflagged, count)


class CommonTimestream:
    """The common mode of one stream, for a stack of realisations. Add every track, and then take each one's share."""

    def __init__(self, before: Chain, after: Chain, stream: Stream) -> None:
        self.before, self.after, self.stream = before, after, stream
        self.sums: Array | float = 0.0
        self.counts: Array | float = 0.0

    def add(self, track: ChainTrack, data: Array) -> None:
        timeline = track.timeline_of(self.stream)
        total = shared_times(timeline)[1]
        self.sums += total.collect(self.before.apply(track.cell_means(data), timeline))
        self.counts += total.collect(np.ones((len(timeline), 1)))

    def share(self, track: ChainTrack) -> Array:
        """-H2 m on a track's samples."""
        timeline, mean = track.timeline_of(self.stream), ratio(self.sums, self.counts)
        cells = shared_times(timeline)[0].spread(-mean, np.zeros((len(timeline), mean.shape[1])))
        return self.after.apply(cells, timeline)[track.cells]
