"""Filter steps applied one after another."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..arrays import Array
from ..scans.samples import HalfscanSamples
from ..scans.scanset import Reach
from ..scans.timeline import Timeline
from .basis import FilterBasis
from .fits import Ground, Polynomial
from .gaps import GapFill
from .step import FactoredStep, FilterStep
from .terms import Opaque, Term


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
        reach = Reach.GOOD
        most = Reach.ALL
        for step in self.steps:
            reach = max(reach, min(step.reach, most))
            if isinstance(step, GapFill):
                most = Reach.UNFLAGGED
        return reach

    def signature(self, timeline: Timeline) -> object:
        """Equal for two streams of one detector if they are filtered alike."""
        return tuple((step, step.signature(timeline)) for step in self.steps)

    def terms(self, timeline: Timeline) -> list[Term]:
        """Those of all the steps, in the order in which they act."""
        terms: list[Term] = []
        for step in self.steps:
            if isinstance(step, FactoredStep):
                terms += step.terms(timeline)
            else:
                alone = Chain((step,))
                terms.append(
                    Opaque(partial(alone.apply, timeline=timeline), partial(alone.transpose, timeline=timeline))
                )
        return terms

    def apply(self, data: Array, timeline: Timeline) -> Array:
        """Filter timestreams (n, k), which may be overwritten."""
        for step in self.steps:
            data = np.ascontiguousarray(step.apply(data, timeline), data.dtype)
        return data

    def transpose(self, data: Array, timeline: Timeline) -> Array:
        for step in reversed(self.steps):
            data = np.ascontiguousarray(step.transpose(data, timeline), data.dtype)
        return data


NO_STEPS = Chain(())
