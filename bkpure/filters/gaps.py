"""Filter steps for a timestream's ends and gaps, which prepare it for Fourier filters."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..arrays import Array, offsets, ratio
from ..scans.scanset import Reach
from ..scans.timeline import Timeline, true_spans
from ..settings import register
from .sparse import Modes
from .step import NO_BREAKS, FactoredStep
from .terms import Correction, Scaling, Term

FEWEST_FOR_SLOPE = 10
"""A gap with fewer samples beside it is filled with their mean."""


def rising_edge(distance: Array, length: int) -> Array:
    """A half cosine that is 0 at a distance of 0 samples, and 1 from `length` - 1 on."""
    return 0.5 - 0.5 * np.cos(np.pi * np.clip(distance / max(length - 1, 1), 0, 1))


def end_window(at: Array, n_sample: int, length: int) -> Array:
    """That edge at both ends of a scanset, at some sample numbers."""
    return rising_edge(np.minimum(at, n_sample - 1 - at), length)


@register
@dataclass(frozen=True)
class Taper(FactoredStep):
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

    def seconds(self, n_sample: int) -> float:
        return 0.0

    def factored(self, timeline: Timeline) -> list[Term]:
        return [Scaling(end_window(timeline.centre, timeline.n_sample, self._length(timeline)))]


def _numbered_runs(starts: Array, stops: Array) -> tuple[Array, Array]:
    """The cells of all these runs, one after another, and the number of each one's run."""
    numbers = np.repeat(np.arange(len(starts)), stops - starts)
    return starts[numbers] + np.arange(len(numbers)) - offsets(stops - starts)[numbers], numbers


def _anchors_of(gaps: Array, anchors: Array) -> tuple[Array, Array]:
    """The cells to which the gaps' lines are fitted, and the gap of each: the whole run of anchors on either side."""
    others = np.concatenate([[-1], np.flatnonzero(~anchors), [len(anchors)]])
    low = others[np.searchsorted(others, gaps[:, 0]) - 1] + 1
    high = others[np.searchsorted(others, gaps[:, 1])]
    cells, side = _numbered_runs(np.concatenate([low, gaps[:, 1]]), np.concatenate([gaps[:, 0], high]))
    return cells, side % max(len(gaps), 1)


def _lines(cells: Array, gap: Array, constants: Array, slopes: Array, shape: tuple[int, int]) -> Modes:
    """A matrix with two columns for each gap."""
    places = np.tile(cells, 2), np.concatenate([2 * gap, 2 * gap + 1])
    return Modes.of_matrix(scipy.sparse.coo_matrix((np.concatenate([constants, slopes]), places), shape))


@register
@dataclass(frozen=True)
class GapFill(FactoredStep):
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

    def _anchors(self, timeline: Timeline, gaps: Array) -> Array:
        """(n,): the unflagged cells within `samples` of some gap."""
        near = np.searchsorted(timeline.centre, timeline.edges[gaps] + [-self.samples - 0.5, self.samples - 0.5])
        opened = np.bincount(near[:, 0], minlength=len(timeline) + 1)
        closed = np.bincount(near[:, 1], minlength=len(timeline) + 1)
        return (np.cumsum(opened - closed)[:-1] > 0) & ~timeline.flagged

    def factored(self, timeline: Timeline) -> list[Term]:
        """The flagged cells are emptied, and then get their gap's line."""
        gaps = true_spans(timeline.flagged)
        shape = len(timeline), 2 * len(gaps)
        cells, gap = _anchors_of(gaps, self._anchors(timeline, gaps))
        count = timeline.count[cells]
        totals = np.bincount(gap, count, len(gaps))
        middles = ratio(np.bincount(gap, count * timeline.centre[cells], len(gaps)), totals)
        lever = timeline.centre[cells] - middles[gap]
        sloped = (totals >= FEWEST_FOR_SLOPE) & (self.order == 1)
        spreads = sloped * np.bincount(gap, count * lever**2, len(gaps))
        measures = _lines(cells, gap, count / totals[gap], ratio(count * lever, spreads[gap]), shape)

        cells, gap = _numbered_runs(gaps[:, 0], gaps[:, 1])
        modes = _lines(cells, gap, np.ones(len(cells)), timeline.centre[cells] - middles[gap], shape)
        return [Scaling(1.0 * ~timeline.flagged), Correction(modes, measures, np.positive, np.positive)]
