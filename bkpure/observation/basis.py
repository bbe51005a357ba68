"""A coarse, smooth basis for apodized maps: B-splines, cut off where the map is unobserved.

With U the splines at the pixels and a the pixels' areas, a map m has the *overlaps* U^T a m, which are R's rows on the
basis. With U^T a U = L L^T, its *coordinates* L^-1 U^T a m are those in an orthonormal basis, so that purifiers work
on them just as they do on pixels (method.md, equations 2.7 and 2.8).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import healpy as hp
import numpy as np
import scipy.sparse

from ..arrays import Array, batches, ratio, relabel
from ..errors import InputError
from ..grids.grid import Grid, HealpixGrid, RaDecGrid
from ..grids.lattice import CUBIC, Lattice
from .banded import BandedFactor
from .coverage import Block, Coverage, isotropic_weights
from .rows import LinearMap, MapRows

SMALLEST_NORM = 0.05
"""A spline with less than this fraction of the largest norm lies mostly outside the map, and is left out."""
RIDGE = 1e-7
"""Added to U^T a U, relative to its largest entry, since splines on a sliver of the map are nearly dependent."""
FEWEST_PIXELS = 1.25
"""From one node to the next."""
MAP_PIXEL = 0.6
"""In spacings, the largest pixels that carry all that the splines see."""
SKY_PIXEL = 0.3
"""In spacings, the largest pixels from which the sky can be read bilinearly."""
NEARLY_FULL = 0.8
"""The count of fine pixels in a coarse one varies, so only one that is less full than this is weighted down."""
PIXELS_AT_ONCE = 1 << 16

BlockWork = Callable[[Block, Array], Array]


def sufficient_nside(lattice: Lattice, pixel: float = SKY_PIXEL) -> int:
    """The first whose pixels are at most this many spacings."""
    nside = 1
    while hp.nside2resol(nside, arcmin=True) > pixel * 60 * lattice.spacing_deg:
        nside *= 2
    return nside


def touched_nodes(lattice: Lattice, grid: Grid, pixels: Array) -> Array:
    """The sorted nodes whose splines reach these pixels."""
    parts = []
    for part in batches(len(pixels), PIXELS_AT_ONCE):
        nodes, _ = lattice.splines(*grid.centres(pixels[part]))
        distinct, _ = relabel(nodes.ravel())
        parts.append(distinct)
    return parts[0] if len(parts) == 1 else np.unique(np.concatenate(parts))


def node_coverage(lattice: Any, nodes: Array, kept: Array | None = None) -> Coverage:
    """Nodes as the pixels of a coverage. They have a weight of 1 where `kept` (n, 2), for T and for Q and U."""
    if kept is None:
        kept = np.ones((len(nodes), 2))
    return Coverage(lattice, nodes, isotropic_weights(*kept.T))


def _blockwise(work: BlockWork, stack: Array) -> Array:
    """`work` on each block that a stack (n, c, k) holds."""
    if stack.shape[1] < 3:
        return work(Block(stack.shape[1]), stack)
    return np.concatenate([work(block, stack[:, block.stokes]) for block in Block], axis=1)


def _block_map(apply: BlockWork, transpose: BlockWork) -> LinearMap:
    return LinearMap(partial(_blockwise, apply), partial(_blockwise, transpose))


def _times(matrix: Any, stack: Array) -> Array:
    """A sparse matrix times the first axis of a stack."""
    n, c, k = stack.shape
    return (matrix @ stack.reshape(n, c * k)).reshape(matrix.shape[0], c, k)


def _scaled(stack: Array, block: Block, factors: Array) -> Array:
    """A block's stack times its column of `factors` (n, 2)."""
    return stack * factors[:, block.column, None, None]


class _CoarsePixels(NamedTuple):
    """Their `coverage`, and for each block the sparse matrix from the splines' amounts to the map on them."""

    coverage: Coverage
    evaluate: dict[Block, Any]


class Basis(MapRows):
    """The splines of a lattice, on the apodized `coverage` of a map.

    `splines` is U, sparse and (n_pixel, n_row), and `areas` is a, in steradians.
    """

    orthonormal = False

    def __init__(self, coverage: Coverage, lattice: Lattice) -> None:
        grid = coverage.grid
        if lattice.spacing_deg < FEWEST_PIXELS * np.degrees(grid.resolution):
            raise InputError(
                f"purifier.basis_deg: {lattice.spacing_deg:g} must be at least {FEWEST_PIXELS} times the map's pixels, "
                f"which are {np.degrees(grid.resolution):.3g} degrees; raise it, or leave it out"
            )
        self.coverage = coverage
        self.lattice = lattice
        self.areas = grid.areas(coverage.pixels)
        reaching, values = lattice.splines(*grid.centres(coverage.pixels))
        n_pixel, n_spline = reaching.shape
        nodes, places = relabel(reaching.ravel())
        parts = values.ravel(), places.astype(np.int32), n_spline * np.arange(n_pixel + 1)
        self.splines = scipy.sparse.csr_matrix(parts, (n_pixel, len(nodes)))

        self._observed = coverage.z > 0
        self._observed_areas = self.areas[:, None] * self._observed
        # On a copy, since SciPy would sort the entries in place.
        norms = np.sqrt(self.splines.copy().power(2).T @ self._observed_areas)
        self._kept = (norms > 0) & (norms >= SMALLEST_NORM * norms.max(axis=0))
        self.row_coverage = node_coverage(lattice, nodes, self._kept)
        self._factors: dict[Block, BandedFactor] = {}

    def of_part(self, part: Coverage) -> "Basis":
        """Its own weights, under the whole survey's apodization."""
        z = self.coverage.z[np.searchsorted(self.coverage.pixels, part.pixels)]
        return Basis(replace(part, apodization=z), self.lattice)

    def stored(self) -> dict[str, Any]:
        entries: dict[str, Any] = {"basis_deg": self.lattice.spacing_deg}
        if self.lattice.degree != CUBIC:
            entries["spline_degree"] = self.lattice.degree
        return entries

    def splines_at(self, places: Array) -> tuple[Array, Array]:
        """For n of the covered pixels, by their places: the rows (n, m) whose splines reach them, and their values."""
        shape = (len(self.coverage.pixels), -1)
        return self.splines.indices.reshape(shape)[places], self.splines.data.reshape(shape)[places]

    def _overlap_matrix(self) -> Any:
        return self.splines.T @ scipy.sparse.diags(self.areas)

    def _functions_at(self, theta: Array, phi: Array, beneath: Array) -> tuple[Array, Array]:
        known = self.row_coverage.pixels
        nodes, values = self.lattice.splines(theta, phi)
        rows = np.minimum(np.searchsorted(known, nodes), len(known) - 1)
        areas = self.areas[beneath, None] / self.areas.mean()
        return rows, areas * values * (known[rows] == nodes)

    # The three ways to hold a map

    def _factor(self, block: Block) -> BandedFactor:
        """L, on the nodes that are kept for a block."""
        if block not in self._factors:
            kept = self.splines[:, self._kept[:, block.column]]
            gram = (kept.T @ scipy.sparse.diags(self._observed_areas[:, block.column]) @ kept).tocsr()
            ridge = RIDGE * gram.diagonal().max(initial=0)
            self._factors[block] = BandedFactor(gram + ridge * scipy.sparse.identity(gram.shape[0], format="csr"))
        return self._factors[block]

    def _on_kept(self, solve: Callable[[Array], Array], block: Block, stack: Array) -> Array:
        """A solve with L on the nodes that are kept. The others get zeros."""
        _, c, k = stack.shape
        kept = self._kept[:, block.column]
        n_kept = int(kept.sum())
        out = np.zeros(stack.shape)
        out[kept] = solve(stack[kept].reshape(n_kept, c * k)).reshape(n_kept, c, k)
        return out

    def _coordinates(self, block: Block, overlaps: Array) -> Array:
        return self._on_kept(self._factor(block).solve, block, overlaps)

    def _amounts(self, block: Block, coordinates: Array) -> Array:
        """How much of each spline is in the maps that have these coordinates."""
        return self._on_kept(self._factor(block).solve_transpose, block, coordinates)

    @property
    def from_map(self) -> LinearMap:
        def apply(block: Block, maps: Array) -> Array:
            overlaps = _times(self.splines.T, _scaled(maps, block, self._observed_areas))
            return _scaled(overlaps, block, self._kept)

        def transpose(block: Block, overlaps: Array) -> Array:
            maps = _times(self.splines, _scaled(overlaps, block, self._kept))
            return _scaled(maps, block, self._observed_areas)

        return _block_map(apply, transpose)

    @property
    def whitening(self) -> LinearMap:
        return _block_map(self._coordinates, self._amounts)

    @property
    def synthesis(self) -> LinearMap:
        def apply(block: Block, coordinates: Array) -> Array:
            maps = _times(self.splines, self._amounts(block, coordinates))
            return _scaled(maps, block, self._observed)

        def transpose(block: Block, maps: Array) -> Array:
            sums = _times(self.splines.T, _scaled(maps, block, self._observed))
            return self._coordinates(block, sums)

        return _block_map(apply, transpose)

    def _on_vectors(self, work: Callable[[Array], Array], vectors: Array) -> Array:
        """Q and U share their factor, so each is just another column to it."""
        return work(vectors.reshape(self.order // 2, 2 * vectors.shape[1])).reshape(vectors.shape)

    @property
    def vector_whitening(self) -> LinearMap:
        factor = self._factor(Block.QU)
        return LinearMap(partial(self._on_vectors, factor.solve), partial(self._on_vectors, factor.solve_transpose))

    @property
    def vector_colouring(self) -> LinearMap:
        factor = self._factor(Block.QU)
        return LinearMap(partial(self._on_vectors, factor.apply), partial(self._on_vectors, factor.transpose))

    # The pixels on which band powers are taken

    def _coarse_grid(self) -> Grid:
        """The map's own grid, or a coarser one that is still fine enough for the splines."""
        grid = self.coverage.grid
        merged = int(np.radians(MAP_PIXEL * self.lattice.spacing_deg) / grid.resolution)
        if merged < 2:
            return grid
        if isinstance(grid, RaDecGrid):
            n_dec, n_ra = (-(-count // merged) for count in grid.shape)
            return RaDecGrid(grid.ra, grid.dec, (n_dec, n_ra))
        return HealpixGrid(sufficient_nside(self.lattice, MAP_PIXEL))

    @cached_property
    def _coarse(self) -> _CoarsePixels:
        """Each coarse pixel holds the mean of the fine ones whose centres lie in it."""
        fine = self.coverage
        grid = self._coarse_grid()
        containing = fine.pixels
        if grid is not fine.grid:
            containing = grid.pixels(*fine.grid.centres(fine.pixels))
        pixels, owner = relabel(containing)
        z = np.zeros((len(pixels), 2))
        evaluate = {}
        for block in Block:
            areas = self._observed_areas[:, block.column]
            filled = np.maximum(np.bincount(owner, areas), NEARLY_FULL * grid.areas(pixels))
            shares = ratio(areas, filled[owner])
            mean = scipy.sparse.csr_matrix((shares, (owner, np.arange(len(owner)))), (len(pixels), len(owner)))
            z[:, block.column] = mean @ fine.z[:, block.column]
            evaluate[block] = mean @ self.splines
        ones = np.ones(len(pixels))
        return _CoarsePixels(Coverage(grid, pixels, isotropic_weights(ones, ones), z), evaluate)

    @property
    def spectra_coverage(self) -> Coverage:
        return self._coarse.coverage

    @property
    def to_spectra(self) -> LinearMap:
        def apply(block: Block, coordinates: Array) -> Array:
            return _times(self._coarse.evaluate[block], self._amounts(block, coordinates))

        def transpose(block: Block, maps: Array) -> Array:
            return self._coordinates(block, _times(self._coarse.evaluate[block].T, maps))

        return _block_map(apply, transpose)
