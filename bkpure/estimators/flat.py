"""Fourier amplitudes of T, E and B on an RA/Dec grid taken as flat."""

import itertools
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..arrays import Array, ratio
from ..grids.grid import RaDecGrid
from ..observation.coverage import Coverage
from ..sky.spectra import to_dl

STENCILS = (np.ones(1), np.array([-1, 9, -45, 0, 45, -9, 1]) / 60, np.array([2, -27, 270, -490, 270, -27, 2]) / 180)
"""Central differences of sixth order, for no derivative, the first and the second."""


class HalfPlane(NamedTuple):
    """One of each pair of modes +-k: its row and column in rfft2's output, and its wavenumbers."""

    row: Array
    column: Array
    south: Array
    east: Array

    @property
    def ell(self) -> Array:
        return np.hypot(self.south, self.east)


class Term(NamedTuple):
    """Part of a field: a `factor` for each mode, times the FFT of the Stokes maps summed with these `weights`."""

    factor: Array
    weights: Array


def half_plane(grid: RaDecGrid, lmax: float = np.inf) -> HalfPlane:
    """The grid's modes, but for those at the Nyquist frequency and those with either wavenumber above `lmax`."""
    ny, nx = grid.shape
    dy, dx = grid.flat_steps
    rows = np.arange(ny)
    columns = np.arange(nx // 2 + 1)
    south = -2 * np.pi * np.where(2 * rows > ny, rows - ny, rows) / (ny * dy)
    east = 2 * np.pi * columns / (nx * dx)
    rows = rows[(np.abs(south) <= lmax) & (2 * rows != ny)]
    columns = columns[(east <= lmax) & (2 * columns != nx)]
    row, column = (part.ravel() for part in np.meshgrid(rows, columns, indexing="ij"))
    keep = (column > 0) | (south[row] < 0)
    return HalfPlane(row[keep], column[keep], south[row[keep]], east[column[keep]])


def _derivative(grid: RaDecGrid, pixels: Array, values: Array, down: int, across: int) -> Array:
    """Of a map that is zero beyond its sorted `pixels`, at those: `down` times in colatitude and `across` in RA."""
    nx = grid.shape[1]
    row, column = np.divmod(pixels, nx)
    out = np.zeros(len(pixels))
    for (i, along_column), (j, along_row) in itertools.product(enumerate(STENCILS[down]), enumerate(STENCILS[across])):
        beside = column + j - len(STENCILS[across]) // 2
        if np.ptp(grid.ra) == 360:
            beside %= nx
        neighbours = (row + i - len(STENCILS[down]) // 2) * nx + beside
        places = np.minimum(np.searchsorted(pixels, neighbours), len(pixels) - 1)
        covered = (pixels[places] == neighbours) & (beside >= 0) & (beside < nx)
        out += along_column * along_row * values[places] * covered
    return out / ((-grid.steps[0]) ** down * grid.steps[1] ** across)


class FlatTransform:
    """Real amplitudes (n_mode, k) of apodized maps, scaled so that their products sum over a band to its D_l.

    Each mode has its band in `bands`, its l in `ell`, and in `places` two integers that are close for close modes.
    """

    def __init__(self, coverage: Coverage, bins: Array) -> None:
        assert isinstance(coverage.grid, RaDecGrid)
        self.grid = coverage.grid
        self.coverage = coverage
        plane = half_plane(self.grid, bins[-1])
        keep = np.flatnonzero((plane.ell >= bins[0]) & (plane.ell < bins[-1]))
        keep = keep[np.argsort(plane.ell[keep], kind="stable")]
        self._modes = modes = HalfPlane(*(values[keep] for values in plane))
        band = np.searchsorted(bins, modes.ell, "right") - 1

        # Each complex mode gives two amplitudes, its real and imaginary parts.
        self.bands = np.repeat(band, 2)
        self.ell = np.repeat(modes.ell, 2)
        signed_row = np.where(modes.south > 0, modes.row - self.grid.shape[0], modes.row)
        self.places = np.repeat(np.column_stack([signed_row, modes.column]), 2, axis=0)

        scale = np.sqrt(to_dl(modes.ell) * np.prod(self.grid.flat_steps) / np.bincount(band)[band])
        self._t_scale, self._qu_scale = (scale * ratio(1, np.linalg.norm(z)) for z in coverage.z.T)

    @cached_property
    def _smith_terms(self) -> list[Term]:
        """Smith's estimator: the map's overlap with the B mode whose potential is W exp(-i k x).

        The derivatives that make that mode are the sphere's, so the projection leaks nothing either.
        """
        pixels = self.coverage.pixels
        z = self.coverage.z[:, 1]
        theta = self.grid.centres(pixels)[0]
        sin = np.sin(theta)
        cot = 1 / np.tan(theta)
        sin_middle = np.cos(np.radians(np.mean(self.grid.dec)))
        w = z * sin_middle / sin
        derivative = partial(_derivative, self.grid, pixels, w)
        w_theta = derivative(1, 0)
        w_phi = derivative(0, 1)
        # What d/dtheta and d/dphi bring down from the plane wave.
        p = -1j * self._modes.south
        q = -1j * self._modes.east * sin_middle
        # By the product rule: each power of p and q, with its share of the potential's + and x curvatures.
        plus_and_cross = [
            (
                np.ones(len(p)),
                derivative(2, 0) - cot * w_theta - derivative(0, 2) / sin**2,
                derivative(1, 1) - cot * w_phi,
            ),
            (p, 2 * w_theta - cot * w, w_phi),
            (q, -2 * w_phi / sin**2, w_theta - cot * w),
            (p * p, w, 0 * w),
            (q * q, -w / sin**2, 0 * w),
            (p * q, 0 * w, w),
        ]
        unapodize = ratio(sin / sin_middle, z)[:, None]
        scale = -self._qu_scale / self._modes.ell**2
        return [
            Term(scale * power, np.column_stack([-2 / sin * cross, plus]) * unapodize)
            for power, plus, cross in plus_and_cross
        ]

    def _terms(self, field: str) -> list[Term]:
        if field == "smith":
            return self._smith_terms
        if field == "T":
            return [Term(self._t_scale, np.ones((1, 1)))]
        # Of twice the angle of each mode's wave vector.
        modes = self._modes
        cos = self._qu_scale * (modes.south**2 - modes.east**2) / modes.ell**2
        sin = self._qu_scale * 2 * modes.south * modes.east / modes.ell**2
        q, u = np.eye(2)[:, None]
        if field == "E":
            return [Term(cos, q), Term(sin, u)]
        return [Term(-sin, q), Term(cos, u)]

    def apply(self, field: str, maps: Array) -> Array:
        """Of T (n_pixel, 1, k) for field "T"; of Q, U (n_pixel, 2, k) for "E", "B" and "smith"."""
        count = maps.shape[2]
        image = np.zeros((self.grid.size, count))
        total = np.zeros((len(self._modes.row), count), complex)
        for term in self._terms(field):
            image[self.coverage.pixels] = (term.weights[:, :, None] * maps).sum(axis=1)
            plane = scipy.fft.rfft2(image.reshape(*self.grid.shape, count), axes=(0, 1))
            total += term.factor[:, None] * plane[self._modes.row, self._modes.column]
        return np.stack([total.real, total.imag], axis=1).reshape(-1, count)

    def transpose(self, field: str, amplitudes: Array) -> Array:
        ny, nx = self.grid.shape
        count = amplitudes.shape[1]
        terms = self._terms(field)
        # The inverse real FFT counts every column but the first twice.
        values = (amplitudes[::2] + 1j * amplitudes[1::2]) * np.where(self._modes.column, 0.5, 1)[:, None]
        plane = np.zeros((ny, nx // 2 + 1, count), complex)
        out = np.zeros((len(self.coverage.pixels), terms[0].weights.shape[1], count))
        for term in terms:
            plane[self._modes.row, self._modes.column] = term.factor.conj()[:, None] * values
            image = scipy.fft.irfft2(plane, (ny, nx), axes=(0, 1), norm="forward").reshape(-1, count)
            out += term.weights[:, :, None] * image[self.coverage.pixels, None]
        return out
