"""The a_lm of many sky vectors, one order m at a time, so that no full set of a_lm is ever stored."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Scratch, batches, runs
from ..sky.harmonics import highest_order
from ..sky.longitudes import Coordinates
from ..sky.rings import ORDERS_AT_ONCE, legendre


class _Table(NamedTuple):
    """The harmonics of one order on the `rings` that it reaches, by ring and l: of spin 0, and two sums of spin 2."""

    rings: slice
    scalar: Array
    plus: Array
    minus: Array


class BatchTransform:
    """The adjoint synthesis and the synthesis on a sky patch, in steps.

    Fourier data are (n_ring, n_order, 2, ...): sums of cos m phi and sin m phi, from the coordinates' origin of phi.
    The a_lm of one order are (lmax + 1 - m, 2, ...), for l from m: the real part, and the imaginary part negated.
    """

    def __init__(self, coordinates: Coordinates, lmax: int) -> None:
        self.coordinates = coordinates
        self.lmax = lmax
        patch = coordinates.patch
        self._orders = highest_order(lmax, patch.theta) + 1
        self.n_order = int(self._orders.max())
        self._scratch: dict[str, Scratch] = defaultdict(Scratch)
        self._tables: list[_Table] = []
        for part in batches(self.n_order, ORDERS_AT_ONCE):
            orders = np.arange(self.n_order)[part]
            for m, scalar, spin in zip(orders, *(legendre(patch.theta, lmax, orders, s) for s in (0, 2)), strict=True):
                reached = np.flatnonzero(self._orders > m)
                rings = slice(reached[0], reached[-1] + 1)
                # In the basis W + X and W - X, spin 2 takes half the arithmetic.
                w = spin[rings, 0, m:]
                x = spin[rings, 1, m:]
                self._tables.append(_Table(rings, scalar[rings, 0, m:].copy(), (w + x) / 2, (w - x) / 2))

    def scratch(self, name: str, *shape: int) -> Array:
        """Room for Fourier data, reused from the last call with this name."""
        return self._scratch[name].array(len(self._orders), self.n_order, 2, *shape)

    def _waves(self) -> Iterator[tuple[int, slice, slice, Array]]:
        """Yield a ring, some of its coordinates, some of its channels, and the matrix from those to these."""
        for ring, span in runs(self.coordinates.ring):
            columns = np.arange(span.start, span.stop)
            for part, channels, waves in self.coordinates.waves(ring, columns, self._orders[ring], False):
                own = range(span.start, span.stop)[part]
                yield ring, slice(own.start, own.stop), channels, waves

    def fourier(self, values: Array) -> Array:
        """Of values (n_coordinate, ...)."""
        out = self.scratch("", *values.shape[1:])
        flat = out.reshape(len(out), 2 * self.n_order, -1)
        for ring, columns, channels, waves in self._waves():
            np.matmul(waves.T, values[columns].reshape(len(waves), flat.shape[2]), out=flat[ring, channels])
        return out

    def from_fourier(self, fourier: Array, out: Array) -> None:
        """Fill `out` (n_coordinate, ...) with the transpose of `fourier`."""
        flat = fourier.reshape(len(fourier), 2 * self.n_order, -1)
        for ring, columns, channels, waves in self._waves():
            out[columns] = (waves @ flat[ring, channels]).reshape(len(waves), *out.shape[1:])

    def analyse_t(self, m: int, t: Array) -> Array:
        table = self._tables[m]
        return np.tensordot(table.scalar.T, t[table.rings, m], 1)

    def analyse_qu(self, m: int, q: Array, u: Array) -> tuple[Array, Array]:
        """E and B."""
        table = self._tables[m]
        q = q[table.rings, m]
        i_u = _turned(u[table.rings, m])
        plus = np.tensordot(table.plus.T, q + i_u, 1)
        minus = np.tensordot(table.minus.T, q - i_u, 1)
        return plus + minus, _turned(minus - plus)

    def synthesise_t(self, m: int, alm: Array, t: Array) -> None:
        """Write one order of the Fourier data `t`; the transpose of `analyse_t`."""
        table = self._tables[m]
        t[table.rings, m] = np.tensordot(table.scalar, alm, 1)

    def synthesise_qu(self, m: int, e: Array, b: Array, q: Array, u: Array) -> None:
        """The same for `q` and `u`; the transpose of `analyse_qu`."""
        table = self._tables[m]
        i_b = _turned(b)
        plus = np.tensordot(table.plus, e + i_b, 1)
        minus = np.tensordot(table.minus, e - i_b, 1)
        q[table.rings, m] = plus + minus
        u[table.rings, m] = _turned(minus - plus)


def _turned(pair: Array) -> Array:
    """(x, y) to (y, -x) along axis 1: a multiplication by i. Its transpose is its negative."""
    out = np.empty(pair.shape)
    out[:, 0] = pair[:, 1]
    np.negative(pair[:, 0], out=out[:, 1])
    return out
