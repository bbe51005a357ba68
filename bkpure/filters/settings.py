"""Which filters are on."""

from dataclasses import dataclass
from functools import cached_property

from ..errors import InputError
from ..scans.timeline import STOKES, Stream
from ..settings import added
from ..sky.templates import MODES
from .chain import Chain
from .coupled import CommonMode, CoupledStep
from .fits import Ground, Polynomial
from .shared_template import SharedTemplate
from .step import FilterStep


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
    thin_arcmin
        For R and for simulations, such a chain works on runs of samples of at most this length on the sky. 0 turns
        that off. By default it follows from the sky's Nside.
    """

    poly_order: int | None = 3
    ground: bool = True
    ground_bin_deg: float | None = None
    deproject: tuple[str, ...] = ()
    chain: tuple[FilterStep, ...] | None = added(None)
    thin_arcmin: float | None = added(None)

    def __post_init__(self) -> None:
        if self.poly_order is False:
            object.__setattr__(self, "poly_order", None)
        if self.chain is not None:
            object.__setattr__(self, "chain", tuple(self.chain))
        unknown = [mode for mode in self.deproject if mode not in MODES]
        if unknown:
            raise InputError(f"filters.deproject: {unknown[0]!r} is none of {', '.join(MODES)}")
        object.__setattr__(self, "deproject", tuple(mode for mode in MODES if mode in self.deproject))
        if not 0 <= (self.thin_arcmin or 0) <= 600:
            raise InputError(f"filters.thin_arcmin: {self.thin_arcmin} must be from 0 to the limit of 600")
        for stream in self.chains:
            self._check_coupling(stream)

    def _check_coupling(self, stream: Stream) -> None:
        coupled = [step for step in self.chains[stream].steps if isinstance(step, CoupledStep)]
        if len(coupled) > 1 and any(isinstance(step, CommonMode) for step in coupled):
            raise InputError(
                "filters.chain: common-mode: a stream with it can have no other step that couples detectors"
            )
        directions = [step.direction for step in coupled if isinstance(step, SharedTemplate)]
        if len(set(directions)) < len(directions):
            raise InputError("filters.chain: azss-template: a stream can have only one such step for each direction")
        if coupled and self.deproject and stream == "diff":
            coupled[0].refuse('with filters.deproject, give it streams = ["T"]')

    def check_for(self, demodulated: bool) -> None:
        """Refuse what does not apply to this kind of scanset."""
        if demodulated and self.deproject:
            raise InputError("filters.deproject: its templates are those of detector pairs, and these are demodulated")
        for step in () if demodulated else self.steps:
            if ("Q" in step.streams) != ("U" in step.streams):
                step.refuse("streams: a pair's difference holds both Q and U")

    @property
    def low_rank(self) -> bool:
        return all(chain.low_rank for chain in self.chains.values())

    @property
    def depend_on_data(self) -> bool:
        """Whether R can change with the timestreams, since a step is linearised about them."""
        return any(isinstance(step, SharedTemplate) for step in self.steps)

    def couples(self, stream: Stream) -> bool:
        """Whether some step mixes this stream of different detectors."""
        return any(isinstance(step, CoupledStep) for step in self.chains[stream].steps)

    @property
    def couples_detectors(self) -> bool:
        return any(self.couples(stream) for stream in self.chains)

    @cached_property
    def steps(self) -> tuple[FilterStep, ...]:
        if self.chain is not None:
            return self.chain
        steps: list[FilterStep] = []
        if self.poly_order is not None:
            steps.append(Polynomial(self.poly_order))
        if self.ground:
            steps.append(Ground(self.ground_bin_deg))
        return tuple(steps)

    @cached_property
    def chains(self) -> dict[Stream, Chain]:
        return {stream: Chain(tuple(step for step in self.steps if step.acts_on(stream))) for stream in STOKES}
