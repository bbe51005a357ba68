"""Reads and writes at known offsets that leave little in the page cache.

Products are as large as memory. Caching them takes fresh pages, which costs more than the transfer, and a writer holds
the file's lock meanwhile, so that the ranks of a node would take turns.
"""

import os
import sys
import weakref
from contextlib import suppress
from pathlib import Path

from ..arrays import Array
from .atomic import naming

IO_BYTES = 1 << 24
"""No single read or write is longer, and the cache is released whenever this much has passed."""


class Stream:
    """An open file. Buffers are one-dimensional arrays of bytes."""

    def __init__(self, path: Path, mode: str) -> None:
        self.path = path
        self.file = open(path, mode, buffering=0)  # noqa: SIM115 - open for the object's lifetime
        weakref.finalize(self, self.file.close)
        # The span of bytes that has been read or written, and how many of them since the cache was last released.
        self._low = sys.maxsize
        self._high = 0
        self._cached = 0

    def _passed(self, start: int, count: int) -> None:
        """Release all that this rank has been over: pages still on their way to the disk go at a later call."""
        self._low = min(self._low, start)
        self._high = max(self._high, start + count)
        self._cached += count
        if self._cached >= IO_BYTES and hasattr(os, "posix_fadvise"):
            self._cached = 0
            with suppress(OSError):
                os.posix_fadvise(self.file.fileno(), self._low, self._high - self._low, os.POSIX_FADV_DONTNEED)

    def read(self, buffer: Array, start: int) -> bool:
        """Fill the buffer; False if the file ends first."""
        while buffer.size:
            with naming(self.path):
                count = os.preadv(self.file.fileno(), [buffer[:IO_BYTES].data], start)
            if not count:
                return False
            self._passed(start, count)
            buffer = buffer[count:]
            start += count
        return True

    def write(self, buffer: Array, start: int) -> None:
        while buffer.size:
            with naming(self.path):
                count = os.pwrite(self.file.fileno(), buffer[:IO_BYTES].data, start)
            self._passed(start, count)
            buffer = buffer[count:]
            start += count

    def sync(self) -> None:
        """Wait until all is on the disk. A network file system may report a quota only now."""
        with naming(self.path):
            os.fsync(self.file.fileno())
