"""The observed covariance R C R^T, block by block."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..arrays import Array, batches, offsets, relabel
from ..errors import InputError
from ..io.product import ProductWriter
from ..obsmat.matrix import ObservationMatrix
from ..parallel.comm import broadcast, together
from ..parallel.progress import Control, Progress
from ..sky.spectra import Spectra
from .blocks import Covariance, block_index, block_shapes
from .rings import RingCovariance

MAX_LMAX = 6000
ROWS_AT_ONCE = 256


@dataclass(frozen=True)
class _Band:
    """The rows of one tile's block of c components that are observed: one block row of the covariance."""

    c: int
    tile: int
    keep: Array
    owner: int


def _bands(matrix: ObservationMatrix, components: Sequence[int]) -> list[_Band]:
    owners, z = matrix.tiling.owners(matrix.comm.size), matrix.coverage.z
    bands = [
        _Band(c, tile, z[matrix.tiling.rows(tile), c - 1] > 0, owners[tile])
        for c in components
        for tile in range(len(matrix.tiling))
    ]
    if not (bands := [band for band in bands if band.keep.any()]):
        raise InputError("covariance: no pixel is observed in these Stokes parameters")
    return bands


def _bounds(bands: Sequence[_Band]) -> Array:
    return offsets([band.c * band.keep.sum() for band in bands])


def _normalised(matrix: ObservationMatrix, band: _Band, sums: Array) -> Array:
    """The band's rows of Z W^-1 times `sums`, which has a row for each of the tile's."""
    normaliser = matrix.coverage.normaliser[band.c][matrix.tiling.rows(band.tile)]
    return (normaliser[band.keep] @ sums.reshape(len(band.keep), band.c, -1)[band.keep]).reshape(-1, sums.shape[1])


def _compute(
    matrix: ObservationMatrix,
    spectra: Sequence[Spectra],
    bands: Sequence[_Band],
    done: Array,
    keep: Callable[[int, int, int, Array], None],
    control: Control | None = None,
    save: Callable[[], None] | None = None,
) -> None:
    """Call keep(spectra index, i, j, block), j <= i, on some rank for every block that is not `done`.

    Each band in turn goes to all ranks, which apply C to it and multiply by their own bands that have not had a turn.
    Turns alternate between the ranks, so that all have the same share of their rows left at every step.
    """
    comm, tiling, sizes = matrix.comm, matrix.tiling, np.diff(_bounds(bands))
    if max(each.lmax for each in spectra) > MAX_LMAX:
        raise InputError(f"lmax: exceeds the limit of {MAX_LMAX} for a covariance")
    columns = [tiling.columns[band.c][band.tile] for band in bands]
    costs = np.array([band.c * len(own) for band, own in zip(bands, columns, strict=True)]) * sizes.astype(float)
    owners = np.array([band.owner for band in bands])
    share = np.zeros(len(bands))
    for rank in range(comm.size):
        own = costs[owners == rank]
        share[owners == rank] = (np.cumsum(own) - own / 2) / own.sum()
    turns = np.argsort(share, kind="stable").tolist()
    mine = np.flatnonzero(owners == comm.rank)
    with together(comm):
        targets = relabel(np.concatenate([np.zeros(0, np.int64), *(columns[j] for j in mine)]))[0]
        sky = RingCovariance(tiling.sky, spectra, targets, sorted({band.c for band in bands}))
        scratch = np.empty(2 * len(targets) * len(spectra) * min(ROWS_AT_ONCE, sizes.max()))

    def multiply(i: int, rows: Array, later: list[int]) -> None:
        results = {j: np.empty((sizes[j], len(spectra), sizes[i])) for j in later}
        for part in batches(len(rows), ROWS_AT_ONCE):
            analysed = sky.analyse(rows[part], columns[i])
            for c in {bands[j].c for j in later}:
                group = [j for j in later if bands[j].c == c]
                pixels, labels = relabel(np.concatenate([columns[j] for j in group]).astype(np.int64))
                places = np.split(labels, np.cumsum([len(columns[j]) for j in group]))
                # The spectra sit side by side, so that one wide GEMM serves them all.
                shape = (len(pixels), c, len(spectra), part.stop - part.start)
                product = scratch[: math.prod(shape)].reshape(shape)
                for index in range(len(spectra)):
                    sky.synthesise(analysed, index, c, pixels, product[:, :, index])
                for j, where in zip(group, places, strict=False):
                    sums = matrix.tile_product(c, bands[j].tile, product.reshape(len(pixels), c, -1), where)
                    wide = _normalised(matrix, bands[j], sums)
                    results[j][:, :, part] = wide.reshape(sizes[j], len(spectra), -1)
            del analysed
        for j, index in itertools.product(later, range(len(spectra))):
            block = results[j][:, index]
            keep(index, max(i, j), min(i, j), (block + block.T) / 2 if i == j else block if j > i else block.T)

    todo = [[j for j in turns[turn:] if not done[block_index(max(i, j), min(i, j))]] for turn, i in enumerate(turns)]
    total = sum(sizes[i] * costs[turns[turn:]].sum() for turn, i in enumerate(turns))
    work = [sizes[i] * costs[later].sum() for i, later in zip(turns, todo, strict=True)]
    progress = Progress(comm, "covariance", total, control, total - sum(work) if done.any() else 0)
    for i, later, amount in zip(turns, todo, work, strict=True):
        if not later:
            continue
        band = bands[i]
        with together(comm):
            if band.owner == comm.rank:
                rows = _normalised(matrix, band, matrix.tiles[band.c][band.tile])
            else:
                rows = np.empty((sizes[i], band.c * len(columns[i])))
        broadcast(comm, rows, band.owner)
        with together(comm):
            if own := [j for j in later if owners[j] == comm.rank]:
                multiply(i, rows.reshape(sizes[i], -1, band.c), own)
        progress.advance(amount / comm.size, save)


def observed_covariance(
    matrix: ObservationMatrix, spectra: Spectra, stokes: Literal["QU", "TQU", "T"] = "QU"
) -> Covariance:
    """Collective: R C R^T for spectra that include the beam, in the ranks' memory.

    Its rows are T of the pixels where `coverage.z[:, 0] > 0`, then Q, U of each pixel in `coverage.polarized`.
    """
    bands = _bands(matrix, {"T": [1], "QU": [2], "TQU": [1, 2]}[stokes])
    blocks: dict[tuple[int, int], Array] = {}
    none = np.zeros(block_index(len(bands), 0), bool)
    _compute(matrix, [spectra], bands, none, lambda _, i, j, block: blocks.__setitem__((i, j), block))
    return Covariance(_bounds(bands), blocks, matrix.comm)


def write_covariances(
    matrix: ObservationMatrix, spectra: Mapping[str, Spectra], path: Path, header: Mapping[str, Any],
    control: Control | None = None,
) -> None:  # fmt: skip
    """Collective: stream the Q, U covariance of each named spectrum to one product, resuming a partial one."""
    bands, names = _bands(matrix, [2]), list(spectra)
    families = dict.fromkeys(names, block_shapes(_bounds(bands)))
    writer = ProductWriter(path, "covariance", matrix.comm, header, {"bounds": _bounds(bands)}, families, resume=True)
    done = np.all(list(writer.done.values()), axis=0)

    def keep(index: int, i: int, j: int, block: Array) -> None:
        writer.put(names[index], block_index(i, j), block)

    _compute(matrix, list(spectra.values()), bands, done, keep, control, writer.sync)
    writer.commit()
