"""The true-sky covariance C applied to many rows of R at once, without forming it.

C depends on longitude only through differences, so Fourier orders m along the rings do not mix: a DFT per ring, one
ring-by-ring matrix K_m per order, and a DFT back. All three are GEMMs.
An order's two real channels (see sky/rings.py) share its K_m.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ..arrays import Array, batches
from ..sky.harmonics import SkyPatch, highest_order
from ..sky.rings import ORDERS_AT_ONCE, legendre, ring_waves
from ..sky.spectra import Spectra, padded

RINGS_AT_ONCE = 12


class RingCovariance:
    """C of several spectra, from anywhere on a sky patch to its sorted `targets`, for blocks of `components`."""

    def __init__(self, patch: SkyPatch, spectra: Sequence[Spectra], targets: Array, components: Sequence[int]) -> None:
        self.patch = patch
        self.lmax = max(each.lmax for each in spectra)
        self.orders = highest_order(self.lmax, patch.theta) + 1
        own = slice(patch.ring[targets[0]], patch.ring[targets[-1]] + 1) if len(targets) else slice(0, 0)
        self.first_ring, count = int(own.start), int(self.orders.max() if len(targets) else 0)
        self.kernels = {
            (index, to, source): np.empty((count, to * (own.stop - own.start), source * len(patch.theta)))
            for index, to, source in itertools.product(range(len(spectra)), components, components)
        }
        for part in batches(count, ORDERS_AT_ONCE):
            orders, low = np.arange(count)[part], part.start
            tables = {c: legendre(patch.theta, self.lmax, orders, 2 * c - 2)[..., low:] for c in components}
            twice = np.where(orders, 2.0, 1.0)[:, None, None]
            for (index, to, source), out in self.kernels.items():
                each = spectra[index]
                terms = (
                    [(each.ee, 1), (each.bb, -1)] if to == source == 2 else [(each.tt if to == source else each.te, 1)]
                )
                out[part] = 0
                for power, flip in terms:
                    if power.any():
                        # A B mode is an E mode with Q and U exchanged.
                        left = tables[to][:, own, ::flip].reshape(len(orders), -1, self.lmax + 1 - low)
                        right = tables[source][:, :, ::flip].reshape(len(orders), -1, self.lmax + 1 - low)
                        out[part] += (left * (twice * padded(power, self.lmax)[low:])) @ right.transpose(0, 2, 1)

    def analyse(self, rows: Array, columns: Array) -> tuple[Array, int]:
        """Rows (r, n_column, c) on the patch's pixels `columns`: their Fourier orders and their first ring."""
        count, _, c = rows.shape
        rings = self.patch.ring[columns]
        first, last = rings[0], rings[-1] + 1
        bounds = np.searchsorted(rings, np.arange(first, last + 1))
        out = np.zeros((last - first, c, 2 * self.orders[first:last].max(), count))
        for ring, (start, stop) in enumerate(itertools.pairwise(bounds), first):
            for s in range(c if stop > start else 0):
                waves = ring_waves(self.patch, ring, columns[start:stop], self.orders[ring], s == 1)
                values = np.ascontiguousarray(rows[:, start:stop, s])
                np.matmul(waves.T, values.T, out=out[ring - first, s, : waves.shape[1]])
        return out, first

    def synthesise(self, analysed: tuple[Array, int], index: int, to: int, pixels: Array, out: Array) -> None:
        """out (n_pixel, to, r) = C of spectra `index` times the rows, at some sorted `pixels` of the targets."""
        orders, first = analysed
        n_ring, source, _, count = orders.shape
        matrices = self.kernels[index, to, source][:, :, source * first : source * (first + n_ring)]
        by_order = orders.reshape(n_ring * source, -1, 2 * count).transpose(1, 0, 2)
        rings = self.patch.ring[pixels]
        scratch = np.empty((RINGS_AT_ONCE * to, len(by_order), 2 * count))
        for low in range(rings[0], rings[-1] + 1, RINGS_AT_ONCE):
            high = min(low + RINGS_AT_ONCE, rings[-1] + 1)
            used = min(len(by_order), self.orders[low:high].max())
            mixed = scratch[: (high - low) * to, :used]
            own = slice((low - self.first_ring) * to, (high - self.first_ring) * to)
            np.matmul(matrices[:used, own], by_order[:used], out=mixed.transpose(1, 0, 2))
            bounds = np.searchsorted(rings, np.arange(low, high + 1))
            for ring, (start, stop) in enumerate(itertools.pairwise(bounds), low):
                for s in range(to if stop > start else 0):
                    waves = ring_waves(self.patch, ring, pixels[start:stop], min(used, self.orders[ring]), s == 1)
                    channels = mixed[(ring - low) * to + s].reshape(-1, count)[: waves.shape[1]]
                    np.matmul(waves, channels, out=out[start:stop, s])
