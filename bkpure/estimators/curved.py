"""Spherical harmonic amplitudes of T, E and B on a HEALPix or a CAR grid."""

from functools import cached_property
from typing import NamedTuple

import healpy as hp
import numpy as np

from ..arrays import Array, ratio
from ..grids.grid import HealpixGrid, RaDecGrid
from ..observation.coverage import Coverage
from ..sky.harmonics import alm_lmax, degrees
from ..sky.spectra import to_dl

MASK_LMAX = 1535


class Term(NamedTuple):
    """Part of a field: a `factor` for each mode, times one `component` of the a_lm of weighted Stokes maps.

    The `weights` (n_out, n_stokes, n_pixel or 1) mix the Stokes parameters before the transform of this `spin`.
    """

    factor: Array
    spin: int
    component: int
    weights: Array


class CurvedTransform:
    """The same operations as FlatTransform, with the real and imaginary parts of pseudo-a_lm as the modes."""

    def __init__(self, coverage: Coverage, bins: Array) -> None:
        assert not isinstance(coverage.grid, RaDecGrid)
        self.coverage = coverage
        self.patch = coverage.grid.patch(coverage.pixels)
        self._areas = coverage.grid.areas(coverage.pixels)
        self.lmax = max(2, int(np.ceil(bins[-1])) - 1)

        # Viewed as real numbers, each a_lm fills two slots. That of the imaginary part is empty at m = 0.
        ell, m = np.repeat(hp.Alm.getlm(self.lmax), 2, axis=1)
        is_real_part = np.arange(len(m)) % 2 == 0
        slots = np.flatnonzero((ell >= bins[0]) & (ell < bins[-1]) & ((m > 0) | is_real_part))
        self._slots = slots[np.argsort(ell[slots], kind="stable")]
        self.places = np.column_stack([ell[self._slots], m[self._slots]])
        self.ell = ell[self._slots].astype(float)
        self.bands = np.searchsorted(bins, self.ell, "right") - 1

        # A mode with m > 0 stands for -m as well.
        self._multiplicity = np.where(m[self._slots], 2.0, 1.0)
        modes_in_band = np.bincount(self.bands)[self.bands]
        scale = np.sqrt(self._multiplicity * to_dl(self.ell) * 4 * np.pi / modes_in_band)
        self._t_scale, self._qu_scale = (scale * ratio(1, np.sqrt(self._areas @ z**2)) for z in coverage.z.T)

    def _mask_alm(self) -> Array:
        grid = self.coverage.grid
        z = self.coverage.z[:, 1]
        if not isinstance(grid, HealpixGrid):
            lmax = int(np.clip(np.pi / grid.resolution - 1, 2, MASK_LMAX))
            return self.patch.adjoint((self._areas * z)[None], 0, lmax)[0]
        mask = np.zeros(grid.size)
        mask[self.coverage.pixels] = z
        return hp.map2alm(mask, lmax=max(2, min(3 * grid.nside - 1, MASK_LMAX)), iter=3)

    @cached_property
    def _smith_terms(self) -> list[Term]:
        """Smith's estimator: second derivatives of Z times a harmonic give terms of spin 2, 1 and 0."""
        alm = self._mask_alm()
        mask_ell = degrees(alm_lmax(alm))
        laplace = mask_ell * (mask_ell + 1.0)
        # The maps are apodized already, so the derivatives of Z are taken relative to Z.
        unapodize = ratio(1, self.coverage.z[:, 1])
        gradient_alm = alm * np.sqrt(laplace)
        south, east = self.patch.synthesis(np.array([gradient_alm, 0 * alm]), 1) * unapodize
        curvature_alm = -alm * np.sqrt(np.abs(laplace * (laplace - 2)))
        plus, cross = self.patch.synthesis(np.array([curvature_alm, 0 * alm]), 2) * unapodize

        to_spin_1 = np.sqrt(self.ell * (self.ell + 1))
        to_spin_2 = np.sqrt((self.ell - 1) * (self.ell + 2))
        return [
            Term(self._qu_scale, 2, 1, np.eye(2)[:, :, None]),
            Term(-2 * self._qu_scale / to_spin_2, 1, 1, np.array([[south, east], [-east, south]])),
            Term(-self._qu_scale / (to_spin_1 * to_spin_2), 0, 0, np.array([[-cross, plus]])),
        ]

    def _terms(self, field: str) -> list[Term]:
        if field == "smith":
            return self._smith_terms
        if field == "T":
            return [Term(self._t_scale, 0, 0, np.ones((1, 1, 1)))]
        return [Term(self._qu_scale, 2, "EB".index(field), np.eye(2)[:, :, None])]

    def apply(self, field: str, maps: Array) -> Array:
        out = np.zeros((len(self._slots), maps.shape[2]))
        for term in self._terms(field):
            for k in range(maps.shape[2]):
                weighted = (term.weights * maps[:, :, k].T).sum(axis=1) * self._areas
                alm = self.patch.adjoint(weighted, term.spin, self.lmax)
                out[:, k] += term.factor * alm[term.component].view(float)[self._slots]
        return out

    def transpose(self, field: str, amplitudes: Array) -> Array:
        terms = self._terms(field)
        out = np.zeros((len(self.patch), terms[0].weights.shape[1], amplitudes.shape[1]))
        for term in terms:
            alm = np.zeros((len(term.weights), len(degrees(self.lmax))), complex)
            for k in range(amplitudes.shape[1]):
                alm[term.component].view(float)[self._slots] = term.factor / self._multiplicity * amplitudes[:, k]
                out[:, :, k] += (term.weights * self.patch.synthesis(alm, term.spin)[:, None]).sum(axis=0).T
        return out * self._areas[:, None, None]
