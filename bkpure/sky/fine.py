"""Band-limited fields on a fine grid, read at any direction by second-order Taylor interpolation.

The grid is regular in colatitude and longitude. In those coordinates every spin component is smooth, at a pole too.
"""

from dataclasses import dataclass, field

import ducc0
import numpy as np

from ..arrays import Array, kernel
from .harmonics import alm_lmax, highest_order

STEP_TIMES_LMAX = 0.5
"""The grid step in radians times lmax. For a 31 arcmin beam the step is that of Nside 2048."""
SECTORS = 360
FEW_FIELDS = 6


@dataclass
class Region:
    """A range of colatitude in radians, and the one-degree sectors of longitude in use."""

    low: float = np.pi
    high: float = 0.0
    sectors: Array = field(default_factory=lambda: np.zeros(SECTORS, bool))

    def include(self, theta: Array, phi: Array) -> None:
        if len(theta):
            self.low = min(self.low, theta.min())
            self.high = max(self.high, theta.max())
            _mark_sectors(self.sectors, phi)

    def __or__(self, other: "Region") -> "Region":
        return Region(min(self.low, other.low), max(self.high, other.high), self.sectors | other.sectors)

    def grown(self, radius: float) -> "Region":
        """A region that holds everything within `radius` radians of this one."""
        narrowest = max(min(np.sin(self.low), np.sin(self.high)), 1e-9)
        reach = np.sin(radius) / narrowest
        if reach < 1:
            count = int(np.degrees(np.arcsin(reach))) + 1
        else:
            count = SECTORS // 2
        sectors = np.any([np.roll(self.sectors, shift) for shift in range(-count, count + 1)], axis=0)
        return Region(max(self.low - radius, 0), min(self.high + radius, np.pi), sectors)

    def arc(self) -> tuple[float, float]:
        """Start and length, in radians, of the shortest range of longitude that holds every sector."""
        used = np.flatnonzero(self.sectors)
        gaps = np.diff(used, append=used[0] + SECTORS)
        start = used[(np.argmax(gaps) + 1) % len(used)]
        return start * 2 * np.pi / SECTORS, (SECTORS + 1 - gaps.max()) * 2 * np.pi / SECTORS


@kernel
def _mark_sectors(sectors: Array, phi: Array) -> None:
    for angle in phi:
        sectors[min(int(angle * SECTORS / (2 * np.pi)), SECTORS - 1)] = True


class FineGrid:
    """The part of a whole-sky grid that covers `region` with a margin, fine enough for multipoles up to lmax.

    Away from the equator a `thin` grid has fewer longitudes, at the price that its nodes depend on the region.
    """

    def __init__(self, region: Region, lmax: int, thin: bool = True) -> None:
        lmax = max(lmax, 64)
        n_theta = int(np.ceil(np.pi * lmax / STEP_TIMES_LMAX))
        self.dtheta = np.pi / n_theta
        # The stencil needs three rows, and a margin of two on either side.
        first = min(max(0, int(region.low / self.dtheta) - 2), n_theta - 3)
        last = max(min(n_theta, int(region.high / self.dtheta) + 3), first + 3)
        self.theta = (np.arange(first, last) + 0.5) * self.dtheta
        orders = lmax * (np.sin(self.theta).max() if thin else 1) + 32
        self.n_phi = ducc0.fft.good_size(int(2 * np.pi * orders / STEP_TIMES_LMAX), True)
        self.dphi = 2 * np.pi / self.n_phi
        start, length = region.arc()
        self.columns = int(start / self.dphi) - 2 + np.arange(int(length / self.dphi) + 6)
        self.shape = (len(self.theta), len(self.columns))

    def synthesis(self, alm: Array, spin: int) -> Array:
        """The field of a_lm (n_component, n_lm), as (n_theta, n_phi, n_component)."""
        lmax = alm_lmax(alm)
        count = len(self.theta)
        maps = ducc0.sht.synthesis(
            alm=alm,
            theta=self.theta,
            lmax=lmax,
            mmax=int(highest_order(lmax, self.theta).max()),
            spin=spin,
            nphi=np.full(count, self.n_phi, np.uint64),
            phi0=np.zeros(count),
            ringstart=np.arange(count, dtype=np.uint64) * np.uint64(self.n_phi),
        )
        rings = maps.reshape(len(alm), count, self.n_phi)
        return np.moveaxis(rings.take(self.columns % self.n_phi, axis=2), 0, -1)

    def sample(self, values: Array, theta: Array, phi: Array, gains: Array | None = None) -> Array:
        """Interpolate values (n_theta, n_phi, n_component, k) to n directions; return float64 (n, k).

        The components are summed with `gains` (n, n_component); without gains there must be just one.
        """
        if gains is None:
            gains = np.ones((len(theta), 1))
        rows = (theta - self.theta[0]) / self.dtheta
        columns = (phi - self.columns[0] * self.dphi) / self.dphi
        count = values.shape[-1]
        few = (0,) * count if count <= FEW_FIELDS else ()
        out = np.empty((len(theta), count))
        _taylor(values, rows, columns, self.n_phi, gains, out, few)
        return out


@kernel
def _taylor(
    values: Array, rows: Array, columns: Array, period: int, gains: Array, out: Array, few: tuple[int, ...]
) -> None:
    """Expand about the nearest node, with derivatives from central differences: a 3 x 3 stencil.

    The length of `few`, unless it is empty, is the number of fields, which the compiler then knows and unrolls.
    """
    n_row, n_column, n_component, _ = values.shape
    count = len(few) if len(few) else values.shape[3]
    real = values.dtype.type
    for t in range(len(rows)):
        x = columns[t]
        if x < 1:
            x += period
        elif x >= period + 1:
            x -= period
        i = min(max(int(rows[t] + 0.5), 1), n_row - 2)
        j = min(max(int(x + 0.5), 1), n_column - 2)
        dy = rows[t] - i
        dx = x - j
        # Unsigned indices spare Numba its test for negative ones.
        i0, i1, i2 = np.uint64(i - 1), np.uint64(i), np.uint64(i + 1)
        j0, j1, j2 = np.uint64(j - 1), np.uint64(j), np.uint64(j + 1)
        # The parabola through three nodes, along each axis.
        x0, x1, x2 = 0.5 * dx * (dx - 1), 1 - dx * dx, 0.5 * dx * (dx + 1)
        for k in range(count):
            out[t, k] = 0
        for c in range(n_component):
            gain = gains[t, c]
            y0, y1, y2 = gain * 0.5 * dy * (dy - 1), gain * (1 - dy * dy), gain * 0.5 * dy * (dy + 1)
            w0, w1, w2 = real(y0 * x0), real(y0 * x1), real(y0 * x2)
            w3, w4, w5 = real(y1 * x0), real(y1 * x1), real(y1 * x2)
            w6, w7, w8 = real(y2 * x0), real(y2 * x1), real(y2 * x2)
            for k in range(count):
                out[t, k] += (
                    (w0 * values[i0, j0, c, k] + w1 * values[i0, j1, c, k] + w2 * values[i0, j2, c, k])
                    + (w3 * values[i1, j0, c, k] + w4 * values[i1, j1, c, k] + w5 * values[i1, j2, c, k])
                    + (w6 * values[i2, j0, c, k] + w7 * values[i2, j1, c, k] + w8 * values[i2, j2, c, k])
                )
