"""A polarized source on the continuous sky, from plain geometry."""

import numpy as np


def _frame(theta, phi):
    """Unit vectors (..., 3): outward, southward and eastward."""
    outward = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], axis=-1)
    east = np.stack([-np.sin(phi), np.cos(phi), 0 * phi], axis=-1)
    return outward, np.cross(east, outward), east


def gaussian_source(theta, phi, ra, dec, fwhm_deg, peak):
    """Q + iU in COSMO at some directions. The source's axis is carried to each along the great circle."""
    outward, south, east = _frame(theta, phi)
    centre, axis, _ = _frame(np.radians(90.0 - dec), np.radians(ra))
    cosine = outward @ centre
    carried = axis - ((outward @ axis) / (1 + cosine))[..., None] * (outward + centre)
    turn = np.sum(carried * (south + 1j * east), axis=-1) ** 2
    return peak * turn * 0.5 ** (2 * np.degrees(np.arccos(cosine.clip(-1, 1))) / fwhm_deg) ** 2
