"""The unit of work in which a scanset's detectors are coupled, by a common mode or by a template that they share.

Each detector's own part of such a step is mapped with that detector. What is left is -S m, where the shared amounts m
are measured from all of them (`filters.coupled`).
"""

from collections.abc import Collection, Iterator

import numpy as np

from ..arrays import Array, ratio
from ..filters.chain_track import ChainTrack
from ..filters.settings import Filters
from ..scans.timeline import Stream
from .observation import Observation

HELD_CELLS = 1_000_000
"""A scanset with more is read again for each pass over it, so that memory does not grow with its detectors."""


def scanset_tracks(observation: Observation, scanset: int, data: bool = False) -> Iterator[ChainTrack]:
    """Those of all its live detectors, on or off the map. They are thinned unless `data` are read."""
    for row in range(len(observation.survey.headers[scanset].pairs)):
        track = observation.track(scanset, row, data)
        if isinstance(track, ChainTrack):
            yield track if data else track.thinned()


class ScansetTracks:
    """The same for several passes."""

    def __init__(self, observation: Observation, scanset: int, data: bool = False) -> None:
        self.observation = observation
        self.scanset = scanset
        self.data = data
        self._held: list[ChainTrack] | None = None

    def __iter__(self) -> Iterator[ChainTrack]:
        if self._held is not None:
            yield from self._held
            return
        held = []
        cells = 0
        for track in scanset_tracks(self.observation, self.scanset, self.data):
            cells += len(track.timeline)
            held.append(track)
            if cells > HELD_CELLS:
                held.clear()
            yield track
        if cells <= HELD_CELLS:
            self._held = held

    def of(self, stream: Stream) -> Iterator[ChainTrack]:
        """Those in which a stream has weight."""
        return (track for track in self if stream in track.streams)


class SharedAmounts:
    """Those of one stream, for a stack of realisations. Add every track, `solve_amounts`, then take each `change`."""

    def __init__(self, filters: Filters, stream: Stream) -> None:
        self.filters = filters
        self.stream = stream
        self.spans: list[slice] = []
        self.sums = np.zeros(())
        self.weights = np.zeros(())
        self.amounts = np.zeros(())

    def add(self, track: ChainTrack, data: Array) -> None:
        chain = track.coupled(self.stream, self.filters)
        self.spans = chain.spans
        self.sums = self.sums + chain.measure(track.cell_means(data))
        self.weights = self.weights + chain.weights

    def settle(self, step: int) -> None:
        """Find the amounts of the coupled steps up to this one, from the sums so far."""
        self.amounts = ratio(self.sums, self.weights[:, None])
        self.amounts[self.spans[step].stop :] = 0

    def feed_back(self, track: ChainTrack, step: int) -> None:
        """Take from a step's sums what the models of the earlier steps had added to them."""
        span = self.spans[step]
        self.sums[span] += track.coupled(self.stream, self.filters).respond(self.amounts)[1][span]

    def change(self, track: ChainTrack) -> Array:
        """-S m on a track's samples."""
        return track.coupled(self.stream, self.filters).respond(self.amounts)[0][track.cells]


def solve_amounts(every: Collection[SharedAmounts], tracks: ScansetTracks) -> None:
    """Solve (W + K) m = G x by forward substitution, with a pass over the tracks for each step after the first."""
    for step in range(max((len(amounts.spans) for amounts in every), default=0)):
        unsettled = [amounts for amounts in every if step < len(amounts.spans)]
        if step:
            for track in tracks:
                for amounts in unsettled:
                    if amounts.stream in track.streams:
                        amounts.feed_back(track, step)
        for amounts in unsettled:
            amounts.settle(step)
