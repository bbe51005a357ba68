"""The smoothing of a map that holds each pixel's mean, as every instrument's map does.

healpy downloads its tables of this, which a compute node often cannot do, so it is computed here.
"""

import ducc0
import numpy as np
import scipy.special

from ..arrays import Array

_POINTS_A_SIDE = 8
_SHAPES_NSIDE = 64
"""At any Nside the pixels have the same mixture of shapes, so those of this one serve for all."""


def _wavenumbers(lmax: int) -> Array:
    """Those of the plane waves which the harmonics of spin 2 resemble within a pixel."""
    ell = np.arange(lmax + 1.0)
    return np.sqrt(np.maximum(ell * (ell + 1) - 4, 0))


def healpix_window(nside: int, lmax: int) -> Array:
    """W_l (lmax + 1,) for Q and U.

    Its square is the mean, over all pairs of points within a pixel, of a harmonic's correlation between the two.
    """
    count = _POINTS_A_SIDE**2
    parents = np.linspace(0, 12 * _SHAPES_NSIDE**2 - 1, 211).astype(np.int64)
    fine = ducc0.healpix.Healpix_Base(_SHAPES_NSIDE * _POINTS_A_SIDE, "NEST")
    points = fine.pix2vec(parents[:, None] * count + np.arange(count))
    distances = np.linalg.norm(points[:, :, None] - points[:, None], axis=-1) * _SHAPES_NSIDE / nside
    # A lattice of points has this much less variance than the area that it stands for.
    distances /= np.sqrt(1 - 1 / count)
    shares, edges = np.histogram(distances, 200)
    centres = np.histogram(distances, edges, weights=distances)[0] / np.maximum(shares, 1)
    return np.sqrt(scipy.special.j0(np.outer(_wavenumbers(lmax), centres)) @ shares / shares.sum())


def rectangle_window(sides: tuple[float, float], lmax: int) -> Array:
    """W_l (lmax + 1,) for pixels with these sides in radians of arc, averaged over the directions of a wave."""
    angles = (np.arange(16) + 0.5) * np.pi / 32
    cycles = _wavenumbers(lmax)[:, None] / (2 * np.pi)
    response = np.sinc(cycles * sides[0] * np.cos(angles)) * np.sinc(cycles * sides[1] * np.sin(angles))
    return np.sqrt(np.mean(response**2, axis=1))
