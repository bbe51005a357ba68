"""sotodlib's templates of the signal that is synchronous with azimuth: the bins, and each detector's own template."""

from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
import scipy.sparse

from ..arrays import Array, Operator, ratio
from ..scans.scanset import Reach
from ..scans.timeline import Timeline, true_spans
from ..settings import added, register
from .chain import NO_STEPS, Chain
from .fits import Detrend
from .fourier import HighPass
from .gaps import end_window, rising_edge
from .sparse import Modes
from .step import FactoredStep
from .terms import Correction, Expansion, Opaque, Term, transposed

PREFILTER = Chain((Detrend(flagged=True), HighPass(0.005, 0.005)))
MAX_BINS = 100_000
SIGNS = {"rising": 1, "falling": -1}


@dataclass(frozen=True)
class Bins:
    """`count` equal bins of azimuth, from `low` to `high` degrees."""

    low: float
    high: float
    count: int

    @classmethod
    def around(cls, centres: Array) -> "Bins":
        """Those that have these centres, of which some between the first and the last may be missing."""
        span = centres[-1] - centres[0]
        steps = round(span / np.diff(centres).min())
        half = span / steps / 2
        return cls(float(centres[0] - half), float(centres[-1] + half), steps + 1)

    @property
    def centres(self) -> Array:
        return self.low + (np.arange(self.count) + 0.5) * (self.high - self.low) / self.count

    def in_bins(self, az: Array) -> Array:
        """Azimuths, counted in bins from `low`."""
        return (az - self.low) * self.count / max(self.high - self.low, 1e-9)

    def position(self, timeline: Timeline) -> Array:
        """The same of each cell."""
        return timeline.remembered(self, lambda: self.in_bins(timeline.unwrapped_az))

    def labels(self, timeline: Timeline) -> tuple[Array, Array]:
        """Each cell's nearest bin, and whether the cell is in it."""
        position = self.position(timeline)
        inside = np.abs(position - self.count / 2) <= self.count / 2 + 1e-9
        return np.clip(position, 0, self.count - 1).astype(int), inside

    def breaks(self, timeline: Timeline) -> Array:
        """The cells that start in another bin."""
        return timeline.remembered(
            (self, "breaks"), lambda: np.flatnonzero(np.diff(np.floor(self.position(timeline)))) + 1
        )


def joined_by_lines(position: Array, knots: Array) -> tuple[Array, Array]:
    """For each position, the two knots to interpolate between and their shares, each (n, 2). The ends extrapolate."""
    right = np.clip(np.searchsorted(knots, position), 1, len(knots) - 1)
    left = right - 1
    share = (position - knots[left]) / (knots[right] - knots[left])
    return np.column_stack([left, right]), np.column_stack([1 - share, share])


def _product_with(matrix: Array) -> Operator:
    """In the precision of what it multiplies."""
    in_precision = cache(matrix.astype)
    return lambda columns: in_precision(columns.dtype) @ columns


@dataclass(frozen=True)
class AzimuthStep(FactoredStep):
    """A step that starts from the means of azimuth bins, found as sotodlib's get_azss does with the same defaults.

    The means are those of a copy that is detrended and high-passed if `prefilter` is set. Their weights fall smoothly
    to 0 over `edge_samples` at the scanset's ends, and over `flag_samples` beside flags. `edge_s` and `flag_s` give
    those lengths in seconds instead.
    """

    bins: int = 100
    range_deg: tuple[float, float] | None = None
    prefilter: bool = True
    edge_samples: int = 1600
    flag_samples: int = 200
    turnarounds: bool = True
    direction: Literal["both", "rising", "falling"] = "both"
    edge_s: float | None = added(None)
    flag_s: float | None = added(None)

    def __post_init__(self) -> None:
        if not 2 <= self.bins <= MAX_BINS:
            self.refuse(f"bins must be from 2 to the limit of {MAX_BINS}")
        for name in ("edge_samples", "flag_samples", "edge_s", "flag_s"):
            if not 0 <= (getattr(self, name) or 0) < np.inf:
                self.refuse(f"{name}: {getattr(self, name)} must be at least 0")
        if self.range_deg and not self.range_deg[0] < self.range_deg[1]:
            self.refuse(f"range_deg: {list(self.range_deg)} must rise")

    @property
    def reach(self) -> Reach:
        if self.prefilter:
            return Reach.ALL
        return Reach.UNFLAGGED if self.turnarounds else Reach.GOOD

    @property
    def before_binning(self) -> Chain:
        return PREFILTER if self.prefilter else NO_STEPS

    def own_bins(self, timeline: Timeline) -> Bins:
        low, high = self.range_deg or timeline.az_range
        return Bins(low, high, self.bins)

    def treated(self, timeline: Timeline) -> Array:
        """(n,): where the template is subtracted."""
        if self.direction == "both":
            return np.ones(len(timeline), bool)
        return timeline.direction == SIGNS[self.direction]

    def _used(self, timeline: Timeline) -> Array:
        """(n,): the cells that are binned."""
        used = ~timeline.flagged if self.turnarounds else timeline.good
        if self.direction == "both" or timeline.directions is None:
            return used & self.treated(timeline)
        # sotodlib masks the other direction, so the end sweeps, which have none, go into the means of both.
        return used & (timeline.direction != -SIGNS[self.direction])

    def window(self, timeline: Timeline, at: Array) -> Array:
        """(n,): the weight of a sample in its bin's mean, `at` one sample number in each cell."""
        used = self._used(timeline)
        window = used.astype(float)
        length = timeline.samples_in(self.flag_s, self.flag_samples)
        gaps = timeline.edges[true_spans(~used)].tolist() if length else []
        for start, stop in gaps:
            # A taper that has no room leaves out the rest of that end, and one after a gap starts two samples early.
            if start > 0:
                part = slice(*np.searchsorted(at, [start - length, start]))
                window[part] *= rising_edge(start - 1 - at[part], length) * (start >= length)
            if stop < timeline.n_sample:
                room = stop + length - 2 < timeline.n_sample
                part = slice(*np.searchsorted(at, [stop, stop + length]))
                window[part] *= rising_edge(at[part] - stop + 2, length) * room
        edge = timeline.samples_in(self.edge_s, self.edge_samples)
        if edge:
            window *= end_window(at, timeline.n_sample, edge)
        return window

    def subtraction(self, lines: Modes, mixing: Array, means: Modes, timeline: Timeline) -> Term:
        """x - lines mixing means^T P x, where P is the prefilter and `mixing` is (n_bin, n_bin)."""
        prefilter = self.before_binning
        if prefilter.steps and not timeline.rough:
            mix = _product_with(-mixing)
            mix_transpose = _product_with(-mixing.T)

            def apply(data: Array) -> Array:
                return lines.spread(mix(means.collect(prefilter.apply(data.copy(), timeline))), data)

            def transpose(data: Array) -> Array:
                change = means.times(mix_transpose(lines.collect(data)))
                return data + prefilter.transpose(change, timeline)

            return Opaque(apply, transpose)

        # P^T means is the means and some amounts of the prefilter's own few measures, so one correction holds it all.
        pulled = Expansion(means.matrix, transposed(prefilter.terms(timeline)))
        measures = Modes.of_matrix(scipy.sparse.hstack([pulled.sparse, *pulled.bases]))
        amounts = np.vstack([np.eye(means.width), *pulled.amounts(slice(0, means.width), float)])
        core = -mixing @ amounts.T
        return Correction(lines, measures, _product_with(core), _product_with(core.T))


@register
@dataclass(frozen=True)
class AzimuthTemplate(AzimuthStep):
    """Removes each detector's own means of azimuth bins, joined by straight lines."""

    kind = "azss"

    def seconds(self, n_sample: int) -> float:
        return (2e-9 + 8e-9 * self.prefilter) * n_sample

    def breaks(self, timeline: Timeline) -> Array:
        return self.own_bins(timeline).breaks(timeline)

    def _factors(self, timeline: Timeline) -> tuple[Modes, Modes]:
        """The lines between the bins that have weight, and what takes those bins' means."""
        bins = self.own_bins(timeline)
        labels, inside = bins.labels(timeline)
        weights = timeline.count * inside * self.window(timeline, timeline.centre)
        totals = np.bincount(labels, weights, bins.count)
        filled = np.flatnonzero(totals)
        if len(filled) < 2:
            timeline.refuse(f"az: {timeline.detector!r} has weight in under 2 bins of the filter azss; check range_deg")
        knots, between = joined_by_lines(bins.position(timeline), filled + 0.5)
        modes = Modes.of(knots, between * self.treated(timeline)[:, None], len(filled))
        shares = ratio(weights, totals[labels])
        return modes, Modes.of(np.searchsorted(filled, labels), shares, len(filled))

    def factored(self, timeline: Timeline) -> list[Term]:
        lines, means = self._factors(timeline)
        if not self.prefilter:
            return [Correction(lines, means)]
        return [self.subtraction(lines, np.eye(means.width), means, timeline)]
