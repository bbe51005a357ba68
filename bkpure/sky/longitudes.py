"""Coordinates for the sky along each ring of a patch: its pixels, or fewer modes that span all a spectrum can hold."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, batches, runs
from ..parallel.comm import Comm, collect, together
from .harmonics import SkyPatch, highest_order
from .rings import ring_waves

RINGS_SHARING_MODES = 6
TOLERANCE = 1e-12
"""Modes with less than this fraction of the first one's amplitude on the arc are left out."""
Waves = Iterator[tuple[slice, slice, Array]]


class PixelCoordinates:
    """The patch's pixels themselves. `ring` holds the ring of each coordinate."""

    def __init__(self, patch: SkyPatch) -> None:
        self.patch = patch
        self.ring = patch.ring

    def columns(self, pixels: Array) -> Array:
        """The sorted coordinates that stand for some sorted pixels of the patch."""
        return pixels.astype(np.int64)

    def convert(self, rows: Array, pixels: Array) -> Array:
        """Rows (r, n_pixel, c) that act on the sky at `pixels`, as rows that act on its `columns`."""
        return rows

    def waves(self, ring: int, columns: Array, orders: int, u: bool) -> Waves:
        """Yield (part of the ring's `columns`, part of the channels, the matrix that makes the one of the other)."""
        yield slice(None), slice(2 * orders), ring_waves(self.patch, ring, columns, orders, u)


def _from_centre(patch: SkyPatch) -> Array:
    """Each pixel's longitude from the middle of the shortest arc that holds them all."""
    phi = patch.phi0[patch.ring] + 2 * np.pi * patch.position / patch.nphi[patch.ring]
    ordered = np.sort(phi)
    gaps = np.diff(ordered, append=ordered[0] + 2 * np.pi)
    return (phi - ordered[np.argmax(gaps)] - gaps.max() / 2) % (2 * np.pi) - np.pi


def _groups(patch: SkyPatch, lmax: int) -> tuple[list[slice], Array, Array]:
    """Groups of neighbouring rings; for each, half its arc and the order at which its harmonics begin to die."""
    groups = list(batches(len(patch.theta), RINGS_SHARING_MODES))
    firsts = [group.start for group in groups]
    half_arcs = np.maximum.reduceat(np.abs(_from_centre(patch)), np.searchsorted(patch.ring, firsts))
    return groups, half_arcs, 4 + lmax * np.maximum.reduceat(np.sin(patch.theta), firsts)


@dataclass(frozen=True)
class _ArcModes:
    """`bound` (n_order,) limits each order's size. `even` and `odd` (n_mode, n_order) combine cosines and sines."""

    bound: Array
    even: Array
    odd: Array


def _arc_modes(half_arc: float, turning: float, orders: int) -> _ArcModes:
    """The combinations of orders that are felt on an arc, for harmonics that begin to die at the order `turning`."""
    m = np.arange(orders)
    # Kapteyn's bound for Bessel functions.
    beyond = np.maximum(m / turning, 1)
    bound = np.exp(np.maximum(turning * np.sqrt(beyond**2 - 1) - m * np.arccosh(beyond), -40))
    # What is small at Chebyshev's nodes is small everywhere on the arc.
    count = int(orders * half_arc / 2) + 32
    nodes = half_arc * np.cos(np.pi * (np.arange(count) + 0.5) / (2 * count))
    phases = np.outer(nodes, m)
    _, even_sizes, even = np.linalg.svd(np.cos(phases) * bound, full_matrices=False)
    _, odd_sizes, odd = np.linalg.svd(np.sin(phases) * bound, full_matrices=False)
    least = TOLERANCE * even_sizes[0]
    return _ArcModes(bound, even[even_sizes > least] / bound, odd[odd_sizes > least] / bound)


class ArcCoordinates:
    """The Slepian modes of the patch's arc of longitude, those even about its middle and then the odd ones.

    A sky up to lmax needs fewer of them than it has pixels, and each meets only one of an order's two channels.
    Construction is collective; the methods are those of `PixelCoordinates`.
    """

    def __init__(self, patch: SkyPatch, lmax: int, comm: Comm) -> None:
        self.patch = patch
        self._phi = _from_centre(patch)
        groups, half_arcs, turnings = _groups(patch, lmax)
        orders = highest_order(lmax, patch.theta) + 1
        with together(comm):
            my_groups = range(comm.rank, len(groups), comm.size)
            mine = {i: _arc_modes(half_arcs[i], turnings[i], orders[groups[i]].max()) for i in my_groups}
        by_group = {i: modes for part in collect(comm, mine) for i, modes in part.items()}
        self._modes = [by_group[i] for i, group in enumerate(groups) for _ in range(group.start, group.stop)]
        sizes = [len(modes.even) + len(modes.odd) for modes in self._modes]
        self.ring = np.repeat(np.arange(len(sizes)), sizes)
        self._values: dict[int, Array] = {}

    def columns(self, pixels: Array) -> Array:
        return np.flatnonzero(np.isin(self.ring, np.unique(self.patch.ring[pixels])))

    def _at_pixels(self, ring: int) -> Array:
        """(n_pixel, k): the ring's modes at the patch's pixels on it."""
        modes = self._modes[ring]
        phases = np.outer(self._phi[self.patch.ring == ring], np.arange(len(modes.bound)))
        even = np.cos(phases) @ (modes.even * modes.bound**2).T
        odd = np.sin(phases) @ (modes.odd * modes.bound**2).T
        return np.hstack([even, odd])

    def convert(self, rows: Array, pixels: Array) -> Array:
        spans = dict(runs(self.patch.ring[pixels]))
        # Neighbouring tiles share most of their rings, so the last tile's are kept.
        self._values = {ring: self._values[ring] if ring in self._values else self._at_pixels(ring) for ring in spans}
        columns = self.columns(pixels)
        out = np.empty((len(rows), len(columns), rows.shape[2]))
        for ring, span in runs(self.ring[columns]):
            ring_start = np.searchsorted(self.patch.ring, ring)
            values = self._values[ring][pixels[spans[ring]] - ring_start]
            for stokes in range(rows.shape[2]):
                out[:, span, stokes] = np.ascontiguousarray(rows[:, spans[ring], stokes]) @ values
        return out

    def waves(self, ring: int, columns: Array, orders: int, u: bool) -> Waves:
        even = self._modes[ring].even[:, :orders]
        odd = self._modes[ring].odd[:, :orders]
        even_columns = slice(len(even))
        odd_columns = slice(len(even), None)
        first_channels = slice(0, 2 * orders, 2)
        second_channels = slice(1, 2 * orders, 2)
        # T and Q have the cosine in an order's first channel; U has minus the cosine in its second (rings.py).
        if u:
            yield even_columns, second_channels, -even
            yield odd_columns, first_channels, odd
        else:
            yield even_columns, first_channels, even
            yield odd_columns, second_channels, odd


Coordinates = PixelCoordinates | ArcCoordinates


def arc_sizes(patch: SkyPatch, lmax: int, tiles: Sequence[Array]) -> Array | None:
    """About how many arc modes each ring needs; None if tiles on these pixels would be no smaller for them.

    That is so where each sees little of a wide patch.
    """
    groups, half_arcs, turnings = _groups(patch, lmax)
    # An arc holds its Shannon number of modes, and a logarithmic few more down to the tolerance.
    shannon = 2 * turnings * half_arcs / np.pi
    sizes = np.repeat(shannon + 8 * np.log(3 + shannon), [group.stop - group.start for group in groups])
    modes = sum(sizes[np.unique(patch.ring[pixels])].sum() for pixels in tiles)
    return sizes if modes < sum(map(len, tiles)) else None
