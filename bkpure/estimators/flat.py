"""Fourier amplitudes of T, E and B on an RA/Dec grid taken as flat."""

import itertools
from functools import partial

import numpy as np
import scipy.fft

from ..arrays import Array, ratio
from ..grids.grid import RaDecGrid
from ..observation.coverage import Coverage
from ..sky.spectra import to_dl

_FIRST = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60
_SECOND = np.array([2, -27, 270, -490, 270, -27, 2]) / 180


def half_plane(grid: RaDecGrid, lmax: float = np.inf) -> tuple[Array, Array, Array, Array]:
    """Row and column in rfft2's output, and wavenumbers southward and eastward, of one of each pair of modes +-k.

    Modes with either wavenumber above `lmax` are left out.
    """
    (ny, nx), (dy, dx) = grid.shape, grid.flat_steps
    rows, columns = np.arange(ny), np.arange(nx // 2 + 1)
    south = -2 * np.pi * np.where(2 * rows > ny, rows - ny, rows) / (ny * dy)
    east = 2 * np.pi * columns / (nx * dx)
    rows = rows[(np.abs(south) <= lmax) & (2 * rows != ny)]
    columns = columns[(east <= lmax) & (2 * columns != nx)]
    row, column = (part.ravel() for part in np.meshgrid(rows, columns, indexing="ij"))
    keep = (column > 0) | (south[row] < 0)
    return row[keep], column[keep], south[row[keep]], east[column[keep]]


def _derivative(grid: RaDecGrid, pixels: Array, values: Array, down: int, across: int) -> Array:
    """Of a map that is zero beyond its sorted `pixels`, at those: `down` times in colatitude and `across` in RA."""
    row, column = np.divmod(pixels, grid.shape[1])
    stencils, out = (np.ones(1), _FIRST, _SECOND), np.zeros(len(pixels))
    for (i, a), (j, b) in itertools.product(enumerate(stencils[down]), enumerate(stencils[across])):
        beside = column + j - len(stencils[across]) // 2
        beside = beside % grid.shape[1] if np.ptp(grid.ra) == 360 else beside
        neighbours = (row + i - len(stencils[down]) // 2) * grid.shape[1] + beside
        places = np.minimum(np.searchsorted(pixels, neighbours), len(pixels) - 1)
        out += a * b * values[places] * ((pixels[places] == neighbours) & (beside >= 0) & (beside < grid.shape[1]))
    return out / ((-grid.steps[0]) ** down * grid.steps[1] ** across)


class FlatTransform:
    """Real amplitudes (n_mode, k) of apodized maps, scaled so that their products sum over a band to its D_l.

    Each mode has its band in `bands` and its l in `ell`. A field is a sum of terms: a factor per mode times the FFT of
    weighted Stokes maps.
    """

    def __init__(self, coverage: Coverage, bins: Array) -> None:
        assert isinstance(coverage.grid, RaDecGrid)
        self.grid, self.pixels = coverage.grid, coverage.pixels
        row, column, south, east = half_plane(self.grid, bins[-1])
        ell = np.hypot(south, east)
        keep = np.flatnonzero((ell >= bins[0]) & (ell < bins[-1]))
        keep = keep[np.argsort(ell[keep], kind="stable")]
        self._row, self._column, south, east, ell = row[keep], column[keep], south[keep], east[keep], ell[keep]
        band = np.searchsorted(bins, ell, "right") - 1
        self.bands, self.ell = np.repeat(band, 2), np.repeat(ell, 2)
        scale = np.sqrt(to_dl(ell) * np.prod(self.grid.flat_steps) / np.bincount(band)[band])
        t, p = (scale * ratio(1, np.linalg.norm(z)) for z in coverage.z.T)
        cos, sin = p * (south**2 - east**2) / ell**2, p * 2 * south * east / ell**2
        q, u = np.array([[1.0, 0]]), np.array([[0, 1.0]])
        self._terms = {
            "T": [(t, np.ones((1, 1)))],
            "E": [(cos, q), (sin, u)],
            "B": [(-sin, q), (cos, u)],
            "smith": [(-p / ell**2 * factor, weights) for factor, weights in self._pure_terms(coverage, south, east)],
        }

    def _pure_terms(self, coverage: Coverage, south: Array, east: Array) -> list[tuple[Array, Array]]:
        """Smith's estimator: the map's overlap with the B mode whose potential is W exp(-i k x).

        The derivatives that make that mode are the sphere's, so the projection leaks nothing either.
        """
        grid = self.grid
        theta = grid.centres(self.pixels)[0]
        s, cot, middle = np.sin(theta), 1 / np.tan(theta), np.cos(np.radians(np.mean(grid.dec)))
        w = coverage.z[:, 1] * middle / s
        derivative = partial(_derivative, grid, self.pixels, w)
        w_t, w_p, p, q = derivative(1, 0), derivative(0, 1), -1j * south, -1j * east * middle
        plus_and_cross = [
            (np.ones(len(p)), derivative(2, 0) - cot * w_t - derivative(0, 2) / s**2, derivative(1, 1) - cot * w_p),
            (p, 2 * w_t - cot * w, w_p),
            (q, -2 * w_p / s**2, w_t - cot * w),
            (p * p, w, 0 * w),
            (q * q, -w / s**2, 0 * w),
            (p * q, 0 * w, w),
        ]
        unapodize = ratio(s / middle, coverage.z[:, 1])[:, None]
        return [(f, np.column_stack([-2 / s * cross, plus]) * unapodize) for f, plus, cross in plus_and_cross]

    def amplitudes(self, field: str, maps: Array) -> Array:
        """Of T (n_pixel, 1, k) for field "T"; of Q, U (n_pixel, 2, k) for "E", "B" and "smith"."""
        count = maps.shape[2]
        image, total = np.zeros((self.grid.size, count)), np.zeros((len(self._row), count), complex)
        for factor, weights in self._terms[field]:
            image[self.pixels] = (weights[:, :, None] * maps).sum(axis=1)
            modes = scipy.fft.rfft2(image.reshape(*self.grid.shape, count), axes=(0, 1))
            total += factor[:, None] * modes[self._row, self._column]
        return np.stack([total.real, total.imag], axis=1).reshape(-1, count)

    def pull_back(self, field: str, amplitudes: Array) -> Array:
        """The transpose of `amplitudes`."""
        (ny, nx), count = self.grid.shape, amplitudes.shape[1]
        values = (amplitudes[::2] + 1j * amplitudes[1::2]) * np.where(self._column, 0.5, 1)[:, None]
        modes = np.zeros((ny, nx // 2 + 1, count), complex)
        out = np.zeros((len(self.pixels), 1 if field == "T" else 2, count))
        for factor, weights in self._terms[field]:
            modes[self._row, self._column] = factor.conj()[:, None] * values
            image = scipy.fft.irfft2(modes, (ny, nx), axes=(0, 1), norm="forward").reshape(-1, count)
            out += weights[:, :, None] * image[self.pixels, None]
        return out
