"""Filter steps for a timestream's ends and gaps, which prepare it for Fourier filters."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..arrays import Array, kernel
from ..scans.scanset import Reach
from ..scans.timeline import Timeline, true_spans
from ..settings import register
from .fits import NO_BREAKS, Fit
from .sparse import Modes
from .step import FilterStep


def rising_edge(distance: Array, length: int) -> Array:
    """A half cosine that is 0 at a distance of 0 samples, and 1 from `length` - 1 on."""
    return 0.5 - 0.5 * np.cos(np.pi * np.clip(distance / max(length - 1, 1), 0, 1))


def end_window(timeline: Timeline, length: int) -> Array:
    return rising_edge(np.minimum(timeline.centre, timeline.n_sample - 1 - timeline.centre), length)


@register
@dataclass(frozen=True)
class Taper(FilterStep):
    """Brings both ends of a scanset down to 0 with a half cosine, as sotodlib's apodize_cosine does."""

    kind = "taper"
    length_s: float = 8.0
    samples: int | None = None

    def __post_init__(self) -> None:
        if not self.length_s > 0 or (self.samples is not None and self.samples < 2):
            self.refuse("length_s must be above 0, and samples at least 2")

    @property
    def reach(self) -> Reach:
        return Reach.GOOD

    def _length(self, timeline: Timeline) -> int:
        length = self.samples or timeline.samples_in(self.length_s, 0)
        if 2 * length > timeline.n_sample:
            timeline.refuse(f"has {timeline.n_sample} samples, too few for a taper of {length} at each end")
        return length

    def breaks(self, timeline: Timeline) -> Array:
        length = self._length(timeline)
        steps = np.arange(0, length, 1 + length // 200)
        return np.concatenate([steps, timeline.n_sample - steps])

    def signature(self, timeline: Timeline) -> None:
        return None

    def seconds(self, n_sample: int) -> float:
        return 0.0

    def apply(self, data: Array, timeline: Timeline) -> Array:
        window = timeline.remembered(self, lambda: end_window(timeline, self._length(timeline)))
        ends = timeline.remembered((self, "ends"), lambda: np.flatnonzero(window < 1))
        data[ends] *= window[ends, None].astype(data.dtype)
        return data

    transpose = apply


@kernel
def _bridges(gaps: Array, edges: Array, anchors: Array, order: int, reach: int) -> tuple[Array, Array, Array]:
    """For each gap, the entries that measure the mean and the slope of its anchors; and their mean sample number.

    A gap takes the whole run of anchors on either side of it. With under `reach` samples there is no slope.
    """
    n = len(anchors)
    sides = np.empty((len(gaps), 2), np.int64)
    for gap in range(len(gaps)):
        low, high = gaps[gap]
        while low > 0 and anchors[low - 1]:
            low -= 1
        while high < n and anchors[high]:
            high += 1
        sides[gap] = low, high
    places, values, middles = (
        np.zeros((2, 2 * anchors.sum()), np.int64),
        np.zeros((2, 2 * anchors.sum())),
        np.zeros(len(gaps)),
    )
    filled = 0
    for gap in range(len(gaps)):
        cells = np.concatenate((np.arange(sides[gap, 0], gaps[gap, 0]), np.arange(gaps[gap, 1], sides[gap, 1])))
        if not len(cells):
            continue
        count, centre = edges[cells + 1] - edges[cells], (edges[cells + 1] + edges[cells] - 1) / 2
        middles[gap] = (count * centre).sum() / count.sum()
        spread = (count * (centre - middles[gap]) ** 2).sum()
        part = slice(filled, filled + len(cells))
        places[0, part], places[1, part], values[0, part] = cells, gap, count / count.sum()
        if order and count.sum() >= reach and spread > 0:
            values[1, part] = count * (centre - middles[gap]) / spread
        filled += len(cells)
    return places[:, :filled], values[:, :filled], middles


@register
@dataclass(frozen=True)
class GapFill(Fit):
    """Replaces flagged samples by a line through the `samples` on either side, as sotodlib's fill_glitches does."""

    kind = "gapfill"
    samples: int = 10
    order: int = 1

    def __post_init__(self) -> None:
        if self.samples < 1 or self.order not in (0, 1):
            self.refuse("samples must be at least 1, and order 0 or 1")

    @property
    def reach(self) -> Reach:
        """It changes no good sample."""
        return Reach.GOOD

    def seconds(self, n_sample: int) -> float:
        return 2e-10 * n_sample

    def breaks(self, timeline: Timeline) -> Array:
        gaps = true_spans(timeline.flagged)
        if not len(gaps):
            return NO_BREAKS
        steps = np.unique([0, self.samples // 2, self.samples])
        return np.clip([gaps[:, :1] - steps, gaps[:, 1:] + steps], 0, timeline.n_sample).ravel()

    def factors(self, timeline: Timeline) -> tuple[Modes, Modes]:
        """Those of the lines, negated. The flagged cells are emptied first."""
        gaps, edges, n = true_spans(timeline.flagged), timeline.edges, len(timeline)
        near = np.searchsorted(timeline.centre, edges[gaps] + [-self.samples - 0.5, self.samples - 0.5])
        anchors = (np.cumsum(np.bincount(near[:, 0], None, n + 1) - np.bincount(near[:, 1], None, n + 1)) > 0)[:-1]
        (cells, gap), values, middles = _bridges(gaps, edges, anchors & ~timeline.flagged, self.order, 10)
        shape = n, 2 * len(gaps)
        measures = scipy.sparse.coo_matrix((values.ravel(), (np.tile(cells, 2), np.r_[2 * gap, 2 * gap + 1])), shape)
        cells = np.flatnonzero(timeline.flagged)
        gap = np.repeat(np.arange(len(gaps)), gaps[:, 1] - gaps[:, 0])
        lines = -np.r_[np.ones(len(cells)), timeline.centre[cells] - middles[gap]]
        modes = scipy.sparse.coo_matrix((lines, (np.tile(cells, 2), np.r_[2 * gap, 2 * gap + 1])), shape)
        return Modes.of_matrix(modes), Modes.of_matrix(measures)

    def apply(self, data: Array, timeline: Timeline) -> Array:
        data[timeline.flagged] = 0
        return super().apply(data, timeline)

    def transpose(self, data: Array, timeline: Timeline) -> Array:
        data = super().transpose(data, timeline)
        data[timeline.flagged] = 0
        return data
