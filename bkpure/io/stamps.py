"""Telling that a file has changed, without reading it."""

import os
import time
from pathlib import Path, PosixPath
from typing import NamedTuple


class Stamp(NamedTuple):
    """The inode tells apart files of one size that were written in one instant, as an archive's are.

    The device is left out, since each node numbers a shared file system in its own way.
    """

    inode: int
    size: int
    modified_ns: int
    changed_ns: int
    """No program can set this time back. It also moves with a change of owner or of permissions."""

    @property
    def settled(self) -> bool:
        """Whether the file system's clock has ticked since, so that any further change will show."""
        whole_seconds = self.changed_ns % 10**9 == 0
        tick_ns = 2e9 if whole_seconds else 2e7
        return time.time_ns() - self.changed_ns > tick_ns


def stamp_of(path: str | Path) -> Stamp:
    """Of the file that the path leads to, through any links."""
    status = os.stat(path)
    return Stamp(status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


class StampedPath(PosixPath):
    """A path that remembers how its file was when it was named, and so before anything could have read it."""

    stamp: Stamp | None = None


def stamped(path: str | Path) -> StampedPath:
    named = StampedPath(path)
    if os.path.isfile(named):
        named.stamp = stamp_of(named)
    return named
