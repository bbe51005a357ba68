"""Files that appear whole or not at all."""

import errno
import io
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py


def require_space(path: Path, needed: int) -> None:
    """Raise ENOSPC before a long write that cannot succeed."""
    free = shutil.disk_usage(path.parent).free
    if needed > free:
        reason = f"No space left on device: {needed / 1e6:.1f} MB needed, {free / 1e6:.1f} MB free"
        raise OSError(errno.ENOSPC, reason, str(path))


@contextmanager
def naming(path: str | Path) -> Iterator[None]:
    """Give a failed write the file's name and an error number, which the system and some libraries leave out."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno or errno.EIO, error.strerror or str(error), str(path)) from None


def publish(temporary: Path, path: Path) -> None:
    """Flush `temporary` to disk and rename it to `path`."""
    with naming(path), open(temporary, "rb") as file:
        os.fsync(file.fileno())
    os.replace(temporary, path)


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield a hidden temporary path, which replaces `path` if the body succeeds."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        with naming(path):
            yield temporary
            publish(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: str | Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


class _PatientFile(io.FileIO):
    """A file that keeps its first failure to itself, and writes nothing after it."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        size = len(left)
        try:
            while left and not self.failure:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


@contextmanager
def new_hdf5(path: str | Path, libver: tuple[str, str] | None = None) -> Iterator[h5py.File]:
    """Create an HDF5 file. A write that fails, as under a quota, raises a plain OSError when the file is closed.

    HDF5 must never see the failure: it then cannot close the file, and crashes the process at its exit.
    """
    with naming(path), _PatientFile(path, "w+") as raw:
        try:
            with h5py.File(raw, "w", libver=libver) as file:
                yield file
        finally:
            if raw.failure:
                raise raw.failure
