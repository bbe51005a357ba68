"""The resolvent purifier: Pi_B = sigma^2 (C_E + sigma^2)^-1, and Pi_E the same with C_B."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..covariance.blocks import Covariance
from ..io.product import Product
from ..parallel.comm import Comm
from ..parallel.progress import Control
from ..parallel.resources import Cost
from ..settings import register
from .cholesky import Cholesky, panel_owners
from .method import (
    MODES,
    Mode,
    ProblemSize,
    Projector,
    PurifierMethod,
    StoredProjector,
    check_regularization,
    sigma_squared,
    worst_residual,
)

log = logging.getLogger("bkpure")


@dataclass(frozen=True)
class _Inverse(Projector):
    factor: Cholesky
    shift: float

    def project(self, vectors: Array) -> Array:
        return self.shift * self.factor.backward(self.factor.forward(vectors))

    def stored(self, mode: Mode) -> StoredProjector:
        bounds = self.factor.bounds
        return StoredProjector({"bounds": bounds}, np.column_stack([np.diff(bounds), bounds[1:]]), self.factor.panels)


@register
@dataclass(frozen=True)
class Resolvent(PurifierMethod):
    kind = "resolvent"
    regularization: float = 0.01

    def __post_init__(self) -> None:
        check_regularization(self.regularization)

    def build(
        self, e: Covariance, b: Covariance, control: Control | None
    ) -> tuple[dict[Mode, Projector], dict[str, Any]]:
        shift = sigma_squared(e, b, self.regularization)
        probe = np.random.default_rng(0).standard_normal((e.order, 4))
        projectors: dict[Mode, Projector] = {}
        residuals = []
        for mode, other in zip(MODES, (b, e), strict=True):
            factor = Cholesky.of(other, shift, control, f"purifier: Cholesky factor for {mode}")
            projectors[mode] = _Inverse(factor, shift)
            x = factor.backward(factor.forward(probe))
            residuals.append(np.linalg.norm(other.multiply(x) + shift * x - probe) / np.linalg.norm(probe))
        residual = worst_residual(np.array(residuals), "Cholesky solves")
        return projectors, {"solver": "cholesky", "sigma2": shift, "residual": residual}

    @classmethod
    def restore(cls, product: Product, mode: Mode, comm: Comm) -> Projector:
        mine = np.flatnonzero(panel_owners(len(product.shapes[mode]), comm.size) == comm.rank)
        panels = {index: product.block(mode, index) for index in mine.tolist()}
        return _Inverse(Cholesky(product.arrays["bounds"], panels, comm), product.header["purifier"]["sigma2"])

    def cost(self, size: ProblemSize) -> Cost:
        n, ranks = float(size.order), size.machine.ranks
        return Cost(np.full(ranks, 8 * n * n / ranks + 32 * n * size.block_rows), 8 * n * n, 2 * n**3 / 3 / ranks)

    def check(self, size: ProblemSize, comm: Comm) -> None:
        if self.regularization >= 0.01:
            log.warning(
                "purifier.regularization: %g suits the eigenvectors, and is the default in a configuration file; "
                "the resolvent leaks far less with 1e-4, its default in the API", self.regularization,
            )  # fmt: skip
