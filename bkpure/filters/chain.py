"""Filter steps applied one after another."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..scans.samples import HalfscanSamples
from ..scans.scanset import Reach
from ..scans.timeline import Timeline
from ..settings import register
from .basis import FilterBasis
from .fits import NO_BREAKS, Ground, Polynomial
from .gaps import GapFill
from .step import FilterStep


@register
@dataclass(frozen=True)
class CommonMode(FilterStep):
    """Removes, at each time, the mean over a scanset's unflagged detectors.

    On one detector's own timestream it does nothing. The mean is mapped apart, by `observation.common_mode`.
    """

    kind = "common-mode"

    @property
    def reach(self) -> Reach:
        return Reach.UNFLAGGED

    def apply(self, data: Array, timeline: Timeline) -> Array:
        return data

    transpose = apply

    def breaks(self, timeline: Timeline) -> Array:
        return NO_BREAKS

    def signature(self, timeline: Timeline) -> None:
        return None


@dataclass(frozen=True)
class Chain:
    """The steps that act on one stream, in order."""

    steps: tuple[FilterStep, ...]

    @cached_property
    def low_rank(self) -> bool:
        """Whether it is the paper's polynomial and then its ground filter, or less. Fused kernels serve those."""
        if [type(step) for step in self.steps] not in ([], [Polynomial], [Ground], [Polynomial, Ground]):
            return False
        polynomials = [step for step in self.steps if isinstance(step, Polynomial)]
        return all(step == Polynomial(step.order, streams=step.streams) for step in polynomials)

    def basis(self, samples: HalfscanSamples) -> FilterBasis:
        """The modes that a `low_rank` chain removes."""
        order = next((step.order for step in self.steps if isinstance(step, Polynomial)), None)
        ground = next((step for step in self.steps if isinstance(step, Ground)), None)
        return FilterBasis.of(samples, order, ground is not None, ground.bin_deg if ground else None)

    @cached_property
    def reach(self) -> Reach:
        """After a gap fill, flagged samples hold only what came from the others."""
        reach, most = Reach.GOOD, Reach.ALL
        for step in self.steps:
            reach = max(reach, min(step.reach, most))
            most = Reach.UNFLAGGED if isinstance(step, GapFill) else most
        return reach

    @cached_property
    def around_common_mode(self) -> tuple["Chain", "Chain"] | None:
        """The steps before and after the common mode, if there is one."""
        at = next((index for index, step in enumerate(self.steps) if isinstance(step, CommonMode)), None)
        return None if at is None else (Chain(self.steps[:at]), Chain(self.steps[at + 1 :]))

    def signature(self, timeline: Timeline) -> object:
        """Equal for two streams of one detector if they are filtered alike."""
        return tuple((step, step.signature(timeline)) for step in self.steps)

    def apply(self, data: Array, timeline: Timeline) -> Array:
        """Filter timestreams (n, k), which may be overwritten."""
        for step in self.steps:
            data = np.ascontiguousarray(step.apply(data, timeline), data.dtype)
        return data

    def transpose(self, data: Array, timeline: Timeline) -> Array:
        for step in reversed(self.steps):
            data = np.ascontiguousarray(step.transpose(data, timeline), data.dtype)
        return data
