"""Which filters are on."""

from dataclasses import dataclass
from functools import cached_property

from ..errors import InputError
from ..settings import added
from ..sky.templates import MODES
from .chain import Chain
from .fits import Ground, Polynomial
from .step import FilterStep, Stream


@dataclass(frozen=True)
class Filters:
    """The filters, in the order applied (paper, sections 4.5, 4.6 and 4.10).

    Parameters
    ----------
    poly_order
        Of the polynomial in azimuth that is removed from each halfscan, or None.
    ground
        Whether to subtract the mean of each azimuth bin, for each scanset and scan direction.
    ground_bin_deg
        The width of those bins. By default a bin is a sample's position in its halfscan.
    deproject
        The leakage templates that are fitted to each pair over each phase: "gain", "x", "y", "width", "plus", "cross".
    chain
        Any filter steps, in place of the polynomial and the ground filter. Deprojection follows them.
    """

    poly_order: int | None = 3
    ground: bool = True
    ground_bin_deg: float | None = None
    deproject: tuple[str, ...] = ()
    chain: tuple[FilterStep, ...] | None = added(None)

    def __post_init__(self) -> None:
        if self.poly_order is False:
            object.__setattr__(self, "poly_order", None)
        if self.chain is not None:
            object.__setattr__(self, "chain", tuple(self.chain))
        unknown = [mode for mode in self.deproject if mode not in MODES]
        if unknown:
            raise InputError(f"filters.deproject: {unknown[0]!r} is none of {', '.join(MODES)}")
        object.__setattr__(self, "deproject", tuple(mode for mode in MODES if mode in self.deproject))
        for step in self.steps:
            if ("Q" in step.streams) != ("U" in step.streams):
                raise InputError(f"filters.chain: {step.kind}: streams: a pair's difference holds both Q and U")

    @cached_property
    def steps(self) -> tuple[FilterStep, ...]:
        if self.chain is not None:
            return self.chain
        polynomial = () if self.poly_order is None else (Polynomial(self.poly_order),)
        return (*polynomial, Ground(self.ground_bin_deg)) if self.ground else polynomial

    @cached_property
    def chains(self) -> dict[Stream, Chain]:
        streams: tuple[Stream, ...] = ("sum", "diff")
        return {stream: Chain(tuple(step for step in self.steps if step.acts_on(stream))) for stream in streams}
