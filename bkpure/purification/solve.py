"""From the observed E and B covariances to a purifier."""

import gc
import logging
from typing import Any, Literal

import numpy as np

from ..arrays import Array, ratio
from ..covariance.blocks import Covariance
from ..errors import InputError, SolverError
from ..observation.coverage import Coverage
from ..parallel.comm import Comm, exchange, share
from ..parallel.progress import Control
from ..sky.spectra import Spectra
from .cholesky import Cholesky
from .lapack import solve_lapack
from .modes import Modes, mode_blocks
from .purifier import MODES, Mode, Purifier
from .slepc import solve_slepc

log = logging.getLogger("bkpure")
MAX_RESIDUAL = 1e-6
CHECKED_MODES = 128


def red_spectra(beam: Array) -> tuple[Spectra, Spectra]:
    """The paper's E-only and B-only spectra, C_l = B_l^2 / l^2, up to the beam's last multipole."""
    power = ratio(beam**2, np.arange(len(beam)) ** 2.0)
    return Spectra(ee=power), Spectra(bb=power)


def _shift(coverage: Coverage, e: Covariance, b: Covariance, regularization: float) -> float:
    """sigma^2: `regularization` times the mean diagonal of the two covariances."""
    if not e.order == b.order == coverage.n_observed:
        raise InputError(f"covariance: orders {e.order} and {b.order} differ from the map's {coverage.n_observed}")
    if not regularization > 0:
        raise InputError(f"purifier.regularization: {regularization} must be above 0")
    mean = (e.trace() + b.trace()) / (2 * e.order)
    if not mean > 0:
        raise InputError("filters: they leave no polarization signal in the map, so there is nothing to purify")
    return regularization * mean


def _dealt(pairs: tuple[Array, Array] | None, purest_first: slice, order: int, comm: Comm, invert: bool) -> Modes:
    """Hand one end of rank 0's eigenvectors to the ranks."""
    values = share(comm, pairs and pairs[0][purest_first])
    blocks = {}
    for number, part in enumerate(mode_blocks(len(values))):
        outgoing: list[Any] = [None] * comm.size
        if pairs:
            block = pairs[1][purest_first][part]
            outgoing[number % comm.size] = block / np.linalg.norm(block, axis=1, keepdims=True)
        if (block := exchange(comm, outgoing)[0]) is not None:
            blocks[number] = block
    return Modes(1 / values if invert else values, order, blocks, comm)


def _checked(residuals: Array, what: str) -> float:
    worst = float(residuals.max())
    if not worst <= MAX_RESIDUAL:
        raise SolverError(f"the {what} have a relative residual of {worst:.1e}, above the limit of {MAX_RESIDUAL:g}")
    return worst


def _residuals(modes: Modes, top: Covariance, bottom: Covariance, shift: float) -> Array:
    """|A x - lambda B x| / (|A x| + lambda |B x|) on the original matrices, for modes spread over the whole set."""
    indices = np.unique(np.linspace(0, len(modes.purity) - 1, CHECKED_MODES).astype(int))
    x = modes.select(indices)
    left, right = top.multiply(x) + shift * x, modes.purity[indices] * (bottom.multiply(x) + shift * x)
    return np.linalg.norm(left - right, axis=0) / (np.linalg.norm(left, axis=0) + np.linalg.norm(right, axis=0))


def eigen_purifier(
    coverage: Coverage,
    e: Covariance,
    b: Covariance,
    regularization: float = 0.01,
    fraction: float = 0.25,
    solver: Literal["slepc", "lapack"] = "slepc",
    petsc_options: str = "",
    control: Control | None = None,
) -> Purifier:
    """Collective: solve (C_B + sigma^2) x = lambda (C_E + sigma^2) x, and keep `fraction` of the modes at each end.

    `coverage` is that of the matrix that made the covariances.
    """
    if not 0 < fraction <= 0.5:
        raise InputError(f"purifier.fraction: {fraction} must be above 0 and at most 0.5")
    shift, comm, count = _shift(coverage, e, b, regularization), e.comm, max(1, int(fraction * e.order))
    if solver == "lapack":
        pairs, algorithm = solve_lapack(e, b, shift, count, control), "dstemr"
        # When Numba compiles, it leaves reference cycles through its callers' frames, which hold both matrices.
        gc.collect()
        e_modes = _dealt(pairs, slice(count), e.order, comm, invert=True)
        b_modes = _dealt(pairs, slice(None, count - 1, -1), e.order, comm, invert=False)
        del pairs
    elif solver == "slepc":
        e_modes, b_modes, algorithm = solve_slepc(e, b, shift, count, petsc_options, control)
    else:
        raise InputError(f"purifier.solver: {solver!r} is neither slepc nor lapack")
    residuals = np.concatenate([_residuals(b_modes, b, e, shift), _residuals(e_modes, e, b, shift)])
    info = {"method": "eigen", "solver": solver, "algorithm": algorithm, "sigma2": shift}
    info["residual"] = _checked(residuals, "eigenpairs")
    log.info(
        "purifier: %d modes each of E and B by %s (%s), eigenvalues %.3g to %.3g for B, residual %.1e",
        count, solver, algorithm, b_modes.purity[0], b_modes.purity[-1], info["residual"],
    )  # fmt: skip
    if b_modes.purity[-1] < 1 + 1e-7:
        log.warning(
            "purifier: only %d of the %d modes kept have an eigenvalue above 1, and the rest are ambiguous; "
            "lower purifier.fraction, or use larger map pixels", (b_modes.purity >= 1 + 1e-7).sum(), count,
        )  # fmt: skip
    return Purifier(coverage, {"E": e_modes, "B": b_modes}, info, comm)


def resolvent_purifier(
    coverage: Coverage, e: Covariance, b: Covariance, regularization: float = 1e-4, control: Control | None = None
) -> Purifier:
    """Collective: Pi_B = sigma^2 (C_E + sigma^2)^-1 and Pi_E = sigma^2 (C_B + sigma^2)^-1, as Cholesky factors."""
    if regularization >= 0.01:
        log.warning(
            "purifier.regularization: %g suits the eigenvectors, and is the default in a configuration file; "
            "the resolvent leaks far less with 1e-4, its default in the API", regularization,
        )  # fmt: skip
    shift, residuals = _shift(coverage, e, b, regularization), []
    probe = np.random.default_rng(0).standard_normal((e.order, 4))
    factors: dict[Mode, Modes | Cholesky] = {}
    for mode, other in zip(MODES, (b, e), strict=True):
        factors[mode] = factor = Cholesky.of(other, shift, control, f"purifier: Cholesky factor for {mode}")
        x = factor.backward(factor.forward(probe))
        residuals.append(np.linalg.norm(other.multiply(x) + shift * x - probe) / np.linalg.norm(probe))
    info = {"method": "resolvent", "solver": "cholesky", "sigma2": shift}
    return Purifier(coverage, factors, info | {"residual": _checked(np.array(residuals), "Cholesky solves")}, e.comm)
