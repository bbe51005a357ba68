"""The true-sky covariance C applied to many rows of R at once, without forming it (method.md, equations 3.1 and 3.2).

C depends on longitude only through differences, so Fourier orders m along the rings do not mix: a DFT per ring, one
ring-by-ring matrix K_m per order, and a DFT back. All three are GEMMs.
An order's two real channels (see sky/rings.py) share its K_m.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ..arrays import Array, Scratch, batches, large_zeros, runs
from ..observation.coverage import Block
from ..sky.harmonics import highest_order
from ..sky.longitudes import Coordinates
from ..sky.rings import ORDERS_AT_ONCE, legendre
from ..sky.spectra import Spectra, padded

RINGS_AT_ONCE = 12
SPINS = {Block.T: 0, Block.QU: 2}
U = 1
"""The place of U among a block's components. Its waves along a ring differ from those of T and Q."""


def _powers(spectra: Spectra, to: int, source: int) -> list[tuple[Array, bool]]:
    """The C_l that join two blocks, each with whether it is that of B."""
    if to != source:
        return [(spectra.te, False)]
    if to == Block.T:
        return [(spectra.tt, False)]
    return [(spectra.ee, False), (spectra.bb, True)]


def _mode_parts(table: Array, is_b: bool) -> Array:
    """A table of `legendre` with its rings and components on one axis. A B mode is an E mode with Q and U exchanged."""
    if is_b:
        table = table[:, :, ::-1]
    return table.reshape(len(table), -1, table.shape[-1])


class RingCovariance:
    """C of several spectra, from anywhere on a sky patch to its rings `own`, for blocks of `components`.

    `kernels[to, source]` holds K_m between two blocks, for each m. Its rows run over the own rings, then the
    components, then the spectra; its columns run over all rings, then the components.
    """

    def __init__(
        self, coordinates: Coordinates, spectra: Sequence[Spectra], own: slice, components: Sequence[int]
    ) -> None:
        theta = coordinates.patch.theta
        self.coordinates = coordinates
        self.n_spectra = len(spectra)
        self.lmax = max(each.lmax for each in spectra)
        self.orders = highest_order(self.lmax, theta) + 1
        self._own = own
        self._mixed = Scratch()

        n_order = int(self.orders[own].max(initial=0))
        n_own = own.stop - own.start
        self.kernels = {
            (to, source): large_zeros((n_order, n_own * to * self.n_spectra, len(theta) * source))
            for to, source in itertools.product(components, components)
        }
        for orders in batches(n_order, ORDERS_AT_ONCE):
            self._fill_kernels(orders, spectra, components)

    def _fill_kernels(self, orders: slice, spectra: Sequence[Spectra], components: Sequence[int]) -> None:
        """K_m of some orders: a sum over l (method.md, equation 3.1)."""
        m = np.arange(orders.start, orders.stop)
        theta = self.coordinates.patch.theta
        # No harmonic has l < m.
        ells = slice(orders.start, None)
        tables = {c: legendre(theta, self.lmax, m, SPINS[Block(c)])[..., ells] for c in components}
        # Each m > 0 stands for -m too.
        multiplicity = np.where(m > 0, 2.0, 1.0)[:, None, None]
        for (to, source), (index, each) in itertools.product(self.kernels, enumerate(spectra)):
            kernels = self.kernels[to, source][orders, index :: self.n_spectra]
            for power, is_b in _powers(each, to, source):
                if not power.any():
                    continue
                left = _mode_parts(tables[to][:, self._own], is_b)
                right = _mode_parts(tables[source], is_b)
                weights = multiplicity * padded(power, self.lmax)[ells]
                kernels += (left * weights) @ right.transpose(0, 2, 1)

    def fourier_shape(self, columns: Array) -> tuple[int, int]:
        """The rings from the first to the last of some sorted coordinates, and the channels that they have."""
        first, last = self.coordinates.ring[columns[[0, -1]]]
        return int(last + 1 - first), int(2 * self.orders[first : last + 1].max())

    def analyse(self, rows: Array, columns: Array, out: Array) -> None:
        """out (n_ring, c, n_channel, r) = the Fourier orders of rows (n_column, c, r) on the coordinates `columns`."""
        rings = self.coordinates.ring[columns]
        first = rings[0]
        untouched = np.setdiff1d(np.arange(len(out)), rings - first)
        out[untouched] = 0
        for (ring, span), stokes in itertools.product(runs(rings), range(rows.shape[1])):
            on_ring = out[ring - first, stokes]
            on_ring[2 * self.orders[ring] :] = 0
            for part, channels, waves in self.coordinates.waves(ring, columns[span], self.orders[ring], stokes == U):
                np.matmul(waves.T, rows[span][part, stokes], out=on_ring[channels])

    def apply(self, fourier: Array, columns: Array, targets: Array, out: Array) -> None:
        """out (n_target, c, n_spectra, r) = each C times rows, at the sorted coordinates `targets` on the own rings.

        `fourier` is what `analyse` made of those rows, which are on the coordinates `columns`.
        """
        n_ring, source, _, n_row = fourier.shape
        to = out.shape[1]
        first = self.coordinates.ring[columns[0]]
        kernels = self.kernels[to, source][:, :, source * first : source * (first + n_ring)]
        # An order's two channels share its K_m, so they stand side by side.
        by_order = fourier.reshape(n_ring * source, -1, 2 * n_row).transpose(1, 0, 2)
        spans = dict(runs(self.coordinates.ring[targets]))
        rows_per_ring = to * self.n_spectra

        for low in range(min(spans), max(spans) + 1, RINGS_AT_ONCE):
            high = min(low + RINGS_AT_ONCE, max(spans) + 1)
            n_order = min(len(by_order), self.orders[low:high].max())
            own_rows = slice((low - self._own.start) * rows_per_ring, (high - self._own.start) * rows_per_ring)
            mixed = self._mixed.array((high - low) * rows_per_ring, n_order, 2 * n_row)
            np.matmul(kernels[:n_order, own_rows], by_order[:n_order], out=mixed.transpose(1, 0, 2))

            mixed = mixed.reshape(high - low, to, self.n_spectra, 2 * n_order, n_row)
            for ring in spans.keys() & range(low, high):
                span = spans[ring]
                self._synthesise(ring, mixed[ring - low], targets[span], out[span])

    def _synthesise(self, ring: int, fourier: Array, targets: Array, out: Array) -> None:
        """out (n_target, c, n_spectra, r) = one ring's orders (c, n_spectra, n_channel, r) at coordinates on it."""
        n_order = min(fourier.shape[2] // 2, self.orders[ring])
        for stokes in range(len(fourier)):
            for part, channels, waves in self.coordinates.waves(ring, targets, n_order, stokes == U):
                np.matmul(waves, fourier[stokes, :, channels], out=out[part, stokes].transpose(1, 0, 2))
