"""The observed covariance R C R^T, block by block."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io.product import ProductWriter
from ..obsmat.band_limited import band_limited
from ..obsmat.matrix import ObservationMatrix
from ..parallel.comm import together
from ..parallel.progress import Control, Progress
from ..sky.spectra import Spectra
from .bands import Band, BandProducts, band_bounds, observed_bands
from .blocks import Covariance, block_index, block_shapes

MAX_LMAX = 6000


def _turns(owners: Array, costs: Array) -> list[int]:
    """The bands in an order that leaves all ranks the same share of their work at every step.

    Neighbouring ranks work towards each other, so that what is left of them lies on the same rings.
    """
    share = np.zeros(len(costs))
    for rank in np.unique(owners):
        own = costs[owners == rank]
        share[owners == rank] = abs(rank % 2 - (np.cumsum(own) - own / 2) / own.sum())
    return np.argsort(share, kind="stable").tolist()


def _compute(
    matrix: ObservationMatrix,
    spectra: Sequence[Spectra],
    bands: Sequence[Band],
    done: Array,
    keep: Callable[[int, int, int, Array], None],
    control: Control | None = None,
    save: Callable[[], None] | None = None,
    use_up: bool = False,
) -> None:
    """Call keep(spectra index, i, j, block), j <= i, on some rank for every block that is not `done`.

    Each band in turn is multiplied by C, and that by the bands that have not had a turn, on the ranks that own them.
    """
    if (lmax := max(each.lmax for each in spectra)) > MAX_LMAX:
        raise InputError(f"lmax: exceeds the limit of {MAX_LMAX} for a covariance")
    comm, sizes = matrix.comm, np.diff(band_bounds(bands))
    held = BandProducts(band_limited(matrix, lmax, sorted({band.c for band in bands}), use_up), spectra, bands)
    costs = np.array([band.c * len(own) for band, own in zip(bands, held.columns, strict=True)]) * sizes.astype(float)
    turns = _turns(np.array([band.owner for band in bands]), costs)
    todo = [[j for j in turns[turn:] if not done[block_index(max(i, j), min(i, j))]] for turn, i in enumerate(turns)]
    total = sum(sizes[i] * costs[turns[turn:]].sum() for turn, i in enumerate(turns))
    work = [sizes[i] * costs[later].sum() for i, later in zip(turns, todo, strict=True)]
    progress = Progress(comm, "covariance", total, control, total - sum(work) if done.any() else 0)
    for i, later, amount in zip(turns, todo, work, strict=True):
        if not later:
            continue
        products = held.products(i, later)
        with together(comm):
            for j, blocks in products.items():
                for index, block in enumerate(blocks.transpose(1, 0, 2)):
                    keep(index, max(i, j), min(i, j), (block + block.T) / 2 if i == j else block if j > i else block.T)
        del products
        progress.advance(amount / comm.size, save)


def observed_covariance(
    matrix: ObservationMatrix, spectra: Spectra, stokes: Literal["QU", "TQU", "T"] = "QU"
) -> Covariance:
    """Collective: R C R^T for spectra that include the beam, in the ranks' memory.

    Its rows are T of the pixels where `coverage.z[:, 0] > 0`, then Q, U of each pixel in `coverage.polarized`.
    """
    bands = observed_bands(matrix, {"T": [1], "QU": [2], "TQU": [1, 2]}[stokes])
    blocks: dict[tuple[int, int], Array] = {}
    none = np.zeros(block_index(len(bands), 0), bool)
    _compute(matrix, [spectra], bands, none, lambda _, i, j, block: blocks.__setitem__((i, j), block))
    return Covariance(band_bounds(bands), blocks, matrix.comm)


def write_covariances(
    matrix: ObservationMatrix, spectra: Mapping[str, Spectra], path: Path, header: Mapping[str, Any],
    control: Control | None = None,
) -> None:  # fmt: skip
    """Collective: stream the Q, U covariance of each named spectrum to one product, resuming a partial one.

    The matrix is used up: its tiles are freed to make room.
    """
    bands, names = observed_bands(matrix, [2]), list(spectra)
    families = dict.fromkeys(names, block_shapes(bounds := band_bounds(bands)))
    writer = ProductWriter(path, "covariance", matrix.comm, header, {"bounds": bounds}, families, resume=True)
    done = np.all(list(writer.done.values()), axis=0)

    def keep(index: int, i: int, j: int, block: Array) -> None:
        writer.put(names[index], block_index(i, j), block)

    _compute(matrix, list(spectra.values()), bands, done, keep, control, writer.sync, use_up=True)
    writer.commit()
