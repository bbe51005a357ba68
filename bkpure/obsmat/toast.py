"""Observation matrices in TOAST's layout: SciPy CSR in an .npz, whole sky, NESTED, index = stokes * npix + pixel."""

import io
import logging
import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import healpy as hp
import numpy as np
import scipy.sparse

from ..arrays import Array, offsets
from ..errors import InputError
from ..grids.grid import Grid, HealpixGrid
from ..io.atomic import publish, require_space
from ..observation.coverage import Coverage
from ..observation.footprint import Tiling
from ..parallel.comm import Comm, combine, exchange, on_root, together
from .matrix import FAMILIES, ObservationMatrix

log = logging.getLogger("bkpure")
ENTRIES_AT_ONCE = 1 << 21


@contextmanager
def _archive(path: str | Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (OSError, zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError) as error:
        raise InputError(f"{path}: truncated, or not a SciPy sparse matrix in .npz form ({error})") from None


def _small(archive: zipfile.ZipFile, name: str) -> Array:
    return np.load(io.BytesIO(archive.read(f"{name}.npy")))


def _stream(archive: zipfile.ZipFile, name: str) -> tuple[IO[bytes], Any]:
    file, npy = archive.open(f"{name}.npy"), np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    return file, read_header(file)[2]


@dataclass(frozen=True)
class _Entries:
    """Some non-zero entries: Stokes index (0 T, 1 Q, 2 U) and RING pixel of their rows and columns, and values."""

    row_stokes: Array
    rows: Array
    column_stokes: Array
    columns: Array
    values: Array

    def block(self, c: int) -> Array:
        return ((self.row_stokes > 0) == (c == 2)) & ((self.column_stokes > 0) == (c == 2))


def toast_shape(path: str | Path) -> tuple[int, int]:
    """Nside, and the number of Stokes parameters: 3, or 2 for Q and U alone."""
    with _archive(path) as archive:
        shape, kind = _small(archive, "shape"), _small(archive, "format").item()
    if kind not in (b"csr", "csr"):
        raise InputError(f"{path}: format: {kind!r} should be csr; save matrix.tocsr()")
    for count in (3, 2):
        nside = round(np.sqrt(shape[0] / count / 12))
        if shape[0] == shape[1] == 12 * count * nside**2 and nside & (nside - 1) == 0:
            return nside, count
    raise InputError(f"{path}: shape: {shape.tolist()} is not that of a square IQU or QU matrix on a HEALPix sky")


def _entries(path: str | Path) -> Iterator[_Entries]:
    """Stream the file, so that no rank holds all of it."""
    nside, count = toast_shape(path)
    npix = 12 * nside**2
    with _archive(path) as archive:
        pointers = _small(archive, "indptr").astype(np.int64)
        streams = [_stream(archive, name) for name in ("indices", "data")]
        for start in range(0, pointers[-1], ENTRIES_AT_ONCE):
            size = min(ENTRIES_AT_ONCE, pointers[-1] - start)
            columns, values = (np.frombuffer(file.read(size * kind.itemsize), kind, size) for file, kind in streams)
            if not np.isfinite(values).all() or columns.min() < 0 or columns.max() >= count * npix:
                raise InputError(f"{path}: data, indices: hold NaN, infinity or a column out of range")
            kept = np.flatnonzero(values)
            row_stokes, rows = np.divmod(np.searchsorted(pointers, start + kept, "right") - 1, npix)
            column_stokes, pixels = np.divmod(columns[kept].astype(np.int64), npix)
            rows, pixels = hp.nest2ring(nside, rows), hp.nest2ring(nside, pixels)
            yield _Entries(row_stokes + 3 - count, rows, column_stokes + 3 - count, pixels, values[kept])


def toast_layout(path: str | Path, comm: Comm) -> tuple[Coverage, Tiling]:
    """Collective: where a TOAST matrix has entries. Its weights are not in the file, so observed pixels get 1."""

    def scan() -> tuple[Coverage, Tiling]:
        grid = HealpixGrid(toast_shape(path)[0])
        seen, power = np.zeros((grid.size, 3), bool), np.zeros(2)
        labels, tile_of = np.unique(grid.tiles(np.arange(grid.size)), return_inverse=True)
        columns: dict[int, dict[int, Array]] = {c: {} for c in FAMILIES}
        for entries in _entries(path):
            for c, known in columns.items():
                inside = entries.block(c)
                seen[entries.rows[inside], entries.row_stokes[inside]] = True
                tiles, pixels = np.divmod(
                    np.unique(tile_of[entries.rows[inside]] * grid.size + entries.columns[inside]), grid.size
                )
                for tile in np.unique(tiles):
                    own = pixels[slice(*np.searchsorted(tiles, [tile, tile + 1]))]
                    known[labels[tile]] = np.union1d(known.get(labels[tile], own), own)
            power += [
                np.sum(entries.values[(entries.row_stokes > 0) & ((entries.column_stokes > 0) == p)] ** 2)
                for p in (0, 1)
            ]
        if not (pixels := np.flatnonzero(seen.any(axis=1))).size:
            raise InputError(f"{path}: data: the matrix has no non-zero entry")
        if power[0]:
            log.warning(
                "%s: the blocks between I and Q, U are dropped; I to Q, U has %.2g of the norm of the Q, U block, "
                "and purification does not remove that leakage", path, np.sqrt(power[0] / max(power[1], 1e-300)),
            )  # fmt: skip
        both = seen[pixels, 1] | seen[pixels, 2]
        coverage = Coverage(grid, pixels, np.column_stack([seen[pixels, 0], both, 0 * both, both]).astype(float))
        return coverage, Tiling.of(coverage, grid.nside, columns)

    return on_root(comm, scan)


def read_toast_matrix(path: str | Path, comm: Comm, layout: tuple[Coverage, Tiling] | None = None) -> ObservationMatrix:
    """Collective: a TOAST matrix as an unapodized R, without the blocks that couple I with Q and U."""
    coverage, tiling = layout or toast_layout(path, comm)
    matrix = ObservationMatrix.zeros(coverage, tiling, comm)
    with together(comm):
        for entries in _entries(path):
            rows = np.searchsorted(coverage.pixels, entries.rows)
            tiles = np.searchsorted(tiling.bounds, rows, "right") - 1
            for c, own in matrix.tiles.items():
                inside = np.flatnonzero(entries.block(c) & np.isin(tiles, list(own)))
                inside = inside[np.argsort(tiles[inside], kind="stable")]
                for group in np.split(inside, np.flatnonzero(np.diff(tiles[inside])) + 1) if len(inside) else ():
                    tile = tiles[group[0]]
                    columns = np.searchsorted(tiling.sky.pixels[tiling.columns[c][tile]], entries.columns[group])
                    row = c * (rows[group] - tiling.bounds[tile]) + entries.row_stokes[group] - (c - 1)
                    np.add.at(
                        own[tile], (row, c * columns + entries.column_stokes[group] - (c - 1)), entries.values[group]
                    )
    return matrix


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
    """Collective: write R, with its apodization, as TOAST does. Rows pass through rank 0 a tile at a time."""
    comm, path = matrix.comm, Path(path)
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
                parts = [_csr_rows(matrix, c, tile) for c in FAMILIES] if owner == comm.rank else None
            for rows, (pointers, columns, values) in exchange(comm, [parts, *[None] * (comm.size - 1)])[owner] or ():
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
