"""Writing R in TOAST's layout: SciPy CSR in an .npz, whole sky, NESTED, index = stokes * npix + pixel."""

import os
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import healpy as hp
import numpy as np
import scipy.sparse

from ..arrays import Array, offsets
from ..errors import InputError
from ..grids.grid import Grid, HealpixGrid
from ..io.atomic import naming, publish, require_space
from ..observation.coverage import Block
from ..obsmat.matrix import ObservationMatrix
from ..parallel.comm import combine, on_root, send_to_root, together


def healpix_nside(grid: Grid) -> int:
    if not isinstance(grid, HealpixGrid):
        raise InputError('map.grid: the rows of a TOAST matrix are HEALPix pixels, so the export needs "healpix"')
    return grid.nside


class _Rows(NamedTuple):
    """Some rows in CSR form, with TOAST's indices for the `rows` and the `columns`."""

    rows: Array
    pointers: Array
    columns: Array
    values: Array


def _toast_indices(nside: int, pixels: Array, block: Block) -> Array:
    """For a block's Stokes parameters at these RING pixels, side by side."""
    return (hp.ring2nest(nside, pixels)[:, None] + 12 * nside**2 * np.arange(3)[block.stokes]).ravel()


def _tile_rows(matrix: ObservationMatrix, block: Block, tile: int) -> _Rows:
    coverage = matrix.coverage
    tiling = matrix.tiling
    rows = _toast_indices(healpix_nside(coverage.grid), coverage.pixels[tiling.rows(tile)], block)
    columns = _toast_indices(tiling.sky.nside, tiling.sky_pixels(block, tile), block)
    order = np.argsort(columns)
    values = matrix.normalised_tile(block, tile).reshape(len(rows), len(columns))
    sparse = scipy.sparse.csr_matrix(values[:, order])
    return _Rows(rows, sparse.indptr, columns[order][sparse.indices], sparse.data)


def _row_starts(matrix: ObservationMatrix, n_row: int) -> Array:
    """Collective: the whole matrix's CSR pointers."""
    lengths = np.zeros(n_row, np.int64)
    with together(matrix.comm):
        for block in Block:
            for tile in matrix.tiles[block]:
                part = _tile_rows(matrix, block, tile)
                lengths[part.rows] = np.diff(part.pointers)
    return offsets(combine(matrix.comm, lengths))


def _on_disk(stack: ExitStack, folder: Path, size: int, kind: Any) -> Array:
    """An array in a temporary file, since rank 0 may not have the memory for all of R."""
    file = stack.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115 - the stack closes it
    return np.memmap(file, kind, "w+", shape=max(1, size))[:size]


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
    starts = _row_starts(matrix, shape[0])
    n_entry = int(starts[-1])
    index_type: np.dtype[Any] = np.dtype(np.int32 if max(*shape, n_entry) < 2**31 else np.int64)
    temporary = path.with_name(f".{comm.bcast(os.getpid())}.{path.name}")
    with ExitStack() as stack:
        with together(comm):
            if comm.rank == 0:
                path.parent.mkdir(parents=True, exist_ok=True)
                require_space(path, 2 * n_entry * (8 + index_type.itemsize) + 8 * shape[0])
                stack.callback(temporary.unlink, missing_ok=True)
                indices = _on_disk(stack, path.parent, n_entry, index_type)
                data = _on_disk(stack, path.parent, n_entry, float)
        for tile, owner in enumerate(matrix.tiling.owners(comm.size)):
            with together(comm):
                parts = [_tile_rows(matrix, block, tile) for block in Block] if owner == comm.rank else None
            for part in send_to_root(comm, parts, int(owner)) or ():
                shifts = starts[part.rows] - part.pointers[:-1]
                slots = np.repeat(shifts, np.diff(part.pointers)) + np.arange(len(part.values))
                indices[slots] = part.columns
                data[slots] = part.values

        def finish() -> None:
            with naming(path), open(temporary, "wb") as file:
                np.savez(file, indices=indices, indptr=starts.astype(index_type), format=b"csr", shape=shape, data=data)
            publish(temporary, path)

        on_root(comm, finish)
