"""Collective operations that cannot overflow a 32-bit count, and failures that every rank shares."""

import pickle
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array
from .mpi import MPI

Comm = Any
Value = TypeVar("Value")

MESSAGE_BYTES = 1 << 27
"""No single MPI message is longer. Also bounds the scratch memory that MPI takes for a reduction."""


@cache
def _duplicate_key() -> int:
    def free(comm: Comm, _: int, duplicate: Comm) -> None:
        if duplicate is not None and not MPI.Is_finalized():
            duplicate.Free()

    return MPI.Comm.Create_keyval(delete_fn=free)


def private(comm: Comm) -> Comm:
    """Collective: bkpure's own duplicate of a caller's communicator, so that their messages and ours never meet.

    It is made once, and kept as an attribute of the original until that is freed. Every public function that takes a
    communicator starts with this. None stands for all the ranks.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    if comm.Get_name() == "bkpure":
        return comm
    key = _duplicate_key()
    if comm.Get_attr(key) is None:
        duplicate = comm.Dup()
        duplicate.Set_name("bkpure")
        comm.Set_attr(key, duplicate)
    return comm.Get_attr(key)


def chunks(array: Array) -> list[Array]:
    """Flat views of the array, each short enough for one message."""
    if not array.flags.c_contiguous:
        raise ValueError("MPI buffers must be C-contiguous")
    # h5py's arrays spell out their byte order, which mpi4py 3 does not accept.
    flat = array.reshape(-1).view(array.dtype.char)
    step = max(1, MESSAGE_BYTES // array.itemsize)
    return [flat[start : start + step] for start in range(0, flat.size, step)]


def broadcast(comm: Comm, array: Array, root: int) -> Array:
    """Fill `array` on every rank with the root's, in place."""
    for chunk in chunks(array):
        comm.Bcast(chunk, root=int(root))
    return array


def combine(comm: Comm, array: Array, op: Any = MPI.SUM) -> Array:
    """Reduce `array` over the ranks, in place, leaving the result on all."""
    if comm.size > 1:
        for chunk in chunks(array):
            comm.Allreduce(MPI.IN_PLACE, chunk, op=op)
    return array


def share(comm: Comm, value: Any, root: int = 0) -> Any:
    """The root's picklable `value`, of any size, on every rank."""
    if comm.size == 1:
        return value
    if comm.rank == root:
        packed = np.frombuffer(pickle.dumps(value, protocol=5), np.uint8).copy()
        comm.bcast(packed.size, root=int(root))
        broadcast(comm, packed, root)
        return value
    size = comm.bcast(None, root=int(root))
    packed = broadcast(comm, np.empty(size, np.uint8), root)
    return pickle.loads(packed.data)


def send_to_root(comm: Comm, value: Value, source: int) -> Value | None:
    """Collective: on rank 0, the `value` of rank `source`, of any size; None on the others."""
    from mpi4py.util import pkl5

    if source == 0:
        return value if comm.rank == 0 else None
    if comm.rank == source:
        pkl5.Intracomm(comm).send(value, 0)
    if comm.rank == 0:
        return pkl5.Intracomm(comm).recv(source=source)
    return None


def collect(comm: Comm, value: Value) -> list[Value]:
    """Every rank's `value`, of any size, on every rank."""
    return [share(comm, value, root) for root in range(comm.size)]


def wait(request: Any, timeout: float = np.inf) -> bool:
    """Wait for a request without holding a core, which another rank's threads may need. False on time-out."""
    start = time.monotonic()
    while not request.Test():
        waited = time.monotonic() - start
        if waited > timeout:
            return False
        # A short wait spins. A long one sleeps, and so ends at most 2% late.
        if waited > 0.002:
            time.sleep(min(0.02, waited / 50))
    return True


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Run rank-local code; if it raises on any rank, raise the lowest such rank's error on all.

    The body must make no collective call.
    """
    failure = None
    try:
        yield
    except Exception as error:
        if comm.size == 1:
            raise
        failure = error
    first = np.array([comm.size if failure is None else comm.rank])
    wait(comm.Iallreduce(MPI.IN_PLACE, first, op=MPI.MIN))
    raise_first(comm, failure, int(first[0]))


def raise_first(comm: Comm, failure: Exception | None, first: int) -> None:
    """Raise the `failure` of rank `first` on all ranks; the communicator's size stands for none."""
    if first == comm.size:
        return
    portable = None
    if failure is not None and comm.rank == first:
        try:
            portable = pickle.loads(pickle.dumps(failure))
        except Exception:
            portable = RuntimeError(f"{type(failure).__name__}: {failure}")
        portable.add_note(f"On rank {comm.rank}:\n" + "".join(traceback.format_tb(failure.__traceback__)))
    raise comm.bcast(portable, root=first)


def on_root(comm: Comm, action: Callable[[], Value]) -> Value:
    """Run `action` on rank 0 alone, and return its result or raise its error on every rank."""
    result = None
    with together(comm):
        if comm.rank == 0:
            result = action()
    return share(comm, result)


def balance(costs: Any, parts: int) -> Array:
    """Cut a sequence into `parts` contiguous runs of near-equal cost; return the run of each item."""
    costs = np.asarray(costs, float) + 1e-9
    middles = np.cumsum(costs) - costs / 2
    return np.minimum((middles * parts / max(costs.sum(), 1e-9)).astype(np.int64), parts - 1)


def my_slice(comm: Comm, count: int, rank: int | None = None) -> slice:
    """A rank's equal contiguous share of range(count); by default this rank's."""
    rank = comm.rank if rank is None else rank
    return slice(count * rank // comm.size, count * (rank + 1) // comm.size)
