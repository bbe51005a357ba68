"""R for a sky on coarser HEALPix pixels: R times the interpolation from those to its own.

The smooth basis sees only multipoles that the coarse pixels can carry. Sampling them bilinearly would leak E into B,
and a wide stencil for every sample would be slow. So R is built on fine pixels, and then its columns are combined.
"""

import itertools
from dataclasses import replace
from typing import Any

import healpy as hp
import numpy as np
import scipy.sparse
import scipy.special

from ..arrays import Array, batches, relabel
from ..observation.tiling import Tiling
from ..parallel.comm import together
from ..sky.harmonics import SkyPatch
from ..sky.pixels import ring_table
from .matrix import ObservationMatrix
from .tiles import Tiles

TAPS = 6
"""Of the polynomial along each ring, and of that across the rings."""
SAMPLED_PIXELS = 2000
CHORD_BINS = 4096
ROWS_AT_ONCE = 32


def _lagrange(x: Array, nodes: Array) -> Array:
    """The weights (..., TAPS) of the polynomial through `nodes` (..., TAPS) at `x` (...)."""
    weights = np.ones(np.broadcast_shapes(nodes.shape, (*x.shape, 1)))
    for i, j in itertools.permutations(range(TAPS), 2):
        weights[..., i] *= (x - nodes[..., j]) / (nodes[..., i] - nodes[..., j])
    return weights


def stencil(nside: int, theta: Array, phi: Array) -> tuple[Array, Array]:
    """The RING pixels and weights, each (n, TAPS^2), that interpolate a map at n directions."""
    colatitudes, starts, shifts = ring_table(nside)
    first_ring = np.clip(np.searchsorted(colatitudes, theta) - TAPS // 2, 0, len(colatitudes) - TAPS)
    rings = first_ring[:, None] + np.arange(TAPS)
    across = _lagrange(theta, colatitudes[rings])

    # On each ring, places count pixels eastwards from its first.
    lengths = np.diff(starts)[rings]
    place = phi[:, None] * lengths / (2 * np.pi) - shifts[rings]
    neighbours = np.floor(place)[..., None] + 1 - TAPS // 2 + np.arange(TAPS)
    along = _lagrange(place, neighbours)

    pixels = starts[rings][..., None] + neighbours.astype(np.int64) % lengths[..., None]
    weights = across[..., None] * along
    return pixels.reshape(len(theta), -1), weights.reshape(len(theta), -1)


def coarse_tiling(tiling: Tiling, nside: int) -> Tiling:
    """The shape of the matrix that `on_coarse_sky` makes."""
    pixels, _ = stencil(nside, *hp.pix2ang(tiling.sky.nside, tiling.sky.pixels))
    sky, places = relabel(pixels.ravel())
    places = places.reshape(pixels.shape)

    def reached(fine_columns: Array) -> Array:
        distinct, _ = relabel(places[fine_columns].ravel())
        return distinct.astype(np.int32)

    columns = {block: list(map(reached, lists)) for block, lists in tiling.columns.items()}
    return replace(tiling, sky=SkyPatch(nside, sky), columns=columns)


def coarse_response(patch: SkyPatch, nside: int, lmax: int) -> Array:
    """(lmax + 1,): the mean factor by which the interpolation to this patch scales each multipole.

    A weight at a distance d contributes J_0(l d), once it is averaged over directions.
    """
    # An odd stride meets every position that a fine pixel can have in a coarse one.
    stride = (1 + len(patch) // SAMPLED_PIXELS) | 1
    theta, phi = hp.pix2ang(patch.nside, patch.pixels[::stride])
    pixels, weights = stencil(nside, theta, phi)
    chords = np.stack(hp.pix2vec(nside, pixels), axis=-1) - hp.ang2vec(theta, phi)[:, None]
    sums, edges = np.histogram(np.linalg.norm(chords, axis=-1), CHORD_BINS, weights=weights / len(theta))
    distances = (edges[1:] + edges[:-1]) / 2
    # Past the coarse pixels' Nyquist multipole the response is aliasing, which no factor corrects.
    ell = np.minimum(np.arange(lmax + 1), 2 * nside) + 0.5
    return scipy.special.j0(np.outer(ell, distances)) @ sums


def _times_interpolation(values: Array, interpolation: Any, shape: Array) -> Array:
    """A tile times a sparse matrix (n_fine, n_coarse) on each component, a few rows at a time to stay in cache."""
    out = np.empty(shape)
    if not values.size:
        return out
    transposed = interpolation.T.tocsr()
    for rows in batches(len(values), ROWS_AT_ONCE):
        by_fine_pixel = values[rows].T.reshape(transposed.shape[1], -1)
        out[rows] = (transposed @ by_fine_pixel).reshape(out.shape[1], -1).T
    return out


def on_coarse_sky(matrix: ObservationMatrix, nside: int) -> ObservationMatrix:
    """Collective: from a matrix that is used up. Each tile stays on its rank, so save it before any product."""
    fine = matrix.tiling
    coarse = coarse_tiling(fine, nside)
    pixels, weights = stencil(nside, *hp.pix2ang(fine.sky.nside, fine.sky.pixels))
    parts = weights.ravel(), np.searchsorted(coarse.sky.pixels, pixels.ravel()), TAPS**2 * np.arange(len(pixels) + 1)
    interpolation = scipy.sparse.csr_matrix(parts, (len(fine.sky), len(coarse.sky)))
    tiles: Tiles = {block: {} for block in matrix.tiles}
    with together(matrix.comm):
        for block, fine_tiles in matrix.tiles.items():
            shapes = coarse.shapes(block)
            for tile in list(fine_tiles):
                own = interpolation[fine.columns[block][tile]][:, coarse.columns[block][tile]]
                tiles[block][tile] = _times_interpolation(fine_tiles.pop(tile), own, shapes[tile])
    return ObservationMatrix(matrix.coverage, coarse, tiles, matrix.comm)
