"""The paper's purifier: the extreme modes of (C_B + sigma^2) x = lambda (C_E + sigma^2) x (method.md, equation 4.2)."""

import gc
import logging
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ..arrays import Array
from ..covariance.blocks import Covariance
from ..errors import InputError, warn
from ..io.product import Product
from ..parallel.comm import Comm, share
from ..parallel.exchange import exchange
from ..parallel.progress import Control
from ..parallel.resources import Cost
from ..settings import register
from . import lapack, slepc
from .method import (
    Mode,
    ProblemSize,
    Projector,
    PurifierMethod,
    Regularization,
    check_regularization,
    sigma_squared,
    worst_residual,
)
from .modes import Modes, mode_blocks

log = logging.getLogger("bkpure")
CHECKED_MODES = 128
AMBIGUOUS = 1 + 1e-7
"""A mode with a lower eigenvalue holds no more B than E."""


def _dealt(purity: Array, vectors: Array | None, order: int, comm: Comm) -> Modes:
    """Hand rank 0's `vectors` (n_mode, order) to the ranks, scaled to unit length."""
    blocks = {}
    for number, part in enumerate(mode_blocks(len(purity))):
        outgoing: list[Any] = [None] * comm.size
        if vectors is not None:
            outgoing[number % comm.size] = vectors[part] / np.linalg.norm(vectors[part], axis=1, keepdims=True)
        block = exchange(comm, outgoing)[0]
        if block is not None:
            blocks[number] = block
    return Modes(purity, order, blocks, comm)


def _by_lapack(e: Covariance, b: Covariance, shift: float, count: int, control: Control | None) -> tuple[Modes, Modes]:
    """Collective: the pure E modes, which have the lowest eigenvalues, and the pure B modes."""
    values, vectors = lapack.solve_lapack(e, b, shift, count, control) or (None, None)
    # When Numba compiles, it leaves reference cycles through its callers' frames, which hold both matrices.
    gc.collect()
    rising = share(e.comm, values)

    def end(purity: Array, purest_first: slice) -> Modes:
        return _dealt(purity[purest_first], None if vectors is None else vectors[purest_first], e.order, e.comm)

    return end(1 / rising, slice(count)), end(rising, slice(None, count - 1, -1))


def _residuals(modes: Modes, top: Covariance, bottom: Covariance, shift: float) -> Array:
    """|A x - lambda B x| / (|A x| + lambda |B x|) on the original matrices, for modes spread over the whole set."""
    indices = np.unique(np.linspace(0, len(modes.purity) - 1, CHECKED_MODES).astype(int))
    x = modes.select(indices)
    left = top.multiply(x) + shift * x
    right = modes.purity[indices] * (bottom.multiply(x) + shift * x)
    return np.linalg.norm(left - right, axis=0) / (np.linalg.norm(left, axis=0) + np.linalg.norm(right, axis=0))


@register
@dataclass(frozen=True)
class Eigenvectors(PurifierMethod):
    kind = "eigen"
    solver: Literal["auto", "slepc", "lapack"] = "auto"
    regularization: Regularization = 0.01
    fraction: float = 0.25
    petsc_options: str = ""

    def __post_init__(self) -> None:
        check_regularization(self.regularization)
        if not 0 < self.fraction <= 0.5:
            raise InputError(f"purifier.fraction: {self.fraction} must be above 0 and at most the limit of 0.5")
        if self.solver not in ("auto", "slepc", "lapack"):
            raise InputError(f"purifier.solver: {self.solver!r} is neither slepc nor lapack")

    def _count(self, order: int) -> int:
        """Of the modes kept at each end."""
        return max(1, int(self.fraction * order))

    def _choose_solver(self, size: ProblemSize) -> tuple[Literal["slepc", "lapack"], str]:
        machine = size.machine
        if self.solver != "auto":
            return self.solver, "purifier.solver says so"
        if self.petsc_options:
            return "slepc", "purifier.petsc_options are set"
        if machine.per_node < machine.ranks:
            return "slepc", "the ranks span several nodes"
        if size.order > lapack.max_order():
            return "slepc", f"the order is above LAPACK's limit of {lapack.max_order()}"
        needed = machine.node_bytes(replace(self, solver="lapack").cost(size))
        if needed > machine.memory and machine.node_bytes(replace(self, solver="slepc").cost(size)) < needed:
            return "slepc", f"LAPACK would need {needed / 1e9:.3g} GB on one node, above {machine.limit}"
        return "lapack", f"all ranks share one node, where it is the faster, and needs {needed / 1e9:.3g} GB"

    def settled(self, size: ProblemSize) -> tuple[PurifierMethod, str]:
        solver, reason = self._choose_solver(size)
        return replace(self, solver=solver), f"{solver}, since {reason}"

    def check(self, size: ProblemSize, comm: Comm) -> None:
        if self._choose_solver(size)[0] == "lapack":
            lapack.require_order(size.order)
        else:
            slepc.require_order(size.order, self._count(size.order), size.machine.ranks, self.petsc_options, comm)

    def cost(self, size: ProblemSize) -> Cost:
        count = self._count(size.order)
        if self._choose_solver(size)[0] == "lapack":
            solving = lapack.cost(size, count)
        else:
            solving = slepc.cost(size, count, self.petsc_options)
        stored = 16.0 * size.order * count
        checking = stored / size.machine.ranks + 48.0 * size.order * CHECKED_MODES
        return replace(solving, memory=np.maximum(solving.memory, checking), disk=stored)

    def build(
        self, e: Covariance, b: Covariance, control: Control | None
    ) -> tuple[dict[Mode, Projector], dict[str, Any]]:
        shift = sigma_squared(e, b, self.regularization)
        count = self._count(e.order)
        if self.solver == "lapack":
            solver = "lapack"
            algorithm = "dstemr"
            e_modes, b_modes = _by_lapack(e, b, shift, count, control)
        else:
            solver = "slepc"
            e_modes, b_modes, algorithm = slepc.solve_slepc(e, b, shift, count, self.petsc_options)
        residuals = np.concatenate([_residuals(b_modes, b, e, shift), _residuals(e_modes, e, b, shift)])
        residual = worst_residual(residuals, "eigenpairs")
        log.info(
            "purifier: %d modes each of E and B by %s (%s), eigenvalues %.3g to %.3g for B, residual %.1e",
            count, solver, algorithm, b_modes.purity[0], b_modes.purity[-1], residual,
        )  # fmt: skip
        n_pure = np.sum(b_modes.purity >= AMBIGUOUS)
        if n_pure < count:
            warn(
                "ambiguous-modes",
                f"purifier: only {n_pure} of the {count} modes kept have an eigenvalue above 1, and the rest are "
                "ambiguous; lower purifier.fraction, or use larger map pixels",
            )
        info = {"solver": solver, "algorithm": algorithm, "sigma2": shift, "residual": residual}
        return {"E": e_modes, "B": b_modes}, info

    @classmethod
    def restore(cls, product: Product, mode: Mode, comm: Comm) -> Projector:
        shapes = product.shapes[mode]
        blocks = {index: product.block(mode, index) for index in range(comm.rank, len(shapes), comm.size)}
        return Modes(product.arrays[f"purity_{mode}"], int(shapes[0, 1]), blocks, comm)
