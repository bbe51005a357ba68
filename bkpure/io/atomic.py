"""Files that appear whole or not at all."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def require_space(path: Path, needed: int) -> None:
    """Raise ENOSPC before writing: HDF5 does not recover from a full disk."""
    free = shutil.disk_usage(path.parent).free
    if needed > free:
        reason = f"No space left on device: {needed / 1e6:.1f} MB needed, {free / 1e6:.1f} MB free"
        raise OSError(errno.ENOSPC, reason, str(path))


def publish(temporary: Path, path: Path) -> None:
    """Flush `temporary` to disk and rename it to `path`."""
    with open(temporary, "rb") as file:
        os.fsync(file.fileno())
    os.replace(temporary, path)


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield a hidden temporary path, which replaces `path` if the body succeeds."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield temporary
        publish(temporary, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: str | Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
