"""The pixel covariance of the true sky in closed form (the paper's section 5.1), for small sets of pixels."""

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..sky.spectra import Spectra

MAX_POINTS = 6000


def _correlation(weights: Array, m: int, n: int, cosine: Array) -> Array:
    """Sum over l of (2 l + 1) / 4 pi times weights[l] times Wigner's d^l_mn, for the four pairs (m, n) in use."""
    first = max(abs(m), abs(n))
    current = {
        (0, 0): np.ones_like(cosine), (2, 0): np.sqrt(3 / 8) * (1 - cosine**2),
        (2, 2): (1 + cosine) ** 2 / 4, (2, -2): (1 - cosine) ** 2 / 4,
    }[m, n]  # fmt: skip
    previous, total = np.zeros_like(cosine), np.zeros_like(cosine)
    for ell in range(first, len(weights) if weights.any() else 0):
        total += (2 * ell + 1) / (4 * np.pi) * weights[ell] * current
        below, above = (np.sqrt((j * j - m * m) * (j * j - n * n)) / max(j, 1) for j in (ell, ell + 1))
        middle = (2 * ell + 1) * (cosine - m * n / max(ell * (ell + 1), 1))
        previous, current = current, (middle * current - below * previous) / above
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
    bearing = (south + 1j * east) @ points.T
    # Coincident and opposite points lie on any great circle: take the first point's meridian.
    parallel = np.abs(bearing) < 1e-12
    here = np.exp(2j * np.angle(np.where(parallel, 1, bearing)))
    there = np.exp(2j * np.angle(np.where(parallel, south @ (south + 1j * east).T, bearing.T)))
    plus = _correlation(spectra.ee + spectra.bb, 2, 2, cosine) * here * there.conj()
    minus = _correlation(spectra.ee - spectra.bb, 2, -2, cosine) * here * there
    cross = -_correlation(spectra.te, 2, 0, cosine) * there
    blocks = [
        [_correlation(spectra.tt, 0, 0, cosine), cross.real, cross.imag],
        [cross.real.T, (plus + minus).real / 2, (minus - plus).imag / 2],
        [cross.imag.T, (plus + minus).imag / 2, (plus - minus).real / 2],
    ]
    return np.array(blocks).transpose(0, 2, 1, 3)
