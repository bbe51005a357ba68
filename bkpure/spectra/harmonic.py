"""The a_lm of many sky vectors, one order m at a time, so that no full set of a_lm is ever stored."""

import itertools
import math

import numpy as np

from ..arrays import Array, batches
from ..sky.harmonics import SkyPatch, highest_order
from ..sky.rings import ORDERS_AT_ONCE, legendre, ring_waves


class BatchTransform:
    """The adjoint synthesis and the synthesis on a sky patch, in steps.

    Fourier data are (n_ring, n_order, 2, ...): sums of cos m phi and sin m phi. The a_lm of one order are
    (lmax + 1 - m, 2, ...), for l from m: the real part, and the imaginary part negated.
    """

    def __init__(self, patch: SkyPatch, lmax: int) -> None:
        self.patch, self.lmax = patch, lmax
        self._orders = highest_order(lmax, patch.theta) + 1
        self.n_order = int(self._orders.max())
        self._pixels = [
            slice(*ends) for ends in itertools.pairwise(np.searchsorted(patch.ring, range(len(patch.theta) + 1)))
        ]
        self._scratch: dict[str, Array] = {}
        self._tables: list[tuple[slice, Array, Array, Array]] = []
        for part in batches(self.n_order, ORDERS_AT_ONCE):
            orders = np.arange(self.n_order)[part]
            for m, scalar, spin in zip(orders, *(legendre(patch.theta, lmax, orders, s) for s in (0, 2)), strict=True):
                reached = np.flatnonzero(self._orders > m)
                rings = slice(reached[0], reached[-1] + 1)
                # In the basis W + X and W - X, spin 2 takes half the arithmetic.
                w, x = spin[rings, 0, m:], spin[rings, 1, m:]
                self._tables.append((rings, scalar[rings, 0, m:].copy(), (w + x) / 2, (w - x) / 2))

    def scratch(self, name: str, *shape: int) -> Array:
        """Room for Fourier data, reused from the last call with this name: fresh pages cost as much as the GEMMs."""
        full = (len(self._pixels), self.n_order, 2, *shape)
        if name not in self._scratch or self._scratch[name].size < math.prod(full):
            self._scratch[name] = np.empty(math.prod(full))
        return self._scratch[name][: math.prod(full)].reshape(full)

    def fourier(self, values: Array) -> Array:
        """Of values (n_sky_pixel, ...)."""
        out = self.scratch("", *values.shape[1:])
        for ring, (pixels, orders) in enumerate(zip(self._pixels, self._orders, strict=True)):
            waves = ring_waves(self.patch, ring, pixels, orders)
            np.matmul(waves.T, values[pixels].reshape(len(waves), -1), out=out[ring, :orders].reshape(2 * orders, -1))
        return out

    def to_pixels(self, fourier: Array, out: Array) -> None:
        """Fill `out` (n_sky_pixel, ...) with the transpose of `fourier`."""
        for ring, (pixels, orders) in enumerate(zip(self._pixels, self._orders, strict=True)):
            out[pixels] = np.tensordot(
                ring_waves(self.patch, ring, pixels, orders).reshape(-1, orders, 2), fourier[ring, :orders], 2
            )

    def analyse_t(self, m: int, t: Array) -> Array:
        rings, table, _, _ = self._tables[m]
        return np.tensordot(table.T, t[rings, m], 1)

    def analyse_qu(self, m: int, q: Array, u: Array) -> tuple[Array, Array]:
        """E and B."""
        rings, _, plus_table, minus_table = self._tables[m]
        q, u = q[rings, m], _turned(u[rings, m])
        plus, minus = np.tensordot(plus_table.T, q + u, 1), np.tensordot(minus_table.T, q - u, 1)
        return plus + minus, _turned(minus - plus)

    def synthesise_t(self, m: int, alm: Array, t: Array) -> None:
        """Write one order of the Fourier data `t`; the transpose of `analyse_t`."""
        rings, table, _, _ = self._tables[m]
        t[rings, m] = np.tensordot(table, alm, 1)

    def synthesise_qu(self, m: int, e: Array | float, b: Array, q: Array, u: Array) -> None:
        rings, _, plus_table, minus_table = self._tables[m]
        b = _turned(b)
        plus, minus = np.tensordot(plus_table, e + b, 1), np.tensordot(minus_table, e - b, 1)
        q[rings, m], u[rings, m] = plus + minus, _turned(minus - plus)


def _turned(pair: Array) -> Array:
    """(x, y) to (y, -x) along axis 1: a multiplication by i. Its transpose is its negative."""
    out = np.empty(pair.shape)
    out[:, 0] = pair[:, 1]
    np.negative(pair[:, 0], out=out[:, 1])
    return out
