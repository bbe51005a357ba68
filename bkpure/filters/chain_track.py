"""A track for any chain of filters, and its thinned form.

A thinned track is cut into cells: runs of samples that end at the edges of even blocks, of map pixels, of flags and of
halfscans, and wherever else a step jumps. A map needs only the mean of the filtered timestream over each cell. With K
the mean over each cell, and K' its transpose without the weights, the chain H becomes

    I + K' (H - I) K,

where H now acts on the cells. The sky is read at each cell's two Gauss points, which carry its weight.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import ducc0
import numpy as np

from ..arrays import Array, relabel
from ..grids.grid import Grid
from ..scans.scanset import Scanset
from ..scans.timeline import STOKES, Stream, Timeline
from .chain import Chain
from .fourier import FourierStep
from .settings import Filters
from .track import FitTrack, Track

FEWEST_IN_BLOCK = 6
"""Samples. Thinning by less would save nothing."""
STILL_ACTING = 0.05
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
        return np.bincount(timeline.halfscan + 1, timeline.count * timeline.good, len(timeline.halfscans) + 1)[
            1:
        ].astype(int)

    @property
    def cells(self) -> Array:
        """Each sample's cell in the timeline."""
        return self.samples.index

    def cell_means(self, data: Array) -> Array:
        """From timestreams on the samples to the same on the cells."""
        return data

    def timeline_of(self, stream: Stream) -> Timeline:
        return replace(self.timeline, stream=STOKES[stream])

    def through(self, chain: Chain, data: Array, stream: Stream) -> Array:
        return chain.apply(data, self.timeline_of(stream))

    def direction(self, falling: bool) -> tuple["ChainTrack", slice]:
        """The filters still see both directions."""
        chosen = self.timeline.falling[self.timeline.halfscan[self.cells]] == falling
        used, rows = relabel(np.where(chosen, self.rows, -1))
        samples = replace(self.samples, weights=dict(self.weights))
        return replace(self, samples=samples, pixels=self.pixels[used], rows=rows), slice(None)

    def _blocks(self) -> Array:
        """Their edges. The Fourier filters' period is a whole number of them, which is quick to transform.

        They are halved for a filter that still acts at their Nyquist frequency, unless detectors must share them.
        """
        periods = (step.period(self.timeline) for step in self.filters.steps if isinstance(step, FourierStep))
        period = next(periods, len(self.timeline))
        width = self.block_samples
        for stream in self.streams:
            timeline, steps = self.timeline_of(stream), self.filters.chains[stream].steps
            for step in (step for step in steps if isinstance(step, FourierStep)):
                nyquist = np.array([timeline.rate_hz / (2 * self.block_samples)])
                if abs(step.response(nyquist, timeline)[0] - 1) > STILL_ACTING and not self.filters.couples_detectors:
                    width = self.block_samples / 2
        count = ducc0.fft.good_size(int(np.ceil(period / width)), True)
        return np.round(np.linspace(0, period, count + 1)).astype(np.int64)

    def thinned(self) -> "ChainTrack":
        if self.block_samples < FEWEST_IN_BLOCK:
            return self
        timeline, n = self.timeline, len(self.timeline)
        breaks = [step.breaks(timeline) for step in self.filters.steps]
        if any(own is None for own in breaks):
            return self
        blocks, starts = self._blocks(), np.zeros(n + 1, bool)
        starts[1:n] = (timeline.flagged[1:] != timeline.flagged[:-1]) | (self.rows[1:] != self.rows[:-1])
        for own in (*breaks, np.minimum(blocks, n), timeline.halfscans, timeline.sweeps):
            starts[own] = True
        edges = np.flatnonzero(starts)
        sizes = np.diff(edges)
        inset = np.round((sizes - 1) / 2 - np.sqrt((sizes**2 - 1) / 12)).astype(np.int64)
        points = np.column_stack([edges[:-1] + inset, edges[1:] - 1 - inset]).ravel()
        return ThinTrack(
            self.scanset, self.pair, self.samples.taken(points, weights=dict(self.weights)), self.filters, self.pixels,
            self.rows[points], timeline.thinned(edges, blocks), 0,
        )  # fmt: skip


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
    finer = replace(
        track, block_samples=track.block_samples / 3, samples=replace(track.samples, weights=dict(track.weights))
    ).thinned()
    theta, phi = track.samples.theta, track.samples.phi
    steps = np.hypot(np.diff(theta), np.sin(theta[1:]) * 2 * np.sin(np.diff(phi) / 2))
    ell = 2 * np.pi / (10 * track.block_samples * np.quantile(steps[:: 1 + len(steps) // 4096], 0.9) + 1e-9)
    wave, errors = np.cos(ell * np.r_[0, np.cumsum(steps)])[:, None], []
    for stream in track.streams:
        fine, coarse = (each.binned(each.filtered(wave[each.samples.index], stream), stream) for each in (finer, thin))
        errors.append(np.linalg.norm(coarse - fine) / np.linalg.norm(thin.binned(wave[thin.samples.index], stream)))
    return ell, float(max(errors))


def read_track(scanset: Scanset, index: int, row: int, filters: Filters, grid: Grid, thin: float, data: bool) -> Track:
    """Row `row` of scanset number `index`. A thinned cell may be `thin` radians long; `data` reads the timestreams."""
    chains = [filters.chains[stream] for stream in scanset.streams]
    whole = None
    if not all(chain.low_rank for chain in chains):
        whole = scanset.whole(row, max(chain.reach for chain in chains), data)
    if whole is None:
        return FitTrack.of(index, scanset.pairs[row], scanset.samples(row, data), filters, grid)
    samples, timeline = whole
    pixels, rows = relabel(np.where(timeline.good, grid.pixels(samples.theta, samples.phi), -1))
    arc, turn = scanset.speeds if thin else (np.inf, np.inf)
    block = min(thin / max(arc, 1e-12), MAX_TURN / max(turn, 1e-12), len(timeline) / 64)
    return ChainTrack(index, scanset.pairs[row], samples, filters, pixels, rows, timeline, block)
