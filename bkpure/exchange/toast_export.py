"""Writing R in TOAST's layout: SciPy CSR in an .npz, whole sky, NESTED, index = stokes * npix + pixel."""

import os
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
import scipy.sparse

from ..arrays import Array, offsets
from ..errors import InputError
from ..grids.grid import Grid, HealpixGrid
from ..io.atomic import publish, require_space
from ..observation.coverage import Block
from ..obsmat.matrix import ObservationMatrix
from ..parallel.comm import combine, on_root, send_to_root, together


def healpix_nside(grid: Grid) -> int:
    if not isinstance(grid, HealpixGrid):
        raise InputError('map.grid: the rows of a TOAST matrix are HEALPix pixels, so the export needs "healpix"')
    return grid.nside


def _csr_rows(matrix: ObservationMatrix, c: int, tile: int) -> tuple[Array, Any]:
    """TOAST's indices of one tile's rows in the block of c components, and those rows as CSR."""
    coverage, tiling, values = matrix.coverage, matrix.tiling, matrix.tiles[c][tile]
    rows = tiling.rows(tile)

    def indices(nside: int, pixels: Array) -> Array:
        return (hp.ring2nest(nside, pixels)[:, None] + 12 * nside**2 * (np.arange(c) + c - 1)).ravel()

    columns = indices(tiling.sky.nside, tiling.sky.pixels[tiling.columns[c][tile]])
    order = np.argsort(columns)
    normalised = coverage.normaliser[c][rows] @ values.reshape(len(values) // c, c, len(columns))
    dense = scipy.sparse.csr_matrix(normalised.reshape(values.shape)[:, order])
    return indices(healpix_nside(coverage.grid), coverage.pixels[rows]), (
        dense.indptr,
        columns[order][dense.indices],
        dense.data,
    )


def write_toast_matrix(matrix: ObservationMatrix, path: str | Path) -> None:
    """Collective: write R, with its apodization, as TOAST does. Rows pass through rank 0 a tile at a time.

    Parameters
    ----------
    matrix
        On a HEALPix grid.
    path
        The .npz file: SciPy CSR over the whole sky, NESTED and COSMO, with index = stokes * npix + pixel.
    """
    matrix.require_t(str(path))
    comm = matrix.comm
    path = Path(path)
    shape = 36 * healpix_nside(matrix.coverage.grid) ** 2, 36 * matrix.tiling.sky.nside**2
    lengths = np.zeros(shape[0], np.int64)
    with together(comm):
        for c, own in matrix.tiles.items():
            for tile in own:
                rows, (pointers, _, _) = _csr_rows(matrix, c, tile)
                lengths[rows] = np.diff(pointers)
    starts = offsets(combine(comm, lengths))
    index_type: np.dtype[Any] = np.dtype(np.int32 if max(*shape, starts[-1]) < 2**31 else np.int64)
    temporary = path.with_name(f".{comm.bcast(os.getpid())}.{path.name}")
    with ExitStack() as stack:
        with together(comm):
            if comm.rank == 0:
                path.parent.mkdir(parents=True, exist_ok=True)
                require_space(path, 2 * int(starts[-1]) * (8 + index_type.itemsize) + 8 * shape[0])
                stack.callback(temporary.unlink, missing_ok=True)
                scratch = [stack.enter_context(tempfile.TemporaryFile(dir=path.parent)) for _ in range(2)]
                indices, data = (
                    np.memmap(file, kind, "w+", shape=max(1, starts[-1]))[: starts[-1]]
                    for file, kind in zip(scratch, (index_type, np.dtype(float)), strict=True)
                )
        for tile, owner in enumerate(matrix.tiling.owners(comm.size)):
            with together(comm):
                parts = [_csr_rows(matrix, c, tile) for c in Block] if owner == comm.rank else None
            for rows, (pointers, columns, values) in send_to_root(comm, parts, int(owner)) or ():
                slots = np.repeat(starts[rows] - pointers[:-1], np.diff(pointers)) + np.arange(len(values))
                indices[slots], data[slots] = columns, values

        def finish() -> None:
            with open(temporary, "wb") as file:
                np.savez(
                    file,
                    indices=indices,
                    indptr=starts.astype(index_type),
                    format=b"csr",
                    shape=shape,
                    data=data,
                )
            publish(temporary, path)

        on_root(comm, finish)
