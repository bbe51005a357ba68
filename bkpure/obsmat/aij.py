"""R as one of PETSc's own sparse matrices, and in its binary format."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.atomic import publish, require_space
from ..parallel import petsc
from ..parallel.comm import on_root
from ..parallel.resources import Machine
from .tiles import TiledRows


def _require_room(matrix: TiledRows, use_up: bool, index: Any) -> None:
    comm, tiling = matrix.comm, matrix.tiling
    entries = np.bincount(tiling.owners(comm.size), tiling.entries, comm.size).max()
    if entries > np.iinfo(index).max:
        raise InputError(
            f"R: {entries:.3g} entries on a rank exceed PETSc's indices; use more ranks, or 64-bit indices"
        )
    machine = Machine.of(comm)
    needed = machine.per_node * (machine.base + entries * (np.dtype(index).itemsize + (0 if use_up else 8)))
    if needed > machine.memory:
        raise InputError(
            f"memory: R as a PETSc matrix needs {needed / 1e9:.3g} GB on a node, and {machine.limit} allows "
            f"{machine.memory / 1e9:.3g} GB; use more nodes, or petsc(use_up=True)"
        )


def as_petsc(matrix: TiledRows, use_up: bool) -> Any:
    """Collective: see `ObservationMatrix.petsc`."""
    comm, tiling = matrix.comm, matrix.tiling
    library = petsc.libraries(comm)[0]
    index = library.IntType
    _require_room(matrix, use_up, index)
    first, last = tiling.bounds[np.searchsorted(tiling.owners(comm.size), [comm.rank, comm.rank + 1])]
    own_sky = np.array_split(np.arange(matrix.n_column), comm.size)[comm.rank]
    # PETSc allocates apart the entries of each row that lie in this rank's own columns, and the rest.
    counts = np.zeros((2, last - first, 3), index)
    for c, tiles in matrix.tiles.items():
        for tile in tiles:
            rows, inside = tiling.rows(tile), np.isin(matrix.columns[c][tile], own_sky)
            split = c * np.array([inside.sum(), (~inside).sum()])
            counts[:, rows.start - first : rows.stop - first, c - 1 : 2 * c - 1] = split[:, None, None]
    sizes = petsc.sizes(comm, 3 * (last - first)), petsc.sizes(comm, 3 * len(own_sky))
    mat = library.Mat().createAIJ(sizes, nnz=tuple(counts.reshape(2, -1)) if last > first else 0, comm=comm)
    for c, tiles in matrix.tiles.items():
        for tile in list(tiles):
            values, pixels = tiles.pop(tile) if use_up else tiles[tile], tiling.rows(tile)
            stokes = np.arange(c - 1, 2 * c - 1)
            rows = (3 * np.arange(pixels.start, pixels.stop)[:, None] + stokes).astype(index)
            columns = (3 * matrix.columns[c][tile].astype(np.int64)[:, None] + stokes).astype(index)
            if values.size:
                block = matrix.coverage.normaliser[c][pixels] @ values.reshape(len(rows), c, -1)
                mat.setValues(rows.ravel(), columns.ravel(), block)
    mat.assemble()
    return mat


def write_petsc_matrix(matrix: TiledRows, path: Path) -> None:
    """Collective: write R in PETSc's binary format, using the matrix up. PETSc writes through rank 0."""
    comm, entries = matrix.comm, int(matrix.tiling.entries.sum())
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
        for leftover in (temporary, Path(f"{temporary}.info")) if comm.rank == 0 else ():
            leftover.unlink(missing_ok=True)
