"""One pair in one scanset, ready to be filtered and binned."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, kernel, relabel
from ..grids.grid import Grid
from ..scans.scanset import Samples
from .settings import Filters
from .step import Stream
from .timestream import bin_timestreams


@kernel
def _moments(rows: Array, n_row: int, gains: Array) -> Array:
    sums = np.zeros((n_row + 1, 4))
    for t in range(len(rows)):
        row, alpha, beta = np.uint64(rows[t] + 1), gains[t, 0], gains[t, 1]
        sums[row, 0] += 1
        sums[row, 1] += alpha * alpha
        sums[row, 2] += alpha * beta
        sums[row, 3] += beta * beta
    return sums[1:]


@dataclass(frozen=True)
class Track:
    """`pixels` are the distinct map pixels hit, and `rows` each sample's index in them, or -1 off the map."""

    scanset: int
    pair: str
    samples: Samples
    filters: Filters
    pixels: Array
    rows: Array

    @classmethod
    def of(cls, scanset: int, pair: str, samples: Samples, filters: Filters, grid: Grid) -> "Track":
        return cls(scanset, pair, samples, filters, *relabel(grid.pixels(samples.theta, samples.phi)))

    def filtered(self, data: Array, stream: Stream, filters: Filters | None = None) -> Array:
        """Timestreams (n, k), which may be overwritten, through the track's own filters or through others."""
        return (filters or self.filters).chains[stream].apply(data, self.samples)

    def _weight(self, given: float | None, values: Array | None, stream: Stream) -> float:
        """As given; else the inverse variance of the filtered timestream, 0 if nothing is left of it; else 1."""
        if not len(self.rows):
            return 0.0
        if given is not None or values is None:
            return 1.0 if given is None else given
        variance = self.filtered(values[:, None].copy(), stream).var()
        return float(1 / variance) if variance > 1e-24 * np.mean(values**2) else 0.0

    @cached_property
    def weight_sum(self) -> float:
        return self._weight(self.samples.weight_sum, self.samples.sum, "sum")

    @cached_property
    def weight_diff(self) -> float:
        return self._weight(self.samples.weight_diff, self.samples.diff, "diff")

    @property
    def alive(self) -> bool:
        return len(self.pixels) > 0 and (self.weight_sum > 0 or self.weight_diff > 0)

    def bin_sum(self, data: Array) -> Array:
        """(n_pixel, 1, k): Lambda w+ data."""
        return bin_timestreams(data, self.rows, len(self.pixels), np.ones((len(data), 1)), self.weight_sum)

    def bin_diff(self, data: Array) -> Array:
        """(n_pixel, 2, k): [Lambda alpha; Lambda beta] w- data."""
        return bin_timestreams(data, self.rows, len(self.pixels), self.samples.gains, self.weight_diff)

    @cached_property
    def weight_maps(self) -> Array:
        """(n_pixel, 4): the sums of w+, and of w- times alpha^2, alpha beta and beta^2."""
        return _moments(self.rows, len(self.pixels), self.samples.gains) * [self.weight_sum, *[self.weight_diff] * 3]

    def direction(self, falling: bool) -> "Track":
        """The halfscans of rising or of falling azimuth, with the weights of the whole."""
        whole = self.samples
        first, last = (whole.rising, len(whole.bounds) - 1) if falling else (0, whole.rising)
        part = slice(whole.bounds[first], whole.bounds[last])
        names = ("index", "az", "position", "theta", "phi", "axis", "gains", "sum", "diff")
        cut = {name: value[part] for name in names if (value := getattr(whole, name)) is not None}
        samples = replace(
            whole, **cut, bounds=whole.bounds[first : last + 1] - part.start, rising=0 if falling else last,
            weight_sum=self.weight_sum, weight_diff=self.weight_diff, memo={},
        )  # fmt: skip
        used, rows = relabel(self.rows[part])
        return Track(self.scanset, self.pair, samples, self.filters, self.pixels[used], rows)
