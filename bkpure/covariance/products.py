"""The blocks R_i C R_j^T between R's strips, on all ranks at once (method.md, equation 3.2).

The strips take turns. In strip i's turn its rows go to every rank, each rank applies C to them on its own rings, and
the ranks multiply the result by those of their strips j that have not had a turn.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array, relabel
from ..observation.coverage import Block
from ..obsmat.band_limited import BandLimitedMatrix
from ..obsmat.tiles import tile_product
from ..parallel.comm import together
from ..parallel.progress import Progress
from ..parallel.relay import Relay
from ..sky.harmonics import highest_order
from ..sky.spectra import Spectra
from .rings import RingCovariance
from .schedule import Schedule, ring_costs
from .strips import Strip

FEW_RANKS = 4
"""Up to this many, a strip's owner alone works out its Fourier orders, while the others multiply. More ranks would have
nothing to do meanwhile, so they are sent the rows, which are smaller, and each repeats the analysis."""
Keep = Callable[[int, int, Array], None]


class _Step(NamedTuple):
    """A `strip` whose turn it is, and the `partners` that it is multiplied by: all of T, or all of Q and U."""

    strip: int
    partners: list[int]


class _SkyProduct(NamedTuple):
    """C R_i^T at some sorted `columns` of the sky: `values` (n_column, c, n_spectra times the rows of i)."""

    columns: Array
    values: Array


class StripProducts:
    """Holds C for this rank's share of the rings. Construction and `run` are collective."""

    def __init__(self, matrix: BandLimitedMatrix, spectra: Sequence[Spectra], strips: Sequence[Strip]) -> None:
        comm = matrix.comm
        self.strips = strips
        self.comm = comm
        self._relay = Relay(comm)
        self._owners = np.array([strip.owner for strip in strips])
        self._columns = [matrix.columns[strip.c][strip.tile] for strip in strips]
        self._ends = np.array([columns[[0, -1]] for columns in self._columns])
        self._values = {
            j: matrix.tiles[strip.c][strip.tile][strip.rows]
            for j, strip in enumerate(strips)
            if strip.owner == comm.rank
        }

        ring_of = matrix.coordinates.ring
        sizes = np.array([strip.size for strip in strips])
        widths = np.array([len(columns) for columns in self._columns])
        spans = ring_of[self._ends]
        orders = highest_order(max(each.lmax for each in spectra), matrix.tiling.sky.theta) + 1
        on_ring = ring_costs(np.bincount(ring_of), orders, spans)
        self._schedule = Schedule(sizes, widths, spans, self._owners, on_ring, comm.size)
        rings = _stretches(np.arange(len(on_ring))[:, None], self._schedule.ring_owners, comm.size)
        self._shares = np.searchsorted(ring_of, rings)
        """(n_rank, 2): the start and stop of the coordinates on each rank's rings."""

        with together(comm):
            self._sky = RingCovariance(matrix.coordinates, spectra, slice(*rings[comm.rank]), list(matrix.tiles))
            # Taken now, since a rank that failed to allocate later could not keep up its transfers.
            components = np.array([strip.c for strip in strips])
            under_strips = _stretches(self._ends, self._owners, comm.size)
            mine = _hull(self._shares[comm.rank], under_strips[comm.rank])
            self._product = np.empty((mine.stop - mine.start) * components.max() * len(spectra) * sizes.max())
            self._rows = np.empty((widths * components * sizes).max())
            self._fourier = np.empty(max(math.prod(self._fourier_shape(i)) for i in range(len(strips))))

    def _fourier_shape(self, i: int) -> tuple[int, ...]:
        rings, channels = self._sky.fourier_shape(self._columns[i])
        return rings, self.strips[i].c, channels, self.strips[i].size

    def _fourier_of(self, i: int) -> Array:
        return _front(self._fourier, self._fourier_shape(i))

    def _rows_of(self, i: int) -> Array:
        return _front(self._rows, (len(self._columns[i]), self.strips[i].c, self.strips[i].size))

    def _analyse(self, i: int) -> None:
        self._relay.attempt(self._sky.analyse, self._rows_of(i), self._columns[i], self._fourier_of(i))

    def _send_rows(self, i: int) -> None:
        """Begin to give every rank strip i of R, or its Fourier orders."""
        strip = self.strips[i]
        if i in self._values:
            self._relay.attempt(strip.normalised, self._values[i], self._rows_of(i).reshape(-1, strip.size))
        if self.comm.size > FEW_RANKS:
            self._relay.broadcast(self._rows_of(i), strip.owner)
            return
        if i in self._values:
            self._analyse(i)
        self._relay.broadcast(self._fourier_of(i), strip.owner)

    def _through_sky(self, step: _Step) -> _SkyProduct:
        """C R_i^T under all of this rank's partners. It works out its own rings, and the others' are on their way."""
        comm = self.comm
        i, partners = step
        wanted = relabel(np.concatenate([self._columns[j] for j in partners]))[0]
        # As places in `wanted`: what each rank works out, and what it needs.
        shares = np.searchsorted(wanted, self._shares)
        needed = _stretches(np.searchsorted(wanted, self._ends[partners]), self._owners[partners], comm.size)
        mine = _hull(shares[comm.rank], needed[comm.rank])

        # The spectra sit side by side, so that one wide GEMM serves them all.
        c = self.strips[partners[0]].c
        size = self.strips[i].size
        product = _front(self._product, (mine.stop - mine.start, c, self._sky.n_spectra, size))
        start, stop = shares[comm.rank]
        if start < stop:
            if comm.size > FEW_RANKS:
                self._analyse(i)
            own = product[start - mine.start : stop - mine.start]
            self._relay.attempt(self._sky.apply, self._fourier_of(i), self._columns[i], wanted[start:stop], own)
        self._relay.redistribute(product, mine.start, shares, needed)
        return _SkyProduct(wanted[mine], product.reshape(len(product), c, self._sky.n_spectra * size))

    def _multiply(self, i: int, j: int, product: _SkyProduct, keep: Keep) -> None:
        strip = self.strips[j]
        sums = tile_product(self._values[j], product.values, np.searchsorted(product.columns, self._columns[j]))
        keep(i, j, strip.normalised(sums).reshape(self._sky.n_spectra, -1, strip.size))

    def _steps(self, todo: Array) -> Iterator[_Step]:
        for i, later in self._schedule.turns(np.flatnonzero(todo.any(axis=0)).tolist()):
            for block in Block:
                partners = [j for j in later if self.strips[j].c == block and todo[i, j]]
                if partners:
                    yield _Step(i, partners)

    def run(self, todo: Array, keep: Keep, progress: Progress, save: Callable[[], None] | None) -> None:
        """Call keep(i, j, R_i C R_j^T) on some rank, for one of (i, j) and (j, i) where the symmetric `todo` is set.

        The product is (n_spectra, rows of i, rows of j), and progress is counted in the entries of one spectrum's.
        A rank multiplies the strips that lie on its own rings first, while the other rings and the next rows arrive.
        """
        relay = self._relay
        start, stop = self._shares[self.comm.rank]
        on_own_rings = (start <= self._ends[:, 0]) & (self._ends[:, 1] < stop)
        steps = self._steps(todo)
        step = next(steps, None)
        if step:
            self._send_rows(step.strip)
            relay.start()
            relay.finish()
        while step:
            product = self._through_sky(step)
            following = next(steps, None)
            if following:
                self._send_rows(following.strip)
            mine = [j for j in step.partners if j in self._values]

            relay.start(progress.due())
            for j in mine:
                if on_own_rings[j]:
                    relay.attempt(self._multiply, step.strip, j, product, keep)
            due = relay.finish()
            for j in mine:
                if not on_own_rings[j]:
                    relay.attempt(self._multiply, step.strip, j, product, keep)

            progress.count(self.strips[step.strip].size * sum(self.strips[j].size for j in step.partners))
            if due:
                relay.settle()
                progress.advance(0, save)
            step = following
        relay.settle()


def _front(memory: Array, shape: tuple[int, ...]) -> Array:
    return memory[: math.prod(shape)].reshape(shape)


def _stretches(places: Array, owners: Array, ranks: int) -> Array:
    """(ranks, 2): start and stop of the stretch that holds the `places` (n, k) of each rank's items; 0, 0 if none."""
    out = np.zeros((ranks, 2), np.int64)
    for rank in np.unique(owners):
        own = places[owners == rank]
        out[rank] = own.min(), own.max() + 1
    return out


def _hull(*stretches: Array) -> slice:
    """The shortest stretch that holds those that are not empty."""
    ends = [int(end) for start, stop in stretches if start < stop for end in (start, stop)]
    return slice(min(ends, default=0), max(ends, default=0))
