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
from .step import FactoredStep
from .terms import Correction, Term

MAX_POLY_ORDER = 30


class Fit(FactoredStep):
    """x - M C^T x, where C measures the amounts of the modes M."""

    @abstractmethod
    def factors(self, timeline: Timeline) -> tuple[Modes, Modes]:
        """M and C."""

    def factored(self, timeline: Timeline) -> list[Term]:
        return [Correction(*self.factors(timeline))]


def _legendre_factors(timeline: Timeline, spans: Array, fitted: Array, order: int) -> tuple[Array, Array]:
    """Modes and measures (n, order + 1) of sotodlib's "legendre" method, which is a quadrature and no exact fit.

    It bridges flagged samples linearly, takes off the mean, and projects the rest on each Legendre polynomial. A span
    that is flagged throughout cannot be bridged, and is used as it is.
    """
    modes, measures = np.zeros((2, len(timeline), order + 1))
    degrees = np.arange(order + 1)
    for start, stop in spans.tolist():
        centre = timeline.centre[start:stop]
        count = timeline.count[start:stop, None]
        length = count.sum()
        if length < 2:
            continue
        x = 2 * (centre - timeline.edges[start]) / (length - 1) - 1
        modes[start:stop] = np.polynomial.legendre.legvander(x, order)
        projections = modes[start:stop] * count * (2 * degrees + 1) / (length - 1)
        # The mean comes off before the projection, and goes back into the constant afterwards.
        projections += count / length * ((degrees == 0) - projections.sum(axis=0))
        measures[start:stop] = _bridged(projections, centre, fitted[start:stop])
    return modes, measures


def _bridged(measures: Array, centre: Array, known: Array) -> Array:
    """Measures (n, q) of a timestream whose unknown cells are interpolated linearly, as measures of the known cells."""
    if known.all() or not known.any():
        return measures
    places = np.flatnonzero(known)
    between = np.interp(centre[~known], centre[known], np.arange(len(places)))
    below = between.astype(int)
    above = np.minimum(below + 1, len(places) - 1)
    share = (between - below)[:, None]
    moved = measures * known[:, None]
    np.add.at(moved, places[below], (1 - share) * measures[~known])
    np.add.at(moved, places[above], share * measures[~known])
    return moved


def _least_squares_in_time(timeline: Timeline, spans: Array, fitted: Array, order: int) -> tuple[Array, Array]:
    """Modes and measures (n, order + 1), as sotodlib's "polyfit" has them."""
    times = timeline.centre if timeline.clock.time is None else timeline.seconds
    weights = timeline.count * fitted
    modes = np.nan_to_num(polynomials(times, 0.0, spans, weights, order + 1).T)
    measures = modes * weights[:, None]
    for start, stop in spans.tolist():
        if weights[start:stop].sum() < max(order, 1):
            # With too few samples for a fit, the others lose the span's mean, lest a Fourier filter spread an offset.
            count = timeline.count[start:stop]
            modes[start:stop, order] = ~fitted[start:stop]
            measures[start:stop, order] = count / count.sum()
    return modes, measures


def _least_squares_in_azimuth(timeline: Timeline, spans: Array, fitted: Array, order: int) -> tuple[Array, Array]:
    weights = timeline.count * fitted
    modes = np.nan_to_num(polynomials(timeline.az, 360.0, spans, weights, order + 1).T)
    return modes, modes * weights[:, None]


def _with_end_spans(timeline: Timeline) -> Array:
    """The halfscans of the sweeps that have a direction, and all that comes before them and after them."""
    inner = timeline.halfscans[timeline.direction[timeline.halfscans[:, 0]] != 0]
    if not len(inner):
        return timeline.halfscans
    spans = np.vstack([[0, inner[0, 0]], inner, [inner[-1, 1], len(timeline)]])
    return spans[spans[:, 1] > spans[:, 0]]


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

    def _spans(self, timeline: Timeline) -> tuple[Array, Array]:
        """The spans that each lose a polynomial, and the cells to which those are fitted."""
        if self.turnarounds == "fit":
            return timeline.sweeps, ~timeline.flagged
        if self.turnarounds == "subtract":
            return timeline.sweeps, timeline.good
        if self.variable == "time" and timeline.directions is not None:
            return _with_end_spans(timeline), ~timeline.flagged
        return timeline.halfscans, timeline.good

    def factors(self, timeline: Timeline) -> tuple[Modes, Modes]:
        spans, fitted = self._spans(timeline)
        if self.method == "legendre":
            modes, measures = _legendre_factors(timeline, spans, fitted, self.order)
        elif self.variable == "time":
            modes, measures = _least_squares_in_time(timeline, spans, fitted, self.order)
        else:
            modes, measures = _least_squares_in_azimuth(timeline, spans, fitted, self.order)
        count = self.order + 1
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
        half = timeline.halfscan[inside]
        labels = np.full(len(timeline), -1)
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
        bins = self._bins(timeline)
        n_bin = bins.max() + 1
        weights = timeline.count * timeline.good
        totals = np.bincount(bins + 1, weights)[bins + 1]
        return Modes.of(bins, 1.0 * (bins >= 0), n_bin), Modes.of(bins, ratio(weights, totals), n_bin)


@register
@dataclass(frozen=True)
class Detrend(Fit):
    """Removes a scanset's mean, after the line between the means of its first and last `samples`, as sotodlib does.

    `length_s` gives that length in seconds instead.
    """

    kind = "detrend"
    method: Literal["linear", "mean"] = "linear"
    samples: int = 10
    flagged: bool = False
    length_s: float | None = added(None)

    def __post_init__(self) -> None:
        if self.samples < 1:
            self.refuse(f"samples: {self.samples} must be at least 1")
        if self.length_s is not None and not 0 < self.length_s < np.inf:
            self.refuse(f"length_s: {self.length_s} must be above 0")

    @property
    def reach(self) -> Reach:
        return Reach.ALL if self.flagged else Reach.UNFLAGGED

    def _length(self, timeline: Timeline) -> int:
        return max(1, timeline.samples_in(self.length_s, self.samples))

    def _weights(self, timeline: Timeline) -> tuple[Array, Array, Array]:
        """The samples that each cell gives to the mean, and to those of the two ends."""
        whole = timeline.count * (self.flagged | ~timeline.flagged)
        before: Array = np.cumsum(whole) - whole
        after = whole.sum() - before - whole
        size = max(1, min(self._length(timeline), whole.sum() // 2))
        return whole, np.clip(size - before, 0, whole), np.clip(size - after, 0, whole)

    def breaks(self, timeline: Timeline) -> Array:
        used = np.flatnonzero(self.flagged | ~timeline.flagged)
        length = self._length(timeline)
        return np.concatenate([used[length:][:1], used[-length:][:1]])

    def factors(self, timeline: Timeline) -> tuple[Modes, Modes]:
        whole, first, last = self._weights(timeline)
        line = timeline.centre / max(timeline.n_sample - 1, 1) * (self.method == "linear")
        line -= np.average(line, weights=whole)
        modes = np.column_stack([np.ones(len(line)), line])
        measures = np.column_stack([whole / whole.sum(), (last - first) / first.sum()])
        return Modes.of(np.arange(2), modes, 2), Modes.of(np.arange(2), measures, 2)
