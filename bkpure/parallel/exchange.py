"""Moving values between ranks through PETSc's star forest, PetscSF."""

import itertools
import pickle
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array, offsets
from .comm import Comm, together
from .mpi import MPI
from .petsc import libraries

UNIT_BYTES = 512
"""The size of a leaf. PETSc keeps an index for each, and counts them in 32 bits, so a leaf is many numbers."""


def _pickled(value: Any) -> list[Array]:
    """A pickle, and then the arrays that it leaves out, as bytes."""
    buffers: list[pickle.PickleBuffer] = []
    head = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return [np.frombuffer(head, np.uint8), *(np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers)]


def _starts(lengths: Sequence[Sequence[int]]) -> tuple[Array, Array]:
    """In leaves: where each part of each rank's message starts, all in a row; and where each message does."""
    parts = offsets([-(-length // UNIT_BYTES) for message in lengths for length in message])
    return parts, parts[offsets([len(message) for message in lengths])]


def _packed(messages: Sequence[Sequence[Array]], part_starts: Array) -> Array:
    """The leaves, as bytes: every part of every message at its start."""
    leaves = np.empty(UNIT_BYTES * part_starts[-1], np.uint8)
    for start, part in zip(UNIT_BYTES * part_starts[:-1], itertools.chain(*messages), strict=True):
        leaves[start : start + len(part)] = part
    return leaves


def _unpacked(roots: Array, part_starts: Array, lengths: Sequence[Sequence[int]]) -> list[Any]:
    """The value that each rank sent. Its arrays are views of the `roots`."""
    values = []
    starts = iter(UNIT_BYTES * part_starts)
    for own in lengths:
        parts = [roots[start : start + length] for length, start in zip(own, starts, strict=False)]
        values.append(pickle.loads(parts[0].data, buffers=parts[1:]) if parts else None)
    return values


def exchange(comm: Comm, outgoing: Sequence[Any]) -> list[Any]:
    """Collective: send outgoing[r] to rank r, and return what each rank sent here. None costs nothing.

    Each rank's messages are the leaves of a star forest, which PETSc reduces into roots on the ranks that get them.
    """
    if comm.size == 1:
        return list(outgoing)
    petsc = libraries(comm)[0]
    messages = [[] if value is None or rank == comm.rank else _pickled(value) for rank, value in enumerate(outgoing)]

    # Tell each rank how much is coming, and learn from it where among its roots that is to go.
    sent = [[len(part) for part in message] for message in messages]
    received = comm.alltoall(sent)
    leaf_parts, leaf_bounds = _starts(sent)
    root_parts, root_bounds = _starts(received)
    first_roots = np.array(comm.alltoall(root_bounds[:-1].tolist()))
    with together(comm):
        leaves = _packed(messages, leaf_parts)
        roots = np.empty(UNIT_BYTES * root_bounds[-1], np.uint8)
        # Each leaf's root: its rank, and its place there.
        ranks = np.repeat(np.arange(comm.size), np.diff(leaf_bounds))
        places = np.arange(leaf_bounds[-1]) + (first_roots - leaf_bounds[:-1])[ranks]

    forest = petsc.SF().create(comm)
    unit = MPI.DOUBLE.Create_contiguous(UNIT_BYTES // 8).Commit()
    forest.setGraph(int(root_bounds[-1]), None, np.column_stack([ranks, places]).astype(petsc.IntType))
    forest.reduceBegin(unit, leaves, roots, MPI.REPLACE)
    forest.reduceEnd(unit, leaves, roots, MPI.REPLACE)
    forest.destroy()
    unit.Free()

    incoming = _unpacked(roots, root_parts, received)
    incoming[comm.rank] = outgoing[comm.rank]
    return incoming
