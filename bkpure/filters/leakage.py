"""The subtraction of T-to-P leakage, with a coefficient that is given for each detector."""

from dataclasses import dataclass, field
from typing import Literal

from ..scans.scanset import Reach
from ..scans.timeline import Timeline
from ..settings import register
from .step import FactoredStep
from .terms import Term


@register
@dataclass(frozen=True)
class LeakageSubtraction(FactoredStep):
    """Takes `coefficient` times a detector's T from its polarized streams, as sotodlib's subtract_t2p does.

    It undoes a fault of the instrument that R and the simulations do not have. So it acts on the recorded timestreams
    alone, as they are read (`reading`), and within a chain it does nothing.
    """

    kind = "t-to-p"
    coefficient: float | str = "t2p_{stream}"
    streams: tuple[Literal["T", "Q", "U"], ...] = field(default=("Q", "U"), kw_only=True)

    def __post_init__(self) -> None:
        if "T" in self.streams:
            self.refuse("streams: it acts on Q and U, and not on T")

    @property
    def reach(self) -> Reach:
        return Reach.GOOD

    def seconds(self, n_sample: int) -> float:
        return 0.0

    def factored(self, timeline: Timeline) -> list[Term]:
        return []
