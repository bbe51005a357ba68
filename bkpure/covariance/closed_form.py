"""The pixel covariance of the true sky in closed form (the paper's section 5.1), for small sets of pixels."""

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..sky.spectra import Spectra

MAX_POINTS = 6000


def _first_wigner(m: int, n: int, cosine: Array) -> Array:
    """Wigner's d^l_mn at its lowest l, for the four pairs (m, n) in use."""
    if (m, n) == (0, 0):
        return np.ones_like(cosine)
    if (m, n) == (2, 0):
        return np.sqrt(3 / 8) * (1 - cosine**2)
    return (1 + np.sign(n) * cosine) ** 2 / 4


def _correlation(power: Array, m: int, n: int, cosine: Array) -> Array:
    """Sum over l of (2 l + 1) / 4 pi times power[l] times d^l_mn, which a recursion in l gives."""
    total = np.zeros_like(cosine)
    if not power.any():
        return total

    def coupling(ell: int) -> float:
        return float(np.sqrt((ell**2 - m**2) * (ell**2 - n**2)) / max(ell, 1))

    previous = np.zeros_like(cosine)
    current = _first_wigner(m, n, cosine)
    for ell in range(max(abs(m), abs(n)), len(power)):
        total += (2 * ell + 1) / (4 * np.pi) * power[ell] * current
        middle = (2 * ell + 1) * (cosine - m * n / max(ell * (ell + 1), 1))
        following = (middle * current - coupling(ell) * previous) / coupling(ell + 1)
        previous = current
        current = following
    return total


def pixel_covariance(spectra: Spectra, theta: Array, phi: Array) -> Array:
    """The covariance of the sky itself between directions, in closed form (paper, section 5.1). Not collective.

    Each pair of points is taken in the frame of the great circle through them, then turned to the meridians.

    Parameters
    ----------
    spectra
        In uK^2.
    theta, phi : ndarray, shape (n,)
        Colatitude and longitude in radians.

    Returns
    -------
    ndarray, shape (3, n, 3, n)
        Of COSMO T, Q and U, in uK^2.
    """
    if len(theta) > MAX_POINTS:
        raise InputError(f"pixel_covariance: {len(theta)} points exceed the limit of {MAX_POINTS}")
    south = np.stack([np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)], axis=1)
    east = np.stack([-np.sin(phi), np.cos(phi), np.zeros_like(phi)], axis=1)
    points = np.cross(south, east)
    cosine = np.clip(points @ points.T, -1, 1)
    # The angle of bearing[i, j] is that from the meridian at i to the great circle towards j.
    bearing = (south + 1j * east) @ points.T
    # Coincident and opposite points lie on any great circle: take the first point's meridian.
    parallel = np.abs(bearing) < 1e-12
    here = np.exp(2j * np.angle(np.where(parallel, 1, bearing)))
    there = np.exp(2j * np.angle(np.where(parallel, south @ (south + 1j * east).T, bearing.T)))
    # With P = Q + iU, these are the correlations of P with P*, of P with P, and of T with P.
    plus = _correlation(spectra.ee + spectra.bb, 2, 2, cosine) * here * there.conj()
    minus = _correlation(spectra.ee - spectra.bb, 2, -2, cosine) * here * there
    cross = -_correlation(spectra.te, 2, 0, cosine) * there
    blocks = [
        [_correlation(spectra.tt, 0, 0, cosine), cross.real, cross.imag],
        [cross.real.T, (plus + minus).real / 2, (minus - plus).imag / 2],
        [cross.imag.T, (plus + minus).imag / 2, (plus - minus).real / 2],
    ]
    return np.array(blocks).transpose(0, 2, 1, 3)
