"""One detector, or pair, in one scanset, ready to be filtered and binned."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..arrays import Array, kernel, relabel
from ..grids.grid import Grid
from ..scans.samples import HalfscanSamples, Samples
from ..scans.timeline import Stream
from .chain import Chain
from .settings import Filters
from .timestream import bin_timestreams, filter_timestreams


@kernel
def _moments(rows: Array, n_row: int, gains: Array, counts: Array | None) -> Array:
    """(n_row, 4): the sums of 1, alpha^2, alpha beta and beta^2. Samples of row -1 go to a spare row, with no test."""
    sums = np.zeros((n_row + 1, 4))
    for t in range(len(rows)):
        row = np.uint64(rows[t] + 1)
        alpha = gains[t, 0]
        beta = gains[t, 1]
        count = 1.0 if counts is None else counts[t]
        sums[row, 0] += count
        sums[row, 1] += count * alpha * alpha
        sums[row, 2] += count * alpha * beta
        sums[row, 3] += count * beta * beta
    return sums[1:]


@dataclass(frozen=True)
class Track(ABC):
    """`pixels` are the distinct map pixels hit, and `rows` each sample's index in them, or -1 if it is not binned."""

    scanset: int
    pair: str
    samples: Samples
    filters: Filters
    pixels: Array
    rows: Array

    @abstractmethod
    def through(self, chain: Chain, data: Array, stream: Stream) -> Array:
        """Timestreams (n, k), which may be overwritten, through some filters."""

    @abstractmethod
    def direction(self, falling: bool) -> tuple[Self, slice]:
        """What bins the halfscans of rising or of falling azimuth, with the weights of the whole; and its samples."""

    @property
    @abstractmethod
    def good(self) -> Array | slice:
        """The samples that are unflagged and in a halfscan."""

    @property
    @abstractmethod
    def lengths(self) -> Array:
        """How many of those each halfscan has. They follow each other in this order."""

    @property
    def counts(self) -> Array | None:
        """How many of the scanset's samples each one here stands for; None if just itself."""
        return None

    def thinned(self) -> "Track":
        """The same on as few samples as `filters.thin_arcmin` allows, for R and for simulations."""
        return self

    def filtered(self, data: Array, stream: Stream, filters: Filters | None = None) -> Array:
        """Through the track's own filters, or through others."""
        return self.through((filters or self.filters).chains[stream], data, stream)

    def noise_variance(self, stream: Stream) -> float:
        """The variance of a sample's white noise, times the stream's weight."""
        return 1.0

    def _filtered_for_weight(self, data: Array, stream: Stream) -> Array:
        return self.filtered(data, stream)

    def _weight(self, stream: Stream) -> float:
        """As given; else the inverse variance of the filtered timestream, 0 if nothing is left of it; else 1."""
        given = self.samples.weights[stream]
        values = self.samples.values[stream]
        if not len(self.rows):
            return 0.0
        if given is not None:
            return given
        if values is None:
            return self.samples.weight_factor
        variance = self._filtered_for_weight(values[:, None].copy(), stream)[self.good].var()
        if variance <= 1e-24 * np.mean(values**2):
            return 0.0
        return float(self.samples.weight_factor / variance)

    @cached_property
    def weights(self) -> dict[Stream, float]:
        """By stream: that of T, and then the polarized ones."""
        return {stream: self._weight(stream) for stream in self.samples.weights}

    @property
    def streams(self) -> list[Stream]:
        """Those that have weight."""
        return [stream for stream, weight in self.weights.items() if weight]

    @property
    def weight_t(self) -> float:
        return next(iter(self.weights.values()))

    @property
    def weight_qu(self) -> float:
        return sum(list(self.weights.values())[1:])

    @property
    def alive(self) -> bool:
        return len(self.pixels) > 0 and bool(self.streams)

    def binning_gains(self, stream: Stream) -> Array:
        gains = self.samples.gains_of(stream)
        if self.counts is None:
            return gains
        return gains * self.counts[:, None]

    def binned(self, data: Array, stream: Stream) -> Array:
        """(n_pixel, 1, k): Lambda w+ data; or (n_pixel, 2, k): [Lambda alpha; Lambda beta] w- data."""
        return bin_timestreams(data, self.rows, len(self.pixels), self.binning_gains(stream), self.weights[stream])

    @cached_property
    def weight_maps(self) -> Array:
        """(n_pixel, 4): the sums of w+, and of w- times alpha^2, alpha beta and beta^2."""
        t, first, *second = self.weights.values()
        moments = _moments(self.rows, len(self.pixels), self.samples.gains, self.counts)
        # A demodulated detector's second stream has the gains (-beta, alpha).
        turned = moments[:, [0, 3, 2, 1]] * [0, 1, -1, 1]
        return moments * [t, first, first, first] + sum(second) * turned


@dataclass(frozen=True)
class FitTrack(Track):
    """For the paper's filters, which need only the good samples and have fused kernels."""

    samples: HalfscanSamples

    @classmethod
    def of(cls, scanset: int, pair: str, samples: HalfscanSamples, filters: Filters, grid: Grid) -> "FitTrack":
        return cls(scanset, pair, samples, filters, *relabel(grid.pixels(samples.theta, samples.phi)))

    @property
    def good(self) -> slice:
        return slice(None)

    @property
    def lengths(self) -> Array:
        return np.diff(self.samples.bounds)

    def through(self, chain: Chain, data: Array, stream: Stream) -> Array:
        return filter_timestreams(data, chain.basis(self.samples))

    def direction(self, falling: bool) -> tuple["FitTrack", slice]:
        whole = self.samples
        first = whole.rising if falling else 0
        last = len(whole.bounds) - 1 if falling else whole.rising
        part = slice(whole.bounds[first], whole.bounds[last])
        samples = whole.taken(
            part,
            bounds=whole.bounds[first : last + 1] - part.start,
            rising=0 if falling else last,
            position=whole.position[part],
            weights=self.weights,
            memo={},
        )
        used, rows = relabel(self.rows[part])
        return FitTrack(self.scanset, self.pair, samples, self.filters, self.pixels[used], rows), part
