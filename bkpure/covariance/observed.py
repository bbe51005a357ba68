"""The observed covariance R C R^T, block by block (method.md, section 3)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io.product import ProductWriter
from ..observation.coverage import Block
from ..obsmat.band_limited import BandLimitedMatrix, band_limited
from ..obsmat.matrix import ObservationMatrix
from ..parallel.progress import Control, Progress
from ..sky.spectra import Spectra
from .blocks import Covariance, block_index, block_shapes, lower_triangle
from .products import StripProducts
from .strips import Strip, observed_strips, strip_bounds

MAX_LMAX = 6000
BLOCKS = {"T": [Block.T], "QU": [Block.QU], "TQU": [Block.T, Block.QU]}


def _compute(
    matrix: ObservationMatrix | BandLimitedMatrix,
    spectra: Sequence[Spectra],
    strips: Sequence[Strip],
    done: Array,
    keep: Callable[[int, int, int, Array], None],
    control: Control | None = None,
    save: Callable[[], None] | None = None,
    use_up: bool = False,
) -> None:
    """Call keep(index of the spectra, i, j, block), j <= i, on some rank for every block that is not `done`."""
    lmax = max(each.lmax for each in spectra)
    if lmax > MAX_LMAX:
        raise InputError(f"lmax: exceeds the limit of {MAX_LMAX} for a covariance")
    blocks = sorted({strip.c for strip in strips})
    if isinstance(matrix, ObservationMatrix):
        matrix = band_limited(matrix, lmax, blocks, use_up)
    products = StripProducts(replace(matrix, tiles={c: matrix.tiles[c] for c in blocks}), spectra, strips)

    rows, columns = np.tril_indices(len(strips))
    todo = np.zeros((len(strips), len(strips)), bool)
    todo[rows, columns] = ~done
    todo |= todo.T

    def keep_in_lower_triangle(i: int, j: int, of_each_spectrum: Array) -> None:
        for index, block in enumerate(of_each_spectrum):
            if i == j:
                keep(index, i, j, (block + block.T) / 2)
            elif j < i:
                keep(index, i, j, block)
            else:
                keep(index, j, i, block.T)

    entries = block_shapes(strip_bounds(strips)).prod(axis=1)
    progress = Progress(matrix.comm, "covariance", entries.sum(), control, entries[done].sum())
    products.run(todo, keep_in_lower_triangle, progress, save)


def observed_covariance(
    matrix: ObservationMatrix, spectra: Spectra, stokes: Literal["QU", "TQU", "T"] = "QU"
) -> Covariance:
    """Collective: the observed covariance R C R^T, in the ranks' memory (paper, section 5.2).

    Parameters
    ----------
    matrix
        R, with the apodization wanted.
    spectra
        Of the sky, with the beam, in uK^2.
    stokes
        The rows: T of the pixels where `coverage.z[:, 0] > 0`, then Q and U of each pixel in `coverage.polarized`.

    Returns
    -------
    Covariance
        In uK^2.
    """
    return covariance_of(matrix, spectra, stokes)


def covariance_of(matrix: ObservationMatrix | BandLimitedMatrix, spectra: Spectra, stokes: str) -> Covariance:
    """The same, also for a matrix that is band-limited already."""
    strips = observed_strips(matrix, BLOCKS[stokes])
    blocks: dict[tuple[int, int], Array] = {}

    def keep(_: int, i: int, j: int, block: Array) -> None:
        blocks[i, j] = block

    none_done = np.zeros(len(lower_triangle(len(strips))), bool)
    _compute(matrix, [spectra], strips, none_done, keep)
    return Covariance(strip_bounds(strips), blocks, matrix.comm)


def write_covariances(
    matrix: ObservationMatrix,
    spectra: Mapping[str, Spectra],
    path: Path,
    header: Mapping[str, Any],
    control: Control | None = None,
    kind: str = "covariance",
) -> None:
    """Collective: stream the Q, U covariance of each named spectrum to one product, resuming a partial one.

    The matrix is used up: its tiles are freed to make room.
    """
    strips = observed_strips(matrix, [Block.QU])
    bounds = strip_bounds(strips)
    names = list(spectra)
    families = dict.fromkeys(names, block_shapes(bounds))
    writer = ProductWriter(path, kind, matrix.comm, header, {"bounds": bounds}, families, resume=True)
    done = np.all(list(writer.done.values()), axis=0)

    def keep(index: int, i: int, j: int, block: Array) -> None:
        writer.put(names[index], block_index(i, j), block)

    _compute(matrix, list(spectra.values()), strips, done, keep, control, writer.sync, use_up=True)
    writer.commit()
