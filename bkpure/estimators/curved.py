"""Spherical harmonic amplitudes of T, E and B on a HEALPix or a CAR grid."""

from functools import cached_property

import healpy as hp
import numpy as np

from ..arrays import Array, ratio
from ..grids.grid import HealpixGrid, RaDecGrid
from ..observation.coverage import Coverage
from ..sky.harmonics import alm_lmax, degrees
from ..sky.spectra import to_dl

MASK_LMAX = 1535


class CurvedTransform:
    """The same operations as FlatTransform, with the real and imaginary parts of pseudo-a_lm as the modes."""

    def __init__(self, coverage: Coverage, bins: Array) -> None:
        assert not isinstance(coverage.grid, RaDecGrid)
        self.coverage, self.patch = coverage, coverage.grid.patch(coverage.pixels)
        self._areas = coverage.grid.areas(coverage.pixels)
        self.lmax = max(2, int(np.ceil(bins[-1])) - 1)
        ell, m = np.repeat(hp.Alm.getlm(self.lmax), 2, axis=1)
        slots = np.flatnonzero((ell >= bins[0]) & (ell < bins[-1]) & ((m > 0) | (np.arange(len(m)) % 2 == 0)))
        self._slots = slots[np.argsort(ell[slots], kind="stable")]
        ell, self._twice = ell[self._slots].astype(float), np.where(m[self._slots], 2.0, 1.0)
        self.bands = np.searchsorted(bins, ell, "right") - 1
        scale = np.sqrt(self._twice * to_dl(ell) * 4 * np.pi / np.bincount(self.bands)[self.bands])
        self._t, self._p = (scale * ratio(1, np.sqrt(self._areas @ z**2)) for z in coverage.z.T)
        self.ell = ell

    def _mask_alm(self) -> Array:
        grid, z = self.coverage.grid, self.coverage.z[:, 1]
        if not isinstance(grid, HealpixGrid):
            return self.patch.adjoint(
                (self._areas * z)[None], 0, int(np.clip(np.pi / grid.resolution - 1, 2, MASK_LMAX))
            )[0]
        mask = np.zeros(grid.size)
        mask[self.coverage.pixels] = z
        return hp.map2alm(mask, lmax=max(2, min(3 * grid.nside - 1, MASK_LMAX)), iter=3)

    @cached_property
    def _pure_terms(self) -> list[tuple[Array, int, int, Array]]:
        """Smith's estimator: second derivatives of W times a harmonic give terms of spin 2, 1 and 0."""
        z, alm = self.coverage.z[:, 1], self._mask_alm()
        laplace = degrees(alm_lmax(alm)) * (degrees(alm_lmax(alm)) + 1.0)
        a, b = self.patch.synthesis(np.array([alm * np.sqrt(laplace), 0 * alm]), 1) * ratio(1, z)
        second = -alm * np.sqrt(np.abs(laplace * (laplace - 2)))
        plus, cross = self.patch.synthesis(np.array([second, 0 * alm]), 2) * ratio(1, z)
        one, two = np.sqrt(self.ell * (self.ell + 1)), np.sqrt((self.ell - 1) * (self.ell + 2))
        return [
            (self._p, 2, 1, np.eye(2)[:, :, None]),
            (-2 * self._p / two, 1, 1, np.array([[a, b], [-b, a]])),
            (-self._p / (one * two), 0, 0, np.array([[-cross, plus]])),
        ]

    def _terms(self, field: str) -> list[tuple[Array, int, int, Array]]:
        """Each is a factor per mode, a spin, the component of its a_lm to take, and weights on the Stokes maps."""
        if field == "smith":
            return self._pure_terms
        if field == "T":
            return [(self._t, 0, 0, np.ones((1, 1, 1)))]
        return [(self._p, 2, "EB".index(field), np.eye(2)[:, :, None])]

    def amplitudes(self, field: str, maps: Array) -> Array:
        out = np.zeros((len(self._slots), maps.shape[2]))
        for factor, spin, component, weights in self._terms(field):
            for k in range(maps.shape[2]):
                alm = self.patch.adjoint((weights * maps[:, :, k].T).sum(axis=1) * self._areas, spin, self.lmax)
                out[:, k] += factor * alm[component].view(float)[self._slots]
        return out

    def pull_back(self, field: str, amplitudes: Array) -> Array:
        out = np.zeros((len(self.patch), 1 if field == "T" else 2, amplitudes.shape[1]))
        for factor, spin, component, weights in self._terms(field):
            alm = np.zeros((len(weights), len(degrees(self.lmax))), complex)
            for k in range(amplitudes.shape[1]):
                alm[component].view(float)[self._slots] = factor / self._twice * amplitudes[:, k]
                out[:, :, k] += (weights * self.patch.synthesis(alm, spin)[:, None]).sum(axis=0).T
        return out * self._areas[:, None, None]
