"""Transfers that go on behind a rank's own work, so that a rank a little ahead of the others need not wait."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array
from .comm import Comm, chunks, raise_first, together, wait
from .mpi import MPI


class Relay:
    """Every rank makes the same round of calls: any transfers, `start`, `finish`; and `settle` after the last.

    Rank-local work goes through `attempt`. If it fails, that rank skips its later work but keeps up its transfers.
    The next `start` tells the others, and `finish` raises the error on all, before any can use what that rank sent.
    """

    def __init__(self, comm: Comm) -> None:
        self.comm = comm
        self._failure: Exception | None = None
        self._requests: list[Any] = []
        self._status = np.zeros(2)

    def attempt(self, work: Callable[..., object], *arguments: Any) -> None:
        """Not collective."""
        if self._failure is None:
            try:
                work(*arguments)
            except Exception as error:
                if self.comm.size == 1:
                    raise
                self._failure = error
        # MPI moves data only while it is being called.
        MPI.Request.Testall(self._requests)

    def broadcast(self, array: Array, root: int) -> None:
        """Begin to fill `array` on every rank with the root's."""
        self._requests += [self.comm.Ibcast(chunk, root=int(root)) for chunk in chunks(array)]

    def redistribute(self, array: Array, first: int, held: Array, needed: Array) -> None:
        """Begin to fill in rows of a long array, of which this rank's `array` is a stretch that starts at row `first`.

        `held` and `needed` are (size, 2): the start and stop of the rows that each rank has, and of those it wants.
        """
        comm = self.comm

        def shared(source: int, target: int) -> list[Array]:
            start = max(held[source, 0], needed[target, 0])
            stop = min(held[source, 1], needed[target, 1])
            if source == target or start >= stop:
                return []
            return chunks(array[start - first : stop - first])

        for rank in range(comm.size):
            self._requests += [comm.Irecv(chunk, source=rank) for chunk in shared(rank, comm.rank)]
            self._requests += [comm.Isend(chunk, dest=rank) for chunk in shared(comm.rank, rank)]

    def start(self, signal: bool = False) -> None:
        """Close this round's list of transfers. Their arrays must be left alone until `finish`."""
        comm = self.comm
        # Counted from the last rank, so that the maximum finds both the first rank that failed and any signal.
        failed = 0 if self._failure is None else comm.size - comm.rank
        self._status = np.array([failed, signal], float)
        self._requests.append(comm.Iallreduce(MPI.IN_PLACE, self._status, op=MPI.MAX))
        MPI.Request.Testall(self._requests)

    def finish(self) -> bool:
        """Wait for the transfers, and so for every rank's `start`; return whether any of them gave a signal."""
        wait(self._requests[-1])
        MPI.Request.Waitall(self._requests)
        self._requests = []
        failed, signal = self._status
        raise_first(self.comm, self._failure, self.comm.size - int(failed))
        return bool(signal)

    def settle(self) -> None:
        """Between rounds: wait for all ranks, and raise any failure that has not been told yet."""
        with together(self.comm):
            if self._failure is not None:
                raise self._failure
