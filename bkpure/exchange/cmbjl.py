"""The sparse HDF5 layout of CMB.jl: a group R in CSC or CSR, with `fields`, `pixels_left` and `pixels_right`.

Rows and columns run over the pixels of each field in turn. HEALPix pixels are in RING order.
"""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np
import scipy.sparse

from ..arrays import Array, offsets
from ..errors import InputError
from ..grids.grid import Grid, HealpixGrid, RaDecGrid
from ..io.atomic import new_hdf5, replacing, require_space
from ..io.hdf5 import open_hdf5, reading, text_attribute
from ..observation.coverage import Block, Coverage
from ..observation.tiling import Tiling
from ..obsmat.entries import ENTRIES_AT_ONCE, Entries, filled_matrix, find_layout
from ..obsmat.matrix import ObservationMatrix
from ..parallel.comm import Comm, on_root, private, send_to_root, together

_METADATA = ("fields", "pixels_left", "pixels_right")


@dataclass(frozen=True)
class CmbjlMatrix:
    """An observation matrix in CMB.jl's HDF5 layout, with what its file may not say.

    Parameters
    ----------
    file
        Its sky must be HEALPix, and its map HEALPix or an RA-Dec grid.
    polconv
        The sign convention of U. By default the file's dataset of this name, which only bkpure writes.
    """

    file: Path
    polconv: Literal["COSMO", "IAU"] | None = None


def _plain(item: Any) -> Any:
    if isinstance(item, h5py.Group):
        return {name: _plain(part) for name, part in item.items()}
    return text_attribute(item[()]) if item.dtype.kind in "OS" and item.size == 1 else item[()]


def _layout(path: str | Path, file: h5py.File) -> tuple[h5py.Group, str, tuple[int, int], Array]:
    """The matrix's group, its format, its shape, and its pointers, which count from 0 or, as Julia's do, from 1."""
    group = file.get("R")
    attributes = {name.removeprefix("h5sparse_"): value for name, value in getattr(group, "attrs", {}).items()}
    kind = attributes.get("format")
    shape = attributes.get("shape", ())
    if text_attribute(kind) not in ("csc", "csr") or np.shape(shape) != (2,):
        raise InputError(
            f"{path}: R: must be a group with the attributes h5sparse_format, csc or csr, and h5sparse_shape"
        )
    kind = text_attribute(kind)
    pointers = group["indptr"][()].astype(np.int64)
    sizes = {pointers[-1] - pointers[0], len(group["indices"]), len(group["data"])} if len(pointers) else set()
    if len(pointers) != shape[int(kind == "csc")] + 1 or len(sizes) != 1 or (np.diff(pointers) < 0).any():
        raise InputError(f"{path}: R: indptr, indices and data do not make a {kind} matrix of shape {list(shape)}")
    return group, kind, (int(shape[0]), int(shape[1])), pointers


def read_cmbjl_file(path: str | Path) -> tuple[Any, dict[str, Any]]:
    """Read any matrix in CMB.jl's HDF5 layout, whole and as it is. Not collective.

    Parameters
    ----------
    path
        The HDF5 file.

    Returns
    -------
    matrix : scipy.sparse.csc_matrix or csr_matrix
    metadata : dict
        Those of "fields", "pixels_left" and "pixels_right" that it has. Groups become dictionaries.
    """
    with reading(path), open_hdf5(path) as file:
        group, kind, shape, pointers = _layout(path, file)
        parts = group["data"][()], group["indices"][()] - pointers[0], pointers - pointers[0]
        metadata = {name: _plain(file[name]) for name in _METADATA if name in file}
        return getattr(scipy.sparse, f"{kind}_matrix")(parts, shape), metadata


def describe_cmbjl(path: Path) -> list[str]:
    with reading(path), open_hdf5(path) as file:
        group, kind, shape, _ = _layout(path, file)
        fields = _plain(file["fields"]) if "fields" in file else "not given"
        return [
            f"format: CMB.jl matrix, {kind}",
            f"shape: {shape}",
            f"entries: {len(group['data'])}",
            f"fields: {fields}",
        ]


def _pixels(path: Path, file: h5py.File, name: str) -> tuple[Grid, Array]:
    """The grid of one side, and its pixel at each of the matrix's places."""
    given = _plain(file[name]) if name in file else None
    kind = given.get("type") if isinstance(given, dict) else None
    if given is not None and kind == "healpix":
        sphere = HealpixGrid(int(given["nside"]))
        pixels = np.asarray(given["pixels"], np.int64) if "pixels" in given else np.arange(sphere.size)
        if pixels.min() < 0 or pixels.max() >= sphere.size:
            raise InputError(f"{path}: {name}: pixels: are out of range for Nside {sphere.nside}")
        return sphere, pixels
    if given is None or kind != "radec" or name == "pixels_right":
        wanted = '"healpix"' + ' or "radec"' * (name == "pixels_left")
        raise InputError(f"{path}: {name}: its type is {kind!r}, and must be {wanted} to place R on the sky")
    edges = []
    for centres in (np.sort(given["ra"]), np.sort(given["dec"])):
        steps = np.diff(centres)
        if not len(steps) or np.ptp(steps) > 1e-4 * steps[0]:
            raise InputError(f"{path}: {name}: ra and dec must each hold two or more evenly spaced centres")
        edges.append((round(centres[0] - steps.mean() / 2, 9), round(centres[-1] + steps.mean() / 2, 9)))
    grid = RaDecGrid(edges[0], edges[1], (len(given["dec"]), len(given["ra"])))
    rows, columns = (np.argsort(np.argsort(given[axis])) for axis in ("dec", "ra"))
    places = (rows[:, None] * len(columns) + columns).ravel("C" if given.get("order", "row") == "row" else "F")
    return grid, places


def cmbjl_pixels(source: CmbjlMatrix) -> tuple[Grid, int]:
    """The map's grid and the sky's Nside."""
    with reading(source.file), open_hdf5(source.file) as file:
        _layout(source.file, file)
        (grid, _), (sky, _) = (_pixels(source.file, file, name) for name in _METADATA[1:])
    assert isinstance(sky, HealpixGrid)
    return grid, sky.nside


def _entries(source: CmbjlMatrix) -> Iterator[Entries]:
    path = source.file
    with reading(path), open_hdf5(path) as file:
        group, kind, shape, pointers = _layout(path, file)
        (_, left), (_, right) = (_pixels(path, file, name) for name in _METADATA[1:])
        fields = str(_plain(file["fields"])).upper().replace("I", "T") if "fields" in file else ""
        if fields not in ("T", "QU", "TQU") or shape != (len(fields) * len(left), len(fields) * len(right)):
            raise InputError(
                f"{path}: fields: {fields!r} must be T, QU or TQU, and with the pixels give the shape {shape}"
            )
        polconv = source.polconv or (_plain(file["polconv"]) if "polconv" in file else None)
        if polconv not in ("COSMO", "IAU") and fields != "T":
            raise InputError(f'{path}: does not say the sign of U; set polconv = "IAU", as in BICEP\'s, or "COSMO"')
        for start in range(0, len(group["data"]), ENTRIES_AT_ONCE):
            values, minor = (group[name][start : start + ENTRIES_AT_ONCE] for name in ("data", "indices"))
            minor = minor.astype(np.int64) - pointers[0]
            if not np.isfinite(values).all() or minor.min() < 0 or minor.max() >= shape[kind == "csr"]:
                raise InputError(f"{path}: R: holds NaN, infinity or an index out of range")
            kept = np.flatnonzero(values)
            major = np.searchsorted(pointers, pointers[0] + start + kept, "right") - 1
            rows, columns = (major, minor[kept]) if kind == "csr" else (minor[kept], major)
            row_field, row_places = np.divmod(rows, len(left))
            column_field, column_places = np.divmod(columns, len(right))
            row_stokes = row_field + "TQU".index(fields[0])
            column_stokes = column_field + "TQU".index(fields[0])
            signs = np.where((polconv == "IAU") & ((row_stokes == 2) != (column_stokes == 2)), -1.0, 1.0)
            yield Entries(row_stokes, left[row_places], column_stokes, right[column_places], signs * values[kept])


def cmbjl_layout(source: CmbjlMatrix, comm: Comm) -> tuple[Coverage, Tiling]:
    return on_root(comm, lambda: find_layout(source.file, _entries(source), *cmbjl_pixels(source)))


def read_cmbjl_matrix(
    path: str | Path | CmbjlMatrix, comm: Comm, layout: tuple[Coverage, Tiling] | None = None
) -> ObservationMatrix:
    """Collective: read an observation matrix in CMB.jl's layout. Each rank streams it and keeps its own rows.

    Parameters
    ----------
    path
        The HDF5 file, or a `CmbjlMatrix`.
    comm
        The MPI communicator.

    Returns
    -------
    ObservationMatrix
        With a weight of 1 wherever it observes, and without the blocks that couple T with Q and U.
    """
    source = path if isinstance(path, CmbjlMatrix) else CmbjlMatrix(Path(path))
    comm = private(comm)
    return filled_matrix(_entries(source), *(layout or cmbjl_layout(source, comm)), comm)


def _write_pixels(file: h5py.File, coverage: Coverage, tiling: Tiling) -> Array:
    """Describe both sides, and return the row of each covered pixel within a field."""
    grid = coverage.grid
    file.create_group("pixels_right").update(type="healpix", nside=tiling.sky.nside, pixels=tiling.sky.pixels)
    if isinstance(grid, HealpixGrid):
        file.create_group("pixels_left").update(type="healpix", nside=grid.nside, pixels=coverage.pixels)
        return np.arange(len(coverage.pixels))
    ra = np.unwrap(np.degrees(grid.centres(np.arange(grid.shape[1]))[1]), period=360)
    dec = 90 - np.degrees(grid.centres(grid.shape[1] * np.arange(grid.shape[0]))[0])
    file.create_group("pixels_left").update(type="radec", ra=ra - 360 * (ra.max() > 360), dec=dec, order="row")
    return coverage.pixels


def _stokes_rows(matrix: ObservationMatrix, stokes: int, block: Block, tile: int) -> Array:
    """A tile's rows of R for one Stokes parameter, as (n_row, c, n_column): CMB.jl lists one field after another."""
    normaliser = matrix.coverage.normaliser[block][matrix.tiling.rows(tile), stokes - block.stokes.start]
    sums = matrix.tiles[block][tile].reshape(len(normaliser), block, len(matrix.columns[block][tile]), block)
    return np.einsum("pa,pajb->pbj", normaliser, sums)


def write_cmbjl_matrix(matrix: ObservationMatrix, path: str | Path) -> None:
    """Collective: write R, with its apodization, for CMB.jl. Rows pass through rank 0 a tile at a time.

    Parameters
    ----------
    matrix
        On any grid.
    path
        The HDF5 file: CSR, with the fields T, Q and U in the COSMO convention.
    """
    matrix.require_pixels(str(path))
    matrix.require_t(str(path))
    comm = matrix.comm
    coverage = matrix.coverage
    tiling = matrix.tiling
    n_row = len(coverage.pixels) if isinstance(coverage.grid, HealpixGrid) else coverage.grid.size
    n_sky = len(tiling.sky)
    n_entry = int(tiling.entries.sum())
    lengths = np.zeros((3, n_row), np.int64)
    filled = 0
    with ExitStack() as stack:
        with together(comm):
            if comm.rank == 0:
                temporary = stack.enter_context(replacing(path))
                require_space(temporary, 16 * n_entry + 24 * n_row + (1 << 20))
                file = stack.enter_context(new_hdf5(temporary))
                file.update(fields="TQU", polconv="COSMO")
                places = _write_pixels(file, coverage, tiling)
                group = file.create_group("R")
                group.attrs.update(h5sparse_format="csr", h5sparse_shape=[3 * n_row, 3 * n_sky])
                group.create_dataset("data", (n_entry,), float)
                group.create_dataset("indices", (n_entry,), np.int64)
        for stokes, (tile, owner) in itertools.product(range(3), enumerate(tiling.owners(comm.size))):
            block = Block.QU if stokes else Block.T
            with together(comm):
                own = _stokes_rows(matrix, stokes, block, tile) if owner == comm.rank else None
            values: Any = send_to_root(comm, own, int(owner))
            with together(comm):
                if comm.rank == 0 and values.size:
                    columns = (n_sky * np.arange(3)[block.stokes, None] + tiling.columns[block][tile]).ravel()
                    group["data"][filled : filled + values.size] = values.ravel()
                    group["indices"][filled : filled + values.size] = np.tile(columns, len(values))
                    lengths[stokes, places[tiling.rows(tile)]] = len(columns)
                    filled += values.size
        with together(comm):
            if comm.rank == 0:
                group["indptr"] = offsets(lengths.ravel())
                stack.close()
