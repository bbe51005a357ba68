"""The interface of a filter step: any linear operation on one detector's timestream in one scanset."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Literal, NoReturn

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..scans.scanset import Reach
from ..scans.timeline import STOKES, Stream, Timeline
from ..settings import Part
from .terms import Term, transposed

NO_BREAKS = np.zeros(0, np.int64)
TOLERANCE = 2e-5
"""Of the checks of linearity and of the transpose. It lets a step work in single precision."""


@dataclass(frozen=True)
class FilterStep(Part):
    """One step of a chain of linear filters, such as F and G of the paper's sections 4.5 and 4.6.

    Derive a frozen dataclass whose fields are the step's keys, give it a `kind`, and `register` it. It then works in
    maps, in R, in simulations and in splits.

    Parameters
    ----------
    streams
        What it acts on. A pair's sum holds T, and its difference both Q and U.
    """

    streams: tuple[Literal["T", "Q", "U"], ...] = field(default=("T", "Q", "U"), kw_only=True)

    @abstractmethod
    def apply(self, data: Array, timeline: Timeline) -> Array:
        """Filter timestreams.

        Parameters
        ----------
        data : ndarray, shape (n, k)
            k timestreams side by side, in time order. It may be overwritten.
        timeline
            The n samples that they are on, with their times, flags and halfscans.

        Returns
        -------
        ndarray, shape (n, k)
        """

    @abstractmethod
    def transpose(self, data: Array, timeline: Timeline) -> Array:
        """The transpose of `apply`, with the same arguments."""

    def seconds(self, n_sample: int) -> float:
        """About how long one core takes for one timestream of `n_sample` samples, for `bkpure plan`."""
        return 3e-9 * n_sample

    @property
    def reach(self) -> Reach:
        """The samples that can affect its result in the good ones."""
        return Reach.ALL

    def breaks(self, timeline: Timeline) -> Array | None:
        """If it can work on a thinned timeline: the samples at which cells must start, beyond the usual ones."""
        return None

    def signature(self, timeline: Timeline) -> object:
        """Something that is equal for two streams of one detector only if the step treats them alike."""
        return timeline.stream

    def acts_on(self, stream: Stream) -> bool:
        return STOKES[stream][0] in self.streams

    def refuse(self, cause: str) -> NoReturn:
        raise InputError(f"filters.chain: {self.kind}: {cause}")


class FactoredStep(FilterStep):
    """A step that is a product of simple terms, which R can then follow without forming timestreams."""

    @abstractmethod
    def factored(self, timeline: Timeline) -> list[Term]:
        """Its terms, in the order in which they act."""

    def terms(self, timeline: Timeline) -> list[Term]:
        """The same, worked out once for all the streams that it treats alike."""
        return timeline.remembered((self, self.signature(timeline)), lambda: self.factored(timeline))

    def apply(self, data: Array, timeline: Timeline) -> Array:
        for term in self.terms(timeline):
            data = term.apply(data)
        return data

    def transpose(self, data: Array, timeline: Timeline) -> Array:
        for term in transposed(self.terms(timeline)):
            data = term.apply(data)
        return data

    def breaks(self, timeline: Timeline) -> Array:
        return NO_BREAKS

    def signature(self, timeline: Timeline) -> object:
        return None


def check_step(step: FilterStep, timeline: Timeline) -> None:
    """Refuse a step that is not linear, or whose transpose is wrong: R would then differ from the maps."""
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((2, len(timeline), 1))
    pair = np.hstack([x, y])
    filtered = np.asarray(step.apply(pair.copy(), timeline))
    # A large third timestream, filtered in another call, shows up clipping and any dependence on its neighbours.
    combined = np.asarray(step.apply(1e4 * (2 * x - 3 * y), timeline))
    if filtered.shape != pair.shape or combined.shape != y.shape or not np.isfinite(filtered).all():
        step.refuse("must return finite timestreams of the shape that it is given")
    allowed = TOLERANCE * float(max(np.linalg.norm(filtered[:, 0]), 1e-2 * np.linalg.norm(x)))
    if not np.linalg.norm(filtered @ [2, -3] - 1e-4 * combined[:, 0]) <= allowed:
        step.refuse("is not linear, so no matrix describes it")
    pulled = np.asarray(step.transpose(pair.copy(), timeline))
    if pulled.shape != pair.shape or not np.allclose(pair.T @ filtered, pulled.T @ pair, rtol=1e-6, atol=allowed):
        step.refuse("its transpose is not that of its apply; a filter that is not symmetric needs its own transpose")
