"""Filter steps that fit some modes and remove them: the paper's two, and a trend."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..arrays import Array, ratio, relabel
from ..errors import InputError
from ..scans.scanset import Reach
from ..scans.timeline import Timeline, span_numbers
from ..settings import added, register
from .basis import azimuth_labels, polynomials
from .sparse import Modes
from .step import FilterStep

MAX_POLY_ORDER = 30
NO_BREAKS = np.zeros(0, np.int64)


class Fit(FilterStep):
    """x - M C^T x, where C measures the amounts of the modes M."""

    @abstractmethod
    def factors(self, timeline: Timeline) -> tuple[Modes, Modes]:
        """M and C."""

    def _factors(self, timeline: Timeline) -> tuple[Modes, Modes]:
        return timeline.remembered(self, lambda: self.factors(timeline))

    def apply(self, data: Array, timeline: Timeline) -> Array:
        modes, measures = self._factors(timeline)
        return modes.spread(-measures.collect(data), data)

    def transpose(self, data: Array, timeline: Timeline) -> Array:
        modes, measures = self._factors(timeline)
        return measures.spread(-modes.collect(data), data)

    def breaks(self, timeline: Timeline) -> Array:
        return NO_BREAKS

    def signature(self, timeline: Timeline) -> None:
        return None


def _legendre_measures(timeline: Timeline, spans: Array, fitted: Array, order: int) -> tuple[Array, Array]:
    """Modes and measures (n, order + 1) of sotodlib's "legendre" method, which is a quadrature and no exact fit.

    It bridges flagged samples linearly, takes off the mean, and projects the rest on each Legendre polynomial.
    """
    modes, measures = np.zeros((2, len(timeline), order + 1))
    for start, stop in spans.tolist():
        centre, count, known = timeline.centre[start:stop], timeline.count[start:stop], fitted[start:stop]
        length = count.sum()
        if length < 2 or not known.any():
            continue
        x = 2 * (centre - timeline.edges[start]) / (length - 1) - 1
        modes[start:stop] = np.polynomial.legendre.legvander(x, order)
        sums = modes[start:stop] * count[:, None] * (2 * np.arange(order + 1) + 1) / (length - 1)
        sums -= count[:, None] / length * (sums.sum(axis=0) - np.eye(order + 1)[0])
        places = np.flatnonzero(known)
        between = np.interp(centre[~known], centre[known], np.arange(len(places)))
        below, share = between.astype(int), (between % 1)[:, None]
        own = measures[start:stop]
        own[known] = sums[known]
        np.add.at(own, places[below], (1 - share) * sums[~known])
        np.add.at(own, places[np.minimum(below + 1, len(places) - 1)], share * sums[~known])
    return modes, measures


@register
@dataclass(frozen=True)
class Polynomial(Fit):
    """Removes a polynomial from each halfscan: F of the paper's section 4.5."""

    kind = "poly"
    order: int = 3
    variable: Literal["az", "time"] = "az"
    turnarounds: Literal["skip", "subtract", "fit"] = added("skip")
    method: Literal["least-squares", "legendre"] = added("least-squares")

    def __post_init__(self) -> None:
        if not 0 <= self.order <= MAX_POLY_ORDER:
            raise InputError(f"filters.poly_order: {self.order} must be from 0 to the limit of {MAX_POLY_ORDER}")
        if self.method == "legendre" and self.variable != "time":
            self.refuse('method = "legendre" needs variable = "time"')

    @property
    def reach(self) -> Reach:
        return Reach.UNFLAGGED if self.turnarounds == "fit" else Reach.GOOD

    def seconds(self, n_sample: int) -> float:
        return 6e-10 * (self.order + 1) * n_sample

    def factors(self, timeline: Timeline) -> tuple[Modes, Modes]:
        spans = timeline.halfscans if self.turnarounds == "skip" else timeline.sweeps
        fitted = ~timeline.flagged if self.turnarounds == "fit" else timeline.good
        count = self.order + 1
        if self.method == "legendre":
            modes, measures = _legendre_measures(timeline, spans, fitted, self.order)
        else:
            if self.variable == "az":
                x = timeline.az
            else:
                x = timeline.centre if timeline.clock.time is None else timeline.seconds
            weights = timeline.count * fitted
            modes = np.nan_to_num(polynomials(x, 360.0 * (self.variable == "az"), spans, weights, count).T)
            measures = modes * weights[:, None]
        places = count * span_numbers(spans, len(timeline))[:, None] + np.arange(count)
        return Modes.of(places, modes, count * len(spans)), Modes.of(places, measures, count * len(spans))


@register
@dataclass(frozen=True)
class Ground(Fit):
    """Removes the mean of each azimuth bin, in each scan direction: G of the paper's section 4.6."""

    kind = "ground"
    bin_deg: float | None = None

    def __post_init__(self) -> None:
        if self.bin_deg is not None and not self.bin_deg >= 1e-4:
            raise InputError(f"filters.ground_bin_deg: {self.bin_deg} must be at least 0.0001")

    @property
    def reach(self) -> Reach:
        return Reach.GOOD

    def _bins(self, timeline: Timeline) -> Array:
        """Each cell's, or -1."""
        inside = np.flatnonzero((timeline.halfscan >= 0) & np.isfinite(timeline.az))
        half, labels = timeline.halfscan[inside], np.full(len(timeline), -1)
        if self.bin_deg is None:
            own = inside - timeline.halfscans[half, 0]
        else:
            own = azimuth_labels(timeline.az[inside], self.bin_deg)
        labels[inside] = 2 * own + timeline.falling[half]
        return relabel(labels)[1]

    def breaks(self, timeline: Timeline) -> Array:
        if self.bin_deg is None:
            return timeline.edges
        return np.flatnonzero(np.diff(np.floor(timeline.az / self.bin_deg))) + 1

    def factors(self, timeline: Timeline) -> tuple[Modes, Modes]:
        bins, weights = self._bins(timeline), timeline.count * timeline.good
        totals = np.bincount(bins + 1, weights)[bins + 1]
        return Modes.of(bins, 1.0 * (bins >= 0), bins.max() + 1), Modes.of(bins, ratio(weights, totals), bins.max() + 1)


@register
@dataclass(frozen=True)
class Detrend(Fit):
    """Removes a scanset's mean, after the line between the means of its first and last `samples`, as sotodlib does."""

    kind = "detrend"
    method: Literal["linear", "mean"] = "linear"
    samples: int = 10
    flagged: bool = False

    def __post_init__(self) -> None:
        if self.samples < 1:
            self.refuse(f"samples: {self.samples} must be at least 1")

    @property
    def reach(self) -> Reach:
        return Reach.ALL if self.flagged else Reach.UNFLAGGED

    def _weights(self, timeline: Timeline) -> tuple[Array, Array, Array]:
        """The samples that each cell gives to the mean, and to those of the two ends."""
        whole = timeline.count * (self.flagged | ~timeline.flagged)
        before: Array = np.cumsum(whole) - whole
        size = max(1, min(self.samples, whole.sum() // 2))
        return whole, np.clip(size - before, 0, whole), np.clip(before + whole - (whole.sum() - size), 0, whole)

    def breaks(self, timeline: Timeline) -> Array:
        used = np.flatnonzero(self.flagged | ~timeline.flagged)
        return np.concatenate([used[self.samples :][:1], used[-self.samples :][:1]])

    def factors(self, timeline: Timeline) -> tuple[Modes, Modes]:
        whole, first, last = self._weights(timeline)
        line = timeline.centre / max(timeline.n_sample - 1, 1) * (self.method == "linear")
        line -= np.average(line, weights=whole)
        modes = np.column_stack([np.ones(len(line)), line])
        measures = np.column_stack([whole / whole.sum(), (last - first) / first.sum()])
        return Modes.of(np.arange(2), modes, 2), Modes.of(np.arange(2), measures, 2)
