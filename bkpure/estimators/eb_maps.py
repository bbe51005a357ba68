"""Maps of the scalars E and B, by the normal estimator, for pictures."""

import numpy as np

from ..arrays import Array
from ..grids.grid import RaDecGrid
from ..observation.coverage import Coverage
from ..sky.harmonics import degrees
from .flat import half_plane


def eb_maps(coverage: Coverage, tqu: Array, lmin: float, lmax: float) -> Array:
    """E and B (2, n_pixel) in uK of a compact map (n_pixel, 3), keeping multipoles from lmin to lmax."""
    grid = coverage.grid
    if not isinstance(grid, RaDecGrid):
        patch = grid.patch(coverage.pixels)
        top = max(2, int(lmax))
        alm = patch.adjoint(tqu.T[1:] * grid.areas(coverage.pixels), 2, top) * (degrees(top) >= lmin)
        return np.concatenate([patch.synthesis(row[None], 0) for row in alm])
    image = np.zeros((2, grid.size))
    image[:, coverage.pixels] = tqu.T[1:]
    q, u = np.fft.rfft2(image.reshape(2, *grid.shape))
    row, column, south, east = half_plane(grid, lmax)
    ell = np.hypot(south, east)
    turn = ((south + 1j * east) / ell) ** 2 * (ell >= lmin) * (ell <= lmax) * np.where(column, 1, 2)
    q, u, modes = q[row, column], u[row, column], np.zeros((2, *q.shape), complex)
    modes[:, row, column] = q * turn.real + u * turn.imag, u * turn.real - q * turn.imag
    return np.fft.irfft2(modes, grid.shape).reshape(2, -1)[:, coverage.pixels]
