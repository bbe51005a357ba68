"""The resolvent purifier: Pi_B = sigma^2 (C_E + sigma^2)^-1, and Pi_E the same with C_B."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..covariance.blocks import Covariance
from ..errors import warn
from ..io.product import Product
from ..parallel.comm import Comm
from ..parallel.progress import Control
from ..parallel.resources import Cost
from ..settings import register
from .choice import Choice, purest_good
from .cholesky import Cholesky, panel_owners
from .method import (
    Mode,
    ProblemSize,
    Projector,
    PurifierMethod,
    Regularization,
    StoredProjector,
    check_regularization,
    sigma_squared,
    worst_residual,
)

REGULARIZATIONS = (10.0, 1.0, 0.1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
"""From one that hardly purifies at all, to one that still leaves the solves accurate."""
FIRST_TRIED = 1e-4


@dataclass(frozen=True)
class _Inverse(Projector):
    """sigma^2 (C + sigma^2)^-1, from the `factor` of C + sigma^2 (method.md, equation 4.4)."""

    factor: Cholesky
    sigma2: float

    def project(self, vectors: Array) -> Array:
        return self.sigma2 * self.factor.solve(vectors)

    def stored(self, mode: Mode) -> StoredProjector:
        bounds = self.factor.bounds
        shapes = np.column_stack([np.diff(bounds), bounds[1:]])
        return StoredProjector({"bounds": bounds}, shapes, self.factor.panels)

    def residual(self, covariance: Covariance) -> float:
        """Collective: the relative error of a few solves, by the `covariance` C itself."""
        right = np.random.default_rng(0).standard_normal((covariance.order, 4))
        solution = self.factor.solve(right)
        error = covariance.multiply(solution) + self.sigma2 * solution - right
        return float(np.linalg.norm(error) / np.linalg.norm(right))


def choose_regularization(
    e: Covariance, b: Covariance, error_of: Callable[[Projector], float], control: Control | None
) -> Choice:
    """Collective: the regularization that suits the data, given the total error on r with a projector on B.

    It suits the eigenvectors too, where each trial would cost a whole eigenproblem.
    """

    def error_with(regularization: float) -> float:
        sigma2 = sigma_squared(e, b, regularization)
        factor = Cholesky.of(e, sigma2, control, f"purifier: trial of regularization {regularization:g}")
        return error_of(_Inverse(factor, sigma2))

    return purest_good("purifier.regularization", REGULARIZATIONS, FIRST_TRIED, error_with)


@register
@dataclass(frozen=True)
class Resolvent(PurifierMethod):
    kind = "resolvent"
    regularization: Regularization = 0.01

    def __post_init__(self) -> None:
        check_regularization(self.regularization)

    def build(
        self, e: Covariance, b: Covariance, control: Control | None
    ) -> tuple[dict[Mode, Projector], dict[str, Any]]:
        sigma2 = sigma_squared(e, b, self.regularization)
        unwanted: dict[Mode, Covariance] = {"E": b, "B": e}
        projectors: dict[Mode, Projector] = {}
        residuals = []
        for mode, covariance in unwanted.items():
            factor = Cholesky.of(covariance, sigma2, control, f"purifier: Cholesky factor for {mode}")
            projector = _Inverse(factor, sigma2)
            residuals.append(projector.residual(covariance))
            projectors[mode] = projector
        residual = worst_residual(np.array(residuals), "Cholesky solves")
        return projectors, {"solver": "cholesky", "sigma2": sigma2, "residual": residual}

    @classmethod
    def restore(cls, product: Product, mode: Mode, comm: Comm) -> Projector:
        owners = panel_owners(len(product.shapes[mode]), comm.size)
        panels = {index: product.block(mode, index) for index in np.flatnonzero(owners == comm.rank).tolist()}
        factor = Cholesky(product.arrays["bounds"], panels, comm)
        return _Inverse(factor, product.header["purifier"]["sigma2"])

    def cost(self, size: ProblemSize) -> Cost:
        order = float(size.order)
        ranks = size.machine.ranks
        two_triangles = 8 * order**2
        memory = two_triangles / ranks + 32 * order * size.block_rows
        return Cost(np.full(ranks, memory), two_triangles, 2 * order**3 / 3 / ranks)

    def check(self, size: ProblemSize, comm: Comm) -> None:
        if self.regularization == Resolvent.regularization:
            warn(
                "resolvent-regularization",
                f"purifier.regularization: {self.regularization:g} suits the eigenvectors, and is the default in a "
                'configuration file; with "auto" the resolvent takes the value that suits the data',
            )
