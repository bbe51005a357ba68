"""A coarse, smooth basis for apodized maps: cubic B-splines, cut off where the map is unobserved.

With U the splines at the pixels and a the pixels' areas, a map m has the *overlaps* U^T a m, which are R's rows on the
basis. With U^T a U = L L^T, its *coordinates* L^-1 U^T a m are those in an orthonormal basis, so that purifiers work
on them just as they do on pixels. Both are held as compact maps on the coverage `rows`, whose pixels are the nodes.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import healpy as hp
import numpy as np
import scipy.linalg
import scipy.sparse

from ..arrays import Array, batches, ratio, relabel
from ..errors import InputError
from ..grids.grid import Grid, HealpixGrid, RaDecGrid
from ..grids.lattice import CUBIC, Lattice
from .coverage import STOKES, Coverage
from .rows import LinearMap, MapRows

SMALLEST_NORM = 0.05
"""A spline with less than this fraction of the largest norm lies mostly outside the map, and is left out."""
RIDGE = 1e-7
"""Added to U^T a U, relative to its largest entry, since splines on a sliver of the map are nearly dependent."""
FEWEST_PIXELS = 1.25
"""From one node to the next."""
MAP_PIXEL, SKY_PIXEL = 0.6, 0.3
"""In spacings, the pixels that carry all that the splines see, and those from which the sky can be read bilinearly."""


def sufficient_nside(lattice: Lattice, pixel: float = SKY_PIXEL) -> int:
    """The first whose pixels are at most this many spacings."""
    return next(2**power for power in range(15) if hp.nside2resol(2**power, True) <= pixel * 60 * lattice.spacing_deg)


def touched_nodes(lattice: Lattice, grid: Grid, pixels: Array) -> Array:
    """The sorted nodes whose splines reach these pixels."""
    parts = [
        relabel(lattice.splines(*grid.centres(pixels[part]))[0].ravel())[0] for part in batches(len(pixels), 1 << 16)
    ]
    return parts[0] if len(parts) == 1 else np.unique(np.concatenate(parts))


def node_coverage(lattice: Any, nodes: Array, kept: Array | float = 1.0) -> Coverage:
    """Nodes as the pixels of a coverage, with a weight of 1 where `kept` (n, 2) for T and for Q and U."""
    return Coverage(lattice, nodes, (kept * np.ones((len(nodes), 2)))[:, [0, 1, 1, 1]] * [1, 1, 0, 1])


class BandedFactor:
    """The Cholesky factor L of a sparse banded matrix, as dense blocks on the diagonal and beneath it.

    LAPACK's banded solver takes one right-hand side at a time. These blocks make the solves GEMMs.
    """

    def __init__(self, matrix: Any) -> None:
        entries, self.order = matrix.tocoo(), matrix.shape[0]
        self._matrix = matrix
        width = max(64, int(np.abs(entries.row - entries.col).max(initial=0)))
        self._spans = [slice(start, start + width) for start in range(0, self.order, width)]
        self._inverses: list[Array] = []
        self._below: list[Array] = []
        for before, span in itertools.pairwise([slice(0), *self._spans]):
            below = matrix[span, before].toarray() @ (self._inverses[-1].T if self._inverses else np.zeros((0, 0)))
            factor = scipy.linalg.cholesky(matrix[span, span].toarray() - below @ below.T, lower=True)
            self._inverses.append(scipy.linalg.solve_triangular(factor, np.eye(len(factor)), lower=True))
            self._below.append(below)

    def solve(self, right: Array, transposed: bool = False) -> Array:
        """L^-1 or L^-T times (order, k)."""
        out, steps = (
            np.array(right, float, order="C"),
            list(zip([slice(0), *self._spans], self._spans, self._inverses, self._below, strict=False)),
        )
        for before, span, inverse, below in reversed(steps) if transposed else steps:
            if transposed:
                out[span] = inverse.T @ out[span]
                out[before] -= below.T @ out[span]
            else:
                out[span] = inverse @ (out[span] - below @ out[before])
        return out

    def transposed_times(self, right: Array) -> Array:
        """L^T times (order, k)."""
        return self.solve(self._matrix @ right)

    def times(self, right: Array) -> Array:
        """L times (order, k)."""
        return self._matrix @ self.solve(right, transposed=True)


def _blockwise(work: Callable[[Array], Array], values: Array) -> Array:
    """`work` takes a stack (n, c, k) of T, or one of Q and U; `values` may also hold all three."""
    if values.shape[1] < 3:
        return work(values)
    return np.concatenate([work(values[:, part]) for part in STOKES.values()], axis=1)


def _block_map(apply: Callable[[Array], Array], transpose: Callable[[Array], Array]) -> LinearMap:
    return LinearMap(partial(_blockwise, apply), partial(_blockwise, transpose))


def _times(matrix: Any, values: Array) -> Array:
    """A sparse matrix times the first axis of a stack."""
    product = matrix @ values.reshape(len(values), values.shape[1] * values.shape[2])
    return product.reshape(matrix.shape[0], *values.shape[1:])


class Basis(MapRows):
    """The splines of a lattice, on the apodized `coverage` of a map."""

    orthonormal = False

    def __init__(self, coverage: Coverage, lattice: Lattice) -> None:
        grid = coverage.grid
        if lattice.spacing_deg < FEWEST_PIXELS * np.degrees(grid.resolution):
            raise InputError(
                f"purifier.basis_deg: {lattice.spacing_deg:g} must be at least {FEWEST_PIXELS} times the map's pixels, "
                f"which are {np.degrees(grid.resolution):.3g} degrees; raise it, or leave it out"
            )
        self.coverage, self.lattice, self.areas = coverage, lattice, grid.areas(coverage.pixels)
        own, values = lattice.splines(*grid.centres(coverage.pixels))
        nodes, places = relabel(own.ravel())
        parts = values.ravel(), places.astype(np.int32), own.shape[1] * np.arange(len(own) + 1)
        self.splines = scipy.sparse.csr_matrix(parts, (len(own), len(nodes)))
        self._measure = self.areas[:, None] * (coverage.z > 0)
        norms = np.sqrt(self.splines.copy().power(2).T @ self._measure)
        self.rows = node_coverage(lattice, nodes, (norms > 0) & (norms >= SMALLEST_NORM * norms.max(axis=0)))
        self.row_coverage = self.rows
        self._factors: dict[int, BandedFactor] = {}

    @property
    def from_map(self) -> LinearMap:
        def apply(maps: Array) -> Array:
            block = maps.shape[1] - 1
            overlaps = _times(self.splines.T, maps * self._measure[:, block, None, None])
            return overlaps * self.row_coverage.z[:, block, None, None]

        def transpose(values: Array) -> Array:
            block = values.shape[1] - 1
            kept = values * self.row_coverage.z[:, block, None, None]
            return _times(self.splines, kept) * self._measure[:, block, None, None]

        return _block_map(apply, transpose)

    @property
    def whitening(self) -> LinearMap:
        return _block_map(self.whitened, partial(self.whitened, transposed=True))

    @property
    def synthesis(self) -> LinearMap:
        def observed(maps: Array) -> Array:
            return maps * (self.coverage.z[:, maps.shape[1] - 1, None, None] > 0)

        return _block_map(
            lambda coordinates: observed(_times(self.splines, self.whitening.transpose(coordinates))),
            lambda maps: self.whitening.apply(_times(self.splines.T, observed(maps))),
        )

    def _on_vectors(self, work: Callable[[Array], Array], vectors: Array) -> Array:
        """Q and U share their factor, so each is just another column to it."""
        return work(vectors.reshape(self.order // 2, 2 * vectors.shape[1])).reshape(vectors.shape)

    @property
    def vector_whitening(self) -> LinearMap:
        solve = self.factor(2).solve
        return LinearMap(partial(self._on_vectors, solve), partial(self._on_vectors, partial(solve, transposed=True)))

    @property
    def vector_colouring(self) -> LinearMap:
        factor = self.factor(2)
        return LinearMap(partial(self._on_vectors, factor.times), partial(self._on_vectors, factor.transposed_times))

    @property
    def spectra_coverage(self) -> Coverage:
        return self.coarse[0]

    @property
    def to_spectra(self) -> LinearMap:
        evaluate = self.coarse[1]
        return _block_map(
            lambda coordinates: _times(evaluate[coordinates.shape[1]], self.whitening.transpose(coordinates)),
            lambda maps: self.whitening.apply(_times(evaluate[maps.shape[1]].T, maps)),
        )

    def stored(self) -> dict[str, Any]:
        entries: dict[str, Any] = {"basis_deg": self.lattice.spacing_deg}
        if self.lattice.degree != CUBIC:
            entries["spline_degree"] = self.lattice.degree
        return entries

    def _overlap_matrix(self) -> Any:
        return self.splines.T @ scipy.sparse.diags(self.areas)

    def _functions_at(self, theta: Array, phi: Array, beneath: Array) -> tuple[Array, Array]:
        known = self.row_coverage.pixels
        nodes, values = self.lattice.splines(theta, phi)
        rows = np.minimum(np.searchsorted(known, nodes), len(known) - 1)
        areas = self.areas[beneath, None] / self.areas.mean()
        return rows, areas * values * (known[rows] == nodes)

    def of_part(self, part: Coverage) -> "Basis":
        """For part of the survey: its own weights, under the same apodization."""
        z = self.coverage.z[np.searchsorted(self.coverage.pixels, part.pixels)]
        return Basis(replace(part, apodization=z), self.lattice)

    def splines_at(self, places: Array) -> tuple[Array, Array]:
        """For n of the covered pixels, by their places: the rows (n, m) whose splines reach them, and their values."""
        shape = (len(self.coverage.pixels), -1)
        return self.splines.indices.reshape(shape)[places], self.splines.data.reshape(shape)[places]

    def factor(self, c: int) -> BandedFactor:
        """L, on the nodes that are kept for the block of c components."""
        if c not in self._factors:
            kept = self.splines[:, self.rows.z[:, c - 1] > 0]
            gram = (kept.T @ scipy.sparse.diags(self._measure[:, c - 1]) @ kept).tocsr()
            ridge = RIDGE * gram.diagonal().max(initial=0) * scipy.sparse.identity(gram.shape[0], format="csr")
            self._factors[c] = BandedFactor(gram + ridge)
        return self._factors[c]

    def whitened(self, values: Array, transposed: bool = False) -> Array:
        """Coordinates from the overlaps (n_node, c, k) of T or of Q and U. The transpose gives the splines' amounts."""
        c, out = values.shape[1], np.zeros(values.shape)
        kept = self.rows.z[:, c - 1] > 0
        solved = self.factor(c).solve(values[kept].reshape(kept.sum(), c * values.shape[2]), transposed)
        out[kept] = solved.reshape(len(solved), *values.shape[1:])
        return out

    def overlaps(self, maps: Array) -> Array:
        return self.from_map.apply(maps)

    def maps(self, coordinates: Array) -> Array:
        return self.synthesis.apply(coordinates)

    def maps_with(self, overlaps: Array) -> Array:
        return self.to_map.apply(overlaps)

    def _coarse_grid(self) -> Grid:
        grid, needed = self.coverage.grid, np.radians(MAP_PIXEL * self.lattice.spacing_deg)
        merged = int(needed / grid.resolution)
        if merged < 2:
            return grid
        if isinstance(grid, RaDecGrid):
            return RaDecGrid(grid.ra, grid.dec, (-(-grid.shape[0] // merged), -(-grid.shape[1] // merged)))
        return HealpixGrid(sufficient_nside(self.lattice, MAP_PIXEL))

    @cached_property
    def coarse(self) -> tuple[Coverage, dict[int, Any]]:
        """Pixels just fine enough for the splines, on which band powers are taken whatever the map's own are.

        Also, by number of components, the matrix from the splines' amounts to the map on those pixels.
        """
        fine, grid = self.coverage, self._coarse_grid()
        pixels, owner = relabel(fine.pixels if grid is fine.grid else grid.pixels(*fine.grid.centres(fine.pixels)))
        z, evaluate = np.zeros((len(pixels), 2)), {}
        for c in STOKES:
            # The count of fine pixels in a coarse one varies, so only one that is well short of full is weighted down.
            filled = np.maximum(np.bincount(owner, self._measure[:, c - 1]), 0.8 * grid.areas(pixels))
            shares = ratio(self._measure[:, c - 1], filled[owner])
            mean = scipy.sparse.csr_matrix((shares, (owner, np.arange(len(owner)))), (len(pixels), len(owner)))
            z[:, c - 1], evaluate[c] = mean @ fine.z[:, c - 1], mean @ self.splines
        return Coverage(grid, pixels, np.tile([1.0, 1, 0, 1], (len(pixels), 1)), z), evaluate
