"""The observed covariance R C R^T, block by block."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io.product import ProductWriter
from ..obsmat.band_limited import BandLimitedMatrix, band_limited
from ..obsmat.matrix import ObservationMatrix
from ..parallel.progress import Control, Progress
from ..sky.spectra import Spectra
from .bands import Band, band_bounds, observed_bands
from .blocks import Covariance, block_index, block_shapes
from .products import BandProducts

MAX_LMAX = 6000


def _compute(
    matrix: ObservationMatrix | BandLimitedMatrix,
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
    blocks = sorted({band.c for band in bands})
    if isinstance(matrix, ObservationMatrix):
        matrix = band_limited(matrix, lmax, blocks, use_up)
    held = BandProducts(replace(matrix, tiles={c: matrix.tiles[c] for c in blocks}), spectra, bands)
    (rows, columns), sizes = np.tril_indices(len(bands)), np.diff(band_bounds(bands))
    todo, entries = np.zeros((len(bands), len(bands)), bool), sizes[rows] * sizes[columns]
    todo[rows, columns] = todo[columns, rows] = ~done

    def lower(i: int, j: int, blocks: Array) -> None:
        for index, block in enumerate(blocks):
            keep(index, max(i, j), min(i, j), (block + block.T) / 2 if i == j else block if j < i else block.T)

    held.run(todo, lower, Progress(matrix.comm, "covariance", entries.sum(), control, entries[done].sum()), save)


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
    bands = observed_bands(matrix, {"T": [1], "QU": [2], "TQU": [1, 2]}[stokes])
    blocks: dict[tuple[int, int], Array] = {}
    none = np.zeros(block_index(len(bands), 0), bool)
    _compute(matrix, [spectra], bands, none, lambda _, i, j, block: blocks.__setitem__((i, j), block))
    return Covariance(band_bounds(bands), blocks, matrix.comm)


def write_covariances(
    matrix: ObservationMatrix, spectra: Mapping[str, Spectra], path: Path, header: Mapping[str, Any],
    control: Control | None = None, kind: str = "covariance",
) -> None:  # fmt: skip
    """Collective: stream the Q, U covariance of each named spectrum to one product, resuming a partial one.

    The matrix is used up: its tiles are freed to make room.
    """
    bands, names = observed_bands(matrix, [2]), list(spectra)
    families = dict.fromkeys(names, block_shapes(bounds := band_bounds(bands)))
    writer = ProductWriter(path, kind, matrix.comm, header, {"bounds": bounds}, families, resume=True)
    done = np.all(list(writer.done.values()), axis=0)

    def keep(index: int, i: int, j: int, block: Array) -> None:
        writer.put(names[index], block_index(i, j), block)

    _compute(matrix, list(spectra.values()), bands, done, keep, control, writer.sync, use_up=True)
    writer.commit()
