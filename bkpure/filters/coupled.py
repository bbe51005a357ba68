"""Filter steps that couple the detectors of a scanset, and what a chain with such steps does to one detector.

Such a step measures a few *shared amounts* m from all the detectors, and takes a model of them from each:

    x_d -> own_d x_d - S_d m,        m = (sum of G_d x_d) / (sum of the detectors' weights).

Its `apply` is the first term, which is mapped with detector d. The second is a unit of work of its own for each
scanset (`observation.common_mode`). For the common mode, own is the identity and m is the mean at each time.

In a sample of the tracks, m is a mean over few detectors, and holds too much of each one's own signal m_d. A step makes
up for that by using g m - (g - 1) m_d, where g is the timeline's `coupling_gain`.
"""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, offsets
from ..scans.scanset import Reach
from ..scans.timeline import Timeline
from ..settings import register
from .chain import NO_STEPS, Chain
from .sparse import Modes
from .step import FactoredStep
from .terms import Scaling, Term


@dataclass(frozen=True)
class Sharing:
    """One detector's part in a step's shared amounts: G = measures^T prefilter, and S = modes mixing.

    Parameters
    ----------
    measures, modes
        Each is (n_cell, n_amount).
    weights : ndarray, shape (n_amount,)
        What the detector adds to the sum by which the measured amounts are divided.
    prefilter
        What a copy of the timestream goes through before it is measured.
    mixing : ndarray, shape (n_amount, n_amount), optional
        By default the identity.
    """

    measures: Modes
    modes: Modes
    weights: Array
    prefilter: Chain = NO_STEPS
    mixing: Array | None = None

    def measure(self, data: Array, timeline: Timeline) -> Array:
        """G data."""
        if self.prefilter.steps:
            data = self.prefilter.apply(data.copy(), timeline)
        return self.measures.collect(data)

    def measure_transpose(self, amounts: Array, timeline: Timeline) -> Array:
        """G^T amounts."""
        return self.prefilter.transpose(self.measures.times(amounts), timeline)

    def subtract(self, amounts: Array, data: Array) -> Array:
        """data - S amounts, in place."""
        if self.mixing is not None:
            amounts = self.mixing.astype(data.dtype) @ amounts
        return self.modes.spread(-amounts, data)


class CoupledStep(FactoredStep):
    """A step with shared amounts. Its `terms` are its part that acts on each detector alone."""

    @abstractmethod
    def sharing(self, timeline: Timeline) -> Sharing:
        """This detector's part. All of a scanset's detectors have the same amounts."""


@register
@dataclass(frozen=True)
class CommonMode(CoupledStep):
    """Removes, at each time, the mean over a scanset's unflagged detectors."""

    kind = "common-mode"

    @property
    def reach(self) -> Reach:
        return Reach.UNFLAGGED

    def factored(self, timeline: Timeline) -> list[Term]:
        return [Scaling(np.full(len(timeline), timeline.coupling_gain))]

    def sharing(self, timeline: Timeline) -> Sharing:
        """There is an amount for each sample; or, if thinned, for each block, since cells differ between detectors."""
        unflagged = timeline.count * ~timeline.flagged
        measured = timeline.coupling_gain * unflagged
        if timeline.blocks is None:
            times = np.arange(len(timeline))
            return Sharing(Modes.of(times, measured, len(times)), Modes.of(times, np.ones(1), len(times)), unflagged)
        block, x, square = timeline.in_blocks()
        n_block = len(timeline.blocks) - 1
        weights = np.bincount(block, unflagged, n_block)

        # The mean returns as a parabola through three blocks, except beside flags and ends, where one may be missing.
        whole = np.pad(weights == np.diff(timeline.blocks), 1)
        smooth = whole[block] & whole[block + 1] & whole[block + 2]
        bend = square - 1 / 12
        parabola = smooth[:, None] * np.column_stack([bend - x, -2 * bend, bend + x]) / 2 + [0, 1, 0]
        neighbours = block[:, None] + [-1, 0, 1]
        return Sharing(Modes.of(block, measured, n_block), Modes.of(neighbours, parabola, n_block), weights)


class CoupledChain:
    """A chain on one detector's timeline, with the shared amounts of all its coupled steps stacked in their order.

    From a timestream x and amounts m it gives the filtered timestream y, and what the detector adds to the sums:

        y = H x - S m,        g = G x - K m.

    H is the detector's own chain. G and S include the steps before and after the one to which an amount belongs. K is
    what a step measures of the models that earlier steps took off, so it is strictly lower triangular in blocks. With W
    the sum of the detectors' `weights`, the amounts solve (W + sum of K) m = sum of G x.
    """

    def __init__(self, chain: Chain, timeline: Timeline) -> None:
        self.timeline = timeline
        self._steps = [Chain((step,)) for step in chain.steps]
        self._sharings = {
            place: step.sharing(timeline) for place, step in enumerate(chain.steps) if isinstance(step, CoupledStep)
        }
        bounds = offsets([len(sharing.weights) for sharing in self._sharings.values()])
        self._spans = {place: slice(bounds[i], bounds[i + 1]) for i, place in enumerate(self._sharings)}
        self.weights = np.concatenate([sharing.weights for sharing in self._sharings.values()])

    @property
    def spans(self) -> list[slice]:
        """Where each coupled step's amounts are in the stack."""
        return list(self._spans.values())

    def _run(self, data: Array, amounts: Array | None, places: range) -> tuple[Array, Array]:
        """y and g of the steps at these places in the chain."""
        measured = np.zeros((len(self.weights), data.shape[1]), data.dtype)
        for place in places:
            sharing = self._sharings.get(place)
            if sharing and data.any():
                measured[self._spans[place]] = sharing.measure(data, self.timeline)
            data = self._steps[place].apply(data, self.timeline)
            if sharing and amounts is not None:
                data = sharing.subtract(amounts[self._spans[place]], data)
        return data, measured

    def apply(self, data: Array) -> tuple[Array, Array]:
        """H x and G x, for timestreams (n_cell, k), which may be overwritten."""
        return self._run(data, None, range(len(self._steps)))

    def measure(self, data: Array) -> Array:
        """G x alone."""
        return self._run(data, None, range(max(self._sharings) + 1))[1]

    def measure_transpose(self, amounts: Array) -> Array:
        """G^T times amounts (n_amount, k)."""
        used = [place for place, span in self._spans.items() if amounts[span].any()]
        data = np.zeros((len(self.timeline), amounts.shape[1]), amounts.dtype)
        for place in range(max(used, default=-1), -1, -1):
            data = self._steps[place].transpose(data, self.timeline)
            if place in used:
                data += self._sharings[place].measure_transpose(amounts[self._spans[place]], self.timeline)
        return data

    def respond(self, amounts: Array) -> tuple[Array, Array]:
        """-S m and -K m, for amounts (n_amount, k)."""
        data = np.zeros((len(self.timeline), amounts.shape[1]), amounts.dtype)
        return self._run(data, amounts, range(min(self._sharings), len(self._steps)))
