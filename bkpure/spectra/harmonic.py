"""The a_lm of many sky vectors, one order m at a time, so that no full set of a_lm is ever stored."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ..arrays import Array, Scratch, batches, runs
from ..sky.harmonics import highest_order
from ..sky.longitudes import Coordinates
from ..sky.rings import ORDERS_AT_ONCE, legendre


class BatchTransform:
    """The adjoint synthesis and the synthesis on a sky patch, in steps.

    Fourier data are (n_ring, n_order, 2, ...): sums of cos m phi and sin m phi, from the coordinates' origin of phi.
    The a_lm of one order are (lmax + 1 - m, 2, ...), for l from m: the real part, and the imaginary part negated.
    """

    def __init__(self, coordinates: Coordinates, lmax: int) -> None:
        self.coordinates, self.lmax, patch = coordinates, lmax, coordinates.patch
        self._orders = highest_order(lmax, patch.theta) + 1
        self.n_order = int(self._orders.max())
        self._scratch: dict[str, Scratch] = defaultdict(Scratch)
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
