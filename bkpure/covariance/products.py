"""Products of R's bands through C, on all ranks at once."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..arrays import Array, relabel
from ..obsmat.band_limited import BandLimitedMatrix
from ..obsmat.tiles import tile_product
from ..parallel.comm import together
from ..parallel.progress import Progress
from ..parallel.relay import Relay
from ..sky.harmonics import highest_order
from ..sky.spectra import Spectra
from .bands import Band
from .rings import RingCovariance
from .schedule import Schedule, ring_costs

FEW_RANKS = 4
"""Up to this many, a band's owner alone works out its Fourier orders, while the others multiply. More ranks would have
nothing to do meanwhile, so they are sent the rows, which are smaller, and each repeats the analysis."""
Keep = Callable[[int, int, Array], None]


class BandProducts:
    """Holds C for this rank's share of the rings. Construction and `run` are collective."""

    def __init__(self, matrix: BandLimitedMatrix, spectra: Sequence[Spectra], bands: Sequence[Band]) -> None:
        comm, ring = matrix.comm, matrix.coordinates.ring
        self.bands, self.comm, self._relay = bands, comm, Relay(comm)
        self._columns = [matrix.columns[band.c][band.tile] for band in bands]
        self._values = {j: matrix.tiles[b.c][b.tile][b.rows] for j, b in enumerate(bands) if b.owner == comm.rank}
        sizes, components, self._owners = np.array([(band.size, band.c, band.owner) for band in bands]).T
        widths = np.array([len(own) for own in self._columns])
        self._ends = np.array([own[[0, -1]] for own in self._columns])
        orders = highest_order(max(each.lmax for each in spectra), matrix.tiling.sky.theta) + 1
        on_ring = ring_costs(np.bincount(ring), orders, spans := ring[self._ends])
        self._schedule = Schedule(sizes, widths, spans, self._owners, on_ring, comm.size)
        rings = _stretches(np.arange(len(on_ring))[:, None], self._schedule.ring_owners, comm.size)
        self._shares = np.searchsorted(ring, rings)
        with together(comm):
            self._sky = RingCovariance(matrix.coordinates, spectra, slice(*rings[comm.rank]), list(matrix.tiles))
            # Taken now, since a rank that failed to allocate later could not keep up its transfers.
            mine = _hull(self._shares[comm.rank], _stretches(self._ends, self._owners, comm.size)[comm.rank])
            self._product = np.empty((mine.stop - mine.start) * components.max() * len(spectra) * sizes.max())
            self._rows = np.empty((widths * components * sizes).max())
            self._fourier = np.empty(max(math.prod(self._fourier_shape(i)) for i in range(len(bands))))

    def _fourier_shape(self, i: int) -> tuple[int, ...]:
        rings, channels = self._sky.fourier_shape(self._columns[i])
        return rings, self.bands[i].c, channels, self.bands[i].size

    def _fourier_of(self, i: int) -> Array:
        return _front(self._fourier, self._fourier_shape(i))

    def _rows_of(self, i: int) -> Array:
        return _front(self._rows, (len(self._columns[i]), self.bands[i].c, self.bands[i].size))

    def _analyse(self, i: int) -> None:
        self._relay.attempt(self._sky.analyse, self._rows_of(i), self._columns[i], self._fourier_of(i))

    def _send_rows(self, i: int) -> None:
        band, few = self.bands[i], self.comm.size <= FEW_RANKS
        if i in self._values:
            self._relay.attempt(band.normalised, self._values[i], self._rows_of(i).reshape(-1, band.size))
            if few:
                self._analyse(i)
        self._relay.broadcast(self._fourier_of(i) if few else self._rows_of(i), band.owner)

    def _through_sky(self, i: int, group: Sequence[int]) -> tuple[Array, Array]:
        """Some coordinates, among them all of this rank's bands in `group`, and C R_i^T there: (n, c, k).

        Each rank works out its own rings. The others' are on their way.
        """
        comm, c, size = self.comm, self.bands[group[0]].c, self.bands[i].size
        wanted = relabel(np.concatenate([self._columns[j] for j in group]))[0]
        shares = np.searchsorted(wanted, self._shares)
        needed = _stretches(np.searchsorted(wanted, self._ends[group]), self._owners[group], comm.size)
        (start, stop), mine = shares[comm.rank], _hull(shares[comm.rank], needed[comm.rank])
        # The spectra sit side by side, so that one wide GEMM serves them all.
        product = _front(self._product, (mine.stop - mine.start, c, self._sky.count, size))
        if start < stop:
            if comm.size > FEW_RANKS:
                self._analyse(i)
            own = product[start - mine.start : stop - mine.start]
            self._relay.attempt(self._sky.apply, self._fourier_of(i), self._columns[i], wanted[start:stop], own)
        self._relay.redistribute(product, mine.start, shares, needed)
        return wanted[mine], product.reshape(len(product), c, self._sky.count * size)

    def _multiply(self, i: int, j: int, columns: Array, product: Array, keep: Keep) -> None:
        band, sums = self.bands[j], tile_product(self._values[j], product, np.searchsorted(columns, self._columns[j]))
        blocks = band.normalised(sums)
        keep(i, j, blocks.reshape(self._sky.count, -1, band.size))

    def _steps(self, todo: Array) -> Iterator[tuple[int, list[int]]]:
        """Yield a band, and those of one kind, T or Q and U, that it is to be multiplied by."""
        for i, later in self._schedule.turns(np.flatnonzero(todo.any(axis=0)).tolist()):
            for c in (1, 2):
                if group := [j for j in later if self.bands[j].c == c and todo[i, j]]:
                    yield i, group

    def run(self, todo: Array, keep: Keep, progress: Progress, save: Callable[[], None] | None) -> None:
        """Call keep(i, j, R_i C R_j^T) on some rank, for one of (i, j) and (j, i) where the symmetric `todo` is set.

        The product is (n_spectra, rows of i, rows of j), and progress is counted in the entries of one spectrum's.
        A rank multiplies the bands that lie on its own rings first, while the other rings and the next rows arrive.
        """
        relay, (start, stop), steps = self._relay, self._shares[self.comm.rank], self._steps(todo)
        inside = (start <= self._ends[:, 0]) & (self._ends[:, 1] < stop)
        if step := next(steps, None):
            self._send_rows(step[0])
            relay.start()
            relay.finish()
        while step:
            (i, group), step = step, next(steps, None)
            columns, product = self._through_sky(i, group)
            if step:
                self._send_rows(step[0])
            relay.start(progress.due())
            for j in (j for j in group if j in self._values and inside[j]):
                relay.attempt(self._multiply, i, j, columns, product, keep)
            due = relay.finish()
            for j in (j for j in group if j in self._values and not inside[j]):
                relay.attempt(self._multiply, i, j, columns, product, keep)
            progress.count(self.bands[i].size * sum(self.bands[j].size for j in group))
            if due:
                relay.settle()
                progress.advance(0, save)
        relay.settle()


def _front(memory: Array, shape: tuple[int, ...]) -> Array:
    return memory[: math.prod(shape)].reshape(shape)


def _stretches(places: Array, owners: Array, ranks: int) -> Array:
    """(ranks, 2): start and stop of the stretch that holds the `places` (n, k) of each rank's items; 0, 0 if none."""
    out = np.zeros((ranks, 2), np.int64)
    for rank in np.unique(owners):
        out[rank] = places[owners == rank].min(), places[owners == rank].max() + 1
    return out


def _hull(*stretches: Array) -> slice:
    """The shortest stretch that holds those that are not empty."""
    ends = [int(end) for start, stop in stretches if start < stop for end in (start, stop)]
    return slice(min(ends, default=0), max(ends, default=0))
