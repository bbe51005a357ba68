"""Filter steps applied one after another."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..scans.scanset import Samples
from .basis import FilterBasis
from .fits import Ground, Polynomial
from .step import FilterStep
from .timestream import filter_timestreams


@dataclass(frozen=True)
class Chain:
    """The steps that act on one stream, in order."""

    steps: tuple[FilterStep, ...]

    @cached_property
    def low_rank(self) -> bool:
        """Whether it is a polynomial and then a ground filter, or less. Fused kernels serve those, and far faster."""
        return [type(step) for step in self.steps] in ([], [Polynomial], [Ground], [Polynomial, Ground])

    def basis(self, samples: Samples) -> FilterBasis:
        """The modes that a `low_rank` chain removes."""
        order = next((step.order for step in self.steps if isinstance(step, Polynomial)), None)
        ground = next((step for step in self.steps if isinstance(step, Ground)), None)
        return FilterBasis.of(samples, order, ground is not None, ground.bin_deg if ground else None)

    def apply(self, data: Array, samples: Samples) -> Array:
        """Filter timestreams (n, k), which may be overwritten."""
        if self.low_rank:
            return filter_timestreams(data, self.basis(samples))
        for step in self.steps:
            data = np.ascontiguousarray(step.apply(data, samples), float)
        return data

    def transpose(self, data: Array, samples: Samples) -> Array:
        for step in reversed(self.steps):
            data = np.ascontiguousarray(step.transpose(data, samples), float)
        return data
