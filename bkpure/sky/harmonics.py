"""Spherical harmonic transforms on a set of pixels, using only the rings that hold them."""

from functools import lru_cache
from typing import Any

import ducc0
import healpy as hp
import numpy as np

from ..arrays import Array, offsets

MAX_NSIDE = 4096


def highest_order(lmax: int, theta: Any) -> Array:
    """The order m past which harmonics up to lmax are below rounding at colatitude theta."""
    # Past its turning point a Legendre function dies as Airy's does, over a width that goes as the cube root.
    turning = lmax * np.sin(theta)
    return np.minimum(lmax, (turning + 12 * np.cbrt(turning / 2) + 10).astype(int))


@lru_cache(maxsize=8)
def degrees(lmax: int) -> Array:
    """The l of each entry of an a_lm array in healpy's order."""
    return hp.Alm.getlm(lmax)[0]


def alm_lmax(alm: Array) -> int:
    return int(hp.Alm.getlmax(alm.shape[-1]))


def resized(alm: Array, lmax: int) -> Array:
    """a_lm (..., n_lm), cut or extended with zeros to another lmax."""
    old = alm_lmax(alm)
    out = np.zeros((*alm.shape[:-1], hp.Alm.getsize(lmax)), complex)
    source = np.flatnonzero(degrees(old) <= lmax)
    out[..., degrees(lmax) <= old] = alm[..., source]
    return out


class RingPatch:
    """Pixels on rings of colatitude `theta`, each with `nphi` even places from the longitude `phi0`.

    Each pixel has its `ring` and its `position` there. Maps are (n_component, n_pixel); a spin has two components.
    """

    def __init__(self, theta: Array, phi0: Array, nphi: Array, ring: Array, position: Array) -> None:
        self.theta = theta
        self.phi0 = phi0
        self.nphi = nphi
        self.ring = ring
        self.position = position
        self._bounds = offsets(nphi)
        self._slots = self._bounds[ring] + position

    def __len__(self) -> int:
        return len(self.ring)

    def _geometry(self, lmax: int, spin: int) -> dict[str, Any]:
        return {
            "theta": self.theta,
            "phi0": self.phi0,
            "nphi": self.nphi.astype(np.uint64),
            "ringstart": self._bounds[:-1].astype(np.uint64),
            "lmax": lmax,
            "mmax": int(highest_order(lmax, self.theta).max()),
            "spin": spin,
        }

    def synthesis(self, alm: Array, spin: int) -> Array:
        """The field of a_lm (n_component, n_lm) at the pixel centres; for spin 2, Q and U from E and B."""
        return ducc0.sht.synthesis(alm=alm, **self._geometry(alm_lmax(alm), spin))[:, self._slots]

    def adjoint(self, maps: Array, spin: int, lmax: int) -> Array:
        """Sum over pixels of map times conjugate harmonic: a_lm (n_component, n_lm), without the pixel area."""
        rings = np.zeros((len(maps), self._bounds[-1]))
        rings[:, self._slots] = maps
        alm = np.zeros((len(maps), hp.Alm.getsize(lmax)), complex)
        return ducc0.sht.adjoint_synthesis(map=rings, alm=alm, **self._geometry(lmax, spin))


class PointPatch:
    """The same transforms at any directions, by non-uniform FFTs."""

    def __init__(self, theta: Array, phi: Array) -> None:
        self._where = {"loc": np.column_stack([np.clip(theta, 0, np.pi), phi]), "epsilon": 1e-11}

    def __len__(self) -> int:
        return len(self._where["loc"])  # type: ignore[arg-type]

    def synthesis(self, alm: Array, spin: int) -> Array:
        return ducc0.sht.synthesis_general(alm=alm, spin=spin, lmax=alm_lmax(alm), **self._where)

    def adjoint(self, maps: Array, spin: int, lmax: int) -> Array:
        return ducc0.sht.adjoint_synthesis_general(map=np.ascontiguousarray(maps), spin=spin, lmax=lmax, **self._where)


class SkyPatch(RingPatch):
    """Sorted RING pixels of one Nside."""

    def __init__(self, nside: int, pixels: Array) -> None:
        self.nside = nside
        self.pixels = np.asarray(pixels, np.int64)
        info = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
        starts = info["ringstart"].astype(np.int64)
        rings, ring = np.unique(np.searchsorted(starts, self.pixels, "right") - 1, return_inverse=True)
        position = self.pixels - starts[rings][ring]
        super().__init__(info["theta"][rings], info["phi0"][rings], info["nphi"][rings].astype(int), ring, position)

    def tqu(self, alm: Array) -> Array:
        """T, Q, U (3, n_pixel) from the a_lm of T, E and B."""
        t = np.zeros((1, len(self)))
        if alm[0].any():
            t = self.synthesis(alm[:1], 0)
        return np.concatenate([t, self.synthesis(alm[1:], 2)])
