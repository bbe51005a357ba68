"""sotodlib's template of the signal that is synchronous with azimuth."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..arrays import Array, ratio
from ..scans.scanset import Reach
from ..scans.timeline import Timeline, span_numbers, true_spans
from ..settings import register
from .fits import Detrend, Fit
from .fourier import HighPass
from .gaps import end_window, rising_edge
from .sparse import Modes

PREFILTER = (Detrend(flagged=True), HighPass(0.005, 0.005))


@register
@dataclass(frozen=True)
class AzimuthTemplate(Fit):
    """Removes the means of azimuth bins, joined by straight lines, as get_azss does with the same defaults.

    The means are those of a copy that is detrended and high-passed if `prefilter` is set. Their weights fall smoothly
    to 0 over `edge_samples` at the scanset's ends, and over `flag_samples` beside flags.
    """

    kind = "azss"
    bins: int = 100
    range_deg: tuple[float, float] | None = None
    prefilter: bool = True
    edge_samples: int = 1600
    flag_samples: int = 200
    turnarounds: bool = True
    direction: Literal["both", "rising", "falling"] = "both"

    def __post_init__(self) -> None:
        if not 2 <= self.bins <= 100_000 or min(self.edge_samples, self.flag_samples) < 0:
            self.refuse("bins must be from 2 to the limit of 100000, and edge_samples and flag_samples at least 0")
        if self.range_deg and not self.range_deg[0] < self.range_deg[1]:
            self.refuse(f"range_deg: {list(self.range_deg)} must rise")

    @property
    def reach(self) -> Reach:
        return Reach.ALL if self.prefilter else Reach.UNFLAGGED if self.turnarounds else Reach.GOOD

    def seconds(self, n_sample: int) -> float:
        return (2e-9 + 8e-9 * self.prefilter) * n_sample

    def _position(self, timeline: Timeline) -> Array:
        """Each cell's azimuth, in bins from the start of the range."""
        middle = sum(timeline.az_range) / 2
        az = np.where(np.isfinite(timeline.az), timeline.az, middle)
        if np.abs(az - middle).max() > 180:
            az = np.unwrap(az, period=360)
        low, high = self.range_deg or timeline.az_range
        return (az - low) * self.bins / max(high - low, 1e-9)

    def breaks(self, timeline: Timeline) -> Array:
        return np.flatnonzero(np.diff(np.floor(self._position(timeline)))) + 1

    def _treated(self, timeline: Timeline) -> Array:
        """Where the template is subtracted."""
        if self.direction == "both":
            return np.ones(len(timeline), bool)
        sweep = span_numbers(timeline.sweeps, len(timeline))
        chosen = timeline.halfscans[timeline.falling == (self.direction == "falling"), 0]
        return np.isin(sweep, sweep[chosen]) & (sweep >= 0)

    def _weights(self, timeline: Timeline) -> Array:
        used = (~timeline.flagged if self.turnarounds else timeline.good) & self._treated(timeline)
        weights, centre, length = timeline.count * used, timeline.centre, self.flag_samples
        for start, stop in timeline.edges[true_spans(~used)].tolist() if length else ():
            # A taper that has no room leaves out the rest of that end, and one after a gap starts two samples early.
            if start > 0:
                part = slice(*np.searchsorted(centre, [start - length, start]))
                weights[part] *= rising_edge(start - 1 - centre[part], length) * (start >= length)
            if stop < timeline.n_sample:
                room = stop + length - 2 < timeline.n_sample
                part = slice(*np.searchsorted(centre, [stop, stop + length]))
                weights[part] *= rising_edge(centre[part] - stop + 2, length) * room
        return weights * end_window(timeline, self.edge_samples) if self.edge_samples else weights

    def factors(self, timeline: Timeline) -> tuple[Modes, Modes]:
        position = self._position(timeline)
        bins = np.clip(position, 0, self.bins - 1).astype(int)
        weights = self._weights(timeline) * (np.abs(position - self.bins / 2) <= self.bins / 2 + 1e-9)
        totals = np.bincount(bins, weights, self.bins)
        filled = np.flatnonzero(totals)
        if len(filled) < 2:
            timeline.refuse(f"az: {timeline.detector!r} has weight in under 2 bins of the filter azss; check range_deg")
        right = np.clip(np.searchsorted(filled + 0.5, position), 1, len(filled) - 1)
        places = np.column_stack([filled[right - 1], filled[right]])
        share = (position - 0.5 - places[:, 0]) / (places[:, 1] - places[:, 0])
        modes = np.column_stack([1 - share, share]) * self._treated(timeline)[:, None]
        return Modes.of(places, modes, self.bins), Modes.of(bins, ratio(weights, totals[bins]), self.bins)

    def apply(self, data: Array, timeline: Timeline) -> Array:
        modes, measures = self._factors(timeline)
        copy = data.copy()
        for step in PREFILTER * self.prefilter:
            copy = step.apply(copy, timeline)
        return modes.spread(-measures.collect(copy), data)

    def transpose(self, data: Array, timeline: Timeline) -> Array:
        modes, measures = self._factors(timeline)
        change = measures.spread(-modes.collect(data), np.zeros_like(data))
        for step in PREFILTER[::-1] * self.prefilter:
            change = step.transpose(change, timeline)
        data += change
        return data
