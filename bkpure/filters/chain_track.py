"""A track for any chain of filters, and its thinned form.

A thinned track is cut into cells: runs of samples that end at the edges of even blocks, of map pixels, of flags and of
halfscans, and wherever else a step jumps. A map needs only the mean of the filtered timestream over each cell. With K
the mean over each cell, and K' its transpose without the weights, the chain H becomes

    I + K' (H - I) K,

where H now acts on the cells. The sky is read at each cell's two Gauss points, which carry its weight.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import ducc0
import numpy as np

from ..arrays import Array, relabel
from ..grids.grid import Grid
from ..scans.samples import Samples
from ..scans.scanset import Scanset
from ..scans.timeline import Stream, Timeline
from .chain import Chain
from .coupled import CommonMode, CoupledChain
from .fourier import FourierStep
from .reading import Statistics, azimuth_statistics, read_whole, sigma_signs
from .settings import Filters
from .track import FitTrack, Track

FEWEST_IN_BLOCK = 4
"""Samples. Thinning by less would save little."""
FEWEST_BLOCKS = 64
STILL_ACTING = 0.05
"""How far from 1 a Fourier filter's response may be at the blocks' Nyquist frequency."""
REMEMBERED_SCANSETS = 64
REMEMBERED_TRACKS = 20_000
MAX_TURN = 0.04
"""Radians, of the response to Q and U within a block."""


def cell_arcmin(lmax: int) -> float:
    """The default length of a cell, for a sky that has faded by `lmax`: a third of that multipole's wavelength."""
    return round(360 * 60 / (3 * lmax), 2)


@dataclass(frozen=True)
class ChainTrack(Track):
    """It has all the scanset's samples, in time order. `block_samples` is how many a thinned cell may hold."""

    timeline: Timeline
    block_samples: float

    @property
    def good(self) -> Array:
        return self.timeline.good

    @property
    def lengths(self) -> Array:
        timeline = self.timeline
        counts = np.bincount(timeline.halfscan + 1, timeline.count * timeline.good, len(timeline.halfscans) + 1)
        return counts[1:].astype(int)

    @property
    def cells(self) -> Array:
        """Each sample's cell in the timeline."""
        return self.samples.index

    @property
    def precision(self) -> type[np.floating]:
        """In which the rows of R and N go through the filters."""
        return np.float32 if self.timeline.rough else np.float64

    def cell_means(self, data: Array) -> Array:
        """From timestreams on the samples to the same on the cells."""
        return data

    def timeline_of(self, stream: Stream) -> Timeline:
        return self.timeline.of(stream)

    def coupled(self, stream: Stream, filters: Filters | None = None) -> CoupledChain:
        """A stream's chain with its shared amounts: the track's own, or that of other filters."""
        return CoupledChain((filters or self.filters).chains[stream], self.timeline_of(stream))

    def through(self, chain: Chain, data: Array, stream: Stream) -> Array:
        return chain.apply(data, self.timeline_of(stream))

    def noise_variance(self, stream: Stream) -> float:
        """A sample's coupling gain restores what its common mode takes of the signal, which is too much for noise."""
        if any(isinstance(step, CommonMode) for step in self.filters.chains[stream].steps):
            return 1 / self.timeline.coupling_gain
        return 1.0

    def _filtered_for_weight(self, data: Array, stream: Stream) -> Array:
        return self.filters.chains[stream].apply(data, self.timeline_of(stream).as_recorded())

    def direction(self, falling: bool) -> tuple["ChainTrack", slice]:
        """The filters still see both directions."""
        chosen = self.timeline.falling[self.timeline.halfscan[self.cells]] == falling
        used, rows = relabel(np.where(chosen, self.rows, -1))
        samples = replace(self.samples, weights=dict(self.weights))
        return replace(self, samples=samples, pixels=self.pixels[used], rows=rows), slice(None)

    def _acts_between_blocks(self) -> bool:
        """Whether some Fourier filter still acts at the Nyquist frequency of the longest blocks."""
        nyquist = np.array([0.5 / self.block_samples])
        for stream in self.streams:
            timeline = self.timeline_of(stream)
            for step in self.filters.chains[stream].steps:
                if not isinstance(step, FourierStep):
                    continue
                if abs(step.response(nyquist * timeline.rate_hz, timeline)[0] - 1) > STILL_ACTING:
                    return True
        return False

    def _blocks(self) -> Array:
        """Their edges. The Fourier filters' period is a whole number of them, which is quick to transform.

        They are halved for a filter that acts between them, unless a common mode has all detectors share them.
        """
        periods = (step.period(self.timeline) for step in self.filters.steps if isinstance(step, FourierStep))
        period = next(periods, len(self.timeline))
        width = self.block_samples
        shared = any(isinstance(step, CommonMode) for step in self.filters.steps)
        if not shared and self._acts_between_blocks():
            width /= 2
        count = ducc0.fft.good_size(int(np.ceil(period / width)), True)
        return np.round(np.linspace(0, period, count + 1)).astype(np.int64)

    def thinned(self) -> "ChainTrack":
        if self.block_samples < FEWEST_IN_BLOCK:
            return self
        timeline = self.timeline
        n = len(timeline)
        breaks = [step.breaks(timeline) for step in self.filters.steps]
        if any(own is None for own in breaks):
            return self
        blocks = self._blocks()
        starts = np.zeros(n + 1, bool)
        starts[1:n] = (timeline.flagged[1:] != timeline.flagged[:-1]) | (self.rows[1:] != self.rows[:-1])
        for own in (*breaks, np.minimum(blocks, n), timeline.halfscans, timeline.sweeps):
            starts[own] = True
        edges = np.flatnonzero(starts)

        # A cell's Gauss points are one standard deviation of its sample numbers from its centre.
        sizes = np.diff(edges)
        inset = np.round((sizes - 1) / 2 - np.sqrt((sizes**2 - 1) / 12)).astype(np.int64)
        points = np.column_stack([edges[:-1] + inset, edges[1:] - 1 - inset]).ravel()
        return ThinTrack(
            scanset=self.scanset,
            pair=self.pair,
            samples=self.samples.taken(points, weights=dict(self.weights)),
            filters=self.filters,
            pixels=self.pixels,
            rows=self.rows[points],
            timeline=timeline.thinned(edges, blocks),
            block_samples=0,
        )


@dataclass(frozen=True)
class ThinTrack(ChainTrack):
    """Its samples are the two Gauss points of each cell in turn."""

    @cached_property
    def counts(self) -> Array:
        return np.repeat(self.timeline.count / 2, 2)

    @cached_property
    def cells(self) -> Array:
        return np.arange(len(self.rows)) // 2

    @property
    def good(self) -> Array:
        return np.repeat(self.timeline.good, 2)

    def cell_means(self, data: Array) -> Array:
        return (data[::2] + data[1::2]) / 2

    def through(self, chain: Chain, data: Array, stream: Stream) -> Array:
        change = chain.apply(self.cell_means(data), self.timeline_of(stream)) - self.cell_means(data)
        data[::2] += change
        data[1::2] += change
        return data


def thinning_error(track: Track, thin: Track) -> tuple[float, float]:
    """The multipole with 10 blocks to a wavelength, and the rms by which thinning changes the map of such a wave.

    The comparison is with blocks a third as long, whose own error is several times less.
    """
    assert isinstance(track, ChainTrack)
    samples = replace(track.samples, weights=dict(track.weights))
    finer = replace(track, block_samples=track.block_samples / 3, samples=samples).thinned()
    steps = np.hypot(np.diff(samples.theta), np.sin(samples.theta[1:]) * 2 * np.sin(np.diff(samples.phi) / 2))
    block_radians = track.block_samples * np.quantile(steps[:: 1 + len(steps) // 4096], 0.9)
    ell = 2 * np.pi / (10 * block_radians + 1e-9)
    wave = np.cos(ell * np.r_[0, np.cumsum(steps)])[:, None]

    def mapped(each: Track, stream: Stream) -> Array:
        return each.binned(each.filtered(wave[each.samples.index], stream), stream)

    errors = []
    for stream in track.streams:
        unfiltered = thin.binned(wave[thin.samples.index], stream)
        errors.append(np.linalg.norm(mapped(thin, stream) - mapped(finer, stream)) / np.linalg.norm(unfiltered))
    return ell, float(max(errors))


def _remembered(store: dict[Any, Any], key: Any, most: int, make: Callable[[], Any]) -> Any:
    """What `make()` gives. When the store is full its newest entry goes, since each pass starts from the oldest."""
    if key not in store:
        if len(store) == most:
            store.popitem()
        store[key] = make()
    return store[key]


class TrackReader:
    """Reads a survey's tracks for some filters and a grid. A thinned cell may be `thin` radians long.

    What a shared template needs from the timestreams is costly to find, and is kept for later passes.
    """

    def __init__(self, filters: Filters, grid: Grid, thin: float) -> None:
        self.filters = filters
        self.grid = grid
        self.thin = thin
        self._statistics: dict[int, Statistics] = {}
        self._signs: dict[tuple[int, int], dict[str, Array]] = {}

    def _whole(self, scanset: Scanset, index: int, row: int, data: bool) -> tuple[Samples, Timeline] | None:
        statistics = _remembered(
            self._statistics, index, REMEMBERED_SCANSETS, lambda: azimuth_statistics(scanset, self.filters)
        )
        whole = read_whole(scanset, row, self.filters, statistics, data)
        if whole is None or data or not statistics:
            return whole
        signs = _remembered(
            self._signs, (index, row), REMEMBERED_TRACKS, lambda: sigma_signs(scanset, row, self.filters, statistics)
        )
        return whole[0], replace(whole[1], sigma_signs=signs)

    def _block_samples(self, scanset: Scanset, n_sample: int) -> float:
        if not self.thin:
            return 0.0
        arc, turn = scanset.speeds
        return min(self.thin / max(arc, 1e-12), MAX_TURN / max(turn, 1e-12), n_sample / FEWEST_BLOCKS)

    def read(self, scanset: Scanset, index: int, row: int, data: bool) -> Track:
        """Row `row` of scanset number `index`. `data` reads the timestreams."""
        whole = None
        if not all(self.filters.chains[stream].low_rank for stream in scanset.streams):
            whole = self._whole(scanset, index, row, data)
        if whole is None:
            return FitTrack.of(index, scanset.pairs[row], scanset.samples(row, data), self.filters, self.grid)
        samples, timeline = whole
        pixels, rows = relabel(np.where(timeline.good, self.grid.pixels(samples.theta, samples.phi), -1))
        block = self._block_samples(scanset, len(timeline))
        return ChainTrack(index, scanset.pairs[row], samples, self.filters, pixels, rows, timeline, block)
