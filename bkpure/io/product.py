"""Products: versioned, checksummed HDF5 files that any number of ranks write and read (docs/formats.md).

Rank 0 lays the file out with serial HDF5. Large data are families of float64 blocks in one contiguous dataset each,
so every rank can write its own blocks at known byte offsets without parallel HDF5.

An NFS client writes whole pages, so two nodes that wrote neighbouring bytes could undo each other. Where the ranks span
nodes, each therefore writes only the pages that lie inside its blocks, and rank 0 writes the ends and the checksums.
"""

import json
import mmap
import os
import time
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..arrays import Array, offsets
from ..errors import DamagedProduct, InputError, raise_if_exhausted
from ..parallel import node
from ..parallel.comm import Comm, combine, on_root, send_to_root, together
from ..version import __version__
from .atomic import new_hdf5, publish, require_space
from .hdf5 import text_attribute
from .stream import Stream

VERSION = 1
_ENTRY = np.dtype("<f8")
_CHECKSUM = np.dtype("<u8")
_WRITTEN = 1 << 32
"""Set in every checksum, so that 0 stands for a block that is not written yet."""
_BEFORE_STORING: ContextVar[Callable[[Comm], None] | None] = ContextVar("before storing", default=None)


@contextmanager
def checking_before_storing(check: Callable[[Comm], None]) -> Iterator[None]:
    """Within the body, keep no product or checkpoint unless this collective check passes after it is written."""
    token = _BEFORE_STORING.set(check)
    try:
        yield
    finally:
        _BEFORE_STORING.reset(token)


def _bytes(array: Array) -> Array:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def _checksum(array: Array) -> int:
    return _WRITTEN | zlib.crc32(_bytes(array).data)


class Product:
    """An open product. `header` and `arrays` are read and checked at once, blocks on request. Not collective."""

    def __init__(self, path: str | Path, kind: str | None = None) -> None:
        self.path = Path(path)
        try:
            self._stream = Stream(self.path, "rb")
        except OSError as error:
            raise_if_exhausted(error)
            raise InputError(f"{path}: {error.strerror}") from None
        try:
            with h5py.File(self._stream.file, "r") as file:
                self._read_index(file, kind)
        except InputError:
            raise
        except Exception as error:
            raise_if_exhausted(error)
            raise DamagedProduct(f"{path}: truncated, damaged or not a bkpure product ({error})") from None

    def _array(self, file: h5py.File, name: str) -> Array:
        dataset = file[name]
        if dataset.nbytes > os.fstat(self._stream.file.fileno()).st_size:
            # A damaged shape must not pass for a lack of memory.
            raise ValueError(f"{name} is larger than the file")
        return np.asarray(dataset)

    def _read_index(self, file: h5py.File, kind: str | None) -> None:
        self.kind = text_attribute(file.attrs["format"]).removeprefix("bkpure-")
        self.version = int(file.attrs["version"])
        if self.version > VERSION:
            raise InputError(f"{self.path}: version: {self.version} is newer than {VERSION}; upgrade bkpure to read it")
        if kind not in (None, self.kind):
            raise InputError(f"{self.path}: format: holds a bkpure-{self.kind}, not a bkpure-{kind}")
        text = text_attribute(file.attrs["header"])
        if zlib.crc32(text.encode()) != file.attrs["header_crc32"]:
            raise ValueError("the header fails its checksum")
        self.header: dict[str, Any] = json.loads(text)
        self.arrays: dict[str, Array] = {name: self._array(file, name) for name in self.header["arrays"]}
        for name, array in self.arrays.items():
            if _checksum(array) != self.header["arrays"][name]:
                raise ValueError(f"{name} fails its checksum")
        self.shapes = {name: self.arrays[f"{name}/shapes"] for name in self.header["families"]}
        self.checksums = {name: self._array(file, f"{name}/checksums") for name in self.shapes}
        # Where in the file each family's checksums start, and each of its blocks. An empty dataset has no place.
        self.table_at = {}
        self.block_at = {}
        for name, shapes in self.shapes.items():
            self.table_at[name] = file[f"{name}/checksums"].id.get_offset()
            data_at = file[f"{name}/data"].id.get_offset() or 0
            self.block_at[name] = data_at + _ENTRY.itemsize * offsets(shapes.prod(axis=1))

    def block(self, family: str, index: int) -> Array:
        """One block, checked against its checksum."""
        block = np.empty(self.shapes[family][index], _ENTRY)
        if not self._stream.read(_bytes(block), int(self.block_at[family][index])):
            raise DamagedProduct(f"{self.path}: {family}: the file ends inside block {index}")
        if _checksum(block) != self.checksums[family][index]:
            raise DamagedProduct(f"{self.path}: {family}: block {index} fails its checksum")
        return block

    def intact(self, comm: Comm) -> dict[str, Array]:
        """Collective: for each family, which blocks are written and whole."""
        found = {}
        for family, checksums in self.checksums.items():
            whole = np.zeros(len(checksums), np.int32)
            with together(comm):
                for index in np.flatnonzero(checksums)[comm.rank :: comm.size]:
                    with suppress(DamagedProduct):
                        self.block(family, index)
                        whole[index] = 1
            found[family] = combine(comm, whole) > 0
        return found

    def verify(self, comm: Comm) -> None:
        """Collective: read every block, and raise DamagedProduct unless all are whole."""
        for family, whole in self.intact(comm).items():
            if not whole.all():
                raise DamagedProduct(f"{self.path}: {family}: block {np.argmin(whole)} fails its checksum")


def open_product(path: str | Path, kind: str | None, comm: Comm) -> Product:
    """Collective: open a product on every rank."""
    with together(comm):
        product = Product(path, kind)
    return product


def _lay_out(path: Path, kind: str, header: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Write all but the blocks, and set aside their place."""
    entries = {name: int(arrays[f"{name}/shapes"].prod(axis=1).sum()) for name in header["families"]}
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    data_bytes = _ENTRY.itemsize * sum(entries.values()) + sum(array.nbytes for array in arrays.values())
    structure_bytes = 4096 * (len(arrays) + 32)  # More than HDF5 takes for its own records.
    require_space(path, data_bytes + structure_bytes)
    text = json.dumps(header | {"arrays": {name: _checksum(array) for name, array in arrays.items()}})
    with new_hdf5(path) as file:
        file.attrs.update(format=f"bkpure-{kind}", version=VERSION, header=text, header_crc32=zlib.crc32(text.encode()))
        for name, array in arrays.items():
            file[name] = array
        for name, count in entries.items():
            file[f"{name}/checksums"] = np.zeros(len(arrays[f"{name}/shapes"]), _CHECKSUM)
            # Placed at once, so that its offset is known; and not filled, which would write the whole file twice.
            plist = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            plist.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            plist.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            h5py.h5d.create(file[name].id, b"data", h5py.h5t.IEEE_F64LE, h5py.h5s.create_simple((count,)), plist)


def _as_shapes(shapes: Any) -> Array:
    """(n_block, n_axis), also for a family with no blocks."""
    shapes = np.asarray(shapes, np.int64)
    return shapes if shapes.size else shapes.reshape(0, 1)


def shared_page_bytes(comm: Comm) -> int:
    """Collective: the largest page of the nodes' caches; or 1 on a single node, whose ranks share one cache."""
    if len(node.neighbours(comm)) == comm.size:
        return 1
    return max(comm.allgather(mmap.PAGESIZE))


class ProductWriter:
    """Collective: write `path` by way of `path.partial`, so that it appears whole or not at all.

    `arrays` (rank 0's count) are small; `families` gives the shapes, (n_block, n_axis), of each family's blocks.
    With `resume`, a partial file whose header has the same "key" is kept, and `done` says which blocks it holds.
    """

    def __init__(
        self,
        path: str | Path,
        kind: str,
        comm: Comm,
        header: Mapping[str, Any] | None = None,
        arrays: Mapping[str, Any] | None = None,
        families: Mapping[str, Any] | None = None,
        resume: bool = False,
    ) -> None:
        self.path = Path(path)
        self.comm = comm
        self.partial = self.path.with_name(self.path.name + ".partial")
        shapes = {name: _as_shapes(value) for name, value in (families or {}).items()}
        stored = {name: np.asarray(value) for name, value in (arrays or {}).items()}
        stored |= {f"{name}/shapes": value for name, value in shapes.items()}
        created = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
        full = {**(header or {}), "bkpure": __version__, "created": created, "ranks": comm.size}
        full["families"] = list(shapes)

        def prepare() -> None:
            with suppress(InputError):
                if resume and Product(self.partial, kind).header.get("key") == full["key"]:
                    return
            try:
                _lay_out(self.partial, kind, full, stored)
            except OSError:
                self.partial.unlink(missing_ok=True)
                raise

        on_root(comm, prepare)
        with together(comm):
            self._layout = Product(self.partial, kind)
            self._stream = Stream(self.partial, "r+b")
        self.done = self._layout.intact(comm)
        self._page = shared_page_bytes(comm)
        self._for_root: list[tuple[int, bytes]] = []

    def _write(self, data: Array, start: int) -> None:
        """Write the whole pages among these bytes, and keep the rest for rank 0."""
        first = min(-start % self._page, len(data))
        last = max(first, len(data) - (start + len(data)) % self._page)
        self._stream.write(data[first:last], start + first)
        ends = [(start, data[:first].tobytes()), (start + last, data[last:].tobytes())]
        self._for_root += [(place, end) for place, end in ends if end]

    def put(self, family: str, index: int, block: Array) -> None:
        """Write one block. Not collective: call it inside `together`."""
        if block.shape != tuple(self._layout.shapes[family][index]):
            raise ValueError(f"block {index} of {family} has the wrong shape {block.shape}")
        block = np.ascontiguousarray(block, _ENTRY)
        checksum = np.array([_checksum(block)], _CHECKSUM)
        self._write(_bytes(block), int(self._layout.block_at[family][index]))
        self._write(_bytes(checksum), self._layout.table_at[family] + _CHECKSUM.itemsize * int(index))

    def sync(self) -> None:
        """Collective: make the blocks written so far survive the loss of a node."""
        comm = self.comm
        if check := _BEFORE_STORING.get():
            try:
                check(comm)
            except InputError:
                on_root(comm, self.partial.unlink)  # Or a later job could resume from its blocks.
                raise
        for rank in np.flatnonzero(comm.allgather(len(self._for_root))):
            ends = send_to_root(comm, self._for_root, int(rank))
            with together(comm):
                for place, end in ends or ():
                    self._stream.write(np.frombuffer(end, np.uint8), place)
        self._for_root = []
        with together(comm):
            self._stream.sync()

    def commit(self) -> None:
        """Collective: give the finished file its name."""
        self.sync()
        with together(self.comm):
            self._stream.file.close()
        on_root(self.comm, lambda: publish(self.partial, self.path))


def save_arrays(path: str | Path, kind: str, comm: Comm, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Collective: write a product that has no blocks."""
    ProductWriter(path, kind, comm, header, arrays).commit()
