"""The two halves of a spherical harmonic transform as matrices, so that many maps go through them at GEMM speed.

Each order m has two real channels: (T or Q) cos m phi with U sin m phi, and (T or Q) sin m phi with -U cos m phi.
In both, a unit E mode has Q and U parts W_lm(theta) and X_lm(theta), and a B mode has those two exchanged.
"""

import ducc0
import numpy as np

from ..arrays import Array, kernel
from .harmonics import SkyPatch

ORDERS_AT_ONCE = 16


def legendre(theta: Array, lmax: int, orders: Array, spin: int) -> Array:
    """(n_order, n_ring, n_component, lmax + 1): lambda_lm for spin 0, and W_lm and X_lm for spin 2."""
    count = 1 + (spin > 0)
    table = np.zeros((len(orders), len(theta), count, lmax + 1))
    unit = np.zeros((count, 1, len(orders)), complex)
    unit[0] = 1
    layout = {"mval": orders.astype(np.uint64), "mstart": (np.arange(len(orders)) * (lmax + 1)).astype(np.uint64)}
    # The adjoint transform of a unit value on one ring is that ring's Legendre functions.
    for ring in range(len(theta)):
        alm = np.zeros((count, len(orders) * (lmax + 1)), complex)
        ducc0.sht.leg2alm(leg=unit, alm=alm, lmax=lmax, theta=theta[ring : ring + 1], spin=spin, **layout)
        alm = alm.reshape(count, len(orders), lmax + 1)
        table[:, ring, 0] = alm[0].real
        if spin:
            table[:, ring, 1] = -alm[1].imag
    return table


@kernel
def _waves(position: Array, nphi: int, shifted: bool, orders: int, u: bool) -> Array:
    """Every phase m phi is a whole number of half pixels, so it is counted in those and looked up in a table."""
    angles = np.pi * np.arange(2 * nphi) / nphi
    if u:
        first = np.sin(angles)
        second = -np.cos(angles)
    else:
        first = np.cos(angles)
        second = np.sin(angles)
    out = np.empty((len(position), 2 * orders))
    for p in range(len(position)):
        step = 2 * position[p] + shifted
        phase = 0
        for m in range(orders):
            out[p, 2 * m] = first[phase]
            out[p, 2 * m + 1] = second[phase]
            phase += step
            if phase >= 2 * nphi:
                phase -= 2 * nphi
    return out


def ring_waves(patch: SkyPatch, ring: int, pixels: Array | slice, orders: int, u: bool = False) -> Array:
    """(n_pixel, 2 orders): both channels of each order at a patch's pixels of one ring, for U or else for T and Q."""
    return _waves(patch.position[pixels], patch.nphi[ring], patch.phi0[ring] > 0, orders, u)
