"""Random skies as a_lm (3, n_lm) of T, E and B in healpy's order."""

import zlib

import numpy as np

from ..arrays import Array, ratio
from ..errors import InputError
from .harmonics import alm_lmax, degrees, resized
from .spectra import Spectra, padded

LENSING_MARGIN = 500
LENSING_LMAX = 1800
"""Lensing B modes come from E at far higher l, so the unlensed sky reaches this much further, and at least this far."""


def random_stream(*key: int | str) -> np.random.Generator:
    """A generator fixed by its key alone, so that no draw depends on which rank makes it."""
    words = [zlib.crc32(part.encode()) if isinstance(part, str) else int(part) for part in key]
    return np.random.Generator(np.random.SFC64([len(words), *words]))


def white_alm(rng: np.random.Generator, lmax: int) -> Array:
    """The a_lm of a real field with C_l = 1."""
    alm = rng.standard_normal(2 * len(degrees(lmax))).view(complex) / np.sqrt(2)
    # Those of m = 0 come first, and are real.
    alm[: lmax + 1] = alm[: lmax + 1].real * np.sqrt(2)
    return alm


def draw_sky(spectra: Spectra, rng: np.random.Generator, temperature: Array | None = None) -> Array:
    """A Gaussian sky. Given the a_lm of a `temperature` sky, T is that sky and E is drawn conditional on it:

    a_E = (C_TE / C_TT) a_T + (C_EE - C_TE^2 / C_TT)^(1/2) n.
    """
    lmax = spectra.lmax
    ell = degrees(lmax)
    slope = ratio(spectra.te, spectra.tt)
    residual: Array = spectra.ee - slope * spectra.te
    if (residual < -1e-3 * spectra.ee).any():
        raise InputError(f"spectrum TE: exceeds sqrt(TT EE) at l = {np.argmin(residual + 1e-3 * spectra.ee)}")
    alm = np.zeros((3, len(ell)), complex)
    for row, power in enumerate((spectra.tt, np.maximum(residual, 0), spectra.bb)):
        if power.any():
            alm[row] = white_alm(rng, lmax) * np.sqrt(power)[ell]
    if temperature is not None:
        alm[0] = resized(temperature, lmax)
    alm[1] += slope[ell] * alm[0]
    return alm


def lens_sky(alm: Array, potential: Array, rng: np.random.Generator, lmax: int) -> Array:
    """Lens a sky by a random potential with C_l = `potential`, with lenspyx; return its a_lm up to lmax."""
    try:
        import lenspyx
    except ImportError:
        raise InputError("simulations.lensed: needs lenspyx; pip install 'bkpure[lensing]'") from None
    if not potential.any():
        raise InputError("sky.unlensed: has no lensing potential (column PP), which lensed skies need")
    top = alm_lmax(alm)
    ell = degrees(top)
    deflection = white_alm(rng, top) * np.sqrt(padded(potential, top)[ell] * ell * (ell + 1.0))
    # Lensing spreads E some hundreds past `top`, and that must not alias into the far fainter B.
    rings = ("gl", {"lmax": (top + lmax) // 2 + 500})
    maps = np.array(lenspyx.alm2lenmap(list(alm), deflection, geometry=rings, epsilon=1e-6, nthreads=1, verbose=0))
    geometry = lenspyx.get_geom(rings)
    t = geometry.adjoint_synthesis(maps[:1], 0, lmax, lmax, 1)
    return np.concatenate([t, geometry.adjoint_synthesis(maps[1:], 2, lmax, lmax, 1)])


def draw_lensed_sky(
    unlensed: Spectra, lensed_tt: Array, beam: Array, rng: np.random.Generator, temperature: Array | None = None
) -> Array:
    """A lensed sky under the beam B_l, optionally constrained by the a_lm of a beam-smoothed `temperature` sky.

    An observed T is already lensed, by a potential that is not known. As in the paper's appendix, E is constrained
    with the lensed TT and the unlensed TE and EE, lensed by a random potential, and T is left as it is.
    """
    lmax = len(beam) - 1
    top = max(lmax + LENSING_MARGIN, LENSING_LMAX)
    spectra = unlensed.smoothed(np.ones(top + 1))
    fixed = None
    if temperature is not None:
        spectra = Spectra(padded(lensed_tt, top), spectra.ee, spectra.bb, spectra.te)
        # Where the beam has erased the observed T, a random one takes its place.
        known = padded(np.where(beam > 1e-3, beam, 0), top)[degrees(top)]
        free = white_alm(rng, top) * np.sqrt(spectra.tt)[degrees(top)]
        fixed = np.where(known > 0, resized(temperature, top) * ratio(1, known), free)
    alm = lens_sky(draw_sky(spectra, rng, fixed), unlensed.pp, rng, lmax) * beam[degrees(lmax)]
    if temperature is not None:
        alm[0] = resized(temperature, lmax)
    return alm
