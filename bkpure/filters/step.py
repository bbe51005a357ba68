"""The interface of a filter step: any linear operation on one pair's timestream in one scanset."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..scans.scanset import Samples
from ..settings import Part

TOLERANCE = 1e-6
Stream = Literal["sum", "diff"]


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
    def apply(self, data: Array, samples: Samples) -> Array:
        """Filter timestreams.

        Parameters
        ----------
        data : ndarray, shape (n, k)
            k timestreams side by side. It may be overwritten.
        samples
            The n unflagged samples that they are on. `index` (n,) holds their numbers in the scanset, `az` (n,) their
            azimuths in degrees, and halfscan h is bounds[h]:bounds[h + 1]. Halfscans are not in time order.

        Returns
        -------
        ndarray, shape (n, k)
        """

    @abstractmethod
    def transpose(self, data: Array, samples: Samples) -> Array:
        """The transpose of `apply`, with the same arguments."""

    def seconds(self, n_sample: int) -> float:
        """About how long one core takes for one timestream of `n_sample` samples, for `bkpure plan`."""
        return 5e-9 * n_sample

    def acts_on(self, stream: Stream) -> bool:
        return ("T" if stream == "sum" else "Q") in self.streams


def check_step(step: FilterStep, samples: Samples) -> None:
    """Refuse a step that is not linear, or whose transpose is wrong: R would then differ from the maps."""
    x, y = np.random.default_rng(0).standard_normal((2, len(samples.index), 1))
    data = np.hstack([x, y, 2 * x - 3 * y])
    filtered, transposed = np.asarray(step.apply(data.copy(), samples)), np.asarray(step.transpose(y.copy(), samples))
    name = f"filters.chain: {step.kind}"
    if filtered.shape != data.shape or transposed.shape != y.shape or not np.isfinite(filtered).all():
        raise InputError(f"{name}: must return finite timestreams of the shape that it is given")
    scale = max(np.linalg.norm(filtered[:, 0]), 1e-6 * np.linalg.norm(x))
    if np.linalg.norm(filtered @ [2, -3, -1]) > TOLERANCE * scale:
        raise InputError(f"{name}: is not linear, so no matrix describes it")
    if not abs(np.vdot(y, filtered[:, 0]) - np.vdot(transposed, x)) <= TOLERANCE * scale:
        raise InputError(f"{name}: its transpose is not that of its apply")
