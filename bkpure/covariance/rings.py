"""The true-sky covariance C applied to many rows of R at once, without forming it.

C depends on longitude only through differences, so Fourier orders m along the rings do not mix: a DFT per ring, one
ring-by-ring matrix K_m per order, and a DFT back. All three are GEMMs. Each order has two real channels that share
K_m: (T or Q) cos m phi with U sin m phi, and (T or Q) sin m phi with -U cos m phi.
"""

import itertools
from collections.abc import Sequence

import ducc0
import numpy as np

from ..arrays import Array, batches, kernel
from ..sky.harmonics import SkyPatch, highest_order
from ..sky.spectra import Spectra, padded

RINGS_AT_ONCE = 12
ORDERS_AT_ONCE = 16


def _legendre(theta: Array, lmax: int, orders: Array, spin: int) -> Array:
    """(n_order, n_ring, n_component, lmax + 1): lambda_lm for spin 0; for spin 2 the Q and U of a unit E mode."""
    count = 1 + (spin > 0)
    table = np.zeros((len(orders), len(theta), count, lmax + 1))
    unit = np.zeros((count, 1, len(orders)), complex)
    unit[0] = 1
    starts = np.arange(len(orders), dtype=np.uint64) * np.uint64(lmax + 1)
    for ring in range(len(theta)):
        alm = np.zeros((count, len(orders) * (lmax + 1)), complex)
        ducc0.sht.leg2alm(
            leg=unit, alm=alm, lmax=lmax, theta=theta[ring : ring + 1], spin=spin, mval=orders.astype(np.uint64),
            mstart=starts,
        )  # fmt: skip
        alm = alm.reshape(count, len(orders), lmax + 1)
        table[:, ring, 0] = alm[0].real
        if spin:
            table[:, ring, 1] = -alm[1].imag
    return table


@kernel
def _waves(position: Array, nphi: int, shifted: bool, orders: int, u: bool) -> Array:
    """(n_pixel, 2 orders): both channels of each order at pixels of one ring, for U or else for T and Q."""
    angles = np.pi * np.arange(2 * nphi) / nphi
    first, second = (np.sin(angles), -np.cos(angles)) if u else (np.cos(angles), np.sin(angles))
    out = np.empty((len(position), 2 * orders))
    for p in range(len(position)):
        step, phase = 2 * position[p] + shifted, 0
        for m in range(orders):
            out[p, 2 * m], out[p, 2 * m + 1] = first[phase], second[phase]
            phase += step
            phase -= 2 * nphi if phase >= 2 * nphi else 0
    return out


class RingCovariance:
    """C of several spectra, from anywhere on a sky patch to its sorted `targets`, for blocks of `components`."""

    def __init__(self, patch: SkyPatch, spectra: Sequence[Spectra], targets: Array, components: Sequence[int]) -> None:
        self.patch, self.targets = patch, targets
        self.lmax = max(each.lmax for each in spectra)
        self.orders = highest_order(self.lmax, patch.theta) + 1
        self.first_ring, self.last_ring = (patch.ring[targets[0]], patch.ring[targets[-1]] + 1) if len(targets) else (0, 0)
        own, count = slice(self.first_ring, self.last_ring), int(self.orders.max() if len(targets) else 0)
        self.kernels = {
            (index, to, source): np.empty((count, to * (own.stop - own.start), source * len(patch.theta)))
            for index, to, source in itertools.product(range(len(spectra)), components, components)
        }
        for part in batches(count, ORDERS_AT_ONCE):
            orders, low = np.arange(count)[part], part.start
            tables = {c: _legendre(patch.theta, self.lmax, orders, 2 * c - 2)[..., low:] for c in components}
            twice = np.where(orders, 2.0, 1.0)[:, None, None]
            for (index, to, source), out in self.kernels.items():
                each = spectra[index]
                terms = [(each.ee, 1), (each.bb, -1)] if to == source == 2 else [(each.tt if to == source else each.te, 1)]
                out[part] = 0
                for power, flip in terms:
                    if power.any():
                        # A B mode is an E mode with Q and U exchanged.
                        left = tables[to][:, own, ::flip].reshape(len(orders), -1, self.lmax + 1 - low)
                        right = tables[source][:, :, ::flip].reshape(len(orders), -1, self.lmax + 1 - low)
                        out[part] += (left * (twice * padded(power, self.lmax)[low:])) @ right.transpose(0, 2, 1)

    def _ring_waves(self, pixels: Array, ring: int, u: bool) -> Array:
        patch = self.patch
        return _waves(patch.position[pixels], patch.nphi[ring], patch.phi0[ring] > 0, self.orders[ring], u)

    def analyse(self, rows: Array, columns: Array) -> tuple[Array, int]:
        """Rows (r, n_column, c) on the patch's pixels `columns`: their Fourier orders and their first ring."""
        count, _, c = rows.shape
        rings = self.patch.ring[columns]
        first, last = rings[0], rings[-1] + 1
        bounds = np.searchsorted(rings, np.arange(first, last + 1))
        out = np.zeros((last - first, c, 2 * self.orders[first:last].max(), count))
        for ring, (start, stop) in enumerate(itertools.pairwise(bounds), first):
            for s in range(c if stop > start else 0):
                waves = self._ring_waves(columns[start:stop], ring, s == 1)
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
                    waves = self._ring_waves(pixels[start:stop], ring, s == 1)[:, : 2 * used]
                    channels = mixed[(ring - low) * to + s].reshape(-1, count)[: waves.shape[1]]
                    np.matmul(waves, channels, out=out[start:stop, s])
