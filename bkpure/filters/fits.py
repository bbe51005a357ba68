"""The paper's two timestream filters, which each fit some modes and remove them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..scans.scanset import Samples
from ..settings import register
from .basis import FilterBasis
from .step import FilterStep
from .timestream import filter_timestreams

MAX_POLY_ORDER = 30


@register
@dataclass(frozen=True)
class Polynomial(FilterStep):
    """Removes a polynomial in azimuth from each halfscan: F of the paper's section 4.5."""

    kind = "poly"
    order: int = 3
    variable: Literal["az"] = "az"

    def __post_init__(self) -> None:
        if not 0 <= self.order <= MAX_POLY_ORDER:
            raise InputError(f"filters.poly_order: {self.order} must be from 0 to the limit of {MAX_POLY_ORDER}")

    def apply(self, data: Array, samples: Samples) -> Array:
        return filter_timestreams(np.ascontiguousarray(data), FilterBasis.of(samples, self.order, False, None))

    transpose = apply


@register
@dataclass(frozen=True)
class Ground(FilterStep):
    """Removes the mean of each azimuth bin, in each scan direction: G of the paper's section 4.6."""

    kind = "ground"
    bin_deg: float | None = None

    def __post_init__(self) -> None:
        if self.bin_deg is not None and not self.bin_deg >= 1e-4:
            raise InputError(f"filters.ground_bin_deg: {self.bin_deg} must be at least 0.0001")

    def apply(self, data: Array, samples: Samples) -> Array:
        return filter_timestreams(np.ascontiguousarray(data), FilterBasis.of(samples, None, True, self.bin_deg))

    transpose = apply
