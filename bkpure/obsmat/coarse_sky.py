"""R for a sky on coarser HEALPix pixels: R times the interpolation from those to its own.

The smooth basis sees only multipoles that the coarse pixels can carry. Sampling them bilinearly would leak E into B,
and a wide stencil for every sample would be slow. So R is built on fine pixels, and then its columns are combined.
"""

import healpy as hp
import numpy as np
import scipy.sparse
import scipy.special

from ..arrays import Array, batches, relabel
from ..observation.coverage import Block
from ..observation.tiling import Tiling
from ..parallel.comm import together
from ..sky.harmonics import SkyPatch
from ..sky.pixels import ring_table
from .matrix import ObservationMatrix

TAPS = 6
"""Of the polynomial along each ring, and of that across the rings."""


def _lagrange(x: Array, nodes: Array) -> Array:
    """The weights (..., TAPS) of the polynomial through `nodes` (..., TAPS) at `x` (...)."""
    weights = np.ones(np.broadcast_shapes(nodes.shape, (*x.shape, 1)))
    for i in range(TAPS):
        for j in set(range(TAPS)) - {i}:
            weights[..., i] *= (x - nodes[..., j]) / (nodes[..., i] - nodes[..., j])
    return weights


def stencil(nside: int, theta: Array, phi: Array) -> tuple[Array, Array]:
    """The RING pixels and weights, each (n, TAPS^2), that interpolate a map at n directions."""
    colatitudes, starts, shifts = ring_table(nside)
    first = np.clip(np.searchsorted(colatitudes, theta) - TAPS // 2, 0, len(colatitudes) - TAPS)
    rings = first[:, None] + np.arange(TAPS)
    lengths = np.diff(starts)[rings]
    along = phi[:, None] * lengths / (2 * np.pi) - shifts[rings]
    places = np.floor(along)[..., None] + 1 - TAPS // 2 + np.arange(TAPS)
    weights = _lagrange(theta, colatitudes[rings])[..., None] * _lagrange(along, places)
    pixels = starts[rings][..., None] + places.astype(np.int64) % lengths[..., None]
    return pixels.reshape(len(theta), -1), weights.reshape(len(theta), -1)


def coarse_tiling(tiling: Tiling, nside: int) -> Tiling:
    """The shape of the matrix that `on_coarse_sky` makes."""
    pixels = stencil(nside, *hp.pix2ang(tiling.sky.nside, tiling.sky.pixels))[0]
    sky, places = relabel(pixels.ravel())
    places = places.reshape(pixels.shape)
    columns = {c: [relabel(places[own].ravel())[0].astype(np.int32) for own in tiling.columns[c]] for c in Block}
    return Tiling(tiling.bounds, SkyPatch(nside, sky), columns, tiling.has_t)


def coarse_response(patch: SkyPatch, nside: int, lmax: int) -> Array:
    """(lmax + 1,): the mean factor by which the interpolation to this patch scales each multipole."""
    theta, phi = hp.pix2ang(patch.nside, patch.pixels[:: 1 + len(patch) // 2000 | 1])
    pixels, weights = stencil(nside, theta, phi)
    chords = np.stack(hp.pix2vec(nside, pixels), axis=-1) - hp.ang2vec(theta, phi)[:, None]
    sums, edges = np.histogram(np.linalg.norm(chords, axis=-1), 4096, weights=weights / len(theta))
    # Past the coarse pixels' Nyquist multipole the response is aliasing, which no factor corrects.
    ell = np.minimum(np.arange(lmax + 1), 2 * nside) + 0.5
    return scipy.special.j0(np.outer(ell, (edges[1:] + edges[:-1]) / 2)) @ sums


def on_coarse_sky(matrix: ObservationMatrix, nside: int) -> ObservationMatrix:
    """Collective: from a matrix that is used up. Each tile stays on its rank, so save it before any product."""
    fine, tiling = matrix.tiling, coarse_tiling(matrix.tiling, nside)
    pixels, weights = stencil(nside, *hp.pix2ang(fine.sky.nside, fine.sky.pixels))
    parts = weights.ravel(), np.searchsorted(tiling.sky.pixels, pixels.ravel()), TAPS**2 * np.arange(len(pixels) + 1)
    interpolation = scipy.sparse.csr_matrix(parts, (len(pixels), len(tiling.sky)))
    tiles: dict[int, dict[int, Array]] = {c: {} for c in Block}
    with together(matrix.comm):
        for c, own in matrix.tiles.items():
            for tile in list(own):
                values = own.pop(tile)
                combine = interpolation[fine.columns[c][tile]][:, tiling.columns[c][tile]].T.tocsr()
                tiles[c][tile] = out = np.empty(tiling.shapes(c)[tile])
                for rows in batches(len(values) if values.size else 0, 32):
                    columns = values[rows].T.reshape(combine.shape[1], -1)
                    out[rows] = (combine @ columns).reshape(out.shape[1], -1).T
    return ObservationMatrix(matrix.coverage, tiling, tiles, matrix.comm)
