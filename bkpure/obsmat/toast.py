"""A TOAST observation matrix as bkpure's R."""

import logging
from collections.abc import Sequence
from pathlib import Path

import healpy as hp
import numpy as np

from .. import plausibility
from ..arrays import Array
from ..errors import InputError
from ..grids.grid import HealpixGrid
from ..observation.coverage import Coverage
from ..observation.footprint import Tiling
from ..parallel.comm import Comm, on_root, private, together
from .matrix import FAMILIES, ObservationMatrix
from .toast_files import NoiseWeights, ToastMatrix, plain_entries, stored_entries, toast_shape

log = logging.getLogger("bkpure")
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
        diagonal, rows = np.zeros((3, npix)), np.zeros((3, npix), bool)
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
    grid, name = HealpixGrid(toast_shape(parts)[0]), parts[0].file
    _check_parts(parts, grid.size)
    weights = NoiseWeights.of(parts) if parts[0].invcov else None
    seen, diagonal = np.zeros((grid.size, 3), bool), np.zeros((grid.size, 3))
    from_t, from_qu = 0.0, 0.0
    labels, tile_of = np.unique(grid.tiles(np.arange(grid.size)), return_inverse=True)
    columns: dict[int, dict[int, Array]] = {c: {} for c in FAMILIES}
    for entries in plain_entries(parts, weights):
        for c, known in columns.items():
            inside = entries.block(c)
            seen[entries.rows[inside], entries.row_stokes[inside]] = True
            distinct = np.unique(tile_of[entries.rows[inside]] * grid.size + entries.columns[inside])
            tiles, pixels = np.divmod(distinct, grid.size)
            for tile in np.unique(tiles):
                own = pixels[slice(*np.searchsorted(tiles, [tile, tile + 1]))]
                known[labels[tile]] = np.union1d(known.get(labels[tile], own), own)
        on = entries.diagonal
        np.add.at(diagonal, (entries.rows[on], entries.row_stokes[on]), entries.values[on])
        from_t += np.sum(entries.values[(entries.row_stokes > 0) & (entries.column_stokes == 0)] ** 2)
        from_qu += np.sum(entries.values[entries.block(2)] ** 2)
    pixels = np.flatnonzero(seen.any(axis=1))
    if not pixels.size:
        raise InputError(f"{name}: data: the matrix has no non-zero entry{' where invcov has' if weights else ''}")
    if weights and all(part.check for part in parts):
        plausibility.check_matrix_diagonal(name, diagonal[diagonal != 0], weighted=True)
    if from_t > 1e-12 * from_qu:
        log.warning(
            "%s: the blocks between I and Q, U are dropped; I to Q, U has about %.2g of the norm of the Q, U block, "
            "and purification does not remove that leakage", name, np.sqrt(from_t / max(from_qu, 1e-300)),
        )  # fmt: skip
    polarized = seen[pixels, 1] | seen[pixels, 2]
    observed = np.column_stack([seen[pixels, 0], polarized, polarized, polarized])
    coverage = Coverage(grid, pixels, observed * (weights.map_weights(pixels) if weights else [1.0, 1, 0, 1]))
    return coverage, Tiling.of(coverage, grid.nside, columns)


def toast_layout(source: ToastSource, comm: Comm) -> tuple[Coverage, Tiling]:
    """Collective: where a TOAST matrix has entries, and its weights: those of `invcov`, or else 1 where observed."""
    return on_root(comm, lambda: _find_layout(toast_parts(source)))


def _weigh_rows(matrix: ObservationMatrix) -> None:
    """Turn tiles of R into tiles of the noise-weighted sum S = W R, which is how bkpure holds it."""
    t, aa, ab, bb = matrix.coverage.weights.T
    weights = {1: t[:, None, None], 2: np.array([[aa, ab], [ab, bb]]).transpose(2, 0, 1)}
    for c, own in matrix.tiles.items():
        for tile, values in own.items():
            rows = weights[c][matrix.tiling.rows(tile)]
            values[:] = (rows @ values.reshape(len(rows), c, values.shape[1])).reshape(values.shape)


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
    parts, comm = toast_parts(path), private(comm)
    coverage, tiling = layout or toast_layout(parts, comm)
    weights = on_root(comm, lambda: NoiseWeights.of(parts)) if parts[0].invcov else None
    matrix = ObservationMatrix.zeros(coverage, tiling, comm)
    with together(comm):
        for entries in plain_entries(parts, weights):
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
        _weigh_rows(matrix)
    return matrix
