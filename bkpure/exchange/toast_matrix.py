"""A TOAST observation matrix as bkpure's R."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np

from .. import plausibility
from ..errors import InputError
from ..grids.grid import HealpixGrid
from ..observation.coverage import Coverage
from ..observation.tiling import Tiling
from ..obsmat.entries import Entries, filled_matrix, find_layout
from ..obsmat.matrix import ObservationMatrix
from ..parallel.comm import Comm, on_root, private
from .toast_files import NoiseWeights, ToastMatrix, plain_entries, stored_entries, toast_shape

ToastSource = str | Path | ToastMatrix | Sequence[str | Path | ToastMatrix]


def toast_parts(source: ToastSource) -> list[ToastMatrix]:
    items = [source] if isinstance(source, str | Path | ToastMatrix) else source
    return [item if isinstance(item, ToastMatrix) else ToastMatrix(Path(item)) for item in items]


def _check_parts(parts: Sequence[ToastMatrix], npix: int) -> None:
    """Refuse files that look noise-weighted or in RING order and are not said to be, and plain ones that overlap."""
    taken = np.zeros((3, npix), bool)
    for part in parts:
        if not part.check and (part.invcov or len(parts) == 1):
            continue
        diagonal = np.zeros((3, npix))
        rows = np.zeros((3, npix), bool)
        for entries in stored_entries(part):
            on = entries.diagonal
            np.add.at(diagonal, (entries.row_stokes[on], entries.rows[on]), entries.values[on])
            rows[entries.row_stokes, entries.rows] = True
        if not rows.any():
            continue
        if part.check and not part.invcov:
            plausibility.check_matrix_diagonal(part.file, diagonal[diagonal != 0], weighted=False)
        if not part.invcov and (rows & taken).any():
            raise InputError(
                f"{part.file}: shares rows with an earlier matrix in the list; only noise-weighted matrices can be "
                "coadded, so give those, each with its invcov"
            )
        taken |= rows
        # The diagonal is as smooth as the coverage, whose depth is levelled here so that its outline counts most.
        field = np.abs(diagonal).sum(axis=0)
        field = np.minimum(field, np.median(field[field > 0])) if field.any() else field
        if part.check and not part.ordering and plausibility.looks_misordered(hp.reorder(field, r2n=True), True, 0.7):
            raise InputError(
                f"{part.file}: its pixels are scattered if NESTED, as TOAST's are by default, and make a field if "
                'RING; set ordering = "RING" or "NESTED"'
            )


def _find_layout(parts: Sequence[ToastMatrix]) -> tuple[Coverage, Tiling]:
    nside, _ = toast_shape(parts)
    grid = HealpixGrid(nside)
    name = parts[0].file
    _check_parts(parts, grid.size)
    weights = NoiseWeights.of(parts) if parts[0].invcov else None
    diagonal = np.zeros((grid.size, 3))

    def noting_diagonal() -> Iterator[Entries]:
        for entries in plain_entries(parts, weights):
            on = entries.diagonal
            np.add.at(diagonal, (entries.rows[on], entries.row_stokes[on]), entries.values[on])
            yield entries

    coverage, tiling = find_layout(name, noting_diagonal(), grid, grid.nside)
    if weights is None:
        return coverage, tiling
    if all(part.check for part in parts):
        plausibility.check_matrix_diagonal(name, diagonal[diagonal != 0], weighted=True)
    return replace(coverage, weights=coverage.weights[:, [0, 1, 1, 1]] * weights.map_weights(coverage.pixels)), tiling


def toast_layout(source: ToastSource, comm: Comm) -> tuple[Coverage, Tiling]:
    """Collective: where a TOAST matrix has entries, and its weights: those of `invcov`, or else 1 where observed."""
    return on_root(comm, lambda: _find_layout(toast_parts(source)))


def read_toast_matrix(
    path: ToastSource, comm: Comm, layout: tuple[Coverage, Tiling] | None = None
) -> ObservationMatrix:
    """Collective: read an observation matrix that TOAST made. Each rank streams it and keeps its own rows.

    Parameters
    ----------
    path
        The .npz of a plain NESTED matrix; a `ToastMatrix` for any other; or a list of these to coadd.
    comm
        The MPI communicator.

    Returns
    -------
    ObservationMatrix
        Unapodized, and without the blocks that couple I with Q and U.
    """
    parts = toast_parts(path)
    comm = private(comm)
    coverage, tiling = layout or toast_layout(parts, comm)
    weights = on_root(comm, lambda: NoiseWeights.of(parts)) if parts[0].invcov else None
    return filled_matrix(plain_entries(parts, weights), coverage, tiling, comm)
