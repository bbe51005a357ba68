"""The interface of a way to purify."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, Literal

from ..arrays import Array
from ..covariance.blocks import Covariance
from ..errors import InputError, SolverError
from ..io.product import Product
from ..parallel.comm import Comm
from ..parallel.progress import Control
from ..parallel.resources import Cost, Machine
from ..settings import Part

Mode = Literal["B", "E"]
MODES: tuple[Mode, ...] = ("E", "B")
MAX_RESIDUAL = 1e-6
Regularization = float | Literal["auto"]


@dataclass(frozen=True)
class StoredProjector:
    """A projector as it goes into purifier.h5.

    Parameters
    ----------
    arrays
        Small arrays that every rank holds. The projectors of E and B share their names.
    shapes : ndarray, shape (n_block, n_axis)
        The shapes of all the large blocks, which are stored under the mode's letter.
    blocks
        This rank's float64 blocks, by index. Each block is on one rank.
    """

    arrays: dict[str, Array] = field(default_factory=dict)
    shapes: Any = ()
    blocks: dict[int, Array] = field(default_factory=dict)


class Projector(ABC):
    """A symmetric operator Pi that keeps pure E or pure B (paper, section 6.1)."""

    @abstractmethod
    def project(self, vectors: Array) -> Array:
        """Collective: Pi times polarization vectors of shape (order, k), given and returned on every rank."""

    @abstractmethod
    def stored(self, mode: Mode) -> StoredProjector:
        """What `PurifierMethod.restore` needs to make it again, on any number of ranks."""


@dataclass(frozen=True)
class ProblemSize:
    """The `order` of the covariances, the rows of their largest block, and the `machine` that will solve them."""

    order: int
    block_rows: int
    machine: Machine


class PurifierMethod(Part):
    """A way to make projectors from the observed covariances.

    Derive a frozen dataclass whose fields are its keys in [purifier], give it a `kind`, and `register` it.
    `purifier.method` can then name it.
    """

    @abstractmethod
    def build(
        self, e: Covariance, b: Covariance, control: Control | None
    ) -> tuple[dict[Mode, Projector], dict[str, Any]]:
        """Collective: the projectors for "E" and "B", and facts for the summary, as JSON's types.

        Parameters
        ----------
        e, b
            The observed covariances of an E-only and of a B-only sky, in uK^2 (paper, section 5.2).
        control
            Paces bkpure's own long loops, and may be ignored.
        """

    @classmethod
    @abstractmethod
    def restore(cls, product: Product, mode: Mode, comm: Comm) -> Projector:
        """Not collective: the projector that was stored, from `product.arrays` and `product.block(mode, index)`."""

    @abstractmethod
    def cost(self, size: ProblemSize) -> Cost:
        """That of `build`. Its `disk` is taken as the size of both projectors, in memory too."""

    @property
    def needs_forecast(self) -> bool:
        """Whether its `regularization` is "auto", which is chosen by a forecast of the error on r before `build`."""
        return getattr(self, "regularization", None) == "auto"

    def settled(self, size: ProblemSize) -> tuple["PurifierMethod", str]:
        """The method with any choice that depends on the machine made, and a few words on it for the log."""
        return self, self.kind

    def check(self, size: ProblemSize, comm: Comm) -> None:
        """Collective: raise InputError, before any work, if it cannot solve a problem of this size."""


def sigma_squared(e: Covariance, b: Covariance, regularization: Regularization) -> float:
    """Collective: `regularization` times the mean diagonal of the two covariances (method.md, equation 4.1)."""
    if regularization == "auto":
        raise InputError(
            'regularization: "auto" needs the noise and the bins, which only a configuration gives; pass a number'
        )
    mean = (e.trace() + b.trace()) / (2 * e.order)
    if not mean > 0:
        raise InputError("filters: they leave no polarization signal in the map, so there is nothing to purify")
    return regularization * mean


def check_regularization(regularization: Regularization) -> None:
    if regularization == "auto":
        return
    if isinstance(regularization, str) or not regularization > 0:
        raise InputError(f'purifier.regularization: {regularization} must be above 0, or "auto"')


def worst_residual(residuals: Array, what: str) -> float:
    """The largest of these relative residuals, which must be small."""
    worst = float(residuals.max())
    if not worst <= MAX_RESIDUAL:
        raise SolverError(f"the {what} have a relative residual of {worst:.1e}, above the limit of {MAX_RESIDUAL:g}")
    return worst
