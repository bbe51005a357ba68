"""The true-sky covariance C applied to many rows of R at once, without forming it.

C depends on longitude only through differences, so Fourier orders m along the rings do not mix: a DFT per ring, one
ring-by-ring matrix K_m per order, and a DFT back. All three are GEMMs.
An order's two real channels (see sky/rings.py) share its K_m.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ..arrays import Array, Scratch, batches, large_zeros, runs
from ..sky.harmonics import highest_order
from ..sky.longitudes import Coordinates
from ..sky.rings import ORDERS_AT_ONCE, legendre
from ..sky.spectra import Spectra, padded

RINGS_AT_ONCE = 12


class RingCovariance:
    """C of several spectra, from anywhere on a sky patch to its rings `own`, for blocks of `components`."""

    def __init__(
        self, coordinates: Coordinates, spectra: Sequence[Spectra], own: slice, components: Sequence[int]
    ) -> None:
        self.coordinates, self.count, patch = coordinates, len(spectra), coordinates.patch
        self._mixed = Scratch()
        self.lmax = max(each.lmax for each in spectra)
        self.orders = highest_order(self.lmax, patch.theta) + 1
        self.first_ring, count = own.start, int(self.orders[own].max(initial=0))
        self.kernels = {
            (to, source): large_zeros((count, (own.stop - own.start) * to * len(spectra), source * len(patch.theta)))
            for to, source in itertools.product(components, components)
        }
        for part in batches(count, ORDERS_AT_ONCE):
            orders, low = np.arange(count)[part], part.start
            tables = {c: legendre(patch.theta, self.lmax, orders, 2 * c - 2)[..., low:] for c in components}
            twice = np.where(orders, 2.0, 1.0)[:, None, None]
            for (to, source), (index, each) in itertools.product(self.kernels, enumerate(spectra)):
                out = self.kernels[to, source][:, index :: len(spectra)]
                terms = (
                    [(each.ee, 1), (each.bb, -1)] if to == source == 2 else [(each.tt if to == source else each.te, 1)]
                )
                for power, flip in terms:
                    if power.any():
                        # A B mode is an E mode with Q and U exchanged.
                        left = tables[to][:, own, ::flip].reshape(len(orders), -1, self.lmax + 1 - low)
                        right = tables[source][:, :, ::flip].reshape(len(orders), -1, self.lmax + 1 - low)
                        out[part] += (left * (twice * padded(power, self.lmax)[low:])) @ right.transpose(0, 2, 1)

    def fourier_shape(self, columns: Array) -> tuple[int, int]:
        """The rings from the first to the last of some sorted coordinates, and the channels that they have."""
        first, last = self.coordinates.ring[columns[[0, -1]]]
        return int(last + 1 - first), int(2 * self.orders[first : last + 1].max())

    def analyse(self, rows: Array, columns: Array, out: Array) -> None:
        """out (n_ring, c, n_channel, r) = the Fourier orders of rows (n_column, c, r) on the coordinates `columns`."""
        rings = self.coordinates.ring[columns]
        first = rings[0]
        out[np.setdiff1d(np.arange(len(out)), rings - first)] = 0
        for (ring, span), s in itertools.product(runs(rings), range(rows.shape[1])):
            out[ring - first, s, 2 * self.orders[ring] :] = 0
            for part, channels, waves in self.coordinates.waves(ring, columns[span], self.orders[ring], s == 1):
                np.matmul(waves.T, rows[span][part, s], out=out[ring - first, s, channels])

    def apply(self, orders: Array, columns: Array, targets: Array, out: Array) -> None:
        """out (n_target, c, n_spectra, r) = each C times analysed rows, at sorted `targets` on the own rings."""
        first = self.coordinates.ring[columns[0]]
        (n_ring, source, _, count), to = orders.shape, out.shape[1]
        matrices = self.kernels[to, source][:, :, source * first : source * (first + n_ring)]
        by_order = orders.reshape(n_ring * source, -1, 2 * count).transpose(1, 0, 2)
        spans, width = dict(runs(self.coordinates.ring[targets])), to * self.count
        for low in range(min(spans), max(spans) + 1, RINGS_AT_ONCE):
            high = min(low + RINGS_AT_ONCE, max(spans) + 1)
            used = min(len(by_order), self.orders[low:high].max())
            mixed = self._mixed.array((high - low) * width, used, 2 * count)
            own = slice((low - self.first_ring) * width, (high - self.first_ring) * width)
            np.matmul(matrices[:used, own], by_order[:used], out=mixed.transpose(1, 0, 2))
            mixed = mixed.reshape(high - low, to, self.count, 2 * used, count)
            for ring, s in itertools.product(spans.keys() & range(low, high), range(to)):
                span, highest = spans[ring], min(used, self.orders[ring])
                for part, channels, waves in self.coordinates.waves(ring, targets[span], highest, s == 1):
                    np.matmul(waves, mixed[ring - low, s, :, channels], out=out[span][part, s].transpose(1, 0, 2))
