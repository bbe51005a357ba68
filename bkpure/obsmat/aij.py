"""R as one of PETSc's own sparse matrices, and in its binary format."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io.atomic import publish, require_space
from ..observation.coverage import Block
from ..parallel import petsc
from ..parallel.comm import on_root
from ..parallel.resources import Machine
from .tiles import TiledRows


def _require_room(matrix: TiledRows, use_up: bool, index: Any) -> None:
    comm = matrix.comm
    tiling = matrix.tiling
    entries = np.bincount(tiling.owners(comm.size), tiling.entries, comm.size).max()
    if entries > np.iinfo(index).max:
        raise InputError(
            f"R: {entries:.3g} entries on a rank exceed PETSc's indices; use more ranks, or 64-bit indices"
        )
    machine = Machine.of(comm)
    # An entry takes an index, and a value unless its tile is freed.
    entry_bytes = np.dtype(index).itemsize + (0 if use_up else 8)
    needed = machine.per_node * (machine.base + entries * entry_bytes)
    if needed > machine.memory:
        raise InputError(
            f"memory: R as a PETSc matrix needs {needed / 1e9:.3g} GB on a node, and {machine.limit} allows "
            f"{machine.memory / 1e9:.3g} GB; use more nodes, or petsc(use_up=True)"
        )


def _preallocation(matrix: TiledRows, rows: slice, own_sky: Array, index: Any) -> Array:
    """(2, 3 n_row): the entries of each of this rank's rows that lie in its own columns, and the rest."""
    counts = np.zeros((2, rows.stop - rows.start, 3), index)
    for block in Block:
        for tile in matrix.tiles[block]:
            span = matrix.tiling.rows(tile)
            inside = np.isin(matrix.columns[block][tile], own_sky)
            split = block * np.array([inside.sum(), (~inside).sum()])
            counts[:, span.start - rows.start : span.stop - rows.start, block.stokes] = split[:, None, None]
    return counts.reshape(2, -1)


def _indices(places: Array, block: Block, index: Any) -> Array:
    """PETSc's, for a block's Stokes parameters at these places."""
    return (3 * places.astype(np.int64)[:, None] + np.arange(3)[block.stokes]).astype(index).ravel()


def as_petsc(matrix: TiledRows, use_up: bool) -> Any:
    """Collective: see `ObservationMatrix.petsc`."""
    matrix.require_t("R as a PETSc matrix")
    comm = matrix.comm
    tiling = matrix.tiling
    library = petsc.libraries(comm)[0]
    index = library.IntType
    _require_room(matrix, use_up, index)
    first, last = tiling.bounds[np.searchsorted(tiling.owners(comm.size), [comm.rank, comm.rank + 1])]
    own_sky = np.array_split(np.arange(matrix.n_column), comm.size)[comm.rank]
    counts = _preallocation(matrix, slice(first, last), own_sky, index)
    sizes = petsc.sizes(comm, 3 * (last - first)), petsc.sizes(comm, 3 * len(own_sky))
    mat = library.Mat().createAIJ(sizes, nnz=tuple(counts) if counts.size else 0, comm=comm)
    for block in Block:
        for tile in list(matrix.tiles[block]):
            span = tiling.rows(tile)
            rows = _indices(np.arange(span.start, span.stop), block, index)
            columns = _indices(matrix.columns[block][tile], block, index)
            if len(columns):
                mat.setValues(rows, columns, matrix.normalised_tile(block, tile))
            if use_up:
                del matrix.tiles[block][tile]
    mat.assemble()
    return mat


def write_petsc_matrix(matrix: TiledRows, path: Path) -> None:
    """Collective: write R in PETSc's binary format, using the matrix up. PETSc writes through rank 0."""
    comm = matrix.comm
    entries = int(matrix.tiling.entries.sum())
    library = petsc.libraries(comm)[0]
    if entries > np.iinfo(library.IntType).max:
        raise InputError(f"{path}: R's {entries:.3g} entries exceed what this PETSc's files hold; use 64-bit indices")
    temporary = path.with_name(f".{comm.bcast(os.getpid())}.{path.name}")

    def prepare() -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        require_space(path, entries * (8 + np.dtype(library.IntType).itemsize) + 24 * len(matrix.coverage.pixels))
        if path.is_dir():
            raise InputError(f"{path}: is a folder")
        # A failure on rank 0 inside PETSc would leave the others waiting, so the file is tried here first.
        temporary.touch()

    on_root(comm, prepare)
    try:
        mat = as_petsc(matrix, use_up=True)
        viewer = library.Viewer().createBinary(str(temporary), "w", comm=comm)
        mat.view(viewer)
        viewer.destroy()
        mat.destroy()
        on_root(comm, lambda: publish(temporary, path))
    finally:
        if comm.rank == 0:
            temporary.unlink(missing_ok=True)
            Path(f"{temporary}.info").unlink(missing_ok=True)
